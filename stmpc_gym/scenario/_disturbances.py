"""Gusts and trips."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stmpc_gym._formats import matrices
from stmpc_gym._support.errors import InputError, one_of
from stmpc_gym._support.types import FloatArray
from stmpc_gym._support.values import folded_key, number


@dataclass(frozen=True)
class Gusts:
    """Noise that comes in hidden calm and rough spells: the value of a loop's key `gusts`.

    The loop's `noise_variance` is the long-run mean over both.

    An episode starts in the stationary distribution.

    Attributes:
        to_rough: The probability per slot that a calm spell ends.
        to_calm: The probability per slot that a rough spell ends.
        ratio: The rough variance over the calm one.
    """

    to_rough: float
    to_calm: float
    ratio: float

    def __post_init__(self) -> None:
        for name, ends in (("to_rough", (0.0, 1.0)), ("to_calm", (0.0, 1.0)), ("ratio", (1.0, 1e12))):
            object.__setattr__(self, name, number(f"gusts.{name}", getattr(self, name), *ends))
        if self.to_calm == 0:
            raise InputError("gusts.to_calm is 0, so a rough spell would never end. It must be above 0.")

    @property
    def rough_share(self) -> float:
        """The long-run share of rough slots."""
        return self.to_rough / (self.to_rough + self.to_calm)

    @property
    def levels(self) -> tuple[float, float]:
        """The calm and the rough variance, over the mean one."""
        calm = 1 / (1 + self.rough_share * (self.ratio - 1))
        return calm, calm * self.ratio


@dataclass(frozen=True, init=False)
class Trip:
    """A safety stop: a state past its limit costs `cost`, and the loop restarts at 0.

    Its input, its filter and its prediction restart too. It keeps its booked slot, and the episode goes on.
    The cost is not normalised.

    Args:
        limits: The largest allowed size, in the states' units: one number, or one per state. Infinity is no
            limit. For unequal limits, a dict of `low` and `high`, either of which may be left out.
        cost: What each trip costs.
    """

    limits: (
        Any  # a tuple with one size for all states or one each; or a dict of two such, if they are unequal
    )
    cost: float

    def __init__(self, limits: ArrayLike | Mapping[str, ArrayLike], cost: float) -> None:
        vars(self).update(limits=trip_limits(limits), cost=number("trip.cost", cost))

    @property
    def bounds(self) -> FloatArray:
        """(2, states): the lowest and the highest state, from the equilibrium; infinite without a limit."""
        if isinstance(self.limits, Mapping):
            return np.array([self.limits["low"], self.limits["high"]])
        return np.outer([-1, 1], self.limits)


def trip_limits(given: Any, states: int | None = None) -> Any:
    """Check `trip.limits`. Given the number of states, a single limit stands for them all."""
    if not isinstance(given, Mapping):
        return tuple(matrices.limits("trip.limits", given, states, "state").tolist())
    table = {one_of("key in trip.limits", folded_key(end), ("low", "high")): given[end] for end in given}
    if len(table) < len(given):
        raise InputError("trip.limits has a duplicate key. Keep one of the two.")
    low = matrices.limits("trip.limits.low", table.get("low", -np.inf), states, "state", side=-1)
    high = matrices.limits("trip.limits.high", table.get("high", np.inf), states, "state", side=1)
    if len(low) != len(high) and 1 not in (len(low), len(high)):
        raise InputError(f"trip.limits has {len(low)} entries in low, but {len(high)} in high.")
    if not (low.all() and high.all()):
        raise InputError("trip.limits holds 0, where a loop restarts. Limits count from the equilibrium.")
    low, high = np.broadcast_arrays(low, high)
    if np.array_equal(-low, high):
        return tuple(high.tolist())
    return {"low": tuple(low.tolist()), "high": tuple(high.tolist())}
