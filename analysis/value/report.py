"""A ranking for a reader who knows no RL, as one HTML file with no script and no requests."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Iterator
from html import escape
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure

from kerneltd.agents.offpolicy.estimate import Part
from kerneltd.analysis.reporting.binning import important_coordinates
from kerneltd.analysis.reporting.markup import html_table, paragraph
from kerneltd.analysis.value import figures
from kerneltd.analysis.value.conclusion import PRACTICE, NumberFormat, conclusion_of
from kerneltd.analysis.value.findings import LOGGING_POLICY, Standings
from kerneltd.analysis.value.tables import (
    actions_table,
    format_parts,
    interval_name,
    verdict_label,
    warnings_of,
    without_empty_columns,
)
from kerneltd.experience.policies.profile import percent
from kerneltd.experience.summary import fact_lines

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 54rem; margin: 1.5rem auto; padding: 0 1rem;
       color: #1a1a1a; background: #fff; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; line-height: 1.2 } h2 { font-size: 1.25rem; margin-top: 2rem }
h3 { font-size: 1rem; margin-bottom: 0 } h2, h3 { break-after: avoid }
#answer { font-size: 1.15rem; border-left: 4px solid #0072B2; padding-left: 1rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: .3rem 1rem .3rem 0;
         border-bottom: 1px solid #ccc } th { min-width: 7.5rem }
tr, figure { break-inside: avoid } img { width: 100% }
figure { display: inline-block; width: 26rem; max-width: 100%; margin: .5rem .5rem 0 0 }
figcaption { text-align: center } .key { margin-right: 1rem }
@media screen and (max-width: 40rem) {
  .columns tr:first-child, .columns td:empty { display: none }
  .columns, .columns tbody, .columns tr, .columns th, .columns td { display: block }
  .columns tr { border-bottom: 1px solid #ccc; padding: .4rem 0 }
  .columns th, .columns td { border: 0; padding: 0 }
  .columns td::before { content: attr(data-label) ": "; color: #555 }
}
@media print { body { font-size: 11pt; margin: 0 } figure { width: 47% } }
"""
_MARKER_SYMBOLS = dict(zip("os^Dv*PXx", "●■▲◆▼★✚✖×", strict=True))
_CHECKS = {
    "overlap": (
        "Does the log hold situations like the policy's?",
        "The figure is the share of the policy's decisions that are unlike any in the log. What "
        "they lead to is a guess.",
    ),
    "effective steps": (
        "Does the estimate rest on enough of the log?",
        "The figure is the number of steps that the log is worth for this policy.",
    ),
    "logger": (
        f"Does the model reproduce {PRACTICE}?",
        f"The figure is what it predicts for {PRACTICE}, less what really happened.",
    ),
    "history": (
        "Does a step's record say enough about what comes next?",
        "The figure is how far the estimate moves when the date, the step number or earlier steps "
        "are used too. It is zero if none of them shows any sign of mattering.",
    ),
    "mixing": (
        "Is the log long enough for a long-run mean?",
        "The figure is about how many steps the process remembers its situation.",
    ),
}
_PARTS = {
    Part.SAMPLING: "another log of the same size would have come out differently.",
    Part.REGULARISATION: "smoother and rougher models of this log differ by so much.",
    Part.MODEL: "the model's errors show that it is off by about so much.",
    Part.GUESSED: "the log does not show what some of the policy's decisions lead to.",
    Part.OMITTED: "the estimate moves by so much if the time or earlier steps are used too.",
    Part.RARE: "an outcome may be too rare to have shown.",
    Part.DRAWS: "the policy is random, and was known only from a sample of its decisions.",
}
_ASSUMPTIONS = {
    "Everything that the decision-maker acted on was recorded.": (
        "If decisions depended on something that is not among the observations, and that also "
        "affects the result, then the estimates are biased. This is called confounding."
    ),
    "The policy was not learned from this same log.": (
        "A policy that was fitted or tuned on these records is rewarded for their luck: even one "
        "fitted to pure noise seems to gain. Learn it on one half, and value it on the other."
    ),
    "Cases are independent, unless they were said to be in clusters.": (
        "If one customer, ward or shop has many cases and its column was not named as the cluster, "
        "then the intervals are too narrow."
    ),
    "Future cases will be like the logged ones.": "The estimates are for such cases only.",
}


def html_report(standings: Standings) -> str:
    # The browser draws the figures' text, so that letters which matplotlib's fonts lack do no harm.
    settings: Any = {"text.parse_math": False, "svg.fonttype": "none", "svg.hashsalt": "kerneltd"}
    with mpl.rc_context(settings), warnings.catch_warnings(action="ignore"):
        sections = (
            _answer,
            _allowances,
            _assumptions,
            _data_summary,
            _actions,
            _checks,
            _diagnostics,
        )
        body = "\n".join(part for section in sections for part in section(standings))
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8"><meta name="viewport" '
        'content="width=device-width, initial-scale=1"><title>Which policy is better?</title>'
        f"<style>{_STYLE}</style></head><body>\n{body}\n</body></html>\n"
    )


def _answer(standings: Standings) -> Iterator[str]:
    numbers, values, rows = NumberFormat.of(standings), standings.rows, []
    yield f'<h1>Which policy is better?</h1><p id="answer">{escape(conclusion_of(standings))}</p>'
    for name, value in values:
        gain = standings.gain(name)
        row = {"policy": _display_name(name), "value": numbers.value(value.estimate)}
        row[interval_name(value)] = numbers.span(value.low, value.high)
        row["gain"] = numbers.change(gain) if gain else ""
        rate = value.success_rate
        row["success rate"] = "{:.0%} ({:.0%} to {:.0%})".format(*rate) if rate else ""
        rows.append(row | {"verdict": verdict_label(value)})
    yield html_table(*without_empty_columns(rows))
    yield _figure(figures.plot_intervals(standings), "Each policy's value, with its interval")
    best = "lower" if standings.background.minimize else "higher"
    yield paragraph(
        f"A policy is a rule for choosing an action. Its value is {numbers.measure.quantity}, and "
        f"{best} is better. The interval is a range that holds the true value "
        f"{100 * values[0][1].confidence:g} times in 100. A value that failed a check is called "
        "unreliable, and should not be acted on."
    )
    if standings.logger:
        yield paragraph(
            "Current practice is the logging policy: whatever made the decisions in the log. A "
            f"gain is a policy's value less that of {PRACTICE}. If its interval holds zero, the "
            "log cannot tell the two apart."
        )


def _allowances(standings: Standings) -> Iterator[str]:
    if notes := {k: x for k, x in warnings_of(standings).items() if _is_allowance(standings, k)}:
        yield "<h2>What was allowed for</h2>"
        for text, names in notes.items():
            whose = "" if names == "all" else f"For {names.replace(LOGGING_POLICY, PRACTICE)}, "
            yield paragraph(f"{whose}{text if whose else text[0].upper() + text[1:]}.")


def _is_allowance(standings: Standings, text: str) -> bool:
    return any(text in value.allowed_for for _, value in standings.rows)


def _assumptions(standings: Standings) -> Iterator[str]:
    if standings.logger:
        yield "<h2>What no log can show</h2><p>The answer holds only if all of these are true.</p>"
        yield from (paragraph(text, lead) for lead, text in _ASSUMPTIONS.items())


def _data_summary(standings: Standings) -> Iterator[str]:
    origin, facts = standings.background.origin, standings.background.facts
    lines = {"source": origin} if origin else {}
    if facts is None:
        yield "<h2>Where the values come from</h2>"
        lines |= {
            _display_name(k): f"{x.method}, from {x.episodes:,} episodes" for k, x in standings.rows
        }
    else:
        yield "<h2>What was read</h2>"
        yield paragraph(
            "A step is one decision: what was observed, the action that was taken, and the reward "
            "or cost that followed. An episode is one case's steps, and its return is their total. "
            "It terminated if it came to its end. It was cut if only the record stops, and then it "
            "is taken to go on as similar cases did."
        )
        lines |= fact_lines(facts)
    yield html_table([], list(lines.items()))


def _actions(standings: Standings) -> Iterator[str]:
    header, rows = actions_table(standings)
    if rows:
        yield "<h2>What each policy does</h2>"
        if standings.logger:
            yield "<p>In the logged situations. A surprise here may mean a mistake in a rule.</p>"
        yield html_table(header, [[_display_name(name), *rest] for name, *rest in rows])


def _checks(standings: Standings) -> Iterator[str]:
    yield "<h2>Checks</h2>"
    notes, numbers = warnings_of(standings), NumberFormat.of(standings)
    for text, names in notes.items():
        if not _is_allowance(standings, text):
            yield paragraph(f"{text}.", f"{names.replace(LOGGING_POLICY, PRACTICE)}:")
    if all(value.reliable for _, value in standings.rows):
        yield "<p>Every value passed every check, including that there were enough episodes.</p>"
    formats = {"overlap": percent, "effective steps": "{:,.0f}".format, "mixing": "{:,.0f}".format}
    for kind, (question, meaning) in _CHECKS.items():
        results = {
            k: x.diagnostics[kind]
            for k, x in standings.rows
            if x.diagnostics and kind in x.diagnostics
        }
        format_figure = formats.get(kind, numbers.value)
        rows = [
            [_display_name(k), format_figure(x["figure"]), "passed" if x["passed"] else "FAILED"]
            for k, x in results.items()
        ]
        if rows:
            yield f"<h3>{escape(question)}</h3>{paragraph(meaning)}{html_table([], rows)}"


def _diagnostics(standings: Standings) -> Iterator[str]:
    exhibits, palette = standings.background.exhibits, figures.styles_of(standings)
    if not standings.logger and not exhibits:
        return
    yield "<h2>Diagnostics, for specialists</h2><h3>Methods</h3>"
    yield html_table([], [[_display_name(k), x.method] for k, x in standings.rows])
    yield from _error_parts(standings)
    others = [
        [f"{k}, by {name}", str(x)]
        for k, v in standings.values.items()
        for name, x in v.checks.items()
    ]
    if others:
        yield (
            "<h3>Other estimates</h3><p>These use the logged probabilities. They grow noisy in "
            f"long episodes, where their intervals are too narrow.</p>{html_table([], others)}"
        )
    if not exhibits:
        return
    legend = _legend([exhibit.name for exhibit in exhibits], palette)
    names = exhibits[0].schema.names if exhibits[0].schema else ()
    columns = important_coordinates([(exhibit.points, exhibit.values) for exhibit in exhibits], 4)
    captions = {index: names[index] if names else f"observation[{index}]" for index in columns}
    if any(exhibit.visits is not None for exhibit in exhibits):
        yield (
            "<h3>Overlap</h3><p>Where each policy would spend its steps. One that crowds where the "
            f"log has few steps is estimated from little.</p>{legend}"
        )
        for index, caption in captions.items():
            yield _figure(figures.plot_by_column(exhibits, index, palette, overlap=True), caption)
    yield (
        "<h3>The value of a situation</h3><p>What a policy would earn from there on, along the "
        f"columns that matter most. For a long-run mean, only its differences count.</p>{legend}"
    )
    for index, caption in captions.items():
        yield _figure(figures.plot_by_column(exhibits, index, palette, overlap=False), caption)
    if tested := [exhibit for exhibit in exhibits if len(exhibit.returns)]:
        yield (
            "<h3>Calibration</h3><p>The model's predictions for episodes that it had not seen, "
            "against what followed. A good model lies on the diagonal.</p>"
        )
        yield _legend([exhibit.name for exhibit in tested], palette)
        yield _figure(
            figures.plot_calibration(tested, palette), "Predictions against what followed"
        )


def _error_parts(standings: Standings) -> Iterator[str]:
    parts = {_display_name(k): x.error_parts for k, x in standings.rows if x.error_parts}
    if not parts:
        return
    scale, unit = (100, " points") if standings.measure.is_share else (1, "")
    rows = [[k, format_parts(x, lambda y: f"{scale * y:.2g}{unit}")] for k, x in parts.items()]
    yield "<h3>What makes up each interval</h3>"
    yield paragraph("Each figure is a standard deviation, and they add in squares.")
    yield html_table([], rows)
    shown = " ".join(text for _, text in rows)
    yield from (paragraph(text, f"{name}:") for name, text in _PARTS.items() if name in shown)


def _display_name(name: str) -> str:
    return PRACTICE if name == LOGGING_POLICY else str(name)


def _legend(names: list[str], palette: figures.Styles) -> str:
    """Write a legend as HTML text, so that it wraps."""
    marks = (
        f'<span class="key"><span style="color: {palette[x]["color"]}">'
        f"{_MARKER_SYMBOLS[palette[x]['marker']]}</span>"
        f"&nbsp;{escape(_display_name(x))}</span>"
        for x in names
    )
    return f"<p>{' '.join(marks)}</p>"


def _figure(figure: Figure, caption: str) -> str:
    figure.savefig(image := io.BytesIO(), format="svg", metadata={"Date": None, "Creator": None})
    source = f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"
    return (
        f'<figure><img alt="{escape(caption)}" src="{source}">'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
    )
