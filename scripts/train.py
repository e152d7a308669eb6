"""``kerneltd train``."""

import shlex
import sys
from pathlib import Path
from typing import Any

import click

from kerneltd.analysis.experiments.settings import Settings
from kerneltd.scripts.options import COUNT, json_flag, report, settings_options


@click.command()
@settings_options()
@click.option("--seed", type=COUNT, help="[default: 0]")
@click.option("--logdir", type=Path, default="runs", show_default=True, help="Gets a new folder.")
@click.option("--name", help="What that folder's name starts with. [default: the evaluator]")
@click.option("--log-every", type=COUNT, help="Steps between points. [default: log-spaced]")
@click.option(
    "--resume",
    is_flag=False,
    flag_value="",
    metavar="[FOLDER]",
    help="Carry on from a run's checkpoint; alone, from the newest in --logdir.",
)
@json_flag
def train(
    seed: int | None,
    logdir: Path,
    name: str | None,
    log_every: int | None,
    resume: str | None,
    as_json: bool,
    **settings: Any,
) -> None:
    """Run one evaluator and log its error to TensorBoard.

    With no arguments this is the paper's setting: K₂, r_abs, ε = 0.8, γ = 0.5 and Theorem 1(b).
    """
    from kerneltd.analysis.experiments.training import Training

    if resume is None:
        training = Training.fresh(Settings(**settings), seed or 0, logdir, name)
    else:
        training = Training.resumed(Path(resume or logdir), Settings(**settings), seed)
        click.echo(training.resumption(), err=True)
    try:
        summary = training.run(log_every)
    except KeyboardInterrupt:
        if training.checkpoints.step is not None:
            again = f"kerneltd train --resume {shlex.quote(str(training.folder))}"
            click.echo(f"saved step {training.checkpoints.step:,}; go on with: {again}", err=True)
        raise
    report(as_json, summary, _describe(summary, training.folder.parent))


def _describe(summary: dict[str, Any], logdir: Path) -> str:
    lines = {"evaluator": summary["evaluator"]}
    if summary["chosen"]:
        lines["it chose"] = ", ".join(f"{k} {_round(v)}" for k, v in summary["chosen"].items())
    lines["steps"] = f"{summary['steps']:,}"
    if summary["start_value"]:
        text = "{estimate:.4g} (the policy's value; 90% interval {low:.4g} to {high:.4g})"
        lines["start value"] = text.format(**summary["start_value"])
    if summary["squared_error"] is not None:
        noise = "" if summary["noise"] is None else f", of which noise {summary['noise']:.3g}"
        against = f"in L²(p), against {summary['measured_against']}{noise}"
        lines["squared error"] = f"{summary['squared_error']:.4g} ({against})"
    elif summary["held_out_error"] is not None:
        caveat = "no truth is known, so this includes the returns' own variance; see --rollouts"
        lines["held-out error"] = f"{summary['held_out_error']:.4g} ({caveat})"
    else:
        lines["error"] = "not measured: ask for fewer --steps to hold some data out"
    lines |= {name: summary[name] for name in ("figure", "checkpoint") if summary[name]}
    lines["to see curves"] = f"tensorboard --logdir {shlex.quote(str(logdir))}"
    return "\n".join(f"{name:<15}{text}" for name, text in lines.items())


def _round(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_round, value))}]"
    return f"{value:.3g}" if isinstance(value, float) else str(value)


if __name__ == "__main__":
    from kerneltd.scripts.cli import main

    main(["train", *sys.argv[1:]])
