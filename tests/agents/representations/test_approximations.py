import pickle

import numpy as np
import pytest
from reference import assert_agree
from support import GRID, K2

import kerneltd as ktd

METHODS = ("cholesky", "nystrom", "fourier")


@pytest.mark.parametrize("approximation", METHODS[:2])
@pytest.mark.parametrize("averaging", ["exponential", "last", "polyak"])
def test_a_rank_that_is_not_used_up_is_exact(approximation, averaging, data):
    agents = [
        ktd.SkipKernelTD(
            ktd.SplineKernel(1), 0.9, 0.05, 0.1, averaging, radius=1, skip=2, **options
        )
        for options in ({}, {"rank": 200, "approximation": approximation})
    ]
    for agent in agents:
        agent.update_batch(data)
    assert_agree(agents[1].predict(GRID), agents[0].predict(GRID), 1e-6)


@pytest.mark.parametrize("approximation", METHODS[:2])
def test_rank_100_is_within_5_percent_of_exact(approximation, circle):
    exact, bounded = (
        ktd.evaluate(ktd.KernelTD.from_theory(K2, 0.5, 10**4, -0.25, **options), circle, 10**4)
        for options in ({}, {"rank": 100, "approximation": approximation})
    )
    assert bounded.squared_error == pytest.approx(exact.squared_error, rel=0.05)
    assert bounded.squared_error < 0.05 * exact.yardstick.targets.var()


def test_many_random_features_approach_the_exact_run(data):
    agents = [
        ktd.KernelTD(ktd.GaussianKernel(0.1), 0.5, 0.01, **options)
        for options in ({}, {"rank": 4000, "approximation": "fourier"})
    ]
    for agent in agents:
        agent.update_batch(data)
    assert_agree(agents[1].predict(GRID), agents[0].predict(GRID), 0.03)


@pytest.mark.parametrize("approximation", METHODS[:2])
@pytest.mark.filterwarnings("ignore:.*looks shuffled")
def test_centres_follow_a_trajectory_that_starts_in_one_corner(approximation):
    x = np.r_[np.linspace(0, 0.05, 300), np.random.default_rng(0).random(8000)]
    agent = ktd.KernelTD(
        ktd.MaternKernel(0.1), 0, 0, 0.3, "tail", rank=40, approximation=approximation
    )
    agent.update_batch(ktd.Transitions(x, np.sin(6 * x), x))
    assert np.sqrt(np.mean((agent.predict(GRID) - np.sin(6 * GRID)) ** 2)) < 0.05


def test_the_projection_holds_after_centres_are_chosen_again(data):
    agent = ktd.ProjectedKernelTD(K2, 0.5, 0.01, 0.1, radius=0.5, rank=5)
    agent.update_batch(data)
    x, omega = np.arange(4096) / 4096, np.arange(1, 300)
    modes = np.abs(np.fft.rfft(agent.predict_last(x), norm="forward")) ** 2
    assert np.sqrt(modes[0] + 2 * modes[omega] @ omega**4) == pytest.approx(
        agent.rkhs_norm, rel=1e-4
    )
    assert agent.rkhs_norm <= 0.5


@pytest.mark.parametrize(("steps", "first"), [(2, 0), (9, 3), (120, 59), (400, 196)])
def test_the_bounded_tail_starts_where_it_says(steps, first, data):
    agent = ktd.KernelTD(K2, 0.5, 0.05, 0.1, "tail", rank=8, approximation="fourier")
    iterates = []
    for transition in data[:steps]:
        iterates.append(agent.predict_last(GRID))
        agent.update(*transition)
    assert_agree(agent.predict(GRID), np.mean(iterates[first:], axis=0), 1e-8)


@pytest.mark.parametrize("approximation", METHODS)
@pytest.mark.parametrize("averaging", ["exponential", "tail"])
def test_memory_does_not_grow_with_the_steps(approximation, averaging, circle):
    sizes = []
    for steps in (3000, 30_000):
        agent = ktd.KernelTD(K2, 0.5, 0.01, 0.1, averaging, rank=20, approximation=approximation)
        agent.update_batch(ktd.collect(circle, steps))
        sizes.append(len(pickle.dumps(agent)))
    assert sizes[1] == pytest.approx(sizes[0], rel=0.03)
