"""The exported agent's .npz format: plain arrays, of at most 1 GiB unpacked, and no pickle.

- `header` is JSON: the `scenario`, the observation's `layout`, the `control` law's name, each loop's index
  into the gain `tables`, their `terminal_periods`, the number of `layers`, `masked`, `shield`, `description`,
  the `periods` behind its features, `per_wait`, `general` and `surprises`.
- `waits_K`, `L_K` and `P_K` are gain table K.
- `weight_K` and `bias_K` are layer K, with ReLU between layers. The action is the largest output, among the
  feasible ones if `masked`. If `per_wait`, the layers score one wait at a time.
- For `auction`, the tables of `Auction` in `_auction.py` take the layers' place.

The features are not stored, but computed from the scenario and the gains.
"""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from stmpc_gym._formats.arrays import open_npz
from stmpc_gym._support.errors import InputError, within
from stmpc_gym._support.storage import atomic, require_version
from stmpc_gym.design import Advantage, ControlLaw, GainTable, designers
from stmpc_gym.policies._auction import TABLES, Auction
from stmpc_gym.policies._base import Policy
from stmpc_gym.policies._lookahead import Lookahead
from stmpc_gym.policies._noise_aware import NoiseAware
from stmpc_gym.scenario import Scenario
from stmpc_gym.simulation import ObservationLayout

FORMAT_VERSION = 5
_MAX_BYTES = 2**30
_AS_THEY_ARE = (
    "masked",
    "shield",
    "description",
    "per_wait",
    "general",
    "surprises",
)  # in Stored and in the header


@dataclass(frozen=True)
class Stored:
    scenario: Scenario
    control: ControlLaw
    layers: Sequence[tuple[np.ndarray, np.ndarray]] | Auction
    masked: bool
    shield: bool
    description: str
    periods: Sequence[int] | None  # behind its features. An auction has none
    per_wait: bool  # whether the network scores each wait with the same weights
    general: bool
    surprises: bool


class _Header(msgspec.Struct):
    scenario: dict[str, Any]
    layout: dict[str, tuple[int, int]]
    control: str
    tables: list[int]  # which stored gain table each loop uses
    terminal_periods: list[int]  # per stored table
    layers: int
    masked: bool
    shield: bool
    description: str
    periods: list[int] | None
    per_wait: bool
    general: bool
    surprises: bool


def write_agent(path: Path, agent: Stored) -> None:
    tables = {table: index for index, table in enumerate(dict.fromkeys(agent.control.tables))}
    layers = () if isinstance(agent.layers, Auction) else agent.layers
    header = _Header(
        scenario=agent.scenario.to_dict(),
        layout=_layout(agent.scenario),
        periods=None if agent.periods is None else list(agent.periods),
        control=agent.control.name,
        tables=[tables[table] for table in agent.control.tables],
        terminal_periods=[int(table.period) for table in tables],
        layers=len(layers),
        **{name: getattr(agent, name) for name in _AS_THEY_ARE},
    )
    arrays: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "header": json.dumps(msgspec.to_builtins(header)),
    }
    if isinstance(agent.layers, Auction):
        arrays |= vars(agent.layers)
    for table, index in tables.items():
        arrays |= {f"waits_{index}": table.waits, f"L_{index}": table.L, f"P_{index}": table.P}
    for index, (weight, bias) in enumerate(layers):
        arrays |= {f"weight_{index}": weight, f"bias_{index}": bias}
    with atomic(path) as draft, draft.open("wb") as file:
        np.savez_compressed(file, **arrays)


def read_agent(path: Path) -> tuple[Stored, Policy | None]:
    """Read an agent. Also returns the baseline that the file stands for on its own scenario, if any."""
    with open_npz(path, _MAX_BYTES) as arrays:
        if not {"format_version", "header"} <= set(arrays.files):
            raise InputError(f"this is not an exported agent. It holds: {', '.join(arrays.files[:20])}.")
        require_version(arrays["format_version"].item(), FORMAT_VERSION)
        keys = json.loads(arrays["header"].item())
        with within("its scenario"):
            scenario = Scenario.load(dict(keys["scenario"]))
        baseline = None
        if arrays["format_version"] < FORMAT_VERSION:
            keys, baseline = _upgraded(keys, scenario)
        header = msgspec.convert(keys, _Header)
        if header.layout != _layout(scenario):
            raise InputError("its observation layout is unknown to this stmpc-gym. Upgrade it.")
        tables = [
            GainTable(arrays[f"waits_{index}"], arrays[f"L_{index}"], arrays[f"P_{index}"], period)
            for index, period in enumerate(header.terminal_periods)
        ]
        layers: Any = [
            (arrays[f"weight_{index}"].astype(np.float32), arrays[f"bias_{index}"].astype(np.float32))
            for index in range(header.layers)
        ]
        if not layers:
            layers = Auction(*(arrays[name].astype(np.float64) for name in TABLES))
        control = ControlLaw(header.control, tuple(tables[index] for index in header.tables))
    as_they_are = {name: getattr(header, name) for name in _AS_THEY_ARE}
    return Stored(scenario, control, layers, periods=header.periods, **as_they_are), baseline


def _upgraded(keys: dict[str, Any], scenario: Scenario) -> tuple[dict[str, Any], Policy | None]:
    """Bring a header of the versions 1 to 4 up to date. Up to 3, an agent could follow a baseline."""
    keys = {"periods": None, "per_wait": False, "general": False, "follows": "", "price": None} | keys
    keys["surprises"] = not keys["general"]
    if keys["periods"] is None and keys["layers"]:
        keys["periods"] = first_feature_periods(scenario)
    # Version 1 has only the description to say so.
    if keys["general"] and (said := re.match("follows (lookahead|noise-aware) here", keys["description"])):
        keys |= {"follows": said[1], "description": ""}
    periods = [keys["terminal_periods"][index] for index in keys["tables"]]
    if keys["follows"] == "lookahead":
        return keys, Lookahead(scenario, periods=periods)
    if keys["follows"] == "noise-aware":
        return keys, NoiseAware(scenario, periods, keys["price"])
    return keys, None


def first_feature_periods(scenario: Scenario) -> list[int]:
    """Give the periods behind the features of a stored agent, run or model that names none.

    They are each loop's best period, whether or not the network can give it.
    """
    price = Advantage.usual_price(scenario)
    return [designer.best_period(price) for designer in designers(scenario)]


def _layout(scenario: Scenario) -> dict[str, tuple[int, int]]:
    parts = vars(ObservationLayout(scenario)).items()
    return {name: (s.start, s.stop) for name, s in parts if isinstance(s, slice) and s.stop > s.start}
