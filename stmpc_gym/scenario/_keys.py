"""How a key of `Loop` is declared, and the checks that the declarations choose from.

A check takes the key's name, the value that was given, and the loop, whose earlier keys are already checked.
It returns the value to store.
"""

from collections.abc import Callable, Mapping
from dataclasses import MISSING, field, fields
from enum import Flag, auto
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from stmpc_gym._formats import matrices
from stmpc_gym._formats.arrays import MAX_STATES, array, size
from stmpc_gym._support import values
from stmpc_gym._support.errors import InputError, counted, one_of, shown
from stmpc_gym._support.types import FloatArray
from stmpc_gym._support.values import folded_key, integer
from stmpc_gym.scenario._disturbances import Gusts, Trip, trip_limits
from stmpc_gym.scenario._functions import checked_point
from stmpc_gym.scenario._limits import MAX_WAIT
from stmpc_gym.scenario._loss import GilbertElliott, SlotLoss
from stmpc_gym.scenario._setpoint import Setpoint, checked_setpoint

T = TypeVar("T")
_Given = TypeVar("_Given", contravariant=True)
_Stored = TypeVar("_Stored", covariant=True)
Check = Callable[[str, Any, Any], Any]


class Effect(Flag):
    """What follows from a loop's using a key."""

    NONE = 0
    LABEL = auto()  # it only names things, so loops that differ in it are of one kind
    GAINS = auto()  # it changes neither the model nor the world, so the same holds
    RANDOM = auto()  # episodes differ from each other
    TRUE_PLANT = auto()  # the kernel needs its code for more than linear plants that are sampled exactly
    NO_LOWER_BOUND = auto()  # these results of the design model no longer hold
    NO_TIGHT_BOUND = auto()
    NO_EXACT_COST = auto()
    AGENT = auto()  # a trained agent fits only where the key is the same
    SHIPPED = auto()  # `learned` is offered only where it is the same
    START = auto()  # the same for the tuned choices that ship, though not for `learned`


class Key(NamedTuple):
    check: Check | None = None
    effects: Effect = Effect.NONE
    mismatch: str = ""  # where it makes the world differ from the design model: how messages say so
    compared_by: str = ""  # the attribute that stands for it between two loops, if not the key itself
    missing: Callable[[Any], Any] = lambda _: None  # from the loop, the value of a key that is left out


def key(default: Any, check: Check | None = None, effects: Effect = Effect.NONE, **others: Any) -> Any:
    """A field of Loop. The others are as in `Key`."""
    return field(default=default, metadata={"key": Key(check, effects, **others)})


class Checked(Protocol[_Given, _Stored]):
    """Tells type checkers that a key is given as one type, and read as another."""

    def __get__(self, loop: Any, owner: Any) -> _Stored: ...
    def __set__(self, loop: Any, value: _Given) -> None: ...


def plain(check: Callable[..., Any], *arguments: Any) -> Check:
    """From a check that needs no other key."""
    return lambda name, given, _: check(name, given, *arguments)


def by_states(check: Callable[..., Any], *arguments: Any) -> Check:
    """From a check that takes the number of states."""
    return lambda name, given, loop: check(name, given, loop.states, *arguments)


def state_weight(name: str, given: Any, loop: Any) -> FloatArray:
    return matrices.weight(name, given, loop.states, "state", definite=False)


def input_weight(name: str, given: Any, loop: Any) -> FloatArray:
    return matrices.weight(name, given, loop.B.shape[1], "input", definite=True)


def output_weight(name: str, given: Any, loop: Any) -> FloatArray:
    return matrices.weight(name, given, len(loop.C), "output", definite=False)


def noise_variance(name: str, given: Any, loop: Any) -> float | FloatArray:
    E = loop.B if isinstance(loop.E, str) else loop.E
    return variance(name, given, E.shape[1], "disturbance")


def disturbances(name: str, given: Any, loop: Any) -> FloatArray | str:
    """With "input" it is the B of one slot. A continuous loop keeps the word until it is discretised."""
    if isinstance(given, str) and given.strip().lower() == "input":
        return "input" if loop.continuous else loop.B
    return matrices.per_state(name, given, loop.states)


def usual_start(loop: Any) -> float | None:
    """The variance of x(0) where no start is given. The library's nonlinear plants fall from far off."""
    if loop.initial_state is not None or loop.initial_range is not None:
        return None
    return 0.0025 if loop.dynamics and not loop.dynamics.token else 1.0


def variance(name: str, given: Any, count: int, per: str) -> float | FloatArray:
    """One number for all entries, or one each."""
    if not isinstance(given, list | tuple | np.ndarray) and "[" not in str(given):
        return values.number(name, given)
    each = matrices.sizes(name, given, count, per)
    return each if np.ptp(each) else float(each[0])


def loss(name: str, given: Any, _: Any) -> float | GilbertElliott | SlotLoss:
    if isinstance(given, SlotLoss) or (isinstance(given, Mapping) and "by_slot" in map(folded_key, given)):
        return _record(name, given, SlotLoss)
    if isinstance(given, GilbertElliott | Mapping):
        return _record(name, given, GilbertElliott)
    return chance_of_loss(name, given)


def chance_of_loss(name: str, given: Any) -> float:
    chance = values.number(name, given, high=1.0)
    if chance == 1:
        raise InputError(f"{name} = 1 loses everything. It is a probability, so 1 % is 0.01.")
    return chance


def labels(name: str, given: object, loop: Any) -> tuple[str, ...]:
    count, per = (loop.states, "state") if name == "state_names" else (loop.inputs, "input")
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, list | tuple) or len(names) != count:
        raise InputError(
            f"{name} is {shown(given)}, but must list one name for each of {counted(count, per)}."
        )
    return tuple(values.text(f"an entry of {name}", each) for each in names)


def input_limit(name: str, given: Any, loop: Any) -> Any:
    """Sizes, where the limits are the same both ways. Otherwise a table of `low` and `high`."""
    if not isinstance(given, Mapping):
        return matrices.limits(name, given, loop.inputs, "input")
    table = {one_of(f"key in {name}", k, ("low", "high")): v for k, v in _folded(name, given).items()}
    low, high = (
        matrices.limits(f"{name}.{end}", table.get(end, side * np.inf), loop.inputs, "input", side)
        for end, side in (("low", -1), ("high", 1))
    )
    if (low == high).any():
        raise InputError(f"{name} has a low and a high that are both 0, which leaves that input no room.")
    return high if np.array_equal(-low, high) else {"low": tuple(low.tolist()), "high": tuple(high.tolist())}


def delay(name: str, given: Any, loop: Any) -> int:
    slots = values.integer(name, given, 0, 10**15)
    if slots and loop.states + slots * loop.inputs > MAX_STATES:
        raise InputError(
            f"a delay of {slots:,} adds {slots * loop.inputs:,} states for the inputs on their way; "
            f"the limit is {MAX_STATES} in all."
        )
    return slots


def gusts(name: str, given: Any, loop: Any) -> Gusts:
    checked = _record(name, given, Gusts)
    if not np.any(loop.noise_variance):
        raise InputError("gusts scale noise_variance, which is 0. Give the loop one.")
    return checked


def trip(name: str, given: Any, loop: Any) -> Trip:
    checked = _record(name, given, Trip)
    return Trip(trip_limits(checked.limits, loop.states), checked.cost)


def uncertainty(name: str, given: Any, loop: Any) -> dict[str, float] | None:
    known, shares = ["gain", *dict(loop.dynamics.parameters if loop.dynamics else ())], {}
    for parameter, share in sorted(numbers(name, given).items()):
        shares[one_of(f"parameter in {name}", parameter, known)] = share
        if share >= 1:
            raise InputError(
                f"{name}.{parameter} is {share:g}, but must be a share of the nominal value below 1."
            )
    return shares or None


def gain(name: str, given: Any, loop: Any) -> FloatArray:
    """With a delay, a gain of the plant's width ignores the inputs on their way."""
    states, inputs = loop.states, loop.inputs
    if isinstance(given, tuple) and len(given) == 3 and all(np.ndim(part) == 2 for part in given[:2]):
        raise InputError("K is all three results of lqr. Give only the first, as in K = lqr(...)[0].")
    K, widths = array(name, given), dict.fromkeys([states, states + loop.delay * inputs])
    K = K.reshape(inputs, -1) if K.ndim < 2 and 1 in (inputs, states) and K.size % inputs == 0 else K
    if K.ndim != 2 or len(K) != inputs or K.shape[1] not in widths:
        shapes = " or ".join(f"{inputs} x {width}" for width in widths)
        raise InputError(
            f"K is {size(K.shape)}, but must be {shapes}: a row per input and a column per state."
        )
    return K


def angles(name: str, given: Any, loop: Any) -> tuple[int, ...] | None:
    listed = array(name, given).ravel().tolist() if np.size(given) else []
    indices = {values.integer(f"an entry of {name} (counted from 0)", i, 0, loop.states - 1) for i in listed}
    return tuple(sorted(indices)) or None


def equilibrium(_: str, given: Any, loop: Any) -> dict[str, tuple[float, ...]]:
    if loop.dynamics:
        raise InputError("a nonlinear plant brings its own equilibrium. Leave this key out.")
    point = checked_point(given, loop.states, loop.inputs)
    return {"x": point[: loop.states], "u": point[loop.states :]}


def setpoint(name: str, given: Any, loop: Any) -> Setpoint:
    if loop.angles:
        raise InputError(
            "a setpoint's steady state is that of the linear model, so it cannot go with angles."
        )
    return checked_setpoint(_record(name, given, Setpoint), loop.labels[0])


def numbers(what: str, table: Any) -> dict[str, float]:
    return {
        key: values.number(f"{what}.{key}", value)
        for key, value in _folded(what, {} if table is None else table).items()
    }


def _record(what: str, value: Any, kind: type[T]) -> T:
    """A dataclass, or a table of its fields."""
    if isinstance(value, kind):
        return value
    known = {field.name: field.default is MISSING for field in fields(kind)}  # type: ignore[arg-type]
    spelt = {name.lower(): name for name in known}
    table = {
        one_of(f"key in {what}", spelt.get(key, key), known): item
        for key, item in _folded(what, value).items()
    }
    if (needed := [name for name in known if known[name]]) and not table.keys() >= set(needed):
        raise InputError(f"{what} needs {' and '.join(needed)}.")
    return kind(**table)


def _folded(what: str, table: Any) -> dict[str, Any]:
    if not isinstance(table, Mapping):
        raise InputError(f"{what} must be a table of keys and values, but is {shown(table)}.")
    if len(folded := {folded_key(key): value for key, value in table.items()}) < len(table):
        raise InputError(f"{what} has a duplicate key. Keep one of the two.")
    return folded


def wait_set(waits: object, max_wait: object) -> tuple[int, ...] | None:
    """The ascending waits that `waits` or `max_wait` gives, or None if neither is given."""
    if waits is not None and max_wait is not None:
        raise InputError("both waits and max_wait are given. Keep one of them.")
    if max_wait is not None:
        return tuple(range(1, integer("max_wait", max_wait, 1, MAX_WAIT) + 1))
    if waits is None:
        return None
    entries = array("waits", waits, longest=MAX_WAIT)
    if entries.ndim != 1:
        raise InputError("waits must be a flat list, such as [1, 2, 4]. For 1 up to N, write max_wait = N.")
    result = sorted(integer("an entry of waits", entry, 1, MAX_WAIT) for entry in entries.tolist())
    if len(set(result)) < len(result):
        raise InputError(f"waits names a wait twice: {shown(result)}.")
    return tuple(result)
