"""Measure an evaluator inside the user's own loop."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from kerneltd.agents.base import is_off_policy, lacks_ratios, refits
from kerneltd.agents.contract import ValueFunction, check_members, require_ratio
from kerneltd.analysis.callbacks import CallbackLike, Hooks, Run
from kerneltd.analysis.measuring import Meter, check_shape, log_points
from kerneltd.analysis.result import Result
from kerneltd.analysis.truth.rollouts import MonteCarloValues
from kerneltd.analysis.truth.yardstick import Truth, Yardstick, check_coverage, find_yardstick
from kerneltd.core.generators import generators_of, restoring_states
from kerneltd.core.limits import MAX_STEPS
from kerneltd.core.warning import warn
from kerneltd.experience.inspection.copies import CopyError, private_copy
from kerneltd.experience.inspection.layers import has_choices, is_env, spaces_of
from kerneltd.experience.observations import Observation
from kerneltd.experience.policies.adapters import PolicyLike
from kerneltd.experience.ratios import Ratios
from kerneltd.experience.streams import Source, Stream
from kerneltd.experience.transitions import Transitions
from kerneltd.experience.units import units_of, warn_of_normalizers, warn_of_units
from kerneltd.experience.watching import (
    KEPT_STEPS,
    UniformityTest,
    Watcher,
    remove_watchers,
    watching,
)

_REMEDY = "before the loop, compute monte_carlo_values(env, policy, gamma), and pass it as truth"


def track(
    agent: ValueFunction,
    env: Source,
    policy: PolicyLike | None = None,
    seed: int | None = 0,
    callbacks: CallbackLike | Iterable[CallbackLike | None] | None = (),
    *,
    truth: Truth | None = None,
    rollouts: int = 0,
    held_out: int | None = None,
    log_steps: ArrayLike | None = None,
    target_policy: PolicyLike | None = None,
) -> Tracker:
    """Measure an evaluator while your own loop trains it, as `evaluate` would.

    Any steps that measuring needs are taken in a copy of the env, so your env, its episode and your
    random generators go on as they would have without it.

    Args:
        agent: any object with ``gamma`` and ``predict(observations)``.
        env: the env that your loop steps.
        policy: the policy that your loop follows, of any kind that `evaluate` takes. The error is
            measured against its values. By default actions are taken to be uniform.
        seed: the seed of the copy of the env, and of the policy there.
        callbacks: objects with some of the hooks of `Callback`, such as a `TensorBoardCallback`.
        truth: the true values, as a function of n observations, a table by state, or the result of
            `monte_carlo_values`. By default the env's own are used, if it has any.
        rollouts: if no true values are known, estimate them by this many rollouts from each of 100
            states. With 0, the error is measured against held-out returns instead.
        held_out: the number of steps on which to measure the error, if the env has no known true
            values. By default it is usually 4,000.
        log_steps: when to measure the error: an interval, or a list of steps. With callbacks the
            default is ten times a decade, or twice for the LSTD evaluators, which fit anew each
            time. The last step is always measured.
        target_policy: to learn off-policy: the policy whose values are wanted, while ``policy``
            acts. The error is measured against its values, at the states that ``policy`` visits.
            `Tracker.ratio` gives each step's importance ratio, for you to pass to ``update``.

    Returns:
        A `Tracker`. Open it with ``with``, and call its ``step`` after each transition.

    Raises:
        ValueError: on entering the block, if the agent, the env, the policy and the truth do not
            fit each other, or the env is needed and cannot be copied.
        TypeError: if an argument is of the wrong kind.

    Example:
        >>> import gymnasium as gym, kerneltd as ktd
        >>> env, agent = gym.make("KernelMRP-v0"), ktd.KernelTD(ktd.SplineKernel(), gamma=0.5)
        >>> with ktd.track(agent, env, log_steps=100) as tracker:
        ...     observation, _ = env.reset(seed=0)
        ...     for _ in range(250):
        ...         following, reward, terminated, truncated, _ = env.step(0)
        ...         agent.update(observation, reward, following, terminated, truncated)
        ...         tracker.step()
        ...         observation = following
        >>> tracker.result.history["step"]
        array([100., 200., 250.])
    """
    gamma, hooks = check_members(agent, ("predict",)), Hooks(callbacks)
    points = log_points(None, 0, log_steps, bool(hooks), refits(agent))
    ratios = None if target_policy is None else Ratios(env, policy, target_policy)
    if ratios is not None and hasattr(agent, "update"):
        require_ratio(agent)
    setting = _Setting(env, policy, target_policy, seed, gamma, truth, rollouts, held_out)
    return Tracker(Run(agent, env, seed, None, 0, None), hooks, points, setting, ratios)


class Tracker:
    """What `track` gives: it measures one loop, inside its ``with`` block.

    Leaving the block measures the last step, and closes the callbacks. After an error or Ctrl-C
    they are closed too, and nothing more is measured.
    """

    def __init__(
        self,
        _run: Run,
        _hooks: Hooks,
        _points: Iterator[int],
        _setting: _Setting,
        _ratios: Ratios | None,
    ) -> None:
        self._run, self._hooks, self._points = _run, _hooks, _points
        self._setting, self._ratios = _setting, _ratios
        self._block = self._tracking()
        self._meter: Meter | None = None
        self._watchers: list[Watcher] = []
        self._is_open = False
        self._due = next(_points, None)
        self._uniformity: UniformityTest | None = None

    def __enter__(self) -> Self:
        if self._meter is not None:
            raise ValueError("a tracker measures one loop: call track again for another")
        self._block.__enter__()
        return self

    def __exit__(self, *exception: Any) -> None:
        self._block.__exit__(*exception)

    def step(self) -> None:
        """Count one transition that the agent has learned from, and measure it if that is due.

        Raises:
            ValueError: outside the ``with`` block, or if ``predict`` gives the wrong shape.
            DivergenceError: if the estimate has blown up.
        """
        if self._meter is None or not self._is_open:
            raise ValueError(
                "tracker.step() was called outside its block, where nothing can be logged: put the "
                "whole loop under `with kerneltd.track(agent, env) as tracker:`"
            )
        run = self._run
        run.step += 1
        self._hooks.notify("on_batch", run)
        if run.step == self._due:
            self._due = next(self._points, None)
            with self._measuring(self._meter):
                self._meter.measure()
        elif run.step % KEPT_STEPS == 0:
            self._review(self._meter)

    def ratio(self, observation: Observation, action: ArrayLike) -> float:
        """Give a step's importance ratio, to pass to the agent's ``update`` as ``ratio``.

        Args:
            observation: the state in which the step began.
            action: the action that was taken there.

        Returns:
            The target policy's probability of the action over the behavior policy's. With no
            ``target_policy`` it is 1.

        Raises:
            ValueError: if the behavior policy never takes this action there, or one that the target
                policy takes.
        """
        if self._ratios is None:
            return 1.0
        if np.size(action) != 1:
            raise ValueError("ratio takes one step: on a vector env, call it for each member")
        return self._ratios([observation], [action]).item()

    @property
    def result(self) -> Result:
        """The errors up to the latest measurement, which after the block is of the last step."""
        if self._meter is None or not self._meter.has_measured:
            raise ValueError(
                "nothing has been measured yet: read the result after the `with` block, or pass "
                "log_steps to measure inside it"
            )
        return self._meter.result(self._units)

    @contextlib.contextmanager
    def _tracking(self) -> Iterator[None]:
        meter = self._meter = self._prepared()
        with watching(self._run.env) as self._watchers, self._hooks.around(self._run):
            self._is_open, self._resumed = True, time.perf_counter()
            try:
                yield
            finally:
                self._is_open = False
            if not self._run.step:
                warn("no step was counted: call tracker.step() after each transition")
            elif self._ratios is not None and lacks_ratios(self._run.agent):
                warn(
                    "the agent got no importance ratio other than 1, so it learned the behavior "
                    "policy's values: pass ratio=tracker.ratio(observation, action) to update"
                )
            with self._measuring(meter):
                meter.finish()

    def _prepared(self) -> Meter:
        run, agent, env = self._run, self._run.agent, self._run.env
        observed, actions = spaces_of(env) if is_env(env) else (None, None)
        if hasattr(agent, "prepare"):
            agent.prepare(observed, 0)
        setting = self._setting
        if setting.truth is not None or not is_off_policy(agent, setting.policy):
            run.yardstick = setting.yardstick()
        self._generators, self._units = generators_of(agent, env), units_of(env)
        if run.yardstick is not None:
            warn_of_units(env)
            warn_of_normalizers(env)
            with restoring_states(self._generators):
                check_shape(agent, run.yardstick)
            is_assumed = setting.policy is None and setting.truth is None
            if is_assumed and actions is not None and has_choices(env):
                self._uniformity = UniformityTest(actions)
        return Meter(run, self._hooks, setting.yardstick)

    @contextlib.contextmanager
    def _measuring(self, meter: Meter) -> Iterator[None]:
        """The time outside this context is the loop's own."""
        meter.learning_seconds += time.perf_counter() - self._resumed
        self._review(meter)
        with restoring_states(self._generators):
            yield
        self._resumed = time.perf_counter()

    def _review(self, meter: Meter) -> None:
        """Show the meter what the loop has done with the env since the last call."""
        for watcher in self._watchers:
            first_states, batch = watcher.take()
            meter.first_states.add(first_states)
            if batch is not None:
                meter.check(batch)
                self._test_actions(batch)

    def _test_actions(self, batch: Transitions) -> None:
        """A policy that was left out would have the error measured against another's values."""
        if self._uniformity is not None and self._uniformity.is_refuted(batch):
            self._uniformity = None
            warn(
                "the error is measured against the values of uniform actions, but this loop does "
                "not act uniformly: pass its policy, as in track(agent, env, policy=...)"
            )


@dataclass(frozen=True)
class _Setting:
    """The arguments of `track` that say what the error is measured against."""

    env: Any
    policy: Any
    target_policy: Any
    seed: int | None
    gamma: float
    truth: Any
    rollouts: int
    held_out: int | None

    def yardstick(self, doubt: str | None = None) -> Yardstick | None:
        """`find_yardstick` on a copy of the env, which leaves every generator as it was."""
        env, steps = self.env, MAX_STEPS if is_env(self.env) else None
        is_needed = is_env(env) and not isinstance(self.truth, Yardstick | MonteCarloValues)
        with restoring_states(generators_of(env, self.policy, self.target_policy)):
            source = self._copy() if is_needed else env
            with Stream(source, steps, self.policy, self.seed, target=self.target_policy) as stream:
                if is_needed and stream.actor.reads_env:
                    raise ValueError(
                        f"the policy reads the env, so it cannot act in a copy: {_REMEDY}"
                    )
                if is_needed:
                    check_coverage(stream)
                return find_yardstick(
                    stream, self.gamma, self.truth, self.rollouts, self.held_out, doubt
                )

    def _copy(self) -> Any:
        try:
            remove_watchers(clone := private_copy(self.env))
        except CopyError as error:
            raise ValueError(
                f"measuring needs a faithful copy of the env, but {error}: {_REMEDY}"
            ) from None
        return clone
