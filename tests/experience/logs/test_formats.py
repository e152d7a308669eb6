"""One log gives the same transitions, however it was written."""

import bz2
import gzip
import json
import pickle
import zipfile

import gymnasium as gym
import h5py
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from stable_baselines3 import DQN, SAC
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.envs import BitFlippingEnv
from support import assert_same_transitions, cartpole_step

import kerneltd as ktd

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def random_log(seed, lengths, continuous):
    """Random walks, as a batch and as a table with well-known names."""
    rng, parts = np.random.default_rng(seed), []
    for number, length in enumerate(lengths):
        path = rng.normal(size=(length + 1, 2)).astype(np.float32).cumsum(axis=0).astype(float)
        last, ended = np.arange(length) == length - 1, rng.random() < 0.6
        part = {"episode": number + 8, "t": np.arange(length), "obs": list(path[:-1])}
        part["action"] = (
            rng.integers(-7, 8, length) / 8 + 1 / 16 if continuous else rng.integers(3, size=length)
        )
        part |= {"reward": rng.integers(1, 99, length) / 16, "next_obs": list(path[1:])}
        parts.append(
            pd.DataFrame(part | {"terminated": last & ended, "truncated": last & (not ended)})
        )
    frame = pd.concat(parts, ignore_index=True)
    frame["action_prob"] = rng.uniform(0.1, 1, len(frame))
    columns = {name: np.stack(cells) for name, cells in frame.items()}
    order = "obs", "reward", "next_obs", "terminated", "truncated"
    chosen = {"actions": columns["action"], "action_probabilities": columns["action_prob"]}
    return ktd.Transitions(*map(columns.get, order), **chosen), frame, columns


def wide(frame):
    for name in ("obs", "next_obs"):
        values = np.stack(frame[name])
        frame = frame.drop(columns=name).assign(**{f"{name}_{i}": values[:, i] for i in (1, 0)})
    return frame


def written(path, write):
    write(path)
    return path


def hdf5(path, columns):
    with h5py.File(path, "w") as file:
        for name, values in (columns | {"infos/qpos": np.ones(3)}).items():
            file.create_dataset(name, data=values, compression="gzip")


def replay_buffer(data):
    continuous = data.actions.dtype.kind == "f"
    actions = gym.spaces.Box(-1, 1, (1,)) if continuous else gym.spaces.Discrete(3)
    buffer = ReplayBuffer(len(data) + 1, gym.spaces.Box(-99, 99, (2,), np.float64), actions)
    for (here, reward, there, ended, cut), action in zip(data, data.actions, strict=True):
        buffer.add(
            here, there, np.array([action]), reward, ended or cut, [{"TimeLimit.truncated": cut}]
        )
    return buffer


def every_form(folder, data, frame, columns, rng):
    listed = frame.assign(
        obs=[x.tolist() for x in frame.obs], next_obs=[x.tolist() for x in frame.next_obs]
    )
    lines = "\n".join(map(json.dumps, listed.to_dict("records")))
    shuffled = wide(frame).iloc[rng.permutation(len(frame))]
    arrays = {k: v for k, v in columns.items() if k not in ("episode", "t")}
    d4rl = {"terminated": "terminals", "truncated": "timeouts", "obs": "observations"}
    rllib = frame.rename(
        columns={"episode": "eps_id", "next_obs": "new_obs", "terminated": "dones"}
    )
    return {
        "frame of lists": frame,
        "shuffled frame": shuffled,
        "interleaved frame": frame.sort_values("t", kind="stable").drop(columns="t"),
        "indexed frame": shuffled.set_index(["episode", "t"]),
        "done and truncated": rllib.assign(dones=frame.terminated | frame.truncated),
        "dict": arrays,
        "replay buffer": replay_buffer(data),
        "csv": written(folder / "a.csv", shuffled.to_csv),
        "csv of lists": written(folder / "b.csv", listed.to_csv),
        "csv.gz": written(folder / "a.csv.gz", shuffled.to_csv),
        "zip": written(folder / "a.csv.zip", shuffled.to_csv),
        "tsv": written(folder / "a.tsv", lambda path: shuffled.to_csv(path, sep="\t")),
        "parquet": written(folder / "a.parquet", frame.to_parquet),
        "jsonl": written(folder / "a.jsonl", lambda path: path.write_text(lines)),
        "npz": written(folder / "a.npz", lambda path: np.savez_compressed(path, **arrays)),
        "saved": written(folder / "b.npz", data.save),
        "hdf5": written(
            folder / "a.hdf5",
            lambda path: hdf5(path, {d4rl.get(k, k): v for k, v in arrays.items()}),
        ),
    }


@given(
    st.integers(0, 10**6),
    st.lists(st.integers(1, 9), min_size=1, max_size=6, unique=True),
    st.booleans(),
)
@settings(max_examples=8)
def test_every_form_gives_the_same_transitions(tmp_path, seed, lengths, continuous):
    data, frame, columns = random_log(seed, lengths, continuous)
    for name, form in every_form(
        tmp_path, data, frame, columns, np.random.default_rng(seed)
    ).items():
        loaded = ktd.load_dataset(form)
        assert_same_transitions(loaded, data)
        np.testing.assert_array_equal(loaded.actions.ravel(), data.actions, name)
        assert loaded.actions.dtype.kind == data.actions.dtype.kind
        if name != "replay buffer":
            np.testing.assert_array_equal(loaded.action_probabilities, data.action_probabilities)


@given(st.integers(0, 10**6), st.lists(st.integers(1, 9), min_size=2, max_size=6, unique=True))
def test_missing_successors_come_from_the_next_row(seed, lengths):
    data, frame, _ = random_log(seed, lengths, False)
    returns = frame.groupby("episode").reward.sum()
    nan_at_ends = frame.assign(next_obs=frame.groupby("episode").obs.shift(-1))
    for form in (
        frame.drop(columns="next_obs"),
        frame.drop(columns=["next_obs", "episode", "t"]),
        nan_at_ends,
    ):
        loaded, known = ktd.load_dataset(form), data[~data.truncated]
        np.testing.assert_array_equal(loaded.observations, known.observations)
        going = ~known.terminated
        np.testing.assert_array_equal(
            loaded.next_observations[going], known.next_observations[going]
        )
        assert sorted(loaded.episode_returns()) == sorted(returns)
        assert not loaded.breaks().any()


def test_final_observations_in_rows_or_arrays_of_their_own(tmp_path):
    data, frame, columns = random_log(0, [3, 5, 2], False)
    last = frame[frame.terminated | frame.truncated]
    closing = pd.DataFrame({"episode": last.episode, "t": last.t + 1, "obs": last.next_obs})
    longer = pd.concat([frame.drop(columns="next_obs"), closing]).sort_values(["episode", "t"])
    assert_same_transitions(ktd.load_dataset(longer), data)
    flags = {"terminations": data.terminated, "truncations": data.truncated}
    assert_same_transitions(
        ktd.load_dataset({"observations": np.stack(longer.obs), "rewards": data.rewards} | flags),
        data,
    )
    with h5py.File(tmp_path / "main_data.hdf5", "w") as file:
        for number, rows in frame.groupby("episode").indices.items():
            file[f"episode_{number}/observations"] = np.stack(longer.obs[longer.episode == number])
            for name, values in (flags | {"rewards": columns["reward"]}).items():
                file[f"episode_{number}/{name}"] = values[rows]
    assert_same_transitions(ktd.load_dataset(tmp_path / "main_data.hdf5"), data)


@pytest.mark.parametrize("name", ["Blackjack-v1", "Pendulum-v1", "KernelMRP-v0", "bits"])
def test_collect_keeps_actions_and_save_keeps_everything(name, tmp_path):
    env = BitFlippingEnv(3, max_steps=50) if name == "bits" else gym.make(name)
    data = ktd.collect(env, 250)
    data.save(tmp_path / "log.npz")
    loaded = ktd.load_dataset(str(tmp_path / "log.npz"))
    assert_same_transitions(loaded, data)
    assert isinstance(data.observations[0], type(loaded.observations[0]))
    np.testing.assert_array_equal(loaded.actions, data.actions)
    chance = 1 / 4 if name == "Pendulum-v1" else 1 / env.action_space.n
    np.testing.assert_allclose(loaded.action_probabilities, chance)
    assert len(next(iter(loaded))) == 5


@pytest.mark.parametrize("vector", [False, True])
def test_collected_actions_are_those_that_were_taken(vector):
    class Leaning:
        def probabilities(self, observations):
            return np.where(observations[:, 2:3] > 0, [0.2, 0.8], [0.9, 0.1])

    env = gym.make_vec("CartPole-v1", 3) if vector else gym.make("CartPole-v1")
    data = ktd.collect(env, 300, Leaning())
    moved = cartpole_step(data.observations, 2 * data.actions - 1)
    np.testing.assert_allclose(moved, data.next_observations, atol=1e-5)
    table = Leaning().probabilities(data.observations)
    np.testing.assert_allclose(data.action_probabilities, table[np.arange(300), data.actions])


def test_a_ring_of_several_envs_is_unrolled_with_its_actions_unscaled():
    env = make_vec_env("Pendulum-v1", 2, seed=0, env_kwargs={"max_episode_steps": 30})
    model = SAC("MlpPolicy", env, buffer_size=150, learning_starts=999, seed=0).learn(200)
    data = ktd.load_dataset(model.replay_buffer)
    angle = np.arctan2(data.observations[:, 1], data.observations[:, 0])
    cost = angle**2 + 0.1 * data.observations[:, 2] ** 2 + 0.001 * data.actions[:, 0] ** 2
    np.testing.assert_allclose(data.rewards, -cost, atol=1e-4)
    assert not data.terminated.any()
    # Each env keeps its steps 25 to 99, so its first five are the end of an episode.
    assert np.flatnonzero(data.ends()).tolist() == [4, 34, 64, 74, 79, 109, 139, 149]
    assert np.flatnonzero(data.starts()).tolist() == [5, 35, 65, 80, 110, 140]


def test_buffers_that_share_memory_or_hold_dicts():
    options = {
        "optimize_memory_usage": True,
        "replay_buffer_kwargs": {"handle_timeout_termination": False},
    }
    model = DQN("MlpPolicy", "CartPole-v1", buffer_size=90, learning_starts=999, seed=0, **options)
    data = ktd.load_dataset(model.learn(200).replay_buffer)
    going = data[~data.terminated]
    np.testing.assert_allclose(
        cartpole_step(going.observations, 2 * going.actions - 1), going.next_observations, atol=1e-5
    )
    model = DQN(
        "MultiInputPolicy",
        BitFlippingEnv(3, max_steps=50),
        buffer_size=90,
        learning_starts=999,
        seed=0,
    )
    data = ktd.load_dataset(model.learn(40).replay_buffer)
    for (here, _, there, *_), action in zip(data, data.actions, strict=True):
        assert np.flatnonzero(here["observation"] != there["observation"]).tolist() == [action]


def test_nothing_is_unpickled(tmp_path):
    class Bomb:
        def __reduce__(self):
            return (tmp_path / "exploded").touch, ()

    (tmp_path / "log.pkl").write_bytes(pickle.dumps(Bomb()))
    np.savez(tmp_path / "log.npz", obs=np.array([Bomb()]), rewards=[1.0], dones=[1])
    batch = {
        "type": "SampleBatch",
        "obs": "BCJNGGhAjgAAAAAAAABxiQAAAFKABZWD",
        "rewards": [1],
        "dones": [1],
    }
    (tmp_path / "log.json").write_text(json.dumps(batch))
    for name in ("log.pkl", "log.npz", "log.json"):
        with pytest.raises(ValueError, match="pickle"):
            ktd.load_dataset(tmp_path / name)
    np.savez(tmp_path / "log.npz", obs=[2.0], rewards=[1.0], dones=[1], infos=np.array([Bomb()]))
    assert len(ktd.load_dataset(tmp_path / "log.npz")) == 1
    assert not (tmp_path / "exploded").exists()


def test_files_past_the_limit_are_refused_before_they_are_unpacked(tmp_path, monkeypatch):
    monkeypatch.setattr("kerneltd.core.files.MAX_BYTES", 10**6)
    zeros = dict.fromkeys(("obs", "reward", "done"), np.zeros(10**6))
    text = b"obs,reward,done\n" + b"0,0,0\n" * 10**6
    (tmp_path / "a.csv").write_bytes(text)
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(text, 1) + gzip.compress(b"0,0,1"))
    (tmp_path / "a.jsonl.bz2").write_bytes(bz2.compress(b" " * 2 * 10**6))
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", text)
    np.savez_compressed(tmp_path / "a.npz", **zeros)
    pd.DataFrame(zeros).to_parquet(tmp_path / "a.parquet")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for name in zeros:
            file.create_dataset(name, (10**12,), float, chunks=(1000,))
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="over the limit"):
            ktd.load_dataset(path)


@pytest.mark.parametrize(
    "suffix",
    [".csv.gz", ".csv.bz2", ".csv.xz", ".zip", ".npz", ".parquet", ".h5", ".jsonl", ".xlsx"],
)
def test_a_damaged_or_foreign_file_is_named(suffix, tmp_path):
    (path := tmp_path / f"log{suffix}").write_bytes(b"neither this nor that" * 9)
    with pytest.raises(ValueError, match=f"log{suffix}"):
        ktd.load_dataset(path)
    with pytest.raises(FileNotFoundError, match="no file"):
        ktd.load_dataset(tmp_path / f"missing{suffix}")
