"""The quantity to estimate (`Question`), and its description for the user (`Measure`)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kerneltd.agents.offpolicy.arrangement import arranged
from kerneltd.agents.offpolicy.episodes import LoggedEpisodes
from kerneltd.agents.offpolicy.objective import LongRunMean, Objective, Total
from kerneltd.agents.offpolicy.problem import Problem
from kerneltd.core.arguments import as_count, as_discount, as_flag, as_number
from kerneltd.core.printing import printable
from kerneltd.core.types import Flags
from kerneltd.experience.steps import Steps
from kerneltd.experience.transitions import Transitions

_LONGEST_HORIZON = 100_000


class _Default(float):
    """A number that the caller did not choose."""


DEFAULT_GAMMA: float = _Default(0.99)


@dataclass(frozen=True)
class Measure:
    quantity: str = "the value"
    counting: str = ""
    """A sentence on the discount, if there is one."""
    is_share: bool = False
    """Whether every episode's total is 0 or 1, so that values read best as percentages."""

    def __str__(self) -> str:
        return f"{self.quantity}. {self.counting}".rstrip(". ")


@dataclass(frozen=True)
class Question:
    gamma: float
    horizon: int | None
    confidence: float
    steps: int | None
    seed: int | None
    per_step: bool
    minimize: bool
    is_gamma_default: bool

    @classmethod
    def checked(
        cls,
        gamma: float,
        horizon: int | None,
        confidence: float,
        steps: int | None,
        seed: int | None,
        per_step: bool,
        minimize: bool = False,
    ) -> Question:
        per_step, minimize = as_flag("per_step", per_step), as_flag("minimize", minimize)
        is_default, gamma = isinstance(gamma, _Default), float(as_discount(gamma))
        if horizon is not None:
            horizon = as_count("horizon", horizon, high=_LONGEST_HORIZON)
        if per_step and (horizon or not (is_default or gamma == 1)):
            raise ValueError(
                "per_step is the mean over an endless run, in which all steps count alike: leave "
                f"out {'the horizon' if horizon else 'gamma'}, or leave out per_step for a total"
            )
        confidence = as_number("confidence", confidence, 0, 1, "()")
        gamma = 1.0 if per_step else gamma
        return cls(gamma, horizon, confidence, steps, seed, per_step, minimize, is_default)

    def measure(
        self,
        lengths: np.ndarray,
        terminated: Flags,
        reward: str = "reward",
        episode: str = "episode",
    ) -> Measure:
        """Describe the quantity in words. The two arrays have an entry for each episode."""
        if self.per_step:
            return Measure(f"the long-run mean {reward} per step")
        if self.horizon == 1 or (lengths.max() == 1 and terminated.all()):
            return Measure(
                f"the mean {reward} of {'the first' if lengths.max() > 1 else 'a'} decision"
            )
        quantity = f"the mean {'discounted ' * (self.gamma < 1)}total {reward} per {episode}"
        quantity += f" over the first {self.horizon:,} steps" if self.horizon else ""
        if self.gamma == 1:
            return Measure(quantity)
        counting = (
            f"Each step counts {self.gamma:g} times as much as the one before (γ = {self.gamma:g})"
        )
        if self.is_gamma_default and (terminated.mean() > 0.5 or self.horizon):
            counting += "; γ = 1 gives the plain total"
        return Measure(quantity, counting + ".")

    @property
    def objective(self) -> type[Objective]:
        return LongRunMean if self.per_step else Total

    def problem(self, log: Transitions) -> Problem:
        return Problem(arranged(Steps.of(log)), self.gamma, self.horizon, objective=self.objective)

    def measure_on_log(self, episodes: LoggedEpisodes, facts: dict[str, Any]) -> Measure:
        """Describe the quantity in words, using the names of the log's columns."""
        names = {role: printable(x[0]) for role, x in facts["columns"].items() if x}
        reward, ended = names.get("rewards", "reward"), episodes.data.terminated[episodes.last]
        if labels := [
            f"{printable(k)} = {x:g}" for k, x in facts["outcomes"].items() if x is not None
        ]:
            reward += f" ({', '.join(labels)})"
        measure = self.measure(episodes.lengths, ended, reward, names.get("episode", "episode"))
        if labels:  # An episode has one outcome, so the word "total" would mislead.
            measure = replace(measure, quantity=measure.quantity.replace("total ", "", 1))
        rewards = episodes.data.rewards
        is_share = np.isin(rewards, (0, 1)).all() and not measure.counting
        has_one_reward = self.per_step or not rewards[~episodes.data.terminated].any()
        return replace(measure, is_share=bool(is_share and has_one_reward))
