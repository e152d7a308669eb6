"""Run a policy on an env, episode by episode, and keep what each one showed."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym
import numpy as np

from kerneltd.core.arguments import as_number
from kerneltd.core.progress import advance, phase
from kerneltd.core.seeds import Purpose, derive_seed
from kerneltd.experience import stepping
from kerneltd.experience.inspection.adjustments import (
    SCORE,
    SCORE_IS_FINAL,
    extended_time_limit,
    unrecorded,
    unscaled_rewards,
)
from kerneltd.experience.inspection.clock import first_time_limit, time_dependence
from kerneltd.experience.streams import Stream

_KEPT = ("is_success", SCORE, SCORE_IS_FINAL)


@dataclass
class Run:
    """One episode."""

    start: Any
    rewards: list[float] = field(default_factory=list)
    terminated: bool = False
    last_info: dict[str, Any] = field(default_factory=dict)
    ending: dict[str, Any] | None = None
    """The ``info`` at its own end or at the env's time limit, if it got that far."""


class Runs:
    """The episodes that a policy has run. Episode k has the same seed for every policy."""

    def __init__(self, stream: Stream, seed: int | None) -> None:
        self.stream, self._rng = stream, np.random.default_rng(derive_seed(seed, Purpose.EPISODES))
        self.episodes: list[Run] = []
        self.actions: list[Any] = []
        self.time_limit = first_time_limit(stream.source)
        self.members = 1 if isinstance(stream.source, gym.Env) else int(stream.source.num_envs)
        self.cause_of_cuts = "episodes were cut and could not be run on"

    @property
    def lengths(self) -> np.ndarray:
        return np.array([len(x.rewards) for x in self.episodes])

    @property
    def terminated(self) -> np.ndarray:
        return np.array([x.terminated for x in self.episodes])

    @property
    def has_enough_steps(self) -> bool:
        return len(self.actions) >= self.stream.steps

    @contextlib.contextmanager
    def running(self, max_length: float) -> Iterator[Callable[[], None]]:
        """Yield a function that runs one more episode in each member of the env."""
        source, actor, sees_time = self.stream.source, self.stream.actor, None
        with phase("running episodes", self.stream.steps), unrecorded(source):
            if self.time_limit is not None and self.time_limit < max_length:
                sees_time = actor.time_dependence() or time_dependence(source)
            self.cause_of_cuts += f", because {sees_time}" if sees_time else ""
            ends_at_limit = sees_time or (self.members == 1 and self.time_limit == max_length)
            extra = 0 if ends_at_limit else int(max_length)
            with unscaled_rewards(source), extended_time_limit(source, extra), actor.acting():
                yield lambda: self._run_first_episodes(max_length)

    def _run_first_episodes(self, max_length: float) -> None:
        """Reset, and run each member's first. Taking any as they finish favours short ones."""
        infos: stepping.Infos = {}
        seed, runs, finished = int(self._rng.integers(2**31)), dict[int, Run](), set[int]()
        rows = stepping.step_env(self.stream.source, self.stream.actor, seed, infos)
        while len(finished) < self.members:
            member, (state, reward, _, terminated, truncated, action, _) = next(rows)
            if member in finished:
                continue
            advance()
            self.actions.append(action)
            run = runs[member] if member in runs else runs.setdefault(member, Run(state))
            run.rewards.append(as_number("reward", reward))
            is_over = terminated or truncated or len(run.rewards) >= max_length
            is_own_end = terminated or truncated or len(run.rewards) == self.time_limit
            if is_over or is_own_end:
                info = infos[member] or {}
                run.terminated, run.last_info = (
                    bool(terminated),
                    {k: info[k] for k in _KEPT if k in info},
                )
                run.ending = run.last_info if is_own_end and run.ending is None else run.ending
            finished |= {member} if is_over else set()
        self.episodes += [runs[member] for member in sorted(runs)]
