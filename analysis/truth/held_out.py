"""On-policy states that a run does not learn from, with their returns."""

from dataclasses import dataclass

import gymnasium as gym
import numpy as np

from kerneltd.analysis.truth.rollouts import horizon
from kerneltd.core.progress import phase
from kerneltd.core.seeds import Purpose, derive_seed
from kerneltd.core.types import Floats
from kerneltd.experience.inspection.adjustments import lengthened, unrecorded
from kerneltd.experience.inspection.clock import first_time_limit, time_watcher
from kerneltd.experience.streams import Stream
from kerneltd.experience.transitions import Transitions

_STATES, _MOST_STEPS = 4000, 20_000
_PROBES = 300  # about the most steps that go into testing what an env does


@dataclass(frozen=True)
class HeldOut:
    """The full return from ``observations`` is ``returns + leftover * V(finals[final])``."""

    observations: np.ndarray
    returns: Floats
    leftover: Floats
    finals: np.ndarray
    final: np.ndarray


def held_out(stream: Stream, gamma: float, for_returns: bool, size: int | None) -> HeldOut | None:
    """``size`` steps of the env itself under another seed, or the rows of a log that are left over.

    If it leaves none there are no held-out returns, and only its own states stand for p.
    """
    if isinstance(stream.source, Transitions):
        _check_ends(stream.source, gamma)
        rest = stream.source[stream.steps :]
        if not len(rest) and for_returns:
            return None
        return _sample(rest if len(rest) else stream.source, gamma, None, live=False)

    env, seed = stream.source, derive_seed(stream.seed, Purpose.HELD_OUT)
    steps, most = _sizes(stream, gamma) if size is None else (size, size)
    with unrecorded(env), phase("held-out steps", steps):
        # A time limit would cut the returns short, so episodes run on past it, unscored.
        limit, extra = first_time_limit(env), horizon(gamma) if for_returns or gamma == 1 else 0
        watcher = (stream.actor.time_watcher() or time_watcher(env)) if limit and extra else None
        with lengthened(env, 0 if watcher else extra):
            other = Stream(env, most, stream.policy, seed)
            data = other.take(steps)
            while other.position < most and len(_scored(data, gamma, limit)) < _STATES // 2:
                data = Transitions.concatenate([data, other.take(_STATES)])
    _check_ends(data, gamma, watcher)
    return _sample(data, gamma, limit)


def _sizes(stream: Stream, gamma: float) -> tuple[int, int]:
    """The steps to take at first, and at most: no more than twice those of the run itself."""
    steps, most, env = _STATES, _MOST_STEPS, stream.source
    if not isinstance(env, gym.Env):  # each member needs time to finish its own episodes
        each = min(max(_MOST_STEPS // env.num_envs, 2 * horizon(gamma)), _STATES)
        steps = most = min(each * env.num_envs, 5 * _MOST_STEPS)
    most = min(most, max(2 * stream.steps - _PROBES, _PROBES))
    return min(steps, most), most


def _scored(data: Transitions, gamma: float, limit: int | None, live: bool = True) -> np.ndarray:
    """The states within the time limit, less those whose return the end of the data cuts short."""
    _, leftover, last = data.returns(gamma)
    flagged = data.terminated | data.truncated
    cut = (leftover > 0.01) & ((last == len(data) - 1) | (live & ~flagged[last]))
    return (rows := _within(data, limit))[~cut[rows]]


def _within(data: Transitions, limit: int | None) -> np.ndarray:
    """The states within the time limit."""
    trajectory = np.r_[0, np.cumsum(data.ends()[:-1])]
    age = np.arange(len(data)) - np.searchsorted(trajectory, trajectory)
    return np.flatnonzero(age < (limit or len(data)))


def _sample(data: Transitions, gamma: float, limit: int | None, live: bool = True) -> HeldOut:
    chosen = _scored(data, gamma, limit, live)
    everything = _within(data, limit)
    # Were many left out for being unfinished, the rest would be the episodes that end soon.
    if not chosen.size or (data.terminated.any() and len(chosen) < 0.8 * len(everything)):
        chosen = everything
    if len(chosen) > _STATES:
        chosen = np.random.default_rng(0).choice(chosen, _STATES, replace=False)
    returns, leftover, last = (column[chosen] for column in data.returns(gamma))
    ends, final = np.unique(last, return_inverse=True)
    return HeldOut(
        data.observations[chosen], returns, leftover, data.next_observations[ends], final
    )


def _check_ends(data: Transitions, gamma: float, watcher: str | None = None) -> None:
    if gamma == 1 and not data.terminated.any():
        raise ValueError(
            f"gamma = 1 needs episodes that end, but none terminated in {len(data):,} steps "
            "(a time limit does not count): hold out more steps, or use gamma < 1"
            + (", or report the limit as terminated if the task ends there" if watcher else "")
        )
