"""``kerneltd value``."""

import sys
from pathlib import Path
from typing import Any

import click

from kerneltd.analysis.experiments.settings import EVALUATOR_SETTINGS, Settings
from kerneltd.core.files import writable_folder
from kerneltd.core.printing import labelled
from kerneltd.scripts.options import (
    COUNT,
    Command,
    confidence_option,
    describe_log,
    json_flag,
    logdir_option,
    report,
    settings_options,
)


@click.command(cls=Command)
@click.option("--env", help="A Gymnasium id, on which the policies are run.")
@click.option(
    "--policy",
    "policies",
    multiple=True,
    help="A rule as file.py:function, or a saved Stable-Baselines3 model (unpickled!). Write NAME= "
    "before it to name it. Can be repeated. "
    "[default: uniform on an env, and the logging policy on a log]",
)
@click.option("--horizon", type=COUNT, help="Count only this many rewards. [default: no limit]")
@click.option(
    "--per-step",
    is_flag=True,
    help="Give the long-run mean of a step, for a process that never ends.",
)
@click.option("--minimize", is_flag=True, help="The rewards are costs, so the lowest is the best.")
@click.option(
    "--estimator",
    help="For a log: doubly_robust, kernel, counts, importance, or module:function of a log, a "
    "policy, gamma and a horizon. [default: suits the log]",
)
@confidence_option
@click.option(
    "--steps", type=COUNT, help="Steps to use. [default: 20000 for each policy, or the whole log]"
)
@settings_options(
    "task",
    "env",
    "policy",
    "target_policy",
    "curve_points",
    "steps",
    "truth",
    "rollouts",
    "held_out",
    "agent",
    *EVALUATOR_SETTINGS,
)
@click.option(
    "--seed", type=COUNT, default=0, show_default=True, help="The seed of the env and the policies."
)
@logdir_option("Where the report's folder is made.")
@json_flag
def value(
    policies: list[str],
    estimator: str | None,
    logdir: Path,
    as_json: bool,
    **settings: Any,
) -> None:
    """Would a new rule do better than current practice? Estimate it from a log, or on an env.

    A log is a table with a row for each decision. Say which column is which, and give the rule as a
    Python function of a row:

    \b
      kerneltd value --dataset chart.csv --gamma 1 --policy new=rules.py:early \\
        --column episode=patient --column observations=age,lactate \\
        --column actions=treatment --column rewards=outcome \\
        --outcomes recovered=1,died=0,lost=None --ends terminated --missing carry

    It prints the conclusion and a table, and writes an HTML report. With no arguments it writes
    such a chart and such rules, and runs on those.
    """
    from kerneltd.analysis.experiments.valuation import Valuation
    from kerneltd.analysis.reporting.tensorboard import new_run_folder

    question = {
        key: settings.pop(key) for key in ("horizon", "confidence", "seed", "per_step", "minimize")
    }
    logdir, chosen, folder, command = writable_folder(logdir), Settings(**settings), None, None
    if chosen.env is None and chosen.dataset is None:
        from kerneltd.analysis.experiments.example import write_example

        if given := [*chosen.given().keys() - {"gamma", "steps"}, *["policy"] * len(policies)]:
            raise ValueError(f"{given[0]} needs something to apply to: give --env or --dataset")
        folder = new_run_folder(logdir, "value")
        chosen, policies, command = write_example(folder, chosen, question["seed"])
    valuation = Valuation(chosen, policies, estimator)
    describe_log(valuation.log_facts, as_json)
    ranking, data = valuation.run(**question)
    file = ranking.report((folder or new_run_folder(logdir, "value")) / "report.html")
    checks = {f"{k}, by {name}": x for k, v in ranking.items() for name, x in v.checks.items()}
    example = (
        command and f"This was a made-up example. To repeat it, run this in {folder}:\n{command}"
    )
    lines = ranking, labelled(checks), f"report  {file}", example or ""
    report(as_json, data | {"report": file}, "\n\n".join(filter(None, map(str, lines))))


# --help lists the flags for a log first.
_FIRST = "dataset columns policies gamma minimize per_step horizon outcomes missing ends"
value.params.sort(key=lambda x: [*_FIRST.split(), x.name].index(x.name))


if __name__ == "__main__":
    from kerneltd.scripts.cli import main

    main(["value", *sys.argv[1:]])
