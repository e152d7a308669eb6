"""The paper's TD gets defaults that work on envs outside its theory."""

import gymnasium as gym
import numpy as np
import pytest

import kerneltd as ktd
from kerneltd.analysis.experiments.experiment import Experiment
from kerneltd.analysis.experiments.settings import Settings


def push(observation):
    return 2 if observation[1] >= 0 else 0


def built(**settings):
    return Experiment(Settings(**{"agent": "td", "env": "MountainCar-v0"} | settings)).make_agent()


def test_td_is_far_better_than_a_constant_on_mountain_car():
    experiment = Experiment(Settings(agent="td", env="MountainCar-v0", policy=push, steps=6000))
    assert experiment.run(experiment.make_agent(), seed=0).explained > 0.8


def test_the_scales_are_the_logs_and_a_constant_column_does_no_harm():
    states = np.c_[np.arange(100) % 2 * 6.0, np.full(100, 0.1)]
    agent = built(env=None, dataset=ktd.Transitions(states, np.arange(100), states, True))
    assert agent.kernel.bandwidth == pytest.approx((3 * 2**0.5, 2**0.5))


def test_what_the_user_gives_is_kept():
    assert built(bandwidth=0.3).settings() == ktd.KernelTD(ktd.GaussianKernel(0.3), 0.99).settings()
    assert built(preset="1b").kernel == ktd.GaussianKernel()
    agent = built(trace_decay=0.5, matern_smoothness=2.5)
    assert (agent.trace_decay, agent.kernel.smoothness, agent.averaging) == (0.5, 2.5, "tail")


def test_finding_the_scales_is_repeatable_and_leaves_a_policys_generator_alone():
    def bandwidth(seed):
        rng = np.random.default_rng(seed)
        agent = built(policy=lambda _: rng.integers(3))
        assert rng.random() == np.random.default_rng(seed).random()
        return agent.kernel.bandwidth

    assert bandwidth(0) == bandwidth(1)


def test_auto_is_an_agent_of_the_commands():
    (row,) = ktd.sweep({"half_life": [50]}, 1, jobs=1, agent="auto", steps=200, rank=20).rows
    agent = ktd.AutoKernelTD(0.5, half_life=50, rank=20)
    expected = ktd.evaluate(agent, gym.make("KernelMRP-v0"), 200).squared_error
    assert row["squared_error"] == pytest.approx(expected)


def test_a_sweep_from_before_these_defaults_keeps_its_rows_and_says_so(tmp_path, monkeypatch):
    def run(name):
        settings = {"agent": "td", "env": "MountainCar-v0", "held_out": 50}
        return ktd.sweep({"steps": [20]}, 1, tmp_path / name, jobs=1, **settings).rows

    assert run("new.csv") == run("new.csv")
    with monkeypatch.context() as patch:
        patch.setattr(Experiment, "revision", 0)
        old = run("old.csv")
    with pytest.warns(UserWarning, match="other defaults"):
        assert run("old.csv") == old
