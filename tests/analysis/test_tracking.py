"""`track` measures a user's own loop as `evaluate` would, and leaves that loop alone."""

import contextlib
import random

import gymnasium as gym
import numpy as np
import pytest
from support import K2, Recorder, curve, events

import kerneltd as ktd


def loop(agent, env, steps, policy, tracker):
    """The loop that `evaluate` runs."""
    observation = env.reset(seed=0)[0]
    for _ in range(steps):
        following, reward, terminated, truncated, _ = env.step(policy(observation))
        agent.update(observation, reward, following, terminated, truncated)
        tracker.step()
        observation = env.reset()[0] if terminated or truncated else following


def balance(x):
    return int(x[2] > 0)


def stay(_):
    return 0


@pytest.mark.parametrize(
    ("name", "make", "policy", "steps"),
    [
        ("KernelMRP-v0", lambda: ktd.KernelTD(K2, 0.5, 0.01), stay, 1000),
        ("BoyanChain-v0", lambda: ktd.KernelLSTD(1.0), stay, 700),
        ("FrozenLake-v1", lambda: ktd.KernelTD(ktd.DiracKernel(), 0.9), lambda x: 1 + x % 2, 700),
        ("CartPole-v1", lambda: ktd.KernelTD(ktd.MaternKernel(), 0.9, rank=20), balance, 100),
    ],
)
def test_a_loop_logs_what_evaluate_logs(name, make, policy, steps, tmp_path):
    theirs, ours = ktd.TensorBoardCallback(tmp_path), ktd.TensorBoardCallback(tmp_path)
    expected = ktd.evaluate(make(), gym.make(name), steps, policy, 0, ours, held_out=500)
    agent, env = make(), gym.make(name)
    with ktd.track(agent, env, policy, callbacks=[theirs], held_out=500) as tracker:
        loop(agent, env, steps, policy, tracker)
    tags = events(ours.run_dir).Tags()
    assert events(theirs.run_dir).Tags() == tags
    assert ("value/start" in tags["scalars"]) == (name != "KernelMRP-v0")
    assert [image.step for image in events(theirs.run_dir).Images("value/function")] == [steps]
    for tag in set(tags["scalars"]) - {"time/steps_per_second"}:
        found, wanted = curve(theirs.run_dir, tag), curve(ours.run_dir, tag)
        assert found[0] == wanted[0]
        np.testing.assert_allclose(found[1], wanted[1], rtol=1e-5, atol=1e-12)
    result = tracker.result
    assert result.steps == steps
    assert result.explained == pytest.approx(expected.explained)
    assert result.start_value == pytest.approx(expected.start_value)


class Dropout(Recorder):
    def predict(self, observations):
        return np.random.random(len(observations))  # noqa: NPY002


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("CartPole-v1", {"rollouts": 2}),
        ("LunarLander-v3", {"held_out": 200}),
        ("Taxi-v4", {"held_out": 200}),
    ],
)
def test_an_episode_and_every_generator_go_on_as_they_would_have(name, options):
    def run(is_tracked):
        env = gym.wrappers.RecordEpisodeStatistics(gym.make(name))
        rng, agent = np.random.default_rng(1), Dropout(0.3)
        env.action_space.seed(2), np.random.seed(3), random.seed(4)  # noqa: NPY002

        def policy(_):
            draws = rng.integers(2), random.randrange(2), np.random.randint(2)  # noqa: NPY002
            return (env.action_space.sample() + sum(draws)) % 2

        def steps(tracker):
            seen = []
            for _ in range(150):
                *outcome, terminated, truncated, _ = env.step(policy(None))
                seen.append(np.hstack(outcome))
                if terminated or truncated:
                    env.reset()
                if tracker:
                    tracker.step()
            return seen

        env.reset(seed=5), env.step(0)
        before = set(vars(env))
        if is_tracked:
            with ktd.track(agent, env, policy, log_steps=40, **options) as tracker:
                seen = steps(tracker)
        else:
            seen = steps(None)
        assert set(vars(env)) == before
        return np.array(seen + steps(None)).tolist(), list(env.length_queue)

    assert run(True) == run(False)


class Half:
    """All that it takes to be measured."""

    gamma = 0.5

    def predict(self, observations):
        return np.full(len(observations), 0.5)


def test_gamma_and_predict_are_enough_and_two_trackers_can_share_an_env(circle):
    with ktd.track(Half(), circle) as first, ktd.track(Half(), circle, log_steps=[2]) as second:
        for _ in range(3):
            first.step(), second.step()
        assert second.result.steps == 2
    # V* = r/0.9 + a constant, with r uniform on [0, 1], and its mean is 1.
    expected = pytest.approx(1 / 0.81 / 12 + (1 - 0.5) ** 2)
    assert first.result.squared_error == second.result.squared_error == expected
    assert second.result.history["step"].tolist() == [2, 3]
    assert "step" not in vars(circle)


@pytest.mark.parametrize("mode", ["sync", "async"])
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_vector_env_is_left_alone_too(mode):
    def run(block):
        envs = gym.make_vec("RandomWalk5-v0", 2, mode)
        envs.reset(seed=0)
        with block(envs) as tracker:
            seen = [envs.step(np.zeros(2, int))[0] for _ in range(60)]
            if tracker:
                tracker.step()
        envs.close()
        return np.array(seen).tolist(), tracker

    seen, tracker = run(lambda envs: ktd.track(Half(), envs))
    assert seen == run(lambda _: contextlib.nullcontext())[0]
    single = ktd.evaluate(Recorder(), gym.make("RandomWalk5-v0"), 5).yardstick
    assert tracker.result.squared_error == pytest.approx(single.error(Half().predict))
    assert tracker.result.start_value == (0.5 if mode == "sync" else None)


@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
def test_all_that_was_logged_survives_an_error_in_the_loop(error, circle, tmp_path):
    agent, log = ktd.KernelTD(K2, 0.5), ktd.TensorBoardCallback(tmp_path)
    tracker = ktd.track(agent, circle, callbacks=log, log_steps=10)

    def interrupted():
        with tracker:
            loop(agent, circle, 25, stay, tracker)
            raise error

    with pytest.raises(error):
        interrupted()
    steps, errors = curve(log.run_dir)
    assert steps == [10, 20]
    np.testing.assert_allclose(errors, tracker.result.history["error/l2_squared"], rtol=1e-6)
    assert "step" not in vars(circle)


def test_misuse_gets_the_cause_and_the_fix(circle):
    tracker = ktd.track(Half(), circle)
    with pytest.raises(ValueError, match=r"outside its block.*with kerneltd\.track"):
        tracker.step()
    with pytest.raises(ValueError, match=r"nothing has been measured.*log_steps"):
        _ = tracker.result
    with pytest.warns(UserWarning, match=r"call tracker\.step"), tracker:
        pass
    with pytest.raises(ValueError, match="outside its block"):
        tracker.step()
    with pytest.raises(ValueError, match="call track again"), tracker:
        pass
    with pytest.raises(TypeError, match="lacks gamma and predict"):
        ktd.track(object(), circle)
    column = Half()
    column.predict = lambda observations: observations
    with pytest.raises(ValueError, match=r"shape \(n,\).*reshape"), ktd.track(column, circle):
        pytest.fail("the loop began")


def test_what_cannot_run_in_a_copy_is_refused_with_a_way_out():
    inner = gym.make("CartPole-v1")
    closure = gym.wrappers.TransformReward(inner, lambda _: inner.unwrapped.state[0])

    def peek(_):
        return int(inner.unwrapped.state[2] > 0)

    for env, policy in ((closure, balance), (inner, peek)):
        with pytest.raises(ValueError, match="monte_carlo_values"), ktd.track(Half(), env, policy):
            pass
        truth = ktd.monte_carlo_values(env, policy, 0.5, states=4, rollouts=2)
        with ktd.track(Half(), env, policy, truth=truth) as tracker:
            tracker.step()
        assert tracker.result.squared_error == pytest.approx(np.mean((truth.values - 0.5) ** 2))


@pytest.mark.parametrize(
    ("name", "controller"),
    [("CartPole-v1", balance), ("Pendulum-v1", lambda x: 2 * np.sign(x[2:]))],
)
def test_a_policy_that_was_left_out_is_noticed(name, controller):
    def run(policy):
        with ktd.track(Half(), env, held_out=50) as tracker:
            loop(Recorder(), env, 1100, policy, tracker)

    env, rng = gym.make(name), np.random.default_rng(0)
    env.action_space.seed(0)
    run(lambda _: env.action_space.sample())
    with pytest.warns(UserWarning, match="does not act uniformly: pass its policy"):
        run(lambda x: controller(x) if rng.random() < 0.5 else env.action_space.sample())


def test_a_table_that_the_loop_contradicts_is_withdrawn():
    env = gym.make("FrozenLake-v1", is_slippery=False)
    with (
        pytest.warns(UserWarning, match="table rules out"),
        ktd.track(Half(), env, lambda _: 1, log_steps=5) as tracker,
    ):
        loop(Recorder(), env, 10, lambda _: 2, tracker)
    assert tracker.result.squared_error is None
    assert tracker.result.held_out_error == pytest.approx(0.25)


def test_statistics_that_move_during_the_loop_draw_a_warning():
    env = gym.wrappers.NormalizeObservation(gym.make("CartPole-v1"))
    with pytest.warns(UserWarning, match="update_running_mean"), ktd.track(Half(), env) as tracker:
        tracker.step()
