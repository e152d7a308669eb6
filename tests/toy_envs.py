"""Small envs whose values can be worked out by hand. Worker processes import them from here."""

import gymnasium as gym
import numpy as np
from gymnasium import spaces


class Walk(gym.Env):
    """Eight steps on a line. A step pays the size of the push, and more for ending up far right.

    The first observation alone shows a cue, which decides which way is right.
    """

    observation_space = spaces.Box(-50, 50, (3,), np.float32)

    def __init__(self, continuous=False, fine=0):
        self.fine = fine  # for an action that the masks forbid
        self.action_space = (
            spaces.Box(-2, 2, (1,), np.float32) if continuous else spaces.Discrete(3)
        )

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.at = self.np_random.uniform(4, 6)
        self.age = 0
        self.cue = self.np_random.choice([-1, 1])
        return np.float32([self.at, 0, self.cue]), {}

    def step(self, action):
        discrete = isinstance(self.action_space, spaces.Discrete)
        push = int(action) - 1.0 if discrete else float(action[0])
        fine = self.fine and self.fine * (not self.action_masks()[action])
        self.at, self.age = self.at + push, self.age + 1
        reward = push**2 + (self.at - 5) * (2 + self.cue) - fine
        return np.float32([self.at, self.age, 0]), reward, self.age == 8, False, {}

    def action_masks(self):
        return np.array([self.age % 2 == 0, True, self.age % 3 > 0])


class Steady(gym.Env):
    """It pays 1 a step for ever, and shows a random number."""

    observation_space, action_space = spaces.Box(0, 1, (1,), np.float64), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.np_random.random(1), {}

    def step(self, action):
        return self.np_random.random(1), 1.0, False, False, {}


class Bonus(gym.Wrapper):
    """It adds to the reward when ``when(observation)`` holds."""

    def __init__(self, env, when, bonus=1000.0):
        super().__init__(env)
        self.when, self.bonus = when, bonus

    def step(self, action):
        observation, reward, *rest = self.env.step(action)
        return observation, reward + self.bonus * bool(self.when(observation)), *rest


class Ending(gym.Wrapper):
    """It reports the time limit as a termination."""

    def step(self, action):
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, reward, terminated or truncated, False, info


def plain_returns(env, policy, gamma, episodes):
    """The states of some episodes, and the discounted return from each, by a plain loop."""
    states, returns = [], []
    for seed in range(episodes):
        here, rewards, done = env.reset(seed=1000 + seed)[0], [], False
        while not done:
            states.append(here)
            here, reward, done, _, _ = env.step(policy(here))
            rewards.append(reward)
        returns += [np.polyval(rewards[t:][::-1], gamma) for t in range(len(rewards))]
    return np.array(states), np.array(returns)
