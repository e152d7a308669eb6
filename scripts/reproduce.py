"""``kerneltd reproduce``."""

import sys
from pathlib import Path
from typing import Any

import click

from kerneltd.scripts.options import COUNT, Command, json_flag, report, seeds_option, worker_options


@click.command(cls=Command)
@click.option(
    "--out", type=Path, default="runs/reproduce", show_default=True, help="The output folder."
)
@click.option(
    "--max-steps", type=COUNT, default=2010, show_default=True, help="The most steps in a run."
)
@seeds_option(30)
@worker_options
@json_flag
def reproduce(out: Path, as_json: bool, **options: Any) -> None:
    """Run the paper's experiments, and set our numbers beside its own.

    Run it again after an interruption, and it resumes.
    """
    from kerneltd.analysis.experiments.reproduce import report as paper
    from kerneltd.analysis.experiments.reproduce.study import slope_table

    slopes = paper.reproduce(out, progress=True, **options)
    table = slope_table([row for row in slopes if row["study"] == "table1"])
    report(
        as_json,
        {"report": out / "report.md", "slopes": slopes},
        f"Table 1: slopes of log error on log n, with 95% intervals\n\n{table}\n\n"
        f"The other results and the figures are in {out / 'report.md'}",
    )


if __name__ == "__main__":
    from kerneltd.scripts.cli import main

    main(["reproduce", *sys.argv[1:]])
