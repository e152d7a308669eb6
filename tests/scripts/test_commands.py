import json
import os
import re
import shlex
import shutil
import signal
import sys

import gymnasium as gym
import numpy as np
import pytest
from matplotlib.image import imread
from support import ROOT, curve, python, start_command, wait_until
from tensorboard.backend.event_processing import plugin_event_accumulator

import kerneltd as ktd
from kerneltd.scripts.cli import main

PLUGIN = f"{(ROOT / 'examples' / 'binned_td.py').as_posix()}:BinnedTD"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys, undrawn):
    def command(line):
        main(shlex.split(line))
        output = capsys.readouterr().out
        return json.loads(output) if "--json" in line else output

    monkeypatch.chdir(tmp_path)
    return command


def test_train_with_no_arguments_is_the_papers_setting(run, circle, tmp_path):
    agent = ktd.KernelTD.from_theory(ktd.SplineKernel(2), 0.5, 2000, -0.25)
    logged = ktd.evaluate(agent, circle, 2000, callbacks=[ktd.Callback()])  # in the same batches
    error, text = logged.squared_error, run("train")
    assert f"{error:.4g}" in text
    assert "tensorboard --logdir runs" in text
    script = python(ROOT / "scripts" / "train.py", "--json")
    assert json.loads(script.stdout)["squared_error"] == error
    assert imread(tmp_path / "runs" / "KernelTD_2" / "figure.png").std() > 0.05


@pytest.mark.parametrize(
    "flags",
    [
        "--agent td --reward cos --order 1 --preset 1a",
        "--agent projected",
        "--agent projected --preset 2i",
        "--agent skip --epsilon 0.5 --radius 3",
        "--preset anytime --smoothness 2 --max-episode-steps 1",
        "--kernel matern --bandwidth 0.2 --rank 30 --approximation fourier --averaging tail",
        "--features support:harmonics --preset finite --trace-decay 0.5",
        "--kernel support:laplace --step-size 0.2 --regularization 0.001",
        f"--agent {PLUGIN} --agent-arg bins=10",
        "--env TorusMRP-v0 --env-arg dimensions=2 --agent td --order 1 --step-size 0.02",
        "--env RandomWalk5-v0 --gamma 1 --agent td",
        "--env LinearGaussian-v0 --gamma 0.5 --rank 40",
    ],
)
def test_the_logged_error_falls(flags, run):
    summary = run(f"train --steps 3e3 --json {flags}")
    errors = curve(summary["run_dir"])[1]
    assert errors[-1] == pytest.approx(summary["squared_error"])
    assert errors[-1] < errors[0] / 10


def test_a_function_as_policy_and_a_dataset(run, tmp_path):
    (tmp_path / "my_policies.py").write_text("def balance(x):\n    return int(x[2] > 0)\n")
    summary = run(
        "train --env CartPole-v1 --policy my_policies:balance --steps 500 --rank 30 --json"
    )
    assert summary["evaluator"].startswith("KernelLSTD")
    assert summary["squared_error"] is None
    np.savez("log.npz", **vars(ktd.collect(gym.make("CartPole-v1"), 500)))
    assert "held-out error" in run("train --dataset log.npz --rank 30")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("train --epsilon 0", "epsilon"),
        ("train --gamma 1", "episodes that end"),
        ("train --step-size -1", "step_size"),
        ("train --steps many", "whole number"),
        ("train --agent sarsa", "td, projected"),
        ("train --agent nowhere:Class", "cannot import"),
        ("train --kernel cubic", "spline, gaussian"),
        ("train --env Nowhere-v0", "write package:Nowhere-v0"),
        ("train --env some/Nowhere-v0", "write package:some/Nowhere-v0"),
        ("train --steps 10 --steps 20", "--steps is given 2 times"),
        ("train --agent td --agent lstd", "--agent is given 2 times"),
        ("train --epsilon 0.5 --env-arg epsilon=0.2", "give it once"),
        ("train --preset 2i", "no effect"),
        ("compare --agents td,td", "named twice"),
        ("sweep --grid steps=10,20 --steps 30", "give it once"),
        ("sweep --grid step-size=1 --grid step_size=2", "each name once"),
        ("train --env CartPole-v1 --epsilon 0.5", "epsilon"),
        ("train --radius 2", "no effect"),
        ("train --policy missing.zip", "no saved model"),
        (f"train --logdir {__file__}", "cannot write"),
        ("train --resume", "no checkpoint"),
        ("train --colour red", "--colour"),
        ("sweep --grid steps=", "empty"),
        ("sweep --grid size=1,2", "unknown setting"),
        ("compare --agent td,td2", "td2"),
        ("reproduce --max-steps 5", "at least"),
    ],
)
def test_bad_input_is_one_line_before_any_work(line, message, run, capsys, tmp_path):
    with pytest.raises(SystemExit) as exit_:
        run(line)
    (said,) = capsys.readouterr().err.splitlines()
    assert exit_.value.code
    assert message in said
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(os.name == "nt", reason="sends SIGINT")
def test_ctrl_c_then_resume_equals_an_unbroken_run(run, tmp_path):
    def listen():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    flags, folder = ["--steps", "2e6", "--epsilon", "0.3"], tmp_path / "runs" / "KernelTD_1"
    with start_command("train", *flags, preexec_fn=listen) as child:
        wait_until((folder / "checkpoint.npz").exists, child)
        child.send_signal(signal.SIGINT)
        said = child.communicate()[1]
    assert child.returncode == 130
    assert "--resume" in said
    assert "Traceback" not in said
    assert 0 < ktd.load(folder / "checkpoint.npz").steps < 2e6
    resumed, whole = run("train --resume --json"), run(f"train --json {' '.join(flags)}")
    assert resumed["squared_error"] == whole["squared_error"]
    assert curve(folder) == curve(whole["run_dir"])


def test_resume_extends_a_run_and_refuses_other_settings(run, capsys):
    flags = "--env CartPole-v1 --agent td --kernel support:laplace --json"
    folder = run(f"train {flags} --steps 200")["run_dir"]
    with pytest.raises(SystemExit):
        run(f"train --resume {folder} --gamma 0.5")
    assert "gamma" in capsys.readouterr().err
    resumed = run(f"train --resume {folder} --steps 400 --json")
    whole = run(f"train {flags} --steps 400")
    assert resumed["held_out_error"] == pytest.approx(whole["held_out_error"], rel=1e-12)
    assert resumed["held_out_error"] < curve(folder, "held_out/return_mse")[1][0]


def test_the_other_commands(run):
    rows = run(f"compare --agent td,lstd --agent {PLUGIN} --seeds 2 --steps 500 --json")["rows"]
    assert min(rows, key=lambda row: row["error"])["evaluator"] == "lstd"
    assert run("sweep --jobs 1 --json")["curves"][0]["slope"]["high"] < 0
    assert "epsilon=0.5" in run("sweep --grid epsilon=0.5,1 --seeds 2 --jobs 1")


def test_help_is_light_and_the_main_job_needs_no_torch(tmp_path):
    program = """
import sys
from kerneltd.scripts.cli import main
for command in ([], ["train"], ["sweep"], ["compare"], ["reproduce"]):
    main([*command, "--help"])
assert not {"numba", "matplotlib"} & set(sys.modules)
sys.modules["torch"] = sys.modules["stable_baselines3"] = None
main(["train"])
assert not [name for name in sys.modules if ".lstd" in name or ".offpolicy" in name]
from kerneltd import *
"""
    result = python("-c", program, cwd=tmp_path)
    assert "squared error" in result.stdout
    assert result.returncode == 0, result.stderr


def test_it_works_when_no_cache_folder_is_writable():
    """Root can write anywhere, so numba's test of a folder is made to fail."""
    program = """
import tempfile
def refuse(*args, **kwargs):
    raise PermissionError
tempfile.TemporaryFile = refuse
import kerneltd as ktd
from kerneltd.agents.kernels import radial
print(ktd.GaussianKernel()([0.0])[0, 0], type(radial._gaussian._cache).__name__)
"""
    assert python("-c", program).stdout.split() == ["1.0", "NullCache"]


def test_users_code_in_files(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "own_code.py").write_text(
        "import gymnasium as gym, kerneltd as ktd\n"
        "gym.register('Short-v0', gym.spec('BoyanChain-v0').entry_point, kwargs={'states': 4})\n"
        "def stubborn(gamma): return ktd.KernelLSTD(0.9)\n"
    )
    command = shlex.split("train --env own_code.py:Short-v0 --gamma 1 --steps 300 --json")
    try:
        main(command)
        assert json.loads(capsys.readouterr().out)["start_value"]["estimate"] == pytest.approx(
            -6, abs=0.3
        )
        with pytest.raises(SystemExit):
            main([*command, "--agent", "own_code.py:stubborn"])
        assert "was given gamma 1.0 but has 0.9" in capsys.readouterr().err
    finally:
        gym.registry.pop("Short-v0", None)


@pytest.mark.filterwarnings("default:the step size and regularisation stay")
@pytest.mark.usefixtures("undrawn")
def test_resuming_past_a_presets_budget_warns(tmp_path, capsys):
    main(["train", "--logdir", str(tmp_path)])
    main(["train", "--logdir", str(tmp_path), "--resume", "--steps", "3000"])
    assert "stay as they were for 2,000 steps" in capsys.readouterr().err


@pytest.mark.parametrize("flags", ["--preset anytime", "--env RandomWalk5-v0 --agent td"])
@pytest.mark.usefixtures("undrawn")
def test_resuming_with_no_budget_does_not_warn(flags, tmp_path, capsys):
    main(["train", "--logdir", str(tmp_path), "--steps", "200", *flags.split()])
    main(["train", "--logdir", str(tmp_path), "--resume", "--steps", "300"])
    assert "warning" not in capsys.readouterr().err


def test_users_code_finds_its_neighbours_and_the_path_is_put_back(run, tmp_path):
    (tmp_path / "far").mkdir()
    (tmp_path / "far" / "far_helper.py").write_text("def push(x):\n    return int(x[2] > 0)\n")
    (tmp_path / "far" / "far_policy.py").write_text(
        "def act(x):\n    import far_helper\n    return far_helper.push(x)\n"
    )
    before = list(sys.path)
    flags = "--env CartPole-v1 --policy far/far_policy.py:act --steps 300 --rank 20 --json"
    assert run(f"train {flags}")["start_value"]["estimate"] > 28  # a random policy has 19
    assert sys.path == before


def test_any_evaluator_can_add_to_the_summary(run, tmp_path):
    (tmp_path / "chatty.py").write_text(
        "from support import Recorder\n"
        "class Chatty(Recorder):\n"
        "    def run_summary(self): return {'rows_kept': len(self.seen)}\n"
    )
    assert run("train --agent chatty:Chatty --steps 30 --json")["rows_kept"] == 30
    assert re.search(r"rows kept +30", run("train --agent chatty:Chatty --steps 30"))


def test_the_preset_is_named_with_its_floor(run):
    assert re.search(r"preset +1b, Theorem 1\(b\)", run("train"))
    text = run("compare --agents td,projected --seeds 3")
    floor = float(re.search(r"2ii, Theorem 2\(ii\).* error of ([\d.]+): try --preset 2i", text)[1])
    default, better = (
        run(f"compare --agents td,projected --seeds 3 --json {flags}")["rows"]
        for flags in ("", "--preset 2i")
    )
    assert [row["preset"] for row in better] == ["1b", "2i"]
    assert default[1]["error"] == pytest.approx(floor, rel=0.25)
    assert better[1]["error"] < floor / 5


def test_a_first_resume_repeats_no_step_in_tensorboards_loader(run, tmp_path):
    folder = tmp_path / run("train --preset anytime --steps 100 --json")["run_dir"]
    early = (folder / "checkpoint.npz").read_bytes()
    shutil.rmtree(folder)
    run("train --preset anytime --steps 1000")
    (folder / "checkpoint.npz").write_bytes(early)  # as if the run had been killed
    run("train --resume --steps 1000")
    loaded = plugin_event_accumulator.EventAccumulator(str(folder), {"tensors": 0}).Reload()
    steps = [event.step for event in loaded.Tensors("error/l2_squared")]
    assert steps == sorted(set(steps)) == curve(folder)[0]
    assert {1, 100, 1000} <= set(steps)
