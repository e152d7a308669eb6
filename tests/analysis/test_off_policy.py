"""Off-policy prediction: the ratios, what the error is measured against, and what is refused."""

import gymnasium as gym
import numpy as np
import pytest
from reference import assert_agree
from stable_baselines3 import DQN, PPO
from support import GRID, K2, Recorder, fixed_walk, harmonics

import kerneltd as ktd
from kerneltd.scripts.cli import main

BEHAVIOR, TARGET = np.tile([0.5, 0.5], (7, 1)), np.tile([0.2, 0.8], (7, 1))
RUIN = np.r_[
    0, 2 * (1 - 0.25 ** np.arange(1, 6)) / (1 - 0.25**6) - 1, 0
]  # the gambler's, of TARGET
VISITS = np.array([0, 1, 2, 3, 2, 1, 0]) / 9  # of BEHAVIOR


class Weighted(Recorder):
    def update(self, *transition, ratio=None):
        self.seen.append((*transition, ratio))


@pytest.fixture
def walk():
    return gym.make("TwoActionWalk-v0")


@pytest.mark.parametrize("wrap", [lambda x: x, gym.wrappers.RecordEpisodeStatistics])
def test_each_step_gets_its_ratio_and_the_error_is_the_targets_at_the_behaviors_states(walk, wrap):
    agent = Weighted(1.0)
    result = ktd.evaluate(agent, wrap(walk), 200, BEHAVIOR, target_policy=TARGET)
    assert [ratio for *_, ratio in agent.seen] == [
        1.6 if y > x else 0.4 for x, _, y, *_ in agent.seen
    ]
    assert result.squared_error == pytest.approx(VISITS @ RUIN**2)


def test_on_policy_no_ratio_is_passed(walk):
    ktd.evaluate(agent := Weighted(1.0), walk, 5, BEHAVIOR)
    assert {row[-1] for row in agent.seen} == {None}


def test_a_fast_path_that_takes_no_ratios_is_not_used(walk):
    agent = Weighted(1.0)
    agent.update_batch = lambda transitions: pytest.fail("it would drop the ratios")
    ktd.evaluate(agent, walk, 5, BEHAVIOR, target_policy=TARGET)
    assert len(agent.seen) == 5


DIRAC = ktd.DiracKernel()


@pytest.mark.parametrize(
    "make",
    [
        lambda: ktd.KernelTD(DIRAC, 1.0, step_size=0.03, averaging="tail", trace_decay=0.5),
        lambda: ktd.ProjectedKernelTD(DIRAC, 1.0, step_size=0.03, averaging="tail", radius=5),
        lambda: ktd.SkipKernelTD(DIRAC, 1.0, step_size=0.05, averaging="tail", radius=5, skip=3),
        lambda: ktd.AutoKernelTD(1.0),
        lambda: ktd.AutoKernelTD(1.0, retune_until=200),
    ],
)
def test_our_kernel_methods_learn_the_targets_values(make, walk):
    result = ktd.evaluate(make(), walk, 8000, BEHAVIOR, target_policy=TARGET)
    assert result.squared_error < 0.003  # where the behavior's values would give 0.8


def test_auto_learns_a_target_on_continuous_states():
    class Controller:
        def probabilities(self, x):
            right = 0.5 + 0.3 * np.sign(x[:, 2] + 0.5 * x[:, 3])
            return np.c_[1 - right, right]

    env, options = gym.make("CartPole-v1"), {"rollouts": 8, "target_policy": Controller()}
    result = ktd.evaluate(ktd.AutoKernelTD(0.9, rank=100), env, 4000, **options)
    on_policy = ktd.evaluate(ktd.KernelLSTD(0.9, rank=100), env, 4000, truth=result.yardstick)
    assert result.squared_error - result.noise < (on_policy.squared_error - result.noise) / 5


@pytest.mark.parametrize(
    "kernel", [K2, ktd.MaternKernel(0.3), DIRAC], ids=["tree", "dense", "table"]
)
def test_kernel_td_with_ratios_equals_the_dense_recursion(kernel, tmp_path):
    data, rng = fixed_walk(0, 300), np.random.default_rng(0)
    ratios, x = rng.choice([0, 0.5, 1, 4], 300), data.observations
    ratios[105:116] = 4
    alpha, trace, total = np.zeros((3, 300))
    for t, (_, reward, following, terminated, _) in enumerate(data):
        values = kernel([x[t], following], x) @ alpha
        delta = reward + 0.9 * (not terminated) * values[1] - values[0]
        trace = ratios[t] * (0.9 * 0.5 * trace + np.eye(300)[t])
        total, alpha = total + alpha, (1 - 0.002 * 0.1) * alpha + 0.002 * delta * trace
        trace *= not data.ends()[t]
    single, batched = (
        ktd.KernelTD(kernel, 0.9, 0.1, 0.002, "polyak", trace_decay=0.5) for _ in "ab"
    )
    for transition, ratio in zip(data, ratios, strict=True):
        single.update(*transition, ratio=ratio)
    batched.update_batch(data[:110], ratios[:110])
    batched.save(tmp_path / "agent.npz")
    (batched := ktd.load(tmp_path / "agent.npz")).update_batch(data[110:], ratios[110:])
    for agent in (single, batched):
        assert_agree(agent.predict_last(GRID), kernel(GRID, x) @ alpha, 1e-8)
        assert_agree(agent.predict(GRID), kernel(GRID, x) @ total / 300, 1e-8)


def test_a_toy_text_table_gives_a_deterministic_targets_values():
    lake, agent = gym.make("FrozenLake-v1"), Weighted(0.9)
    result = ktd.evaluate(agent, lake, 100, target_policy=lambda state: 1)
    uniform = ktd.evaluate(Recorder(0.9), lake, 100).yardstick
    values = ktd.exact_values(lake, lambda state: 1, 0.9)[uniform.observations]
    assert result.squared_error == pytest.approx(uniform.weights @ values**2)
    assert {row[-1] for row in agent.seen} == {0, 4}


def test_models_give_their_probabilities_and_the_run_is_the_one_that_collect_gives():
    env, agent = gym.make("CartPole-v1"), Weighted(0.9)
    behavior, target = PPO("MlpPolicy", env, seed=0), DQN("MlpPolicy", env, buffer_size=9, seed=0)
    result = ktd.evaluate(agent, env, 60, behavior, target_policy=target)
    data = ktd.collect(env, 60, behavior)
    greedy = target.predict(data.observations, deterministic=True)[0]
    expected = (data.actions == greedy) / data.action_probabilities
    np.testing.assert_allclose([row[-1] for row in agent.seen], expected, rtol=1e-5)
    assert result.held_out_error is None
    assert "rollouts" in str(result)


def test_track_gives_the_ratio_and_measures_the_target(walk):
    expected = ktd.evaluate(ktd.KernelTD(DIRAC, 1.0), walk, 50, BEHAVIOR, target_policy=TARGET)
    agent, data = ktd.KernelTD(DIRAC, 1.0), ktd.collect(walk, 50, BEHAVIOR)
    with ktd.track(agent, walk, BEHAVIOR, target_policy=TARGET) as tracker:
        for transition, action in zip(data, data.actions, strict=True):
            agent.update(*transition, ratio=tracker.ratio(transition[0], action))
            tracker.step()
    assert tracker.result.squared_error == pytest.approx(expected.squared_error)


def test_compare_sweep_and_train_agree_with_evaluate(walk, tmp_path, monkeypatch, capsys):
    def make():
        return ktd.KernelTD(DIRAC, 1.0)

    expected = ktd.evaluate(make(), walk, 300, target_policy=TARGET).squared_error
    compared = ktd.compare({"td": make}, walk, 300, seeds=1, target_policy=TARGET)
    settings = {"env": "TwoActionWalk-v0", "gamma": 1, "agent": "td", "target_policy": TARGET}
    swept = ktd.sweep({"steps": [300]}, 1, jobs=1, **settings)
    assert compared.rows[0]["error"] == swept.rows[0]["squared_error"] == pytest.approx(expected)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "aim.py").write_text("table = [[0.2, 0.8]] * 7")
    flags = "--env TwoActionWalk-v0 --gamma 1 --agent td --steps 300 --target-policy aim.py:table"
    main(["train", *flags.split()])
    assert f"{expected:.4g}" in capsys.readouterr().out


def coin(_):
    return np.random.default_rng().integers(2)


LOPSIDED = np.r_[BEHAVIOR[:5], [[1, 0]], BEHAVIOR[:1]]


@pytest.mark.parametrize(
    ("kind", "policy", "target", "message"),
    [
        (Recorder, BEHAVIOR, TARGET, "takes no importance ratio.*ratio=1.0"),
        (ktd.KernelLSTD, BEHAVIOR, TARGET, "takes no importance ratio.*AutoKernelTD"),
        (Weighted, coin, TARGET, r"behavior policy has no probabilities.*\(S, A\) table"),
        (Weighted, BEHAVIOR, coin, "target policy has no probabilities, as it acts at random"),
        (Weighted, LOPSIDED, TARGET, "in state 5 the target policy takes action 1.*never"),
    ],
)
def test_what_cannot_work_is_refused_before_the_first_run(
    kind, policy, target, message, walk, tmp_path
):
    agent, options = kind(0.9), {"policy": policy, "target_policy": target}
    for run in (
        lambda: ktd.evaluate(agent, walk, 1, **options),
        lambda: ktd.compare({"a": lambda: agent}, walk, 1, **options),
        lambda: ktd.track(agent, walk, **options).__enter__(),
        lambda: ktd.sweep({"agent": [kind]}, 1, tmp_path / "a.csv", env=walk.spec.id, **options),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            run()
    assert not getattr(agent, "seen", None)
    assert not list(tmp_path.iterdir())


def test_a_state_that_the_behavior_never_reaches_needs_no_coverage(walk):
    left, never_right = np.tile([1.0, 0.0], (7, 1)), np.r_[[[1, 0]] * 4, TARGET[:3]]
    result = ktd.evaluate(Weighted(1.0), walk, 9, left, target_policy=never_right)
    assert result.squared_error == pytest.approx(1)


def test_logs_and_continuous_actions_are_sent_elsewhere():
    for source in (gym.make("Pendulum-v1"), fixed_walk(0, 9)):
        with pytest.raises(ValueError, match="policy_value"):
            ktd.evaluate(Weighted(), source, 5, target_policy=TARGET)


@pytest.mark.parametrize("ratio", [-1, np.nan, "1", [1, 2]])
def test_a_bad_ratio_is_refused(ratio):
    agent = ktd.LinearTD(harmonics, 0.5)
    with pytest.raises((ValueError, TypeError), match="ratio"):
        agent.update(0.1, 1, 0.2, ratio=ratio)
    with pytest.raises(TypeError, match="takes no importance ratio"):
        ktd.GPTD(K2, 0.5).update(0.1, 1, 0.2, ratio=2.0)
    assert agent.steps == 0


class Mine:
    def __init__(self):
        self.gamma, self.weights = 0.5, np.zeros(3)

    def update(self, here, reward, there, terminated=False, truncated=False, ratio=1.0):
        x, y = harmonics(np.array([here, there]))
        delta = reward + (0.5 * (not terminated) * y - x) @ self.weights
        self.weights = self.weights + 0.1 * self.weight(ratio) * delta * x

    def weight(self, ratio):
        return ratio

    def predict(self, observations):
        return harmonics(observations) @ self.weights


def drops_ratios(self, transitions, ratios=None):
    for transition in transitions:
        self.update(*transition)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"weight": lambda s, ratio: 1}, "ignores it"),
        ({"weight": lambda s, ratio: ratio or 1}, "whose ratio is zero"),
        ({"update": lambda s, *a, ratio=0.5: Mine.update(s, *a, ratio=ratio)}, "Make 1.0"),
        ({"update_batch": drops_ratios}, "update_batch with ratios differs"),
    ],
)
def test_the_checker_explains_each_misuse_of_the_ratio(members, message):
    ktd.check_evaluator(Mine)
    with pytest.raises(ValueError, match=message):
        ktd.check_evaluator(type("Broken", (Mine,), members))


def test_a_loop_that_passes_no_ratio_draws_a_warning(walk):
    agent = ktd.KernelTD(DIRAC, 1.0)
    tracker = ktd.track(agent, walk, target_policy=TARGET)
    with pytest.warns(UserWarning, match="pass ratio=tracker.ratio"), tracker:
        agent.update(3, 0.0, 4), tracker.step()
    with pytest.raises(ValueError, match="for each member"):
        tracker.ratio([3, 3], [0, 1])
