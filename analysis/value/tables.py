"""Values and rankings as rows of text."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from kerneltd.agents.interval import Interval
from kerneltd.core.printing import brief
from kerneltd.experience.policies.profile import format_profile, percent

if TYPE_CHECKING:
    from kerneltd.analysis.value.results import PolicyValue, Ranking

LOGGING_POLICY = "(the logging policy)"
_PLAIN_FIELDS = "coverage", "effective_sample_size", "agreement", "episodes", "method", "measure"


def summary_lines(value: PolicyValue) -> dict[str, str]:
    interval = Interval(value.estimate, value.low, value.high)
    lines = {"value": f"{interval} ({interval_name(value)})", "verdict": verdict_label(value)}
    lines |= {"measure": value.measure} if value.measure else {}
    lines["method"] = f"{value.method}, from {value.episodes:,} episode{'s' * (value.episodes > 1)}"
    if value.coverage is not None:
        (covered, size), guessed = _overlap(value), percent(1 - value.coverage)
        lines["overlap"] = f"{covered} covered and {guessed} a guess, {size} effective steps"
    lines |= {"actions": format_profile(value.actions)} if value.actions else {}
    if value.logged_actions and value.agreement is not None:
        lines["in the log"] = format_profile(value.logged_actions)
        lines["agreement"] = f"{percent(value.agreement)} of the logged steps"
    return lines | {name: str(check) for name, check in value.checks.items()}


def named_values(ranking: Ranking) -> list[tuple[str, PolicyValue]]:
    """Each policy's name and value, followed by the logging policy's if there is one."""
    return [*ranking.items(), *([(LOGGING_POLICY, ranking.logger)] if ranking.logger else [])]


def gain_of(ranking: Ranking, name: str) -> Interval[float] | None:
    return ranking.gain(name) if name in ranking and ranking._logger else None


def record_of(ranking: Ranking, name: str) -> dict[str, Any]:
    value, gain = ranking[name], gain_of(ranking, name)
    record = {key: getattr(value, key) for key in ("estimate", "low", "high", "reliable")}
    record |= dict(zip(("gain", "gain_low", "gain_high"), gain or (), strict=False))
    record |= {key: x for key in _PLAIN_FIELDS if (x := getattr(value, key)) is not None}
    return record | {"warnings": "; ".join(value.warnings)}


def ranking_table(ranking: Ranking) -> tuple[list[str], list[list[str]]]:
    """A header and rows of text, without the columns that are empty."""
    best, rows = next((name for name in ranking if ranking[name].reliable), None), []
    for name, value in named_values(ranking):
        row = {"policy": str(name), "value": brief(value.estimate)}
        row[interval_name(value)] = brief([value.low, value.high])
        row["gain"], row["verdict"] = str(gain_of(ranking, name) or ""), verdict_label(value)
        is_rival = best is not None and name != best and name in ranking
        row["against the best"] = str(ranking.difference(name, best)) if best and is_rival else ""
        row["covered"], row["effective steps"] = _overlap(value)
        rows.append(row)
    return without_empty_columns(rows)


def actions_table(ranking: Ranking) -> tuple[list[str], list[list[str]]]:
    """A header and rows with each policy's actions, and its agreement with the log."""
    rows = []
    for name, value in named_values(ranking):
        if value.actions:
            agreement = "" if value.agreement is None else percent(value.agreement)
            row = {"policy": str(name), "actions": format_profile(value.actions)}
            rows.append(row | {"agrees with the log": agreement})
    return without_empty_columns(rows)


def warnings_of(ranking: Ranking) -> dict[str, str]:
    """Map each distinct warning to the names of the policies that it is about."""
    names: dict[str, list[str]] = {}
    for name, value in (values := named_values(ranking)):
        for text in value.warnings:
            names.setdefault(text, []).append(str(name))
    return {k: "all" if len(v) == len(values) > 1 else ", ".join(v) for k, v in names.items()}


def without_empty_columns(rows: list[dict[str, str]]) -> tuple[list[str], list[list[str]]]:
    header = [column for first in rows[:1] for column in first if any(x[column] for x in rows)]
    return header, [[row[column] for column in header] for row in rows]


def interval_name(value: PolicyValue) -> str:
    return f"{100 * value.confidence:g}% interval"


def verdict_label(value: PolicyValue) -> str:
    return "reliable" if value.reliable else "UNRELIABLE"


def _overlap(value: PolicyValue) -> tuple[str, str]:
    if value.coverage is None:
        return "", ""
    return f"{value.coverage:.0%}", f"{value.effective_sample_size:,.0f}"
