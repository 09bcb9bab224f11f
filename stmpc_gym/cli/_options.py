"""Arguments that several commands take."""

import json
import sys
from collections.abc import Sequence
from contextlib import suppress
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from stmpc_gym._catalog.policies import POLICIES, POLLING_POLICIES
from stmpc_gym._support.errors import InputError, shown
from stmpc_gym._support.progress import showing
from stmpc_gym._support.storage import require_free
from stmpc_gym._support.tables import Blocks, Table, as_markdown, as_text
from stmpc_gym.scenario import Scenario, load_task


class Format(StrEnum):
    table = "table"
    json = "json"
    csv = "csv"
    markdown = "markdown"


ScenarioName = Annotated[
    str, Argument(metavar="SCENARIO", help="A built-in scenario's name, an id, or a TOML, JSON or YAML file.")
]
OutputFormat = Annotated[Format, Option("--format", case_sensitive=False, help="What to print.")]
Alpha = Annotated[float | None, Option(help="Every loop's sampling cost is alpha / wait.")]
Horizon = Annotated[int | None, Option(help="Slots per episode.")]
MaxWait = Annotated[int | None, Option(help="Every loop may wait 1 to this many slots.")]
Channels = Annotated[int | None, Option(help="Transmissions per slot.")]
Episodes = Annotated[int | None, Option(help="Episodes per policy. The default follows the scenario's size.")]
Seed = Annotated[int, Option(help="Episode k is that of env.reset(seed=SEED + k).")]
Jobs = Annotated[int | None, Option(help="Worker processes; -1 for one per core.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler's cluster.")]
Control = Annotated[
    str | None,
    Option(metavar="NAME", help="Other gains than the scenario's: mpc, periodic:T, ..."),
]
Shield = Annotated[bool, Option("--shield", help="Mask waits that break the stability proof.")]
Arrange = Annotated[
    bool, Option("--arrange", help="Choose the reservation periods and first slots for the least cost.")
]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace what is already at --out.")]

POLICY_NAMES = (
    f"{', '.join(POLICIES)}, periodic:T, periodic:T1,T2,..., "
    "the path of a training run, an exported .npz or a Stable-Baselines3 .zip, or module:attribute. "
    f"Without booking: {', '.join(POLLING_POLICIES)}."
)


def load(
    source: str,
    alpha: float | None,
    horizon: int | None,
    max_wait: int | None,
    channels: int | None,
    arrange: bool,
) -> Scenario:
    with showing():
        task = load_task(source, channels=channels, alpha=alpha, horizon=horizon, max_wait=max_wait)
        if not arrange:
            return task.scenario
        from stmpc_gym import design

        arranged = design.arrange(task.scenario)
    if arranged is task.scenario:
        tell("--arrange saves under 0.1 % here, so the scenario stays as it is.")
    else:
        rows = [
            [loop.name, f"period = {period}", f"first_slot = {slot}"]
            for loop, period, slot in zip(arranged.loops, arranged.periods, arranged.first_slots, strict=True)
        ]
        tell("Arranged. To keep this, give each loop its own [[loops]] entry with these keys:")
        print(Table(["loop", "keys", ""], rows, labels=3).text(), end="\n\n", file=sys.stderr)
    return Scenario.load(task.on(arranged))  # the paper's gains follow the reservation periods


def parsed_settings(settings: list[str] | None) -> dict[str, Any]:
    """Read each --set KEY=VALUE. A value is a number, a list, true, false or none, and otherwise text."""
    parsed = {}
    for setting in settings or ():
        key, equals, value = (part.strip() for part in setting.partition("="))
        if not equals or key in parsed:
            raise InputError(f"--set {shown(setting)} must read KEY=VALUE, with each key once.")
        parsed[key] = value
        for spelling in (value.lower().replace("none", "null"), value):  # the last that is JSON counts
            with suppress(ValueError):
                parsed[key] = json.loads(spelling)
    return parsed


def require_room(out: Path | None, names: Sequence[str], overwrite: bool) -> None:
    """Refuse before any work is done, if these files cannot be written in `out`."""
    if overwrite and not out:
        raise InputError("--overwrite has no effect without --out.")
    require_free([out / name for name in names] if out else [], overwrite)


def tell(message: str) -> None:
    """A message on stderr: wrapped on a terminal, and one line in a log."""
    print(as_text([message]).rstrip() if sys.stderr.isatty() else message, file=sys.stderr)


def show(blocks: Blocks, output: Format) -> None:
    print((as_text if output is Format.table else as_markdown)(blocks), end="")


def deliver(findings: Any, output: Format, out: Path | None, overwrite: bool, details: bool = False) -> None:
    """Save a result if that is asked for, and print it."""
    try:
        if out:
            findings.save(out, overwrite=overwrite)
            tell(f"wrote {', '.join(findings.files())} in {out}")
    finally:  # a result that cannot be saved is still shown
        show_findings(findings, output, details)


def show_findings(findings: Any, output: Format, details: bool = False) -> None:
    """Of a benchmark, a sweep, a suite or a challenge."""
    texts = {
        Format.table: findings.details if details else findings.__repr__,
        Format.markdown: lambda: findings.to_markdown(details),
        Format.json: findings.to_json,
        Format.csv: findings.to_csv,
    }
    print(texts[output](), end="", flush=True)
