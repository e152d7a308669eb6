"""``kerneltd train``."""

import sys
from pathlib import Path
from typing import Any

import click

from kerneltd.analysis.experiments.settings import Settings
from kerneltd.core.printing import shell_word
from kerneltd.scripts.options import (
    COUNT,
    Command,
    describe_log,
    json_flag,
    logdir_option,
    report,
    settings_options,
)


@click.command(cls=Command)
@settings_options("curve_points")
@click.option("--seed", type=COUNT, help="The seed of the env and the policy. [default: 0]")
@logdir_option()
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
    elif name is not None:
        raise ValueError("a resumed run keeps its folder: leave --name out")
    else:
        training = Training.resumed(Path(resume or logdir), Settings(**settings), seed)
        click.echo(training.resume_message(), err=True)
    describe_log(facts := training.experiment.log_facts, as_json)
    try:
        summary = training.run(log_every)
    except KeyboardInterrupt:
        if training.checkpoints.step is not None:
            again = f"kerneltd train --resume {shell_word(training.folder)}"
            click.echo(f"saved step {training.checkpoints.step:,}; go on with: {again}", err=True)
        raise
    report(as_json, summary.as_dict() | {"dataset": facts}, str(summary))


if __name__ == "__main__":
    from kerneltd.scripts.cli import main

    main(["train", *sys.argv[1:]])
