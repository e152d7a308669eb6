"""The same episodes give the same log and the same values, however the table lays them out."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from layouts import LIMIT, episodes, frame_of, layouts

import kerneltd as ktd

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

PULSE = {"observations": "pulse"}


def climb(pulse):
    return int(pulse < 4)


@pytest.mark.parametrize(("seed", "may_end_at_the_limit"), [(0, False), (1, True)])
def test_every_layout_gives_the_same_episodes_and_values(seed, may_end_at_the_limit):
    found = episodes(80, seed)
    found = [x for x in found if may_end_at_the_limit or not x.terminated or len(x.rewards) < LIMIT]
    values = {}
    for name, (table, said) in layouts(found, np.random.default_rng(seed)).items():
        with warnings.catch_warnings():
            if "unfilled" in name or "tempting" in name:
                warnings.filterwarnings("ignore", ".*(only zeros|own order|is not used)")
            log = ktd.load_dataset(table, **said)
        has_finals = len(log) == sum(len(x.rewards) for x in found)
        kept = [x.rewards[: len(x.rewards) - (not (x.terminated or has_finals))] for x in found]
        assert log.rewards.tolist() == np.concatenate(kept).tolist(), name
        assert log.step.tolist() == [step for x in kept for step in range(len(x))], name
        assert log.episode.tolist() == [k for k, x in enumerate(kept) for _ in x], name
        assert log.terminated[log.ends()].tolist() == [x.terminated for x in found], name
        returns = [x.rewards @ 0.5 ** np.arange(len(x.rewards)) for x in found]
        assert log.episode_returns(0.5) == pytest.approx(returns), name
        own, other = (ktd.policy_value(log, policy, 1, LIMIT) for policy in (None, climb))
        assert own.estimate == pytest.approx(np.mean([x.rewards.sum() for x in found])), name
        if "unfilled" in name:
            assert "left out some rows" in other.warnings.pop()
        assert values.setdefault(has_finals, other) == other, name
    # The final states are a little more data, and nothing else.
    assert values[True].estimate == pytest.approx(values[False].estimate, rel=0.03)


def cut_log(count, states="levels"):
    """No final state is logged, and the last step pays the most."""
    table = frame_of(episodes(count, ending=0)).drop(columns="next_pulse").assign(propensity=0.5)
    table["rewards"] += 20 * table.truncated * table.actions
    if states != "levels":
        table["pulse"] += np.random.default_rng(0).random(len(table)) / 2
    return table, ktd.load_dataset(table, columns={"observations": ["pulse", "t"], "time": None})


class Coin:
    def probabilities(self, observations):
        return np.full((len(observations), 2), 0.5)


@pytest.mark.parametrize("states", ["levels", "continuous"])
@pytest.mark.parametrize("gamma", [1, 0.9])
def test_a_policy_that_equals_the_logger_gets_the_mean_logged_return(states, gamma):
    table, log = cut_log(600, states)
    mean = (table.rewards * gamma**table.t).sum() / 600
    ranking = ktd.compare_policies(log, {"same": Coin()}, gamma, LIMIT)
    value = ranking["same"]
    assert ranking.logger.estimate == pytest.approx(mean)
    assert value.checks["importance sampling"].estimate == pytest.approx(mean)
    assert value.reliable
    for interval in (value, *value.checks.values()):
        assert interval.estimate == pytest.approx(mean, rel=0.02)  # The last step is over a third.


@pytest.mark.parametrize("noise", [0, 1])
def test_last_steps_keep_terminations_from_seeming_common(noise):
    """Half the episodes end at each step, and the rest are cut after two. The value is 2."""
    rng, values = np.random.default_rng(0), []
    for _ in range(12):
        length = rng.geometric(0.5, 1000)
        episode = np.arange(1000).repeat(length.clip(max=2))
        table = {
            "episode": episode,
            "obs": noise * rng.random(len(episode)),
            "reward": np.ones(len(episode)),
        }
        table["terminated"] = np.r_[np.diff(episode) > 0, True] & (length <= 2)[episode]
        table["action"] = rng.integers(2, size=len(episode))
        values.append(ktd.policy_value(table, lambda _: 1, gamma=1))
    assert np.mean([value.estimate for value in values]) == pytest.approx(2, abs=0.06)  # not 1.67
    assert sum(value.low < 2 < value.high for value in values) >= 9


def test_last_steps_stay_with_their_episodes(tmp_path):
    table, log = cut_log(50)
    returns = table.groupby("episode").rewards.sum().tolist()
    log.save(tmp_path / "log.npz")
    pieces = ktd.Transitions.concatenate([log[:7], log[7:10], log[10:]])
    for same in (ktd.load_dataset(tmp_path / "log.npz"), pieces, ktd.collect(log)):
        assert same.episode_returns().tolist() == returns
        assert (same.step == log.step).all()
        assert ktd.policy_value(same, Coin(), 1, LIMIT) == ktd.policy_value(log, Coin(), 1, LIMIT)
    assert log[log.episode % 2 == 1].episode_returns().tolist() == returns[1::2]
    assert log[np.argsort(-log.episode, kind="stable")].episode_returns().tolist() == returns[::-1]

    agent = ktd.KernelLSTDQ(0.5, lambda _: 1)
    agent.update_batch(log)
    agent.save(tmp_path / "agent.npz")
    last = pd.DataFrame({"pulse": [3], "t": [LIMIT - 1]})
    for found in (agent, ktd.load(tmp_path / "agent.npz", policy=agent.policy)):
        assert np.diff(found.action_values(pd.concat([last] * 2), [0, 1])) == pytest.approx(
            22, abs=1
        )


@given(st.integers(0, 10**6), st.floats(0.05, 0.95))
def test_a_split_deals_whole_episodes(seed, fraction):
    table = frame_of(episodes(40, seed)).drop(columns=["next_pulse", "truncated"])
    table["terminated"] &= table.episode % 3 > 0  # so that some cut episodes have just one step
    table["rewards"] += 1000 * table.episode * (table.t == 0)
    log = ktd.load_dataset(table, columns=PULSE)
    parts = log.split(fraction, seed)
    found = [part.episode_returns().tolist() for part in parts]
    assert sorted(found[0] + found[1]) == table.groupby("episode").rewards.sum().tolist()
    assert abs(len(found[0]) - 40 * fraction) <= 1
    assert all(x == sorted(x) for x in found)
    assert log.split(fraction, seed)[0].rewards.tolist() == parts[0].rewards.tolist()
    assert any(
        log.split(0.5, k)[0].rewards[0] != log.split(0.5, 0)[0].rewards[0] for k in range(30)
    )


def test_a_split_needs_episodes():
    run = ktd.Transitions(range(9), range(9), range(1, 10))
    with pytest.raises(ValueError, match=r"needs two episodes.* has 1"):
        run.split()
    with pytest.raises(ValueError, match="fraction"):
        run.split(50)
    assert list(map(len, ktd.load_dataset(run, max_episode_steps=3).split(0.6))) == [4, 2]
