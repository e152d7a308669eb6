"""A checker of the evaluator contract, for ours and for users'."""

from collections.abc import Callable
from typing import Any

import numpy as np

from kerneltd.agents.contract import check_members, checked_values, feed, takes_arguments
from kerneltd.core.types import Floats
from kerneltd.envs.circle import CircleChain
from kerneltd.experience.streams import collect
from kerneltd.experience.transitions import Transitions

_STEPS = 120


def check_evaluator(make: Callable[[], Any], env: Any = None) -> None:
    """Raise a ValueError or TypeError that explains how an evaluator breaks the contract.

    ``make`` builds a fresh evaluator, with a fixed seed if it is random. The checks use a short
    trajectory of ``env``, by default ``KernelMRP-v0``.
    """
    if not takes_arguments(make, 0):
        raise TypeError("pass a function that builds the evaluator: lambda: MyEvaluator(gamma=0.5)")
    first = make()
    gamma = check_members(first)
    if make() is first:
        raise ValueError("make returned the same object twice: it must build a fresh evaluator")
    data = collect(CircleChain() if env is None else env, _STEPS)
    # Rewards away from zero and a few episode ends make every fault below visible.
    index = np.arange(_STEPS)
    data.rewards += 1 + np.abs(data.rewards).max()
    data.terminated |= index % 11 == 10
    data.truncated = (data.truncated | (index % 7 == 6)) & ~data.terminated
    probe = data.observations[::3]

    def learned(transitions: Transitions = data, after: Any = None) -> Floats:
        agent = make()
        for step, transition in enumerate(transitions[np.arange(len(transitions))]):
            _call("update", agent.update, *transition)
            if after is not None:
                after(agent, step, transition)
        return _predict(agent, probe)

    def require(values: Floats, fault: str, reference: Floats) -> None:
        if not _close(values, reference):
            raise ValueError(f"{type(first).__name__} breaks the evaluator contract: {fault}")

    fresh, expected = _predict(first, probe), learned()
    require(learned(), "two fresh ones disagree. Seed it, and keep no state in the class", expected)
    if _close(fresh, expected):
        raise ValueError(
            f"predict gives the same values after {_STEPS} updates: nothing is learned"
        )
    require(
        learned(after=lambda agent, step, _: step % 40 == 9 and _predict(agent, probe)),
        "calling predict changes what it learns. predict must only read",
        expected,
    )
    require(
        learned(after=lambda _, __, transition: _scribble(transition)),
        "it keeps the arrays that it is given, and envs reuse them. Copy what you keep",
        expected,
    )
    moved = data[index]
    moved.next_observations[data.terminated] = data.observations[0:1]
    require(
        learned(moved),
        "it bootstraps from next_observation when terminated is true. That value is zero",
        expected,
    )
    both = data[index]
    both.truncated |= both.terminated
    require(learned(both), "when both flags are set, terminated must win", expected)
    here, there = (np.concatenate([x, x]) for x in (data.observations, data.next_observations))
    endless, ended, cut = (  # The second pass meets successors that have a value.
        learned(Transitions(here, np.tile(data.rewards, 2), there, *flags))
        for flags in ((False, False), (True, False), (False, True))
    )
    if gamma > 0.01 and _close(cut, ended):
        require(cut, "it treats truncated as terminated, but must bootstrap through it", endless)

    agent, lent = make(), data[index]
    for part in (lent[:1], lent[1:50], lent[50:]):
        _call("update_batch" if hasattr(agent, "update_batch") else "update", feed, agent, part)
    if not all(map(np.array_equal, lent.points(), data.points())):
        raise ValueError("update changes the observations that it is given: work on a copy")
    require(_predict(agent, probe), "update_batch differs from the same update calls", expected)
    require(
        np.concatenate([_predict(agent, probe[i : i + 1]) for i in range(len(probe))]),
        "a prediction depends on the other observations in the call",
        expected,
    )
    if agent.gamma != gamma:
        raise ValueError("gamma changed during learning: errors are measured with a fixed one")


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
