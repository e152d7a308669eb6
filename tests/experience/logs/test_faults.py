"""Faults that the rows show are mended or reported, and clean logs draw no warning."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common import vec_env
from support import Recorder, assert_same_transitions
from toy_envs import Ending, Steady, Walk

import kerneltd as ktd

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*fork")

ENVS = {
    "CartPole-v1": {},
    "Pendulum-v1": {"max_episode_steps": 30},
    "MountainCar-v0": {"max_episode_steps": 50},
    "FrozenLake-v1": {"max_episode_steps": 9},
    "CliffWalking-v1": {"max_episode_steps": 25},
    "Blackjack-v1": {},
    "RandomWalk5-v0": {},
    "RandomWalk19-v0": {"max_episode_steps": 60},
    "BoyanChain-v0": {},
    "FiniteMRP-v0": {"max_episode_steps": 6},
    "KernelMRP-v0": {"max_episode_steps": 1},
    "LinearGaussian-v0": {"max_episode_steps": 10},
    "Hopper-v5": {},
}


def arrays(data):
    """Hand-built again, as flat arrays, so that nothing vouches for it."""
    here, there = data.points()
    return [here, data.rewards.copy(), there, data.terminated.copy(), data.truncated.copy()]


def whole_episodes(name, steps=1500, seed=0):
    data = ktd.collect(Walk() if name == "walk" else gym.make(name, **ENVS[name]), steps, seed=seed)
    return arrays(data[: np.flatnonzero(data.terminated | data.truncated)[-1] + 1])


def without_successors(log):
    return dict(
        zip(("obs", "rewards", "terminated", "truncated"), (*log[:2], *log[3:]), strict=True)
    )


@pytest.mark.parametrize("name", [*ENVS, "walk"])
def test_clean_logs_draw_no_warning_and_lose_no_row(name):
    for seed, steps in enumerate((60, 300, 2000)):
        log = whole_episodes(name, steps, seed)
        assert_same_transitions(ktd.load_dataset(ktd.Transitions(*log)), ktd.Transitions(*log))
        if name != "KernelMRP-v0":
            assert len(ktd.load_dataset(without_successors(log))) == np.sum(log[3] | ~log[4])
        log[2][log[3]] = np.roll(log[0], -1, axis=0)[log[3]]  # a terminal successor is never used
        assert len(ktd.load_dataset(ktd.Transitions(*log))) == len(log[0])


@pytest.mark.parametrize(
    "name", [name for name in ENVS if name not in ("KernelMRP-v0", "FiniteMRP-v0")]
)
def test_autoreset_rows_are_left_out(name):
    env, rows = gym.make_vec(name, 1, "sync", **ENVS[name]), []
    here, real = env.reset(seed=0)[0], [True]
    env.action_space.seed(0)
    for _ in range(1500):
        there, reward, terminated, truncated, _ = env.step(env.action_space.sample())
        rows.append((np.ravel(here), reward[0], np.ravel(there), terminated[0], truncated[0]))
        here = there
        real.append(not (terminated[0] or truncated[0]))
    log, real = ktd.Transitions(*map(np.array, zip(*rows, strict=True))), np.array(real[:-1])
    with pytest.warns(
        UserWarning, match=rf"{np.sum(~real)} rows, from row {real.argmin()},.*left out"
    ):
        assert_same_transitions(ktd.load_dataset(log), log[real])


@pytest.mark.parametrize(
    "name",
    ["Pendulum-v1", "MountainCar-v0", "RandomWalk19-v0", "LinearGaussian-v0", "CliffWalking-v1"],
)
def test_a_cut_episode_does_not_bootstrap_from_the_next_ones_start(name):
    log = whole_episodes(name)
    right, cut = ktd.Transitions(*log), log[4] & ~log[3]
    log[2] = np.roll(log[0], -1, axis=0)
    with pytest.warns(UserWarning, match=rf"{cut.sum()} cut episodes, from row {cut.argmax()},"):
        data = ktd.load_dataset(ktd.Transitions(*log))
    going = ~data.terminated
    np.testing.assert_array_equal(
        data.next_observations[going], right.next_observations[~cut][going]
    )
    np.testing.assert_allclose(data.episode_returns(), right.episode_returns())


WALK = [(s, float(s == 9), s + 1, s == 9, False) for s in range(10)]
AFTER = {
    "lingering": [(10, 1.0, 10, True, k == 19) for k in range(20)],
    "padded": [(10, 0.0, 10, True, False)] * 20,
    "padded_with_zeros": [(0, 0.0, 0, True, False)] * 20,
    "padded_and_unflagged": [(-1, 0.0, -1, False, k == 4) for k in range(5)],
    "wandering": [(10 + k, 1.0, 11 + k, False, k == 5) for k in range(6)],
}


def in_batch(agent, data):
    agent.update_batch(data)


def one_by_one(agent, data):
    for transition in data:
        agent.update(*transition)


def evaluated(agent, data):
    ktd.evaluate(agent, data, len(data) * 4 // 5)


@pytest.mark.parametrize("feed", [in_batch, one_by_one, evaluated])
@pytest.mark.parametrize("after", AFTER.values(), ids=AFTER)
def test_rows_after_the_goal_are_no_episodes(after, feed):
    data = ktd.Transitions(*map(np.array, zip(*(WALK + after) * 20, strict=True)))
    agent = ktd.KernelLSTD(0.9)
    with pytest.warns(UserWarning, match=f"{20 * len(after)} rows, from row 10,") as caught:  # noqa: PT031
        feed(agent, data)
        value = agent.start_value()
    assert len(caught) == 1
    assert value.estimate == pytest.approx(0.9**9, abs=1e-3)


@pytest.mark.parametrize("after", ["lingering", "wandering"])
def test_rows_after_the_goal_in_a_log_with_no_successors(after):
    log = [*map(np.array, zip(*(WALK + AFTER[after]) * 20, strict=True))]
    with pytest.warns(UserWarning, match="carry on after their episode has terminated"):
        assert ktd.load_dataset(without_successors(log)).episode_returns().tolist() == [1] * 20


def test_a_done_flag_that_is_a_time_limit_is_reported_with_its_fix():
    here, rewards, there, terminated, truncated = log = whole_episodes("RandomWalk19-v0", 3000)
    table = {"obs": here, "rewards": rewards, "next_obs": there, "dones": terminated | truncated}
    late = truncated.sum()
    with pytest.warns(
        UserWarning,
        match=f"{late} episodes, from row {truncated.argmax()}, .* max_episode_steps=60",
    ):
        assert ktd.load_dataset(table).terminated.sum() == table["dones"].sum()
    mended = ktd.load_dataset(table, max_episode_steps=60)
    np.testing.assert_array_equal(mended.truncated, truncated)
    np.testing.assert_array_equal(mended.terminated, log[3] & ~truncated)


def test_a_live_env_whose_terminated_is_a_time_limit_is_reported():
    env = Ending(gym.make("Pendulum-v1", max_episode_steps=20))
    with pytest.warns(UserWarning, match="exactly 20 steps.*should return truncated"):
        ktd.evaluate(Recorder(), env, 300, log_steps=7)
    ktd.evaluate(Recorder(), Walk(), 300)  # its observation shows the end coming


class Reusing(Steady):
    def reset(self, *, seed=None, options=None):
        self.state = getattr(self, "state", np.zeros(1))
        self.state[:] = 0
        return self.state, {}

    def step(self, action):
        self.state += 0.125
        return self.state, 1.0, False, bool(self.state[0] == 0.5), {}


@pytest.mark.parametrize(
    "make",
    [
        lambda: vec_env.DummyVecEnv([Reusing] * 2),
        lambda: vec_env.SubprocVecEnv([Reusing], "fork"),
        lambda: gym.vector.SyncVectorEnv([Reusing] * 2, autoreset_mode="SameStep"),
    ],
)
def test_an_env_that_reuses_its_array_keeps_its_last_observation(make):
    env = make()
    data = ktd.collect(env, 40)
    env.close()
    np.testing.assert_array_equal(data.next_observations, data.observations + 0.125)


@pytest.mark.parametrize("missing", [np.nan, None])
def test_a_terminated_row_needs_no_successor(missing):
    rows = [(0, 0, 1, False), (1, 0, 2, False), (2, 1, missing, True)] * 30
    batched, single = ktd.KernelLSTD(0.9), ktd.KernelTD(ktd.DiracKernel(), 0.9, 0, 1, "last")
    batched.update_batch(ktd.Transitions(*zip(*rows, strict=True)))
    one_by_one(single, rows)
    assert [batched.predict([0])[0], single.predict([0])[0]] == pytest.approx([0.81] * 2, abs=1e-3)
    with pytest.raises((ValueError, TypeError), match="next_observation"):
        ktd.Transitions([0, 1], [0, 1], [missing, 2], [False, True])


@pytest.mark.parametrize("name", ["CartPole-v1", "Blackjack-v1", "RandomWalk5-v0", "FiniteMRP-v0"])
@pytest.mark.parametrize(
    "use",
    [
        ktd.load_dataset,
        lambda data: ktd.evaluate(Recorder(), data),
        lambda data: ktd.KernelLSTD(0.9).update_batch(data),
        lambda data: ktd.KernelTD(ktd.GaussianKernel(), 0.9).update_batch(data),
        lambda data: (one_by_one(agent := ktd.KernelLSTD(0.9, rank=9), data), agent.chosen),
    ],
)
def test_shuffled_rows_always_draw_a_warning(name, use):
    data = ktd.collect(gym.make(name, **ENVS[name]), 400)
    with pytest.warns(UserWarning, match="looks shuffled"):
        use(data[np.random.default_rng(0).permutation(400)])


def test_td_mends_through_evaluate_and_only_warns_when_it_is_fed_directly():
    states = np.tile(np.minimum(np.arange(20), 10), 200)
    data = ktd.Transitions(
        states, states == 10, np.roll(states, -1), None, np.arange(4000) % 20 == 19
    )
    direct, run = (ktd.KernelTD(ktd.DiracKernel(), 0.9, 0, 0.5, "last") for _ in range(2))
    with pytest.warns(UserWarning, match="mend them with load_dataset"):
        direct.update_batch(data)
    with pytest.warns(UserWarning, match="count only toward"):
        ktd.evaluate(run, data)
    assert (direct.steps, run.steps) == (4000, 3800)
    assert run.predict([0])[0] == pytest.approx(0.9**10 / 0.1)
