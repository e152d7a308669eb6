"""The policy that is valued is the one that the user meant, and the result shows it."""

import json
import pickle

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import torch
from gymnasium import spaces
from sklearn.linear_model import LogisticRegression
from sklearn.tree import DecisionTreeClassifier
from stable_baselines3 import PPO

import kerneltd as ktd
from kerneltd.scripts.cli import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RNG = np.random.default_rng(0)
USERS = pd.DataFrame(
    {"tier": RNG.choice(["free", "paid"], 600), "visits": RNG.integers(4, size=600)}
)
USERS["stage"] = pd.Categorical(RNG.integers(1, 4, 600))
USERS["action"] = RNG.choice(["mail", "none"], 600)
USERS["reward"] = (USERS.action == "mail") * np.where(USERS.tier == "paid", 1, -1)
PAID = (USERS.tier == "paid").mean()


def users(*columns):
    return ktd.load_dataset(USERS, columns={"observations": columns}, max_episode_steps=1)


def mailed(test, *columns):
    log = users(*columns or ("tier", "visits", "stage"))
    return ktd.policy_value(log, lambda user: "mail" if test(user) else "none")


@pytest.mark.parametrize(
    "test",
    [
        lambda user: user["tier"] == "paid",
        lambda user: user["Tier"] != "Free",
        lambda user: user.tier in {"paid"},
        lambda user: user["tier"].startswith("p"),
        lambda user: user[0] == "paid",
        lambda user: user[-3] != "free",
        lambda user: user[0] in ["paid"],
        lambda user: user[0] in {"paid", "gold"},
        lambda user: {"paid": True, "free": False}[user[0]],
        lambda user: {"paid": True}.get(next(iter(user)), False),
        lambda user: user.tolist()[0] == "paid",
        lambda user: user[0] == 1,
        lambda user: user[0] in {1},
        lambda user: [False, True][user[0]],
        lambda user: user @ [1, 0, 0] > 0.5 and type(user * 2) is np.ndarray,
        lambda user: torch.as_tensor(user)[:1].sum() > 0,
        lambda user: pickle.loads(pickle.dumps(user))[0] and isinstance(user[1], np.int64),
    ],
)
def test_a_category_by_name_by_label_and_by_number(test):
    assert mailed(test).estimate == pytest.approx(PAID, abs=1e-4)


@pytest.mark.parametrize(
    "test", [lambda x: x["tier"] == "paid", lambda x: x == "paid", lambda x: x > 0]
)
def test_a_single_column(test):
    assert mailed(test, "tier").estimate == pytest.approx(PAID, abs=1e-4)


@pytest.mark.parametrize(
    "test",
    [
        lambda user: user["stage"] == 3,
        lambda user: user["stage"] == "3",
        lambda user: user["stage"] > 2,
        lambda user: user["stage"] in {3},
        lambda user: user["stage"] in {"3"},
        lambda user: user[2] == 2,
    ],
)
def test_a_category_of_numbers(test):
    assert mailed(test).actions["mail"] == pytest.approx((USERS.stage == 3).mean())


def test_a_batch_by_name():
    class Policy:
        def probabilities(self, batch):
            return np.eye(2)[1 - ((batch["tier"] == "paid") & (batch["visits"] == batch[:, 1]))]

    assert ktd.policy_value(users("tier", "visits"), Policy()).estimate == pytest.approx(
        PAID, abs=1e-4
    )


@pytest.mark.parametrize(
    ("test", "message"),
    [
        (
            lambda user: user["teir"],
            "no column 'teir': the observations are 'tier', 'visits', 'stage'",
        ),
        (lambda user: user[1] == "paid", "compared with the text 'paid'"),
        (lambda user: (user == "paid").any(), "compared with the text 'paid'"),
        (lambda user: (user[:2] == "paid").any(), "compared with the text 'paid'"),
        (lambda user: "paid" in user, "compared with the text 'paid'"),
        (lambda user: np.isin(user, ["paid"]).any(), "compared with the text 'paid'"),
        (lambda user: user["tier"] == 1, "compare it with a label"),
        (lambda user: user[0] in {"paid"} or user[0] in {0}, "both by label and by number"),
        (
            lambda user: 1 // int(user["visits"]),
            "ZeroDivisionError: integer.*given tier='.*visits=0",
        ),
    ],
)
def test_mistakes_are_errors_that_show_the_cause(test, message):
    with pytest.raises(ValueError, match=message):
        mailed(test)


def test_a_label_that_never_occurs_and_a_bare_truth_draw_warnings():
    with pytest.warns(UserWarning, match="compares 'tier' with 'payed'.*'free', 'paid'"):
        mailed(lambda user: user["tier"] == "payed")
    with pytest.warns(UserWarning, match="False is 'mail' and True is 'none'"):
        value = ktd.policy_value(users("tier"), lambda user: user == "paid")
    assert "True is 'none'" in value.warnings[0]


def test_on_an_env_the_error_is_the_policys_own():
    with pytest.raises(ZeroDivisionError, match="was given 0"):
        ktd.collect(gym.make("FrozenLake-v1"), 5, lambda state: 1 // state)


def bandit(actions, rewards, states=None, **options):
    states = np.zeros(len(actions)) if states is None else states
    return ktd.Transitions(states, rewards, states, True, actions=actions, **options)


class Fixed:
    def __init__(self, *chances):
        self.chances = chances

    def probabilities(self, observations):
        return np.tile(self.chances, (len(observations), 1))


@pytest.mark.parametrize(
    ("arms", "chances", "space", "expected"),
    [
        ([1, 2, 3], [0.5, 0, 0.5], None, 2),
        ([10, 3000, 10**7], [0, 1, 0], None, 3000),
        ([-1, 1], [0.25, 0, 0.75], None, 0.5),
        ([0, 2], [0.5, 0, 0.5, 0], None, 1),
        ([1, 2, 3], [0, 0, 1, 0], spaces.Discrete(4, start=1), 3),
        ([1, 2, 3], [0, 0, 1, 0], spaces.Discrete(4), 2),
        ([1, 2, 3], [0, 0, 1, 0], None, "unclear which is which.*action_space"),
        ([10, 20], [0, 0, 1], None, "unclear which is which.*action_space"),
        (["a", "b"], [0, 0, 1], None, "only the actions 'a', 'b'.*action_space"),
        ([1, 2, 3], [0, 0, 1], spaces.Discrete(4), "3 actions, but the log has 4"),
    ],
)
def test_which_action_a_probability_stands_for(arms, chances, space, expected):
    actions = np.repeat(arms, 60)
    log = bandit(
        actions, actions if actions.dtype.kind == "i" else np.ones(120), action_space=space
    )
    if isinstance(expected, str):
        with pytest.raises(ValueError, match=expected):
            ktd.policy_value(log, Fixed(*chances))
    else:
        assert ktd.policy_value(log, Fixed(*chances)).estimate == pytest.approx(expected, 1e-4)


def test_an_unknown_action_lists_the_logs_and_a_declared_one_is_a_guess():
    arms = np.repeat([1, 2, 3], 60)
    for policy, message in (
        (lambda _: 0, r"\(1, 2, 3\)"),
        (lambda _: 1.5, "Box"),
        (lambda _: None, "None"),
    ):
        with pytest.raises(ValueError, match=message):
            ktd.policy_value(bandit(arms, arms), policy)
    with pytest.raises(ValueError, match="'call', but the log's are 'mail', 'none'"):
        ktd.policy_value(users("tier"), lambda _: "call")
    log = ktd.load_dataset(users("tier"), action_space=["none", "call", "mail"])
    value = ktd.policy_value(log, lambda _: "call")
    assert (value.reliable, value.coverage, value.actions, value.agreement) == (
        False,
        0,
        {"call": 1},
        0,
    )


@pytest.mark.parametrize("trend", [0, 2])
def test_many_ids_are_not_blurred(trend):
    rng = np.random.default_rng(0)
    means, items = rng.random(110) + trend * np.arange(110) / 110, rng.integers(110, size=4400)
    log = bandit(items, rng.normal(means[items], 0.1), rng.normal(size=4400))
    best = int(np.argmax(means[1:-1] - means[2:] - means[:-2])) + 1
    assert ktd.policy_value(log, lambda _: best).estimate == pytest.approx(means[best], abs=0.05)
    with pytest.raises(ValueError, match="If they are quantities"):
        ktd.policy_value(log, lambda _: 7.5)


@pytest.mark.parametrize(("levels", "dose"), [(9, 4.5), (400, 123)])
def test_whole_numbers_are_a_quantity_where_the_log_shows_it(levels, dose):
    rng = np.random.default_rng(0)
    doses = rng.integers(levels, size=1500)
    value = ktd.policy_value(bandit(doses, rng.normal((doses / levels) ** 2, 0.05)), lambda _: dose)
    assert value.estimate == pytest.approx((dose / levels) ** 2, abs=0.015)
    assert "taken to be quantities" in value.warnings[0]


class Coin:
    def __init__(self, heads):
        self.heads = heads

    def sample(self, observations, rng):
        return (rng.random(len(observations)) < self.heads).astype(int)


@pytest.mark.parametrize("recurs", [True, False])
def test_the_interval_counts_the_noise_of_the_draws(recurs):
    """Rewards have no noise, so the draws are the only source of error."""
    arms = np.arange(400) % 2
    log = bandit(arms, arms, None if recurs else np.random.default_rng(0).random(400))
    values = [ktd.policy_value(log, Coin(0.3), seed=seed) for seed in range(20)]
    errors = np.array([value.estimate - 0.3 for value in values])
    assert np.mean([value.low < 0.3 < value.high for value in values]) >= 0.8
    assert np.mean([value.high - value.estimate for value in values]) < 2.5 * errors.std() < 0.03


def test_a_policy_that_is_random_at_one_rare_state_is_not_taken_for_deterministic():
    rng, states = np.random.default_rng(0), np.r_[np.arange(3000) // 2, np.full(600, 1501)]
    arms = np.arange(3600) % 2
    value = ktd.policy_value(
        bandit(arms, arms, states), lambda x: rng.integers(2) if x == 1501 else 0
    )
    assert value.estimate == pytest.approx(1 / 12, abs=0.005)


def test_a_log_is_compared_with_a_models_own_spaces():
    env = gym.Env()
    env.observation_space, env.action_space = spaces.Box(40, 160), spaces.Discrete(3, start=1)
    arms, pulse = np.arange(300) % 2 + 1, np.arange(300) // 100 + 70.0

    class Model:
        observation_space, action_space = env.observation_space, env.action_space

        def probabilities(self, observations):
            return np.tile([0, 1, 0], (len(observations), 1))

    value = ktd.policy_value(bandit(arms, arms, pulse), Model())
    assert (value.estimate, value.reliable) == (pytest.approx(2), True)
    env.action_space = spaces.Discrete(3)
    model = PPO("MlpPolicy", env, seed=0)
    value = ktd.policy_value(bandit(arms, arms, pulse[:, None] - 71), model)
    assert not value.reliable
    assert "from -1 to 1 in the log, and from 40 to 160" in value.warnings[0]
    for log, message in (
        (bandit(arms, arms, np.c_[pulse, pulse]), "of 1 numbers, but the log's have 2"),
        (bandit(arms, arms, pulse, action_space=spaces.Discrete(3, start=1)), "model's actions"),
        (bandit(arms + 5, arms, pulse), "model's actions are Discrete"),
        (
            bandit(arms, arms, pulse, action_space=[0, 1, 2, 3]),
            "3 actions, but the log has 4",
        ),
    ):
        with pytest.raises(ValueError, match=message):
            ktd.policy_value(log, model)


def test_a_classifier_says_how_it_acts_and_which_column_it_lacks():
    model = LogisticRegression(C=0.01).fit(
        USERS[["visits"]], np.where(USERS.visits > 1, "mail", "none")
    )
    drawn, greedy = (
        ktd.policy_value(users("tier", "visits"), x)
        for x in (model, ktd.ModelPolicy(model, deterministic=True))
    )
    assert "deterministic=True" in drawn.warnings[0]
    assert greedy.actions["mail"] == pytest.approx(
        np.mean(model.predict(USERS[["visits"]]) == "mail")
    )
    with pytest.raises(
        ValueError, match="fitted on the column 'visits', but the observations are 'tier'"
    ):
        ktd.policy_value(users("tier"), model)


class OfOne(torch.nn.Module):
    """Written for one observation, as a function is. A batch would be scaled as a whole."""

    def forward(self, x):
        x = torch.as_tensor(x)
        return (x / x.norm())[..., :1]


def test_a_module_for_one_observation_still_runs_as_a_function():
    env, module = gym.make("Pendulum-v1"), OfOne()
    log = ktd.collect(env, 200, module)
    expected = log.observations[:, :1] / np.linalg.norm(log.observations, axis=1, keepdims=True)
    assert log.actions == pytest.approx(expected, abs=1e-6)
    assert ktd.policy_value(log, module, 0.5).agreement == 1


def test_a_random_module_is_seeded_and_leaves_torch_alone():
    class Noisy(torch.nn.Module):
        def forward(self, x):
            return torch.distributions.Normal(x[:, :1], 0.1)

    before = torch.get_rng_state()
    first, second = (ktd.collect(gym.make("Pendulum-v1"), 300, Noisy()) for _ in range(2))
    assert (first.actions == second.actions).all()
    assert np.std(first.actions - first.observations[:, :1]) == pytest.approx(0.1, abs=0.02)
    assert (torch.get_rng_state() == before).all()


def test_every_result_shows_what_was_valued(tmp_path, monkeypatch, capsys):
    value = mailed(lambda user: user["tier"] == "paid")
    assert value.actions == pytest.approx({"mail": PAID, "none": 1 - PAID})
    assert value.logged_actions == pytest.approx(
        USERS.action.value_counts(normalize=True).to_dict()
    )
    assert value.agreement == pytest.approx(
        np.mean((USERS.tier == "paid") == (USERS.action == "mail"))
    )
    assert f"mail: {PAID:.0%}, none: {1 - PAID:.0%}" in str(value)
    run = ktd.policy_value(gym.make("Pendulum-v1"), lambda _: [1.5], 0.5, steps=50)
    assert run.actions == {"action": {"low": 1.5, "mean": 1.5, "high": 1.5}}

    monkeypatch.chdir(tmp_path)
    USERS.to_csv("users.csv")
    (tmp_path / "paying.py").write_text(
        "def rule(user): return 'mail' if user['tier'] == 'paid' else 'none'"
    )
    flags = "value --dataset users.csv --column observations=tier --max-episode-steps 1"
    flags += " --policy paying.py:rule"
    main(flags.split())
    said = capsys.readouterr().out
    assert f"mail: {PAID:.0%}" in said
    assert f"agrees with the log in {value.agreement:.0%}" in said
    main([*flags.split(), "--json"])
    assert (
        json.loads(capsys.readouterr().out)["policies"]["paying.py:rule"]["actions"]
        == value.actions
    )


def test_numbers_for_text_actions_need_a_declared_order_or_draw_a_warning():
    with pytest.warns(UserWarning, match="0 is 'mail', 1 is 'none'. Return labels"):
        assert ktd.policy_value(users("tier"), lambda _: 1).actions == {"none": 1}
    declared = ktd.load_dataset(users("tier"), action_space=["none", "mail"])
    assert ktd.policy_value(declared, lambda _: 1).actions == {"mail": 1}


class Net(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


def scores(x):
    return torch.stack([0 * x[..., 0], 4 * x[..., 0] + 1], -1)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: torch.distributions.Categorical(torch.softmax(scores(x), dim=0)),
        lambda x: torch.softmax(scores(x / x.norm()), dim=-1),
        lambda x: torch.softmax(scores(x), dim=-1).squeeze(),
    ],
)
def test_a_network_is_valued_as_it_answers_for_one_observation(function):
    log = ktd.collect(gym.make("CartPole-v1"), 100, Net(function))
    alone = [function(x) for x in torch.tensor(log.observations)]
    chances = np.array([getattr(x, "probs", x).numpy() for x in alone])
    assert log.action_probabilities == pytest.approx(chances[np.arange(100), log.actions], 1e-4)
    value = ktd.policy_value(log, Net(function), 0.5)
    assert value.actions["1"] == pytest.approx(chances[:, 1].mean(), 1e-4)


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_networks_that_are_frozen_or_take_ids():
    table = torch.nn.Embedding.from_pretrained(torch.eye(4)[torch.arange(16) % 2 + 1])
    one_hot = Net(lambda x: torch.nn.functional.one_hot(x % 2 + 1, 4).float())
    for network in (one_hot, torch.jit.freeze(torch.jit.script(table.eval()))):
        log = ktd.collect(gym.make("FrozenLake-v1"), 40, network)
        assert log.actions.tolist() == (log.observations % 2 + 1).tolist()


def test_models_of_two_choices():
    rng = np.random.default_rng(0)
    states, actions = rng.integers(2, size=(2, 400, 2))
    log = bandit(actions, actions[:, 0], states, action_space=spaces.MultiDiscrete([2, 2]))
    targets = (rng.random((400, 2)) < 0.3).astype(int)
    tree = DecisionTreeClassifier().fit(states, targets)
    assert ktd.policy_value(log, tree).estimate == pytest.approx(targets[:, 0].mean(), abs=1e-4)
    logits = ktd.ModelPolicy(Net(lambda x: torch.cat([x, x], -1)), outputs="logits")
    with pytest.warns(UserWarning, match=r"read as those of \(0, 0\), \(0, 1\)"):
        ktd.policy_value(log, logits)
