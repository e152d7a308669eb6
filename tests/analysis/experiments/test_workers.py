"""A parallel sweep equals a serial one, whatever the user did before it."""

import importlib
import os
import sys

import gymnasium as gym
import psutil
import pytest
from support import start_command, wait_until
from toy_envs import Steady

import kerneltd as ktd

CODE = """
import numpy as np
rng = np.random.default_rng()
def reward(x):
    return {} * x + float(open("offset.txt").read())
def policy(x):
    return rng.integers(2)
"""


def errors(jobs, **settings):
    rows = ktd.sweep({"steps": [200]}, 2, jobs=jobs, **settings).rows
    assert {row["status"] for row in rows} == {"ok"}, rows
    return [row["squared_error"] or row["held_out_error"] for row in rows]


def test_after_an_edit_a_reload_and_a_change_of_folder(tmp_path, monkeypatch):
    def both():
        seen.append(errors(1, reward="edited:reward"))
        assert errors(2, reward="edited:reward") == seen[-1]

    seen = []
    for name, factor in (("a", "1"), ("b", "300")):
        (tmp_path / name).mkdir()
        (tmp_path / name / "edited.py").write_text(CODE.format(factor))
        (tmp_path / name / "offset.txt").write_text(factor)
    monkeypatch.chdir(tmp_path / "a")
    monkeypatch.syspath_prepend(tmp_path / "a")
    errors(1, reward="edited:reward")
    (tmp_path / "a" / "edited.py").write_text(CODE.format("20"))
    both()  # edited, but not yet reloaded
    importlib.reload(sys.modules["edited"])
    both()
    monkeypatch.chdir(tmp_path / "b")
    both()
    assert 100 * seen[0][0] < seen[1][0] < seen[2][0] / 100


def test_with_an_env_registered_in_the_script_and_a_policy_that_holds_a_generator(tmp_path):
    class Paid(Steady):
        def step(self, action):
            return self.np_random.random(1), float(action), False, False, {}

    (tmp_path / "lucky.py").write_text(CODE.format(1))
    gym.register("Inner-v0", Paid)
    gym.register("Paid-v0", lambda: gym.make("Inner-v0"), max_episode_steps=20)
    settings = {"env": "Paid-v0", "policy": f"{tmp_path}/lucky.py:policy", "gamma": 0.5, "rank": 9}
    try:
        serial = errors(1, **settings)
        assert errors(2, **settings) == serial
    finally:
        del gym.registry["Paid-v0"], gym.registry["Inner-v0"]
    assert serial[0] != serial[1]


def test_with_a_setting_that_the_script_made_in_another_module(tmp_path, monkeypatch):
    (tmp_path / "tuned.py").write_text("SCALE = 1\n")
    monkeypatch.syspath_prepend(tmp_path)
    tuned = importlib.import_module("tuned")
    tuned.SCALE = 100
    assert errors(2, reward=lambda x: tuned.SCALE * x) == errors(1, reward=lambda x: 100 * x)


@pytest.mark.skipif(os.name == "nt", reason="reads the states of processes")
def test_the_workers_end_when_the_sweep_is_killed(tmp_path):
    out = tmp_path / "sweep.csv"
    with start_command(
        "sweep", "--grid", "steps=1e6", "--seeds", 999, "--jobs", 2, "--out", out
    ) as child:
        wait_until(lambda: out.exists() and out.read_bytes().count(b"\n") > 1, child)
        workers = psutil.Process(child.pid).children(recursive=True)
        child.kill()
        child.communicate(timeout=30)  # the pipes close when the last worker has gone
    assert len(workers) >= 2
    assert all(x.status() == psutil.STATUS_ZOMBIE for x in psutil.wait_procs(workers, 0.5)[1])
