"""Functions that are linear in finitely many features."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from kerneltd.agents.compiled import cos_of_turns, dot, jit
from kerneltd.agents.kernels.base import Kernel
from kerneltd.agents.kernels.linear import LinearKernel
from kerneltd.agents.representations.base import Map, Mix, Representation, absorb_rows
from kerneltd.agents.saving.state import Reader, State
from kerneltd.core.types import Floats


class WeightStore(NamedTuple):
    """The code of a point is its feature vector, which may lack trailing zeros."""

    weights: Floats  # (channels, features)

    def value(self, codes: np.ndarray, i: int, mix: Mix) -> float:
        total = 0.0
        for channel in range(len(self.weights)):
            if mix[channel] != 0:
                total += mix[channel] * dot(self.weights[channel], codes[i])
        return total

    def diagonal(self, codes: np.ndarray, i: int) -> float:
        return dot(codes[i], codes[i])

    def add(self, codes: np.ndarray, i: int, amounts: Mix) -> None:
        for channel in range(len(self.weights)):
            weights, amount, features = self.weights[channel], amounts[channel], codes[i]
            for j in range(len(features)):
                weights[j] += amount * features[j]

    def absorb(self, lazy: Map) -> None:
        absorb_rows(self.weights, lazy)


class Features(Representation):
    """``kept`` holds the weights of functions that were set aside, one a row."""

    block = 512

    def __init__(self, count: int, channels: int) -> None:
        self.weights = np.zeros((channels, count))
        self.kept = np.zeros((0, count))

    @abstractmethod
    def features(self, points: Floats) -> Floats: ...

    def open(self, points: Floats) -> tuple[WeightStore, np.ndarray]:
        return WeightStore(self.weights), self.features(points)

    def mixed(self, mix: Mix) -> Floats:
        return np.array(mix[: len(self.weights)]) @ self.weights

    def evaluate(self, points: Floats, mix: Mix) -> Floats:
        return self.apply(points, self.mixed(mix))

    def apply(self, points: Floats, weights: Floats) -> Floats:
        values = np.empty(len(points))
        for start in range(0, len(points), 1024):
            features = self.features(points[start : start + 1024])
            values[start : start + 1024] = features @ weights[: features.shape[1]]
        return values

    def state(self) -> State:
        return {"weights": self.weights.copy(), "kept": self.kept}

    def restore(self, saved: Reader) -> None:
        self.weights = saved.array("weights", *self.weights.shape)
        self.kept = saved.array("kept", None, self.weights.shape[1])


class LinearFeatures(Features):
    """The first block shows how many features there are."""

    def __init__(self, kernel: LinearKernel, channels: int) -> None:
        super().__init__(0, channels)
        self._kernel = kernel

    def features(self, points: Floats) -> Floats:
        features, count = self._kernel.apply_features(points), self.weights.shape[1]
        if count not in (0, features.shape[1]):
            raise ValueError(
                f"the feature map gave {count} features, and now {features.shape[1]}: "
                "it must always give the same number"
            )
        return features

    def open(self, points: Floats) -> tuple[WeightStore, np.ndarray]:
        codes = self.features(points)
        if not self.weights.size:
            self._resize(codes.shape[1])
        return WeightStore(self.weights), codes

    def evaluate(self, points: Floats, mix: Mix) -> Floats:
        return super().evaluate(points, mix) if self.weights.size else np.zeros(len(points))

    def restore(self, saved: Reader) -> None:
        self._resize(saved.array("weights", len(self.weights), None).shape[1])
        super().restore(saved)

    def _resize(self, count: int) -> None:
        self.weights, self.kept = np.zeros((len(self.weights), count)), np.zeros((0, count))


class FourierFeatures(Features):
    """Random Fourier features. A cosine and a sine share each frequency, for less variance."""

    def __init__(self, kernel: Kernel, width: int, rank: int, channels: int, seed: int) -> None:
        super().__init__(rank, channels)
        rng, index = np.random.default_rng(seed), np.arange(rank)
        frequencies = kernel.sample_frequencies(rng, (rank + 1) // 2, width)
        self._frequencies = frequencies[index // 2].T.copy()
        self._phases = rng.random(rank)[index // 2] + index % 2 / 4
        self._amplitude = np.sqrt(2 * kernel.gram_diagonal(np.zeros((1, width)))[0] / rank)

    def features(self, points: Floats) -> Floats:
        features = np.empty((len(points), len(self._phases)))
        _waves(features, points, self._frequencies, self._phases, self._amplitude)
        return features

    def state(self) -> State:
        return super().state() | {"frequencies": self._frequencies, "phases": self._phases}

    def restore(self, saved: Reader) -> None:
        super().restore(saved)
        self._frequencies = saved.array("frequencies", *self._frequencies.shape)
        self._phases = saved.array("phases", len(self._phases))


@jit
def _waves(out: Floats, points: Floats, frequencies: Floats, phases: Floats, size: float) -> None:
    for i in range(len(points)):
        row = out[i]
        for j in range(len(row)):
            row[j] = phases[j]
        for axis in range(points.shape[1]):
            x, along = points[i, axis], frequencies[axis]
            for j in range(len(row)):
                row[j] += x * along[j]
        for j in range(len(row)):
            row[j] = size * cos_of_turns(row[j])
