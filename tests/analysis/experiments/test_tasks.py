"""The named tasks are the published ones, and `compare` keeps and repeats its curves."""

import dataclasses
import json
import random

import gymnasium as gym
import numpy as np
import pytest
from support import Recorder

import kerneltd as ktd
from kerneltd.agents.saving.storage import EVALUATORS
from kerneltd.analysis.experiments.named_tasks import TASKS
from kerneltd.analysis.experiments.settings import AGENT_NAMES, TASK_NAMES
from kerneltd.scripts.cli import main

PROJECTED = "error/projected_bellman"


def still(task):
    return ktd.LinearTD(task.features_for(0), task.gamma, 1e-300, weights=task.weights)


@pytest.mark.parametrize(
    ("name", "value_error", "projected_error"),
    [
        ("baird", 5.3184, 8.2214),
        ("walk-tabular", None, 0.24037),
        ("walk-inverted", None, 0.24037),
        ("walk-dependent", None, 0.17159),
        ("collision", 0.689, None),
    ],
)
def test_the_errors_at_the_start_are_the_published_ones(name, value_error, projected_error):
    task = ktd.Task.named(name)
    result = task.evaluate(still(task))
    if value_error:
        assert result.squared_error**0.5 == pytest.approx(value_error, abs=5e-4)
    if projected_error:
        assert result.history[PROJECTED][-1] ** 0.5 == pytest.approx(projected_error, abs=5e-5)


def test_boyans_features_hold_its_values_exactly():
    task = ktd.Task.named("boyan")
    result = task.evaluate(ktd.LinearTD(task.features, 1, 1e-300, weights=[-24, -16, -8, 0]))
    assert max(result.squared_error, result.history[PROJECTED][-1]) < 1e-20


def test_the_projected_error_is_that_of_sampled_steps():
    task = ktd.Task.named("collision")
    features, weights = task.features_for(0), np.arange(6) / 10
    data = ktd.collect(task.env, 400_000, task.policy)
    x, y = features(data.observations), features(data.next_observations)
    ratios = (data.actions == 0) / data.action_probabilities
    g = x.T @ (ratios * (data.rewards + 0.9 * y @ weights - x @ weights)) / len(x)
    result = task.evaluate(ktd.LinearTD(features, 0.9, 1e-300, weights=weights))
    expected = g @ np.linalg.pinv(x.T @ x / len(x)) @ g
    assert result.history[PROJECTED][-1] == pytest.approx(expected, rel=0.03)
    assert not np.array_equal(features.rows, task.features_for(1).rows)


def test_on_bairds_star_td_diverges_and_tdc_stalls_near_its_published_error():
    task = ktd.Task.named("baird")
    errors = []
    for seed in range(100):
        tdc = ktd.TDC(task.features, task.gamma, 0.005, weights=task.weights, eta=10)
        history = dataclasses.replace(task, steps=1000).evaluate(tdc, seed).history
        errors.append([history[tag][-1] ** 0.5 for tag in ("error/l2_squared", PROJECTED)])
    low, high = np.quantile(errors, [0.25, 0.75], axis=0)  # the published figure is of one run
    assert 1 < low[0] < 1.9 < high[0] < 4
    assert high[1] < 0.05 * 8.2214
    with pytest.raises(ktd.DivergenceError):
        task.evaluate(ktd.LinearTD(task.features, task.gamma, 0.05, weights=task.weights))


@pytest.mark.parametrize("name", [name for name in TASKS if name != "baird"])
def test_least_squares_learns_each_task(name):
    task = ktd.Task.named(name)
    learned = task.evaluate(ktd.LSTD(task.features_for(0), task.gamma, 0.1, 0.5))
    assert learned.squared_error < task.evaluate(still(task)).squared_error / 5


def test_a_task_on_a_toy_text_env_has_a_projected_error_too():
    task = ktd.Task("FrozenLake-v1", 0.9, features=lambda states: np.eye(16)[states], steps=5)
    result = task.evaluate(still(task))
    near_the_goal = result.yardstick.weights[result.yardstick.observations == 14].item()
    assert result.history[PROJECTED][-1] == pytest.approx(near_the_goal / 4**2)
    with pytest.raises(ValueError, match="give it the task's"):
        task.evaluate(Recorder(0.5))


def test_the_help_names_every_task_and_evaluator():
    assert all(name in TASK_NAMES for name in TASKS)
    assert all(name in AGENT_NAMES for name in EVALUATORS if name != "lstdq")


@pytest.mark.parametrize(
    "agent",
    [name for name in EVALUATORS if name.endswith(("-td", "tdc", "tdrc", "gtd2", "gptd", "-lstd"))],
)
def test_every_baseline_runs_by_name_with_features_that_suit(agent):
    env = "FiniteMRP-v0" if agent.startswith("t") else "KernelMRP-v0"
    options = {"step_size": 0.02} if agent not in ("gptd", "linear-lstd", "neural-td") else {}
    swept = ktd.sweep({"steps": [4000]}, 1, jobs=1, agent=agent, env=env, gamma=0.5, **options)
    constant = ktd.evaluate(Recorder(), gym.make(env), 1).constant_error
    assert swept.rows[0]["squared_error"] < constant / 4


def test_a_task_refuses_the_settings_that_it_fixes():
    with pytest.raises(ValueError, match="a task fixes gamma"):
        ktd.sweep({"gamma": [0.5]}, 1, task="baird")


class Late(Recorder):
    def predict(self, observations):
        return np.full(len(observations), 3.0 if len(self.seen) < 70 else np.inf)


def test_compare_keeps_a_curve_up_to_its_divergence(circle):
    compared = ktd.compare({"late": Late}, circle, 100, seeds=2, log_steps=20)
    curve, crosses = compared.figure().axes[0].lines
    np.testing.assert_allclose(curve.get_ydata(), [4 + 1 / 0.81 / 12] * 3 + [np.nan] * 2)
    assert crosses.get_xdata().tolist() == [80, 100]
    assert (compared.rows[0]["error"], compared.rows[0]["lost_runs"]) == (None, 2)


def constant(value):
    agent = Recorder()
    agent.predict = lambda observations: np.full(len(observations), value)
    return agent


def test_compare_repeats_for_random_first_weights_and_leaves_generators_alone(circle):
    evaluators = {
        "global": lambda: constant(random.random()),
        "seeded": lambda seed: constant(seed),
        "fixed": lambda seed=5: constant(seed),
    }

    def errors():
        results = ktd.compare(evaluators, circle, 5, seeds=[1, 2]).results
        return [[run.squared_error - 1 / 0.81 / 12 for run in runs] for runs in results.values()]

    before, first = random.getstate(), errors()
    assert random.getstate() == before
    random.random()
    assert errors() == first
    assert first[0][0] != first[0][1]
    np.testing.assert_allclose(first[1:], [[0, 1], [16, 16]], atol=1e-9)


def test_features_of_another_seed_draw_a_warning():
    task = dataclasses.replace(ktd.Task.named("collision"), steps=5)
    with pytest.warns(UserWarning, match=r"features_for\(1\)"):
        task.evaluate(still(task), seed=1)


def test_the_compare_command_gives_each_run_its_seed_and_its_features(tmp_path, capsys):
    flags = "--task collision --agents tdrc --steps 300 --seeds 2 --json --logdir"
    main(["compare", *flags.split(), str(tmp_path)])
    swept = ktd.sweep({"steps": [300]}, 2, jobs=1, task="collision", agent="tdrc")
    found = json.loads(capsys.readouterr().out)["rows"][0]["error"]
    assert found == pytest.approx(swept.to_frame().squared_error.mean())
