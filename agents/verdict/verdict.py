"""Whether to trust a value, and the reasons in plain words."""

from dataclasses import dataclass, field
from typing import Any

from kerneltd.agents.offpolicy.episodes import LEAST_GROUPS, LoggedEpisodes

ENDLESS = (
    "with gamma=1 and no episode that terminates, the return is an endless sum: give a horizon, "
    "such as the time limit, a gamma below 1, or per_step=True for the mean reward of a step"
)


@dataclass
class Verdict:
    """Any of the ``doubts`` makes an estimate unreliable. ``notes`` are only worth knowing."""

    doubts: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    diagnostics: dict[str, dict[str, Any]] = field(default_factory=dict)

    def record(self, name: str, figure: float, meaning: str, doubt: str | None = None) -> None:
        """A check that was run. It failed if it gives a doubt."""
        self.diagnostics[name] = {"figure": float(figure), "passed": not doubt, "meaning": meaning}
        self.doubts += [doubt] if doubt else []

    def count_episodes(self, count: int, fix: str) -> None:
        if count < LEAST_GROUPS:
            self.doubts.append(
                f"too few episodes: {count}, where an interval needs {LEAST_GROUPS}. {fix}"
            )


def refuse_ends(count: int, which: str) -> None:
    if count:
        raise ValueError(
            f"per_step is for a process that goes on, but {count:,} {which} terminated: leave it "
            "out, and give gamma=1 for an episode's total. If a log's records only stop, load it "
            "with ends='truncated'"
        )


def require_an_end(episodes: LoggedEpisodes, horizon: int | None) -> None:
    if episodes.per_step:
        refuse_ends(int(episodes.data.terminated.sum()), "of the logged episodes")
    elif episodes.gamma == 1 and horizon is None and not episodes.data.terminated.any():
        raise ValueError(ENDLESS)
