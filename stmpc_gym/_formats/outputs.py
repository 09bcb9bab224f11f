"""A system object's outputs, as those that a loop's setpoint is for."""

from collections.abc import Mapping
from dataclasses import is_dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stmpc_gym._formats.matrices import indices
from stmpc_gym._support.errors import InputError
from stmpc_gym._support.values import folded_key


def setpoint_keys(
    keys: Mapping[str, Any], C: ArrayLike, is_direct: ArrayLike, has_states: bool
) -> dict[str, Any]:
    """Give the loop's key `setpoint` with the system's C, if it needs that.

    `is_direct` says of each output whether the input acts on it at once. Unless the system `has_states` that
    the user knows, `outputs` counts among its outputs.
    """
    given = keys.get("setpoint")
    table = vars(given) if is_dataclass(given) else given
    if not isinstance(table, Mapping):
        return {}
    stated = {folded_key(key): key for key, value in table.items() if value is not None}
    if "c" in stated or ("outputs" in stated and has_states):
        return {}

    C = np.atleast_2d(C)
    names = [f"y{index + 1}" for index in range(len(C))]
    rows = list(
        indices("setpoint.outputs", table[stated["outputs"]] if "outputs" in stated else names, names)
    )
    if np.broadcast_to(is_direct, len(C))[rows].any():
        raise InputError(
            "its input acts on its output at once, so that output cannot follow a setpoint. Give the model "
            "in state-space form, and name states as the setpoint's outputs."
        )
    others = {key: table[key] for folded, key in stated.items() if folded != "outputs"}
    chosen = C[rows]
    is_selection = has_states and (np.eye(C.shape[1])[chosen.argmax(axis=1)] == chosen).all()
    return {"setpoint": others | ({"outputs": chosen.argmax(axis=1)} if is_selection else {"C": chosen})}
