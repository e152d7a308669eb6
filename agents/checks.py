"""A checker of the evaluator contract, for ours and for users'."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from kerneltd.agents.contract import (
    Evaluator,
    check_members,
    checked_values,
    feed,
    takes_arguments,
    takes_ratio,
)
from kerneltd.core.types import Floats
from kerneltd.envs.circle import CircleChain
from kerneltd.experience.streams import Source, collect
from kerneltd.experience.transitions import Transitions, with_ratios

_STEPS = 120


def check_evaluator(make: Callable[[], Evaluator], env: Source | None = None) -> None:
    """Check that an evaluator keeps the contract that `Evaluator` describes.

    Where ``update`` takes a ``ratio``, that is checked too. The checks see behaviour only,
    so passing them does not prove the values right.

    Args:
        make: builds a fresh evaluator, with a fixed seed if it is random.
        env: gives the short trajectory that the checks use. By default it is ``KernelMRP-v0``.

    Raises:
        ValueError: if the evaluator breaks a rule. The message says which, and how to mend it.
        TypeError: if it lacks a member, or one has the wrong arguments or result.

    Example:
        >>> import kerneltd as ktd
        >>> ktd.check_evaluator(lambda: ktd.KernelTD(ktd.SplineKernel(), gamma=0.5))
    """
    if not takes_arguments(make, 0):
        raise TypeError("pass a function that builds the evaluator: lambda: MyEvaluator(gamma=0.5)")
    bench = _Bench(make, CircleChain() if env is None else env)
    for check in _CHECKS:
        check(bench)


class _Bench:
    """An evaluator under test, a trajectory, and the values that it learns from it."""

    def __init__(self, make: Callable[[], Any], env: Source) -> None:
        self.make, self.untrained = make, make()
        self.gamma = check_members(self.untrained)
        if make() is self.untrained:
            raise ValueError("make returned the same object twice: it must build a fresh evaluator")
        data, index = collect(env, _STEPS), np.arange(_STEPS)
        # Rewards away from zero and a few episode ends make every fault visible.
        data.rewards += 1 + np.abs(data.rewards).max()
        data.terminated |= index % 11 == 10
        data.truncated = (data.truncated | (index % 7 == 6)) & ~data.terminated
        self._data, self.probe = data, data.observations[::3]
        self.before, self.expected = _predict(self.untrained, self.probe), self.learned()

    def data(self) -> Transitions:
        """A copy of the trajectory."""
        return copy.deepcopy(self._data)

    def trained(self, data: Transitions | None = None, after: Any = None) -> Any:
        """A fresh evaluator after an ``update`` on each transition, each followed by ``after``."""
        agent = self.make()
        for step, transition in enumerate(self.data() if data is None else data):
            _call("update", agent.update, *transition)
            if after is not None:
                after(agent, step, transition)
        return agent

    def learned(self, data: Transitions | None = None, after: Any = None) -> Floats:
        return _predict(self.trained(data, after), self.probe)

    def require(self, values: Floats, fault: str, expected: Floats | None = None) -> None:
        if not _close(values, self.expected if expected is None else expected):
            name = type(self.untrained).__name__
            raise ValueError(f"{name} breaks the evaluator contract: {fault}")


def _is_repeatable(bench: _Bench) -> None:
    fault = "two fresh ones disagree. Seed it, and keep no state in the class"
    bench.require(bench.learned(), fault)


def _learns(bench: _Bench) -> None:
    if _close(bench.before, bench.expected):
        raise ValueError(
            f"predict gives the same values after {_STEPS} updates: nothing is learned"
        )


def _predict_only_reads(bench: _Bench) -> None:
    def peek(agent: Any, step: int, _: Any) -> None:
        if step % 40 == 9:
            _predict(agent, bench.probe)

    fault = "calling predict changes what it learns. predict must only read"
    bench.require(bench.learned(after=peek), fault)


def _copies_what_it_keeps(bench: _Bench) -> None:
    fault = "it keeps the arrays that it is given, and envs reuse them. Copy what you keep"
    bench.require(bench.learned(after=lambda _, __, transition: _scribble(transition)), fault)


def _ignores_terminal_successors(bench: _Bench) -> None:
    moved = bench.data()
    moved.next_observations[moved.terminated] = moved.observations[0:1]
    fault = "it bootstraps from next_observation when terminated is true. That value is zero"
    bench.require(bench.learned(moved), fault)


def _termination_wins(bench: _Bench) -> None:
    both = bench.data()
    both.truncated |= both.terminated
    bench.require(bench.learned(both), "when both flags are set, terminated must win")


def _bootstraps_through_truncation(bench: _Bench) -> None:
    twice = Transitions.concatenate([bench.data()] * 2)  # the second pass meets learned values
    endless, ended, cut = (
        bench.learned(Transitions(twice.observations, twice.rewards, twice.next_observations, *f))
        for f in ((False, False), (True, False), (False, True))
    )
    if bench.gamma > 0.01 and _close(cut, ended):
        fault = "it treats truncated as terminated, but must bootstrap through it"
        bench.require(cut, fault, endless)


def _batches_equal_single_updates(bench: _Bench) -> None:
    agent, lent = bench.make(), bench.data()
    for part in (lent[:1], lent[1:50], lent[50:]):
        _call("update_batch" if hasattr(agent, "update_batch") else "update", feed, agent, part)
    if not all(map(np.array_equal, lent.points(), bench.data().points())):
        raise ValueError("update changes the observations that it is given: work on a copy")
    bench.require(_predict(agent, bench.probe), "update_batch differs from the same update calls")


def _predicts_each_observation_alone(bench: _Bench) -> None:
    agent, probe = bench.trained(), bench.probe
    alone = np.concatenate([_predict(agent, probe[i : i + 1]) for i in range(len(probe))])
    bench.require(alone, "a prediction depends on the other observations in the call")


def _uses_its_ratio(bench: _Bench) -> None:
    """Off-policy methods differ, but all agree on a ratio of one, and learn no reward at zero."""
    if not takes_ratio(bench.untrained):
        return

    def learned(data: Transitions, ratios: Floats) -> Floats:
        agent = bench.make()
        for transition, ratio in zip(data, ratios.tolist(), strict=True):
            _call("update", functools.partial(agent.update, ratio=ratio), *transition)
        return _predict(agent, bench.probe)

    fault = "ratio=1.0 differs from no ratio. Make 1.0 its default"
    bench.require(learned(bench.data(), np.ones(_STEPS)), fault)
    ratios = np.resize([1.5, 0.0, 0.5, 1.0, 2.0], _STEPS)
    weighted, changed = learned(bench.data(), ratios), bench.data()
    if _close(weighted, bench.expected):
        raise ValueError("update takes a ratio but ignores it: multiply the step's update by it")
    changed.rewards[ratios == 0] *= -1
    fault = "it learns from a step whose ratio is zero, which the target policy would never take"
    bench.require(learned(changed, ratios), fault, weighted)
    _call("update_batch", feed, agent := bench.make(), with_ratios(bench.data(), ratios))
    fault = "update_batch with ratios differs from the same update calls"
    bench.require(_predict(agent, bench.probe), fault, weighted)


def _keeps_its_gamma(bench: _Bench) -> None:
    if bench.trained().gamma != bench.gamma:
        raise ValueError("gamma changed during learning: errors are measured with a fixed one")


_CHECKS = (
    _is_repeatable,
    _learns,
    _predict_only_reads,
    _copies_what_it_keeps,
    _ignores_terminal_successors,
    _termination_wins,
    _bootstraps_through_truncation,
    _batches_equal_single_updates,
    _predicts_each_observation_alone,
    _uses_its_ratio,
    _keeps_its_gamma,
)


def _close(values: Floats, reference: Floats) -> bool:
    """Equal to within float32 arithmetic."""
    return bool(np.abs(values - reference).max() <= 1e-5 * np.abs(reference).max())


def _scribble(transition: tuple[Any, ...]) -> None:
    for item in transition:
        if isinstance(item, np.ndarray):
            item[...] = 0


def _predict(agent: Any, observations: np.ndarray) -> Floats:
    result = _call("predict", agent.predict, observations.copy())
    if not isinstance(result, np.ndarray):
        raise TypeError(f"predict must return a NumPy array, not a {type(result).__name__}")
    values = checked_values(result, len(observations))
    if not np.isfinite(values).all():
        raise ValueError("predict returned NaN or infinity: it must be finite, even with no data")
    return values.copy()


def _call(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except Exception as error:
        raise (TypeError if isinstance(error, TypeError) else ValueError)(
            f"{name} raised {error!r}. The contract is update(observation, reward, "
            "next_observation, terminated=False, truncated=False), and predict(observations) "
            "at any moment, even before the first update"
        ) from error
