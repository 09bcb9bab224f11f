"""The command table, and how errors reach the user."""

import io
import os
import sys
import warnings
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from typing import Annotated

import typer

from stmpc_gym import __version__
from stmpc_gym._support.errors import InputError
from stmpc_gym._support.progress import allow_abrupt_end
from stmpc_gym.cli._challenge import challenge, rank
from stmpc_gym.cli._design import design, export, scenarios
from stmpc_gym.cli._experiments import benchmark, simulate, suite, sweep
from stmpc_gym.cli._options import tell
from stmpc_gym.cli._training import train

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (benchmark, suite, design, simulate, sweep, train, challenge, rank, export, scenarios):
    app.command()(command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"stmpc-gym {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    """Schedule control loops on a shared network: design, simulate, benchmark and train."""


def main(arguments: list[str] | None = None) -> None:
    """Run the `stmpc-gym` command. It ends in `SystemExit`, with code 2 after a user's mistake.

    Args:
        arguments: The words after `stmpc-gym`. By default those of this process.
    """
    if arguments is None:
        allow_abrupt_end()
        _keep_stdout_for_data()
    if isinstance(sys.stdout, io.TextIOWrapper):
        # What is redirected is a file, and our files are UTF-8. A terminal shows what it can.
        sys.stdout.reconfigure(
            encoding=sys.stdout.encoding if sys.stdout.isatty() else "utf-8", errors="replace"
        )
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: tell(f"warning: {message}")
            app(arguments, prog_name="stmpc-gym")
    except SystemExit as end:
        if end.code == 130 and arguments is None:  # after Ctrl-C, do not wait for threads that are at work
            sys.stdout.flush()
            os._exit(130)
        raise
    except (InputError, OSError, ModuleNotFoundError, BrokenExecutor) as error:
        if isinstance(error, ModuleNotFoundError) and error.name != "stable_baselines3":
            raise
        tell(f"error: {error}")
        raise SystemExit(2) from None


def _keep_stdout_for_data() -> None:
    """Send what compiled libraries print to stderr. HiGHS has a debugging line that no option turns off."""
    with suppress(OSError, AttributeError):  # there may be no such files
        if not sys.stdout.isatty():
            sys.stdout = sys.__stdout__ = os.fdopen(os.dup(sys.stdout.fileno()), "w")  # type: ignore[misc]
            os.dup2(2, 1)
