"""A third-party evaluator in twenty lines: TD(0) on equal bins of [0, 1).

Run this file, or: kerneltd train --agent examples/binned_td.py:BinnedTD --agent-arg bins=30
"""

import gymnasium as gym
import numpy as np

import kerneltd as ktd


class BinnedTD:
    def __init__(self, gamma, bins=20):
        self.gamma = gamma
        self.values, self.visits = np.zeros(bins), np.zeros(bins)

    def update(self, observation, reward, next_observation, terminated=False, truncated=False):
        here, there = self._bins([observation, next_observation])
        target = reward if terminated else reward + self.gamma * self.values[there]
        self.visits[here] += 1
        self.values[here] += (target - self.values[here]) / self.visits[here] ** 0.7

    def predict(self, observations):
        return self.values[self._bins(observations)]

    def _bins(self, observations):
        return (np.ravel(observations) * len(self.values)).astype(int) % len(self.values)


if __name__ == "__main__":
    ktd.check_evaluator(lambda: BinnedTD(gamma=0.5))
    result = ktd.evaluate(BinnedTD(gamma=0.5), gym.make("KernelMRP-v0"), steps=5000)
    print(f"squared error: {result.squared_error:.4f}")
