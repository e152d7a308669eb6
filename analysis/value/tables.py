"""Values and rankings as rows of text."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from kerneltd.agents.interval import Interval
from kerneltd.analysis.value.findings import Finding, Standings
from kerneltd.core.printing import brief
from kerneltd.experience.policies.profile import format_profile, percent

_LEAST_PART = 0.05  # of the largest part of an error, which widens it by a thousandth
_PLAIN_FIELDS = "coverage", "effective_sample_size", "agreement", "episodes", "method", "measure"


def summary_lines(value: Finding) -> dict[str, str]:
    interval = Interval(value.estimate, value.low, value.high)
    lines = {"value": f"{interval} ({interval_name(value)})", "verdict": verdict_label(value)}
    lines |= {"measure": value.measure} if value.measure else {}
    lines["method"] = f"{value.method}, from {value.episodes:,} episode{'s' * (value.episodes > 1)}"
    if value.success_rate:
        lines["success rate"] = str(value.success_rate)
    if value.error_parts:
        lines["error's parts"] = format_parts(value.error_parts, "{:.2g}".format)
    if value.coverage is not None:
        (covered, size), guessed = _overlap(value), percent(1 - value.coverage)
        lines["overlap"] = f"{covered} covered and {guessed} a guess, {size} effective steps"
    lines |= {"actions": format_profile(value.actions)} if value.actions else {}
    if value.logged_actions and value.agreement is not None:
        lines["in the log"] = format_profile(value.logged_actions)
        lines["agreement"] = f"{percent(value.agreement)} of the logged steps"
    return lines | {name: str(check) for name, check in value.checks.items()}


def format_parts(parts: dict[str, float], format_size: Callable[[float], str]) -> str:
    """List an error's parts, without those that are too small to move its interval."""
    least = _LEAST_PART * max(parts.values())
    return ", ".join(f"{name} {format_size(x)}" for name, x in parts.items() if x >= least)


def record_of(standings: Standings, name: str) -> dict[str, Any]:
    value, gain = standings.values[name], standings.gain(name)
    record = {key: getattr(value, key) for key in ("estimate", "low", "high", "reliable")}
    record |= dict(zip(("gain", "gain_low", "gain_high"), gain or (), strict=False))
    record |= {key: x for key in _PLAIN_FIELDS if (x := getattr(value, key)) is not None}
    if value.success_rate:
        record |= dict(
            zip(("success_rate", "success_low", "success_high"), value.success_rate, strict=True)
        )
    return record | {"warnings": "; ".join(value.warnings)}


def ranking_table(standings: Standings) -> tuple[list[str], list[list[str]]]:
    """A header and rows of text, without the columns that are empty."""
    best, rows = (
        next((name for name in standings.values if standings.values[name].reliable), None),
        [],
    )
    for name, value in standings.rows:
        row = {"policy": str(name), "value": brief(value.estimate)}
        row[interval_name(value)] = brief([value.low, value.high])
        row["gain"], row["verdict"] = str(standings.gain(name) or ""), verdict_label(value)
        is_rival = best is not None and name != best and name in standings.values
        row["against the best"] = str(standings.difference(name, best)) if best and is_rival else ""
        row["success rate"] = str(value.success_rate or "")
        row["covered"], row["effective steps"] = _overlap(value)
        rows.append(row)
    return without_empty_columns(rows)


def actions_table(standings: Standings) -> tuple[list[str], list[list[str]]]:
    """A header and rows with each policy's actions, and its agreement with the log."""
    rows = []
    for name, value in standings.rows:
        if value.actions:
            agreement = "" if value.agreement is None else percent(value.agreement)
            row = {"policy": str(name), "actions": format_profile(value.actions)}
            rows.append(row | {"agrees with the log": agreement})
    return without_empty_columns(rows)


def warnings_of(standings: Standings) -> dict[str, str]:
    """Map each distinct warning to the names of the policies that it is about."""
    names: dict[str, list[str]] = {}
    for name, value in (values := standings.rows):
        for text in value.warnings:
            names.setdefault(text, []).append(str(name))
    return {k: "all" if len(v) == len(values) > 1 else ", ".join(v) for k, v in names.items()}


def without_empty_columns(rows: list[dict[str, str]]) -> tuple[list[str], list[list[str]]]:
    header = [column for first in rows[:1] for column in first if any(x[column] for x in rows)]
    return header, [[row[column] for column in header] for row in rows]


def interval_name(value: Finding) -> str:
    return f"{100 * value.confidence:g}% interval"


def verdict_label(value: Finding) -> str:
    return "reliable" if value.reliable else "UNRELIABLE"


def _overlap(value: Finding) -> tuple[str, str]:
    if value.coverage is None:
        return "", ""
    return f"{value.coverage:.0%}", f"{value.effective_sample_size:,.0f}"
