"""``kerneltd predict``."""

import sys
from pathlib import Path

import click

from kerneltd.scripts.options import Command, confidence_option, json_flag, parse_pairs, report


@click.command(cls=Command)
@click.argument("evaluator", metavar="RUN_OR_FILE", type=Path)
@click.argument("file", metavar="OBSERVATIONS", type=Path)
@click.option("--out", type=Path, help="The CSV to write. [default: print it]")
@confidence_option
@click.option(
    "--observations",
    default="",
    metavar="A,B,...",
    help="The columns to use, in order, if the evaluator's have no names.",
)
@click.option("--encoding", help="The file's code page, as in cp1251. [default: detected]")
@click.option("--sheet", help="The sheet of a workbook, if several could be the table")
@click.option("--decimal", help="The file's decimal mark, . or , [default: detected]")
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
    sheet: str | None,
    decimal: str | None,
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
    from kerneltd.analysis.reporting.tables import csv_line
    from kerneltd.core.files import write_bytes
    from kerneltd.core.plugins import importable, resolve
    from kerneltd.experience.tables.table import REPEATED

    saved, code = SavedAgent(find_checkpoint(evaluator)), parse_pairs(supply)
    if missing := [name for name in saved.needed if name not in code]:
        raise ValueError(
            f"it was saved with your own {missing[0]}: add --supply {missing[0]}=module:name"
        )
    if out is not None and (out.suffix.lower() != ".csv" or out.resolve() == file.resolve()):
        raise ValueError("--out must be a .csv file, and not the one that is read")
    with importable(code.values()):
        agent = saved.build({name: resolve(value) for name, value in code.items()})
        names = [name.strip() for name in observations.split(",") if name.strip()]
        columns = predictions(agent, file, names, confidence, encoding, decimal, sheet)
    header = [name.rstrip(REPEATED) for name in columns]
    rows = list(zip(*columns.values(), strict=True))
    if out is not None:
        out = write_bytes(out, b"".join(map(csv_line, [header, *rows])))
        report(as_json, {"csv": out, "rows": len(rows)}, f"Wrote {len(rows):,} values to {out}")
    elif as_json:
        keys = [name.replace(REPEATED, "'") for name in columns]
        report(True, [dict(zip(keys, row, strict=True)) for row in rows], "")
    else:
        click.echo("\n".join(csv_line(row).decode()[:-2] for row in [header, *rows]))


if __name__ == "__main__":
    from kerneltd.scripts.cli import main

    main(["predict", *sys.argv[1:]])
