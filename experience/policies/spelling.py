"""A rule gets a column's own values, but may name one as the log's summary spells its label."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from kerneltd.core.references import comparisons_in, texts_in
from kerneltd.experience.own_values.named_rows import warn_if_unknown
from kerneltd.experience.own_values.values import OwnValues
from kerneltd.experience.policies.batch_models import Answer
from kerneltd.experience.schema import Schema, label_key, positions


class Respelling:
    """Finds text in a policy's code that matches a label, but is none of the log's own values.

    That is "Paid" for "paid", "icu" for " icu", or "3" for the number 3.
    """

    def __init__(self, code: Any, schema: Schema) -> None:
        own = OwnValues(schema, np.zeros((0, len(schema.names))))
        values = [x for name in schema.categories for x in own.source(name).values]
        values += [x for cells in schema.sources.spellings.values() for x in cells.values()]
        exact = {*schema.actions, *schema.names, *(x for x in values if isinstance(x, str))}
        self._texts = {label_key(x): x for x in texts_in(code) - exact} if values else {}
        for name, other in comparisons_in(code):
            place = positions([name], schema.names)[0]
            if place is not None and (labels := schema.categories.get(schema.names[place])):
                _check_comparison(
                    schema.names[place], labels, own.source(schema.names[place]), other
                )

    def answer(self, ask: Callable[[Any], Answer], own: OwnValues, notes: list[str]) -> Answer:
        """Ask with the own values, and also with the policy's spelling if it has its own."""
        respelled = {
            (name, place): self._texts[label_key(label)]
            for name, labels in own.schema.categories.items()
            for place, label in enumerate(labels)
            if label_key(label) in self._texts
        }

        def cells(name: str, as_labels: bool = False) -> Any:
            if not (labels := own.schema.categories.get(name)):
                return own.numbers(name) if as_labels else own.cells(name)
            found, codes = np.array(own.cells(name), object), own.numbers(name)
            for place, label in enumerate(labels):
                if as_labels or (name, place) in respelled:
                    found[codes == place] = respelled.get((name, place), label)
            return found

        try:
            exact = ask(own.cells)
        except ValueError:
            with contextlib.suppress(
                ValueError
            ):  # It may take labels for text, whatever they were.
                return ask(lambda name: cells(name, as_labels=True))
            raise
        with contextlib.suppress(ValueError):
            if respelled and not (other := ask(cells)).agrees_with(exact):
                texts = ", ".join(f"{x!r} in {name!r}" for (name, _), x in respelled.items())
                notes += {f"the log has no {texts}, so the like label is taken for it"} - {*notes}
                return other
        return exact


def _check_comparison(name: str, labels: tuple[str, ...], source: Any, other: Any) -> None:
    if isinstance(other, str):
        warn_if_unknown(name, labels, other)
    elif all(isinstance(x, str) for x in source.values):
        raise ValueError(
            f"{name!r} holds text, such as {labels[0]!r}, and the policy compares it with the "
            f"number {other}: compare it with a label"
        )
