"""Logged data: Minari data sets, and arrays in an ``.npz`` file."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Protocol, TypeGuard

import numpy as np

from kerneltd.core.extras import import_extra
from kerneltd.core.files import read_arrays
from kerneltd.core.types import PathLike
from kerneltd.experience.observations import stack, unstack
from kerneltd.experience.transitions import Transitions

_REQUIRED = ("observations", "rewards", "next_observations")
_OPTIONAL = ("terminated", "truncated")


class MinariDataset(Protocol):
    """Minari's data set, described here so that the library need not be installed."""

    def iterate_episodes(self) -> Iterable[Any]: ...


def is_minari(value: Any) -> TypeGuard[MinariDataset]:
    minari = sys.modules.get("minari")
    return minari is not None and isinstance(value, minari.MinariDataset)


def load_dataset(dataset: PathLike | MinariDataset) -> Transitions:
    """Read logged transitions.

    Args:
        dataset: a Minari data set, the id of a local one, or an ``.npz`` file whose arrays are
            named as the arguments of `Transitions`.

    Returns:
        The transitions, episode by episode.

    Raises:
        ValueError: if the file is damaged, or its arrays have other names.
        TypeError: if ``dataset`` is none of these.
        ImportError: if it needs the ``minari`` extra, and that is not installed.
    """
    if isinstance(dataset, str | os.PathLike):
        if Path(dataset).suffix == ".npz":
            return _from_file(Path(dataset))
        minari = import_extra("minari", "minari")
        dataset = minari.load_dataset(str(dataset), download=False)
    if not is_minari(dataset):
        raise TypeError(f"expected a Minari data set, its id or an .npz file, got {dataset!r:.60}")
    episodes = [_from_episode(episode) for episode in dataset.iterate_episodes()]
    return Transitions.concatenate([episode for episode in episodes if len(episode)])


def _from_file(path: Path) -> Transitions:
    arrays = read_arrays(path)
    unknown = set(arrays) - {*_REQUIRED, *_OPTIONAL, "actions"}
    if unknown or not set(_REQUIRED) <= set(arrays):
        raise ValueError(
            f"{path} holds {', '.join(arrays)}: name its arrays {', '.join(_REQUIRED)} "
            f"and, if episodes end, {' and '.join(_OPTIONAL)}"
        )
    arrays.pop("actions", None)
    return Transitions(**arrays)


def _from_episode(episode: Any) -> Transitions:
    states = stack(unstack(episode.observations))
    steps = len(episode.rewards)
    if len(states) == steps:  # Some published sets lack the last successor.
        if episode.terminations[-1]:  # It is worth zero, so any state can stand in for it.
            states = np.concatenate([states, states[-1:]])
        else:
            steps -= 1
    terminated = np.array(episode.terminations[:steps], dtype=bool)
    truncated = np.array(episode.truncations[:steps], dtype=bool)
    truncated[-1:] |= ~terminated[-1:]
    return Transitions(states[:-1], episode.rewards[:steps], states[1:], terminated, truncated)
