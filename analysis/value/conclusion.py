"""A ranking's answer in a sentence or two.

The best of several estimates is flattered by its luck. So each statement takes intervals that hold
for all the policies at once, by Bonferroni's inequality.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from kerneltd.agents.interval import Interval
from kerneltd.analysis.value.question import Measure
from kerneltd.analysis.value.tables import interval_name, listed
from kerneltd.core.printing import printable

if TYPE_CHECKING:
    from kerneltd.analysis.value.results import Ranking, Valued

PRACTICE = "current practice"


@dataclass(frozen=True)
class Numbers:
    """Writes a ranking's numbers, with no more digits than its intervals support."""

    measure: Measure
    decimals: int

    @classmethod
    def of(cls, ranking: Ranking) -> Numbers:
        measure = next(iter([*ranking._found.values(), ranking._logger])).measure  # type: ignore[union-attr]
        values = [value for _, value in listed(ranking)]
        width = min(max(x.high - x.low, 1e-4 * abs(x.estimate)) or 1 for x in values)
        width *= 100 if measure.is_share else 1
        return cls(measure, int(max(0, np.ceil(-np.log10(width / 4)))))

    def value(self, number: float) -> str:
        return self._text(number, "") + "%" * self.measure.is_share

    def span(self, low: float, high: float) -> str:
        return f"{self.value(low)} to {self.value(high)}"

    def change(self, gap: Interval[float], name: str = "") -> str:
        """``name`` is that of the interval."""
        estimate, low, high = (self._text(x, "+") for x in gap)
        return f"{estimate}{' points' * self.measure.is_share} ({name}{low} to {high})"

    def _text(self, number: float, sign: str) -> str:
        number *= 100 if self.measure.is_share else 1
        style = f"{sign}z,.{self.decimals}f" if abs(number) < 1e12 else f"{sign}.2g"
        return format(number, style).replace("-", "−")


def conclusion_of(ranking: Ranking) -> str:
    numbers = Numbers.of(ranking)
    policies = {k: x for k, x in ranking._found.items() if x is not ranking._logger}
    trusted = {k: x for k, x in policies.items() if x.value.reliable}
    if not policies and ranking._logger:
        sentences = [_alone(f"Under {PRACTICE}", ranking._logger, numbers)]
    elif not trusted:
        source = "log" if ranking.logger else "runs"
        sentences = [
            f"The {source} cannot tell what {_names(policies, 'or')} would do to "
            f"{numbers.measure.quantity}: no estimate passed the checks."
        ]
    else:
        best, answer = _answer(ranking, trusted, len(policies), numbers)
        sentences = [answer, _rivals(ranking, best, trusted, len(policies))]
        if doubted := [name for name in policies if name not in trusted]:
            sentences.append(f"There is no reliable estimate for {_names(doubted, 'or')}.")
    return " ".join(filter(None, [*sentences, numbers.measure.counting]))


def _answer(
    ranking: Ranking, trusted: dict[str, Valued], count: int, numbers: Numbers
) -> tuple[str, str]:
    """The policy that the conclusion is about, and what it says of it."""
    best, logger, minimize = next(iter(trusted)), ranking._logger, ranking._background.minimize
    if logger is None or not logger.value.reliable:
        lead = (
            f"Under {_names([best])}"
            + f", the {'lowest' if minimize else 'highest'} of {count}" * (count > 1)
        )
        text = _alone(lead, trusted[best], numbers, count)
        return best, text + f" The log cannot tell how that compares with {PRACTICE}." * bool(
            logger
        )
    gains = {name: _jointly(x, logger, count) for name, x in trusted.items()}
    better = [name for name, x in gains.items() if (x.high < 0 if minimize else x.low > 0)]
    are_worse = all(x.low > 0 if minimize else x.high < 0 for x in gains.values())
    best = next(iter(better), best)
    name, value = _names([best]), trusted[best].value
    if better:
        lead = f"{name} is better than {PRACTICE}. It"
    elif are_worse and len(trusted) > 1:
        lead = f"None of {_names(trusted, 'and')} is better than {PRACTICE}. Even {name}"
    elif are_worse:
        lead = f"{name} is worse than {PRACTICE}. It"
    else:
        lead = f"The log cannot tell whether {name} is better than {PRACTICE}. At a best guess it"
    return best, (
        f"{lead} would {'raise' if gains[best].estimate > 0 else 'lower'} "
        f"{numbers.measure.quantity} from {numbers.span(logger.value.estimate, value.estimate)}, a "
        f"change of {numbers.change(gains[best], _interval(trusted[best], count))}."
    )


def _rivals(ranking: Ranking, best: str, trusted: dict[str, Valued], count: int) -> str:
    others, pairs = [name for name in trusted if name != best], count * (count - 1) // 2
    gaps = {name: _jointly(trusted[best], trusted[name], pairs) for name in others}
    minimize = ranking._background.minimize
    if close := [name for name, x in gaps.items() if (x.high >= 0 if minimize else x.low <= 0)]:
        return f"{_names(close, 'or')} may be as good as {_names([best])}."
    return f"It beats {_names(others, 'and')}." if others else ""


def _alone(lead: str, found: Valued, numbers: Numbers, count: int = 1) -> str:
    value = found.value
    low, high = (
        (value.low, value.high)
        if count == 1
        else found.appraisal.interval(_shared(found, count))[1:]
    )
    interval = _interval(found, count) + numbers.span(low, high)
    text = f"{lead}, {numbers.measure.quantity} is {numbers.value(value.estimate)} ({interval})."
    return text + " That estimate is not reliable." * (not value.reliable)


def _jointly(first: Valued, second: Valued, count: int) -> Interval[float]:
    return first.appraisal.minus(second.appraisal).interval(_shared(first, count))


def _shared(found: Valued, count: int) -> float:
    """The confidence of each of so many intervals, for all of them to hold."""
    return 1 - (1 - found.value.confidence) / count


def _interval(found: Valued, count: int) -> str:
    return interval_name(found.value) + f", allowing for {count} policies" * (count > 1) + ": "


def _names(names: Iterable[str], word: str = "") -> str:
    quoted = [f"“{printable(str(name))}”" for name in names]
    if len(quoted) > 4:
        quoted[3:] = [f"{len(quoted) - 3} others"]
    return f" {word} ".join(filter(None, [", ".join(quoted[:-1]), quoted[-1]]))
