"""Windows will not replace a file that another program holds, and quotes differently."""

import json
import os
from pathlib import Path

import pytest

import kerneltd as ktd
from kerneltd.core.printing import shell_word
from kerneltd.scripts.cli import main


@pytest.fixture
def held(monkeypatch):
    """The number of times that replacing each file name will fail, as it would on Windows."""
    failures, replace = {}, os.replace

    def refusing(source, target, **options):
        if failures.get(Path(target).name, 0) > 0:
            failures[Path(target).name] -= 1
            raise PermissionError(13, "Access is denied")
        replace(source, target, **options)

    monkeypatch.setattr(os, "replace", refusing)
    monkeypatch.setattr("kerneltd.core.files._PAUSES", (0, 0, 0, 0))
    return failures


def test_a_scanner_is_waited_for_and_a_lasting_hold_loses_nothing(held, tmp_path):
    held["agent.npz"] = 3
    ktd.KernelLSTD(0.25).save(tmp_path / "agent.npz")
    held["agent.npz"] = 99
    with pytest.raises(PermissionError, match=r"agent\.new\.npz"):
        ktd.KernelLSTD(0.75).save(tmp_path / "agent.npz")
    assert [ktd.load(path).gamma for path in sorted(tmp_path.iterdir())] == [0.75, 0.25]


@pytest.mark.filterwarnings("default:.*open in another program")
@pytest.mark.usefixtures("undrawn")
def test_a_run_ends_and_resumes_while_its_files_are_held(held, tmp_path, capsys):
    def train(*flags):
        main(["train", "--json", "--logdir", str(tmp_path), *flags])
        return json.loads(capsys.readouterr().out)

    whole = train("--preset", "anytime", "--steps", "600", "--name", "whole")
    train("--preset", "anytime", "--steps", "200")
    held.update({"checkpoint.npz": 999, "figure.png": 999})
    summary = train("--resume", "--steps", "400")
    assert ktd.load(summary["checkpoint"]).steps == 400
    assert Path(summary["figure"]).name == "figure.new.png"
    held.clear()
    main(["train", "--json", "--logdir", str(tmp_path), "--resume", "--steps", "600"])
    said = capsys.readouterr()
    assert "at step 400" in said.err
    assert json.loads(said.out)["squared_error"] == pytest.approx(whole["squared_error"])


def test_a_sweep_keeps_its_results_while_a_spreadsheet_holds_the_csv(held, tmp_path, monkeypatch):
    path = tmp_path / "sweep.csv"
    ktd.sweep({"steps": [100]}, 2, path, jobs=1)
    held["sweep.csv"] = 999
    with pytest.warns(UserWarning, match="open in another program"):
        rows = ktd.sweep({"steps": [100, 200]}, 2, path, jobs=1).rows
    held.clear()
    monkeypatch.setattr("kerneltd.analysis.experiments.sweep.workers.run_cell", None)
    assert ktd.sweep({"steps": [100, 200]}, 2, path, jobs=1).rows == rows
    assert list(tmp_path.iterdir()) == [path]


def test_printed_paths_are_quoted_for_the_users_shell(monkeypatch):
    monkeypatch.setattr("sys.platform", "linux")
    assert shell_word("my runs/a") == "'my runs/a'"
    monkeypatch.setattr("sys.platform", "win32")
    assert [shell_word(x) for x in (r"runs\a_1", r"R&D\my runs")] == [r"runs\a_1", r'"R&D\my runs"']
