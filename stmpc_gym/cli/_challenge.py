"""The commands of the challenge: challenge and rank."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from stmpc_gym.cli import _options as options
from stmpc_gym.cli._options import Format


def challenge(
    entry: Annotated[
        Path, Argument(metavar="ENTRY.py", help="A file with TRACK and train(env_id, steps, seed).")
    ],
    out: Annotated[
        Path | None,
        Option(metavar="DIR", help="For entry.json, the tables and the figure. Default: runs/ENTRY."),
    ] = None,
    round_name: Annotated[
        str,
        Option("--round", metavar="NAME", help="unseen: an agent per network. zero-shot: one agent for all."),
    ] = "unseen",
    steps: Annotated[
        int | None, Option(help="Decisions per run. Only the round's own budgets give a standard result.")
    ] = None,
    seeds: Annotated[int | None, Option(help="How many training seeds. Default: the round's.")] = None,
    episodes: Annotated[int | None, Option(help="Per id. Default: its standard episodes.")] = None,
    ids: Annotated[
        list[str] | None, Option("--id", metavar="NAME", help="Only this id or scenario; repeat for several.")
    ] = None,
    tuning: Annotated[
        bool, Option("--tuning", help="Use the networks, seeds and episodes that are for tuning.")
    ] = False,
    settings: Annotated[
        list[str] | None,
        Option("--set", metavar="KEY=VALUE", help="A keyword argument for train; repeat for several."),
    ] = None,
    jobs: Annotated[int | None, Option(help="Runs at once; -1 for one per core.")] = None,
    scheduler: options.Scheduler = None,
    resume: Annotated[bool, Option("--resume", help="Skip the runs that are finished.")] = False,
    overwrite: options.Overwrite = False,
    output: options.OutputFormat = Format.table,
) -> None:
    """Train and score an entry of the challenge."""
    from stmpc_gym import benchmark

    out = out or Path("runs", entry.stem)
    try:
        result = benchmark.challenge(
            entry,
            out,
            round=round_name,
            steps=steps,
            seeds=seeds,
            episodes=episodes,
            ids=ids or None,
            tuning=tuning,
            settings=options.parsed_settings(settings),
            jobs=jobs,
            scheduler=scheduler,
            resume=resume,
            overwrite=overwrite,
            progress=True,
        )
    except KeyboardInterrupt:
        options.tell("Interrupted. Add --resume to the same command to skip the runs that are finished.")
        raise Exit(130) from None
    except benchmark.EntryError as error:
        print(error, file=sys.stderr)
        raise Exit(1) from None
    options.tell(f"wrote {', '.join(result.files())} in {out}")
    options.show_findings(result, output)


def rank(
    results: Annotated[list[Path], Argument(metavar="DIR...", help="Results of the challenge.")],
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Also write the tables, as LaTeX too, and the figure.")
    ] = None,
    overwrite: options.Overwrite = False,
    output: options.OutputFormat = Format.table,
) -> None:
    """Set results of the challenge side by side."""
    from stmpc_gym import benchmark

    options.require_room(out, benchmark.Ranking.files(), overwrite)
    options.deliver(benchmark.rank(results), output, out, overwrite)
