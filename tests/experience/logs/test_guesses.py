"""A column that the user did not name has an effect only if the rows bear it out."""

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium import spaces
from stable_baselines3.common.buffers import ReplayBuffer
from support import assert_same_transitions

import kerneltd as ktd

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RNG = np.random.default_rng(0)
DAY = np.tile(np.arange(8), 40)
CHART = pd.DataFrame(
    {"patient": np.arange(320) // 8, "pulse": RNG.normal(size=320), "pay": DAY + 1}
)
DATES = pd.Timestamp("2024-01-01") + pd.to_timedelta(RNG.integers(1, 30, 320).cumsum(), "D")
WALK = RNG.normal(size=320).cumsum()
NOISE = RNG.normal(size=320)


def load(table, **columns):
    columns = {"episode": "patient", "observations": "pulse", "rewards": "pay"} | columns
    return ktd.load_dataset(table, columns=columns, ends="terminated")


def within_patients(table):
    return table.sample(frac=1, random_state=0).sort_values("patient", kind="stable")


@pytest.mark.parametrize(
    "table",
    [
        within_patients(CHART.assign(step=DAY)),
        within_patients(CHART.assign(T=NOISE, step=DAY)),
        within_patients(CHART.assign(date=DATES, pulse=WALK)),
        within_patients(CHART.assign(time=DAY + NOISE / 9, done=DAY == 7)),
        within_patients(CHART.assign(time=DAY + NOISE / 9, next_pulse=np.roll(CHART.pulse, -1))),
        CHART.assign(date=DATES).sample(frac=1, random_state=0),
        CHART.assign(date=DATES)[::-1].sort_values("patient", kind="stable"),
        CHART.assign(date=DATES).iloc[np.r_[0, 2:320, 1]],
        CHART.assign(T=NOISE, pulse=WALK),
        CHART.assign(time=7 - DAY, done=DAY == 7),
        CHART.assign(date="2024-01-01", time="morning"),
        CHART.assign(date=np.repeat(DATES[:80], 4)),
        CHART.assign(new_pulse=NOISE),
        CHART.assign(pulse_next=["high", "low"] * 160),
    ],
)
def test_the_rows_settle_it(table):
    log = load(table)
    assert log.rewards.tolist() == (DAY + 1).tolist()
    going = np.flatnonzero(~log.terminated)
    assert log.next_observations[going].tolist() == log.observations[going + 1].tolist()


@pytest.mark.parametrize(
    "column", [{"T": NOISE}, {"time": (DAY + 20) % 24}, {"t": np.r_[np.nan, NOISE[1:]]}]
)
def test_rows_that_show_nothing_keep_their_order_with_a_warning(column):
    with pytest.warns(UserWarning, match=r"own order.*columns={'time': None}"):
        assert load(CHART.assign(**column)).rewards.tolist() == (DAY + 1).tolist()
    assert load(CHART.assign(**column), time=None).rewards.tolist() == (DAY + 1).tolist()


def test_two_readings_are_asked_about():
    with pytest.raises(ValueError, match=r"nothing shows which is right.*columns={'time': 'time'}"):
        load(CHART.assign(time=7 - DAY))
    assert load(CHART.assign(time=7 - DAY), time="time").rewards[0] == 8
    offered = np.where(NOISE > 0, np.roll(CHART.pulse, -1), NOISE)
    with pytest.raises(ValueError, match="'new_pulse' is often the next row's observation"):
        load(CHART.assign(new_pulse=offered))


def test_with_no_episode_column():
    table = CHART.drop(columns="patient").assign(pulse=WALK, done=DAY == 7)
    roles = {"observations": "pulse", "rewards": "pay"}
    expected = ktd.load_dataset(table, columns=roles, ends="terminated")
    for other in (
        table.assign(T=NOISE, new_pulse=NOISE),
        table.assign(t=False),
        table.assign(timestamp=DATES).sample(frac=1, random_state=0),
        table.assign(episode=RNG.integers(9, size=320), next_pulse=np.roll(WALK, -1)),
    ):
        log = ktd.load_dataset(other, columns=roles, ends="terminated")
        assert log.observations.tolist() == expected.observations.tolist()
        assert log.episode_returns(0.5).tolist() == expected.episode_returns(0.5).tolist()
    with pytest.raises(ValueError, match="goes back or repeats"):
        ktd.load_dataset(table.assign(t=np.arange(320) // 4), columns=roles)


def test_a_pandas_category_is_a_category():
    pulse, stage = [1, 15, -25], ["start", "middle", "end"]
    table = pd.DataFrame({"obs_0": pd.cut(pulse, [-np.inf, -9, 10, 20]), "reward": [1, 2, 3]})
    table["obs_1"], table["action"] = pd.Categorical([30, 10, 20]), pd.Categorical([5, 0, 5])
    table["stage"], table["episode"] = pd.Categorical(stage, stage, True), pd.Categorical([7] * 3)
    log = ktd.load_dataset(table[::-1], columns={"time": "stage"}, ends="terminated")
    assert log.observations.tolist() == [[1, 2], [2, 0], [0, 1]]
    assert log.schema.categories["obs_1"] == ("10", "20", "30")
    assert (log.actions.tolist(), log.action_space) == ([5, 0, 5], [0, 5])
    states = table[["obs_0", "obs_1"]]
    assert ktd.Transitions(states, [1, 2, 3], states).schema == log.schema


@pytest.mark.parametrize("name", ["FrozenLake-v1", "CartPole-v1"])
@pytest.mark.parametrize("parts", [1, 3])
@pytest.mark.parametrize("filler", [0, np.nan])
def test_unfilled_rows_are_no_steps(name, parts, filler):
    logs = [ktd.collect(gym.make(name), 400, seed=seed) for seed in range(parts)]
    logs = [log[: np.flatnonzero(log.rewards + log.actions)[-1] + 1] for log in logs]
    arrays = {}
    for key in ("observations", "next_observations", "rewards", "actions", "terminated"):
        blank = np.zeros((parts, 500, *getattr(logs[0], key).shape[1:]))
        blank += filler if key in ("observations", "rewards") else 0
        for own, log in zip(blank, logs, strict=True):
            own[: len(log)] = getattr(log, key)
        arrays[key] = np.concatenate(blank)
    count = 500 * parts - sum(map(len, logs))
    for source in [arrays] + ([ktd.Transitions(**arrays)] if filler == 0 else []):
        with pytest.warns(UserWarning, match=f"{count} rows, from row {len(logs[0])}, hold only"):
            log = ktd.load_dataset(source)
        assert log.episode_returns().tolist() == [x for own in logs for x in own.episode_returns()]
        assert f"{count} unfilled" in log.summary()


def test_a_process_that_comes_to_rest_at_zero_keeps_its_rows():
    states = np.r_[30:0:-1, np.zeros(50)]
    log = ktd.Transitions(states[:-1], states[:-1], states[1:])
    assert_same_transitions(ktd.load_dataset(log), log)
    assert_same_transitions(ktd.load_dataset(vars(log)), log)


def buffer_of(actions, low, high, **options):
    buffer = ReplayBuffer(500, spaces.Box(0, 999), spaces.Box(low, high), **options)
    for step, action in enumerate(actions):
        buffer.add(np.array([step]), np.array([step + 1]), np.array([action]), 1, False, [{}])
    return buffer


@pytest.mark.parametrize(("low", "high"), [(-2, 2), (-0.4, 0.4), (0, 1), (3, 9)])
def test_a_buffers_actions_are_rescaled_only_if_they_are_scaled(low, high):
    scaled = np.linspace(-0.99, 0.99, 200)
    own = low + (scaled + 1) / 2 * (high - low)
    for stored in (scaled, own):
        log = ktd.load_dataset(buffer_of(stored, low, high))
        assert log.actions.ravel() == pytest.approx(own, abs=1e-5)
        assert log.action_space == spaces.Box(low, high)


def test_a_buffer_with_two_readings_is_asked_about():
    taken = np.linspace(-0.99, 0.99, 200)
    for buffer in (
        buffer_of(taken / 2, -2, 2),
        buffer_of(taken, -2, 2, handle_timeout_termination=False),
    ):
        with pytest.raises(ValueError, match="scaled_actions=True"):
            ktd.load_dataset(buffer)
        own, scaled = (ktd.load_dataset(buffer, scaled_actions=x).actions for x in (False, True))
        assert (own == buffer.actions[:200, 0]).all()
        assert scaled == pytest.approx(2 * own, abs=1e-5)


def test_a_buffers_resets_with_no_flag_cut_its_episodes():
    buffer = buffer_of(np.zeros(200), -1, 1)
    buffer.next_observations[49:200:50] = 999
    with pytest.warns(UserWarning, match="3 steps in the replay buffer, from row 49"):
        assert ktd.load_dataset(buffer).episode_returns().tolist() == [50] * 4
