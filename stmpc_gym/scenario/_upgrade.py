"""Bringing a scenario file of an earlier format up to date. It keeps the defaults of its time."""

from contextlib import suppress
from typing import Any

import numpy as np

from stmpc_gym._formats.arrays import array
from stmpc_gym._formats.matrices import semidefinite, weight
from stmpc_gym._support.errors import InputError
from stmpc_gym._support.values import folded_key

_STARTS = {"initial_state", "initial_variance", "initial_range"}


def upgraded(document: dict[str, Any], version: int) -> dict[str, Any]:
    """What is wrong with the document stays as it is, for the reader to name."""
    if version >= 5:
        return document
    spelt = _spellings(document)
    loops = document.get(spelt.get("loops", ""))
    if not isinstance(loops, list) or not all(isinstance(loop, dict) for loop in loops):
        return document

    defaults: dict[str, Any] = {"same_start": True}
    if not spelt.keys() & {"waits", "max_wait"}:
        defaults["waits"] = [1, 2, 3, 4, 5]
    return defaults | document | {spelt["loops"]: [_loop(loop, version) for loop in loops]}


def _loop(loop: dict[str, Any], version: int) -> dict[str, Any]:
    spelt = _spellings(loop)
    loop = dict(loop)
    if not spelt.keys() & {"continuous", "plant", "file"}:
        loop["continuous"] = False
    if not spelt.keys() & _STARTS:
        loop["initial_variance"] = 1.0
    if "loss" in spelt and loop[spelt["loss"]] == 1:
        loop[spelt["loss"]] = {"to_bad": 0, "to_good": 1, "in_good": 1}
    if "impulse_variance" in spelt and not loop.get(spelt.get("impulse_probability", "")):
        del loop[spelt["impulse_variance"]]
    if version == 1 and "Q" in loop:
        loop["Q"] = _semidefinite(loop["Q"])
    return loop


def _spellings(table: dict[str, Any]) -> dict[str, str]:
    return {folded_key(key): key for key in table}


def _semidefinite(given: Any) -> Any:
    """Version 1 let Q be indefinite by a share of its largest entry, whatever its units."""
    with suppress(InputError):
        Q = array("Q", given)
        Q = np.diag(Q) if Q.ndim == 1 else Q
        if Q.ndim == 2 and len(Q) == Q.shape[1] and np.abs(Q - Q.T).max() <= 1e-9 * np.abs(Q).max():
            try:
                weight("Q", Q, len(Q), "state", definite=False)
            except InputError:
                if np.linalg.eigvalsh(Q)[0] >= -1e-10 * np.linalg.eigvalsh(Q)[-1]:
                    return semidefinite(Q, np.ones(len(Q)))
    return given
