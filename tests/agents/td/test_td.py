"""The recursion, in every variant and representation, against a plain dense one."""

import math
import tracemalloc
import warnings

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import assert_agree, assert_close, dense_td, spline
from sklearn.gaussian_process.kernels import RBF
from support import GRID, K2, harmonics, type_name

import kerneltd as ktd
from kerneltd.core.memory import total_memory

AVERAGES = ("exponential", "last", "tail", "polyak")
VARIANTS = {
    "plain": (ktd.KernelTD, {}),
    "traces": (ktd.KernelTD, {"trace_decay": 0.8}),
    "projected": (ktd.ProjectedKernelTD, {"radius": 0.7}),
    "skip": (ktd.SkipKernelTD, {"radius": 0.7, "skip": 3}),
}
PATHS = {
    "tree1": (ktd.SplineKernel(1), spline(1)),
    "tree2": (K2, spline(2)),
    "dense3": (ktd.SplineKernel(3), spline(3)),
    "table": (ktd.DiracKernel(), lambda X, Y: 1.0 * (X == Y.T)),
    "linear": (ktd.LinearKernel(harmonics), lambda X, Y: harmonics(X) @ harmonics(Y).T),
    "scikit": (RBF(0.2), RBF(0.2)),
}


def assert_matches(path, variant, data, sizes, regularization=0.05, step_size=0.1, **changes):
    (kernel, gram), (kind, options) = PATHS[path], VARIANTS[variant]
    queries = np.r_[GRID, data.observations.ravel()[::5], data.observations.ravel()[-8:]]
    options = options | changes
    expected = dense_td(gram, data, queries, 0.9, regularization, step_size, **options)
    for averaging in AVERAGES:
        agent, done = kind(kernel, 0.9, regularization, step_size, averaging, **options), 0
        for size in [*sizes, len(data)]:
            part, done = data[done : done + size], done + size
            if len(part) == 1:
                agent.update(*next(iter(part)))
            else:
                agent.update_batch(part)
        assert_close(agent.predict(queries), expected[averaging])
        assert_close(agent.predict_last(queries), expected["last"])
        assert agent.rkhs_norm == pytest.approx(expected["norm"], rel=1e-7, abs=1e-9)
    return agent


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("sizes", [[1] * 400, [1, 0, 2, 131, 1, 57]], ids=["steps", "batches"])
def test_every_variant_equals_the_dense_recursion(path, variant, sizes, data):
    assert_matches(path, variant, data, sizes)


@pytest.mark.parametrize("path", ["tree1", "tree2", "table", "linear", "dense3"])
@given(
    variant=st.sampled_from(list(VARIANTS)),
    seed=st.integers(0, 10**6),
    count=st.integers(3, 300),
    states=st.integers(1, 300),
    shrinkage=st.sampled_from([0, 1e-3, 0.1, 0.5, 1.0]),
    sizes=st.lists(st.integers(0, 40), max_size=6),
)
def test_any_trajectory(path, variant, seed, count, states, shrinkage, sizes):
    rng = np.random.default_rng(seed)
    x = rng.choice(rng.uniform(-2, 3, states), count + 1)
    flags = rng.random((2, count)) < 0.1
    data = ktd.Transitions(x[:-1], rng.normal(size=count), x[1:], *flags)
    assert_matches(path, variant, data, sizes, shrinkage / 0.0625, 0.0625)


@pytest.mark.parametrize("path", ["tree1", "tree2", "table", "linear"])
@pytest.mark.parametrize(
    ("variant", "regularization", "changes"),
    [("plain", 5.0, {}), ("traces", 5.0, {}), ("projected", 0.01, {"radius": 1e-3})],
)
def test_long_runs_with_strong_shrinkage(path, variant, regularization, changes, circle):
    data = ktd.collect(circle, 3000)
    data.rewards += 0.5
    agent = assert_matches(path, variant, data, [], regularization, **changes)
    loose = ktd.KernelTD(PATHS[path][0], 0.9, 0, 0.1)
    loose.update_batch(data)
    assert 0 < agent.rkhs_norm < loose.rkhs_norm / 5  # so the shrinkage was strong
    projected = agent.diagnostics().get("td/projection_rate")
    assert projected == (pytest.approx(1) if variant == "projected" else None)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("shrinkage", [1e-4, 0.5])
def test_a_deep_tree_equals_the_dense_path(order, shrinkage, circle):
    kernel, data = ktd.SplineKernel(order), ktd.collect(circle, 8000)
    tree, dense = (
        ktd.KernelTD(k, 0.5, shrinkage / 0.1, 0.1, "polyak") for k in (kernel, kernel.__call__)
    )
    tree.update_batch(data), dense.update_batch(data)
    assert (tree.representation, dense.representation) == ("tree", "dense")
    assert_agree(tree.predict(GRID), dense.predict(GRID), 1e-8)


def test_very_many_steps_of_strong_shrinkage_lose_no_digits(circle):
    """With 16 states, a table of values is an independent route that stays linear in n."""
    data = ktd.collect(circle, 300_000)
    here, there = ((16 * x[:, 0]).astype(int) for x in data.points())
    states = np.arange(16)[:, None] / 16
    gram, values, total = spline(2)(states, states), np.zeros(16), np.zeros(16)
    for i, reward, j in zip(here.tolist(), data.rewards.tolist(), there.tolist(), strict=True):
        total += values
        values = 0.5 * values + 0.1 * (reward + 0.9 * values[j] - values[i]) * gram[i]
    agent = ktd.KernelTD(K2, 0.9, 5.0, 0.1, "polyak")
    agent.update_batch(ktd.Transitions(here / 16, data.rewards, there / 16))
    assert_close(agent.predict(states), total / len(data))


ARRANGEMENTS = {
    "sorted": lambda n: np.arange(n) / n,
    "reversed": lambda n: -np.arange(n) / n,
    "identical": lambda n: np.full(n, 0.3),
    "packed": lambda n: 0.7 + 1e-11 * np.random.default_rng(0).random(n),
    "edges": lambda n: np.resize([0.0, -0.0, 1.0, -1e-20, 1e-300, 1 - 2**-53, 0.5], n),
}


@pytest.mark.parametrize("name", ARRANGEMENTS)
def test_awkward_points_give_the_dense_answer_and_few_runs(name):
    def walk(n):
        x = ARRANGEMENTS[name](n + 1)
        return ktd.Transitions(x[:-1], np.cos(np.arange(n)) + 1, x[1:])

    assert_matches("tree1", "plain", walk(1200), [])
    assert_matches("tree2", "plain", walk(1200), [])
    agent = ktd.KernelTD(K2, 0.5)
    agent.update_batch(walk(100_000))
    tree = agent._average.recursion.representation.state()
    assert len(tree["pending"]) <= 10
    assert len(tree["centres"]) <= 10 * (len(np.unique(walk(100_000).observations)) + 4)


@given(
    order=st.sampled_from("12"),
    variant=st.sampled_from(list(VARIANTS)),
    points=st.sampled_from([*ARRANGEMENTS, "random", "few"]),
    shrinkage=st.sampled_from([0, 1e-3, 0.1, 1.0]),
    sizes=st.lists(st.sampled_from([1, 1, 2, 100, 129, 512, 513, 700]), max_size=8),
    seed=st.integers(0, 10**6),
)
@settings(max_examples=25)
def test_sorted_batches_mixed_with_single_steps(order, variant, points, shrinkage, sizes, seed):
    """Batches of over 512 updates are sorted in advance, and the others are not."""
    rng, n = np.random.default_rng(seed), 2000
    draws = {"random": rng.random, "few": lambda n: rng.integers(7, size=n) / 7}
    x = (ARRANGEMENTS | draws)[points](n + 1)
    there = np.where(rng.random(n) < 0.1, rng.random(n), x[1:])
    data = ktd.Transitions(x[:-1], rng.normal(size=n) + 1, there, *rng.random((2, n)) < 0.05)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of the breaks
        assert_matches(f"tree{order}", variant, data, sizes, shrinkage / 0.0625, 0.0625)


def test_many_single_steps_make_few_runs_and_equal_one_batch(circle):
    data = ktd.collect(circle, 6000)
    stepped, batched = (ktd.KernelTD(K2, 0.9, 0.1, 0.1, trace_decay=0.5) for _ in range(2))
    batched.update_batch(data)
    for transition in data:
        stepped.update(*transition)
    assert_agree(stepped.predict(GRID), batched.predict(GRID), 1e-10)
    assert len(stepped._average.recursion.representation.state()["pending"]) <= 8


def test_schedules_count_updates(data):
    decaying = ktd.PowerSchedule(0.3, 0.5, 2)
    assert decaying(2) == pytest.approx(0.15)
    assert_matches("tree2", "skip", data, [1, 1, 1, 50], lambda k: 1 / k, decaying)
    assert_matches("dense3", "plain", data, [1, 50], decaying, lambda k: 0.2 / math.sqrt(k))


@pytest.mark.parametrize("averaging", AVERAGES)
def test_every_prefix_is_right_and_predicting_changes_nothing(averaging, data):
    watched, quiet = (ktd.KernelTD(K2, 0.9, 2.0, 0.1, averaging) for _ in range(2))
    for n, transition in enumerate(data[:40], 1):
        watched.update(*transition), quiet.update(*transition)
        expected = dense_td(spline(2), data[:n], GRID, 0.9, 2.0, 0.1)[averaging]
        assert_close(watched.predict(GRID), expected)
    np.testing.assert_array_equal(watched.predict(GRID), quiet.predict(GRID))


def test_traces_credit_the_last_reward_and_then_end():
    agent = ktd.KernelTD(ktd.DiracKernel(), 1.0, 0, 0.5, "last", trace_decay=0.5)
    agent.update(0, 0, 1), agent.update(1, 8, 2, terminated=True), agent.update(2, 4, 3)
    assert agent.predict([0, 1, 2]).tolist() == [2, 4, 2]


def test_the_dense_path_never_holds_a_square_array(circle):
    agent, data = ktd.KernelTD(ktd.GaussianKernel(0.1), 0.5), ktd.collect(circle, 8000)
    agent.update_batch(data[:10])
    tracemalloc.start()
    agent.update_batch(data), agent.predict(data.observations)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 8000**2 / 50


def test_presets_follow_the_table():
    n, theta, log = 4000, 0.5, math.log(4000)
    for preset, offset, averaging in (("1a", 3, "last"), ("1b", 2, "exponential")):
        agent = ktd.KernelTD.from_theory(K2, 0.5, n, theta, preset=preset, regularization_scale=2)
        lam = 2 * n ** (-1 / (offset + theta))
        assert (agent.regularization, agent.step_size) == pytest.approx((lam, log / (lam * n)))
        assert agent.averaging == averaging
    lam, agent = n**-0.4, ktd.KernelTD.from_theory(K2, 0.5, n, theta, preset="1c")
    steps = agent.step_size(1999), agent.step_size(2000)
    assert steps == pytest.approx((2 * log / (lam * n), 1 / (lam * 2000)))
    assert agent.averaging == "tail"
    agent = ktd.KernelTD.from_theory(K2, 0.5, 400, preset="finite")
    assert (agent.regularization, agent.step_size, agent.averaging) == (0, 0.05, "polyak")
    agent = ktd.ProjectedKernelTD.from_theory(K2, 0.5, n, theta, radius=3)
    assert (agent.regularization, agent.step_size) == pytest.approx((lam, log / (2 * lam * n)))
    skipping = ktd.SkipKernelTD.from_theory(K2, 0.5, n, theta, radius=3, mixing_rate=0.8)
    assert skipping.skip == math.ceil(math.log(1 / agent.step_size) / math.log(1 / 0.8) + 1)
    assert ktd.SkipKernelTD.from_theory(K2, 0.5, n, theta, mixing_rate=0).skip == 1
    agent = ktd.ProjectedKernelTD.from_theory(K2, 0.5, n, theta, reward_norm=0.6)
    assert agent.radius == pytest.approx(math.sqrt(1 + math.pi**4 / 45) * 0.6 * n ** (1 / 4.5))


def test_the_anytime_preset_keeps_improving(circle):
    agent = ktd.KernelTD.from_theory(K2, 0.5, theta=-0.25, preset="anytime")
    errors = ktd.evaluate(agent, circle, 200_000, log_steps=[2000, 20_000]).history[
        "error/l2_squared"
    ]
    assert (errors[1:] < errors[:-1] / 2).all()


@pytest.mark.parametrize(
    ("epsilon", "steps", "published"),
    [(0.8, 510, 0.0115), (0.8, 2010, 0.0039), (0.2, 510, 0.110), (0.2, 2010, 0.034)],
)
def test_the_authors_four_points(epsilon, steps, published):
    env = gym.make("KernelMRP-v0", epsilon=epsilon)
    errors = [
        ktd.evaluate(
            ktd.KernelTD.from_theory(K2, 0.5, steps, -0.25), env, steps, seed=seed
        ).squared_error
        for seed in range(60)
    ]
    assert np.mean(errors) == pytest.approx(published, rel=0.3)


@pytest.mark.parametrize(
    "kernel", [K2, ktd.SplineKernel(3), ktd.LinearKernel(harmonics)], ids=type_name
)
def test_an_unstable_run_warns_and_then_names_its_step(kernel, data):
    with warnings.catch_warnings(record=True, action="always") as caught:
        agent = ktd.KernelTD(kernel, 0.5, 0, 5.0)
        with pytest.raises(ktd.DivergenceError, match=r"step \d+.*lower step_size") as blown:
            agent.update_batch(data)
    assert ["unstable" in str(warning.message) for warning in caught] == [True]
    assert blown.value.step == agent.steps + 1 < len(data)
    assert np.isfinite(agent.predict(GRID)).all()


def test_a_long_dense_run_says_so_at_the_start(circle):
    with pytest.warns(RuntimeWarning, match="rank=200"):
        ktd.KernelTD(ktd.GaussianKernel(), 0.5).prepare(circle.observation_space, 10**6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"gamma": 1.1}, r"gamma must be in \[0, 1\]"),
        ({"step_size": 0}, "step_size"),
        ({"step_size": lambda k: -1}, "step_size"),
        ({"regularization": -1}, "regularization"),
        ({"radius": 0}, "radius"),
        ({"skip": 0}, "skip"),
        ({"skip": 2.5}, "whole number"),
        ({"averaging": "mean"}, "exponential, last"),
        ({"kernel": "spline"}, "kernel must be"),
        ({"rank": 0}, "rank must be at least 1"),
        ({"rank": 10**6}, "rank must be at most"),
        ({"approximation": "nystrom"}, "needs a rank"),
        ({"kernel": ktd.DiracKernel(), "rank": 5, "approximation": "fourier"}, "no random Fourier"),
    ],
)
def test_bad_settings(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ktd.SkipKernelTD(**{"kernel": K2, "gamma": 0.5, "radius": 1, "skip": 2} | changes)


def test_a_run_that_would_outgrow_memory_says_so_before_its_first_step(circle):
    steps = total_memory() // 50
    with pytest.warns(RuntimeWarning, match=r"GB of memory.*rank=200"):
        ktd.KernelTD(K2, 0.5).prepare(circle.observation_space, steps)
    with pytest.warns(RuntimeWarning, match=r"GB of memory.*capacity.*rank"):
        ktd.KernelLSTD(0.5, capacity=10**8).prepare(gym.spaces.Box(0, 1, (128,)), steps)
    ktd.KernelTD(K2, 0.5, rank=100).prepare(circle.observation_space, steps)
    ktd.KernelTD(ktd.DiracKernel(), 0.5).prepare(gym.spaces.Discrete(99), steps)
