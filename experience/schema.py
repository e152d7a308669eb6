"""The names of a log's columns, and the labels of its categories."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from kerneltd.experience.observations import as_points
from kerneltd.experience.sources import NO_SOURCES, Sources

_DIGITS = re.compile(r"\d+")
_DATED = re.compile(r"^(date|datetime|timestamp)_|_(date|datetime|timestamp|at)$")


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
    _sources: Sources = field(default=NO_SOURCES, compare=False, repr=False)


def sources_of(schema: Schema) -> Sources:
    """What each column held before it became numbers, which is what a policy gets."""
    return schema._sources


def name_key(name: object) -> str:
    """A column's name without the letter case, spacing and punctuation that tools change."""
    text = unicodedata.normalize("NFKC", str(name)).casefold()
    return re.sub(r"[\W_]+", "_", text).strip("_") or text.strip()


def is_dated_name(name: str) -> bool:
    """Whether it is like "order_date" or "created_at". A plain "date" is a well-known name."""
    return bool(_DATED.search(name_key(name)))


def label_key(label: object) -> str:
    """A category's label, normalised for letter case, spacing and trailing full stops."""
    text = " ".join(unicodedata.normalize("NFKC", str(label)).casefold().split())
    return text.rstrip(".") or text


def natural_key(text: str) -> tuple[str, str]:
    """A key that puts "ward 9" before "ward 10"."""
    return _DIGITS.sub(lambda digits: digits[0].zfill(40), text), text


def successor_columns(names: Sequence[str], candidates: Sequence[str]) -> list[str]:
    """For each name, the candidate such as ``next_pulse``. Empty unless every name has one."""
    by_key = {name_key(name): name for name in candidates}
    found = [next((by_key[k] for k in _successor_keys(x) if k in by_key), "") for x in names]
    return found if all(found) else []


def _successor_keys(name: str) -> list[str]:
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


def recoding(own: Schema, wanted: Schema) -> tuple[Schema, dict[str, Callable[[np.ndarray], Any]]]:
    """``wanted`` with any new labels, and a function for each column that recodes it to that."""
    actions, numbers = merged_labels(wanted.actions, own.actions)
    convert: dict[str, Callable[[np.ndarray], Any]] = (
        {"actions": numbers.take} if own.actions else {}
    )
    if not (own.names and wanted.names):
        named = wanted if wanted.names else own
        return replace(named, actions=actions), convert
    places: list[Any] = positions(wanted.names, own.names)
    if None in places or len(own.names) != len(wanted.names):
        raise ValueError(
            f"the columns {', '.join(own.names)} are not those of the earlier data, "
            f"{', '.join(wanted.names)}: rename them"
        )
    categories, codes = dict(wanted.categories), {}
    for place, name in enumerate(wanted.names):
        labels = own.categories.get(own.names[places[place]], ())
        if bool(labels) != (name in categories):
            raise ValueError(f"{name} is a category in one batch and a number in another")
        if labels:
            categories[name], codes[place] = merged_labels(categories[name], labels)

    def reordered(observations: np.ndarray) -> np.ndarray:
        points = as_points("observations", observations, len(places))[:, places]
        for place, new in codes.items():
            points[:, place] = new[points[:, place].astype(int)]
        return points

    convert |= {"observations": reordered, "next_observations": reordered}
    return Schema(
        wanted.names, categories, actions, joined_sources(wanted, own, categories)
    ), convert


def joined_sources(
    first: Schema, second: Schema, categories: Mapping[str, Sequence[str]]
) -> Sources:
    """The first's sources, with the values that only the second has. ``categories`` are of both."""
    columns = dict(sources_of(first).columns)
    for name, place in zip(first.names, positions(first.names, second.names), strict=True):
        other_name = second.names[first.names.index(name) if place is None else place]
        own, other = columns.get(name), sources_of(second).columns.get(other_name)
        if own is None or other is None or not (own.values and other.values):
            continue
        if name in categories:
            by_key = dict(
                zip(
                    map(label_key, second.categories.get(other_name, ())),
                    other.values,
                    strict=False,
                )
            )
            new = [by_key.get(label_key(x), x) for x in categories[name][len(own.values) :]]
            columns[name] = replace(own, values=[*own.values, *new])
        else:
            pairs = [
                *zip(other.numbers, other.values, strict=False),
                *zip(own.numbers, own.values, strict=False),
            ]
            by_number = dict(sorted(dict(pairs).items()))
            columns[name] = replace(own, values=[*by_number.values()], numbers=[*by_number])
    spellings = {**sources_of(first).spellings, **sources_of(second).spellings}
    return replace(sources_of(first), columns=columns, spellings=spellings)


def schema_to_json(schema: Schema) -> dict[str, Any]:
    return {name.lstrip("_"): value for name, value in asdict(schema).items()}


def schema_from(stored: Any) -> Schema | None:
    """The schema that `schema_to_json` stored."""
    if stored is None:
        return None
    categories = {str(name): tuple(map(str, x)) for name, x in dict(stored["categories"]).items()}
    names, actions = (tuple(map(str, stored[key])) for key in ("names", "actions"))
    sources = Sources.from_json(stored["sources"]) if "sources" in stored else NO_SOURCES
    return Schema(names, categories, actions, sources)
