"""The checks of a loop's keys that can take several forms."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stmpc_gym._formats import matrices
from stmpc_gym._formats.tree import folded_key
from stmpc_gym._support import values
from stmpc_gym._support.errors import InputError, counted, shown
from stmpc_gym._support.types import FloatArray
from stmpc_gym.scenario import _true_plant
from stmpc_gym.scenario._loss import GilbertElliott, SlotLoss


def loss(given: Any) -> float | GilbertElliott | SlotLoss:
    if isinstance(given, SlotLoss) or (isinstance(given, Mapping) and "by_slot" in map(folded_key, given)):
        return _true_plant.record("loss", given, SlotLoss)
    if isinstance(given, GilbertElliott | Mapping):
        return _true_plant.record("loss", given, GilbertElliott)
    return values.number("loss", given, high=1.0)


def variance(key: str, given: Any, count: int, per: str) -> float | FloatArray:
    """One number for all entries, or one each."""
    if not isinstance(given, list | tuple | np.ndarray) and "[" not in str(given):
        return values.number(key, given)
    each = matrices.sizes(key, given, count, per)
    return each if np.ptp(each) else float(each[0])


def start(states: int, **given: Any) -> dict[str, Any]:
    """The one key that describes x(0)."""
    used = [key for key, value in given.items() if value is not None]
    if len(used) > 1:
        raise InputError(f"both {used[0]} and {used[1]} are given. Keep one of them.")
    key = used[0] if used else "initial_variance"
    if key == "initial_state":
        return given | {key: matrices.state_vector(key, given[key], states)}
    if key == "initial_range":
        return given | {key: matrices.sizes(key, given[key], states, "state")}
    return given | {key: variance(key, given[key] if used else 1.0, states, "state")}


def labels(field: str, given: object, count: int, per: str) -> tuple[str, ...] | None:
    if given is None:
        return None
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, list | tuple) or len(names) != count:
        raise InputError(
            f"{field} is {shown(given)}, but must list one name for each of {counted(count, per)}."
        )
    return tuple(values.text(f"an entry of {field}", name) for name in names)
