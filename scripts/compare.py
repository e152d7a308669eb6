"""``kerneltd compare``."""

import dataclasses
import sys
from pathlib import Path
from typing import Any

import click

from kerneltd.analysis.experiments.settings import AGENT_NAMES, Settings
from kerneltd.core.plugins import importable
from kerneltd.core.printing import labelled, shell_word
from kerneltd.scripts.options import (
    COUNT,
    Command,
    describe_log,
    json_flag,
    logdir_option,
    report,
    seeds_option,
    settings_options,
    split_commas,
)


@click.command(cls=Command)
@click.option(
    "--agent",
    "--agents",
    "agents",
    multiple=True,
    help=f"{AGENT_NAMES}. Repeat it, or use commas. [default: td,mc,lstd, and off-policy "
    "td,auto,tdrc]",
)
@settings_options("agent", "curve_points")
@seeds_option(5)
@click.option("--log-every", type=COUNT, help="Steps between points. [default: log-spaced]")
@logdir_option()
@json_flag
def compare(
    agents: list[str],
    seeds: int,
    log_every: int | None,
    logdir: Path,
    as_json: bool,
    **settings: Any,
) -> None:
    """Run several evaluators on the same trajectories.

    An evaluator's flag, such as --step-size, applies to each evaluator that has it.
    """
    from kerneltd.analysis.experiments import comparison
    from kerneltd.analysis.experiments.experiment import Experiment, refuse_unused
    from kerneltd.analysis.experiments.task_runs import runs_of

    base = Settings(**settings)
    task = None if base.task is None else runs_of(base.task).task
    is_off_policy = (base.target_policy if task is None else task.target_policy) is not None
    names = split_commas(agents or ["td,auto,tdrc" if is_off_policy else "td,mc,lstd"])
    if len(set(names)) < len(names):
        raise ValueError("an evaluator is named twice: name each once")
    experiments = {name: Experiment(dataclasses.replace(base, agent=name)) for name in names}
    refuse_unused(experiment.unused() for experiment in experiments.values())
    first, makers = (
        experiments[names[0]],
        {k: _for_seed(v) for k, v in experiments.items()},
    )
    options = first.run_options()
    if task is not None and task.draw_features is not None:  # it would be of one seed's features
        options["truth"] = dataclasses.replace(options["truth"], _bellman=None)
    describe_log(first.log_facts, as_json)
    arguments = first.source, first.steps, first.policy, seeds, logdir
    with importable([*names, *settings.values()]):
        result = comparison.compare(
            makers, *arguments, progress=True, log_steps=log_every, **options
        )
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


def _for_seed(experiment: Any) -> Any:
    """`compare` passes each run's seed to a function whose seed has no default."""
    return lambda seed: experiment.make_agent(seed)


if __name__ == "__main__":
    from kerneltd.scripts.cli import main

    main(["compare", *sys.argv[1:]])
