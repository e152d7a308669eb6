from itertools import accumulate

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import spline
from scipy.integrate import solve_ivp
from support import K2

import kerneltd as ktd


def circle_theory(reward="abs", order=2, epsilon=0.8, gamma=0.5):
    env = gym.make("KernelMRP-v0", reward=reward, epsilon=epsilon)
    return ktd.CircleTheory(env, ktd.SplineKernel(order), gamma)


def random_chain(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(2, 9)
    P = 0.99 * rng.dirichlet(np.full(size, 0.5), size) + 0.01 / size
    return gym.make("FiniteMRP-v0", transitions=P, rewards=rng.normal(size=size)), P


@pytest.mark.parametrize(
    "reward", ["abs", "cos", ktd.SmoothReward(1.2), lambda x: np.exp(np.sin(2 * np.pi * x))]
)
@pytest.mark.parametrize("order", [1, 2])
def test_the_fixed_point_equals_a_discretised_operator_solve(reward, order):
    theory, x = circle_theory(reward, order, 0.3, 0.9), (np.arange(1000)[:, None] + 0.5) / 1000
    sigma, P = spline(order)(x, x) / 1000, 0.7 * np.eye(1000) + 0.3 / 1000
    r = gym.make("KernelMRP-v0", reward=reward).unwrapped.true_value(x, 0)
    expected = np.linalg.solve(sigma + 0.01 * np.eye(1000) - 0.9 * sigma @ P, sigma @ r)
    np.testing.assert_allclose(theory.evaluate(theory.fixed_point(0.01), x), expected, atol=2e-4)
    crossed = theory.evaluate(theory.cross_covariance @ theory.reward, x)
    np.testing.assert_allclose(crossed, sigma @ P @ r, atol=2e-5)
    distances = [theory.lyapunov(theory.population_td(0.01, 0.5, n), 0.01) for n in (10, 300, 5000)]
    assert distances[0] > distances[1] > 1e-20 > distances[2]


@given(st.integers(0, 1000))
def test_a_chains_theory_equals_plain_matrices(seed):
    (env, P), kernel = random_chain(seed), ktd.MaternKernel(2.0)
    theory, states = ktd.ChainTheory(env, kernel, 0.8), np.arange(len(P))
    sigma = kernel(states) * np.linalg.matrix_power(P, 10**5)[0]
    b = sigma @ env.unwrapped.true_value(states, 0)
    A = sigma @ (0.8 * P - np.eye(len(P))) - 0.1 * np.eye(len(P))
    iterate = np.zeros(len(P))
    for _ in range(7):
        iterate += 0.3 * (A @ iterate + b)
    flow = solve_ivp(
        lambda _, y: np.r_[A @ y[: len(P)] + b, y[: len(P)] / 3],
        (0, 3),
        np.zeros(2 * len(P)),
        rtol=1e-9,
        atol=1e-11,
    ).y[:, -1]
    for function, expected in (
        (theory.value, env.unwrapped.true_value(states, 0.8)),
        (theory.fixed_point(0.1), np.linalg.solve(-A, b)),
        (theory.population_td(0.1, 0.3, 7), iterate),
        (theory.ode(0.1, 3), flow[: len(P)]),
        (theory.ode(0.1, 3, averaged=True), flow[len(P) :]),
    ):
        np.testing.assert_allclose(theory.evaluate(function, states), expected, atol=1e-6)
    norm = np.sqrt(iterate @ np.linalg.solve(kernel(states), iterate))
    assert theory.rkhs_norm(theory.population_td(0.1, 0.3, 7)) == pytest.approx(norm, rel=1e-5)


def assert_bounds_hold(theory, lam, time, theta):
    fixed, now, slack = theory.fixed_point(lam), theory.ode(lam, time), 1 + 1e-6
    assert theory.rkhs_norm(fixed) <= theory.norm_bound(lam) * slack
    assert theory.squared_error(fixed) <= theory.approximation_bound(lam, theta) * slack
    assert theory.lyapunov(now, lam) <= theory.ode_bound(lam, time) * slack
    assert theory.squared_error(now) <= theory.ode_error_bound(lam, time, theta)
    assert theory.squared_error(theory.ode(0, time, True)) <= theory.averaged_ode_bound(time)
    after, before = (theory.lyapunov(theory.ode(lam, time + h), lam) for h in (1e-4, -1e-4))
    assert (after - before) / 2e-4 <= theory.descent_bound(lam, time) / (1 + 1e-4) + 1e-12


LAMBDAS, TIMES, GAMMAS = st.floats(1e-4, 1), st.floats(0.1, 8), st.floats(0, 0.95)


@given(
    st.sampled_from(["abs", "cos"]), st.integers(1, 2), st.floats(0.05, 1), GAMMAS, LAMBDAS, TIMES
)
def test_the_bounds_hold_on_the_circle(reward, order, epsilon, gamma, lam, time):
    theta = ktd.source_exponent(ktd.SplineKernel(order), reward) - 0.05
    assert_bounds_hold(circle_theory(reward, order, epsilon, gamma), lam, time, theta)


@given(st.integers(0, 1000), GAMMAS, LAMBDAS, TIMES, st.floats(-0.9, 1))
def test_the_bounds_hold_on_random_chains(seed, gamma, lam, time, theta):
    theory = ktd.ChainTheory(random_chain(seed)[0], ktd.MaternKernel(2.0), gamma)
    assert_bounds_hold(theory, lam, time, theta)


@pytest.mark.parametrize("independent", [True, False], ids=["iid", "markov"])
@pytest.mark.filterwarnings("ignore:.*looks shuffled")
def test_the_stochastic_bounds_hold(independent):
    """The step size is small and the run long, so that the bound is well below the start."""
    (env, P), kernel, lam, rho, steps = random_chain(1), ktd.MaternKernel(2.0), 0.2, 2e-5, 600_000
    theory, states = ktd.ChainTheory(env, kernel, 0.5), np.arange(len(P))
    fixed, rng = theory.fixed_point(lam), np.random.default_rng(0)
    radius = 1e9 if independent else 1.01 * theory.rkhs_norm(fixed)
    moves = (rng.random((steps, 1, 1)) > P.cumsum(axis=1)[:, :-1]).sum(axis=2)  # from each state
    if independent:
        here = rng.choice(states, steps, p=env.unwrapped.stationary_distribution()[1])
    else:
        here = np.array([*accumulate(moves[:-1].tolist(), lambda x, row: row[x], initial=0)])
    agent = ktd.ProjectedKernelTD(kernel, 0.5, lam, rho, "last", radius=radius)
    rewards = env.unwrapped.true_value(here, 0)
    agent.update_batch(ktd.Transitions(here, rewards, moves[np.arange(steps), here]))
    gap = agent.predict(states) - theory.evaluate(fixed, states)
    bound = theory.markov_bound(lam, rho, steps, radius, 15)
    if independent:
        bound = theory.iid_bound(lam, rho, steps)
    start = theory.lyapunov(0 * theory.value, lam)
    assert gap @ np.linalg.solve(kernel(states), gap) <= bound < start / 2
    assert theory.iid_bound(lam, rho, 0) == pytest.approx(start)


def test_source_exponents_and_norms():
    table = [ktd.source_exponent(ktd.SplineKernel(s), r) for s in (1, 2) for r in ("abs", "cos")]
    assert table == [0.5, 1, -0.25, 1]
    slopes = [ktd.predicted_slope("1b", theta) for theta in table]
    assert slopes == pytest.approx([-0.6, -0.67, -0.43, -0.67], abs=0.005)
    # With K₁, ‖V*‖² is its mean squared, plus ∫V'² over 4π², and |V'| is 2a.
    assert circle_theory(order=1).source_norm(0) ** 2 == pytest.approx(
        1 + (2 / 0.9) ** 2 / (4 * np.pi**2)
    )
    assert circle_theory().source_norm(-0.25) == np.inf


@pytest.mark.parametrize(("theta", "first"), [(-0.8, 1e-4), (-0.25, 1e-6), (0.4, 1e-7)])
def test_a_smooth_reward_has_the_theta_that_was_asked_for(theta, first):
    reward = ktd.SmoothReward(2 * (1 + theta))
    assert ktd.source_exponent(K2, reward) == pytest.approx(theta)
    theory = circle_theory(reward)
    errors = [theory.squared_error(theory.fixed_point(lam)) for lam in (first, first / 100)]
    assert np.log10(errors[0] / errors[1]) / 2 == pytest.approx(1 + theta, abs=0.05)


def test_the_split_of_a_measured_error(circle):
    agent, theory = ktd.KernelTD.from_theory(K2, 0.5, 2000, -0.25), circle_theory()
    measured, split = ktd.evaluate(agent, circle, 2000).squared_error, theory.split_error(agent)
    assert split.total == pytest.approx(measured) == sum(split[1:])
    assert split.estimation < 0.01 * theory.squared_error(0 * theory.value)
    expected = theory.squared_error(theory.fixed_point(agent.regularization))
    assert split.approximation == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    "call",
    [
        lambda: circle_theory().source_norm(-1),
        lambda: ktd.predicted_slope("1b", 1.5),
        lambda: ktd.KernelTD.from_theory(K2, 0.5, 100, -1.5),
    ],
)
def test_a_theta_out_of_range_is_refused_with_the_range(call):
    with pytest.raises(ValueError, match=r"theta must be in .-1, 1\]"):
        call()
