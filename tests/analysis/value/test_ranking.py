import base64
import pickle
import re
from xml.etree import ElementTree

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from off_policy_cases import Process, bandit, covers, half_width

import kerneltd as ktd
from kerneltd.analysis.experiments.example import chart

PROCESS = Process.random(0)
BEST, WORST = (np.eye(3)[pick(PROCESS.rewards, axis=1)] for pick in (np.argmax, np.argmin))
UNIFORM = np.full((6, 3), 1 / 3)


@pytest.fixture(scope="module")
def ranking():
    return ktd.compare_policies(PROCESS.log(5000), {"<worst>": WORST, "best": BEST}, 0.9)


def test_a_gain_is_paired_with_the_logging_policy():
    near = 0.9 * UNIFORM + 0.1 * BEST
    ranking = ktd.compare_policies(PROCESS.log(5000), {"near": near, "same": None}, 1)
    truth = PROCESS.value(near, 1) - PROCESS.value(UNIFORM, 1)
    assert covers(ranking.gain("near"), truth)
    assert ranking.gain("near") == ranking.difference("near", "same")
    assert half_width(ranking.gain("near")) < half_width(ranking["near"])
    assert tuple(ranking.gain("same")) == (0, 0, 0)


def test_a_gain_needs_a_log_and_a_known_name(ranking):
    with pytest.raises(KeyError, match="choose from"):
        ranking.gain("bset")
    run = ktd.compare_policies(gym.make("FrozenLake-v1"), {"a": None, "b": lambda _: 0}, steps=300)
    with pytest.raises(ValueError, match=r"on an env.*difference"):
        run.gain("a")
    assert "gain" not in run.to_frame()


def test_costs_are_ranked_from_the_lowest(ranking):
    costs = ktd.compare_policies(
        PROCESS.log(5000), {"best": BEST, "worst": WORST}, 0.9, minimize=True
    )
    assert (list(ranking), list(costs)) == (["best", "<worst>"], ["worst", "best"])
    assert ranking.conclusion.startswith("“best” is better than current practice. It would raise")
    assert costs.conclusion.startswith("“worst” is better than current practice. It would lower")
    assert costs.gain("worst") == ranking.gain("<worst>")


@pytest.mark.parametrize(("minimize", "good", "bad"), [(False, 1, 0), (True, 0, 1)])
def test_rivals_and_losses_are_judged_in_the_direction_that_was_asked(minimize, good, bad):
    arms = np.arange(600) % 2
    log = bandit(np.zeros(600, int), arms, np.random.default_rng(0).normal(arms))
    policies = {"good": lambda _: good, "bad": lambda _: bad}
    assert "It beats “bad”." in ktd.compare_policies(log, policies, minimize=minimize).conclusion
    alone = ktd.compare_policies(log, {"bad": policies["bad"]}, minimize=minimize)
    assert alone.conclusion.startswith("“bad” is worse than current practice")


@pytest.mark.parametrize(
    ("policies", "start"),
    [
        ({"a": WORST}, "“a” is worse than current practice"),
        ({"a": WORST, "b": (WORST + UNIFORM) / 2}, "None of “b” and “a” is better"),
        ({"a": UNIFORM}, "The log cannot tell whether “a” is better"),
        ({"a": None}, "Under current practice, the mean total reward per episode is"),
    ],
)
def test_conclusions(policies, start):
    assert ktd.compare_policies(PROCESS.log(3000), policies, 1).conclusion.startswith(start)


def test_an_unreliable_value_is_no_conclusion():
    log = PROCESS.log(3000, policy=[[0.5, 0, 0.5]] * 6)
    assert "no estimate passed" in ktd.compare_policies(log, {"a": lambda _: 1}).conclusion
    both = ktd.compare_policies(log, {"a": lambda _: 1, "b": lambda _: 0})
    assert "no reliable estimate for “a”" in both.conclusion


def test_the_best_of_many_equal_policies_is_seldom_called_better():
    policies, claims, flattered = {str(k): np.eye(12)[[k]] for k in range(12)}, 0, 0
    for rng in map(np.random.default_rng, range(30)):
        log = bandit(np.zeros(1500, int), rng.integers(12, size=1500), rng.normal(size=1500))
        ranking = ktd.compare_policies(log, policies)
        claims += not ranking.conclusion.startswith("The log cannot tell")
        flattered += ranking.gain(next(iter(ranking))).low > 0
    assert claims <= 4 < 10 <= flattered


def test_a_result_says_what_was_measured():
    log = PROCESS.log(500)
    assert ktd.policy_value(log).measure.endswith("(γ = 0.99); γ = 1 gives the plain total")
    assert ktd.policy_value(log, gamma=0.99).measure.endswith("(γ = 0.99)")
    value = ktd.policy_value(log, BEST, 1, 3)
    assert value.measure == "the mean total reward per episode over the first 3 steps"
    assert value.measure in str(value)


def test_a_true_gain_of_15_points_shows_in_600_patients():
    def early(lactate, rng):
        return lactate > 2.5

    def survival(**how):
        return (chart(100_000, 100, loss=0, **how).outcome == "recovered").sum() / 100_000

    usual, gains = survival(), []
    truth = {"early": survival(treat=early), "never": survival(treat=lambda x, _: x < 0)}
    assert truth["early"] - usual == pytest.approx(0.15, abs=0.005)
    columns = {"episode": "patient", "time": "day", "observations": ["age", "lactate"]}
    columns |= {"actions": "treatment", "rewards": "outcome"}
    outcomes = {"recovered": 1, "died": 0, "lost": None}
    for seed in range(10):
        log = ktd.load_dataset(
            chart(600, seed), columns=columns, outcomes=outcomes, ends="terminated", missing="carry"
        )
        rule = {"early": lambda row: "fluids" if row["lactate"] > 2.5 else "wait"}
        ranking = ktd.compare_policies(log, rule | {"never": lambda _: "wait"}, gamma=1)
        # Readings that were carried over gaps flatter "never", unless the step before is used too.
        covered = (covers(ranking.gain(name), x - usual) for name, x in truth.items())
        gains.append([ranking.conclusion.startswith("“early” is better"), *covered])
    assert (np.mean(gains, axis=0) >= 0.8).all()
    assert re.search(
        r"outcome \(recovered = 1, died = 0\) per patient from \d\d% to", ranking.conclusion
    )


def test_a_frame_a_plot_and_a_notebook_view(ranking):
    frame = ranking.to_frame()
    assert list(frame.index) == list(ranking)
    assert tuple(frame.loc["best", ["gain", "gain_low", "gain_high"]]) == ranking.gain("best")
    assert frame.reliable.all()
    axes = Figure().add_subplot()
    assert ranking.plot(axes) is axes
    assert [x.get_text() for x in axes.get_yticklabels()] == [*ranking, "current practice"]
    assert list(axes.lines[0].get_xdata()) == list(frame.loc["best", ["low", "high"]])
    assert "&lt;worst&gt;" in ranking._repr_html_()
    assert "<worst>" not in ranking._repr_html_()
    assert f"{ranking['best'].estimate:.4g}" in ranking["best"]._repr_html_()


def test_the_report_opens_with_the_answer_and_survives_a_pickle(ranking, tmp_path):
    page = ranking.report(tmp_path / "one.html").read_text(encoding="utf-8")
    parts = "is better than", "confounding", "learned from this same log", "What was read"
    places = [page.index(x) for x in (*parts, "What each policy does", ">Checks", "Diagnostics")]
    assert places == sorted(places)
    assert not re.search(r"<worst>|<script|https?:", page)
    again = pickle.loads(pickle.dumps(ranking)).report(tmp_path / "other.html")
    assert again.read_text(encoding="utf-8") == page


def test_labels_in_any_script_are_text_in_the_figures(tmp_path):
    wards = np.random.default_rng(0).choice(["内科", "<b>$外科$"], 200)
    table = pd.DataFrame({"obs": wards, "action": 0, "reward": 1.0 * (wards == "内科"), "done": 1})
    ranking = ktd.compare_policies(ktd.load_dataset(table), {"規則": lambda _: 0})
    page = ranking.report(tmp_path / "report.html").read_text(encoding="utf-8")
    drawn = "".join(base64.b64decode(x).decode() for x in re.findall(r'base64,([^"]+)', page))
    assert all(f"{x}</text>" in drawn for x in ("内科", "&lt;b&gt;$外科$", "規則"))


def test_a_control_character_in_a_label_leaves_the_figures_valid(tmp_path):
    wards = np.resize(["icu\x0bnorth", "general"], 200)
    table = pd.DataFrame({"obs": wards, "action": 0, "reward": np.arange(200) % 2, "done": 1})
    ranking = ktd.compare_policies(ktd.load_dataset(table), {"a\x01": lambda _: 0})
    page = ranking.report(tmp_path / "report.html").read_text(encoding="utf-8")
    images = [
        ElementTree.fromstring(base64.b64decode(x)) for x in re.findall(r'base64,([^"]+)', page)
    ]
    assert any("icu\\x0bnorth" in "".join(x.itertext()) for x in images)


def test_policies_may_be_named_by_numbers(tmp_path):
    log = bandit(np.arange(400) % 2, np.arange(400) % 4 == 0, np.arange(400) % 3)
    ranking = ktd.compare_policies(log, {1: lambda _: 0, 2: lambda _: 1})
    assert "2: poor overlap" in str(ranking)
    ranking.report(tmp_path / "report.html")
