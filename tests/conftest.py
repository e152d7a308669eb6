import os

# The tests already use both cores, and every matrix here is small.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import gymnasium as gym
import pytest
from hypothesis import HealthCheck, settings

import kerneltd as ktd

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=30,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def circle():
    return gym.make("KernelMRP-v0")


@pytest.fixture
def data():
    """A circle trajectory with truncations, and terminations mixed in."""
    batch = ktd.collect(gym.make("KernelMRP-v0", epsilon=0.6, max_episode_steps=37), 400, seed=3)
    batch.terminated[12::13] = True
    return batch
