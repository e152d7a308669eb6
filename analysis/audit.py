"""Audit a Stable-Baselines3 critic while it trains."""

from __future__ import annotations

import random
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from kerneltd.agents.contract import Evaluator
from kerneltd.agents.lstd.evaluator import KernelLSTD
from kerneltd.analysis.running import evaluate
from kerneltd.analysis.truth.yardstick import Truth
from kerneltd.core.arguments import as_count
from kerneltd.core.extras import import_extra
from kerneltd.core.types import Floats
from kerneltd.experience.inspection.layers import private_copy
from kerneltd.experience.policies.sb3 import ModelPolicy, without_normalizer
from kerneltd.experience.streams import Source

try:
    from stable_baselines3.common.callbacks import BaseCallback
except ImportError:  # The name stays importable, and the constructor says what to install.
    if not TYPE_CHECKING:
        BaseCallback = object


class CriticAuditCallback(BaseCallback):
    """Pass it to Stable-Baselines3's ``model.learn`` to see how wrong the critic is.

    At intervals and at the end, it evaluates the current policy on a private env, and writes the
    ``audit/`` tags to the model's own TensorBoard run, in the env's reward units. Training is left
    untouched. DQN's greedy policy is measured against max Q. The critics of SAC (which includes
    entropy) and of TD3 are not compared, so for them only the estimate is logged.

    Args:
        every: the number of training steps between audits.
        steps: the number of transitions that each audit learns from.
        evaluator: builds a fresh evaluator when it is called with ``gamma=``.
        env: the env to audit on. By default it is a copy of one training env.
        truth: the true values, as a function of n observations, a table by state, or the result of
            `monte_carlo_values`. By default the env's own are used, if it has any.
        rollouts: if no true values are known, estimate them by this many rollouts from each of 100
            states. With 0, the error is measured against held-out returns instead.
        seed: the seed of each audit's env and actions.

    Attributes:
        history: a dict for each audit so far, with "step" and the tags.

    Raises:
        ImportError: if the ``sb3`` extra is not installed.
        TypeError: if ``evaluator`` is an evaluator, and not a function that builds one.
        ValueError: if a count is out of its range.
    """

    def __init__(
        self,
        every: int = 10_000,
        steps: int = 5000,
        evaluator: Callable[..., Evaluator] = KernelLSTD,
        *,
        env: Source | None = None,
        truth: Truth | None = None,
        rollouts: int = 0,
        seed: int = 0,
    ) -> None:
        import_extra("stable_baselines3", "sb3")
        super().__init__()
        if not callable(evaluator):
            raise TypeError("evaluator must build a fresh one: lambda gamma: KernelTD(k, gamma)")
        self._every, self._steps = as_count("every", every), as_count("steps", steps)
        self._evaluator, self._seed = evaluator, as_count("seed", seed, 0)
        self._env: Any = env
        self._measures: dict[str, Any] = {
            "truth": truth,
            "rollouts": as_count("rollouts", rollouts, 0),
        }
        self.history: list[dict[str, float]] = []

    def _on_training_start(self) -> None:
        if self._env is None:
            self._env = private_copy(without_normalizer(self.training_env, None)[0])
        if self._env is None:
            raise ValueError("the training env cannot be copied: pass env=, a second one like it")
        self._audited = self.model.num_timesteps

    def _on_step(self) -> bool:
        if self.num_timesteps // self._every > self._audited // self._every:
            self._audit()
        return True

    def _on_training_end(self) -> None:
        self._audit()

    def _audit(self) -> None:
        step = self._audited = self.model.num_timesteps
        shared = random.getstate(), np.random.get_state()  # noqa: NPY002
        try:
            scalars = self._measure()
        finally:  # An env may draw from the generators that training uses.
            random.setstate(shared[0])
            np.random.set_state(shared[1])  # noqa: NPY002
        self.history.append({"step": step, **scalars})
        # The logger would keep these until its next dump, which on an endless env may never come.
        for output in self.logger.output_formats:
            writer = getattr(output, "writer", None)
            if writer is not None:
                for tag, value in scalars.items():
                    writer.add_scalar(tag, value, step)
                writer.flush()

    def _measure(self) -> dict[str, float]:
        greedy = hasattr(self.model.policy, "q_net")
        policy = ModelPolicy(self.model, deterministic=greedy)
        gamma = policy.model.gamma
        agent = self._evaluator(gamma=gamma)
        if agent.gamma != gamma:
            raise ValueError(f"the evaluator must use the model's gamma, {gamma}")
        result = evaluate(agent, self._env, self._steps, policy, self._seed, **self._measures)
        yardstick = result.yardstick
        if yardstick is None:
            raise ValueError("the audit's env must be an env, not logged data")
        functions = {"estimate": agent.predict}
        if greedy or hasattr(self.model.policy, "predict_values"):
            functions["critic"] = lambda observations: _critic(policy, observations)
        kind = yardstick.tag.partition("/")[2]
        scalars, values = {}, []
        for name, function in functions.items():
            values.append(yardstick.predictions(function))
            scalars[f"audit/{name}_mean"] = float(yardstick.weights @ values[-1])
            scalars[f"audit/{name}_{kind}"] = yardstick.error(function)
        if len(values) == 2:
            gap = float(yardstick.weights @ (values[0] - values[1]) ** 2)
            scalars["audit/critic_to_estimate_mse"] = gap
        if result.noise is not None:
            scalars["audit/monte_carlo_noise"] = result.noise
        return scalars


def _critic(policy: ModelPolicy, observations: Any) -> Floats:
    """The critic's values, with ``VecNormalize``'s scaling of the rewards undone."""
    import torch

    network = policy.network
    with torch.no_grad():
        inputs = network.obs_to_tensor(policy.inputs(observations))[0]
        if hasattr(network, "q_net"):
            values = network.q_net(inputs).max(dim=1).values
        else:
            values = network.predict_values(inputs)
    found = values.cpu().numpy().astype(np.float64).reshape(-1)
    return found if policy.normalizer is None else policy.normalizer.unnormalize_reward(found)
