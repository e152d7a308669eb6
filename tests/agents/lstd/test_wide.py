"""Observations of more than 128 numbers, which both self-tuning evaluators reduce."""

import numpy as np
import pytest

import kerneltd as ktd


def walk(steps, width=200):
    """Column 150 follows x′ = x/2 + noise and is the reward, so at γ = ½ its value is 4x/3."""
    rng = np.random.default_rng(0)
    states = rng.normal(size=(steps + 1, width))
    for t in range(steps):
        states[t + 1, 150] += states[t, 150] / 2
    return ktd.Transitions(states[:-1], states[:-1, 150], states[1:])


@pytest.mark.parametrize("kind", [ktd.KernelLSTD, ktd.AutoKernelTD])
def test_the_column_that_matters_is_kept_also_after_saving(kind, tmp_path):
    data, agent = walk(700), kind(0.5, rank=100)
    agent.update_batch(data[:600])
    agent.save(tmp_path / "agent.npz")
    states, found = data.observations[:200], []
    for one in (agent, ktd.load(tmp_path / "agent.npz")):
        one.update_batch(data[600:])
        found.append(one.predict(states))
    assert found[0] == pytest.approx(found[1])
    assert np.std(found[0] - 4 / 3 * states[:, 150]) < 0.3 * np.std(4 / 3 * states[:, 150])
    assert agent.chosen["reduced"] == "from 200 columns to 64"
    assert next(iter(agent.chosen["columns"])) == "observation[150]"


def test_constant_columns_go_first_and_intervals_work():
    data = walk(300)
    mask = np.arange(200) % 50 == 0
    agent = ktd.KernelLSTD(0.5, features=lambda x: x * mask)
    agent.update_batch(data)
    assert agent.chosen["kept"] == [f"feature[{k}]" for k in (0, 50, 100, 150)]
    states = data.observations
    _, low, high = agent.interval(states)
    assert np.mean((low < 4 / 3 * states[:, 150]) & (4 / 3 * states[:, 150] < high)) > 0.8
    assert agent.start_value(starts=states[:1]).estimate == pytest.approx(
        agent.predict(states[:1])[0]
    )


@pytest.mark.parametrize(
    ("options", "width", "message"),
    [({}, 4097, "limit is 4,096"), ({"scale": 1}, 200, "a kernel or a scale of your own")],
)
def test_what_is_still_too_wide(options, width, message):
    with pytest.raises(ValueError, match=message):
        ktd.KernelLSTD(0.5, **options).update_batch(walk(3, width))
