"""Experience cut into folds of whole episodes, in the form that LSTD reads."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from kerneltd.agents.compiled import jit
from kerneltd.core.types import Flags, Floats
from kerneltd.experience.transitions import Transitions, details_of, flat_views, ratios_of

FOLDS = 6  # which two or three cores share evenly
_PIECE = 8192  # the most steps of a fold that are worked on at once


@dataclass(frozen=True)
class Fold:
    """n transitions. ``points`` holds their n states, then the successors that end a trajectory.

    Off-policy, each TD error is multiplied by its importance ratio, but passes back through earlier
    steps by their ratios capped at one, as in V-trace (Espeholt et al. 2018). The target policy's
    values still solve the equations, and no product of ratios can blow up.
    """

    points: Floats
    successors: np.ndarray  # rows of ``points``
    rewards: Floats
    discounts: Floats  # zero on termination
    continues: np.ndarray  # whether the next transition is in the same trajectory
    weights: np.ndarray | None = None  # how much each state's error counts, if not equally
    ratios: Floats | None = None
    cluster_ends: Flags | None = None  # the last step of each cluster, if there are any

    def __len__(self) -> int:
        return len(self.rewards)

    def td_errors(self, values: Floats) -> Floats:
        """δ, given a function's values at ``points``."""
        errors = self.rewards + self.discounts * values[self.successors] - values[: len(self)]
        return errors if self.ratios is None else self.ratios * errors

    def returns(self, values: Floats, decay: float = 1.0) -> Floats:
        """Discounted returns, completed from ``values`` where a trajectory is cut, or λ-returns."""
        sums = self.td_errors(values)
        _accumulate(sums, self._carries(decay))
        return values[: len(self)] + sums

    def traces(self, features: np.ndarray, decay: float) -> np.ndarray:
        traces = features[: len(self)]
        traces = traces.copy() if self.weights is None else traces * self.weights[:, None]
        _carry(traces, self._carries(decay).astype(traces.dtype))
        return traces if self.ratios is None else traces * self.ratios[:, None].astype(traces.dtype)

    def differences(self, features: np.ndarray) -> np.ndarray:
        """φ(x) − γφ(x')."""
        differences = np.empty_like(features[: len(self)])
        _subtract(differences, features, self.successors, self.discounts)
        return differences

    def _carries(self, decay: float) -> Floats:
        """The factor by which a trace passes from each step to the next."""
        carries = decay * self.discounts * self.continues
        return carries if self.ratios is None else carries * np.minimum(self.ratios, 1)


def at_states(folds: list[Fold], by_fold: list[Floats]) -> Floats:
    """Join arrays over each fold's points, without the successors that end trajectories."""
    return np.concatenate([x[: len(fold)] for fold, x in zip(folds, by_fold, strict=True)])


def split_at_episodes(ends: Flags, count: int) -> list[slice]:
    """About ``count`` equal stretches. A cut moves to an episode's end if one is near."""
    stops, size = np.flatnonzero(ends) + 1, len(ends) / count
    bounds = {0, len(ends)}
    for k in range(1, count):
        near = stops[max(stops.searchsorted(int(k * size)) - 1, 0) :][:3]
        nearest = near[np.abs(near - k * size).argmin()] if len(near) else 0
        bounds.add(int(nearest) if abs(nearest - k * size) < size / 2 else round(k * size))
    return [slice(*pair) for pair in pairwise(sorted(bounds))]


def clusters_together(data: Transitions) -> Transitions:
    """The same steps with the episodes of each cluster in a row, so that a fold holds it whole."""
    cluster = details_of(data).context.cluster
    return data if cluster is None else data[np.argsort(cluster, kind="stable")]


def group_ends(data: Transitions) -> Flags:
    """The last step of each episode, or of each cluster where the episodes of one are together."""
    ends = data.ends()
    if (cluster := details_of(data).context.cluster) is not None:
        ends[:-1] &= (cluster[1:] != cluster[:-1]) | (cluster[1:] < 0)
    return ends


def make_pieces(data: Transitions, gamma: float) -> list[Fold]:
    """The folds, or for many steps pieces of them. Piece i belongs to fold i modulo `FOLDS`."""
    return make_folds(data, gamma, FOLDS * -(-len(data) // (FOLDS * _PIECE)))


def sampled(data: Transitions, steps: int) -> Transitions:
    """About this many steps, in stretches of whole episodes from all through the data."""
    if len(data) <= steps:
        return data
    parts = split_at_episodes(group_ends(data), 60 * len(data) // steps)
    kept = np.random.default_rng(0).permutation(len(parts))[:60]
    return data[np.r_[tuple(parts[i] for i in sorted(kept))]]


def make_folds(data: Transitions, gamma: float, count: int = FOLDS) -> list[Fold]:
    here, there = flat_views(data)
    rewards, terminated, ends = data.rewards, data.terminated, data.ends()
    folds, ratios = [], ratios_of(data)
    last, is_clustered = group_ends(data), details_of(data).context.cluster is not None
    for part in split_at_episodes(last, count):
        continues = np.r_[~ends[part][:-1], False]
        successors = np.where(continues, np.arange(len(continues)) + 1, 0)
        cut = ~continues & ~terminated[part]
        successors[cut] = len(continues) + np.arange(cut.sum())
        points = np.concatenate([here[part], there[part][cut]], dtype=np.float64)
        discounts = np.where(terminated[part], 0.0, gamma)
        own = None if ratios is None else ratios[part]
        fold = Fold(points, successors, rewards[part], discounts, continues, ratios=own)
        folds.append(replace(fold, cluster_ends=last[part]) if is_clustered else fold)
    return folds


@jit
def flush_tiny(values: np.ndarray) -> None:
    """Zero what would give subnormal products in single precision, which are slow."""
    for j in range(len(values)):
        values[j] = values[j] if abs(values[j]) > np.float32(1e-15) else np.float32(0)


@jit
def _accumulate(sums: Floats, factors: Floats) -> None:
    for t in range(len(sums) - 2, -1, -1):
        sums[t] += factors[t] * sums[t + 1]


@jit
def _carry(traces: np.ndarray, factors: np.ndarray) -> None:
    for t in range(1, len(traces)):
        row, previous, factor = traces[t], traces[t - 1], factors[t - 1]
        for j in range(len(row)):
            row[j] += factor * previous[j]
        flush_tiny(row)


@jit
def _subtract(out: np.ndarray, features: np.ndarray, successors: np.ndarray, by: Floats) -> None:
    for t in range(len(out)):
        row, here, there = out[t], features[t], features[successors[t]]
        for j in range(len(row)):
            row[j] = here[j] - by[t] * there[j]
