"""``kerneltd value``."""

import sys
from pathlib import Path
from typing import Any

import click

from kerneltd.analysis.experiments.settings import EVALUATOR_SETTINGS, Settings
from kerneltd.core.files import writable_folder, write_bytes
from kerneltd.core.printing import labelled
from kerneltd.scripts.options import (
    COUNT,
    Command,
    describe_log,
    json_flag,
    report,
    settings_options,
)


@click.command(cls=Command)
@click.option("--env", help="A Gymnasium id, on which the policies are run.")
@click.option(
    "--policy",
    "policies",
    multiple=True,
    help="module:function, or a saved Stable-Baselines3 model (unpickled!). Can be repeated. "
    "[default: uniform on an env, and the logging policy on a log]",
)
@click.option("--horizon", type=COUNT, help="Count only this many rewards. [default: no limit]")
@click.option(
    "--estimator",
    help="For a log: doubly_robust, kernel, counts, importance, or module:function of a log, a "
    "policy, gamma and a horizon. [default: suits the log]",
)
@click.option("--confidence", default=0.9, show_default=True, help="That of the intervals.")
@click.option(
    "--steps", type=COUNT, help="Steps to use. [default: 20000 for each policy, or the whole log]"
)
@settings_options(
    "env", "policy", "steps", "truth", "rollouts", "held_out", "agent", *EVALUATOR_SETTINGS
)
@click.option(
    "--seed", type=COUNT, default=0, show_default=True, help="The seed of the env and the policies."
)
@click.option(
    "--logdir",
    type=Path,
    default="runs",
    show_default=True,
    help="Where the report's folder is made.",
)
@json_flag
def value(
    policies: list[str],
    horizon: int | None,
    estimator: str | None,
    confidence: float,
    seed: int,
    logdir: Path,
    as_json: bool,
    **settings: Any,
) -> None:
    """Estimate what policies would earn, from an env or from a log of another policy.

    It prints each one's value, interval and verdict, and writes an HTML report. With no arguments
    it runs a small example.
    """
    from kerneltd.analysis.experiments.valuation import Valuation
    from kerneltd.analysis.reporting.tensorboard import new_run_folder

    logdir, valuation = (
        writable_folder(logdir),
        Valuation(Settings(**settings), policies, seed, estimator),
    )
    describe_log(valuation.log_facts, as_json)
    ranking, data, page = valuation.run(horizon, confidence)
    file = write_bytes(
        new_run_folder(logdir, "value") / "report.html", page.encode(errors="replace")
    )
    checks = {f"{k}, by {name}": x for k, v in ranking.items() for name, x in v.checks.items()}
    lines = (
        labelled(valuation.facts(data["gamma"], horizon)),
        ranking,
        labelled(checks),
        f"report  {file}",
    )
    report(as_json, data | {"report": file}, "\n\n".join(filter(None, map(str, lines))))


if __name__ == "__main__":
    from kerneltd.scripts.cli import main

    main(["value", *sys.argv[1:]])
