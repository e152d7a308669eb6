"""A ranking's answer in a sentence or two.

The best of several estimates is biased by its sampling error. So each statement uses
simultaneous intervals for all the policies, with a Bonferroni correction.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from kerneltd.agents.interval import Interval
from kerneltd.analysis.value.findings import Standings, Valued
from kerneltd.analysis.value.question import Measure
from kerneltd.analysis.value.tables import interval_name
from kerneltd.core.printing import printable

PRACTICE = "current practice"


@dataclass(frozen=True)
class NumberFormat:
    """Formats a ranking's numbers, with no more digits than its intervals support."""

    measure: Measure
    decimals: int

    @classmethod
    def of(cls, standings: Standings) -> NumberFormat:
        measure = standings.measure
        values = [value for _, value in standings.rows]
        width = min(max(x.high - x.low, 1e-4 * abs(x.estimate)) or 1 for x in values)
        width *= 100 if measure.is_share else 1
        return cls(measure, int(max(0, np.ceil(-np.log10(width / 4)))))

    def value(self, number: float) -> str:
        return self._text(number, "") + "%" * self.measure.is_share

    def span(self, low: float, high: float) -> str:
        return f"{self.value(low)} to {self.value(high)}"

    def change(self, difference: Interval[float], interval_label: str = "") -> str:
        """Format a difference with its interval, which ``interval_label`` introduces."""
        estimate, low, high = (self._text(x, "+") for x in difference)
        return f"{estimate}{' points' * self.measure.is_share} ({interval_label}{low} to {high})"

    def _text(self, number: float, sign: str) -> str:
        number *= 100 if self.measure.is_share else 1
        style = f"{sign}z,.{self.decimals}f" if abs(number) < 1e12 else f"{sign}.2g"
        return format(number, style).replace("-", "−")


def conclusion_of(standings: Standings) -> str:
    numbers = NumberFormat.of(standings)
    policies = {k: x for k, x in standings.policies.items() if x is not standings.behavior}
    reliable = {k: x for k, x in policies.items() if x.value.reliable}
    if not policies and standings.behavior:
        sentences = [_value_statement(f"Under {PRACTICE}", standings.behavior, numbers)]
    elif not reliable:
        source = "log" if standings.logger else "runs"
        sentences = [
            f"The {source} cannot tell what {_quoted(policies, 'or')} would do to "
            f"{numbers.measure.quantity}: no estimate passed the checks."
        ]
    else:
        best, answer = _best_policy_statement(standings, reliable, len(policies), numbers)
        sentences = [answer, _rivals_statement(standings, best, reliable, len(policies))]
        if unreliable := [name for name in policies if name not in reliable]:
            sentences.append(f"There is no reliable estimate for {_quoted(unreliable, 'or')}.")
    return " ".join(filter(None, [*sentences, numbers.measure.counting]))


def _best_policy_statement(
    standings: Standings, reliable: dict[str, Valued], count: int, numbers: NumberFormat
) -> tuple[str, str]:
    """Return the name of the best policy, and the sentences that state its value or gain."""
    best, behavior, minimize = (
        next(iter(reliable)),
        standings.behavior,
        standings.background.minimize,
    )
    if behavior is None or not behavior.value.reliable:
        rank = f", the {'lowest' if minimize else 'highest'} of {count}" if count > 1 else ""
        lead = f"Under {_quoted([best])}{rank}"
        text = _value_statement(lead, reliable[best], numbers, count)
        caveat = f" The log cannot tell how that compares with {PRACTICE}."
        return best, (text + caveat if behavior else text)
    gains = {name: _joint_interval(x, behavior, count) for name, x in reliable.items()}
    better = [name for name, x in gains.items() if (x.high < 0 if minimize else x.low > 0)]
    are_worse = all(x.low > 0 if minimize else x.high < 0 for x in gains.values())
    best = next(iter(better), best)
    name, value = _quoted([best]), reliable[best].value
    if better:
        lead = f"{name} is better than {PRACTICE}. It"
    elif are_worse and len(reliable) > 1:
        lead = f"None of {_quoted(reliable, 'and')} is better than {PRACTICE}. Even {name}"
    elif are_worse:
        lead = f"{name} is worse than {PRACTICE}. It"
    else:
        lead = f"The log cannot tell whether {name} is better than {PRACTICE}. At a best guess it"
    return best, (
        f"{lead} would {'raise' if gains[best].estimate > 0 else 'lower'} "
        f"{numbers.measure.quantity} from {numbers.span(behavior.value.estimate, value.estimate)}, "
        f"a change of {numbers.change(gains[best], _interval_label(reliable[best], count))}."
    )


def _rivals_statement(
    standings: Standings, best: str, reliable: dict[str, Valued], count: int
) -> str:
    others, pairs = [name for name in reliable if name != best], count * (count - 1) // 2
    gaps = {name: _joint_interval(reliable[best], reliable[name], pairs) for name in others}
    minimize = standings.background.minimize
    if tied := [name for name, x in gaps.items() if (x.high >= 0 if minimize else x.low <= 0)]:
        return f"{_quoted(tied, 'or')} may be as good as {_quoted([best])}."
    return f"It beats {_quoted(others, 'and')}." if others else ""


def _value_statement(lead: str, valued: Valued, numbers: NumberFormat, count: int = 1) -> str:
    value = valued.value
    low, high = value.low, value.high
    if count != 1:
        _, low, high = valued.appraisal.interval(_bonferroni_level(valued, count))
    interval = _interval_label(valued, count) + numbers.span(low, high)
    text = f"{lead}, {numbers.measure.quantity} is {numbers.value(value.estimate)} ({interval})."
    return text + " That estimate is not reliable." * (not value.reliable)


def _joint_interval(first: Valued, second: Valued, count: int) -> Interval[float]:
    return first.minus(second, _bonferroni_level(first, count))


def _bonferroni_level(valued: Valued, count: int) -> float:
    """The confidence level of each of ``count`` intervals that must all hold together."""
    return 1 - (1 - valued.value.confidence) / count


def _interval_label(valued: Valued, count: int) -> str:
    return interval_name(valued.value) + f", allowing for {count} policies" * (count > 1) + ": "


def _quoted(names: Iterable[str], conjunction: str = "") -> str:
    quoted = [f"“{printable(str(name))}”" for name in names]
    if len(quoted) > 4:
        quoted[3:] = [f"{len(quoted) - 3} others"]
    return f" {conjunction} ".join(filter(None, [", ".join(quoted[:-1]), quoted[-1]]))
