"""``kerneltd predict``."""

import sys
from pathlib import Path

import click

from kerneltd.scripts.options import Command, json_flag, pairs, report


@click.command(cls=Command)
@click.argument("evaluator", metavar="RUN_OR_FILE", type=Path)
@click.argument("file", metavar="OBSERVATIONS", type=Path)
@click.option("--out", type=Path, help="The CSV to write. [default: print it]")
@click.option("--confidence", default=0.9, show_default=True, help="That of the intervals.")
@click.option(
    "--observations",
    default="",
    metavar="A,B,...",
    help="The columns to use, in order, if the evaluator's have no names.",
)
@click.option("--encoding", help="The file's code page, as in cp1251. [default: detected]")
@click.option(
    "--supply",
    multiple=True,
    metavar="NAME=MODULE:OBJECT",
    help="Code of yours that the evaluator was saved with, such as its features. Can be repeated.",
)
@json_flag
def predict(
    evaluator: Path,
    file: Path,
    out: Path | None,
    confidence: float,
    observations: str,
    encoding: str | None,
    supply: list[str],
    as_json: bool,
) -> None:
    """Write a saved evaluator's values, and any intervals, at the observations in a file.

    RUN_OR_FILE is a folder that train printed, or a saved evaluator. OBSERVATIONS is a file of any
    kind that --dataset takes. A table's own columns are copied to the output.
    """
    from kerneltd.agents.saving.storage import SavedAgent
    from kerneltd.analysis.experiments.prediction import predictions
    from kerneltd.analysis.experiments.training import find_checkpoint
    from kerneltd.analysis.reporting.tables import csv_bytes, write_csv
    from kerneltd.core.plugins import importable, resolve

    saved, code = SavedAgent(find_checkpoint(evaluator)), pairs(supply)
    if missing := [name for name in saved.needed if name not in code]:
        raise ValueError(
            f"it was saved with your own {missing[0]}: add --supply {missing[0]}=module:name"
        )
    if out is not None and (out.suffix.lower() != ".csv" or out.resolve() == file.resolve()):
        raise ValueError("--out must be a .csv file, and not the one that is read")
    with importable(code.values()):
        agent = saved.build({name: resolve(value) for name, value in code.items()})
        names = [name.strip() for name in observations.split(",") if name.strip()]
        columns = predictions(agent, file, names, confidence, encoding)
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    if out is None:
        report(
            as_json,
            rows,
            ""
            if as_json
            else "\n".join(csv_bytes(list(columns), rows).decode().split("\r\n")[:-1]),
        )
    else:
        out = write_csv(out, list(columns), rows)
        report(as_json, {"csv": out, "rows": len(rows)}, f"Wrote {len(rows):,} values to {out}")


if __name__ == "__main__":
    from kerneltd.scripts.cli import main

    main(["predict", *sys.argv[1:]])
