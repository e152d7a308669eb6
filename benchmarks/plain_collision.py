"""Off-policy TD(0) on Collision as a researcher would write it in NumPy, to time beside ours."""

import numpy as np


class PlainTD:
    def __init__(self, features, gamma, step_size):
        self.features, self.gamma, self.step_size = features, gamma, step_size
        self.w = np.zeros(6)

    def update(self, state, reward, following, terminated, truncated=False, ratio=1.0):
        x, x_next = self.features(np.array((state, following)))
        target = reward if terminated else reward + self.gamma * (self.w @ x_next)
        self.w += self.step_size * ratio * (target - self.w @ x) * x


def plain_run(features, step_size, seed, steps):
    """The final weights."""
    agent, rng = PlainTD(features, 0.9, step_size), np.random.default_rng(seed)
    state = int(4 * rng.random())
    for _ in range(steps):
        turns = state >= 4 and rng.random() < 0.5
        following = 8 if turns else state + 1
        ratio = 1.0 if state < 4 else 0.0 if turns else 2.0
        agent.update(
            state, float(state == 7 and not turns), following, following == 8, False, ratio
        )
        state = int(4 * rng.random()) if following == 8 else following
    return agent.w
