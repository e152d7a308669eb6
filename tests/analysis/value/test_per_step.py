import gymnasium as gym
import numpy as np
import pytest
from off_policy_cases import Process, Steer, covers, doubts, half_width
from scipy.signal import lfilter

import kerneltd as ktd
from kerneltd.agents.verdict.verdict import Verdict
from kerneltd.analysis.value.long_run import long_run_mean

SEEDS = range(40)


def sticky():
    """It never ends, and mostly stays put. State 0 is where it begins, and is never seen again."""
    process = Process.random(0)
    moves = process.moves * np.r_[0, np.ones(5), 0]
    moves = 0.3 * moves / moves.sum(axis=2, keepdims=True) + 0.7 * np.eye(6, 7)[:, None]
    moves[0] = 0.99 * np.eye(7)[0] + 0.01 * np.eye(7)[1]
    return Process(moves, process.rewards + np.c_[[30, 0, 1, 2, 3, 4]])


def stationary_mean(process, policy):
    chain = np.einsum("sa,sat->st", policy, process.moves[:, :, :-1])
    return np.linalg.matrix_power(chain, 2**20)[0] @ (policy * process.rewards).sum(axis=1)


def assert_calibrated(intervals, truth):
    error = np.sqrt(np.mean([(x.estimate - truth) ** 2 for x in intervals]))
    assert np.mean([covers(x, truth) for x in intervals]) >= 0.85
    assert np.mean([half_width(x) for x in intervals]) < 2.5 * error


PROCESS = sticky()
POLICY = PROCESS.policy(1)


def test_a_finite_chain_that_starts_far_from_its_usual_states():
    logs = [PROCESS.log(3000, seed) for seed in SEEDS]
    rankings = [ktd.compare_policies(log, {"new": POLICY}, per_step=True) for log in logs]
    new, old = (stationary_mean(PROCESS, x) for x in (POLICY, np.full((6, 3), 1 / 3)))
    assert all(x["new"].reliable for x in rankings)
    assert_calibrated([x["new"] for x in rankings], new)
    assert_calibrated([x.logger for x in rankings], old)
    assert_calibrated([x.gain("new") for x in rankings], new - old)
    assert np.mean([log.rewards.mean() for log in logs]) > old + 3 * half_width(rankings[0].logger)


def test_with_no_noise_in_the_counts_it_is_the_exact_solve():
    """A cycle of three states, from which action 1 jumps back. Each pair is logged."""
    actions, states = np.random.default_rng(0).integers(2, size=600), [0]
    for action in actions:
        states.append(0 if action else (states[-1] + 1) % 3)
    log = ktd.Transitions(states[:-1], np.array(states[:-1]) ** 2, states[1:], actions=actions)
    policies = {"cycle": lambda _: 0, "short": lambda s: int(s == 1)}
    ranking = ktd.compare_policies(log, policies, per_step=True)
    assert [x.estimate for x in ranking.values()] == pytest.approx([5 / 3, 1 / 2], abs=1e-5)


def test_batch_means_allow_for_a_memory_as_long_as_a_batch():
    """The mean of n steps of x′ = φx + noise has the standard error 1 / (1 − φ) / √n."""
    runs = lfilter([1], [1, -0.99], np.random.default_rng(0).normal(size=(200, 4000)))
    errors = [long_run_mean([run.tolist()], Verdict()).standard_error for run in runs]
    assert np.mean(errors) == pytest.approx(100 / np.sqrt(4000), rel=0.15)


def long_run(policy, steps, seed, start=0.0):
    rng, states, actions = np.random.default_rng(seed), [start], []
    for noise in rng.normal(size=(steps, 2)):
        actions.append(-policy.gain * states[-1] + policy.noise * noise[0])
        states.append(0.8 * states[-1] + actions[-1] + 0.3 * noise[1])
    x = np.c_[states]
    return ktd.Transitions(x[:-1], -(x[:-1, 0] ** 2), x[1:], actions=np.c_[actions])


@pytest.fixture(scope="module")
def truth():
    mean = long_run(Steer(0.4, 0.3), 400_000, 100).rewards.mean()
    assert mean == pytest.approx(-0.18 / (1 - 0.4**2), rel=0.01)
    return mean


def test_a_continuous_task_against_a_long_rollout(truth):
    """Every other log starts far from the usual states."""
    policy = Steer(0.4, 0.3)
    logs = (long_run(Steer(0.1, 0.6), 1500, seed, 10 * (seed % 2)) for seed in SEEDS)
    values = [ktd.policy_value(log, policy, per_step=True) for log in logs]
    assert np.mean([x.reliable for x in values]) > 0.9
    assert_calibrated(values, truth)


class Sticky(gym.Env):
    observation_space, action_space = gym.spaces.Discrete(6), gym.spaces.Discrete(3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = 0
        return 0, {}

    def step(self, action):
        reward, chances = PROCESS.rewards[self.state, action], PROCESS.moves[self.state, action]
        self.state = int(chances.cumsum().searchsorted(self.np_random.random()))
        return self.state, reward, False, False, {}


def test_an_env_is_run_past_its_time_limit_and_its_start():
    env = gym.wrappers.TimeLimit(Sticky(), 50)
    values = [ktd.policy_value(env, POLICY, steps=4000, seed=x, per_step=True) for x in SEEDS]
    assert np.mean([x.reliable for x in values]) > 0.9
    assert_calibrated(values, stationary_mean(PROCESS, POLICY))
    assert "too short" in doubts(env, POLICY, steps=100, per_step=True)


def test_a_process_that_never_forgets_where_it_began():
    rng = np.random.default_rng(0)
    rooms, ends = np.repeat([0, 1], 500), np.arange(1000) % 500 == 499
    log = ktd.Transitions(
        rooms, rng.normal(3 * rooms), rooms, truncated=ends, actions=rng.integers(2, size=1000)
    )
    assert "never forgets" in doubts(log, lambda _: 1, per_step=True)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (PROCESS.log(300), {"horizon": 5}, "leave out the horizon"),
        (PROCESS.log(300), {"gamma": 0.99}, "leave out gamma"),
        (PROCESS.log(300), {"estimator": "importance"}, "per_step has none"),
        (Process.random(0).log(300), {}, "logged episodes terminated.*gamma=1"),
        (gym.make("FrozenLake-v1"), {}, "env's episodes terminated.*gamma=1"),
    ],
)
def test_bad_input(source, options, message):
    with pytest.raises(ValueError, match=message):
        ktd.policy_value(source, per_step=True, **options)
