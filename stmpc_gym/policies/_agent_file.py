"""The exported agent's .npz format; docs/formats.md describes it. It holds no pickle."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import msgspec
import numpy as np

from stmpc_gym._formats.arrays import open_npz
from stmpc_gym._support.errors import InputError, within
from stmpc_gym._support.storage import atomic, require_version
from stmpc_gym.design import ControlLaw, GainTable
from stmpc_gym.policies._auction import TABLES, Auction
from stmpc_gym.policies._designed import Choice
from stmpc_gym.scenario import Scenario
from stmpc_gym.simulation import ObservationLayout

FORMAT_VERSION = 3  # for an auction. An agent that follows a baseline has version 2, and all others version 1
_MAX_BYTES = 2**30
_AS_THEY_ARE = ("masked", "shield", "description", "per_wait", "general")  # in Stored and in the header


@dataclass(frozen=True)
class Stored:
    scenario: Scenario
    control: ControlLaw
    layers: Sequence[tuple[np.ndarray, np.ndarray]] | Auction
    masked: bool
    shield: bool
    description: str
    periods: Sequence[int] | None  # behind its features; None: those of version 1
    per_wait: bool  # whether the network scores each wait with the same weights
    general: bool


class _Header(msgspec.Struct):
    scenario: dict[str, Any]
    layout: dict[str, tuple[int, int]]
    features: int
    control: str
    tables: list[int]  # which stored gain table each loop uses
    terminal_periods: list[int]  # per stored table
    layers: int
    masked: bool
    shield: bool
    description: str
    periods: list[int] | None = None
    per_wait: bool = False
    general: bool = False
    follows: Literal["", "lookahead", "noise-aware"] = ""
    price: float | None = None  # of the baseline that it follows


def write_agent(path: Path, agent: Stored, choice: Choice | None) -> None:
    followed = choice if choice and choice.follows else None
    tables = {table: index for index, table in enumerate(dict.fromkeys(agent.control.tables))}
    layers = () if isinstance(agent.layers, Auction) else agent.layers
    header = _Header(
        scenario=agent.scenario.to_dict(),
        layout=_layout(agent.scenario),
        features=1 if agent.periods is None else 2,
        periods=None if agent.periods is None else list(agent.periods),
        control=agent.control.name,
        tables=[tables[table] for table in agent.control.tables],
        terminal_periods=[int(table.period) for table in tables],
        layers=len(layers),
        **{name: getattr(agent, name) for name in _AS_THEY_ARE},
    )
    keys = msgspec.to_builtins(header)
    del keys["follows"], keys["price"]
    if followed:
        keys |= {"follows": followed.follows, "price": followed.price}
    arrays: dict[str, Any] = {"format_version": 2 if followed else 1, "header": json.dumps(keys)}
    if isinstance(agent.layers, Auction):
        arrays |= {"format_version": 3, **vars(agent.layers)}
    for table, index in tables.items():
        arrays |= {f"waits_{index}": table.waits, f"L_{index}": table.L, f"P_{index}": table.P}
    for index, (weight, bias) in enumerate(layers):
        arrays |= {f"weight_{index}": weight, f"bias_{index}": bias}
    with atomic(path) as draft, draft.open("wb") as file:
        np.savez_compressed(file, **arrays)


def read_agent(path: Path) -> tuple[Stored, Choice | None]:
    """Read an agent, and its choice if it follows a baseline."""
    with open_npz(path, _MAX_BYTES) as arrays:
        if not {"format_version", "header"} <= set(arrays.files):
            raise InputError(f"this is not an exported agent. It holds: {', '.join(arrays.files[:20])}.")
        require_version(arrays["format_version"].item(), FORMAT_VERSION)
        header = msgspec.json.decode(arrays["header"].item(), type=_Header)
        with within("its scenario"):
            scenario = Scenario.load(header.scenario)
        if header.features != (1 if header.periods is None else 2) or header.layout != _layout(scenario):
            raise InputError("its observation layout or features are unknown to this stmpc-gym. Upgrade it.")
        tables = [
            GainTable(arrays[f"waits_{index}"], arrays[f"L_{index}"], arrays[f"P_{index}"], period)
            for index, period in enumerate(header.terminal_periods)
        ]
        layers: Any = [
            (arrays[f"weight_{index}"].astype(np.float32), arrays[f"bias_{index}"].astype(np.float32))
            for index in range(header.layers)
        ]
        if arrays["format_version"] >= 3 and not layers:
            layers = Auction(*(arrays[name].astype(np.float64) for name in TABLES))
        control = ControlLaw(header.control, tuple(tables[index] for index in header.tables))
    # Version 1 kept only the description of such an agent.
    described = re.match("follows (lookahead|noise-aware) here, since", header.description)
    if header.general and described:
        header = msgspec.structs.replace(header, follows=described[1], description="")
    choice = Choice(control.periods, header.price, follows=header.follows) if header.follows else None
    as_they_are = {name: getattr(header, name) for name in _AS_THEY_ARE}
    return Stored(scenario, control, layers, periods=header.periods, **as_they_are), choice


def _layout(scenario: Scenario) -> dict[str, tuple[int, int]]:
    parts = vars(ObservationLayout(scenario)).items()
    return {name: (s.start, s.stop) for name, s in parts if isinstance(s, slice) and s.stop > s.start}
