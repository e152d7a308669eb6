"""Audit a Stable-Baselines3 critic while it trains."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from kerneltd.agents.contract import Evaluator
from kerneltd.agents.lstd.evaluator import KernelLSTD
from kerneltd.analysis.running import evaluate
from kerneltd.analysis.truth.yardstick import Predict, Truth
from kerneltd.core.arguments import as_count
from kerneltd.core.extras import import_extra
from kerneltd.core.generators import generators_of, restoring_states
from kerneltd.core.types import Floats
from kerneltd.experience.inspection.adjustments import reward_scales
from kerneltd.experience.inspection.copies import CopyError
from kerneltd.experience.policies.model import ModelPolicy
from kerneltd.experience.policies.networks import evaluation_mode
from kerneltd.experience.policies.sb3 import network_inputs
from kerneltd.experience.stand_in import stand_in
from kerneltd.experience.streams import Source
from kerneltd.experience.vec_normalize import in_raw_units

try:
    from stable_baselines3.common.callbacks import BaseCallback
except ImportError:  # The name stays importable, and the constructor says what to install.
    if not TYPE_CHECKING:
        BaseCallback = object


class CriticAuditCallback(BaseCallback):
    """Pass it to Stable-Baselines3's ``model.learn`` to see how wrong the critic is.

    At intervals and at the end, it evaluates the current policy on a private env, and writes the
    ``audit/`` tags to the model's own TensorBoard run, in the env's reward units. Training is left
    untouched. DQN's greedy policy is measured against max Q. Recurrent critics, SAC's (which
    includes entropy) and TD3's are not compared, so for them only the estimate is logged.

    Args:
        every: the number of training steps between audits.
        steps: the number of transitions that each audit learns from.
        evaluator: builds a fresh evaluator when it is called with ``gamma=``.
        env: the env to audit on. By default it is a copy of the first training env, and
            ``learn`` raises a ValueError if no faithful copy can be made.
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
        self._truth_options: dict[str, Any] = {
            "truth": truth,
            "rollouts": as_count("rollouts", rollouts, 0),
        }
        self.history: list[dict[str, float]] = []

    def _on_training_start(self) -> None:
        with self._audit_env():  # so that an env that cannot be copied is refused at once
            pass
        self._last_audit_step = self.model.num_timesteps

    def _on_step(self) -> bool:
        if self.num_timesteps // self._every > self._last_audit_step // self._every:
            self._audit()
        return True

    def _on_training_end(self) -> None:
        self._audit()

    def _audit(self) -> None:
        step = self._last_audit_step = self.model.num_timesteps
        with self._audit_env() as env:
            scalars = self._measure(env)
        self.history.append({"step": step, **scalars})
        # SB3's logger would hold these until its next dump, which on an endless env may never come.
        for output in self.logger.output_formats:
            writer = getattr(output, "writer", None)
            if writer is not None:
                for tag, value in scalars.items():
                    writer.add_scalar(tag, value, step)
                writer.flush()

    @contextlib.contextmanager
    def _audit_env(self) -> Iterator[Any]:
        """Copy the env anew, as training may change it, and restore shared generators after."""
        try:
            with (
                restoring_states(generators_of(self.training_env)),
                stand_in(self.training_env, self._env) as env,
            ):
                yield env
        except CopyError as error:
            raise ValueError(
                f"the training env cannot be copied faithfully, because {error}: "
                "pass env=, a second one that is built in the same way"
            ) from None

    def _measure(self, env: Any) -> dict[str, float]:
        network = self.model.policy
        greedy = hasattr(network, "q_net") or hasattr(network, "quantile_net")
        policy = ModelPolicy(self.model, deterministic=greedy)
        gamma = policy.model.gamma
        agent = self._evaluator(gamma=gamma)
        if agent.gamma != gamma:
            raise ValueError(f"the evaluator must use the model's gamma, {gamma}")
        result = evaluate(agent, env, self._steps, policy, self._seed, **self._truth_options)
        yardstick = result.yardstick
        if yardstick is None:
            raise ValueError("the audit's env must be an env, not logged data")
        functions: dict[str, Predict] = {"estimate": agent.predict}
        if greedy or (hasattr(network, "predict_values") and not hasattr(network, "lstm_actor")):
            normalizer = in_raw_units(env, policy)[1].normalizer
            scale = self._reward_scale(policy)
            functions["critic"] = lambda x: (
                scale * _critic_values(network, network_inputs(x, normalizer))
            )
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

    def _reward_scale(self, policy: ModelPolicy) -> float:
        """The factor by which normalisation divides the rewards that the critic learns from."""
        scales = reward_scales(self.training_env)
        scale = float(np.mean(scales)) if scales else 1.0
        normalizer = policy.normalizer
        return scale if normalizer is None else float(normalizer.unnormalize_reward(scale))


def _critic_values(network: Any, inputs: Any) -> Floats:
    import torch

    with torch.no_grad(), evaluation_mode([network]):
        tensor = network.obs_to_tensor(inputs)[0]
        if hasattr(network, "q_net"):
            values = network.q_net(tensor).max(dim=1).values
        elif hasattr(network, "quantile_net"):
            values = network.quantile_net(tensor).mean(dim=1).max(dim=1).values
        else:
            values = network.predict_values(tensor)
    return values.cpu().numpy().astype(np.float64).reshape(-1)
