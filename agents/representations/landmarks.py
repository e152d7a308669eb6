"""Low-rank TD on centres that are chosen online: Nyström and pivoted incomplete Cholesky.

New states become centres while there is room, so the run is exact until the rank is used up.
From then on the centres are chosen afresh each time the number of updates doubles, from a bounded
uniform sample of the states so far, and what has been learned is projected on their span.
"""

import numpy as np

from kerneltd.agents.kernels.base import Kernel
from kerneltd.agents.representations.basis import Basis
from kerneltd.agents.representations.features import Features, WeightStore
from kerneltd.agents.saving.state import Reader, State, require
from kerneltd.core.types import Floats

_GOLDEN = (5**0.5 - 1) / 2


class Landmarks(Features):
    def __init__(self, kernel: Kernel, width: int, rank: int, channels: int, pivot: bool) -> None:
        super().__init__(rank, channels)
        self._rank, self._pivot, self._seen = rank, pivot, 0
        self._basis = Basis.empty(kernel, width)
        self._sample = np.zeros((max(1024, 4 * rank), width))

    @property
    def block(self) -> int:  # type: ignore[override]
        return min(Features.block, 2 ** self._seen.bit_length() - self._seen)

    def features(self, points: Floats) -> Floats:
        return self._basis.features(points)

    def open(self, points: Floats) -> tuple[WeightStore, np.ndarray]:
        known = len(self._basis)
        added: list[int] = []
        if known < self._rank:
            self._basis, added = self._basis.extended(points[::2], self._rank, pivot=False)
        store, codes = super().open(points)
        for column, step in enumerate(added, known):
            codes[: 2 * step, column] = 0  # earlier steps must not see a later centre
        return store, codes

    def close(self, store: WeightStore, points: Floats) -> Floats | None:
        # Reservoir sampling, with a low-discrepancy sequence in place of random numbers.
        index = self._seen + np.arange(len(points) // 2)
        slots = np.where(index < len(self._sample), index, index * _GOLDEN % 1 * (index + 1))
        for step in np.flatnonzero(slots < len(self._sample)):
            self._sample[int(slots[step])] = points[2 * step]
        self._seen += len(index)
        doubled = len(index) and self._seen.bit_count() == 1
        if not (doubled and len(self._basis) == self._rank < self._seen):
            return None
        self._choose_again()
        return self.weights @ self.weights.T

    def _choose_again(self) -> None:
        old, sample = self._basis, self._sample[: self._seen]
        shuffled = sample[np.argsort(np.arange(len(sample)) * _GOLDEN % 1)]
        candidates = np.concatenate([shuffled, old.centres])
        empty = Basis.empty(old.kernel, sample.shape[1])
        self._basis = empty.extended(candidates, self._rank, self._pivot)[0]
        change = np.zeros((self._rank, self._rank))
        change[:, : len(self._basis)] = old.coefficients(np.eye(len(old))).T @ self.features(
            old.centres
        )
        self.weights, self.kept = self.weights @ change, self.kept @ change

    def state(self) -> State:
        return super().state() | {
            "centres": self._basis.centres,
            "factor": self._basis.factor,
            "sample": self._sample.copy(),
            "seen": np.array(self._seen),
        }

    def restore(self, saved: Reader) -> None:
        super().restore(saved)
        self._sample, self._seen = saved.array("sample", *self._sample.shape), saved.count("seen")
        centres = saved.array("centres", None, self._sample.shape[1])
        factor = saved.array("factor", len(centres), len(centres))
        require(len(centres) <= self._rank and (factor.diagonal() > 0).all(), "centres")
        self._basis = Basis(self._basis.kernel, centres, factor)
