"""Audit a Stable-Baselines3 critic while it trains."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from kerneltd.agents.contract import Evaluator, check_members
from kerneltd.agents.lstd.evaluator import KernelLSTD
from kerneltd.analysis.callbacks import Run
from kerneltd.analysis.measuring import Meter, check_shape
from kerneltd.analysis.result import Result
from kerneltd.analysis.running import evaluate
from kerneltd.analysis.truth.yardstick import Truth, Yardstick, checked_yardstick
from kerneltd.core.arguments import as_count
from kerneltd.core.extras import import_extra
from kerneltd.core.generators import generators_of, restoring_states
from kerneltd.core.types import Floats
from kerneltd.core.warning import warn
from kerneltd.experience.inspection.adjustments import reward_scales
from kerneltd.experience.inspection.copies import CopyError
from kerneltd.experience.inspection.layers import is_env
from kerneltd.experience.policies.model import ModelPolicy
from kerneltd.experience.policies.networks import evaluation_mode
from kerneltd.experience.policies.sb3 import network_inputs
from kerneltd.experience.stand_in import stand_in
from kerneltd.experience.streams import Source, Stream
from kerneltd.experience.vec_normalize import in_raw_units

try:
    from stable_baselines3.common.callbacks import BaseCallback
except ImportError:  # The name stays importable, and the constructor says what to install.
    if not TYPE_CHECKING:
        BaseCallback = object

_BATCH = 512  # observations that a network gets at once, which bounds the memory for images


class CriticAuditCallback(BaseCallback):
    """Pass it to Stable-Baselines3's ``model.learn`` to see how wrong the critic is.

    At intervals and at the end, it evaluates the current policy on a private env, and writes the
    ``audit/`` tags to the model's own TensorBoard run, in the env's reward units. Training is left
    untouched. DQN's greedy policy is measured against max Q. Recurrent critics, SAC's (which
    includes entropy) and TD3's are not compared, so for them only the estimate is logged.

    What would stop an audit is raised as ``learn`` begins. A later failure is only a warning, so
    that no training is lost.

    Args:
        every: the number of training steps between audits.
        steps: the number of transitions that each audit learns from.
        evaluator: builds a fresh evaluator when it is called with ``gamma=``, whose estimate is
            logged beside the critic. With None the critic is measured alone, on any observations.
            So it is where the default cannot be fitted, with a warning.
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
        TypeError: if ``evaluator`` is an evaluator, and not a function that builds one, or
            ``env`` is not an env.
        ValueError: if a count is out of its range.
    """

    def __init__(
        self,
        every: int = 10_000,
        steps: int = 5000,
        evaluator: Callable[..., Evaluator] | None = KernelLSTD,
        *,
        env: Source | None = None,
        truth: Truth | None = None,
        rollouts: int = 0,
        seed: int = 0,
    ) -> None:
        import_extra("stable_baselines3", "sb3")
        super().__init__()
        if evaluator is not None and not callable(evaluator):
            raise TypeError("evaluator must build a fresh one: lambda gamma: KernelTD(k, gamma)")
        self._every, self._steps = as_count("every", every), as_count("steps", steps)
        self._evaluator, self._seed = evaluator, as_count("seed", seed, 0)
        if env is not None and not is_env(env):
            raise TypeError(f"env must be an env like the training one, got {env!r:.60}")
        self._env: Any = env
        self._truth, self._rollouts = truth, as_count("rollouts", rollouts, 0)
        self.history: list[dict[str, float]] = []

    def _on_training_start(self) -> None:
        """Rehearse an audit, short of the fit and of most rollouts."""
        self._previous_step, self._is_due = self.model.num_timesteps, False
        self._estimates = self._evaluator is not None
        with self._audit_stream() as (stream, critic):
            agent = self._checked_agent(stream, critic is not None)
            if agent is None and critic is None:
                raise ValueError(
                    f"the critic of {type(self.model).__name__} is not a state's value under its "
                    "policy, so with evaluator=None there is nothing to audit: pass an evaluator"
                )
            yardstick = self._yardstick(stream, min(self._rollouts, 2))
            for estimate in filter(None, (agent, critic)):
                check_shape(estimate, yardstick)

    def _on_step(self) -> bool:
        # An audit waits for the next step, as the model may yet learn from this one, or stop.
        if self._is_due:
            self._audit(self._previous_step)
        self._is_due = self.num_timesteps // self._every > self._previous_step // self._every
        self._previous_step = self.num_timesteps
        return True

    def _on_training_end(self) -> None:
        self._audit(self.model.num_timesteps)

    def _audit(self, step: int) -> None:
        scalars: dict[str, float] = {}
        try:
            with self._audit_stream() as (stream, critic):
                for found in self._measurements(stream, critic):
                    scalars |= found
        except Exception as error:
            lost = "has no estimate" if scalars else "failed"
            warn(f"the audit of step {step:,} {lost}, and training goes on: {error}")
        if not scalars:
            return
        self.history.append({"step": step, **scalars})
        # SB3's logger would hold these until its next dump, which on an endless env may never come.
        for output in self.logger.output_formats:
            writer = getattr(output, "writer", None)
            if writer is not None:
                for tag, value in scalars.items():
                    writer.add_scalar(tag, value, step)
                writer.flush()

    def _measurements(self, stream: Stream, critic: _Critic | None) -> Iterator[dict[str, float]]:
        """The tags of the critic, and then those of the estimate, whose fit may fail."""
        yardstick, results = self._yardstick(stream, self._rollouts), []
        if critic is not None:
            meter = Meter(Run(critic, stream.source, self._seed, 0, 0, yardstick))
            meter.measure()
            results.append(meter.result())
            yield _tags("critic", results[-1], yardstick)
        if self._estimates and self._evaluator is not None:
            agent = self._evaluator(gamma=self._gamma)
            run = stream.source, self._steps, stream.policy, self._seed
            results.append(evaluate(agent, *run, truth=yardstick))
            yield _tags("estimate", results[-1], yardstick)
        if len(results) == 2:
            gaps = _final_values(results[0]) - _final_values(results[1])
            yield {"audit/critic_to_estimate_mse": float(yardstick.weights @ gaps**2)}

    def _checked_agent(self, stream: Stream, has_critic: bool) -> Evaluator | None:
        if self._evaluator is None:
            return None
        agent = self._evaluator(gamma=self._gamma)
        if check_members(agent) != self._gamma:
            raise ValueError(f"the evaluator must use the model's gamma, {self._gamma}")
        try:
            if hasattr(agent, "prepare"):
                agent.prepare(stream.observation_space, self._steps)
        except ValueError as error:
            if self._evaluator is not KernelLSTD or not has_critic:
                raise
            warn(
                f"only the critic is audited, as with evaluator=None. For the estimate, {error}, "
                "as in evaluator=lambda gamma: KernelLSTD(gamma, features=...)"
            )
            self._estimates = False
        return agent

    def _yardstick(self, stream: Stream, rollouts: int) -> Yardstick:
        return checked_yardstick(stream, [self._seed], self._gamma, self._truth, rollouts)

    @property
    def _gamma(self) -> float:
        return self.model.gamma  # type: ignore[attr-defined]

    @contextlib.contextmanager
    def _audit_stream(self) -> Iterator[tuple[Stream, _Critic | None]]:
        """The present policy on a private env, and its critic if that can be compared."""
        network = self.model.policy
        greedy = hasattr(network, "q_net") or hasattr(network, "quantile_net")
        has_state_values = hasattr(network, "predict_values") and not hasattr(network, "lstm_actor")
        policy, critic = ModelPolicy(self.model, deterministic=greedy), None
        with self._audit_env() as env, Stream(env, self._steps, policy, self._seed) as stream:
            if greedy or has_state_values:
                normalizer = in_raw_units(env, policy)[1].normalizer
                critic = _Critic(self._gamma, network, normalizer, self._reward_scale(policy))
            yield stream, critic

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

    def _reward_scale(self, policy: ModelPolicy) -> float:
        """The factor by which normalisation divides the rewards that the critic learns from."""
        scales = reward_scales(self.training_env)
        scale = float(np.mean(scales)) if scales else 1.0
        normalizer = policy.normalizer
        return scale if normalizer is None else float(normalizer.unnormalize_reward(scale))


@dataclass(frozen=True)
class _Critic:
    """A network's state values. ``scale`` turns them into the env's reward units."""

    gamma: float
    network: Any
    normalizer: Any
    scale: float

    def predict(self, observations: np.ndarray) -> Floats:
        batches = (observations[i : i + _BATCH] for i in range(0, len(observations), _BATCH))
        return self.scale * np.concatenate([self._values(batch) for batch in batches])

    def _values(self, observations: np.ndarray) -> Floats:
        import torch

        network = self.network
        with torch.no_grad(), evaluation_mode([network]):
            tensor = network.obs_to_tensor(network_inputs(observations, self.normalizer))[0]
            if hasattr(network, "q_net"):
                values = network.q_net(tensor).max(dim=1).values
            elif hasattr(network, "quantile_net"):
                values = network.quantile_net(tensor).mean(dim=1).max(dim=1).values
            else:
                values = network.predict_values(tensor)
        return values.cpu().numpy().astype(np.float64).reshape(-1)


def _final_values(result: Result) -> Floats:
    assert result._final is not None
    return result._final.values


def _tags(name: str, result: Result, yardstick: Yardstick) -> dict[str, float]:
    tags = {
        f"audit/{name}_mean": float(yardstick.weights @ _final_values(result)),
        f"audit/{name}_{yardstick.tag.partition('/')[2]}": float(result.history[yardstick.tag][-1]),
    }
    return tags if result.noise is None else tags | {"audit/monte_carlo_noise": result.noise}
