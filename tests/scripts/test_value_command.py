import json
import shlex
from html.parser import HTMLParser
from pathlib import Path

import click
import numpy as np
import pandas as pd
import pytest

import kerneltd as ktd
from kerneltd.scripts.cli import main
from kerneltd.scripts.value import value as command

NAME = "<script>$\\frac{a}$"
RULES = """
def early(wear): return "replace" if wear >= 4 else "keep"
def late(wear): return "replace" if wear >= 12 else "keep"
def never(wear): return "keep"
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return lambda *words: main(["value", *words]) or capsys.readouterr().out


def parsed(path):
    class Page(HTMLParser):
        def handle_starttag(self, tag, attributes):
            tags.append((tag, dict(attributes)))

        def handle_data(self, data):
            texts.append(data)

    tags, texts = [], []
    Page().feed(Path(path).read_text(encoding="utf-8"))
    return tags, " ".join(texts)


def test_rules_for_replacing_a_machine(run):
    rng, rows = np.random.default_rng(0), []
    for machine in range(40):
        wear = 0
        for _ in range(80):
            replace = rng.random() < (wear / 20) ** 2
            rows.append(
                (machine, wear, "replace" if replace else "keep", -10 * replace - wear / 20)
            )
            wear = 0 if replace else wear + rng.integers(2)
    pd.DataFrame(rows, columns=["episode", NAME, "action", "reward"]).to_csv("<i>.csv", index=False)
    Path("<b>.py").write_text(RULES)
    policies = [f"--policy=<b>.py:{rule}" for rule in ("early", "never", "late")]
    log = "--dataset=<i>.csv", f"--column=observations={NAME}", "--ends=truncated"
    found = json.loads(run(*log, *policies, "--gamma=0.999", "--json"))
    values = {name.partition(":")[2]: value for name, value in found["policies"].items()}
    assert [(k, v["reliable"]) for k, v in values.items()] == [
        ("late", True),
        ("early", True),
        ("never", False),
    ]
    for rule, limit in (("early", 4), ("late", 12)):
        moves = (np.eye(limit + 1) + np.eye(limit + 1, k=1)) / 2
        moves[limit] = np.eye(limit + 1)[0]
        rewards = -np.arange(limit + 1) / 20 - 10 * np.eye(limit + 1)[limit]
        exact = np.linalg.solve(np.eye(limit + 1) - 0.999 * moves, rewards)[0]
        assert values[rule]["estimate"] == pytest.approx(exact, rel=0.05)
    assert found["differences"][0]["low"] > 0

    tags, text = parsed(found["report"])
    assert not {"script", "link", "i"} & {tag for tag, _ in tags}
    assert [x["src"][:15] for tag, x in tags if tag == "img"] == ["data:image/svg+"] * 4
    for words in ("<b>.py:never", "<i>.csv", "UNRELIABLE", "logging policy", "poor overlap"):
        assert words in text


def test_the_example_can_be_repeated_by_the_command_that_it_prints(run, monkeypatch):
    printed = run()
    names = [line.split("|")[1].strip() for line in printed.splitlines() if line.startswith("|")]
    assert names[2:] == ["early", "never", "(the logging policy)"]
    assert "“early” is better than current practice" in printed
    monkeypatch.chdir("runs/value_1")
    found = json.loads(run(*shlex.split(printed.splitlines()[-1])[2:], "--json"))
    assert found["conclusion"] in " ".join(printed.split())
    assert (
        found["policies"]["early"]["gain"]["low"] > 0 > found["policies"]["never"]["gain"]["high"]
    )
    assert Path(found["report"]).read_bytes() == Path("report.html").read_bytes()


def test_costs_per_step(run):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"obs": rng.integers(3, size=3000), "action": rng.integers(2, size=3000)})
    table.assign(cost=rng.normal(5 - table.action)).to_csv("a=b.csv", index=False)
    Path("c=d.py").write_text("def on(_): return 1\ndef off(_): return 0")
    log = "--dataset=a=b.csv", "--column=rewards=cost", "--ends=truncated"
    policies = "--policy=c=d.py:off", "--policy=always on=c=d.py:on"
    found = json.loads(run(*log, *policies, "--per-step", "--minimize", "--json"))
    assert list(found["policies"]) == ["always on", "c=d.py:off"]
    assert found["policies"]["always on"]["estimate"] == pytest.approx(4, abs=0.1)
    assert "It would lower the long-run mean cost per step" in found["conclusion"]


def test_help_leads_with_the_log():
    text = command.get_help(click.Context(command))
    assert text.index("\n  --dataset") < text.index("\n  --policy") < text.index("\n  --env ")


def test_an_env(run):
    import gymnasium as gym

    found = json.loads(
        run("--env=FrozenLake-v1", "--gamma=1", "--horizon=100", "--steps=3000", "--json")
    )
    value = ktd.policy_value(gym.make("FrozenLake-v1"), None, 1, 100, steps=3000)
    assert found["policies"]["uniform"]["high"] == value.high
    assert "Calibration" in parsed(found["report"])[1]


@pytest.mark.usefixtures("undrawn")
def test_an_estimator_by_name_or_from_a_file(run):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"obs": 0, "action": rng.integers(2, size=400), "done": 1})
    table.assign(reward=(rewards := rng.normal(table.action))).to_csv("log.csv", index=False)
    Path("mine.py").write_text(
        "def one(_): return 1\n"
        "def median(log, *_): return float(sorted(log.rewards[log.actions == 1])[90])"
    )
    taken = rewards[table.action == 1]
    for name, expected in {"importance": taken.mean(), "mine.py:median": sorted(taken)[90]}.items():
        found = run("--dataset=log.csv", "--policy=mine.py:one", f"--estimator={name}", "--json")
        value = json.loads(found)["policies"]["mine.py:one"]
        assert value["estimate"] == pytest.approx(expected, abs=1e-3)  # Its weights are fitted.
        assert value["method"].startswith(name.split(":")[-1])
        assert value["diagnostics"]["overlap"]["passed"]


def test_a_policy_needs_a_source(run, capsys):
    with pytest.raises(SystemExit):
        run("--policy=rules:early")
    assert "--env or --dataset" in capsys.readouterr().err
