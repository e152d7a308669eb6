"""Read, restore and reseed the random generators that other people's code draws from."""

import contextlib
import pickle
import random
import sys
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from kerneltd.core.references import reachable
from kerneltd.core.seeds import Purpose, derive_seed


def global_generators() -> list[Any]:
    """The global random generators of Python, of NumPy and, if it is loaded, of torch."""
    torch = sys.modules.get("torch")
    return [random, np.random, *([torch.default_generator] if torch else [])]


def generators_among(objects: Iterable[Any]) -> list[Any]:
    torch = sys.modules.get("torch")
    kinds = np.random.Generator, np.random.RandomState, random.Random
    found = (
        x for x in objects if issubclass(type(x), (*kinds, *([torch.Generator] if torch else [])))
    )
    return [generator for generator in found if not isinstance(generator, random.SystemRandom)]


def generators_of(*roots: Any) -> list[Any]:
    """Every generator that these objects could draw from, and last the global ones."""
    return [*generators_among(reachable(*roots)), *global_generators()]


def reseed(generators: Iterable[Any], seeds: np.random.Generator) -> None:
    """Give each generator, in place, a new seed drawn from ``seeds``."""
    for generator in generators:
        seed = int(seeds.integers(2**32))
        if isinstance(generator, np.random.Generator):
            generator.bit_generator.state = type(generator.bit_generator)(seed).state
        else:
            (getattr(generator, "manual_seed", None) or generator.seed)(seed)


class GeneratorStates:
    """A snapshot of the states of some random generators."""

    def __init__(self, generators: Iterable[Any]) -> None:
        self._states = [(generator, _state(generator)) for generator in generators]

    def restore(self) -> None:
        for generator, state in self._states:
            if isinstance(generator, np.random.Generator):
                generator.bit_generator.state = state
            else:
                (getattr(generator, "setstate", None) or generator.set_state)(state)

    def have_moved(self) -> bool:
        return any(_bytes(_state(generator)) != _bytes(state) for generator, state in self._states)


@contextlib.contextmanager
def restoring_states(generators: Iterable[Any]) -> Iterator[None]:
    """Put the generators back afterwards, as if nothing had been drawn inside."""
    states = GeneratorStates(generators)
    try:
        yield
    finally:
        states.restore()


@contextlib.contextmanager
def seeded_generators(
    seed: int, *code: Any, purpose: Purpose = Purpose.USERS_CODE
) -> Iterator[None]:
    """Inside, whatever this code draws depends on the seed alone. Afterwards nothing has moved."""
    with restoring_states(generators := generators_of(*code) if code else []):
        if generators:
            reseed(generators, np.random.default_rng(derive_seed(seed, purpose)))
        yield


def _state(generator: Any) -> Any:
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    return (getattr(generator, "getstate", None) or generator.get_state)()


def _bytes(state: Any) -> bytes:
    return state.numpy().tobytes() if hasattr(state, "numpy") else pickle.dumps(state)
