"""On-policy states that a run does not learn from, with their returns."""

from dataclasses import dataclass

import gymnasium as gym
import numpy as np

from kerneltd.analysis.truth.rollouts import horizon
from kerneltd.core.progress import phase
from kerneltd.core.seeds import Purpose, derive_seed
from kerneltd.core.types import Floats
from kerneltd.experience.inspection.adjustments import extended_time_limit, unrecorded
from kerneltd.experience.inspection.clock import first_time_limit, time_dependence
from kerneltd.experience.streams import Stream
from kerneltd.experience.transitions import Transitions

_STATES, _MAX_STEPS = 4000, 20_000
_PROBE_STEPS = 300  # roughly the most steps that are spent on inspecting an env


@dataclass(frozen=True)
class HeldOut:
    """The full return from ``observations`` is ``returns + leftover * V(finals[final])``."""

    observations: np.ndarray
    returns: Floats
    leftover: Floats
    finals: np.ndarray
    final: np.ndarray


def held_out(stream: Stream, gamma: float, for_returns: bool, size: int | None) -> HeldOut | None:
    """Sample ``size`` steps of the env under another seed, or the unused rows of a log.

    A log with no unused rows has no held-out returns, but its own states can still represent p.
    """
    if isinstance(stream.source, Transitions):
        _check_ends(stream.source, gamma)
        rest = stream.source[stream.steps :]
        if not len(rest) and for_returns:
            return None
        return _sample(rest if len(rest) else stream.source, gamma, None, from_env=False)

    env, seed = stream.source, derive_seed(stream.seed, Purpose.HELD_OUT)
    steps, max_steps = _sizes(stream, gamma) if size is None else (size, size)
    with unrecorded(env), phase("held-out steps", steps):
        # A time limit would cut the returns short, so episodes run on past it, unscored.
        limit, extra = first_time_limit(env), horizon(gamma) if for_returns or gamma == 1 else 0
        sees_time = (
            (stream.actor.time_dependence() or time_dependence(env)) if limit and extra else None
        )
        with extended_time_limit(env, 0 if sees_time else extra):
            other = Stream(env, max_steps, stream.policy, seed)
            data = other.take(steps)
            while other.position < max_steps and len(_usable(data, gamma, limit)) < _STATES // 2:
                data = Transitions.concatenate([data, other.take(_STATES)])
    _check_ends(data, gamma, sees_time)
    return _sample(data, gamma, limit)


def _sizes(stream: Stream, gamma: float) -> tuple[int, int]:
    """The initial and the maximum number of steps, at most twice those of the run itself."""
    steps, max_steps, env = _STATES, _MAX_STEPS, stream.source
    if not isinstance(env, gym.Env):  # each member needs time to finish its own episodes
        per_env = min(max(_MAX_STEPS // env.num_envs, 2 * horizon(gamma)), _STATES)
        steps = max_steps = min(per_env * env.num_envs, 5 * _MAX_STEPS)
    max_steps = min(max_steps, max(2 * stream.steps - _PROBE_STEPS, _PROBE_STEPS))
    return min(steps, max_steps), max_steps


def _usable(
    data: Transitions, gamma: float, limit: int | None, from_env: bool = True
) -> np.ndarray:
    """The rows within the time limit whose return is not cut short by the end of the data."""
    _, leftover, last = data.returns(gamma)
    flagged = data.terminated | data.truncated
    cut = (leftover > 0.01) & ((last == len(data) - 1) | (from_env & ~flagged[last]))
    return (rows := _rows_within_limit(data, limit))[~cut[rows]]


def _rows_within_limit(data: Transitions, limit: int | None) -> np.ndarray:
    trajectory = np.r_[0, np.cumsum(data.ends()[:-1])]
    age = np.arange(len(data)) - np.searchsorted(trajectory, trajectory)
    return np.flatnonzero(age < (limit or len(data)))


def _sample(data: Transitions, gamma: float, limit: int | None, from_env: bool = True) -> HeldOut:
    chosen = _usable(data, gamma, limit, from_env)
    everything = _rows_within_limit(data, limit)
    # Dropping many unfinished episodes would bias the sample toward short ones.
    if not chosen.size or (data.terminated.any() and len(chosen) < 0.8 * len(everything)):
        chosen = everything
    if len(chosen) > _STATES:
        chosen = np.random.default_rng(0).choice(chosen, _STATES, replace=False)
    returns, leftover, last = (column[chosen] for column in data.returns(gamma))
    ends, final = np.unique(last, return_inverse=True)
    return HeldOut(
        data.observations[chosen], returns, leftover, data.next_observations[ends], final
    )


def _check_ends(data: Transitions, gamma: float, sees_time: str | None = None) -> None:
    if gamma == 1 and not data.terminated.any():
        raise ValueError(
            f"gamma = 1 needs episodes that end, but none terminated in {len(data):,} steps "
            "(a time limit does not count): hold out more steps, or use gamma < 1"
            + (", or report the limit as terminated if the task ends there" if sees_time else "")
        )
