"""Flags that several commands share. An experiment's flags are generated from `Settings`."""

import ast
import dataclasses
import json
from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import click

from kerneltd.analysis.experiments.settings import Settings
from kerneltd.core.arguments import as_count

Decorator = Callable[[Any], Any]


class _Count(click.ParamType):
    """A whole number, which may be written 1e5 or 100_000."""

    name = "integer"

    def convert(self, value: Any, param: Any, ctx: Any) -> int:
        try:
            number = parse_literal(value) if isinstance(value, str) else value
            return as_count("it", number, -(2**63))
        except (TypeError, ValueError):
            self.fail(f"{value!r} is not a whole number", param, ctx)


class Command(click.Command):
    """A command that refuses a repeated flag, where click would silently keep the last value."""

    def parse_args(self, context: click.Context, arguments: list[str]) -> list[str]:
        given = self.make_parser(context).parse_args(list(arguments))[2]
        for option, count in Counter(given).items():
            if count > 1 and not (option.multiple or getattr(option, "is_flag", False)):
                raise click.UsageError(f"{option.opts[0]} is given {count} times: give it once")
        return super().parse_args(context, arguments)


COUNT = _Count()
json_flag = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
confidence_option = click.option(
    "--confidence", default=0.9, show_default=True, help="The confidence level of the intervals."
)


def seeds_option(default: int) -> Decorator:
    return click.option(
        "--seeds",
        type=COUNT,
        default=default,
        help="The number of seeds to run.",
        show_default=True,
    )


def logdir_option(text: str = "Where the output folder is made.") -> Decorator:
    return click.option("--logdir", type=Path, default="runs", show_default=True, help=text)


def worker_options(command: Any) -> Any:
    text = "Run on the Dask cluster at this address."
    command = click.option("--scheduler", metavar="ADDRESS", help=text)(command)
    text = "Worker processes. [default: one per core]"
    return click.option("--jobs", type=COUNT, help=text)(command)


def settings_options(*excluded: str) -> Decorator:
    """A flag for each setting, passed to the command under the setting's name."""

    def decorate(command: Any) -> Any:
        for setting in reversed(dataclasses.fields(Settings)):
            kind, flag = setting.metadata["kind"], "--" + setting.name.replace("_", "-")
            how: dict[str, Any] = {"is_flag": True} if kind is bool else {"type": click_type(kind)}
            if kind is dict:
                flag = flag.removesuffix("s")
                how = {"multiple": True, "metavar": "NAME=VALUE", "callback": _parse_arguments}
            if setting.name not in excluded:
                option = click.option(flag, setting.name, help=setting.metadata["help"], **how)
                command = option(command)
        return command

    return decorate


def click_type(kind: type) -> click.ParamType:
    return {int: COUNT, float: click.FLOAT, bool: click.BOOL}.get(kind, click.STRING)


def parse_literal(text: str) -> Any:
    """Parse a JSON or Python literal. Any other text is returned unchanged."""
    for parse in (json.loads, ast.literal_eval):
        try:
            return json.loads(json.dumps(parse(text)))
        except (ValueError, SyntaxError, TypeError):
            continue
    return text


def split_commas(items: Iterable[str]) -> list[str]:
    return [part.strip() for item in items for part in item.split(",") if part.strip()]


def parse_pairs(items: Iterable[str]) -> dict[str, str]:
    values = {}
    for item in items:
        name, equals, value = item.partition("=")
        if not (name and equals) or name in values:
            raise click.BadParameter(f"expected NAME=VALUE, each name once, got {item!r}")
        values[name] = value
    return values


def _parse_arguments(_: Any, __: Any, items: Iterable[str]) -> dict[str, Any]:
    return {name: parse_literal(value) for name, value in parse_pairs(items).items()}


def describe_log(facts: dict[str, Any] | None, as_json: bool) -> None:
    """Print how a log was read, before the work on it begins."""
    from kerneltd.experience.summary import format_facts

    if facts is not None and not as_json:
        click.echo(format_facts(facts) + "\n")


def report(as_json: bool, data: Any, text: str) -> None:
    click.echo(json.dumps(data, indent=2, default=str, allow_nan=False) if as_json else text)
