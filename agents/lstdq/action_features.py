"""Features of actions: a few contrasts, in falling order of how much they vary."""

import numpy as np
from scipy.linalg import helmert

from kerneltd.agents.kernels import MaternKernel
from kerneltd.agents.linear.metric import Scaling
from kerneltd.agents.linear.search import pivots
from kerneltd.core.types import Floats

_KERNEL, _CENTRES = MaternKernel(2.0, 2.5), 48


class ActionFeatures:
    """They have mean zero over the log. ``sizes`` holds their spreads, the largest being one.

    Discrete actions differ by orthogonal contrasts. Continuous ones have the leading principal
    components of a linear kernel plus a Matérn one.
    """

    def __init__(self, actions: np.ndarray, count: int | None) -> None:
        self._count = count
        if count is not None:
            self._axes = helmert(count).T * np.sqrt(count / max(count - 1, 1))
            self._mean, self.sizes = (
                np.bincount(actions, minlength=count) / len(actions),
                np.ones(count - 1),
            )
            return
        margin = 0.05 * np.ptp(actions, axis=0) + 1e-6 * np.abs(actions).max(axis=0)
        self._low, self._high = actions.min(axis=0) - margin, actions.max(axis=0) + margin
        some = actions[:: 1 + len(actions) // 4000]
        self._scaling = Scaling.standard(actions)
        self._basis = pivots(_KERNEL, self._scaling(some), _CENTRES)
        raw = self._raw(some)
        self._mean = raw.mean(axis=0)
        _, spread, axes = np.linalg.svd(raw - self._mean, full_matrices=False)
        kept = min(6 + 3 * some.shape[1], int(np.count_nonzero(spread > 1e-3 * spread[0] + 1e-9)))
        self.sizes = spread[:kept] / (spread[0] or 1)
        self._axes = axes[:kept].T * np.sqrt(len(some)) / (spread[0] or 1)

    def __call__(self, actions: np.ndarray) -> Floats:
        return (self._raw(actions) - self._mean) @ self._axes

    def expected(self, choices: Floats) -> Floats:
        """Their mean under a policy's choices. An action that was not logged counts as average."""
        if self._count is None:
            return np.mean([self(draw) for draw in choices], axis=0)
        return (choices - choices.sum(axis=1, keepdims=True) * self._mean) @ self._axes

    def known(self, choices: Floats) -> Floats:
        """The share of the choices that are logged actions, or within their range.

        The features cannot tell, since they have no part for what never varied.
        """
        if self._count is None:
            return np.mean(((self._low <= choices) & (choices <= self._high)).all(axis=2), axis=0)
        return np.sum(choices[:, self._mean > 0], axis=1)

    def _raw(self, actions: np.ndarray) -> Floats:
        if self._count is not None:
            return np.vstack([np.eye(self._count), self._mean])[actions]  # −1 was never logged
        scaled = self._scaling(actions)
        return np.c_[0.3 * scaled, self._basis.features(scaled)]
