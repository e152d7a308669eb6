import gymnasium as gym
import numpy as np
import pandas as pd
from support import Recorder

import kerneltd as ktd
from kerneltd.analysis.reporting.run_figures import run_figure


def titled(agent, result, interval=None):
    figure = run_figure("a run", agent, result.yardstick, result.history, {100: 1.0}, interval)
    assert figure.get_suptitle() == "a run"
    return {axes.get_title(): axes for axes in figure.axes}


def test_several_numbers_are_shown_along_the_columns_that_matter():
    table = pd.DataFrame(np.random.default_rng(0).uniform(-1, 1, (1500, 3)), columns=[*"abc"])
    data, agent = ktd.Transitions(table, table.b**2, table, True), ktd.KernelLSTD(0.9, rank=50)
    panels = titled(agent, ktd.evaluate(agent, data, 1000), agent.start_value())
    assert list(panels) == ["Error along the run", "Calibration", "The policy's value", "V along b"]
    for line in panels["V along b"].lines:
        np.testing.assert_allclose(line.get_ydata(), line.get_xdata() ** 2, atol=0.01)
    means = panels["Calibration"].lines[1]
    np.testing.assert_allclose(*means.get_data(), atol=0.01)


def test_a_users_evaluator_is_shown_along_the_coordinates_that_it_uses():
    agent = Recorder(1)
    agent.predict = lambda hands: [hand[1] for hand in hands]
    panels = titled(agent, ktd.evaluate(agent, gym.make("Blackjack-v1"), 100))
    assert list(panels)[3:] == ["V along observation[1]"]


def test_one_number_is_shown_against_the_state(circle):
    agent = ktd.KernelTD(ktd.SplineKernel(), 0.5)
    assert list(titled(agent, ktd.evaluate(agent, circle, 100)))[1:] == ["The final estimate"]
