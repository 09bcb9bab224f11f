"""The export command."""

from pathlib import Path
from typing import Annotated

from typer import Option

from stmpc_gym._support.errors import InputError, within
from stmpc_gym._support.progress import showing
from stmpc_gym.cli import _options as options


def export(
    scenario: options.ScenarioName,
    out: Annotated[Path, Option(metavar="DIR", help="Where the header, the source and the self-test go.")],
    policy: Annotated[
        str,
        Option(
            metavar="NAME",
            help="mpc, noise-aware, best-periodic, round-robin, periodic:T or module:attribute.",
        ),
    ] = "mpc",
    prefix: Annotated[str, Option(help="Of the files, and of every name in them.")] = "stmpc",
    single: Annotated[bool, Option("--float", help="Compute in float, not in double.")] = False,
    alpha: options.Alpha = None,
    max_wait: options.MaxWait = None,
    channels: options.Channels = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Write a lookup policy as C for a microcontroller."""
    loaded = options.load(scenario, alpha, None, max_wait, channels)
    from stmpc_gym.benchmark import runner_of
    from stmpc_gym.runtime import export_c

    with showing():
        built = runner_of(policy, loaded).policy
        if getattr(built, "scenario", loaded).digest != loaded.digest and hasattr(built, "scores"):
            raise InputError(f"{policy} was built for another scenario than {scenario}.")
        with within(f"policy {policy}"):
            paths = export_c(built, out, prefix=prefix, single=single, overwrite=overwrite)
    options.tell(f"wrote {', '.join(path.name for path in paths)} in {out}")
