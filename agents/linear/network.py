"""A small network, and fits of it that show along which directions a value changes.

A kernel fit can hardly show that until it has the right metric already: among many dimensions it
is nearly linear. The search uses only its slopes; `NeuralTD` and `OutcomeNetwork` use its values.
"""

import numpy as np

from kerneltd.agents.linear.folds import Fold, at_states
from kerneltd.core.seeds import sample_rows
from kerneltd.core.types import Floats

# It is small and trained briefly, to take about a tenth of a fit's time.
_HIDDEN, _BATCH, _RATE = 64, 128, 0.007
_STEPS_PER_UPDATE, _UPDATES = 10, (400, 2000)  # about 13 epochs, within these bounds
# The targets are renewed each round. They begin as returns, which need no estimate, and become
# λ-returns, which are less noisy.
_ROUNDS, _FIRST_ROUNDS, _DECAY = 16, 4, 0.7
_GRADIENT_POINTS = 2000


def value_slopes(folds: list[Fold], inputs: list[Floats], decay: float | None) -> Floats:
    """The gradient of the value at a sample of the inputs, whose total variance is about one."""
    width, rng = inputs[0].shape[1], np.random.default_rng(0)
    points = [np.c_[x * np.sqrt(width), np.ones(len(x))].astype(np.float32) for x in inputs]
    states, network = at_states(folds, points), Network(width + 1, rng)
    rewards = np.concatenate([fold.rewards for fold in folds])
    level = rewards.sum() / max(sum((1 - fold.discounts).sum() for fold in folds), 1)
    returns = np.concatenate([fold.returns(np.full(len(fold.points), level)) for fold in folds])
    level, spread = returns.mean(), returns.std() or 1.0
    last = max(_DECAY, decay or 0)
    for number, some_rates in enumerate(_rates(update_count(len(states)))):
        decay = last + (1 - last) * max(1 - number / _FIRST_ROUNDS, 0)
        values = (level + spread * network(x).astype(float) for x in points)
        targets = np.concatenate([f.returns(v, decay) for f, v in zip(folds, values, strict=True)])
        rows = rng.integers(len(states), size=(len(some_rates), _BATCH))
        wanted = ((targets[rows] - level) / spread).astype(np.float32)
        for batch, target, rate in zip(states[rows], wanted, some_rates.tolist(), strict=True):
            network.learn(batch, target, rate)
    return network.slopes(states[:: 1 + len(states) // _GRADIENT_POINTS])[:, :-1].astype(float)


def regression_slopes(inputs: Floats, treatments: Floats, targets: Floats) -> Floats:
    """The gradient, at a sample of the inputs, of the difference that two treatments make."""
    width, rng = inputs.shape[1], np.random.default_rng(0)
    spread = np.sqrt(treatments.var(axis=0).max()) or 1.0
    points = np.c_[inputs * np.sqrt(width), treatments / spread, np.ones(len(inputs))]
    points = points.astype(np.float32)
    network = regression(points, targets / (targets.std() or 1), update_count(len(points)), rng)
    some = points[sample_rows(len(points), _GRADIENT_POINTS)]
    other = np.c_[some[:, :width], rng.permutation(some[:, width:])]
    return (network.slopes(some) - network.slopes(other))[:, :width].astype(float)


def regression(
    points: np.ndarray, targets: Floats, updates: int, rng: np.random.Generator
) -> "Network":
    """A network that is fitted by least squares, to targets whose spread is about one."""
    network, wanted = Network(points.shape[1], rng), targets.astype(np.float32)
    for rate in _rates(updates).ravel().tolist():
        rows = rng.integers(len(points), size=_BATCH)
        network.learn(points[rows], wanted[rows], rate)
    return network


def update_count(steps: int, bounds: tuple[int, int] = _UPDATES) -> int:
    return int(np.clip(steps / _STEPS_PER_UPDATE, *bounds))


def _rates(updates: int) -> Floats:
    """The learning rates of each round, which fall along a cosine."""
    angles = np.linspace(0, np.pi / 2, updates // _ROUNDS * _ROUNDS)
    return _RATE * np.cos(angles).reshape(_ROUNDS, -1) ** 2


class Network:
    """Two layers of ReLUs, trained by Adam. Its last input is a constant."""

    def __init__(self, width: int, rng: np.random.Generator) -> None:
        self._shapes = (width, _HIDDEN), (_HIDDEN, _HIDDEN), (_HIDDEN,), (_HIDDEN,), (1,)
        self._edges = np.cumsum([np.prod(shape) for shape in self._shapes])
        self.arrays = np.zeros(
            (4, self._edges[-1]), np.float32
        )  # weights, gradient, its two moments
        self._weights, self._gradients, self.steps = *map(self._layers, self.arrays[:2]), 0
        for layer in (*self._weights[:2], self._weights[3]):
            layer[:] = rng.uniform(-1, 1, layer.shape) / np.sqrt(len(layer))

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        blocks = (inputs[start : start + 512] for start in range(0, len(inputs), 512))
        return np.concatenate([self._forward(block)[2] for block in blocks])

    def learn(
        self, inputs: np.ndarray, targets: np.ndarray, rate: float, importance: np.ndarray | int = 1
    ) -> None:
        first, second, values = self._forward(inputs)
        errors = importance * (values - targets) / len(inputs)
        at_first, at_second = self._backward(first, second, errors)
        into = self._gradients
        np.dot(inputs.T, at_first, out=into[0])
        np.dot(first.T, at_second, out=into[1])
        into[2][:], into[3][:], into[4][:] = at_second.sum(axis=0), errors @ second, errors.sum()
        weights, gradient, mean, square = self.arrays
        self.steps += 1
        gradient += 1e-12  # which keeps a dead unit's moments from becoming slow subnormal numbers
        mean += 0.1 * (gradient - mean)
        square += max(0.01, 1 / self.steps) * (gradient * gradient - square)
        weights -= rate * mean / (np.sqrt(square) + 1e-8)

    def slopes(self, inputs: np.ndarray) -> np.ndarray:
        first, second, values = self._forward(inputs)
        return self._backward(first, second, np.ones_like(values))[0] @ self._weights[0].T

    def _layers(self, flat: np.ndarray) -> list[np.ndarray]:
        parts = np.split(flat, self._edges[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, self._shapes, strict=True)]

    def _forward(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        into_first, into_second, bias, out, offset = self._weights
        first = inputs @ into_first
        first *= first > 0
        second = first @ into_second
        second += bias
        second *= second > 0
        return first, second, second @ out + offset

    def _backward(
        self, first: np.ndarray, second: np.ndarray, errors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        at_second = errors[:, None] * self._weights[3]
        at_second *= second > 0
        at_first = at_second @ self._weights[1].T
        at_first *= first > 0
        return at_first, at_second
