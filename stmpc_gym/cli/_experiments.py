"""The commands that run episodes: benchmark, suite, sweep and simulate."""

import json
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from stmpc_gym._catalog.policies import NAMED
from stmpc_gym._support.errors import InputError
from stmpc_gym._support.folders import write_folder
from stmpc_gym._support.progress import showing
from stmpc_gym._support.tables import Table, format_number
from stmpc_gym.cli import _options as options
from stmpc_gym.cli._options import Format

if TYPE_CHECKING:
    from stmpc_gym.envs import Trace

_Out = Annotated[
    Path | None, Option(metavar="DIR", help="Also write JSON, CSV, Markdown, a plot and the scenario.")
]


def benchmark(
    scenario: options.ScenarioName = "two-loop",
    policy: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help=f"Repeat for several: {options.POLICY_NAMES} Default: the standard table, which is also "
            "added when only trained agents are named.",
        ),
    ] = None,
    episodes: options.Episodes = None,
    horizon: options.Horizon = None,
    alpha: options.Alpha = None,
    max_wait: options.MaxWait = None,
    channels: options.Channels = None,
    seed: options.Seed = 0,
    output: options.OutputFormat = Format.table,
    out: _Out = None,
    overwrite: options.Overwrite = False,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    details: Annotated[
        bool,
        Option("--details", help="Add the gains, the comparisons, and each loop's RMS error and samples."),
    ] = False,
    control: options.Control = None,
    shield: options.Shield = False,
    arrange: options.Arrange = False,
) -> None:
    """Compare policies on the same episodes."""
    loaded = options.load(scenario, alpha, horizon, max_wait, channels, arrange)
    from stmpc_gym.benchmark import Report, compare
    from stmpc_gym.cli._first_table import compiling_ahead

    options.require_room(out, Report.files(), overwrite)
    if details and output is Format.csv:
        raise InputError("--details adds nothing to CSV. The JSON has them all.")
    with nullcontext() if policy else compiling_ahead():
        report = compare(
            loaded,
            policy or None,
            episodes=episodes,
            seed=seed,
            baselines=all(name not in NAMED and Path(name).exists() for name in policy or ()),
            control=control,
            shield=shield or None,
            jobs=jobs,
            scheduler=scheduler,
            progress=True,
        )
    options.deliver(report, output, out, overwrite, details)


def suite(
    policy: Annotated[
        list[str],
        Option(
            metavar="NAME",
            help="As in benchmark; repeat for several. A class is built for each id, and {scenario} in a "
            "path is its name.",
        ),
    ],
    episodes: Annotated[
        int | None, Option(help="Per id, for a quick look. Only the default gives the standard score.")
    ] = None,
    output: options.OutputFormat = Format.table,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    ids: Annotated[
        list[str] | None, Option("--id", metavar="NAME", help="Only this id or scenario; repeat for several.")
    ] = None,
    control: options.Control = None,
    shield: options.Shield = False,
    out: Annotated[Path | None, Option(metavar="DIR", help="Also write JSON, CSV and Markdown.")] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Run policies on seven ids, for one score each."""
    from stmpc_gym import benchmark

    options.require_room(out, benchmark.Suite.files(), overwrite)
    result = benchmark.suite(
        {name: name for name in policy} if policy[1:] else policy[0],
        episodes=episodes,
        jobs=jobs,
        scheduler=scheduler,
        progress=True,
        ids=ids or None,
        control=control,
        shield=shield or None,
    )
    options.deliver(result, output, out, overwrite)


def sweep(
    scenario: options.ScenarioName,
    alpha: Annotated[list[float] | None, Option(help="Repeat for several. Default: 0 to a million.")] = None,
    period: Annotated[list[int] | None, Option(help="Repeat for several. Default: all that fit.")] = None,
    policy: Annotated[str, Option(metavar="NAME", help=options.POLICY_NAMES)] = "mpc",
    transient: Annotated[bool, Option(help="Start from the scenario's initial states, or at rest.")] = True,
    episodes: options.Episodes = None,
    horizon: options.Horizon = None,
    max_wait: options.MaxWait = None,
    channels: Annotated[
        list[int] | None, Option(help="Transmissions per slot. Repeat it to see cost against channels.")
    ] = None,
    seed: options.Seed = 0,
    output: options.OutputFormat = Format.table,
    out: _Out = None,
    overwrite: options.Overwrite = False,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    details: Annotated[
        bool, Option("--details", help="Show every alpha and every periodic schedule.")
    ] = False,
    arrange: options.Arrange = False,
) -> None:
    """Show the samples that a policy saves against periodic sampling, or cost against channels."""
    several = len(set(channels or ())) > 1  # then each is arranged by itself
    loaded = options.load(
        scenario, None, horizon, max_wait, max(channels) if channels else None, arrange and not several
    )
    from stmpc_gym import benchmark

    options.require_room(out, benchmark.Sweep.files(), overwrite)
    result = benchmark.sweep(
        loaded,
        alpha or None,
        period or None,
        policy=policy,
        transient=transient,
        channels=channels or None,
        arrange=arrange and several,
        episodes=episodes,
        seed=seed,
        jobs=jobs,
        scheduler=scheduler,
        progress=True,
    )
    options.deliver(result, output, out, overwrite, details)


def simulate(
    scenario: options.ScenarioName,
    policy: Annotated[str, Option(metavar="NAME", help=options.POLICY_NAMES)] = "mpc",
    horizon: options.Horizon = None,
    alpha: options.Alpha = None,
    max_wait: options.MaxWait = None,
    channels: options.Channels = None,
    seed: Annotated[int, Option(help="The episode is that of env.reset(seed=SEED).")] = 0,
    shield: options.Shield = False,
    loop: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="A loop to draw; repeat for several. Default: the costliest and 3 more."),
    ] = None,
    output: Annotated[
        Format,
        Option(
            "--format", case_sensitive=False, help="A summary (table, markdown) or the trace (csv, json)."
        ),
    ] = Format.table,
    out: Annotated[
        Path | None,
        Option(
            metavar="DIR",
            help="Where episode.png and trace.csv go. Default with --format table: a new folder.",
        ),
    ] = None,
    overwrite: options.Overwrite = False,
    control: options.Control = None,
    arrange: options.Arrange = False,
) -> None:
    """Run one episode, and write its figure and its trace."""
    loaded = options.load(scenario, alpha, horizon, max_wait, channels, arrange)
    from stmpc_gym import benchmark

    if out is None and output is Format.table:
        out = next(
            path for number in range(1, sys.maxsize) if not (path := Path(f"episode-{number}")).exists()
        )
    options.require_room(out, ["episode.png", "trace.csv"], overwrite)
    if loop and not out:
        raise InputError("--loop chooses what the figure shows, and none is drawn without --out.")
    with showing():
        trace = benchmark.simulate(loaded, policy, seed=seed, shield=shield, control=control)
    title = f"{loaded.name}, {policy}, seed {seed}"
    if out:
        from stmpc_gym._plots.style import png

        files = {"episode.png": png(trace.plot(loop, title)), "trace.csv": trace.to_csv().encode()}
        write_folder(out, files, overwrite)
        options.tell(f"wrote {out / 'episode.png'} and {out / 'trace.csv'}")
    if output is Format.csv:
        print(trace.to_csv(), end="")
    elif output is Format.json:
        print(json.dumps({"policy": policy, "seed": seed, **trace.to_dict()}))
    else:
        diverged = f" It diverged at slot {trace.slots.stop}; the costs are those up to there."
        ending = diverged if trace.diverged else ""
        options.show([f"Scenario {title}.{ending}", _summary(trace)], output)


def _summary(trace: "Trace") -> Table:
    rows = []
    for index, (loop, costs) in enumerate(zip(trace.scenario.loops, trace.control_costs, strict=True)):
        own = [decision for decision in trace.decisions if decision.loop == index]
        waits = [decision.wait for decision in own]
        rows.append(
            [
                loop.name,
                " ".join(map(str, waits[:6])) + (" ..." if len(waits) > 6 else ""),
                str(len(own)),
                str(sum(not decision.received for decision in own)),
                str(trace.tripped[index].sum() if trace.tripped else 0),
                format_number(costs.mean()),
                format_number(sum(loop.alpha / wait for wait in waits) / len(trace.slots)),
            ]
        )
    table = Table(["loop", "waits", "samples", "lost", "trips", "control", "sampling"], rows, labels=2)
    return table.without(
        *(name for column, name in enumerate(table.header) if {row[column] for row in rows} == {"0"})
    )
