import csv
import io
import re
import socket

import gymnasium as gym
import numpy as np
import pytest
from support import K2, Recorder, curve, start_command, wait_until

import kerneltd as ktd
from kerneltd.analysis.reporting.statistics import fit_slope
from kerneltd.scripts.cli import main

GRID = {"steps": [200, 400, 800], "epsilon": [0.5, 0.8]}


def read(path):
    return list(csv.DictReader(io.StringIO(path.read_text(encoding="utf-8"))))


def test_one_worker_two_workers_and_dask_agree(circle):
    from distributed import LocalCluster

    grid = [GRID, {"agent": ["lstd"], "steps": [300]}, {"kernel": ["gaussian"], "steps": [1000]}]
    alone = ktd.sweep(grid, 3, jobs=1).rows
    assert ktd.sweep(grid, 3, jobs=2).rows == alone
    with LocalCluster(
        host="127.0.0.1", n_workers=1, threads_per_worker=2, dashboard_address=None
    ) as cluster:
        assert ktd.sweep(grid, 3, scheduler=cluster.scheduler_address).rows == alone
    direct = ktd.evaluate(ktd.KernelTD.from_theory(K2, 0.5, 800, -0.25), circle, 800, seed=2)
    assert alone[17]["squared_error"] == direct.squared_error


def test_a_killed_sweep_resumes_to_the_same_file(tmp_path):
    killed, whole = tmp_path / "killed.csv", tmp_path / "whole.csv"
    arguments = "--grid", "steps=2e4,2e5", "--seeds", 20, "--jobs", 1, "--out", killed
    with start_command("sweep", *arguments) as child:
        wait_until(lambda: killed.exists() and killed.read_bytes().count(b"\n") > 20, child)
        child.kill()
    killed.write_bytes(killed.read_bytes()[:-30])
    assert len(read(killed)) < 40
    for path in (killed, whole):
        ktd.sweep({"steps": [20_000, 200_000]}, 20, path, jobs=1)
    assert killed.read_bytes() == whole.read_bytes()


def in_semicolons(text):
    return text.replace(",", ";").replace(".", ",")


SPREADSHEETS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf16_tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "decimal_commas": lambda text: f"sep=;\nRésultats\n{in_semicolons(text)}".encode("cp1252"),
    "old_mac": lambda text: text.replace("\n", "\r").rstrip().encode(),
    "empty_rows": lambda text: text.replace("\n", "\n,,,\n\n").encode(),
}


@pytest.mark.parametrize("save", SPREADSHEETS.values(), ids=SPREADSHEETS)
def test_a_csv_that_a_spreadsheet_saved_resumes_without_running_again(save, tmp_path, monkeypatch):
    path = tmp_path / "sweep.csv"
    rows = ktd.sweep(GRID, 2, path, jobs=1).rows
    path.write_bytes(save(path.read_text()))
    monkeypatch.setattr("kerneltd.analysis.experiments.sweep.workers.run_cell", None)
    assert ktd.sweep(GRID, 2, str(path), jobs=1).rows == rows


def test_a_rounded_result_is_run_again_and_a_larger_grid_resumes(tmp_path):
    path = tmp_path / "sweep.csv"
    error = ktd.sweep({"steps": [200], "epsilon": [0.5]}, 1, path, jobs=1).rows[0]["squared_error"]
    path.write_text(path.read_text().replace(repr(error), f"{error:.3f}"))
    assert ktd.sweep(GRID, 2, path, jobs=1).rows == ktd.sweep(GRID, 2, jobs=1).rows


@pytest.mark.parametrize("other", [{"gamma": 0.6}, {"reward": lambda x: 2 * x}, {"seeds": 1}])
def test_other_settings_never_mix(other, tmp_path):
    path, first = tmp_path / "sweep.csv", {"seeds": 2, "reward": lambda x: x, "jobs": 1}
    ktd.sweep({"steps": [200]}, out=path, **first)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="other settings"):
        ktd.sweep({"steps": [200]}, out=path, **first | other)
    assert path.read_bytes() == before
    path.write_text("my,notes\n1,2\n")
    with pytest.raises(ValueError, match="would be lost"):
        ktd.sweep({"steps": [200]}, out=path, **first)


class Fragile(Recorder):
    def __init__(self, gamma, note):
        super().__init__(gamma)

    def update(self, observation, *rest):
        if observation[0] > 0.99:
            raise RuntimeError("too far")


def test_lost_cells_are_marked_and_never_vanish_from_a_mean(tmp_path):
    grid = [
        {"theta": [-1, 0], "steps": [200, 400]},
        {"agent": [Fragile], "agent_args.note": ["=1+1"], "steps": [50]},
    ]
    result = ktd.sweep(grid, 8, tmp_path / "sweep.csv", jobs=1)
    diverged, fine, fragile = result.curves
    assert (diverged.means, diverged.slope(), diverged.count("diverged")) == ([None] * 2, None, 16)
    assert fine.slope().low < fine.slope().value < 0
    assert 0 < fragile.count("failed") < 8
    assert fragile.means == [None]
    rows = read(tmp_path / "sweep.csv")
    assert "blew up at step" in rows[0]["cause"]
    assert {row["cause"] for row in rows[-8:]} == {"", "RuntimeError('too far')"}
    assert rows[-1]["agent_args.note"] == "'=1+1"


def test_slope_intervals_cover_when_seeds_are_shared():
    rng, steps, covered = np.random.default_rng(0), np.array([100, 300, 1000]), []
    for _ in range(400):
        noise = rng.gamma(4, size=(3, 15)) * rng.gamma(4, size=15)
        fit = fit_slope(steps, (steps[:, None] ** -0.6 * noise).tolist())
        covered.append(fit.low < -0.6 < fit.high)
    assert 0.9 < np.mean(covered) < 0.98


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({}, "grid is empty"),
        ({"steps": []}, "empty along steps"),
        ({"eps": [1]}, "unknown setting 'eps'"),
        ({"theta": [0, 2]}, r"\[-1, 1\]"),
        ({"radius": [1]}, "no effect"),
        ({"steps": range(10**12)}, "over the limit"),
    ],
)
def test_bad_grids(grid, message):
    with pytest.raises(ValueError, match=message):
        ktd.sweep(grid)


def test_an_unreachable_scheduler():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(ValueError, match="cannot reach a Dask scheduler"):
            ktd.sweep(GRID, scheduler=f"tcp://127.0.0.1:{closed.getsockname()[1]}")


def test_reproduce_meets_table_1(tmp_path, capsys):
    main(["reproduce", "--out", str(tmp_path), "--seeds", "12", "--jobs", "1"])
    table = {row["curve"]: row for row in read(tmp_path / "slopes.csv") if row["study"] == "table1"}
    for name in ("K₁, abs", "K₁, cos", "K₂, cos"):
        low, paper, high = (float(table[name][x]) for x in ("slope_low", "paper", "slope_high"))
        assert low < paper < high
    slope = f"{float(table['K₂, abs']['slope']):.2f}"
    assert re.search(f"K₂, abs.*{slope}", capsys.readouterr().out)
    report = (tmp_path / "report.md").read_text(encoding="utf-8")
    assert slope in report
    for figure in tmp_path.glob("*.png"):
        assert figure.name in report
        assert read(figure.with_suffix(".csv"))
    assert len(list(tmp_path.glob("*.png"))) == 9


def test_three_slopes_are_within_a_tenth_of_the_papers():
    cells = [
        {"order": s, "reward": r, "steps": range(510, 2011, 150)}
        for s, r in ((1, "abs"), (1, "cos"), (2, "cos"))
    ]
    slopes = [curve.slope().value for curve in ktd.sweep(cells, 60, jobs=1).curves]
    assert slopes == pytest.approx([-0.72, -0.64, -0.64], abs=0.1)


@pytest.mark.filterwarnings("ignore:step size")
def test_compare_shares_trajectories_and_reports_losses(tmp_path):
    recorders = []

    def recording():
        recorders.append(Recorder())
        return recorders[-1]

    evaluators = {
        "a|$": recording,
        "=b": recording,
        "td": lambda: ktd.KernelTD(ktd.DiracKernel(), 0.5),
        "wild": lambda: ktd.KernelTD(ktd.DiracKernel(), 0.5, 0, 9.0),
    }
    env, rng = gym.make("FiniteMRP-v0"), np.random.default_rng(0)
    result = ktd.compare(evaluators, env, 300, lambda _: rng.integers(1), 2, tmp_path)
    assert recorders[2].seen == recorders[3].seen != recorders[4].seen == recorders[5].seen
    rows = {row["evaluator"]: row for row in result.rows}
    assert rows["td"]["error_low"] < rows["td"]["error"] < rows["=b"]["error"]
    assert (rows["wild"]["error"], rows["wild"]["lost_runs"]) == (None, 2)
    assert "a\\|$" in str(result)
    assert read(result.folder / "comparison.csv")[1]["evaluator"] == "'=b"
    assert curve(result.folder / "td_seed1_1")[0] == result.steps
    with pytest.raises(ValueError, match="one gamma"):
        ktd.compare({"a": Recorder, "b": lambda: Recorder(0.9)}, env, 10)
