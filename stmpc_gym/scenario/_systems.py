"""A loop's keys from a python-control or scipy.signal system."""

from typing import Any

import numpy as np

from stmpc_gym._support.errors import InputError
from stmpc_gym.scenario._dynamics import Dynamics


def system_keys(system: Any, given: dict[str, Any]) -> tuple[Dynamics | None, dict[str, Any]]:
    keys, from_control = dict(given), hasattr(system, "isdtime")
    try:
        if from_control and hasattr(system, "den"):
            import control

            system = control.ss(system)
        elif not from_control and hasattr(system, "to_ss"):
            system = system.to_ss()
    except Exception as error:
        raise InputError(f"the system has no state-space form: {error}") from None
    linear = all(hasattr(system, attribute) for attribute in ("A", "B", "dt"))
    if not (linear or hasattr(system, "updfcn")):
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
        keys["sample_seconds"] = system.dt
    for key, attribute in (("state_names", "state_labels"), ("input_names", "input_labels")):
        if (labels := getattr(system, attribute, None)) and not labels[0].endswith("[0]"):
            keys.setdefault(key, labels)
    senses = keys.get("measurement_variance") is not None and "C" not in keys
    if linear:
        return None, keys | {"A": system.A, "B": system.B} | ({"C": system.C} if senses else {})
    if not (system.nstates and system.ninputs):
        raise InputError(
            "the system must say how many states and inputs it has, and have one of each at least."
        )

    def update(x: Any, u: Any) -> Any:
        return system.dynamics(0.0, x, u)

    update.__name__ = str(system.name)
    dynamics = Dynamics.of_function(
        update, system.nstates, system.ninputs, keys["continuous"], keys.pop("equilibrium", None)
    )
    if senses:
        try:
            keys["C"] = system.linearize(*np.split(dynamics.point, [dynamics.states])).C
        except Exception as error:
            raise InputError(f"the system's outputs cannot be linearised: {error}") from None
    return dynamics, keys
