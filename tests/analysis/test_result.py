"""Results draw themselves, become tables, and show in a notebook."""

import pickle

import numpy as np
import pytest
from matplotlib import pyplot
from support import FIXTURES, K2, Recorder, python

import kerneltd as ktd


@pytest.fixture(autouse=True)
def _no_figure_is_left_open():
    yield
    pyplot.close("all")


def test_a_result_draws_its_curve_and_the_estimate_that_it_measured(circle):
    agent = ktd.KernelTD(K2, 0.5, 0.01)
    result = ktd.evaluate(agent, circle, 500, log_steps=100)
    states = np.sort(result.yardstick.observations, axis=0)
    values = agent.predict(states)
    agent.update(0.5, 100.0, 0.5)
    errors, estimate = pickle.loads(pickle.dumps(result)).plot().axes
    assert errors.lines[0].get_xdata().tolist() == [100, 200, 300, 400, 500]
    assert errors.lines[0].get_ydata()[-1] == result.squared_error
    assert not errors.texts
    np.testing.assert_allclose(estimate.lines[0].get_ydata(), values)
    true_values = circle.unwrapped.true_value(states, 0.5)
    np.testing.assert_allclose(estimate.lines[1].get_ydata(), true_values)


def test_a_result_of_one_point_says_how_to_get_a_curve(circle):
    (text,) = ktd.evaluate(Recorder(), circle, 10).plot().axes[0].texts
    assert "log_steps" in text.get_text()


def test_a_result_with_no_error_has_no_plot():
    with pytest.raises(ValueError, match=r"nothing to plot.*give truth"):
        ktd.evaluate(Recorder(), ktd.Transitions([0, 1], [1, 1], [1, 2])).plot()


def test_a_result_of_the_first_release_still_plots():
    stored = pickle.loads((FIXTURES / "pickles" / "result.pkl").read_bytes())
    assert stored.plot().axes[0].lines[0].get_ydata()[-1] == stored.squared_error


def test_only_a_run_that_loses_to_a_constant_names_a_remedy(circle):
    assert "AutoKernelTD" in str(ktd.evaluate(Recorder(), circle, 10))
    assert "remedy" not in str(ktd.evaluate(ktd.KernelTD(K2, 0.5), circle, 2000))
    said = str(ktd.evaluate(ktd.KernelLSTD(0.5), circle, 1))
    assert "take more" in said
    assert "AutoKernelTD" not in said


def test_a_sweep_is_a_table_and_a_figure():
    swept = ktd.sweep({"steps": [100, 400], "order": [1, 2]}, 3, jobs=1, reward="cos")
    frame = swept.to_frame()
    assert len(frame) == 12
    means = frame.groupby(["order", "steps"]).squared_error.mean()
    (axes,) = swept.plot().axes
    assert [line.get_label().strip() for line in axes.lines] == ["order=1", "order=2"]
    np.testing.assert_allclose([line.get_ydata() for line in axes.lines], means.unstack())
    assert "reward=cos" in axes.get_title()


def test_a_sweep_of_one_length_shows_each_setting():
    swept = ktd.sweep({"step_size": [0.1, 50]}, 2, jobs=1, steps=200)
    (axes,) = swept.plot().axes
    assert [x.get_text() for x in axes.get_yticklabels()] == ["step_size=0.1", "step_size=50"]
    assert axes.lines[0].get_xdata()[0] == pytest.approx(swept.to_frame().squared_error[:2].mean())
    assert [text.get_text() for text in axes.texts] == ["diverged or failed"]
    assert "2 diverged" in swept._repr_html_()


def test_a_comparison_is_a_table_and_a_figure(circle):
    evaluators = {"<b>": Recorder, "td": lambda: ktd.KernelTD(K2, 0.5)}
    compared = ktd.compare(evaluators, circle, 300, seeds=2)
    frame = compared.to_frame()
    assert frame.evaluator.tolist() == ["<b>", "td"]
    assert [line.get_ydata()[-1] for line in compared.plot().axes[0].lines] == frame.error.tolist()
    assert "&lt;b&gt;" in compared._repr_html_()


NOTEBOOK = """
from jupyter_client.manager import start_new_kernel
manager, client = start_new_kernel()
for cell in [
    "import gymnasium as gym, kerneltd as ktd; td = lambda: ktd.KernelTD(ktd.SplineKernel(), 0.5)",
    "(compared := ktd.compare({'td': td}, gym.make('KernelMRP-v0'), 50, seeds=2))",
    "compared.figure()",
    "compared.results['td'][0].plot()",
    "compared.plot(); pass",
]:
    shown = []
    keep = lambda message: shown.extend(message["content"].get("data", ()))
    client.execute_interactive(cell, output_hook=keep)
    print(*[kind for kind in shown if kind != "text/plain"])
manager.shutdown_kernel(now=True)
"""


def test_a_new_notebook_shows_each_figure_once_and_tables_as_tables(tmp_path):
    ran = python("-c", NOTEBOOK, cwd=tmp_path)
    assert ran.stdout.splitlines() == ["", "text/html", *["image/png"] * 3], ran.stderr


def test_evaluating_does_not_import_the_plotting_library():
    code = "import sys, kerneltd as k; k.evaluate, k.track; print('matplotlib' in sys.modules)"
    assert python("-c", code).stdout.strip() == "False"
