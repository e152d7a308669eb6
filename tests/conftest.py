import compileall
import gc
import os

# The tests already use both cores, and every matrix here is small.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# The workers keep the memory of freed arrays, as getting it anew takes longer than filling it.
os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(2**25))
os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(2**28))

import gymnasium as gym
import matplotlib as mpl
import pytest
from hypothesis import HealthCheck, Phase, settings

import kerneltd as ktd

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=30,
    phases=set(Phase) - {Phase.shrink, Phase.explain},  # which can take minutes on a failure
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


mpl.rcParams["axes.titley"] = (
    1.0  # Finding a place for the titles takes a fifth of a figure's time.
)


def pytest_configure(config):
    """Dozens of tests start a Python, which may not be allowed to keep the bytecode itself."""
    if not hasattr(config, "workerinput"):
        compileall.compile_dir(ktd.__path__[0], quiet=2)


def pytest_collection_finish():
    import torch

    torch.distributions.Distribution.set_default_validate_args(False)  # a quarter of a predict
    # Spare the garbage collector the objects of the imported libraries.
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture
def undrawn(monkeypatch):
    """Figures are built but not rendered, for tests that look at none."""
    monkeypatch.setattr("matplotlib.figure.Figure.draw", lambda *_: None)


@pytest.fixture
def circle():
    return gym.make("KernelMRP-v0")


@pytest.fixture
def data():
    """A circle trajectory with truncations, and terminations mixed in."""
    batch = ktd.collect(gym.make("KernelMRP-v0", epsilon=0.6, max_episode_steps=37), 400, seed=3)
    batch.terminated[12::13] = True
    return batch
