"""What each key of a loop means for the rest of the package. Every field of Loop has a row here."""

from collections.abc import Callable
from enum import Flag, auto
from typing import Any, NamedTuple

import numpy as np


class Effect(Flag):
    """What follows from a loop's using a key."""

    NONE = 0
    LABEL = auto()  # it only names things, so loops that differ in it are of one kind
    RANDOM = auto()  # episodes differ from each other
    TRUE_PLANT = auto()  # the kernel needs its code for more than linear plants that are sampled exactly
    NO_LOWER_BOUND = auto()  # these results of the design model no longer hold
    NO_TIGHT_BOUND = auto()
    NO_EXACT_COST = auto()
    AGENT = auto()  # a trained agent fits only where the key is the same
    SHIPPED = auto()  # `learned` is offered only where it is the same


class Key(NamedTuple):
    effects: Effect = Effect.NONE
    mismatch: str = ""  # where it makes the world differ from the design model: how messages say so
    compared_by: str = ""  # the attribute that stands for it between two loops, if not the key itself
    since: int = 1  # the format version of files that hold it
    newer: Callable[[Any], bool] = lambda _: False  # whether a value needs version 3 all the same


def _is_list(value: Any) -> bool:
    return isinstance(value, list)


_MATCHED = Effect.AGENT | Effect.SHIPPED
_NOISE = Effect.RANDOM | Effect.SHIPPED
_WORLD = Effect.TRUE_PLANT | Effect.SHIPPED
_UNMODELLED = _WORLD | Effect.NO_LOWER_BOUND | Effect.NO_TIGHT_BOUND | Effect.NO_EXACT_COST

KEYS = {
    "name": Key(Effect.LABEL),
    "state_names": Key(Effect.LABEL, since=2),
    "input_names": Key(Effect.LABEL, since=2),
    "A": Key(_MATCHED),
    "B": Key(_MATCHED),
    "Q": Key(_MATCHED),
    "R": Key(_MATCHED),
    "K": Key(_MATCHED, since=3),
    "alpha": Key(Effect.SHIPPED),
    "E": Key(Effect.SHIPPED, compared_by="W"),
    "noise_variance": Key(_NOISE, compared_by="W", newer=_is_list),
    "impulse_probability": Key(_NOISE, compared_by="W"),
    "impulse_variance": Key(Effect.SHIPPED, compared_by="W"),
    "initial_variance": Key(Effect.RANDOM, newer=_is_list),
    "initial_state": Key(),
    "initial_range": Key(Effect.RANDOM, since=3),
    "loss": Key(_NOISE, newer=lambda value: isinstance(value, dict) and "by_slot" in value),
    "waits": Key(),  # these three are compared as the network has settled them
    "first_slot": Key(since=3),
    "period": Key(),
    "state_limit": Key(),
    "equilibrium": Key(since=3),  # only the runtime uses it
    "sample_seconds": Key(Effect.LABEL),  # it is only checked against the slot
    "continuous": Key(),  # the scenario works these two into its loops
    "count": Key(),
    "delay": Key(_WORLD | _MATCHED, since=2),
    "C": Key(_WORLD, since=2),
    "measurement_variance": Key(_WORLD | Effect.RANDOM, since=2),
    "dynamics": Key(_UNMODELLED, "nonlinear dynamics", since=2),
    "function": Key(_UNMODELLED, "nonlinear dynamics", since=2),
    # Limits only add cost, so the bounds hold.
    "input_limit": Key(
        _WORLD | Effect.NO_EXACT_COST, "input limits", "input_bounds", 2, lambda v: "low" in v
    ),
    "trip": Key(_UNMODELLED, "trips", since=2),
    "uncertainty": Key(_UNMODELLED | Effect.RANDOM, "uncertainty", since=2),
    "gusts": Key(_WORLD | Effect.RANDOM | Effect.NO_LOWER_BOUND, "gusts", since=2),
    "angles": Key(_UNMODELLED | _MATCHED, "angles", since=3),
}


def since(name: str, value: Any) -> int:
    """The oldest format version that has this key of a file's loop, with this value."""
    key = KEYS["dynamics" if name in ("plant", "parameters") else name]
    return 3 if key.newer(value) else key.since


def keys_with(effect: Effect) -> list[str]:
    return [name for name, key in KEYS.items() if effect in key.effects]


def keys_in_use(loop: Any) -> list[str]:
    """Those that are neither left out nor 0."""
    return [name for name in KEYS if isinstance(value := getattr(loop, name), np.ndarray) or value]


def difference(first: Any, second: Any, effect: Effect) -> str | None:
    """The first key with this effect in which two loops differ by more than another machine's rounding."""
    for name in keys_with(effect):
        a, b = (getattr(loop, KEYS[name].compared_by or name) for loop in (first, second))
        if isinstance(a, np.ndarray | float) and isinstance(b, np.ndarray | float):
            slack = 1e-8 * np.abs(a).max(where=np.isfinite(a), initial=0)
            if np.shape(a) != np.shape(b) or not np.allclose(a, b, rtol=0, atol=slack):
                return name
        elif type(a) is not type(b) or a != b:
            return name
    return None
