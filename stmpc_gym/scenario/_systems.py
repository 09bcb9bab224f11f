"""A loop's keys from a python-control or scipy.signal system."""

import math
from typing import Any

import numpy as np

from stmpc_gym._formats.transfer import Fractions, realised
from stmpc_gym._support.errors import InputError, warn
from stmpc_gym._support.values import positive
from stmpc_gym.scenario._dynamics import Dynamics
from stmpc_gym.scenario._functions import of_function, output_matrix


def system_keys(system: Any, given: dict[str, Any]) -> tuple[Dynamics | None, dict[str, Any]]:
    keys, from_control = dict(given), hasattr(system, "isdtime")
    if hasattr(system, "gain") and hasattr(system, "to_tf"):
        system = system.to_tf()
    if not (hasattr(system, "dt") and any(hasattr(system, part) for part in ("A", "den", "updfcn"))):
        raise InputError(
            f"a {type(system).__name__} is not a linear or nonlinear system of python-control or "
            "scipy.signal."
        )
    if from_control and system.dt is None:
        if "continuous" not in keys:
            raise InputError("the system's dt is None. Pass continuous=True or continuous=False.")
    elif keys.setdefault("continuous", not system.dt) != (not system.dt):
        raise InputError(f"continuous={keys['continuous']} contradicts the system's dt of {system.dt}.")
    if system.dt and system.dt is not True:  # True: discrete, with any sample time
        stated = positive("sample_seconds", keys.get("sample_seconds") or system.dt)
        if not math.isclose(stated, system.dt, rel_tol=1e-6):
            warn(f"sample_seconds={stated:g} is not used, since the system's dt is {system.dt:g}.")
        keys["sample_seconds"] = system.dt
    for key, attribute in (("state_names", "state_labels"), ("input_names", "input_labels")):
        if (labels := getattr(system, attribute, None)) and not labels[0].endswith("[0]"):
            keys.setdefault(key, labels)
    senses = keys.get("measurement_variance") is not None and "C" not in keys
    if hasattr(system, "A") or hasattr(system, "den"):
        if keys.keys() & {"A", "B"}:
            warn("A= and B= are not used, since a linear system brings its own.")
        A, B, C = (
            (system.A, system.B, system.C)
            if hasattr(system, "A")
            else realised(_fractions(system), keys["continuous"], keys)
        )
        return None, keys | {"A": A, "B": B} | ({"C": C} if senses else {})
    if not (system.nstates and system.ninputs):
        raise InputError(
            "the system must say how many states and inputs it has, and have one of each at least."
        )

    def update(x: Any, u: Any) -> Any:
        return system.dynamics(0.0, x, u)

    update.__name__ = str(system.name)
    own = [keys.pop(key, None) for key in ("equilibrium", "A", "B")]
    dynamics = of_function(update, system.nstates, system.ninputs, keys["continuous"], *own)
    if senses:
        try:
            keys["C"] = output_matrix(
                lambda x, u: system.output(0.0, x, u), np.array(dynamics.point), system.nstates
            )
        except Exception as error:
            raise InputError(f"the system's outputs cannot be linearised: {error}") from None
    return dynamics, keys


def _fractions(system: Any) -> Fractions:
    if hasattr(system, "isdtime"):
        return [list(zip(*row, strict=True)) for row in zip(system.num, system.den, strict=True)]
    return [[(top, system.den)] for top in np.atleast_2d(system.num)]
