"""Features of actions: a few contrasts, the smoothest first."""

import numpy as np
from scipy.linalg import helmert

from kerneltd.agents.kernels import MaternKernel
from kerneltd.agents.linear.metric import Scaling
from kerneltd.agents.linear.search import pivots
from kerneltd.core.seeds import sample_rows
from kerneltd.core.types import Floats
from kerneltd.experience.logged_actions import LoggedActions

_KERNEL, _CENTRES = MaternKernel(2.0, 2.5), 48
_SAMPLE_SIZE = 4000  # actions, which give the principal components to a few percent
_COMPONENTS, _COMPONENTS_PER_DIMENSION = 6, 3  # that are kept at most
_FAINT = 1e-3  # of the first component's size, below which one is dropped
_LINEAR_WEIGHT = 0.3  # beside the Matérn kernel, which is about a tenth of the variance


class DiscreteContrasts:
    """Orthogonal contrasts with mean zero over the log. ``ranks`` groups those that are alike.

    For numeric actions they run from a trend to the highest frequency, so the fit can use their
    order. Together they span every difference between actions, so none is assumed.
    """

    def __init__(self, taken: np.ndarray, numbers: Floats | None = None) -> None:
        self._shares = np.bincount(taken) / len(taken)
        count = len(self._shares)
        axes, self.ranks = helmert(count).T, np.zeros(count - 1, int)
        if numbers is not None and count > 2:
            waves = np.cos(np.pi * np.outer(np.arange(count) + 0.5, np.arange(count)) / count)
            waves[:, :3] = np.vander((numbers - numbers.mean()) / numbers.std(), 3, increasing=True)
            axes, self.ranks = np.linalg.qr(waves)[0][:, 1:], octaves(count - 1)
        self._axes, self.sizes = axes * np.sqrt(count / max(count - 1, 1)), np.ones(count - 1)

    def __call__(self, actions: np.ndarray) -> Floats:
        """Action −1 was never logged, and counts as the average one."""
        return np.vstack([self._axes - self._shares @ self._axes, 0 * self._axes[:1]])[actions]

    def expected(self, choices: Floats) -> Floats:
        return (choices - choices.sum(axis=1, keepdims=True) * self._shares) @ self._axes


class QuantityContrasts:
    """The leading principal components of a linear kernel plus a Matérn one."""

    def __init__(self, actions: Floats) -> None:
        some = actions[sample_rows(len(actions), _SAMPLE_SIZE)]
        self._scaling = Scaling.standard(actions)
        self._basis = pivots(_KERNEL, self._scaling(some), _CENTRES)
        raw = self._raw(some)
        self._mean = raw.mean(axis=0)
        _, spread, axes = np.linalg.svd(raw - self._mean, full_matrices=False)
        most = _COMPONENTS + _COMPONENTS_PER_DIMENSION * some.shape[1]
        kept = min(most, int(np.count_nonzero(spread > _FAINT * spread[0] + 1e-9)))
        self.sizes, self.ranks = spread[:kept] / (spread[0] or 1), octaves(kept)
        self._axes = axes[:kept].T * np.sqrt(len(some)) / (spread[0] or 1)

    def __call__(self, actions: np.ndarray) -> Floats:
        return (self._raw(actions) - self._mean) @ self._axes

    def expected(self, choices: Floats) -> Floats:
        return np.mean([self(draw) for draw in choices], axis=0)

    def _raw(self, actions: np.ndarray) -> Floats:
        scaled = self._scaling(actions)
        return np.c_[_LINEAR_WEIGHT * scaled, self._basis.features(scaled)]


Contrasts = DiscreteContrasts | QuantityContrasts


def contrasts_of(actions: LoggedActions) -> Contrasts:
    if actions.known is None:
        return QuantityContrasts(actions.taken)
    are_numbers = actions.width == 1 and not actions.labels
    return DiscreteContrasts(actions.taken, actions.known[:, 0] if are_numbers else None)


def octaves(count: int) -> np.ndarray:
    """A group for each of so many things: the first, the second, the next two, the next four, …"""
    return np.ceil(np.log2(np.arange(1, count + 1))).astype(int)
