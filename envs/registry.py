"""The Gymnasium ids."""

from typing import Any

import gymnasium as gym

ENVS: dict[str, tuple[str, dict[str, Any]]] = {
    "KernelMRP-v0": ("circle:CircleChain", {}),
    "TorusMRP-v0": ("torus:TorusChain", {}),
    "FiniteMRP-v0": ("finite:FiniteMRP", {}),
    "RandomWalk5-v0": ("random_walk:RandomWalk", {"states": 5, "left_reward": 0.0}),
    "RandomWalk19-v0": ("random_walk:RandomWalk", {"states": 19}),
    "RandomWalk1000-v0": ("random_walk:RandomWalk", {"states": 1000, "jump": 100}),
    "BoyanChain-v0": ("boyan:BoyanChain", {}),
    "FiniteMDP-v0": ("finite:FiniteMDP", {}),
    "TwoActionWalk-v0": ("random_walk:TwoActionWalk", {}),
    "BairdStar-v0": ("baird:BairdStar", {}),
    "Collision-v0": ("collision:Collision", {}),
    "LinearGaussian-v0": ("linear_gaussian:LinearGaussian", {}),
}


def register_envs() -> None:
    """Register every id. A second call changes nothing."""
    for name, (entry_point, kwargs) in ENVS.items():
        if name not in gym.registry:
            gym.register(name, f"kerneltd.envs.{entry_point}", kwargs=kwargs)
