"""What `policy_value` and `compare_policies` return."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from kerneltd.agents.interval import Interval
from kerneltd.agents.offpolicy.estimate import Estimate
from kerneltd.agents.verdict.verdict import Verdict
from kerneltd.analysis.reporting.tables import text_table
from kerneltd.core.printing import brief, labelled
from kerneltd.experience.policies import profile
from kerneltd.experience.policies.profile import Profile, in_words

LOGGER = "(the logging policy)"


@dataclass(frozen=True, repr=False)
class PolicyValue:
    """A policy's expected return from the start of an episode. Printing it gives a summary.

    Attributes:
        estimate: the estimate itself.
        low: the lower end of its interval.
        high: the upper end.
        reliable: whether to trust those three. If not, ``warnings`` says why.
        warnings: the reasons for doubt, and then anything else worth knowing, in plain words.
        confidence: the chance that a reliable interval holds the true value.
        method: how it was estimated.
        episodes: the number of episodes behind it.
        coverage: the share of the policy's steps that are like some in the log. It is None where
            the estimate is a mean of the policy's own returns.
        effective_sample_size: the number of equally weighted steps that the log is worth for this
            policy, or None likewise.
        checks: where probabilities were logged, other estimators' intervals, by name.
        actions: how often the policy takes each action, at the logged states or in its own
            episodes. For quantities it is the "low", "mean" and "high" of each.
        logged_actions: the same for the log, if another policy wrote it.
        agreement: how often the policy would take the logged action. Quantities agree if they are
            within a tenth of the logged range.
        diagnostics: for a model of a log, each check behind the verdict by name: its "figure", what
            that is its "meaning", and whether it "passed".
    """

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

    def __repr__(self) -> str:
        value = (
            f"{Interval(self.estimate, self.low, self.high)} ({percent(self.confidence)} interval)"
        )
        coverage, size = overlap_of(self)
        lines = {"value": value, "verdict": verdict_of(self)}
        lines["method"] = f"{self.method}, from {self.episodes:,} episodes"
        if self.coverage is not None:
            guessed = profile.percent(1 - self.coverage)
            lines["overlap"] = f"{coverage} covered and {guessed} a guess, {size} effective steps"
        lines |= {"actions": in_words(self.actions)} if self.actions else {}
        if self.logged_actions and self.agreement is not None:
            lines["in the log"] = in_words(self.logged_actions)
            lines["agreement"] = f"{profile.percent(self.agreement)} of the logged steps"
        warnings = "".join(f"\nwarning: {text}" for text in self.warnings)
        return labelled(lines | self.checks) + warnings


@dataclass(frozen=True)
class Valued:
    """A value, with what it takes to compare it with another from the same data."""

    value: PolicyValue
    appraisal: Estimate  # under the name that pickles hold


def valued(
    estimate: Estimate,
    verdict: Verdict,
    confidence: float,
    method: str,
    episodes: int,
    interval: Interval[float],
    **more: Any,
) -> Valued:
    judged = not verdict.doubts, verdict.doubts + verdict.notes
    more["diagnostics"] = verdict.diagnostics or None
    return Valued(PolicyValue(*interval, *judged, confidence, method, episodes, **more), estimate)


class Ranking(Mapping[str, PolicyValue]):
    """The `PolicyValue` of each policy by name. Printing it gives a table.

    `compare_policies` makes it. The best comes first, and the unreliable ones last.

    Attributes:
        logger: on a log, the value of the policy that wrote it, and on an env None.
    """

    logger: PolicyValue | None
    _found: dict[str, Valued]

    def __getitem__(self, name: str) -> PolicyValue:
        if name not in self._found:
            raise KeyError(f"no policy is named {name!r}: choose from {list(self._found)}")
        return self._found[name].value

    def __iter__(self) -> Iterator[str]:
        return iter(self._found)

    def __len__(self) -> int:
        return len(self._found)

    def difference(self, first: str, second: str) -> Interval[float]:
        """Estimate how much more the first policy earns than the second.

        Luck that the data gave to both cancels, so this is often narrower than either's interval.
        It is only as reliable as the two values are.

        Args:
            first: the name of one policy.
            second: the name of another.

        Returns:
            An `Interval` of three floats, at the ranking's confidence.

        Raises:
            KeyError: if there is no such policy.
        """
        confidence = max(self[first].confidence, self[second].confidence)
        if first == second:
            return Interval(0.0, 0.0, 0.0)
        return (
            self._found[first].appraisal.minus(self._found[second].appraisal).interval(confidence)
        )

    def __repr__(self) -> str:
        notes = [f"{names}: {text}" for text, names in warnings_of(self).items()]
        taken = {
            name: actions + (f"; agrees with the log in {rest[0]}" if any(rest) else "")
            for name, actions, *rest in actions_table(self)[1]
        }
        parts = (
            text_table(*table_of(self)),
            f"Actions:\n{labelled(taken)}" * bool(taken),
            "\n".join(notes),
        )
        return "\n\n".join(filter(None, parts))


def ranked(found: Mapping[str, Valued], logger: PolicyValue | None) -> Ranking:
    ranking = Ranking()
    ranking._found = dict(
        sorted(found.items(), key=lambda x: (not x[1].value.reliable, -x[1].value.estimate))
    )
    ranking.logger = logger
    return ranking


def listed(ranking: Ranking) -> list[tuple[str, PolicyValue]]:
    """The policies, and last the logger."""
    return [*ranking.items(), *([(LOGGER, ranking.logger)] if ranking.logger else [])]


def warnings_of(ranking: Ranking) -> dict[str, str]:
    """Each warning once, with the policies that it is about."""
    found: dict[str, list[str]] = {}
    for name, value in (values := listed(ranking)):
        for text in value.warnings:
            found.setdefault(text, []).append(name)
    return {k: "all" if len(v) == len(values) > 1 else ", ".join(v) for k, v in found.items()}


def table_of(ranking: Ranking) -> tuple[list[str], list[list[str]]]:
    """A header and rows of text, without the columns that are empty."""
    values = listed(ranking)
    best = next((name for name in ranking if ranking[name].reliable), None)
    rows = []
    for name, value in values:
        row = {"policy": name, "value": brief(value.estimate)}
        row[f"{percent(value.confidence)} interval"] = brief([value.low, value.high])
        row["verdict"] = verdict_of(value)
        is_rival = best is not None and name != best and name in ranking
        row["against the best"] = str(ranking.difference(name, best)) if best and is_rival else ""
        row["covered"], row["effective steps"] = overlap_of(value)
        rows.append(row)
    header = [column for column in rows[0] if any(row[column] for row in rows)]
    return header, [[row[column] for column in header] for row in rows]


def actions_table(ranking: Ranking) -> tuple[list[str], list[list[str]]]:
    """What each policy does, beside the log."""
    rows = [
        [name, in_words(x.actions), "" if x.agreement is None else profile.percent(x.agreement)]
        for name, x in listed(ranking)
        if x.actions
    ]
    width = 3 if any(row[2] for row in rows) else 2
    return ["policy", "actions", "agrees with the log"][:width], [row[:width] for row in rows]


def verdict_of(value: PolicyValue) -> str:
    return "reliable" if value.reliable else "UNRELIABLE"


def overlap_of(value: PolicyValue) -> tuple[str, str]:
    if value.coverage is None:
        return "", ""
    return f"{value.coverage:.0%}", f"{value.effective_sample_size:,.0f}"


def percent(confidence: float) -> str:
    return f"{100 * confidence:g}%"
