"""The control tasks of the accuracy benchmark: fixed stochastic policies, data and truth."""

from pathlib import Path

import gymnasium as gym
import joblib
import numpy as np

import kerneltd as ktd

GAMMA, STEPS = 0.99, 20_000
TASKS = {
    "CartPole": "CartPole-v1",
    "MountainCar": "MountainCar-v0",
    "Acrobot": "Acrobot-v1",
    "Pendulum": "Pendulum-v1",
    "CartPole, PPO": "CartPole-v1",
}
CACHE = Path(__file__).parent.parent / "build" / "benchmarks"
memory = joblib.Memory(CACHE, verbose=0)


def _swing_up(observation):
    cos, sin, speed = observation
    if cos > 0.85:
        return -10 * np.arctan2(sin, cos) - 2 * speed
    return 2 * np.sign(speed * (15 - speed**2 / 2 - 15 * cos))


def make_policy(task, seed):
    """A simple controller with random actions mixed in, or the trained PPO model."""
    rng = np.random.default_rng(seed)

    def noisy(controller, actions, share):
        return lambda x: rng.integers(actions) if rng.random() < share else controller(x)

    match task:
        case "CartPole":
            return noisy(lambda x: int(x[2] + 0.5 * x[3] > 0), 2, 0.5)
        case "MountainCar":
            return noisy(lambda x: 2 * int(x[1] > 0), 3, 0.2)
        case "Acrobot":
            return noisy(lambda x: 2 * int(x[5] > 0), 3, 0.2)
        case "Pendulum":
            return lambda x: [np.clip(_swing_up(x) + 0.5 * rng.standard_normal(), -2, 2)]
    return trained_ppo()


def trained_ppo():
    """PPO with its default settings, stopped while episodes still end, so that values vary."""
    import torch
    from stable_baselines3 import PPO

    torch.set_num_threads(1)
    path = CACHE / "ppo.zip"
    if not path.exists():
        PPO("MlpPolicy", "CartPole-v1", gamma=GAMMA, seed=0).learn(12_000).save(path)
    return PPO.load(path, device="cpu")


def transitions(task, seed):
    return ktd.collect(gym.make(TASKS[task]), STEPS, make_policy(task, seed), seed)


@memory.cache
def truth(task, states=2000, rollouts=8):
    env, policy = gym.make(TASKS[task]), make_policy(task, 1000)
    return ktd.monte_carlo_values(env, policy, GAMMA, states=states, rollouts=rollouts, seed=1000)


def score(predictions, target):
    """The squared error over the variance of the truth, both less the Monte Carlo noise."""
    error = np.mean((predictions - target.values) ** 2)
    return (error - target.noise) / (target.values.var(ddof=1) - target.noise)
