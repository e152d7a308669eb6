"""Patch objects temporarily, and clone them shallowly."""

import contextlib
from collections.abc import Iterator
from typing import Any


@contextlib.contextmanager
def patched(target: Any, **values: Any) -> Iterator[None]:
    """Set instance attributes for the length of a block, and then restore or remove them."""
    attributes = vars(target)
    before = {name: attributes[name] for name in values if name in attributes}
    attributes.update(values)
    try:
        yield
    finally:
        for name in values.keys() - before.keys():
            attributes.pop(name, None)
        attributes.update(before)


def shallow_clone(original: Any, **changes: Any) -> Any:
    """A copy that shares the original's attributes, whatever its class does when it is copied."""
    clone = object.__new__(type(original))
    vars(clone).update(vars(original), **changes)
    return clone
