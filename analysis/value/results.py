"""What `policy_value` and `compare_policies` return: the findings, and the ways to show them."""

from __future__ import annotations

import hashlib
import os
import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Any, cast

import pandas as pd
from matplotlib.axes import Axes

from kerneltd.agents.interval import Interval
from kerneltd.agents.offpolicy.estimate import Estimate
from kerneltd.agents.verdict.verdict import Verdict
from kerneltd.analysis.reporting.markup import html_table
from kerneltd.analysis.reporting.tables import text_table
from kerneltd.analysis.value.conclusion import conclusion_of
from kerneltd.analysis.value.figures import plot_ranking
from kerneltd.analysis.value.findings import Background, Finding, Standings, Valued
from kerneltd.analysis.value.question import Measure
from kerneltd.analysis.value.report import html_report
from kerneltd.analysis.value.tables import (
    actions_table,
    ranking_table,
    record_of,
    summary_lines,
    warnings_of,
)
from kerneltd.core.files import write_bytes
from kerneltd.core.printing import labelled


@dataclass(frozen=True, repr=False)
class PolicyValue(Finding):
    """A policy's expected return from the start of an episode. Printing it gives a summary.

    Attributes:
        estimate: the estimate itself.
        low: the lower end of its interval.
        high: the upper end.
        reliable: whether to trust those three. If not, ``warnings`` says why.
        warnings: the reasons for doubt, and then anything else worth knowing, in plain words.
        confidence: the probability that a reliable interval holds the true value.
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
        measure: what was measured, in words.
        success_rate: on an env whose episodes end with ``info["is_success"]``, the share of them
            that succeed, as an `Interval`. Otherwise it is None.
        allowed_for: those of the ``warnings`` that say what the estimate takes into account, such
            as a trend or repeat customers.
        error_parts: the parts of the estimate's error by name, the largest first, such as
            "sampling" and "guessed steps". Each is a standard deviation, and they add in squares.
    """

    def __repr__(self) -> str:
        return labelled(summary_lines(self)) + "".join(f"\nwarning: {x}" for x in self.warnings)

    def _repr_html_(self) -> str:
        warnings = [("warning", text) for text in self.warnings]
        return html_table([], [*summary_lines(self).items(), *warnings])


def make_valued(
    estimate: Estimate,
    verdict: Verdict,
    confidence: float,
    method: str,
    episodes: int,
    interval: Interval[float],
    measure: Measure,
    conduct: bytes,
    **fields: Any,
) -> Valued:
    """``conduct`` holds the policy's actions, or their probabilities, at every step."""
    reliable, warnings = not verdict.doubts, verdict.doubts + verdict.notes
    fields |= {"diagnostics": verdict.diagnostics or None, "measure": str(measure)}
    fields |= {"error_parts": estimate.parts, "allowed_for": tuple(verdict.allowed_for)}
    value = PolicyValue(*interval, reliable, warnings, confidence, method, episodes, **fields)
    return Valued(value, estimate, measure, hashlib.sha256(conduct).hexdigest())


class Ranking(Mapping[str, PolicyValue]):
    """The `PolicyValue` of each policy by name. Printing it gives the conclusion and a table.

    `compare_policies` makes it. The best comes first, and the unreliable ones last.

    Attributes:
        logger: on a log, the value of the policy that wrote it, and on an env None.
    """

    logger: PolicyValue | None
    _found: dict[str, Valued]
    _logger: Valued | None = None  # Pickles of the second release have neither of these.
    _background = Background()

    def __getitem__(self, name: str) -> PolicyValue:
        self._require(name)
        return cast(PolicyValue, self._found[name].value)

    def __iter__(self) -> Iterator[str]:
        return iter(self._found)

    def __len__(self) -> int:
        return len(self._found)

    def difference(self, first: str, second: str) -> Interval[float]:
        """Estimate how much more the first policy earns than the second.

        Sampling error that both share cancels, so this is often narrower than either's interval.
        It is only as reliable as the two values are.

        Args:
            first: the name of one policy.
            second: the name of another.

        Returns:
            An `Interval` of three floats, at the ranking's confidence.

        Raises:
            KeyError: if there is no such policy.
        """
        self._require(first, second)
        return self._standings.difference(first, second)

    def gain(self, name: str) -> Interval[float]:
        """Estimate a policy's value less that of the policy that wrote the log.

        The interval is paired, like that of `difference`. For costs, a saving is negative.

        Args:
            name: the name of the policy.

        Returns:
            An `Interval` of three floats, at the ranking's confidence.

        Raises:
            KeyError: if there is no such policy.
            ValueError: if the policies were run on an env.
        """
        self._require(name)
        if self.logger is None:
            raise ValueError(
                "a gain is over the policy that wrote a log, and these were run on an env: compare "
                "the present policy with them, and use difference(name, its name)"
            )
        if (gain := self._standings.gain(name)) is None:
            raise ValueError("this ranking was stored without gains: run compare_policies again")
        return gain

    @property
    def conclusion(self) -> str:
        """The answer in a sentence or two. It allows for having picked the best of several."""
        return conclusion_of(self._standings)

    def to_frame(self) -> pd.DataFrame:
        """Give the ranking as a table.

        Returns:
            A DataFrame with a row for each policy, by name: its estimate, low, high and reliable;
            on a log its gain, gain_low and gain_high; and the other plain fields of `PolicyValue`.
        """
        rows = [record_of(self._standings, name) for name in self]
        return pd.DataFrame(rows, pd.Index(list(self), name="policy"))

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each value with its interval, and the logging policy's as a line.

        Args:
            ax: the matplotlib axes to draw on. By default a new pyplot figure is made.

        Returns:
            The axes.
        """
        return plot_ranking(self._standings, ax)

    def report(self, path: str | os.PathLike[str] = "report.html") -> Path:
        """Write the report of ``kerneltd value``: one HTML file, for a reader who knows no RL.

        Args:
            path: the file to write.

        Returns:
            The file that was written, which has another name if a viewer has locked ``path``.
        """
        return write_bytes(Path(path), html_report(self._standings).encode(errors="replace"))

    @property
    def _standings(self) -> Standings:
        return Standings(self._found, self.logger, self._logger, self._background)

    def _require(self, *names: str) -> None:
        for name in names:
            if name not in self._found:
                raise KeyError(f"no policy is named {name!r}: choose from {list(self._found)}")

    def __repr__(self) -> str:
        notes = [f"{names}: {text}" for text, names in warnings_of(self._standings).items()]
        taken = {
            name: actions + (f"; agrees with the log in {rest[0]}" if any(rest) else "")
            for name, actions, *rest in actions_table(self._standings)[1]
        }
        parts = (
            textwrap.fill(self.conclusion, 100),
            text_table(*ranking_table(self._standings)),
            f"Actions:\n{labelled(taken)}" * bool(taken),
            "\n".join(notes),
        )
        return "\n\n".join(filter(None, parts))

    def _repr_html_(self) -> str:
        notes = [[names, text] for text, names in warnings_of(self._standings).items()]
        tables = [ranking_table(self._standings), actions_table(self._standings), ([], notes)]
        return f"<p>{escape(self.conclusion)}</p>{''.join(html_table(*x) for x in tables)}"


def make_ranking(
    values: Mapping[str, Valued], behavior: Valued | None, background: Background
) -> Ranking:
    ranking, sign = Ranking(), 1 if background.minimize else -1
    ranking._found = dict(
        sorted(values.items(), key=lambda x: (not x[1].value.reliable, sign * x[1].value.estimate))
    )
    ranking.logger = cast(PolicyValue, behavior.value) if behavior else None
    ranking._logger, ranking._background = behavior, background
    return ranking
