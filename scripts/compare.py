"""``kerneltd compare``."""

import dataclasses
import sys
from pathlib import Path
from typing import Any

import click

from kerneltd.analysis.experiments.settings import Settings
from kerneltd.core.plugins import importable
from kerneltd.core.printing import labelled, shell_word
from kerneltd.scripts.options import (
    Command,
    describe_log,
    json_flag,
    logdir_option,
    report,
    seeds_option,
    settings_options,
)


@click.command(cls=Command)
@click.option(
    "--agent",
    "--agents",
    "agents",
    multiple=True,
    help="td, projected, skip, auto, lstd, mc or module:Class. Repeat it, or use commas. "
    "[default: td,mc,lstd]",
)
@settings_options("agent")
@seeds_option(5)
@logdir_option()
@json_flag
def compare(agents: list[str], seeds: int, logdir: Path, as_json: bool, **settings: Any) -> None:
    """Run several evaluators on the same trajectories.

    An evaluator's flag, such as --step-size, applies to each evaluator that has it.
    """
    from kerneltd.analysis.experiments import comparison
    from kerneltd.analysis.experiments.experiment import Experiment, refuse_unused

    names = [name.strip() for name in ",".join(agents or ["td,mc,lstd"]).split(",")]
    if len(set(names)) < len(names):
        raise ValueError("an evaluator is named twice: name each once")
    base = Settings(**settings)
    experiments = {name: Experiment(dataclasses.replace(base, agent=name)) for name in names}
    refuse_unused(experiment.unused() for experiment in experiments.values())
    first, makers = experiments[names[0]], {k: v.make_agent for k, v in experiments.items()}
    describe_log(first.log_facts, as_json)
    arguments = first.source, first.steps, first.policy, seeds, logdir
    with importable([*names, *settings.values()]):
        result = comparison.compare(makers, *arguments, progress=True, **first.truth_options())
    rows = [row | {"preset": experiments[row["evaluator"]].preset} for row in result.rows]
    presets = {f"preset of {name}": one.preset_in_words() for name, one in experiments.items()}
    lines = presets | {
        "table and plot": f"{result.folder}/comparison.csv, comparison.png",
        "to see curves": f"tensorboard --logdir {shell_word(result.folder)}",
    }
    report(
        as_json,
        {
            "error": result.tag,
            "steps": first.steps,
            "rows": rows,
            "folder": result.folder,
            "dataset": first.log_facts,
        },
        f"{first.steps:,} steps, {seeds} seeds\n\n{result}\n\n{labelled(lines)}",
    )


if __name__ == "__main__":
    from kerneltd.scripts.cli import main

    main(["compare", *sys.argv[1:]])
