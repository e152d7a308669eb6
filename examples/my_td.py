"""Linear TD(0) as a plug-in: kerneltd benchmark --agents examples/my_td.py:MyTD"""

import numpy as np

import kerneltd as ktd


class MyTD:
    def __init__(self, gamma, features, step_size, weights=None):
        self.gamma, self.features, self.step_size = gamma, features, step_size
        self.w = weights  # a task's first weights, or None for zeros

    def update(self, observation, reward, following, terminated=False, truncated=False, ratio=1.0):
        x, x_next = self.features(np.array([observation, following]))
        w = np.zeros(len(x)) if self.w is None else self.w
        delta = reward + (0 if terminated else self.gamma * w @ x_next) - w @ x
        self.w = w + self.step_size * ratio * delta * x

    def predict(self, observations):
        x = self.features(observations)
        return np.zeros(len(x)) if self.w is None else x @ self.w


if __name__ == "__main__":
    task = ktd.Task.named("walk-dependent")
    print(task.evaluate(MyTD(task.gamma, task.features, step_size=0.03)))
