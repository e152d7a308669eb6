"""`evaluate`, its callbacks and TensorBoard."""

import os
import signal

import gymnasium as gym
import numpy as np
import pytest
from support import K2, Recorder, curve, events, type_name
from tensorboard.plugins.hparams.metadata import parse_session_start_info_plugin_data

import kerneltd as ktd


def paper(steps=2000, kernel=K2):
    return ktd.KernelTD.from_theory(kernel, 0.5, steps, 0)


@pytest.mark.parametrize("reward", ["abs", "cos", lambda x: 1.0 * (x < 0.3)])
@pytest.mark.parametrize(
    "kernel", [ktd.SplineKernel(1), K2, ktd.GaussianKernel(0.005)], ids=type_name
)
def test_the_error_agrees_with_a_much_finer_grid(reward, kernel):
    env, agent = gym.make("KernelMRP-v0", reward=reward), paper(500, kernel)
    error, x = ktd.evaluate(agent, env, 500).squared_error, (np.arange(200_000) + 0.5) / 200_000
    fine = np.mean((agent.predict(x) - env.unwrapped.true_value(x, 0.5)) ** 2)
    assert error == pytest.approx(fine, rel=1e-4)
    assert np.ptp(agent.predict(x[::100])) > 0.05  # a constant would be easy to integrate


def test_tensorboard_gets_everything(circle, tmp_path):
    agent = ktd.ProjectedKernelTD(K2, 0.5, 0.01, 0.1, radius=0.5)
    log = ktd.TensorBoardCallback(tmp_path)
    result = ktd.evaluate(agent, circle, 1234, callbacks=[log])
    found = events(log.run_dir)
    assert set(found.Tags()["scalars"]) == {
        *("error/l2_squared", "error/l2_squared_last", "time/steps_per_second"),
        *("td/error_rms", "td/rkhs_norm", "td/projection_rate"),
    }
    steps, values = curve(log.run_dir)
    assert steps == result.history["step"].tolist()
    assert steps[-4:] == [631, 794, 1000, 1234]
    np.testing.assert_allclose(values, result.history["error/l2_squared"], rtol=1e-6)
    assert {column.dtype for column in result.history.values()} == {np.dtype(np.float64)}
    assert 0.2 < result.history["td/projection_rate"][-1] <= 1
    assert found.Images("value/function")[0].encoded_image_string.startswith(b"\x89PNG")
    (content,) = found.PluginTagToContent("hparams").values()
    hyperparameters = parse_session_start_info_plugin_data(content).hparams
    assert (hyperparameters["radius"].number_value, hyperparameters["epsilon"].number_value) == (
        0.5,
        0.8,
    )


def test_the_td_error_is_that_of_recent_steps(circle):
    agent = paper(20_000)
    logged = ktd.evaluate(agent, circle, 20_000).history["td/error_rms"][-1]
    data = ktd.collect(circle, 5000, seed=1)
    values = agent.predict_last(data.observations), agent.predict_last(data.next_observations)
    assert logged == pytest.approx(np.std(data.rewards + 0.5 * values[1] - values[0]), rel=0.1)


def test_two_runs_never_mix_and_a_name_stays_a_name(circle, tmp_path):
    log = ktd.TensorBoardCallback(tmp_path / "logs", "../up")
    for steps in (10, 20):
        ktd.evaluate(Recorder(), circle, steps, callbacks=[log], log_steps=5)
    folders = sorted((tmp_path / "logs").iterdir())
    assert [curve(folder)[0] for folder in folders] == [[5, 10], [5, 10, 15, 20]]
    assert [path.name for path in tmp_path.iterdir()] == ["logs"]


def test_callbacks_and_seeds(circle):
    class Watcher:
        def on_log(self, run, scalars):
            logged.append((run.step, scalars["error/l2_squared"]))

    logged = []
    watched = ktd.evaluate(paper(), circle, 2e3, callbacks=[Watcher()], log_steps=[7, 9e9])
    unwatched = ktd.evaluate(paper(), circle, 2000).squared_error  # other batches round otherwise
    assert logged[-1] == (2000, pytest.approx(unwatched, rel=1e-10))
    assert [step for step, _ in logged] == [7, 2000]
    assert watched.squared_error != ktd.evaluate(paper(), circle, 2000, seed=1).squared_error


@pytest.mark.filterwarnings("ignore:step size")
def test_what_was_logged_survives_divergence(circle, tmp_path):
    log = ktd.TensorBoardCallback(tmp_path)
    with pytest.raises(ktd.DivergenceError) as blown:
        ktd.evaluate(ktd.KernelTD(K2, 0.5, 0, 3.0), circle, 5000, callbacks=[log], log_steps=1)
    assert curve(log.run_dir)[0] == list(range(1, blown.value.step))


@pytest.mark.parametrize("value", [np.nan, 1e12])
def test_a_plugged_in_evaluator_that_blows_up_is_caught(value, circle):
    broken = Recorder()
    broken.predict = lambda observations: np.full(len(observations), value)
    with pytest.raises(ktd.DivergenceError, match="step 10"):
        ktd.evaluate(broken, circle, 10)


@pytest.mark.skipif(os.name == "nt", reason="sends SIGINT")
def test_ctrl_c_waits_for_the_batch_and_keeps_the_log(circle, tmp_path):
    class Interrupted(Recorder):
        def update(self, *transition):
            super().update(*transition)
            if len(self.seen) == 25:
                signal.raise_signal(signal.SIGINT)

    agent, log = Interrupted(), ktd.TensorBoardCallback(tmp_path)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        ktd.evaluate(agent, circle, 100, callbacks=[log], log_steps=10)
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert len(agent.seen) == 30
    assert curve(log.run_dir)[0] == [10, 20]


def test_an_unwritable_folder_is_refused_before_any_work(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ValueError, match="cannot write"):
        ktd.TensorBoardCallback(tmp_path / "file" / "logs")


@pytest.mark.parametrize(
    ("kernel", "name", "message"),
    [
        (K2, "CartPole-v1", "GaussianKernel"),
        (K2, "FrozenLake-v1", "DiracKernel"),
        (ktd.DiracKernel(), "CartPole-v1", "continuous"),
    ],
)
def test_a_kernel_that_does_not_suit_the_observations(kernel, name, message):
    with pytest.raises(ValueError, match=message):
        ktd.evaluate(ktd.KernelTD(kernel, 0.9), gym.make(name), 10)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"steps": 0}, "at least 1"),
        ({"steps": None}, "steps="),
        ({"env": "KernelMRP-v0"}, "gym.make"),
        ({"agent": Recorder}, "instance"),
        ({"agent": object()}, "lacks gamma and update and predict"),
        ({"callbacks": [print]}, "a callback is"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_arguments(changes, message, circle):
    with pytest.raises((ValueError, TypeError), match=message):
        ktd.evaluate(**{"agent": Recorder(), "env": circle, "steps": 5} | changes)


@pytest.mark.filterwarnings("error")
def test_repeating_a_seed_warns_and_carrying_on_does_not(circle):
    agent = paper()
    ktd.evaluate(agent, circle, 100)
    ktd.evaluate(agent, circle, 200, start=100)
    with pytest.warns(UserWarning, match="same transitions again"):
        ktd.evaluate(agent, circle, 100)
    ktd.evaluate(agent, circle, 100, seed=1)


@pytest.mark.filterwarnings("error")
def test_logged_data_that_would_flatter_the_error_warns():
    def run(data):
        agent = ktd.KernelLSTD(0.99, rank=20)
        ktd.evaluate(agent, data, 400)
        return agent

    data = ktd.collect(gym.make("CartPole-v1"), 500)
    run(data)
    with pytest.warns(UserWarning, match="pass terminated"):
        run(ktd.Transitions(data.observations, data.rewards, data.next_observations))
    with pytest.warns(UserWarning, match="keep the rows in order"):
        shuffled = run(data[np.random.default_rng(0).permutation(500)])
    with pytest.raises(ValueError, match="pass starts="):
        shuffled.start_value()


def test_an_error_is_set_beside_the_best_constants():
    env = gym.make("CartPole-v1")
    result = ktd.evaluate(ktd.KernelLSTD(0.9, rank=50), env, 2000)
    levels = np.linspace(4, 9, 501)
    errors = [
        result.yardstick.error(lambda x, level=level: np.full(len(x), level)) for level in levels
    ]
    assert result.constant_error == pytest.approx(min(errors), rel=1e-4)
    assert 0.4 < result.explained == pytest.approx(1 - result.held_out_error / min(errors), 1e-3)
    assert "the estimate explains" in str(result)
    assert "does worse" in str(ktd.evaluate(Recorder(0.9), env, 50))


def test_a_constant_completes_its_own_cut_returns():
    """Episodes of one step pay 0 and 2 in turn, so the best constant is 1/(1 − γ)."""
    steps = np.arange(41.0)
    data = ktd.Transitions(steps, 2 * (steps % 2), -steps, truncated=True)
    assert ktd.evaluate(Recorder(0.9), data, 20).constant_error == pytest.approx(1)
    data.rewards[:] = 3
    assert ktd.evaluate(Recorder(0.9), data, 20).explained is None


def test_an_evaluator_that_refits_is_measured_at_few_steps(circle):
    def measured(agent):
        return ktd.evaluate(agent, circle, 4000, callbacks=ktd.Callback()).history["step"].tolist()

    assert measured(ktd.KernelLSTD(0.5, rank=20)) == [100, 316, 1000, 4000]
    assert len(measured(ktd.KernelTD(ktd.SplineKernel(), 0.5))) > 30


class Counted(gym.Wrapper):
    def __init__(self, env, counts):
        super().__init__(env)
        self.note = lambda: counts.append(1)

    def step(self, action):
        self.note()
        return self.env.step(action)


@pytest.mark.parametrize("name", ["CartPole-v1", "Pendulum-v1"])
@pytest.mark.parametrize("members", [None, 4])
@pytest.mark.parametrize("steps", [300, 1500])
def test_the_held_out_sample_is_sized_to_the_run(name, members, steps):
    counts = []
    makers = [lambda: Counted(gym.make(name), counts)] * (members or 1)
    env = gym.vector.SyncVectorEnv(makers) if members else makers[0]()
    result = ktd.evaluate(Recorder(0.99), env, steps)
    assert 2 * steps <= len(counts) <= 3 * steps + 300 * (members or 0)
    assert len(result.yardstick.targets) >= 100


def test_the_held_out_sample_can_be_set(data):
    result = ktd.evaluate(Recorder(0.5), gym.make("CartPole-v1"), 20, held_out=1500)
    assert 1490 <= len(result.yardstick.targets) <= 1500
    with pytest.raises(ValueError, match="leave held_out out"):
        ktd.evaluate(Recorder(0.5), data, 20, held_out=100)


def test_a_small_sample_does_not_keep_only_the_episodes_that_end_soon():
    envs = gym.make_vec("CartPole-v1", 16, vectorization_mode="sync")
    yardstick = ktd.evaluate(Recorder(0.99), envs, 20, held_out=350).yardstick
    assert len(yardstick.targets) == 350
    assert "cut short" in yardstick.note


def test_a_few_held_out_episodes_are_said_to_be_too_few():
    def note(**options):
        return ktd.evaluate(Recorder(0.99), gym.make("Pendulum-v1"), 600, **options).yardstick.note

    assert "flatters a constant" in note()
    assert note(held_out=6000) is None
