"""What was understood of a log, for its owner to check."""

from typing import Any

import numpy as np

from kerneltd.core.printing import brief, labelled, printable
from kerneltd.core.types import Flags, Floats, Indices
from kerneltd.experience.details import Details

_ROLE_LABELS = {"done": "episode is over", "starts": "episode starts", "slot_end": "time is up"}


def facts_of(
    episode: Indices, terminated: Flags, returns: Floats, details: Details
) -> dict[str, Any]:
    """A log's summary as a dict. ``episode`` and ``terminated`` have an entry per transition."""
    last, schema, space = details.last_steps, details.schema, details.action_space
    lost = 0 if last is None else int(last.is_lost.sum())
    last, clusters = last[~last.is_lost] if last else None, details.context.cluster
    episodes = len(np.unique(episode)) + (0 if last is None else int(np.sum(~last.continues)))
    return {
        "episodes": episodes,
        "terminated": int(terminated.sum()),
        "cut": episodes - int(terminated.sum()),
        "steps": len(episode) + len(last or ()),
        "transitions": len(episode),
        "mean_return": float(returns.mean()) if len(returns) else None,
        "categories": dict(schema.categories) if schema else {},
        "action_labels": schema.actions if schema else (),
        "action_space": space if isinstance(space, tuple | None) else str(space),
        "lost": lost,
        "clusters": 0 if clusters is None else len(np.unique(clusters)),
        **vars(details.reading),
    }


def format_facts(facts: dict[str, Any]) -> str:
    return labelled(fact_lines(facts))


def fact_lines(facts: dict[str, Any]) -> dict[str, str]:
    lines = {"episodes": "{episodes:,}: {terminated:,} terminated, {cut:,} cut".format(**facts)}
    lines["logged steps"] = f"{facts['steps']:,}"
    if extra := facts["steps"] - facts["transitions"]:
        lines["logged steps"] += f" ({extra:,} end a cut episode, and have no successor)"
    # Rankings of earlier releases hold facts without the next three.
    if count := facts.get("weighted_episodes"):
        lines["counted by the weights"] = f"{count:,} episodes"
    if count := facts.get("clusters"):
        lines["clusters"] = f"{count:,}"
    if count := facts.get("lost"):
        lines["other decisions"] = f"{count:,} with no outcome"
    if facts["mean_return"] is not None:
        lines["mean return"] = f"{brief(facts['mean_return'])} (undiscounted, as logged)"
    for role, names in facts["columns"].items():
        labels = facts["categories"] if role != "actions" else {names[0]: facts["action_labels"]}
        described = (
            f"{name} ({_listed(labels[name])})" if labels.get(name) else name for name in names
        )
        lines[_ROLE_LABELS.get(role, role.replace("_", " "))] = _listed(list(described), 12)
    if space := facts["action_space"]:
        lines["action space"] = space if isinstance(space, str) else _listed(list(map(str, space)))
    if facts["unused"]:
        lines["columns not used"] = _listed(facts["unused"], 12)
    if filled := [f"{count:,} in {name}" for name, count in facts["filled"].items()]:
        lines["gaps filled"] = _listed(filled, len(filled))
    if left_out := [f"{count:,} {what}" for what, count in facts["left_out"].items()]:
        lines["rows that are no steps"] = ", ".join(left_out)
    return lines


def _listed(items: list[str], most: int = 6) -> str:
    shown = list(map(printable, items[:most]))
    return ", ".join(shown + ([f"and {len(items) - most} more"] if len(items) > most else []))
