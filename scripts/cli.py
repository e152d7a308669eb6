"""The ``kerneltd`` command, and the one place where errors become a line of text."""

import atexit
import functools
import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import click
import gymnasium as gym

from kerneltd.scripts.benchmark import benchmark_command
from kerneltd.scripts.compare import compare
from kerneltd.scripts.predict import predict
from kerneltd.scripts.reproduce import reproduce
from kerneltd.scripts.sweep import sweep
from kerneltd.scripts.train import train
from kerneltd.scripts.value import value

_USER_ERRORS = (ValueError, TypeError, OSError, ImportError, ArithmeticError, gym.error.Error)
_COLLECT_AFTER = 50_000  # new objects


@click.group(
    commands=[train, value, predict, compare, benchmark_command, reproduce, sweep],
    invoke_without_command=True,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(package_name="kerneltd")
@click.pass_context
def kerneltd(context: click.Context) -> None:
    """Estimate a policy's value function, and measure how wrong the estimate is."""
    if context.invoked_subcommand is None:
        click.echo(context.get_help())


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. Set KERNELTD_TRACEBACK=1 to see where an error came from."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a legacy code page has no Greek
    if 0 < gc.get_threshold()[0] < _COLLECT_AFTER:
        # Collecting the imported libraries' objects, again and again, slows a short run.
        gc.set_threshold(_COLLECT_AFTER)
        atexit.register(gc.freeze)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = functools.partial(_show_warning, set())
            kerneltd.main(arguments, "kerneltd", standalone_mode=False)
    except click.Abort:
        _exit_with("interrupted", 130)
    except click.ClickException as error:
        _exit_with(f"error: {error.format_message()}", 2)
    except _USER_ERRORS as error:
        if os.environ.get("KERNELTD_TRACEBACK"):
            raise
        _exit_with(". ".join([f"error: {error}", *getattr(error, "__notes__", ())]), 1)


def _show_warning(shown: set[str], message: Any, *_: Any, **__: Any) -> None:
    if str(message) not in shown:  # a log is read once for each evaluator
        shown.add(str(message))
        click.echo(f"warning: {message}", err=True)


def _exit_with(message: str, code: int) -> NoReturn:
    click.echo(" ".join(message.split()), err=True)
    sys.exit(code)
