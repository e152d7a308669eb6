"""A rule gets a column's own values, but may name one as the log's summary spells its label."""

import contextlib
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from kerneltd.core.references import comparisons_in, texts_in
from kerneltd.experience.own_values.named_rows import warn_if_unknown
from kerneltd.experience.own_values.values import OwnValues
from kerneltd.experience.policies.batch_models import Answer
from kerneltd.experience.schema import Schema, label_key, positions, sources_of

Ask = Callable[[Callable[[str], Any]], Answer]
"""From a function that gives each column by name, to the policy's answer."""
_NEUTRAL = "\0"  # text that no policy names


class Respelling:
    """Finds constants in a policy's code that match a label, but are not the column's own value.

    That is "Paid" for "paid", "icu" for " icu", "3" for the number 3, or 3 for the text "3".
    """

    def __init__(self, code: Any, schema: Schema) -> None:
        own, texts = OwnValues(schema, np.zeros((0, len(schema.names)))), texts_in(code)
        texts |= {word for text in texts for word in re.split(r"[\s,]+", text)}
        self._constants: dict[tuple[str, float], Any] = {}
        """By a column and the number that stands for a value in it."""
        for name, labels in schema.categories.items():
            values = [
                *own.source(name).values,
                *(x.get(name) for x in sources_of(schema).spellings.values()),
            ]
            named = {
                label_key(x): x for x in sorted(texts - {x for x in values if isinstance(x, str)})
            }
            keys = enumerate(map(label_key, labels))
            self._constants |= {(name, k): named[key] for k, key in keys if key in named}
        for key, other in comparisons_in(code):
            if (place := positions([key], schema.names)[0]) is not None:
                self._note_comparison(schema.names[place], other, own)

    def answer(self, ask: Ask, own: OwnValues, notes: list[str]) -> Answer:
        """Ask with the own values, and also with the policy's spelling if it has its own."""

        def replaced(constants: dict[tuple[str, float], Any]) -> Callable[[str], Any]:
            def cells(name: str) -> Any:
                if not (new := {k[1]: x for k, x in constants.items() if k[0] == name}):
                    return own.cells(name)
                pairs = zip(own.numbers(name).tolist(), own.cells(name), strict=True)
                return np.fromiter((new.get(number, cell) for number, cell in pairs), object)

            return cells

        try:
            exact = ask(own.cells)
        except ValueError:
            with contextlib.suppress(ValueError):  # It may have been written for the stored form.
                return ask(own.as_stored)
            raise
        with contextlib.suppress(ValueError):
            # If other text there changes its answers, it already knows these values as they are.
            neutral = replaced(dict.fromkeys(self._constants, _NEUTRAL))
            if (
                self._constants
                and ask(neutral).agrees_with(exact)
                and not (other := ask(replaced(self._constants))).agrees_with(exact)
            ):
                texts = ", ".join(f"{x!r} in {name!r}" for (name, _), x in self._constants.items())
                notes += {f"the log has no {texts}, so the like value is taken for it"} - {*notes}
                return other
        if own.has_other_spellings and not ask(own.as_usually_spelled().cells).agrees_with(exact):
            notes += {
                "the policy tells apart two spellings of one label. Tidy them if they are alike"
            } - {*notes}
        return exact

    def _note_comparison(self, name: str, other: Any, own: OwnValues) -> None:
        labels, source = own.schema.categories.get(name, ()), own.source(name)
        if isinstance(other, str):
            return warn_if_unknown(name, labels, other) if labels else None
        if not source.values or not all(isinstance(x, str) for x in source.values):
            return None
        try:
            numbers = [float(label) for label in labels] or source.numbers
        except ValueError:
            raise ValueError(
                f"{name!r} holds text, such as {labels[0]!r}, and the policy compares it with the "
                f"number {other}: compare it with a label"
            ) from None
        stored = zip(source.numbers or range(len(labels)), numbers, strict=True)
        self._constants |= {(name, k): other for k, number in stored if number == other}
        return None
