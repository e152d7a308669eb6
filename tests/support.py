"""Helpers that several test files share."""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import kerneltd as ktd

ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "tests" / "fixtures" / "v1"
GRID = np.linspace(0, 1, 41)
K2 = ktd.SplineKernel(2)


def harmonics(x):
    return np.c_[np.ones(len(x)), np.cos(2 * np.pi * x), np.sin(2 * np.pi * x)]


def laplace(X, Y):
    return np.exp(-4 * np.abs(X[:, None] - Y[None]).sum(axis=2))


def fixed_walk(first, last):
    """Transitions that no random generator has a part in, so that they never change."""
    k = np.arange(first, last + 1)
    x = (k * k * 7 + k * 3) % 80 / 80 + k % 3 / 400
    return ktd.Transitions(x[:-1], np.abs(x[:-1] - 0.4), x[1:], k[:-1] % 13 == 0, k[:-1] % 17 == 0)


def _td(kernel=K2, **options):
    return lambda: ktd.KernelTD(kernel, 0.5, 0.05, **options)


# Every evaluator that we ship, in every representation.
EVALUATORS = {
    "tree": _td(),
    "tree_tail": _td(ktd.SplineKernel(1), averaging="tail"),
    "tree_traces": _td(trace_decay=0.7, averaging="polyak"),
    "table": _td(ktd.DiracKernel(), step_size=ktd.PowerSchedule(0.9, 0.1)),
    "dense": _td(ktd.MaternKernel(0.2, 2.5), averaging="tail", trace_decay=0.5),
    "custom": _td(laplace, averaging="last"),
    "linear": _td(ktd.LinearKernel(harmonics), averaging="tail"),
    "cholesky": _td(rank=12, averaging="tail"),
    "nystrom": _td(ktd.GaussianKernel(0.1), rank=9, approximation="nystrom"),
    "fourier": _td(ktd.GaussianKernel([0.1]), rank=15, approximation="fourier", seed=4),
    "two_phase": lambda: ktd.KernelTD.from_theory(K2, 0.5, 300, 1, preset="1c"),
    "projected": lambda: ktd.ProjectedKernelTD(K2, 0.5, 0.05, 0.1, radius=0.8),
    "skip": lambda: ktd.SkipKernelTD(K2, 0.5, 0.05, 0.1, radius=0.8, skip=3),
    "lstd": lambda: ktd.KernelLSTD(0.5, rank=40),
    "mc": lambda: ktd.KernelMonteCarlo(0.5, "gaussian", rank=40),
}
RELEASED = list(EVALUATORS)  # those that have files in tests/fixtures/v1
TILES = ktd.TileCoding(0, 1, tiles=3, tilings=2)
EVALUATORS |= {
    "auto": lambda: ktd.AutoKernelTD(0.5, rank=20, retune_until=16),
    "linear_td": lambda: ktd.LinearTD(TILES, 0.5, ktd.PowerSchedule(0.2, 0.1), 0.5),
    "true_online_td": lambda: ktd.TrueOnlineTD(TILES, 0.5, trace_decay=0.5),
    "gtd2": lambda: ktd.GTD2(TILES, 0.5, trace_decay=0.5),
    "tdc": lambda: ktd.TDC(TILES, 0.5, eta=2),
    "tdrc": lambda: ktd.TDRC(TILES, 0.5, beta=0.5),
    "emphatic_td": lambda: ktd.EmphaticTD(TILES, 0.5, 0.02, 0.5),
    "linear_lstd": lambda: ktd.LSTD(TILES, 0.5, trace_decay=0.5),
    "gptd": lambda: ktd.GPTD(ktd.MaternKernel(0.3), 0.5, rank=12),
    "neural_td": lambda: ktd.NeuralTD(0.5, train_every=3),
}
SUPPLIED = {"custom": {"kernel": laplace}, "linear": {"kernel": ktd.LinearKernel(harmonics)}}


class Recorder:
    """A third-party evaluator that keeps what it is given, and predicts zero."""

    def __init__(self, gamma=0.5):
        self.gamma, self.seen = gamma, []

    def update(self, observation, reward, next_observation, terminated=False, truncated=False):
        self.seen.append((observation, reward, next_observation, terminated, truncated))

    def predict(self, observations):
        return np.zeros(len(observations))


def assert_same_transitions(left, right):
    for a, b in zip(left.points(), right.points(), strict=True):
        np.testing.assert_array_equal(a, b)
    for name in ("rewards", "terminated", "truncated"):
        np.testing.assert_array_equal(getattr(left, name), getattr(right, name))


def cartpole_step(x, push):
    _, speed, angle, spin = x.astype(float).T
    force = (10.0 * push + 0.05 * spin**2 * np.sin(angle)) / 1.1
    turning = (9.8 * np.sin(angle) - np.cos(angle) * force) / (
        0.5 * (4 / 3 - 0.1 * np.cos(angle) ** 2 / 1.1)
    )
    return x + 0.02 * np.c_[speed, force - 0.05 * turning * np.cos(angle) / 1.1, spin, turning]


def events(folder):
    return EventAccumulator(str(folder), size_guidance={"scalars": 0}).Reload()


def curve(folder, tag="error/l2_squared"):
    points = events(folder).Scalars(tag)
    return [point.step for point in points], [point.value for point in points]


def one_step(states, values, **options):
    """A KernelLSTD of noisy episodes of one step, so that V is the mean reward."""
    rewards = values + 0.1 * np.random.default_rng(1).normal(size=len(values))
    agent = ktd.KernelLSTD(0.9, **{"rank": 200} | options)
    agent.update_batch(ktd.Transitions(states, rewards, states, terminated=True))
    return agent


def python(*arguments, **options):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300, **options)


def start_command(*arguments, **options):
    command = [sys.executable, ROOT / "scripts" / f"{arguments[0]}.py", *map(str, arguments[1:])]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, **pipes, **options)


def wait_until(condition, process):
    deadline = time.monotonic() + 200
    while not condition():
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.005)


def type_name(value):
    """A test id that is the same in every worker."""
    return type(value).__name__
