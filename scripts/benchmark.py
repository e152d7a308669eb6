"""``kerneltd benchmark``."""

import math
import sys
from importlib import import_module
from pathlib import Path
from typing import Any

import click

from kerneltd.analysis.experiments.settings import TASK_NAMES
from kerneltd.core.plugins import importable
from kerneltd.core.printing import labelled, shell_word
from kerneltd.scripts import options
from kerneltd.scripts.options import Command


@click.command("benchmark", cls=Command)
@click.option(
    "--agent",
    "--agents",
    "agents",
    multiple=True,
    help="file.py:Class, or a name of train's --agent. Repeat it, or use commas. Unless one of "
    "ours is named, all our online evaluators are added.",
)
@click.option(
    "--task",
    "--tasks",
    "tasks",
    multiple=True,
    help=f"{TASK_NAMES}. Repeat it, or use commas. [default: all those named]",
)
@click.option(
    "--grid",
    multiple=True,
    metavar="CLASS.NAME=A,B,...",
    help="Values of one setting, as in MyTD.step_size=0.01,0.1. Can be repeated. Together they "
    "replace that evaluator's own grid.",
)
@options.seeds_option(5)
@click.option(
    "--tuning-seeds",
    type=options.COUNT,
    default=3,
    show_default=True,
    help="The number of other seeds by which each setting is judged.",
)
@click.option(
    "--points",
    type=options.COUNT,
    default=20,
    show_default=True,
    help="The measurements along each run.",
)
@click.option(
    "--out", type=Path, default="runs/benchmark", show_default=True, help="The output folder."
)
@options.worker_options
@options.json_flag
def benchmark_command(
    agents: list[str], tasks: list[str], grid: list[str], out: Path, as_json: bool, **run: Any
) -> None:
    """Tune evaluators on the standard tasks, and compare them in a table and in figures.

    Run it again and it resumes. Only an evaluator whose code or grid has changed is run anew.
    """
    from kerneltd.analysis.experiments.benchmark.entrants import OURS, by_class_name
    from kerneltd.analysis.experiments.benchmark.protocol import benchmark
    from kerneltd.analysis.experiments.benchmark.summary import summary_rows

    names, tasks = options.split_commas(agents), options.split_commas(tasks)
    evaluators = by_class_name([*names, *(OURS if all(":" in name for name in names) else ())])
    aliases = {agent: name for name, agent in evaluators.items()}
    grids: dict[str, dict[str, Any]] = {}
    for key, text in options.parse_pairs(grid).items():
        name, _, setting = key.rpartition(".")
        if not name:
            raise ValueError(f"--grid {key} does not say whose it is: write CLASS.{key}=...")
        values = list(map(options.parse_literal, options.split_commas([text])))
        grids.setdefault(aliases.get(name, name), {})[setting.replace("-", "_")] = values
    with importable([*names, *tasks]):
        scores = benchmark(evaluators, tasks or None, grids, out=out, **run)
    rows = [{k: None if v == math.inf else v for k, v in row.items()} for row in scores.rows]
    lines = {
        "resumed": f"{scores.reused:,} runs were read from {out}" if scores.reused else None,
        "tables": f"{out / 'results.csv'}, table.tex",
        "figures": ", ".join(str(path) for path in sorted(out.glob("*.pdf"))) or None,
        "to see curves": f"tensorboard --logdir {shell_word(out / 'tensorboard')}",
    }
    data = {"rows": rows, "summary": summary_rows(scores._results), "folder": out}
    options.report(as_json, data, f"{scores}\n\n{labelled(lines)}")


if __name__ == "__main__":
    # By name, since mypy cannot order this module and that one if each imports the other.
    import_module("kerneltd.scripts.cli").main(["benchmark", *sys.argv[1:]])
