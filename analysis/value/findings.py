"""The numbers of a valuation. Nothing here knows how they are shown."""

from dataclasses import dataclass, field, replace
from typing import Any

from kerneltd.agents.interval import Interval
from kerneltd.agents.offpolicy.estimate import Estimate, Part
from kerneltd.analysis.value.exhibits import Exhibit
from kerneltd.analysis.value.question import Measure
from kerneltd.experience.policies.profile import Profile

LOGGING_POLICY = "(the logging policy)"
_UNSTATED = Measure()  # the default for pickles of the second release, which have none


@dataclass(frozen=True, repr=False)
class Finding:
    """The fields of a `PolicyValue`, which explains them."""

    estimate: float
    low: float
    high: float
    reliable: bool
    warnings: list[str]
    confidence: float
    method: str
    episodes: int
    coverage: float | None = None
    effective_sample_size: float | None = None
    checks: dict[str, Interval[float]] = field(default_factory=dict)
    actions: Profile | None = None
    logged_actions: Profile | None = None
    agreement: float | None = None
    diagnostics: dict[str, dict[str, Any]] | None = None
    measure: str = field(default="", compare=False)
    success_rate: Interval[float] | None = None
    allowed_for: tuple[str, ...] = field(default=(), compare=False)
    error_parts: dict[str, float] | None = field(default=None, compare=False)


@dataclass(frozen=True)
class Valued:
    """A value, with the influence terms that a paired comparison on the same data needs."""

    value: Finding
    appraisal: Estimate  # Pickles store the estimate under this name.
    measure: Measure = _UNSTATED
    conduct: str | None = None
    """A digest of what the policy did, which is the same for two that act alike."""

    def minus(self, other: "Valued", confidence: float) -> Interval[float]:
        """The difference of the two values as they are printed, with a paired interval."""
        gap = self.appraisal.minus(other.appraisal)
        if self.conduct == other.conduct and not gap.value and not gap.influence.any():
            return Interval(0.0, 0.0, 0.0)
        if self.conduct is None:  # An earlier release's ranking keeps the numbers that it gave.
            return gap.interval(confidence)
        # A value that was moved into the rewards' range was off by at least that move.
        printed = self.value.estimate - other.value.estimate
        moved = replace(gap, value=printed).widened(Part.MODEL, printed - gap.value)
        return moved.interval(confidence)


@dataclass(frozen=True)
class Background:
    """What a ranking's conclusion and report need beyond the values."""

    minimize: bool = False
    origin: str = ""
    facts: dict[str, Any] | None = None
    """How the log was read, from `log_facts`. It is None on an env."""
    exhibits: list[Exhibit] = field(default_factory=list)


@dataclass(frozen=True)
class Standings:
    """Several policies' values from the same data, the best first."""

    policies: dict[str, Valued]
    logger: Finding | None
    """The value of the policy that wrote the log. It is None on an env."""
    behavior: Valued | None
    """The same with its influence terms, which the second release did not store."""
    background: Background

    @property
    def values(self) -> dict[str, Finding]:
        return {name: valued.value for name, valued in self.policies.items()}

    @property
    def rows(self) -> list[tuple[str, Finding]]:
        """Each policy's name and value, followed by the logging policy's if there is one."""
        return [*self.values.items(), *([(LOGGING_POLICY, self.logger)] if self.logger else [])]

    @property
    def measure(self) -> Measure:
        return next(x.measure for x in (*self.policies.values(), self.behavior) if x)

    def difference(self, first: str, second: str) -> Interval[float]:
        own, other = self.policies[first], self.policies[second]
        if first == second:
            return Interval(0.0, 0.0, 0.0)
        return own.minus(other, max(own.value.confidence, other.value.confidence))

    def gain(self, name: str) -> Interval[float] | None:
        """A policy's value less the logging policy's, or None if either is not among these."""
        if (own := self.policies.get(name)) is None or self.behavior is None:
            return None
        return own.minus(self.behavior, own.value.confidence)
