"""Seeds, and draws from seeded generators."""

import itertools
from collections.abc import Iterable
from enum import IntEnum

import numpy as np

from kerneltd.core.arguments import as_count
from kerneltd.core.limits import MAX_CELLS
from kerneltd.core.types import Floats, Indices


class Purpose(IntEnum):
    """What a derived seed is for. Changing a number changes the results of seeded runs."""

    ACTIONS = 0
    HELD_OUT = 1
    ROLLOUT_ACTIONS = 2
    ROLLOUT_BRANCHES = 3
    ROLLOUT_STARTS = 4
    MEMBERS = 5
    USERS_CODE = 6
    EPISODES = 7
    PILOT = 8
    FEATURES = 9
    EVALUATOR = 10


def derive_seed(seed: int | None, purpose: Purpose) -> int:
    """A seed whose stream is independent of that of ``seed``, and of the other purposes'."""
    entropy = None if seed is None else as_count("seed", seed, 0)
    sequence = np.random.SeedSequence(entropy, spawn_key=(int(purpose),))
    return int(sequence.generate_state(1)[0] >> 1)


def as_seeds(seeds: int | Iterable[int]) -> list[int]:
    """A count of seeds, or the seeds themselves, as a list."""
    if not isinstance(seeds, Iterable):
        return list(range(as_count("seeds", seeds, high=MAX_CELLS)))
    listed = [as_count("a seed", seed, 0) for seed in itertools.islice(seeds, MAX_CELLS + 1)]
    if not listed or len(set(listed)) < len(listed):
        raise ValueError("seeds must be a count, or a list of at least one seed with no repeats")
    return listed


def draw_index(cumulative: Floats, rng: np.random.Generator) -> int:
    """An index drawn from cumulative probabilities."""
    return int(cumulative.searchsorted(rng.random() * cumulative[-1], side="right"))


def sample_rows(count: int, most: int) -> Indices:
    """Sorted indices of a fixed random sample. A stride could hit the same step of each episode."""
    return np.sort(np.random.default_rng(0).permutation(count)[:most])
