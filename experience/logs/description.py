"""What was understood of a log, for its owner to check."""

from typing import Any

import numpy as np

from kerneltd.core.printing import brief, labelled
from kerneltd.experience.logs.roles import Roles
from kerneltd.experience.transitions import Transitions, notes_of

_PLAINER = {"done": "episode is over", "starts": "episode starts", "slot_end": "time is up"}


def facts_of(data: Transitions, roles: Roles) -> dict[str, Any]:
    notes, ends, returns = notes_of(data), data.ends(), data.episode_returns()
    lone = 0 if notes.lone_rewards is None else len(notes.lone_rewards)
    final = 0 if notes.final_rewards is None else int(np.isfinite(notes.final_rewards).sum())
    schema = data.schema
    return {
        "episodes": int(ends.sum()) + lone,
        "terminated": int(data.terminated.sum()),
        "cut": int((ends & ~data.terminated).sum()) + lone,
        "steps": len(data) + final + lone,
        "transitions": len(data),
        "mean_return": float(returns.mean()) if len(returns) else None,
        "columns": roles,
        "categories": dict(schema.categories) if schema else {},
        "action_labels": schema.actions if schema else (),
    }


def in_words(facts: dict[str, Any]) -> str:
    lines = {"episodes": "{episodes:,}: {terminated:,} terminated, {cut:,} cut".format(**facts)}
    lines["logged steps"] = f"{facts['steps']:,}"
    if extra := facts["steps"] - facts["transitions"]:
        lines["logged steps"] += f" ({extra:,} end a cut episode, and count only toward its return)"
    if facts["mean_return"] is not None:
        lines["mean return"] = f"{brief(facts['mean_return'])} (undiscounted, as logged)"
    for role, names in facts["columns"].items():
        labels = facts["categories"] if role != "actions" else {names[0]: facts["action_labels"]}
        described = (
            f"{name} ({_listed(labels[name])})" if labels.get(name) else name for name in names
        )
        lines[_PLAINER.get(role, role.replace("_", " "))] = _listed(list(described), 12)
    return labelled(lines)


def _listed(items: list[str], most: int = 6) -> str:
    """Control characters are escaped, so that a log cannot write to the terminal."""
    shown = [x if x.isprintable() else ascii(x)[1:-1] for x in items[:most]]
    return ", ".join(shown + ([f"and {len(items) - most} more"] if len(items) > most else []))
