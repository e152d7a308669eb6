"""Measure an evaluator inside the user's own loop."""

from __future__ import annotations

import contextlib
import functools
import time
from collections.abc import Iterable, Iterator
from typing import Any, Self

from numpy.typing import ArrayLike

from kerneltd.agents.base import is_off_policy, refits
from kerneltd.agents.contract import ValueFunction, check_members
from kerneltd.analysis.callbacks import CallbackLike, Hooks, Run
from kerneltd.analysis.measuring import Find, Meter, check_shape, log_points
from kerneltd.analysis.result import Result
from kerneltd.analysis.truth.rollouts import MonteCarloValues
from kerneltd.analysis.truth.yardstick import Truth, Yardstick, find_yardstick
from kerneltd.core.generators import generators_of, restoring_states
from kerneltd.core.limits import MAX_STEPS
from kerneltd.core.warning import warn
from kerneltd.experience.inspection.copies import CopyError, private_copy
from kerneltd.experience.inspection.layers import is_env, spaces_of
from kerneltd.experience.policies.adapters import PolicyLike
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

    Returns:
        A `Tracker`. Open it with ``with``, and call its ``step`` after each transition.

    Raises:
        ValueError: on entering the block, if the agent, the env, the policy and the truth do not
            fit each other, or the env is needed and cannot be copied.
        TypeError: if an argument is of the wrong kind.

    Example:
        >>> import gymnasium as gym, kerneltd as ktd
        >>> env, agent = gym.make("KernelMRP-v0"), ktd.AutoKernelTD(gamma=0.5)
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
    find = functools.partial(_find_privately, env, policy, seed, gamma, truth, rollouts, held_out)
    run = Run(agent, env, seed, None, 0, None)
    return Tracker(run, hooks, points, find, policy, truth is not None)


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
        _find: Find,
        _policy: PolicyLike | None,
        _has_truth: bool,
    ) -> None:
        self._run, self._hooks, self._points, self._find = _run, _hooks, _points, _find
        self._policy, self._has_truth = _policy, _has_truth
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
            with self._measuring(meter):
                meter.finish()

    def _prepared(self) -> Meter:
        run, agent, env = self._run, self._run.agent, self._run.env
        observed, actions = spaces_of(env) if is_env(env) else (None, None)
        if hasattr(agent, "prepare"):
            agent.prepare(observed, 0)
        if self._has_truth or not is_off_policy(agent, self._policy):
            run.yardstick = self._find(None)
        self._generators, self._units = generators_of(agent, env), units_of(env)
        if run.yardstick is not None:
            warn_of_units(env)
            warn_of_normalizers(env)
            with restoring_states(self._generators):
                check_shape(agent, run.yardstick)
            is_assumed = self._policy is None and not self._has_truth
            if is_assumed and actions is not None and getattr(actions, "n", None) != 1:
                self._uniformity = UniformityTest(actions)
        return Meter(run, self._hooks, self._find)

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


def _find_privately(
    env: Any,
    policy: Any,
    seed: int | None,
    gamma: float,
    truth: Any,
    rollouts: int,
    held_out: int | None,
    doubt: str | None,
) -> Yardstick | None:
    """`find_yardstick` on a copy of the env, which leaves every generator as it was."""
    is_needed = is_env(env) and not isinstance(truth, Yardstick | MonteCarloValues)
    remedy = "before the loop, compute monte_carlo_values(env, policy, gamma), and pass it as truth"
    with restoring_states(generators_of(env, policy)):
        try:
            source = private_copy(env) if is_needed else env
        except CopyError as error:
            raise ValueError(
                f"measuring needs a faithful copy of the env, but {error}: {remedy}"
            ) from None
        if is_needed:
            remove_watchers(source)
        with Stream(source, MAX_STEPS if is_env(env) else None, policy, seed) as stream:
            if is_needed and stream.actor.reads_env:
                raise ValueError(f"the policy reads the env, so it cannot act in a copy: {remedy}")
            return find_yardstick(stream, gamma, truth, rollouts, held_out, doubt)
