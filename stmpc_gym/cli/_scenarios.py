"""The scenarios command."""

import json
from importlib.resources import files
from typing import Annotated

from typer import Argument

from stmpc_gym._formats.text import unparse
from stmpc_gym._support.errors import InputError
from stmpc_gym._support.ids import SCENARIO_OF_ID
from stmpc_gym._support.tables import Table, as_csv
from stmpc_gym.cli import _options as options
from stmpc_gym.cli._options import Format
from stmpc_gym.scenario import BUILTIN_SCENARIOS, Scenario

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
    elif name in BUILTIN_SCENARIOS:
        print((files("stmpc_gym.scenario") / "builtin" / f"{name}.toml").read_text("utf-8"), end="")
    else:
        print(unparse(Scenario.load(name).to_dict(), ".toml"), end="")


def _listing(output: Format) -> str:
    ids = {scenario: env_id for env_id, scenario in SCENARIO_OF_ID.items()}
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
