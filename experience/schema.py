"""The names of a log's columns, and the labels of its categories."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Schema:
    """What the numbers in a batch of `Transitions` stand for. A category is stored as its position.

    Attributes:
        names: the name of each dimension of an observation. Empty if they have none.
        categories: by name, the labels of each dimension that is a category.
        actions: the labels of the actions, if they are categories.
    """

    names: tuple[str, ...] = ()
    categories: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    actions: tuple[str, ...] = ()


def name_key(name: object) -> str:
    """A column's name without the letter case, spacing and punctuation that tools change."""
    text = unicodedata.normalize("NFKC", str(name)).casefold()
    return re.sub(r"[\W_]+", "_", text).strip("_") or text.strip()


def label_key(label: object) -> str:
    """A category's label, without the differences that typing makes."""
    text = " ".join(unicodedata.normalize("NFKC", str(label)).casefold().split())
    return text.rstrip(".") or text


def successor_keys(name: str) -> list[str]:
    """The keys that a column of this one's next values may have."""
    key = name_key(name)
    head, _, tail = key.partition("_")
    return [f"next_{key}", f"{key}_next", f"new_{key}", f"{head}_next_{tail}"]


def positions(wanted: Sequence[str], found: Sequence[str]) -> list[int | None]:
    """Where each wanted name is among those found: exactly, or else by its key."""
    exact = {name: index for index, name in enumerate(found)}
    keys = [name_key(name) for name in found]
    loose = {key: index for index, key in enumerate(keys) if keys.count(key) == 1}
    return [exact.get(name, loose.get(name_key(name))) for name in wanted]


def merged_labels(
    known: Sequence[str], labels: Sequence[str]
) -> tuple[tuple[str, ...], np.ndarray]:
    """The known labels followed by any new ones, and the position there of each of ``labels``."""
    merged = {label_key(label): label for label in known}
    for label in labels:
        merged.setdefault(label_key(label), label)
    places = {key: place for place, key in enumerate(merged)}
    return tuple(merged.values()), np.array([places[label_key(x)] for x in labels], dtype=int)


def schema_from(stored: Any) -> Schema | None:
    """The schema that `dataclasses.asdict` turned into JSON."""
    if stored is None:
        return None
    categories = {str(name): tuple(map(str, x)) for name, x in dict(stored["categories"]).items()}
    return Schema(tuple(map(str, stored["names"])), categories, tuple(map(str, stored["actions"])))
