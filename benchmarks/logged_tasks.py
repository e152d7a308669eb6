"""The tasks of the off-policy benchmark: a logging policy, four targets, and their true values."""

from dataclasses import dataclass

import gymnasium as gym
import numpy as np
from tasks import GAMMA, STEPS, Actor, memory, swing_up

import kerneltd as ktd

ENVS = {
    "CartPole": "CartPole-v1",
    "MountainCar": "MountainCar-v0",
    "Pendulum": "Pendulum-v1",
    "LunarLander": "LunarLander-v3",
    "Acrobot": "Acrobot-v1",
    "Hopper": "Hopper-v5",
}


@dataclass
class EpsilonGreedy:
    controller: object
    actions: int
    epsilon: float

    def probabilities(self, x):
        greedy = np.eye(self.actions)[self.controller(np.asarray(x)).astype(int)]
        return (1 - self.epsilon) * greedy + self.epsilon / self.actions

    def sample(self, x, rng):
        return (rng.random((len(x), 1)) > self.probabilities(x).cumsum(axis=1)[:, :-1]).sum(axis=1)


@dataclass
class Noisy:
    controller: object
    gain: float
    noise: object
    bound: float

    def sample(self, x, rng):
        mean = self.gain * self.controller(np.asarray(x))
        return np.clip(mean + self.noise * rng.standard_normal(mean.shape), -self.bound, self.bound)


def _swing_up(x):
    return swing_up(x).clip(-2, 2)[:, None]


def _land(x):
    """Lean toward the pad, and fire the main engine when falling too fast."""
    touching = x[:, 6] + x[:, 7] > 0
    lean = (0.5 * x[:, 0] + x[:, 2]).clip(-0.4, 0.4)
    turn = np.where(touching, 0, 0.5 * (lean - x[:, 4]) - x[:, 5])
    lift = np.where(touching, 0, 0.5 * (0.55 * np.abs(x[:, 0]) - x[:, 1])) - 0.5 * x[:, 3]
    side = np.where(turn < -0.05, 3, np.where(turn > 0.05, 1, 0))
    return np.where(lift > np.maximum(np.abs(turn), 0.05), 2, side)


@memory.cache
def _hopper_actors():
    """PPO's actor after each 12,288 steps of training with its default settings."""
    import torch
    from stable_baselines3 import PPO

    torch.set_num_threads(1)
    model = PPO("MlpPolicy", "Hopper-v5", seed=0)
    return [Actor(model.learn(12_288, reset_num_timesteps=False)) for _ in range(3)]


def _hopper(stage, noise):
    actor = _hopper_actors()[stage]
    return Noisy(actor.outputs, 1, noise * np.exp(actor.weights["log_std"]), 1)


def policies(task):
    """The logging policy, and then two better and two worse ones."""

    def family(controller, actions, *epsilons):
        return [EpsilonGreedy(controller, actions, epsilon) for epsilon in epsilons]

    match task:
        case "CartPole":
            return family(lambda x: x[:, 2] + 0.5 * x[:, 3] > 0, 2, 0.6, 0.3, 0.45, 0.75, 0.9)
        case "MountainCar":
            return family(lambda x: 2 * (x[:, 1] > 0), 3, 0.3, 0, 0.15, 0.45, 0.6)
        case "Acrobot":
            return family(lambda x: 2 * (x[:, 5] > 0), 3, 0.4, 0.05, 0.2, 0.6, 0.8)
        case "LunarLander":
            return family(_land, 4, 0.3, 0.05, 0.15, 0.45, 0.6)
        case "Pendulum":
            settings = (0.7, 1.0), (1, 0.3), (1, 1.0), (0.5, 1.0), (0.3, 1.0)
            return [Noisy(_swing_up, gain, noise, 2) for gain, noise in settings]
    return [_hopper(*setting) for setting in ((1, 1), (2, 1), (1, 0.5), (1, 1.6), (0, 1))]


@memory.cache
def log(task, seed):
    return ktd.collect(gym.make(ENVS[task]), STEPS, policies(task)[0], seed)


@memory.cache
def truth(task, index, episodes=1200):
    """A plain loop: the mean discounted return, the mean episode return, and the first's error.

    Episodes run through the time limit, until the discount has fallen to 0.002.
    """
    limit, rng = gym.spec(ENVS[task]).max_episode_steps, np.random.default_rng(index)
    envs, policy = [gym.make(ENVS[task]).unwrapped for _ in range(100)], policies(task)[index]
    discounted, plain = np.zeros((2, episodes))
    for first in range(0, episodes, len(envs)):
        running = {first + i: env.reset(seed=10**6 + first + i)[0] for i, env in enumerate(envs)}
        for step in range(max(limit, 620)):
            for number, action in zip(
                list(running), policy.sample(list(running.values()), rng), strict=True
            ):
                running[number], reward, terminated, _, _ = envs[number - first].step(action)
                discounted[number] += GAMMA**step * reward
                plain[number] += reward * (step < limit)
                if terminated:
                    del running[number]
            if not running:
                break
    return discounted.mean(), plain.mean(), discounted.std() / np.sqrt(episodes)
