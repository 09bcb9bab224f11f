"""The keys that make a loop more than its linear plant, checked."""

from collections.abc import Mapping
from dataclasses import MISSING, fields
from typing import Any, TypeVar

import numpy as np

from stmpc_gym._formats import matrices
from stmpc_gym._formats.arrays import MAX_STATES, array, size
from stmpc_gym._formats.tree import folded_key
from stmpc_gym._support import values
from stmpc_gym._support.errors import InputError, one_of, shown
from stmpc_gym.scenario._disturbances import Gusts, Trip
from stmpc_gym.scenario._dynamics import Dynamics
from stmpc_gym.scenario._functions import checked_point

T = TypeVar("T")


def checked(states: int, inputs: int, dynamics: Dynamics | None, **given: Any) -> dict[str, Any]:
    """The keys that are in use. The others keep their defaults, which Loop's class holds."""
    keys: dict[str, Any] = {}
    if given["input_limit"] is not None:
        keys["input_limit"] = _input_limit(given["input_limit"], inputs)
    if delay := values.integer("delay", given["delay"], 0, 10**15):
        if states + delay * inputs > MAX_STATES:
            raise InputError(
                f"a delay of {delay:,} adds {delay * inputs:,} states for the inputs on their way; "
                f"the limit is {MAX_STATES} in all."
            )
        keys["delay"] = delay
    if given["equilibrium"] is not None:
        if dynamics:
            raise InputError("a nonlinear plant brings its own equilibrium. Leave this key out.")
        point = checked_point(given["equilibrium"], states, inputs)
        keys["equilibrium"] = {"x": point[:states], "u": point[states:]}
    if given["K"] is not None:
        keys["K"] = _gain(given["K"], states, inputs, delay)
    if given["angles"] is not None and np.size(given["angles"]):
        listed = array("angles", given["angles"]).ravel().tolist()
        keys["angles"] = tuple(
            sorted({values.integer("an entry of angles (counted from 0)", i, 0, states - 1) for i in listed})
        )
    if (variance := given["measurement_variance"]) is not None:
        C = keys["C"] = np.eye(states) if given["C"] is None else matrices.per_output("C", given["C"], states)
        keys["measurement_variance"] = matrices.weight(
            "measurement_variance", variance, len(C), "output", definite=False
        )
    elif given["C"] is not None:
        raise InputError(
            "C is given without measurement_variance, which switches the sensor's filter on. Give both."
        )
    if given["gusts"] is not None:
        keys["gusts"] = record("gusts", given["gusts"], Gusts)
    if given["trip"] is not None:
        trip = record("trip", given["trip"], Trip)
        keys["trip"] = Trip(matrices.limits("trip.limits", trip.limits, states, "state"), trip.cost)
    known, shares = ["gain", *dict(dynamics.parameters if dynamics else ())], {}
    for name, share in sorted(numbers("uncertainty", given["uncertainty"]).items()):
        shares[one_of("parameter in uncertainty", name, known)] = share
        if share >= 1:
            raise InputError(
                f"uncertainty.{name} is {share:g}, but must be a share of the nominal value below 1."
            )
    return keys | ({"uncertainty": shares} if shares else {}) | ({"dynamics": dynamics} if dynamics else {})


def _gain(given: Any, states: int, inputs: int, delay: int) -> np.ndarray:
    """With a delay, a gain of the plant's width ignores the inputs on their way."""
    K, widths = array("K", given), dict.fromkeys([states, states + delay * inputs])
    K = K.reshape(inputs, -1) if K.ndim < 2 and 1 in (inputs, states) and K.size % inputs == 0 else K
    if K.ndim != 2 or len(K) != inputs or K.shape[1] not in widths:
        shapes = " or ".join(f"{inputs} x {width}" for width in widths)
        raise InputError(
            f"K is {size(K.shape)}, but must be {shapes}: a row per input and a column per state."
        )
    return K


def _input_limit(given: Any, inputs: int) -> Any:
    """Sizes, where the limits are the same both ways. Otherwise a table of `low` and `high`."""
    if not isinstance(given, Mapping):
        return matrices.limits("input_limit", given, inputs, "input")
    table = {
        one_of("key in input_limit", k, ("low", "high")): v for k, v in _folded("input_limit", given).items()
    }
    low, high = (
        matrices.limits(f"input_limit.{key}", table.get(key, side * np.inf), inputs, "input", side)
        for key, side in (("low", -1), ("high", 1))
    )
    if (low == high).any():
        raise InputError("input_limit has a low and a high that are both 0, which leaves that input no room.")
    return high if np.array_equal(-low, high) else {"low": tuple(low.tolist()), "high": tuple(high.tolist())}


def numbers(what: str, table: Any) -> dict[str, float]:
    return {
        key: values.number(f"{what}.{key}", value)
        for key, value in _folded(what, {} if table is None else table).items()
    }


def record(what: str, value: Any, kind: type[T]) -> T:
    """A dataclass, or a table of its fields."""
    if isinstance(value, kind):
        return value
    known = {field.name: field.default is MISSING for field in fields(kind)}  # type: ignore[arg-type]
    table = {one_of(f"key in {what}", key, known): item for key, item in _folded(what, value).items()}
    if (needed := [name for name in known if known[name]]) and not table.keys() >= set(needed):
        raise InputError(f"{what} needs {' and '.join(needed)}.")
    return kind(**table)


def _folded(what: str, table: Any) -> dict[str, Any]:
    if not isinstance(table, Mapping):
        raise InputError(f"{what} must be a table of keys and values, but is {shown(table)}.")
    if len(folded := {folded_key(key): value for key, value in table.items()}) < len(table):
        raise InputError(f"{what} has a duplicate key. Keep one of the two.")
    return folded
