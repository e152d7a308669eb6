"""The tasks of the accuracy benchmark: fixed stochastic policies, their data, and the truth."""

import dataclasses
from pathlib import Path
from typing import NamedTuple

import gymnasium as gym
import joblib
import numpy as np

import kerneltd as ktd

GAMMA, STEPS, IDLE = 0.99, 20_000, 30
CLASSIC = {
    "CartPole": "CartPole-v1",
    "MountainCar": "MountainCar-v0",
    "Acrobot": "Acrobot-v1",
    "Pendulum": "Pendulum-v1",
    "CartPole, PPO": "CartPole-v1",
}
ROBOTS = {
    "Hopper": "Hopper-v5",
    "Walker2d": "Walker2d-v5",
    "HalfCheetah": "HalfCheetah-v5",
    "LunarLander": "LunarLander-v3",
}
# Now and then an episode stays in states that no other visits.
OUTLYING = {"Swimmer": "Swimmer-v5"}
NOISY = {"MountainCar + noise": "MountainCar", "Pendulum + noise": "Pendulum"}
# No default was chosen on these. A change that is tuned on one must replace it with a new env.
HELD_OUT = {"Reacher": "Reacher-v5", "InvertedDoublePendulum": "InvertedDoublePendulum-v5"}
# Its 348 columns are reduced. Its actions are uniform, as a short training would hardly differ.
WIDE = {"Humanoid": "Humanoid-v5"}
ENVS = CLASSIC | ROBOTS | OUTLYING | HELD_OUT | WIDE
DEVELOPMENT = [*CLASSIC, *ROBOTS, *NOISY, *OUTLYING]
CACHE = Path(__file__).parent.parent / "build" / "benchmarks"
memory = joblib.Memory(CACHE, verbose=0)


def swing_up(x):
    cos, sin, speed = np.transpose(x)
    pump = 2 * np.sign(speed * (15 - speed**2 / 2 - 15 * cos))
    return np.where(cos > 0.85, -10 * np.arctan2(sin, cos) - 2 * speed, pump)


class Actor:
    """A PPO model's policy in NumPy, which is many times faster on a few observations."""

    def __init__(self, model):
        self.weights = {name: x.numpy().copy() for name, x in model.policy.state_dict().items()}

    def outputs(self, x):
        weights = self.weights
        for layer in ("mlp_extractor.policy_net.0", "mlp_extractor.policy_net.2"):
            x = np.tanh(x @ weights[f"{layer}.weight"].T + weights[f"{layer}.bias"])
        return x @ weights["action_net.weight"].T + weights["action_net.bias"]

    def sample(self, x, rng):
        outputs = self.outputs(np.asarray(x))
        if "log_std" not in self.weights:
            return (outputs + rng.gumbel(size=outputs.shape)).argmax(axis=1)
        noise = np.exp(self.weights["log_std"]) * rng.standard_normal(outputs.shape)
        return np.clip(outputs + noise, -1, 1)


def make_policy(task, seed):
    """A simple controller with random actions mixed in, or a trained PPO model."""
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
            return lambda x: [np.clip(swing_up(x) + 0.5 * rng.standard_normal(), -2, 2)]
        case "Humanoid":
            return None
    return Actor(trained_ppo(task))


def trained_ppo(task):
    """PPO with its default settings, stopped while episodes still end, so that values vary."""
    import torch
    from stable_baselines3 import PPO

    torch.set_num_threads(1)
    path = CACHE / f"{ENVS[task]}.zip"
    if not path.exists():
        steps = 12_000 if task in CLASSIC else 40_000
        PPO("MlpPolicy", ENVS[task], gamma=GAMMA, seed=0).learn(steps).save(path)
    return PPO.load(path, device="cpu")


def _with_noise(points, rng):
    return np.c_[points, rng.standard_normal((len(points), IDLE))]


@memory.cache
def transitions(task, seed):
    if task not in NOISY:
        return ktd.collect(gym.make(ENVS[task]), STEPS, make_policy(task, seed), seed)
    data, rng = transitions(NOISY[task], seed), np.random.default_rng(seed)
    here, there = (_with_noise(points, rng) for points in data.points())
    goes_on = np.flatnonzero(~data.ends())
    there[goes_on] = here[goes_on + 1]
    return ktd.Transitions(here, data.rewards, there, data.terminated, data.truncated)


@memory.cache
def truth(task):
    if task in NOISY:
        plain = truth(NOISY[task])
        noisy = _with_noise(plain.observations, np.random.default_rng(1000))
        return dataclasses.replace(plain, observations=noisy)
    env, policy = gym.make(ENVS[task]), make_policy(task, 1000)
    states, rollouts = (2000, 8) if task in CLASSIC else (400, 16)
    return ktd.monte_carlo_values(env, policy, GAMMA, states=states, rollouts=rollouts, seed=1000)


def score(predictions, target):
    """The squared error over the variance of the truth, both less the Monte Carlo noise."""
    error = np.mean((predictions - target.values) ** 2)
    return (error - target.noise) / (target.values.var(ddof=1) - target.noise)


class Judgement(NamedTuple):
    """The `score`, the share of 90% intervals that cover, and the mean squares of two sizes."""

    score: float
    covered: float
    half_width: float
    error: float

    @property
    def width(self):
        """The half-width over the error, which is 1.64 for an interval that is just wide enough."""
        return np.sqrt(self.half_width / self.error)


def judge(agent, target):
    """An interval is widened by the truth's own Monte Carlo error before it counts as a miss."""
    values, _, high = agent.interval(target.observations)
    halves, errors = (high - values) ** 2, (values - target.values) ** 2
    covered = np.mean(errors <= halves + 1.645**2 * target.variances)
    return Judgement(score(values, target), covered, halves.mean(), errors.mean() - target.noise)
