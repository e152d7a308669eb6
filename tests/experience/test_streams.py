import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.vector import AutoresetMode
from hypothesis import given
from hypothesis import strategies as st
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import DummyVecEnv
from support import K2, Recorder, assert_same_transitions, cartpole_step, curve, type_name

import kerneltd as ktd
from kerneltd.envs.circle import CircleChain
from kerneltd.experience.streams import Stream


class Counter(gym.Env):
    """Counts its steps in one array, which it reuses, beside a number drawn at reset."""

    observation_space = spaces.Box(0, 1e6, (2,), np.float64)
    action_space = spaces.Discrete(2, start=5)

    def __init__(self):
        self.state = np.zeros(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state[:] = 0, self.np_random.random()
        return self.state, {}

    def step(self, action):
        self.state[0] += 1
        return self.state, float(action), False, False, {}


class Random(gym.Env):
    action_space = spaces.Discrete(2)

    def __init__(self, space):
        self.observation_space = space

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.observation_space.seed(int(self.np_random.integers(1000)))
        return self.observation_space.sample(), {}

    def step(self, action):
        return self.observation_space.sample(), 1.0, self.np_random.random() < 0.5, False, {}


@given(
    st.sampled_from(["KernelMRP-v0", "TorusMRP-v0"]),
    st.sampled_from(["abs", "cos"]),
    st.floats(0.01, 1),
    st.sampled_from([None, 1, 2, 7]),
    st.lists(st.integers(1, 30), min_size=1, max_size=4),
    st.integers(0, 1000),
)
def test_bulk_sampling_equals_stepping(name, reward, epsilon, limit, sizes, seed):
    env = gym.make(name, reward=reward, epsilon=epsilon, max_episode_steps=limit)
    stream = Stream(env, sum(sizes), None, seed)
    assert stream.batch_size > Stream(gym.Wrapper(env), 1, None, seed).batch_size
    bulk = ktd.Transitions.concatenate([stream.take(size) for size in sizes])
    assert_same_transitions(bulk, ktd.collect(gym.Wrapper(env), sum(sizes), seed=seed))


def test_wrappers_and_subclasses_are_not_bypassed(circle):
    class Generous(CircleChain):
        def step(self, action):
            observation, _, *rest = super().step(action)
            return observation, 7.0, *rest

    doubled = gym.wrappers.TransformReward(circle, lambda r: 2 * r)
    np.testing.assert_array_equal(
        ktd.collect(doubled, 9).rewards, 2 * ktd.collect(circle, 9).rewards
    )
    assert set(ktd.collect(Generous(), 9).rewards) == {7}


def test_any_env_can_offer_bulk_sampling():
    class Bulk(Counter):
        def sample_transitions(self, steps, max_episode_steps=None, age=0):
            return ktd.Transitions(np.zeros((steps, 2)), np.full(steps, 9), np.zeros((steps, 2)))

    patched = Bulk()
    patched.step = lambda action: Counter.step(patched, action)
    assert set(ktd.collect(Bulk(), 20).rewards) == {9}
    assert set(ktd.collect(patched, 20).rewards) == {5, 6}


def vectorised(mode, kind="sync"):
    options = {"autoreset_mode": mode}
    return lambda: gym.make_vec("CartPole-v1", 3, kind, options, max_episode_steps=15)


@pytest.mark.parametrize(
    "make",
    [
        lambda: gym.make("CartPole-v1", max_episode_steps=15),
        *map(vectorised, AutoresetMode),
        vectorised(AutoresetMode.SAME_STEP, "async"),
        lambda: gym.make_vec("CartPole-v1", 3, max_episode_steps=15),
        lambda: make_vec_env("CartPole-v1", 3, env_kwargs={"max_episode_steps": 15}),
    ],
)
def test_every_cartpole_transition_obeys_the_dynamics(make):
    env = make()
    other = vectorised(AutoresetMode.DISABLED)()  # it may overwrite the shared metadata
    data = ktd.collect(env, 1000)
    assert_same_transitions(data, ktd.collect(env, 1000))
    env.close(), other.close()
    here, there = data.observations, data.next_observations
    gaps = [np.abs(cartpole_step(here, push) - there).max(axis=1) for push in (-1, 1)]
    assert len(data) == 1000
    assert np.minimum(*gaps).max() < 1e-5
    assert set(data.rewards) == {1}
    np.testing.assert_array_equal(data.terminated, np.abs(there[:, 2]) > np.radians(12))
    assert data.terminated.any()
    assert (data.truncated & ~data.terminated).any()
    assert (data.ends() & ~data.terminated & ~data.truncated).sum() <= 3


@pytest.mark.parametrize("vector", [gym.vector.SyncVectorEnv, DummyVecEnv])
def test_each_envs_order_is_kept_and_reused_arrays_are_copied(vector):
    data = ktd.collect(vector([Counter] * 3), 300, lambda _: 6)
    np.testing.assert_array_equal(data.observations[:, 0], np.tile(np.arange(100), 3))
    np.testing.assert_array_equal(np.flatnonzero(data.ends()), [99, 199, 299])
    assert not data.truncated.any()
    np.testing.assert_array_equal(ktd.collect(Counter(), 5).observations[:, 0], np.arange(5))


@pytest.mark.parametrize("vector", [False, True])
@pytest.mark.parametrize(
    "space",
    [
        spaces.Box(-np.inf, np.inf, (2, 2)),
        spaces.Discrete(4, start=-2),
        spaces.MultiDiscrete([2, 3]),
        spaces.MultiBinary(3),
        spaces.Tuple([spaces.Discrete(2), spaces.Box(0, 1, (2,))]),
        spaces.Dict([("z", spaces.Box(0, 1, (1,))), ("a", spaces.Tuple([spaces.Discrete(3)] * 2))]),
    ],
    ids=type_name,
)
def test_every_kind_of_observation(space, vector):
    env = gym.vector.SyncVectorEnv([lambda: Random(space)] * 2) if vector else Random(space)
    agent, recorder = ktd.KernelLSTD(1.0, rank=20), Recorder(1.0)
    agent.update_batch(ktd.collect(env, 1500))
    ktd.evaluate(recorder, env, 20)
    assert all(space.contains(seen[0]) and space.contains(seen[2]) for seen in recorder.seen)
    np.testing.assert_allclose(agent.predict([seen[0] for seen in recorder.seen]), 2, atol=0.35)


def test_the_order_of_a_dicts_keys_does_not_matter():
    agent = ktd.KernelTD(ktd.DiracKernel(), 0.5, averaging="last")
    agent.update({"a": 1, "b": 2}, 1.0, {"a": 0, "b": 0})
    np.testing.assert_allclose(agent.predict([{"b": 2, "a": 1}, {"b": 1, "a": 2}]), [0.1, 0])
    np.testing.assert_allclose(agent.predict({"b": [2, 1], "a": [1, 2]}), [0.1, 0])


def test_collect_gives_what_evaluate_sees():
    recorder, env = Recorder(), gym.make("Blackjack-v1")
    ktd.evaluate(recorder, env, 200, seed=4, log_steps=7)
    assert recorder.seen == list(ktd.collect(env, 200, seed=4))
    assert recorder.seen != list(ktd.collect(env, 200, seed=5))


def test_a_table_policy_is_followed_and_seeded():
    env = gym.make("FrozenLake-v1", is_slippery=False)
    table = np.tile([0.75, 0, 0.25, 0], (16, 1))
    data = ktd.collect(env, 4000, table)
    assert np.mean(data.next_observations[data.observations == 0]) == pytest.approx(0.25, abs=0.03)
    assert_same_transitions(data, ktd.collect(env, 4000, table.astype(np.float32)))
    assert set(ktd.collect(Counter(), 50).rewards) == {5, 6}


@pytest.mark.parametrize(
    ("name", "policy", "message"),
    [
        ("FrozenLake-v1", np.full((16, 4), 0.3), "sum to one"),
        ("FrozenLake-v1", np.full((15, 4), 0.25), r"shape \(16, 4\)"),
        ("CartPole-v1", np.full((16, 2), 0.5), "Discrete observations"),
        ("CartPole-v1", lambda _: 2, "not in the env's Discrete"),
        ("Pendulum-v1", lambda _: [0, 0], "not in the env's Box"),
    ],
)
def test_bad_policies(name, policy, message):
    with pytest.raises(ValueError, match=message):
        ktd.collect(gym.make(name), 5, policy)


def test_sizes_past_the_limits_are_refused_at_once(circle):
    with pytest.raises(ValueError, match="at most"):
        ktd.evaluate(Recorder(), circle, 1e12)
    with pytest.raises(ValueError, match="GiB"):
        ktd.collect(circle, 1e9)


def test_returns_stop_at_every_kind_of_end():
    data = ktd.Transitions(
        [0, 1, 2, 3, 9], [1, 2, 4, 8, 16], [1, 2, 3, 4, 0], [0, 1, 0, 0, 0], [0, 1, 0, 0, 1]
    )
    returns, leftover, last = data.returns(0.5)
    assert returns.tolist() == [2, 2, 8, 8, 16]
    assert leftover.tolist() == [0, 0, 0.25, 0.5, 0.5]
    assert last.tolist() == [1, 1, 3, 3, 4]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["CartPole-v1", "Blackjack-v1"])
def test_a_recorded_minari_dataset(name, tmp_path, monkeypatch):
    import minari

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    recording = minari.DataCollector(gym.make(name, max_episode_steps=20))
    seen = ktd.collect(recording, 150)
    dataset = recording.create_dataset("recorded/random-v0")
    seen.truncated[-1] |= ~seen.terminated[-1]
    assert_same_transitions(ktd.collect(dataset), seen)
    assert_same_transitions(ktd.load_dataset("recorded/random-v0"), seen)
    result = ktd.evaluate(
        ktd.KernelLSTD(0.9, rank=20),
        dataset,
        120,
        callbacks=[log := ktd.TensorBoardCallback(tmp_path)],
    )
    assert curve(log.run_dir, "held_out/return_mse")[0][-1] == 120
    assert result.squared_error is None
    assert 0 < result.held_out_error != result.yardstick.error(Recorder().predict)


@pytest.mark.parametrize(("terminated", "kept"), [(True, 3), (False, 2)])
def test_minari_episodes_that_lack_their_last_observation(terminated, kept):
    from minari import EpisodeData

    from kerneltd.experience.logs.libraries import from_episode

    flags = np.array([False, False, terminated])
    episode = EpisodeData(0, np.arange(3), np.zeros(3), np.ones(3), flags, np.zeros(3, bool), {})
    data = from_episode(episode)
    assert len(data) == kept
    assert data.next_observations[:2].tolist() == [1, 2]
    assert (data.terminated[-1], data.truncated[-1]) == (terminated, not terminated)


@pytest.mark.filterwarnings("ignore:.*(after their episode has terminated|may be a time limit)")
def test_logged_arrays(data, tmp_path):
    np.savez(tmp_path / "log.npz", **vars(data))
    assert_same_transitions(ktd.load_dataset(tmp_path / "log.npz"), data)
    through_evaluate, direct = ktd.KernelTD(K2, 0.5), ktd.KernelTD(K2, 0.5)
    assert ktd.evaluate(through_evaluate, data).held_out_error is None
    direct.update_batch(data)
    assert through_evaluate.predict(0.3) == direct.predict(0.3) > 0.1
    with pytest.raises(ValueError, match="only 400"):
        ktd.evaluate(direct, data, 401)
    np.savez(tmp_path / "other.npz", obs=data.observations)
    with pytest.raises(ValueError, match=r"no column of rewards\. Its columns are 'obs'"):
        ktd.load_dataset(tmp_path / "other.npz")


def test_a_missing_extra_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "minari", None)
    with pytest.raises(ImportError, match=r'pip install -e "\.\[minari\]"'):
        ktd.load_dataset("some/id-v0")
