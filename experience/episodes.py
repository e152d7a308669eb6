"""Each row's position in its episode, and the last steps that have no logged successor."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kerneltd.core.arrays import rows_of
from kerneltd.core.types import Flags, Floats, Indices
from kerneltd.experience.context import NO_CONTEXT, Context

STEP_COLUMNS = ("observations", "rewards", "actions", "action_probabilities")


@dataclass(frozen=True)
class Positions:
    """Each row's episode, and its step there, from 0."""

    episode: Indices
    step: Indices
    start_missing: Flags
    """Whether the episode began before the log did. Its steps then count from its first row."""

    @staticmethod
    def of(first: Flags, start_missing: Flags | None = None) -> Positions:
        """The positions of ordered rows. ``first`` marks episode starts, and row 0 is one."""
        firsts = np.flatnonzero(np.r_[True, first[1:]][: len(first)])
        lengths = np.diff(firsts, append=len(first))
        missing = np.zeros(len(firsts), bool) if start_missing is None else start_missing[firsts]
        return Positions(
            np.arange(len(firsts)).repeat(lengths),
            np.arange(len(first)) - firsts.repeat(lengths),
            missing.repeat(lengths),
        )

    def __getitem__(self, rows: Any) -> Positions:
        return Positions(*(rows_of(column, rows) for column in vars(self).values()))

    def continues(self) -> Flags:
        """For each row but the last, whether the next row is its episode's next step."""
        return (self.episode[1:] == self.episode[:-1]) & (self.step[1:] == self.step[:-1] + 1)

    def starts(self) -> Flags:
        """The episodes' first steps. A batch's first row counts as one, if the log had a start."""
        starts = self.step == 0
        starts[:1] = True
        return starts & ~self.start_missing

    def with_gaps(self, before: Flags) -> Positions:
        """These positions, with a step missing before each marked row."""
        skipped: np.ndarray = np.cumsum(before)
        skipped -= skipped[np.arange(len(before)) - self.step]
        return replace(self, step=self.step + skipped)

    @staticmethod
    def joined(parts: Sequence[Positions], continued: Flags) -> Positions:
        """Join batches' positions. ``continued`` marks batches that resume the previous episode."""
        renumbered: list[Positions] = []
        next_episode = 0
        for part, resumes in zip(parts, continued, strict=True):
            episode, step = part.episode - part.episode.min() + next_episode, part.step
            missing, next_episode = part.start_missing, int(episode.max()) + 1
            if resumes:
                resumed, earlier = episode == episode[0], renumbered[-1]
                episode = np.where(resumed, earlier.episode[-1], episode)
                step = step + resumed * (earlier.step[-1] + 1 - step[0])
                missing = np.where(resumed, earlier.start_missing[-1], missing)
            renumbered.append(Positions(episode, step, missing))
        return Positions.stacked(renumbered)

    @staticmethod
    def stacked(parts: Sequence[Positions]) -> Positions:
        """Concatenate the positions of batches whose episodes already share one numbering."""
        return Positions(*map(np.concatenate, zip(*(vars(x).values() for x in parts), strict=True)))


@dataclass(frozen=True)
class LastSteps:
    """The last steps of truncated episodes, which are not transitions as they lack a successor.

    Such a step still shows its action's reward, and that it did not end the episode.
    """

    place: Indices
    """The number of transitions that come before each, in rising order."""
    continues: Flags
    """Whether the transition before it is its episode's previous step."""
    begins: Flags
    """Whether it is its episode's only step."""
    columns: dict[str, np.ndarray]
    """Their arrays, named as those of `Transitions`. Logs of format 1 hold only the rewards."""
    context: Context = NO_CONTEXT

    def __len__(self) -> int:
        return len(self.place)

    def __getitem__(self, which: Any) -> LastSteps:
        columns = {name: column[which] for name, column in self.columns.items()}
        places = self.place[which], self.continues[which], self.begins[which]
        return LastSteps(*places, columns, self.context[which])

    @property
    def is_lost(self) -> Flags:
        """Whether each is a decision with no known outcome. Its reward then means nothing."""
        return self.context.column("is_lost", len(self))

    def fit(self, columns: dict[str, np.ndarray]) -> bool:
        """Whether these steps have every per-step column of a batch, with the same width."""
        own, wanted = self.columns, columns.keys() & STEP_COLUMNS
        return all(k in own and columns[k][:1].size in (0, own[k][:1].size) for k in wanted)

    def rewards_after(self, count: int) -> Floats:
        """For each of ``count`` transitions, the reward of the last step after it, or else NaN."""
        rewards = np.full(count, np.nan)
        rewards[self.place[self.continues] - 1] = self.columns["rewards"][self.continues]
        return rewards

    def within(self, start: int, stop: int, count: int) -> LastSteps:
        """The last steps that belong to the slice ``start:stop`` of ``count`` transitions."""
        near = self[self.place.searchsorted(start) : self.place.searchsorted(stop, "right")]
        row = np.minimum(near.place - near.continues, count - 1)
        near = near[(start <= row) & (row < stop)]
        return replace(near, place=near.place - start)

    def after(self, rows: Indices, count: int) -> LastSteps:
        """The last steps that follow ``rows``, which index ``count`` transitions in any order."""
        step_after = np.full(count, -1)
        step_after[self.place[self.continues] - 1] = np.flatnonzero(self.continues)
        followed = np.flatnonzero(step_after[rows] >= 0)
        return replace(self[step_after[rows][followed]], place=followed + 1)

    def among(self, kept: Flags, alone: Flags) -> LastSteps:
        """The last steps that follow a ``kept`` row, or follow none and are marked ``alone``."""
        found = self[np.where(self.continues, np.r_[False, kept][self.place], alone)]
        return replace(found, place=np.r_[0, np.cumsum(kept)][found.place])

    def inserted(self, positions: Positions) -> Positions:
        """The transitions' positions with these steps' own put in."""
        padded = [np.r_[column, 0][self.place - 1] for column in vars(positions).values()]
        fresh = positions.episode.max(initial=-1) + 1 + np.arange(len(self))
        own = (
            np.where(self.continues, padded[0], fresh),
            np.where(self.continues, padded[1] + 1, 0),
            np.where(self.continues, padded[2], ~self.begins),
        )
        pairs = zip(vars(positions).values(), own, strict=True)
        return Positions(*(np.insert(column, self.place, new) for column, new in pairs))

    @staticmethod
    def joined(parts: Sequence[LastSteps]) -> LastSteps | None:
        """Merge last steps of the same transitions, keeping the columns that all of them have."""
        if not (parts := [part for part in parts if len(part)]):
            return None
        columns = {}
        for name, first in parts[0].columns.items():
            if all(name in part.columns for part in parts):
                own = [part.columns[name].reshape(-1, *first.shape[1:]) for part in parts]
                columns[name] = np.concatenate(own)
        place, continues, begins = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("place", "continues", "begins")
        )
        context = Context.joined([part.context for part in parts], list(map(len, parts)))
        return LastSteps(place, continues, begins, columns, context)[
            np.lexsort((~continues, place))
        ]

    @staticmethod
    def of_rewards(after: Floats | None, alone: Floats | None, count: int) -> LastSteps | None:
        """From format 1: a reward or NaN after each transition, and those of one-step episodes."""
        after, alone = (np.zeros(0) if x is None else x for x in (after, alone))
        rows = np.flatnonzero(np.isfinite(after))
        continues = np.arange(len(rows) + len(alone)) < len(rows)
        place, rewards = np.r_[rows + 1, np.full(len(alone), count)], np.r_[after[rows], alone]
        return LastSteps(place, continues, ~continues, {"rewards": rewards}) if len(place) else None
