"""`benchmark` tunes on some seeds, reports on others, and marks what went wrong."""

import dataclasses
import functools
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from support import ROOT, Recorder, curve

import kerneltd as ktd
from kerneltd.analysis.experiments.benchmark.summary import _score
from kerneltd.analysis.experiments.named_tasks import TASKS
from kerneltd.scripts.cli import main

STEP_SIZES = list(np.float32([0.002, 0.03, 4.0]))


class MyTD:
    def __init__(self, gamma, features, step_size, weights=None):
        self.gamma, self.features, self.step_size = gamma, features, float(step_size)
        self.w = np.zeros(features([0]).shape[1]) if weights is None else weights

    def update(self, here, reward, there, terminated=False, truncated=False, ratio=1.0):
        x, y = self.features([here, there])
        with np.errstate(all="ignore"):
            delta = reward + (self.gamma * (not terminated) * y - x) @ self.w
            self.w += self.step_size * ratio * delta * x

    def predict(self, observations):
        return self.features(observations) @ self.w


def short(name, steps):
    return dataclasses.replace(ktd.Task.named(name), steps=steps)


@functools.cache
def standard():
    evaluators = {"my_td": MyTD, "TD": ktd.LinearTD, "TDC": "tdc", "GPTD": ktd.GPTD}
    grids = {name: {"step_size": STEP_SIZES} for name in ("my_td", "TD", "TDC")} | {"GPTD": {}}
    tasks = ["boyan", short("collision", 400), short("baird", 400)]
    return ktd.benchmark(evaluators, tasks, grids, seeds=3, tuning_seeds=2, jobs=1)


@pytest.fixture
def table():
    yield standard().to_frame().set_index(["task", "evaluator"])
    pyplot.close("all")


def test_a_users_copy_of_td_ties_with_ours(table):
    for task in ("boyan", "collision", "baird"):
        mine, ours = table.loc[task, "my_td"], table.loc[task, "TD"]
        assert mine.settings == ours.settings
        for name in ("error", "error_low", "final_error", "projected_error"):
            assert mine[name] == pytest.approx(ours[name], rel=1e-10)


def test_the_choice_is_by_the_tuning_seeds_and_the_report_by_the_others(table):
    task = short("collision", 400)

    def error(step_size, seeds):
        agents = (ktd.TDC(task.features_for(seed), 0.9, step_size) for seed in seeds)
        runs = map(functools.partial(task.evaluate, log_steps=20), agents, seeds)
        return np.mean([np.sqrt(run.history["error/l2_squared"]) for run in runs])

    row, tuning = (
        table.loc["collision", "TDC"],
        [error(x, [10**6, 10**6 + 1]) for x in STEP_SIZES[:2]],
    )
    assert row.settings == {"step_size": STEP_SIZES[np.argmin(tuning)]}
    assert row.error == pytest.approx(error(row.settings["step_size"], range(3)))
    assert row.error_low < row.error < row.error_high
    axes = standard().plot_sensitivity("collision", "TDC").axes[0]
    np.testing.assert_allclose(axes.lines[0].get_ydata(), [*tuning, np.nan])


def test_edges_divergence_and_unsuited_tasks_are_marked(table):
    assert (table.on_edge["collision", "TD"], table.on_edge["baird", "TD"]) == ("", "step_size")
    assert table.diverged_in_tuning["collision", "TD"] == 2
    assert "ended higher" in table.note["baird", "TD"]
    assert table.status.xs("GPTD", level=1).tolist() == ["ok", "unsuited", "unsuited"]
    assert "takes no importance ratio" in table.note["baird", "GPTD"]
    said = str(standard())
    assert "GPTD on collision, baird: GPTD takes no" in said
    assert "edge of its grid" in said


def test_the_summary_is_the_share_of_the_others_that_each_beats():
    shares = []
    for task in ("boyan", "collision", "baird"):
        runs = {name: x.runs for (own, name), x in standard()._results.items() if own == task}
        errors = pd.DataFrame({name: x.by_seed.round(10) for name, x in runs.items() if x})
        shares.append(((errors.rank(axis=1, ascending=False) - 1) / (errors.shape[1] - 1)).mean())
    expected, summary = pd.DataFrame(shares).mean(), standard().summary.set_index("evaluator")
    np.testing.assert_allclose(summary.score, expected[summary.index])
    assert summary.score.is_monotonic_decreasing
    assert summary.tasks.to_dict() == {"my_td": 3, "TD": 3, "TDC": 3, "GPTD": 1}
    assert ((summary.low <= summary.score) & (summary.score <= summary.high)).all()


def test_the_summarys_interval_is_that_of_a_mean_over_seeds_within_tasks():
    coin, sure = np.resize([0.0, 1.0], 100), np.ones(100)
    row = _score(np.array([coin, sure]))
    half_width = 1.96 * 0.5 / np.sqrt(100) / 2
    assert (row["low"], row["high"]) == pytest.approx(
        (0.75 - half_width, 0.75 + half_width), abs=0.007
    )


def test_figures_fit_a_column_and_differ_without_colour(table, tmp_path):
    figure = standard().plot()
    assert [axes.get_title() for axes in figure.axes] == ["boyan", "collision", "baird"]
    lines = {line.get_label(): line for line in figure.axes[0].lines}
    assert lines["TDC"].get_ydata().mean() == pytest.approx(table.error["boyan", "TDC"])
    assert len({(x.get_linestyle(), x.get_marker()) for x in lines.values()}) == 4
    assert (figure.get_figwidth(), standard().plot("baird").get_figwidth()) == (5.5, 3.25)
    figure.savefig(tmp_path / "curves.pdf")
    assert b"/Type3" not in (tmp_path / "curves.pdf").read_bytes()
    projected = standard().plot("baird", "TDC", projected=True).axes[0].lines[0].get_ydata()
    assert projected.mean() == pytest.approx(table.projected_error["baird", "TDC"])


def test_latex_is_escaped_and_the_best_is_bold(table):
    lines = pickle.loads(pickle.dumps(standard())).to_latex().splitlines()
    rows = {line.split(" & ")[0]: line.split(" & ")[1:] for line in lines if " & " in line}
    assert list(rows) == ["evaluator", r"my\_td", "TD", "TDC", "GPTD"]
    assert rf"\mathbf{{{table.error['baird', 'TDC']:.3g}}}" in rows["TDC"][2]
    assert "mathbf" not in rows["TD"][2]
    assert rows["GPTD"][1] == "--"


class Fragile(Recorder):
    def __init__(self, gamma, fault):
        super().__init__(gamma)
        self.fault = fault

    def predict(self, observations):
        if len(self.seen) > 1000 and self.fault == "raises":
            raise RuntimeError("a bug")
        return np.full(len(observations), np.inf if len(self.seen) > 1000 else 0.0)


def test_a_run_that_fails_or_diverges_does_not_stop_the_others(table):
    evaluators = {x: functools.partial(Fragile, fault=x) for x in ("raises", "blows up")}
    scores = ktd.benchmark(evaluators | {"zero": Recorder}, "circle", seeds=2, jobs=1)
    frame = scores.to_frame()
    assert frame.status.tolist() == ["failed", "diverged", "ok"]
    assert (frame.diverged.tolist(), frame.error[1]) == ([0, 2, 0], np.inf)
    assert "a bug" in frame.note[0]
    assert scores.summary.set_index("evaluator").score.fillna(-1).to_dict() == {
        "zero": 1,
        "raises": -1,
        "blows up": 0,
    }
    assert (
        np.isfinite(scores.plot().axes[0].lines[0].get_ydata()).tolist()
        == [True] * 10 + [False] * 10
    )


def test_an_evaluator_that_cannot_start_from_the_tasks_weights_is_not_scored_there():
    grids = {"KernelTD": {}, "TDRC": {"step_size": 0.01}, "LSTD": {}}
    scores = ktd.benchmark([ktd.KernelTD, ktd.TDRC, ktd.LSTD], "baird", grids, seeds=2, jobs=1)
    assert scores.summary.set_index("evaluator").tasks.to_dict() == {
        "LSTD": 1,
        "TDRC": 1,
        "KernelTD": 0,
    }
    assert "(0)" in str(scores)


def test_all_meet_the_same_transitions_even_with_a_generator_in_common():
    rng, seen = np.random.default_rng(0), {}

    def make(gamma, draws, seed):
        agent = Recorder(gamma)
        agent.update = lambda x, *_: (rng.random(draws), agent.seen.append(x))
        seen[draws, seed] = agent.seen
        return agent

    task = ktd.Task("FrozenLake-v1", 0.9, lambda _: rng.integers(4), steps=50)
    evaluators = {str(n): functools.partial(make, draws=n) for n in (0, 3)}
    ktd.benchmark(evaluators, task, seeds=2, jobs=1)
    assert seen[0, 1] == seen[3, 1] != seen[0, 0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"grids": {"mine": {"alpha": [1]}}}, "'alpha', which is not a setting.*step_size"),
        ({"grids": {"TDC": {"rank": [1]}}}, "'rank', which is not a setting"),
        ({"grids": {"other": {}}}, "no such evaluator"),
        ({"grids": {"TDC": {"step_size": [0.1, -1]}}}, "step_size must be in"),
        ({"tasks": ["boyen"]}, "unknown task 'boyen'.*boyan"),
        ({"tasks": ["boyan", "boyan"]}, "two tasks are called boyan"),
        ({"evaluators": {"mine": Recorder()}}, "must be a class"),
        ({"tasks": ktd.Task("CartPole-v1", 0.9, target_policy=lambda x: 0)}, "rollouts"),
    ],
)
def test_bad_input_is_refused_before_the_first_run(arguments, message, tmp_path):
    usual = {"evaluators": {"mine": MyTD, "TDC": ktd.TDC}, "tasks": "boyan", "out": tmp_path}
    with pytest.raises((ValueError, TypeError), match=message):
        ktd.benchmark(**usual | arguments)
    assert not list(tmp_path.iterdir())


METHOD = """
import numpy as np
SETTINGS = dict(level={})
def level():
    return SETTINGS["level"]
class Flat:
    def __init__(self, gamma): self.gamma = gamma
    def update(self, observation, reward, following, terminated=False, truncated=False): pass
    def predict(self, observations): return np.full(len(observations), level())
"""


@pytest.mark.usefixtures("undrawn")
def test_the_command_resumes_but_runs_changed_code_again(tmp_path, monkeypatch, capsys):
    def run(folder, level, jobs=1):
        (tmp_path / folder).mkdir(exist_ok=True)
        (tmp_path / folder / "mine.py").write_text(METHOD.format(level))
        flags = f"--agents {folder}/mine.py:Flat,tdrc --tasks circle --seeds 2 --jobs {jobs} --json"
        main(["benchmark", *flags.split(), "--grid", "tdrc.step_size=0.01,0.02"])
        return json.loads(capsys.readouterr().out)["rows"]

    monkeypatch.chdir(tmp_path)
    first = run("a", 1.0, jobs=2)
    assert first[0]["error"] == pytest.approx((1 / 0.81 / 12) ** 0.5, rel=1e-3)
    assert run("a", 1.0) == first  # with the same times too, so nothing ran again
    changed = run("b", 2.0)
    assert changed[1] == first[1]
    assert changed[0]["error"] == pytest.approx((1 + 1 / 0.81 / 12) ** 0.5, rel=1e-3)
    out = tmp_path / "runs" / "benchmark"
    assert {"curves.pdf", "sensitivity.pdf", "results.csv", "table.tex"} <= {
        x.name for x in out.iterdir()
    }
    steps, errors = curve(out / "tensorboard" / "circle" / "Flat")
    assert steps == list(range(100, 2001, 100))
    np.testing.assert_allclose(errors, changed[0]["error"] ** 2, rtol=1e-6)


@pytest.mark.usefixtures("undrawn")
def test_with_no_more_flags_the_command_sets_a_class_beside_ours(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(TASKS, "tiny", lambda: {"env": "RandomWalk5-v0", "gamma": 1, "steps": 16})
    agent = f"{ROOT / 'examples' / 'my_td.py'}:MyTD"
    flags = [
        "--agents",
        agent,
        "--tasks",
        "tiny",
        "--seeds",
        "2",
        "--tuning-seeds",
        "1",
        "--points",
        "2",
    ]
    main(["benchmark", *flags, "--jobs", "1", "--out", str(tmp_path), "--json"])
    rows = {row["evaluator"]: row for row in json.loads(capsys.readouterr().out)["rows"]}
    assert len(rows) == 12
    assert {row["status"] for row in rows.values()} == {"ok"}
    assert rows["MyTD"]["error"] == pytest.approx(rows["LinearTD"]["error"])
