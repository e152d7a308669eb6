"""Whether to trust a value, and the reasons in plain words."""

from dataclasses import dataclass, field
from typing import Any

from kerneltd.agents.offpolicy.episodes import LEAST_GROUPS


@dataclass
class Verdict:
    """Any of the ``doubts`` makes an estimate unreliable. ``notes`` are only worth knowing."""

    doubts: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    diagnostics: dict[str, dict[str, Any]] = field(default_factory=dict)
    allowed_for: list[str] = field(default_factory=list)

    def allow(self, text: str) -> None:
        """Note something that the estimate or its interval takes into account."""
        self.notes.append(text)
        self.allowed_for.append(text)

    def record(self, name: str, figure: float, meaning: str, doubt: str | None = None) -> None:
        """A check that was run. It failed if it gives a doubt."""
        self.diagnostics[name] = {"figure": float(figure), "passed": not doubt, "meaning": meaning}
        self.doubts += [doubt] if doubt else []

    def count_episodes(self, count: int, fix: str) -> None:
        if count < LEAST_GROUPS:
            self.doubts.append(
                f"too few episodes: {count}, where an interval needs {LEAST_GROUPS}. {fix}"
            )
