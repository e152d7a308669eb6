import copy
import io
import json
import pickle
import subprocess
import sys
import zipfile

import joblib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import assert_agree
from support import (
    EVALUATORS,
    FIXTURES,
    GRID,
    K2,
    RELEASED,
    SUPPLIED,
    fixed_walk,
    laplace,
    wait_until,
)

import kerneltd as ktd


@pytest.mark.parametrize("name", EVALUATORS)
@given(cut=st.integers(0, 300))
@settings(max_examples=3)
def test_saving_and_continuing_equals_an_unbroken_run(name, cut, tmp_path):
    agent, path = EVALUATORS[name](), tmp_path / "agent.npz"
    agent.update_batch(fixed_walk(0, cut))
    agent.save(str(path))
    loaded = ktd.load(path, **SUPPLIED.get(name, {}))
    twins = [loaded, copy.deepcopy(agent), pickle.loads(pickle.dumps(agent))]
    for each in (agent, *twins):
        each.update_batch(fixed_walk(cut, 400))
    for twin in twins:
        assert twin.settings() == agent.settings()
        assert_agree(twin.predict(GRID), agent.predict(GRID))


def continued(agent):
    agent.update_batch(fixed_walk(100, 200))
    return agent.predict(GRID)


def test_agents_go_on_in_a_worker_which_gets_read_only_arrays():
    agents = [make() for make in EVALUATORS.values()]
    for agent in agents:
        agent.update_batch(fixed_walk(0, 100))
    remote = joblib.Parallel(2, max_nbytes=0)(map(joblib.delayed(continued), agents))
    for agent, predictions in zip(agents, remote, strict=True):
        assert_agree(continued(agent), predictions)


@pytest.mark.parametrize("name", RELEASED)
def test_version_1_files_still_open_and_continue(name):
    """Each fixture is `EVALUATORS[name]` after `fixed_walk(0, 100)`. Never write them again."""
    fresh = EVALUATORS[name]()
    fresh.update_batch(fixed_walk(0, 100))
    stored = ktd.load(FIXTURES / f"{name}.npz", **SUPPLIED.get(name, {}))
    # Ties between Cholesky pivots may fall differently on another processor.
    tolerance = 0.05 if name == "cholesky" else 1e-8
    assert_agree(stored.predict(GRID), fresh.predict(GRID), tolerance)
    assert_agree(continued(stored), continued(fresh), tolerance)


@pytest.mark.parametrize("version", ["v1/tree_deep", "v2/tree"])
def test_large_spline_files_open_and_continue(version, tmp_path):
    """Each is this agent after a batch, and then 50 single steps. Never write them again."""
    steps = 1500
    fresh = ktd.KernelTD(K2, 0.5, 0.05, 0.1, "polyak", trace_decay=0.7)
    fresh.update_batch(golden_walk(0, steps))
    stored = ktd.load(FIXTURES.parent / f"{version}.npz")
    stored.save(tmp_path / "again.npz")
    twins = stored, ktd.load(tmp_path / "again.npz")
    for more in (golden_walk(steps, steps), golden_walk(steps, 2 * steps)):
        for agent in (fresh, *twins):
            agent.update_batch(more)
        assert_agree(stored.predict(GRID), fresh.predict(GRID), 1e-9)
        assert_agree(twins[1].predict(GRID), stored.predict(GRID))


def golden_walk(first, last):
    x = np.arange(first, last + 1) * 0.6180339887498949 % 1
    return ktd.Transitions(x[:-1], np.abs(x[:-1] - 0.4), x[1:])


def test_users_code_must_be_supplied_again(tmp_path):
    def schedule(k):
        return 0.1 / k

    path = tmp_path / "agent.npz"
    ktd.KernelTD(laplace, 0.5, 0, schedule).save(path)
    with pytest.raises(ValueError, match=r"load\(path, kernel=\.\.\., step_size=\.\.\.\)"):
        ktd.load(path, kernel=laplace)
    with pytest.raises(TypeError, match="needs no gamma"):
        ktd.load(path, kernel=laplace, step_size=schedule, gamma=0.9)
    assert ktd.load(path, kernel=laplace, step_size=schedule).step_size is schedule


@given(st.data())
@settings(max_examples=150)
def test_a_cut_or_corrupted_file_is_refused_or_unharmed(tmp_path, draws):
    whole, path = (FIXTURES / "tree.npz").read_bytes(), tmp_path / "agent.npz"
    at = draws.draw(st.integers(0, len(whole) - 1))
    tail = draws.draw(st.sampled_from([b"", bytes([whole[at] ^ 0x55]) + whole[at + 1 :]]))
    path.write_bytes(whole[:at] + tail)
    try:
        outcome = ktd.load(path).predict(GRID).tolist()
    except ValueError as error:
        outcome = "agent.npz" in str(error)
    assert outcome in (True, ktd.load(FIXTURES / "tree.npz").predict(GRID).tolist())


@pytest.mark.parametrize("name", ["tree_tail", "table", "dense", "cholesky", "lstd", "../v2/tree"])
@given(st.data())
@settings(max_examples=20)
def test_an_edited_array_is_refused_or_harmless(name, tmp_path, draws):
    arrays = dict(np.load(FIXTURES / f"{name}.npz"))
    key = draws.draw(st.sampled_from(sorted(set(arrays) - {"header"})))
    array, edit = arrays.pop(key), draws.draw(st.sampled_from(["drop", "cut", -1, 0, 3, 10**6]))
    if edit == "cut":
        arrays[key] = np.atleast_1d(array)[:-1]
    elif edit != "drop" and array.size:
        array.flat[draws.draw(st.integers(0, array.size - 1))] = edit
        arrays[key] = array
    np.savez(tmp_path / "agent.npz", **arrays)
    try:
        outcome = np.isfinite(continued(ktd.load(tmp_path / "agent.npz"))).all()
    except (ValueError, ktd.DivergenceError) as error:
        outcome = "damaged" in str(error) or "blew up" in str(error)
    assert outcome


def test_foreign_newer_and_oversized_files(tmp_path, monkeypatch):
    def refused(message):
        with pytest.raises(ValueError, match=message):
            ktd.load(path)

    path = tmp_path / "agent.npz"
    np.savez(path, weights=np.ones(3))
    refused("not a kerneltd agent")
    np.savez(path, header=np.array([print], dtype=object))
    refused("plain arrays")
    np.savez(path, header=json.dumps({"format": "kerneltd-agent", "version": 3}))
    refused("upgrade kerneltd")
    claim = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        claim, {"descr": "<f8", "fortran_order": False, "shape": (10**13,)}
    )
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("header.npy", claim.getvalue())
    refused("not the size that it claims")
    np.savez_compressed(path, zeros=np.zeros(10**6))
    monkeypatch.setattr("kerneltd.core.files.MAX_BYTES", 10**6)
    refused("over the limit")


def test_a_process_killed_during_a_save_leaves_the_previous_file(tmp_path):
    path = tmp_path / "agent.npz"
    ktd.KernelTD(K2, 0.25).save(path)
    # The child stalls once half of its file is written.
    program = """
import sys, time, numpy as np, kerneltd as ktd
def stall(file, **arrays):
    file.write(b"PK half a file"); file.flush(); time.sleep(100)
np.savez = stall
ktd.KernelTD(ktd.SplineKernel(), 0.75).save(sys.argv[1])
"""
    with subprocess.Popen([sys.executable, "-c", program, path]) as child:
        wait_until(
            lambda: any(b"half a" in file.read_bytes() for file in tmp_path.iterdir()), child
        )
        child.kill()
    assert ktd.load(path).gamma == 0.25
