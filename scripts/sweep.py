"""``kerneltd sweep``."""

import sys
import zlib
from pathlib import Path
from typing import Any

import click

from kerneltd.analysis.experiments.settings import KINDS, Settings
from kerneltd.scripts import options
from kerneltd.scripts.options import Command


@click.command(cls=Command)
@click.option(
    "--grid",
    multiple=True,
    metavar="NAME=A,B,...",
    help="Values for one of the flags below, or for env_args.NAME or agent_args.NAME. "
    "Can be repeated. [default: steps=250,500,1000,2000]",
)
@options.settings_options()
@options.seeds_option(10)
@click.option("--out", type=Path, help="The CSV. [default: runs/sweep_<hash of the flags>.csv]")
@options.worker_options
@options.json_flag
def sweep(grid: list[str], seeds: int, out: Path | None, as_json: bool, **settings: Any) -> None:
    """Run a grid of settings and seeds into one CSV, with fitted slopes.

    Run it again after an interruption, or with a larger grid and the same --out, and it resumes.
    """
    from kerneltd.analysis.experiments.sweep import plan

    workers = {name: settings.pop(name) for name in ("jobs", "scheduler")}
    shared = Settings(**settings).given()
    given = options.parse_pairs(grid or [f"steps={shared.pop('steps', '250,500,1000,2000')}"])
    axes = options.parse_pairs(f"{name.replace('-', '_')}={text}" for name, text in given.items())
    if twice := sorted(axes.keys() & shared.keys()):
        raise ValueError(f"{twice[0]} is given both in --grid and by itself: give it once")
    if None not in workers.values():
        raise ValueError("--jobs would have no effect with --scheduler: leave one out")
    values = {name: _values(name, text) for name, text in axes.items()}
    digest = zlib.crc32(repr((values, shared, seeds)).encode())
    out = out or Path(f"runs/sweep_{digest:08x}.csv")
    result = plan.sweep(values, seeds, out, progress=True, **workers, **shared)
    options.report(as_json, {"csv": out, "curves": result.summary}, f"{result}\n\nWrote {out}")


def _values(name: str, text: str) -> list[Any]:
    items = options.split_commas([text])
    if name not in KINDS:
        return list(map(options.parse_literal, items))
    return list(map(options.click_type(KINDS[name]), items))


if __name__ == "__main__":
    from kerneltd.scripts.cli import main

    main(["sweep", *sys.argv[1:]])
