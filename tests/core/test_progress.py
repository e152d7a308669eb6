"""Long phases show on a terminal, here a real one whose other end the test reads."""

import contextlib
import os
import subprocess
import sys
import time

import gymnasium as gym
import pytest
from support import Recorder

import kerneltd as ktd
from kerneltd.core import progress

termios = pytest.importorskip("termios")


@pytest.fixture
def shown(monkeypatch):
    """A function that does some work, and gives what the terminal showed."""

    def show(work, delay=0):
        monkeypatch.setattr(progress, "_DELAY", delay)
        monkeypatch.setattr(progress, "_REFRESH", 0.1)
        reader, writer = os.openpty()
        termios.tcsetwinsize(writer, (24, 100))
        os.set_blocking(reader, False)
        with open(reader, "rb", 0) as seen, open(writer, "w") as terminal:
            with contextlib.redirect_stderr(terminal):
                work()
            print("end", file=terminal, flush=True)
            time.sleep(0.05)
            return seen.read(10**6).decode(errors="replace")

    return show


def slow_env():
    def waiting(reward):
        time.sleep(0.001)
        return reward

    return gym.wrappers.TransformReward(gym.make("CartPole-v1"), waiting)


def test_each_phase_of_a_run_shows_with_its_count(shown):
    text = shown(lambda: ktd.evaluate(ktd.KernelLSTD(0.9, rank=20), slow_env(), 310))
    assert text.index("held-out steps") < text.index("learning") < text.index("fitting 310")
    assert len({part[-3:] for part in text.split("/310 ")}) > 2  # the count moves within a batch


def test_rollouts_and_logs_show(shown):
    assert "rollouts" in shown(
        lambda: ktd.monte_carlo_values(slow_env(), None, 0.5, states=2, rollouts=2)
    )
    log = {"obs": range(999), "reward": [1] * 999, "terminated": [1] * 999}
    assert "reading the log" in shown(lambda: ktd.load_dataset(log))


def test_quick_work_shows_nothing(shown):
    assert shown(lambda: ktd.collect(gym.make("CartPole-v1"), 9), delay=5).split() == ["end"]


@pytest.mark.parametrize("bar", [False, True])
def test_the_runs_of_a_comparison_show_their_phases(shown, bar):
    options = {"seeds": 2, "held_out": 20, "progress": bar}
    text = shown(lambda: ktd.compare({"zero": Recorder}, slow_env(), 150, **options))
    assert "learning" in text
    assert ("0/2 " in text) == bar


@pytest.mark.parametrize("disabled", [False, True])
def test_tqdm_disable_hides_both_kinds_of_bar(shown, disabled):
    program = """
import time
from kerneltd.core.progress import phase, progress_bar
with phase("waiting"):
    time.sleep(1.5)
with progress_bar(2, "run", True):
    pass
"""
    env = {k: v for k, v in os.environ.items() if k != "TQDM_DISABLE"}
    env |= {"TQDM_DISABLE": "1"} if disabled else {}
    command = sys.executable, "-c", program
    text = shown(lambda: subprocess.run(command, env=env, stderr=sys.stderr, check=True))
    assert ("waiting" in text, "0/2" in text) == (not disabled, not disabled)
