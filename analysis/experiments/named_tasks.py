"""The standard tasks, each as the arguments of a `Task`. docs/testbed.md gives their sources."""

import functools
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from kerneltd.agents.baselines.features import FeatureTable, TileCoding
from kerneltd.core.seeds import Purpose, derive_seed
from kerneltd.core.types import Floats

Arguments = dict[str, Any]


def _circle() -> Arguments:
    return {"env": "KernelMRP-v0", "gamma": 0.5, "features": TileCoding(0, 1), "steps": 2000}


def _torus() -> Arguments:
    features = TileCoding([0, 0], [1, 1], tiles=4, tilings=4)
    return {"env": "TorusMRP-v0", "gamma": 0.5, "features": features, "steps": 4000}


def quadratic(observations: Any) -> Floats:
    """The monomials of two numbers up to degree two."""
    x, y = np.reshape(observations, (-1, 2)).T
    return np.stack([np.ones_like(x), x, y, x * x, x * y, y * y], axis=1)


def _linear_gaussian() -> Arguments:
    return {"env": "LinearGaussian-v0", "gamma": 0.9, "features": quadratic, "steps": 4000}


def _boyan() -> Arguments:
    triangles = 1 - np.abs(np.arange(13)[:, None] - [12, 8, 4, 0]) / 4
    features = FeatureTable(triangles.clip(min=0))
    return {"env": "BoyanChain-v0", "gamma": 1, "features": features, "steps": 2000}


def _long_walk() -> Arguments:
    features = FeatureTable(_with_exits(np.eye(10).repeat(100, axis=0)))
    return {"env": "RandomWalk1000-v0", "gamma": 1, "features": features, "steps": 8000}


def _walk(rows: Floats) -> Arguments:
    return {
        "env": "TwoActionWalk-v0",
        "gamma": 1,
        "policy": np.tile([0.5, 0.5], (7, 1)),
        "target_policy": np.tile([0.4, 0.6], (7, 1)),
        "features": FeatureTable(_with_exits(rows / np.linalg.norm(rows, axis=1, keepdims=True))),
        "steps": 3000,
    }


def _with_exits(rows: Floats) -> Floats:
    return np.pad(rows, ((1, 1), (0, 0)))


def _baird() -> Arguments:
    rows = np.c_[np.diag([2, 2, 2, 2, 2, 2, 1.0]), [1, 1, 1, 1, 1, 1, 2]]
    return {
        "env": "BairdStar-v0",
        "gamma": 0.99,
        "policy": np.tile([6 / 7, 1 / 7], (7, 1)),
        "target_policy": np.tile([0.0, 1.0], (7, 1)),
        "features": FeatureTable(rows),
        "weights": [1, 1, 1, 1, 1, 1, 10, 1],
        "steps": 5000,
    }


def collision_features(seed: int) -> FeatureTable:
    """Six binary features for each state, of which three are on."""
    rng = np.random.default_rng(derive_seed(seed, Purpose.FEATURES))
    rows = rng.permuted(np.tile([1.0, 1, 1, 0, 0, 0], (8, 1)), axis=1)
    return FeatureTable(np.pad(rows, ((0, 1), (0, 0))))


def _collision() -> Arguments:
    return {
        "env": "Collision-v0",
        "gamma": 0.9,
        "policy": np.array([[1.0, 0.0]] * 4 + [[0.5, 0.5]] * 5),
        "target_policy": np.tile([1.0, 0.0], (9, 1)),
        "draw_features": collision_features,
        "steps": 20_000,
    }


def _random_mdp(states: int = 400, actions: int = 10, features: int = 200) -> Arguments:
    rng = np.random.default_rng(0)

    def probabilities(*shape: int) -> Floats:
        numbers = rng.random(shape)
        return numbers / numbers.sum(axis=-1, keepdims=True)

    moves = states, actions, states
    arrays: Arguments = {"transitions": probabilities(*moves), "rewards": rng.random(moves)}
    return {
        "env": gym.make("FiniteMDP-v0", **arrays, start=probabilities(states)),
        "gamma": 0.95,
        "policy": probabilities(states, actions),
        "target_policy": probabilities(states, actions),
        "features": FeatureTable(np.c_[rng.random((states, features - 1)), np.ones(states)]),
        "steps": 8000,
    }


TASKS: dict[str, Callable[[], Arguments]] = {
    "circle": _circle,
    "torus": _torus,
    "linear-gaussian": _linear_gaussian,
    "boyan": _boyan,
    "walk-1000": _long_walk,
    "walk-tabular": functools.partial(_walk, np.eye(5)),
    "walk-inverted": functools.partial(_walk, 1 - np.eye(5)),
    "walk-dependent": functools.partial(_walk, np.tri(5, 3) - np.tri(5, 3, -3)),
    "baird": _baird,
    "collision": _collision,
    "random-mdp": _random_mdp,
}
