"""A network's predictions of the reward of single decisions, for logs that the kernel misfits.

The bias of a doubly robust estimate is the product of the misfits of its two models. Tangled
columns can defeat both alike, so that the correction misses the bias. A better model removes it.
"""

import numpy as np

from kerneltd.agents.linear.folds import FOLDS
from kerneltd.agents.linear.network import Network, regression, update_count
from kerneltd.agents.offpolicy.doubly_robust import beyond_noise, doubly_robust
from kerneltd.agents.offpolicy.estimate import CERTAIN, Estimate, Part
from kerneltd.agents.offpolicy.features import Design
from kerneltd.agents.offpolicy.fit import CrossFit
from kerneltd.core.types import Floats, Indices

# On Kang and Schafer's design, 400 updates barely beat the kernel and 1,000 clearly do.
_TRIAL_UPDATES = 1000, 4000
# On 5,000 such steps, 1, 2 and 4 times the trial's updates leave biases of 0.19, 0.11 and 0.07.
_LONGER = 4
_MOST_KEPT = 0.5  # of the kernel's errors. At that share, the bias that remains is the whole move.


class OutcomeNetwork:
    """A network for each of the kernel's folds, which learns from the others."""

    def __init__(
        self, design: Design, inputs: Floats, taken: Indices, kernel_errors: Floats
    ) -> None:
        """``inputs`` are the encoded states, whose total variance is about one."""
        self._episodes, self._contrasts = design.states.episodes, design.contrasts
        self._inputs, self._taken = inputs * np.sqrt(inputs.shape[1]), taken
        sizes = np.diff(design.states.edges)
        self._folds = np.repeat(np.arange(len(sizes)) % FOLDS, sizes)
        self._rewards, self._is_known = self._episodes.data.rewards, ~self._episodes.is_lost
        known = self._rewards[self._is_known]
        self._level, self._spread = known.mean(), known.std() or 1.0
        self._networks: dict[int, Network] = {}
        self._errors, self._kernel_errors = np.zeros(len(taken)), kernel_errors * self._is_known

    def train(self) -> bool:
        """Whether the held-out squared errors come out certainly smaller than the kernel's.

        A brief trial on one fold comes first, and training stops as soon as the kernel is ahead.
        So on most logs, where the kernel is as good, it costs one brief network.
        """
        folds = np.unique(self._folds[self._is_known]).tolist()
        updates = update_count(len(self._taken), _TRIAL_UPDATES)
        if len(folds) < FOLDS:
            return False
        gains = np.zeros(len(self._taken))
        for fold, count in [(0, updates), *((fold, _LONGER * updates) for fold in folds)]:
            held = self._train_without(fold, count)
            gains[held] = np.square(self._kernel_errors[held]) - np.square(self._errors[held])
            if gains.sum() <= 0:
                return False
        gain = Estimate(gains.sum(), self._episodes.by_group(gains - gains.mean()))
        return bool(gain.value > CERTAIN * gain.standard_error)

    def estimate(self, choices: Floats, action_ratios: Floats, by_kernel: Estimate) -> Estimate:
        """A policy's doubly robust estimate. ``by_kernel`` is that from the kernel's predictions.

        Bias is linear in the errors. If the network keeps a share β of the kernel's, it has removed
        1 − β of the bias, and β/(1 − β) of that move remains. Noise makes β too large, so what
        remains is taken to be at most the move.
        """
        count, errors = len(self._taken), self._errors
        crossed = CrossFit(
            first_values=self._values(choices),
            td_errors=errors,
            onward=np.zeros(count),
            weighted_errors=action_ratios * errors / count,
            state_ratios=np.full(count, 1 / count),
            state_weighted_errors=errors / count,
        )
        estimate = doubly_robust(crossed, self._episodes, action_ratios)
        slope = errors @ self._kernel_errors / np.square(self._kernel_errors).sum()
        kept = np.clip(slope, 0, _MOST_KEPT)
        move = beyond_noise(estimate.minus(by_kernel))
        return estimate.widened(Part.MODEL, float(move * kept / (1 - kept)))

    def _values(self, choices: Floats) -> Floats:
        """Each state's, under a policy. An action that was never logged counts as the average."""
        values, unlogged = np.zeros(len(self._taken)), 1 - choices.sum(axis=1)
        for action, share in enumerate(np.bincount(self._taken) / len(values)):
            chances = choices[:, action] + unlogged * share
            for fold in self._networks:
                if len(steps := np.flatnonzero((self._folds == fold) & (chances > 0))):
                    actions = np.full(len(steps), action)
                    values[steps] += chances[steps] * self._predicted(fold, steps, actions)
        return values

    def _train_without(self, fold: int, updates: int) -> Indices:
        """Train a fold's network and record its errors. It gives the steps that were held out."""
        seen = np.flatnonzero(self._is_known & (self._folds != fold))
        held = np.flatnonzero(self._is_known & (self._folds == fold))
        points = self._points(seen, self._taken[seen])
        targets = (self._rewards[seen] - self._level) / self._spread
        self._networks[fold] = regression(points, targets, updates, np.random.default_rng(fold))
        self._errors[held] = self._rewards[held] - self._predicted(fold, held, self._taken[held])
        return held

    def _points(self, steps: Indices, actions: Indices) -> np.ndarray:
        parts = self._inputs[steps], self._contrasts(actions), np.ones((len(steps), 1))
        return np.concatenate(parts, axis=1, dtype=np.float32)

    def _predicted(self, fold: int, steps: Indices, actions: Indices) -> Floats:
        outputs = self._networks[fold](self._points(steps, actions)).astype(float)
        return self._level + self._spread * outputs
