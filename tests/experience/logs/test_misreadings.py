"""Tables that have a tempting wrong reading. Each is read rightly or refused."""

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from support import assert_same_transitions

import kerneltd as ktd

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def log():
    rng = np.random.default_rng(0)
    lengths = rng.integers(4, 15, 30)
    steps = np.concatenate([np.arange(n) for n in lengths])
    columns = {name: rng.uniform(1, 9, len(steps)).round(3) for name in ("obs", "reward")}
    done = np.r_[steps[1:] == 0, True].astype(int)
    return pd.DataFrame({"episode": np.arange(30).repeat(lengths), **columns, "done": done})


@pytest.fixture
def load(tmp_path):
    def loading(frame, **options):
        frame.to_csv(tmp_path / "log.csv", index=False)
        return ktd.load_dataset(tmp_path / "log.csv", **options)

    return loading


@pytest.mark.parametrize("notes", [["3,7"], ["(2,3)"], ["3,7", "ok", "fine"]])
def test_a_comma_in_another_column_leaves_the_numbers_alone(log, load, notes):
    data = load(log.assign(note=np.resize(notes, len(log))))
    assert data.rewards.tolist() == log.reward.tolist()


@pytest.mark.parametrize("form", ["({},{})", "[np.float64({}), np.int64({})]", "tensor([{}, {}])"])
def test_lists_as_programs_print_them(log, load, form):
    data = load(log.assign(obs=[form.format(x, 10) for x in log.obs]))
    assert data.observations.tolist() == [[x, 10] for x in log.obs]


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        (lambda x: f"{x:.0f}%", "with a unit"),
        (lambda x: f"${x:.0f}", "with a unit"),
        (lambda x: f"about {x}", "hardly recur"),
        (lambda x: "NULL" if x > 8 else "icu", "missing value"),
    ],
)
def test_text_that_is_no_category_is_refused_unless_named_as_one(log, load, cell, message):
    frame = log.assign(obs=log.obs.map(cell))
    with pytest.raises(ValueError, match=f"column 'obs'.*{message}"):
        load(frame)
    assert len(load(frame, categories=["obs"]).schema.categories["obs"]) == frame.obs.nunique()


def test_ends_does_not_override_a_done_flag(log, load):
    log.loc[log.episode % 3 == 0, "done"] = 0
    data = load(log, ends="truncated")
    assert (data.terminated.sum(), data.truncated.sum()) == (20, 10)


def test_terminal_beside_done_needs_slots_of_one_length(log, load):
    with pytest.raises(ValueError, match="both 'done' and 'terminal'"):
        load(log.assign(terminal=log.done))
    named = load(log.assign(terminal=log.done), columns={"terminated": "terminal"})
    assert_same_transitions(named, load(log))


@pytest.mark.parametrize(
    "dates",
    [
        ("Dec-22", "Jan-23"),
        ("12.2022", "01.2023"),
        ("23:00", "00:00"),
        ("31-Dec", "01-Jan"),
        ("24-01-31", "24-02-01"),
    ],
)
def test_times_that_could_sort_wrongly_are_refused(load, dates):
    frame = pd.DataFrame({"episode": 1, "date": dates, "obs": [0, 1], "reward": 1})
    with pytest.raises(ValueError, match=r"column 'date'.*year"):
        load(frame, ends="terminated")


def test_shuffled_episodes_with_no_times_are_refused(log, load):
    with pytest.raises(ValueError, match="looks shuffled"):
        load(log.sample(frac=1, random_state=0))


@pytest.mark.parametrize(
    ("name", "mode", "message"),
    [("CartPole-v1", "NextStep", "when it resets"), ("Pendulum-v1", "SameStep", "next episode's")],
)
def test_a_vector_envs_faults_show_through_an_episode_column(name, mode, message):
    makers = [lambda: gym.make(name, max_episode_steps=25)] * 3
    env = gym.vector.SyncVectorEnv(makers, autoreset_mode=mode)
    env.action_space.seed(0)
    here, episodes, rows = env.reset(seed=0)[0], [0, 1, 2], []
    for _ in range(290):
        there, *outcomes, _ = env.step(env.action_space.sample())
        rows += zip(episodes, here, there, *outcomes, strict=True)
        for member in np.flatnonzero(outcomes[1] | outcomes[2]):
            episodes[member] = max(episodes) + 1
        here = there
    names = ["episode", "obs", "next_obs", "reward", "terminated", "truncated"]
    with pytest.warns(UserWarning, match=message):
        data = ktd.load_dataset(pd.DataFrame(rows, columns=names))
    assert len(data) == len(rows) - (max(episodes) - 2)
    assert (data.rewards != 0).all()


def test_a_label_that_looks_like_a_number_is_still_that_label(log, load, tmp_path):
    from kerneltd.scripts.cli import main

    agent = ktd.KernelLSTD(0.9, rank=10)
    agent.update_batch(load(log.assign(obs=np.where(log.obs > 2, "ICU", "007"))))
    agent.save(tmp_path / "agent.npz")
    (tmp_path / "new.csv").write_text("obs\n007\n")
    main(
        [
            "predict",
            *(f"{tmp_path}/{x}" for x in ("agent.npz", "new.csv")),
            f"--out={tmp_path}/v.csv",
        ]
    )
    expected = agent.predict(pd.DataFrame({"obs": ["007"]}))
    assert pd.read_csv(tmp_path / "v.csv").value.tolist() == pytest.approx(expected)


def test_a_row_of_units_is_the_cell_that_gets_the_blame(load):
    frame = pd.DataFrame({"episode": 1, "t": ["hours", 0, 1, 2], "obs": 0, "reward": 1})
    with pytest.raises(ValueError, match="row 2, column 't': 'hours' is not a number"):
        load(frame, ends="terminated")


def test_an_outcome_of_0_or_1_on_every_row_is_not_trusted_until_it_is_said_to_be_meant():
    table = pd.DataFrame({"episode": np.arange(90) // 3, "obs": np.arange(90) % 7})
    table["reward"] = table.episode % 2
    with pytest.warns(UserWarning, match="same reward on all its rows"):
        log = ktd.load_dataset(table, ends="terminated")
    assert not ktd.policy_value(log, gamma=1).reliable
    meant = ktd.load_dataset(table, columns={"rewards": lambda x: x.reward}, ends="terminated")
    assert ktd.policy_value(meant, gamma=1).reliable


def test_a_terminal_column_that_is_never_set_drops_no_episode():
    table = {"obs": np.arange(60), "reward": np.ones(60), "done": np.arange(60) % 6 == 5}
    table["terminal"] = np.zeros(60)
    with pytest.raises(ValueError, match="say which marks a true end"):
        ktd.load_dataset(table)
    assert len(ktd.load_dataset(table, columns={"terminated": "terminal"}).episode_returns()) == 10


def test_the_oldest_episode_of_a_full_buffer_ends_at_the_time_limit_too():
    from stable_baselines3.common.buffers import ReplayBuffer

    buffer = ReplayBuffer(40, gym.spaces.Discrete(7), gym.spaces.Discrete(2))
    for k in range(50):
        buffer.add(*np.array([[k % 6], [k % 6 + 1], [k // 4 % 2]]), k / 8, k % 6 == 5, [{}])
    assert not ktd.load_dataset(buffer, max_episode_steps=6).terminated.any()
