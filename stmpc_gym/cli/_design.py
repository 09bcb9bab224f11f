"""The commands about a scenario and its tables: scenarios, design and export."""

import json
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from stmpc_gym._catalog.ids import TASKS, task_of
from stmpc_gym._formats.design_files import WRITERS
from stmpc_gym._formats.text import unparse
from stmpc_gym._support.errors import InputError, within
from stmpc_gym._support.progress import showing
from stmpc_gym._support.storage import write_bytes
from stmpc_gym._support.tables import Table, as_csv
from stmpc_gym.cli import _options as options
from stmpc_gym.cli._options import Format
from stmpc_gym.scenario import BUILTIN_SCENARIOS, Scenario

if TYPE_CHECKING:
    from stmpc_gym.design import Certificate
    from stmpc_gym.policies import Lookup

_FORMAT_VERSION = 1


def scenarios(
    name: Annotated[str | None, Argument(help="Print this scenario as a file to edit.")] = None,
    output: options.OutputFormat = Format.table,
) -> None:
    """List the built-in scenarios, or print one as a file to edit."""
    if name is None:
        print(_listing(output))
    elif output is Format.json:
        print(unparse(Scenario.load(name).to_dict(), ".json"), end="")
    elif output is not Format.table:
        raise InputError(f"a scenario has no {output} form. Leave --format out for TOML, or ask for json.")
    elif (name := task_of(name).scenario) in BUILTIN_SCENARIOS:
        print((files("stmpc_gym.scenario") / "builtin" / f"{name}.toml").read_text("utf-8"), end="")
    else:
        print(unparse(Scenario.load(name).to_dict(), ".toml"), end="")


def _listing(output: Format) -> str:
    ids = {task.scenario: env_id for env_id, task in TASKS.items()}
    header = ["name", "id", "description", "loops", "channels", "max_wait", "horizon"]
    rows = [
        [s.name, ids.get(s.name, ""), s.description, len(s.loops), s.channels, s.waits[-1], s.horizon]
        for s in map(Scenario.load, BUILTIN_SCENARIOS)
    ]
    if output is Format.json:
        return json.dumps([dict(zip(header, row, strict=True)) for row in rows], indent=2)
    if output is Format.csv:
        return as_csv(header, rows, _FORMAT_VERSION).rstrip()
    table = Table(header, [[str(cell) for cell in row] for row in rows], labels=3)
    if output is Format.markdown:
        return table.markdown()
    return table.without("channels", "max_wait", "horizon").text()


def design(
    scenario: options.ScenarioName,
    alpha: options.Alpha = None,
    max_wait: options.MaxWait = None,
    channels: options.Channels = None,
    output: options.OutputFormat = Format.table,
    out: Annotated[
        Path | None,
        Option(
            metavar="FILE", help="Write the tables as .json, .csv, .npz or .mat; in a folder, as design.json."
        ),
    ] = None,
    overwrite: options.Overwrite = False,
    control: Annotated[
        str,
        Option(
            metavar="NAME", help="Whose tables: mpc, noise-aware, best-periodic, round-robin or periodic:T."
        ),
    ] = "mpc",
    arrange: options.Arrange = False,
) -> None:
    """Show a scheduler's lookup tables, and what is proven about the MPC's."""
    loaded = options.load(scenario, alpha, None, max_wait, channels, arrange)
    from stmpc_gym.cli._explanation import explanation
    from stmpc_gym.design import certify, tight_bound
    from stmpc_gym.policies import by_name, is_table

    if out and (out.is_dir() or not out.suffix):
        out /= "design.json"
    if out and out.suffix.lower() not in WRITERS:
        raise InputError(f"{out} must end in one of {', '.join(WRITERS)}.")
    options.require_room(out, [""], overwrite)
    with showing():
        policy = by_name(loaded, "best-periodic" if control == "periodic" else control)
        if not is_table(policy):
            raise InputError(
                f"{control} is not a lookup table. Choose mpc, noise-aware or a periodic policy."
            )
        certificate, tight = (certify(loaded), tight_bound(loaded)) if control == "mpc" else (None, None)
        is_text = output not in (Format.json, Format.csv)
        blocks = list(explanation(policy, certificate, tight)) if is_text else []
    document = _document(policy, certificate, tight) if out or not is_text else {}
    if out:
        write_bytes(out, WRITERS[out.suffix.lower()](document))
        options.tell(f"wrote {out}")
    if not is_text:
        print(WRITERS[f".{output}"](document).decode(), end="")
    else:
        options.show(blocks, output)


def _document(policy: "Lookup", certificate: "Certificate | None", tight: float | None) -> dict[str, Any]:
    tables = policy.to_dict()
    if certificate is None:
        return tables
    proven: dict[str, Any] = certificate.to_dict() | {"tight_bound": tight}
    return proven | tables | {"loops": [a | b for a, b in zip(proven["loops"], tables["loops"], strict=True)]}


def export(
    scenario: options.ScenarioName,
    out: Annotated[Path, Option(metavar="DIR", help="Where the header, the source and the self-test go.")],
    policy: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="mpc, noise-aware, best-periodic, round-robin, periodic:T or module:attribute. Default: the "
            "cheapest of the first four.",
        ),
    ] = None,
    prefix: Annotated[str, Option(help="Of the files, and of every name in them.")] = "stmpc",
    single: Annotated[bool, Option("--float", help="Compute in float, not in double.")] = False,
    alpha: options.Alpha = None,
    max_wait: options.MaxWait = None,
    channels: options.Channels = None,
    overwrite: options.Overwrite = False,
    arrange: options.Arrange = False,
    force: Annotated[bool, Option("--force", help="Write it even if its trial fails.")] = False,
) -> None:
    """Write a lookup policy as C for a microcontroller."""
    loaded = options.load(scenario, alpha, None, max_wait, channels, arrange)
    from stmpc_gym.benchmark import cheapest_table, evaluator_of
    from stmpc_gym.policies import is_table
    from stmpc_gym.runtime import export_c

    with showing():
        built: Any
        if policy is None:
            policy, built = cheapest_table(loaded)
        else:
            built = evaluator_of(policy, loaded).policy
        if is_table(built) and built.scenario.digest != loaded.digest:
            raise InputError(f"{policy} was built for another scenario than {scenario}.")
        with within(f"policy {policy}"):
            paths = export_c(built, out, prefix=prefix, single=single, overwrite=overwrite, force=force)
    options.tell(f"wrote {policy} as {', '.join(path.name for path in paths)} in {out}")
