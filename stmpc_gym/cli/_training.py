"""The command train."""

import json
import shlex
import subprocess
import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from stmpc_gym._catalog.ids import ANY_NETWORK, PRACTICE
from stmpc_gym._formats.runs import FORMAT_VERSION, Curve, Settings, read, seed_folder
from stmpc_gym._support.tables import Table, as_csv, format_number
from stmpc_gym.cli import _options as options
from stmpc_gym.cli._options import Format


def train(
    scenario: Annotated[
        list[str],
        Argument(metavar="SCENARIO...", help="A name or a file. Several give an agent for any network."),
    ],
    out: Annotated[Path, Option(metavar="DIR", help="The run's folder.")],
    algo: Annotated[str | None, Option(help="maskable-ppo (default), ppo, dqn or auction.")] = None,
    steps: Annotated[
        int | None, Option(help="Decisions per seed. The default follows the scenario's size.")
    ] = None,
    seed: Annotated[list[int] | None, Option(help="A training seed; repeat for several. Default: 0.")] = None,
    control: Annotated[
        str | None, Option(help="Other gains than the scenario's: mpc, periodic:T, ...")
    ] = None,
    shield: options.Shield = False,
    settings: Annotated[
        list[str] | None,
        Option("--set", metavar="KEY=VALUE", help="A hyperparameter, as in --set gamma=0.95."),
    ] = None,
    horizon: options.Horizon = None,
    alpha: options.Alpha = None,
    max_wait: options.MaxWait = None,
    channels: options.Channels = None,
    resume: Annotated[bool, Option("--resume", help="Go on from the run's last checkpoints.")] = False,
    overwrite: options.Overwrite = False,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    output: options.OutputFormat = Format.table,
    arrange: options.Arrange = False,
) -> None:
    """Train agents."""
    is_any = scenario == [ANY_NETWORK] and (alpha, horizon, max_wait, channels, arrange) == (None,) * 4 + (
        False,
    )
    loaded = (
        ANY_NETWORK
        if is_any
        else [options.load(each, alpha, horizon, max_wait, channels, arrange) for each in scenario]
    )
    hyperparameters = options.parsed_settings(settings)
    from stmpc_gym import learning

    try:
        learning.train(
            loaded,
            out,
            algo=algo,
            steps=steps,
            seeds=seed or None,
            control=control,
            shield=shield or None,
            hyperparameters=hyperparameters,
            resume=resume,
            overwrite=overwrite,
            jobs=jobs,
            scheduler=scheduler,
            progress=True,
        )
    except KeyboardInterrupt:
        options.tell("Interrupted. Add --resume to the same command to go on from the last checkpoint.")
        raise Exit(130) from None
    except FloatingPointError as error:
        options.tell(f"error: {error}")
        raise Exit(1) from None
    print(_run_summary(out, output))
    overrides = {"--alpha": alpha, "--horizon": horizon, "--max-wait": max_wait, "--channels": channels}
    flags = [f"{flag}={value}" for flag, value in overrides.items() if value is not None]
    flags += ["--arrange"] * arrange
    join = subprocess.list2cmdline if sys.platform == "win32" else shlex.join
    command = join(
        [
            "stmpc-gym",
            "benchmark",
            next(iter(PRACTICE)) if is_any else scenario[0],
            *flags,
            "--policy",
            str(out),
        ]
    )
    curve = out / "learning-curve.png"
    options.tell(f"The learning curve is {curve}. " * curve.exists() + "To compare, run:")
    print(f"  {command}", file=sys.stderr)


def _run_summary(run: Path, output: Format) -> str:
    from stmpc_gym.benchmark import sign_of

    header = ["seed", "steps", "best_at", "validation_cost", "flags"]
    rows: list[list[Any]] = []
    for seed in read(run / "run.json", Settings).seeds:
        curve = read(seed_folder(run, seed) / "curve.json", Curve)
        cost, best_at = min(zip(curve.costs, curve.steps, strict=False), default=(None, curve.steps[-1]))
        rows.append([seed, curve.steps[-1], best_at, cost, curve.flags])
    if output is Format.json:
        seeds = [dict(zip(header, row, strict=True)) for row in rows]
        return json.dumps({"format_version": FORMAT_VERSION, "run": str(run), "seeds": seeds}, indent=2)
    if output is Format.csv:
        return as_csv(header, [[*row[:4], " ".join(row[4])] for row in rows], FORMAT_VERSION).rstrip()
    table = Table(
        [name.replace("_", " ") for name in header[:4]],
        [[*map(str, row[:3]), sign_of(row[4]) + format_number(row[3])] for row in rows],
    )
    return table.text() if output is Format.table else table.markdown()
