"""Each baseline equals a plain recursion, a forward view or a closed form."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import assert_agree
from support import GRID, fixed_walk, harmonics, laplace

import kerneltd as ktd

GAMMA, ALPHA, LAMBDA, ETA, FIRST = 0.9, 0.03, 0.6, 2.0, np.array([0.3, -0.2, 0.1])
LINEAR = ktd.LinearTD, ktd.TrueOnlineTD, ktd.GTD2, ktd.TDC, ktd.TDRC, ktd.EmphaticTD, ktd.LSTD
DATA = ktd.Transitions.concatenate([fixed_walk(0, 50), fixed_walk(70, 100)])  # with a break
RATIOS = np.random.default_rng(0).choice([0, 0.5, 1, 1.7], len(DATA), p=[0.1, 0.3, 0.3, 0.3])


def rows(ratios):
    """Features, with x′ = 0 at termination, and whether each step continues a trajectory."""
    x, x_next = harmonics(DATA.observations), harmonics(DATA.next_observations)
    continues = np.r_[False, ~DATA.ends()[:-1]]
    x_next = x_next * ~DATA.terminated[:, None]
    return list(zip(x, DATA.rewards, x_next, ratios, continues, strict=True))


def plain_recursion(kind, ratios):
    w, h, z, follow_on, previous = FIRST.copy(), np.zeros(3), np.zeros(3), 0, 0
    for x, r, x_next, rho, continues in rows(ratios):
        delta, emphasis = r + GAMMA * w @ x_next - w @ x, 1
        if kind is ktd.EmphaticTD:
            follow_on = GAMMA * previous * continues * follow_on + 1
            emphasis, previous = LAMBDA + (1 - LAMBDA) * follow_on, rho
        z = rho * (GAMMA * LAMBDA * continues * z + emphasis * x)
        main = (h @ x) * x if kind is ktd.GTD2 else delta * z
        w = w + ALPHA * (main - GAMMA * (1 - LAMBDA) * (z @ h) * x_next)
        if kind in (ktd.GTD2, ktd.TDC, ktd.TDRC):
            h = h + ETA * ALPHA * (delta * z - (h @ x) * x - (kind is ktd.TDRC) * h)
    return w


def forward_view(_, ratios):
    """After each step, redo the episode's updates toward the λ-returns up to that step."""
    w, episode = FIRST.copy(), []
    for x, r, x_next, rho, continues in rows(ratios):
        if not continues:
            start, episode = w, []
        episode.append((x, r, x_next @ w, rho))  # each successor's value, as it was then
        targets, later = [], None
        for _, reward, value, ratio in reversed(episode):
            onward = value if later is None else value + LAMBDA * later[1] * (later[0] - value)
            targets.insert(0, reward + GAMMA * onward)
            later = targets[0], ratio
        w = start
        for (features, *_, ratio), target in zip(episode, targets, strict=True):
            w = w + ALPHA * ratio * (target - w @ features) * features
    return w


def closed_form(_, ratios):
    A, b, z = 0.01 * np.eye(3), 0.01 * FIRST, np.zeros(3)
    for x, r, x_next, rho, continues in rows(ratios):
        z = rho * (GAMMA * LAMBDA * continues * z + x)
        A, b = A + np.outer(z, x - GAMMA * x_next), b + z * r
    return np.linalg.solve(A, b)


def trained(make, cuts, ratios=None):
    """One evaluator after single updates, and one after batches."""
    single, batched = make(), make()
    for t, transition in enumerate(DATA):
        single.update(*transition, **{} if ratios is None else {"ratio": ratios[t]})
    for part in np.split(np.arange(len(DATA)), sorted(cuts)):
        batched.update_batch(DATA[part], None if ratios is None else ratios[part])
    return single, batched


cuts = st.lists(st.integers(0, len(DATA)), max_size=3)


@pytest.mark.parametrize("kind", LINEAR)
@given(cuts=cuts, ratios=st.sampled_from([None, RATIOS]))
@settings(max_examples=6)
def test_linear_methods_equal_their_definitions(kind, cuts, ratios):
    options = {} if kind is ktd.LSTD else {"step_size": ALPHA}
    options |= {"eta": ETA} if kind in (ktd.GTD2, ktd.TDC, ktd.TDRC) else {}
    reference = {ktd.TrueOnlineTD: forward_view, ktd.LSTD: closed_form}.get(kind, plain_recursion)
    expected = reference(kind, np.ones(len(DATA)) if ratios is None else ratios)
    assert np.abs(expected - FIRST).max() > 0.02

    def make():
        return kind(harmonics, GAMMA, trace_decay=LAMBDA, weights=FIRST, **options)

    for agent in trained(make, cuts, ratios):
        assert_agree(agent.learned_weights, expected, 1e-11)
        assert_agree(agent.predict(GRID), harmonics(GRID) @ expected, 1e-11)


@given(cuts)
@settings(max_examples=4)
def test_gptd_equals_its_posterior_mean(cuts):
    ends, n = DATA.ends(), len(DATA)
    states = np.r_[DATA.observations, DATA.next_observations[ends]][:, None]
    successors = np.where(ends, n - 1 + np.cumsum(ends), np.arange(n) + 1)
    H = np.eye(n, len(states)) - GAMMA * ~DATA.terminated[:, None] * np.eye(len(states))[successors]
    weights = np.linalg.solve(H @ laplace(states, states) @ H.T + 0.3**2 * H @ H.T, DATA.rewards)
    for agent in trained(lambda: ktd.GPTD(laplace, GAMMA, noise=0.3, tolerance=1e-8), cuts):
        assert_agree(agent.predict(GRID), laplace(GRID[:, None], states) @ H.T @ weights, 1e-7)


def test_gptds_dictionary_stays_small_and_costs_little(circle):
    agent = ktd.GPTD(ktd.MaternKernel(0.3), 0.5, noise=0.3)
    assert ktd.evaluate(agent, circle, 3000).explained > 0.99
    assert len(agent._basis) < 40


def test_neural_td_equals_the_same_steps_in_torch():
    """The first weights are the evaluator's own. Its Adam has no bias correction of the mean."""
    rate, every, unit = 0.01, 2, None
    single, batched = trained(
        lambda: ktd.NeuralTD(GAMMA, harmonics, rate, train_every=every, seed=3), [7, 30], RATIOS
    )
    (fresh := ktd.NeuralTD(GAMMA, harmonics, seed=3)).update_batch(DATA[:1])
    layers = [torch.tensor(x, requires_grad=True) for x in fresh._network._weights]
    means, squares = ([torch.zeros_like(x) for x in layers] for _ in range(2))

    def value(layers, states):
        x = torch.tensor(np.c_[harmonics(states), np.ones(len(states))], dtype=torch.float32)
        return ((x @ layers[0]).relu() @ layers[1] + layers[2]).relu() @ layers[3] + layers[4]

    for number, steps in enumerate(range(every, len(DATA) + 1, every), 1):
        seen = DATA[: 2 ** (steps.bit_length() - 1)]
        leak = max(1 - GAMMA * (1 - seen.terminated.mean()), 1 / len(seen))
        unit = np.sqrt(np.mean(seen.rewards**2) / leak)
        if number % 10 == 1:
            frozen = [x.detach().clone() for x in layers]
        picks = np.random.default_rng((3, number)).integers(steps, size=64)
        onward = value(frozen, DATA.next_observations[picks]).numpy() * ~DATA.terminated[picks]
        targets = torch.tensor(DATA.rewards[picks] / unit + GAMMA * onward)
        errors = value(layers, DATA.observations[picks]) - targets
        gradients = torch.autograd.grad(
            (torch.tensor(RATIOS[picks]) * errors**2 / 2).mean(), layers
        )
        for layer, gradient, mean, square in zip(layers, gradients, means, squares, strict=True):
            mean.lerp_(gradient, 0.1), square.lerp_(gradient**2, max(0.01, 1 / number))
            layer.data -= rate * mean / (square.sqrt() + 1e-8)
    assert_agree(single.predict(GRID), batched.predict(GRID))
    assert_agree(single.predict(GRID), unit * value(layers, GRID).detach().numpy(), 2e-3)


def test_neural_td_learns_mountain_car_from_raw_observations():
    env = gym.make("MountainCar-v0")
    result = ktd.evaluate(ktd.NeuralTD(0.99), env, 20_000, lambda x: 2 * int(x[1] > 0))
    assert result.explained > 0.8


@pytest.mark.parametrize("name", ["FrozenLake-v1", "Blackjack-v1", "KernelMRP-v0"])
def test_features_get_observations_as_the_env_emits_them(name):
    data, seen = ktd.collect(gym.make(name), 5), []

    def features(observations):
        seen.append(observations)
        return np.ones((len(observations), 1))

    agent = ktd.LinearTD(features, 0.9)
    agent.update(*next(iter(data))), agent.update_batch(data), agent.predict(data.observations)
    assert seen[-1].tolist() == data.observations.tolist()
    assert {(x.dtype, x.shape[1:]) for x in seen} == {(seen[0].dtype, data.observations.shape[1:])}
    assert seen[0].dtype == data.observations.dtype


def test_first_weights_are_predicted_before_any_update_and_left_unchanged():
    weights = FIRST.copy()
    agent = ktd.TDC(harmonics, GAMMA, weights=weights)
    assert_agree(agent.predict(GRID), harmonics(GRID) @ FIRST, 1e-15)
    agent.update_batch(DATA)
    assert weights.tolist() == agent.settings()["weights"] == FIRST.tolist()


@pytest.mark.parametrize(
    ("features", "message"),
    [
        (lambda x: x, r"shape \(n, d\)"),
        (lambda x: harmonics(x)[:, :2], "3 weights, but features gave 2"),
        (lambda x: harmonics(x) / (x[:, None] < 5), "must be finite"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*encountered in divide")
def test_bad_features_are_named_and_nothing_of_the_batch_is_learned(features, message, monkeypatch):
    monkeypatch.setattr("kerneltd.agents.baselines.linear._BLOCK", 24)
    agent = ktd.LinearTD(features, GAMMA, weights=FIRST)
    with pytest.raises(ValueError, match=message):
        agent.update_batch(ktd.Transitions.concatenate([DATA[:15], ktd.Transitions(9, 1, 9)]))
    assert (agent.steps, agent.learned_weights.tolist()) == (0, FIRST.tolist())


def test_a_run_that_blows_up_says_where():
    agent = ktd.LinearTD(harmonics, GAMMA, step_size=1e4)
    with pytest.raises(ktd.DivergenceError, match="lower its step size") as caught:
        agent.update_batch(DATA)
    assert caught.value.step == agent.steps + 1 < len(DATA)
    assert np.isfinite(agent.predict(GRID)).all()


@given(st.lists(st.floats(-1, 3), min_size=4, max_size=4))
def test_two_points_share_tiles_by_how_near_they_are(numbers):
    points = np.reshape(numbers, (2, 2))
    features = ktd.TileCoding([0, 0], [2, 2], tiles=4, tilings=8)(points)
    gaps = np.abs(np.diff(points.clip(0, 2), axis=0)) / 0.5  # in tiles
    assert features.sum(axis=1).tolist() == [8, 8]
    assert 8 * (1 - gaps.sum()) - 2 <= features[0] @ features[1] <= 8 * max(1 - gaps.max(), 0) + 1


def test_many_tiles_are_hashed_evenly():
    features = ktd.TileCoding([0] * 30, [1] * 30, size=64)(
        np.random.default_rng(0).random((400, 30))
    )
    assert features.shape == (400, 64)
    assert 25 < features.sum(axis=0).min() <= features.sum(axis=0).max() < 80


def test_tiles_need_real_bounds():
    space = gym.make("CartPole-v1").observation_space
    with pytest.raises(ValueError, match=r"finite|infinity"):
        ktd.TileCoding(space.low, space.high)
