import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from off_policy_cases import Process, Steer, bandit, changed, covers, doubts

import kerneltd as ktd

PROCESS = Process.random(0)
POLICY = PROCESS.policy(1)


def test_blackjack_from_one_hand():
    """Sutton and Barto's example 5.4: 13 with a usable ace against a 2, sticking on 20."""

    class OneHand(gym.Wrapper):
        def reset(self, **options):
            self.env.reset(**options)
            self.unwrapped.player, self.unwrapped.dealer[0] = [1, 2], 2
            return (13, 2, 1), {}

    log = ktd.collect(OneHand(gym.make("Blackjack-v1")), 30_000)
    value = ktd.policy_value(log, lambda hand: int(hand[0] < 20), gamma=1, confidence=0.99)
    assert value.reliable
    assert value.high - value.low < 0.2
    for interval in (value, *value.checks.values()):
        assert covers(interval, -0.27726)
    assert list(value.checks) == ["importance sampling", "doubly robust"]


def test_the_loop_on_which_importance_sampling_has_infinite_variance():
    """Their example 5.5: left comes back nine times in ten, and otherwise ends and pays 1."""
    rng = np.random.default_rng(0)
    left, leaves = rng.random(5000) < 0.5, rng.random(5000) < 0.1
    state = np.zeros(5000, int)
    log = ktd.Transitions(state, left & leaves, state, ~left | leaves, actions=left)
    value = ktd.policy_value(log, lambda _: 1, gamma=1)
    assert (value.estimate, value.reliable) == (pytest.approx(1, abs=1e-4), True)


@pytest.mark.parametrize(("gamma", "horizon"), [(0.9, None), (1, None), (1, 3), (0.5, 1)])
def test_intervals_cover_and_are_no_wider_than_they_need_be(gamma, horizon):
    truth = PROCESS.value(POLICY, gamma, horizon or 2000)
    logs = (PROCESS.log(1500, seed) for seed in range(40))
    logs = (
        ktd.Transitions(
            x.observations, x.rewards, x.next_observations, x.terminated, actions=x.actions
        )
        for x in logs
    )
    values = [ktd.policy_value(log, POLICY, gamma, horizon) for log in logs]
    error = np.sqrt(np.mean([(value.estimate - truth) ** 2 for value in values]))
    assert np.mean([covers(value, truth) for value in values]) >= 0.8
    assert np.mean([value.high - value.estimate for value in values]) < min(2.5 * error, truth / 4)
    assert all(value.reliable for value in values)


@pytest.mark.parametrize("horizon", [None, 2])
def test_the_checks_against_a_plain_loop_and_the_truth(horizon):
    log = PROCESS.log(20_000)
    log = log[: np.flatnonzero(log.terminated)[-1] + 1]
    ratios = POLICY[log.observations, log.actions] / log.action_probabilities
    episodes = np.split(np.arange(len(log)), np.flatnonzero(log.terminated)[:-1] + 1)
    weights, expected = np.ones(len(episodes)), 0
    for t in range(horizon or max(map(len, episodes))):
        weights *= [ratios[rows[t]] if t < len(rows) else 1 for rows in episodes]
        rewards = [log.rewards[rows[t]] if t < len(rows) else 0 for rows in episodes]
        expected += 0.8**t * np.average(rewards, weights=weights)
    checks = ktd.policy_value(log, POLICY, 0.8, horizon).checks
    assert checks["importance sampling"].estimate == pytest.approx(expected)
    others = [ktd.policy_value(PROCESS.log(10_000, x), POLICY, 0.8, horizon) for x in range(12)]
    robust = np.mean([value.checks["doubly robust"].estimate for value in others])
    assert robust == pytest.approx(PROCESS.value(POLICY, 0.8, horizon or 200), rel=0.03)


def test_a_difference_is_sharper_than_either_value():
    log, near = PROCESS.log(5000), 0.9 * POLICY + 0.1 * np.eye(3)[PROCESS.rewards.argmax(axis=1)]
    ranking = ktd.compare_policies(log, {"old": POLICY, "new": near, "same": None}, 0.9)
    gap = ranking.difference("new", "old")
    assert covers(gap, PROCESS.value(near, 0.9) - PROCESS.value(POLICY, 0.9))
    assert 0 < gap.low < gap.high < gap.low + (ranking["old"].high - ranking["old"].low) / 3
    assert ranking["old"] == ktd.policy_value(log, POLICY, 0.9)
    assert ranking["same"] == ranking.logger
    assert covers(ranking.logger, PROCESS.value(np.full((6, 3), 1 / 3), 0.9))
    assert list(ranking).index("new") < list(ranking).index("old")


@pytest.mark.parametrize(("gamma", "horizon"), [(0.9, None), (1, 10)])
def test_continuous_actions_against_a_closed_form(gamma, horizon):
    policies = {"firm": Steer(0.7, 0.1), "logger": None}
    ranking = ktd.compare_policies(Steer(0, 0.6).log(), policies, gamma, horizon, 0.99)
    assert ranking["firm"].reliable
    assert covers(ranking["firm"], policies["firm"].value(gamma, horizon or 2000))
    assert covers(ranking["logger"], Steer(0, 0.6).value(gamma, horizon or 2000))
    assert ranking.difference("firm", "logger").low > 0


def test_a_kernel_with_discrete_actions_against_running_the_policy():
    class Balance:
        def __init__(self, randomness):
            self.randomness = randomness

        def probabilities(self, x):
            right = x[:, 2] + x[:, 3] / 2 > 0
            return np.where(np.c_[~right, right], 1 - self.randomness / 2, self.randomness / 2)

    env = gym.make("CartPole-v1")
    log = ktd.collect(env, 3000, Balance(1))
    run = ktd.policy_value(gym.make_vec("CartPole-v1", 32), Balance(0.8), 1, 500, steps=30_000)
    logged = ktd.policy_value(log, Balance(0.8), 1, 500)
    assert logged.reliable
    assert logged.estimate == pytest.approx(run.estimate, rel=0.1)
    assert run.estimate > 1.5 * log.episode_returns().mean()


def test_reasons_not_to_trust_a_value():
    assert "too few episodes" in doubts(PROCESS.log(30), POLICY)
    assert "too few episodes" in doubts(PROCESS.log(30))
    assert "unlike any" in doubts(PROCESS.log(3000, policy=[[0.5, 0, 0.5]] * 6), POLICY)
    assert "unlike any" in doubts(Steer(0.5, 0.02).log(30), Steer(-0.1), 0.9)
    assert "horizon=30" in doubts(Steer(0, 0.6).log(20), Steer(0.5), 0.99)


def test_a_rare_action_that_only_ever_looped_is_not_trusted():
    """At γ = 1 the counts would say that it goes on for ever."""
    actions = np.r_[1, np.zeros(500, int)]
    state = np.zeros(501, int)
    log = ktd.Transitions(state, actions - 1.0, state, actions == 0, actions=actions)
    assert "rests on about 1 " in doubts(log, lambda _: 1, gamma=1)


def test_an_unreliable_policy_is_ranked_last():
    log = PROCESS.log(3000, policy=[[0.5, 0, 0.5]] * 6)
    policies = {"unseen": lambda _: 1, "worst": lambda s: 2 * PROCESS.rewards[s, ::2].argmin()}
    ranking = ktd.compare_policies(log, policies)
    assert ranking["unseen"].estimate > ranking["worst"].estimate
    assert list(ranking) == ["worst", "unseen"]


LOG = PROCESS.log(300)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("log", "policy", "options", "message"),
    [
        (
            changed(LOG, actions=None, action_probabilities=None),
            POLICY,
            {},
            "no actions.*pass actions=",
        ),
        (changed(LOG, action_probabilities=np.arange(300) != 7), POLICY, {}, "step 7 is zero"),
        (LOG, lambda _: 3, {}, "include 3.*from 0 to 2"),
        (LOG, lambda _: [0.5, 1], {}, "2 dimensions"),
        (LOG, lambda x: x[2], {}, "failed on the log's observations"),
        (LOG, POLICY[:3], {}, "rows for the states 0 to 2"),
        (LOG, np.full((6, 2), 0.5), {}, "2 actions, but the log has 3"),
        (Steer(0, 1).log(3), Steer(0), {"gamma": 1}, "give a horizon"),
        (Steer(0, 1).log(3), POLICY, {}, "continuous"),
        (Steer(0, 1).log(3)[np.random.default_rng(0).permutation(90)], None, {}, "shuffled"),
        (LOG, POLICY, {"horizon": 0}, "horizon"),
        (LOG, POLICY, {"confidence": 90}, "confidence"),
    ],
)
def test_bad_input(log, policy, options, message):
    with pytest.raises(ValueError, match=message):
        ktd.policy_value(log, policy, **options)


def test_a_stable_baselines_model_on_a_log():
    from stable_baselines3 import PPO

    env = gym.make("FrozenLake-v1", desc=["SG", "HF"])
    model = PPO("MlpPolicy", env, seed=0)
    model.policy.action_net.bias.data[3] = 2
    value = ktd.policy_value(ktd.collect(env, 5000), model, 0.9, confidence=0.99)
    assert covers(value, ktd.exact_values(env, model, 0.9)[0])
    assert not covers(value, ktd.exact_values(env, None, 0.9)[0])


def test_sparse_rewards_are_covered_or_not_trusted():
    env = gym.make("FrozenLake-v1")
    best = np.eye(4)[[0, 3, 3, 3, 0, 0, 0, 0, 3, 1, 0, 0, 0, 2, 1, 0]]
    truth = ktd.exact_values(env, best, 0.99)[0]
    values = [ktd.policy_value(ktd.collect(env, 3000, seed=seed), best) for seed in range(20)]
    assert sum(value.reliable and not covers(value, truth) for value in values) <= 1


@pytest.mark.parametrize(("shape", "chosen"), [((4, 4), [1, 1]), ((150,), [75])])
def test_whole_numbered_actions_are_not_blurred(shape, chosen):
    actions = np.random.default_rng(0).integers(shape, size=(12_000, len(shape)))
    log = bandit(np.zeros(12_000), actions, (actions == chosen).all(axis=1))
    assert ktd.policy_value(log, lambda _: chosen).estimate == pytest.approx(1, abs=1e-3)


def test_what_the_log_cannot_show_is_not_trusted():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1500, 20))
    arms = rng.integers(2, size=1500)
    ids = rng.integers(600, size=1500)
    assert "unlike any" in doubts(bandit(x[:, 0], np.full(1500, 0.5), x[:, 1]), lambda _: 2.0)
    assert "unlike any" in doubts(bandit(ids, arms, arms == ids % 2), lambda s: s % 2)


def test_an_interaction_among_twenty_columns_is_found():
    rng = np.random.default_rng(0)
    x, arms = rng.normal(size=(1500, 20)), rng.integers(2, size=1500)
    value = ktd.policy_value(
        bandit(x, arms, arms == (x[:, 0] * x[:, 1] > 0)), lambda s: int(s[0] * s[1] > 0)
    )
    assert value.reliable
    assert 0.95 < value.low < value.high == 1


def test_labels_that_are_numbers_must_be_given_as_text():
    frame = pd.DataFrame({"obs": 0, "action": [1, 2, 3] * 99, "reward": [1, 2, 3] * 99, "done": 1})
    log = ktd.load_dataset(frame, categories=["action"])
    assert ktd.policy_value(log, lambda _: "1").estimate == pytest.approx(1)
    with pytest.raises(ValueError, match="give them as text"):
        ktd.policy_value(log, lambda _: 1)


def test_an_outcome_on_a_last_day_whose_successor_is_never_logged():
    rng = np.random.default_rng(0)
    day, treated = np.arange(4000) % 20, rng.integers(2, size=4000)
    rewards = rng.normal((day == 19) * (4 + treated) - 0.1 * treated, 0.05)
    log = {"obs": np.c_[day, rng.normal(size=4000)], "action": treated, "reward": rewards}
    log |= {"terminals": day < 0, "timeouts": day == 19}
    value = ktd.policy_value(log, lambda _: 1, 1, 20)
    assert (value.estimate, value.reliable) == (pytest.approx(5 - 2, abs=0.15), True)
