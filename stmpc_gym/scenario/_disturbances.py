"""Gusts and trips."""

from dataclasses import dataclass

from numpy.typing import ArrayLike

from stmpc_gym._formats import matrices
from stmpc_gym._support.errors import InputError
from stmpc_gym._support.values import number


@dataclass(frozen=True)
class Gusts:
    """Noise that comes in hidden calm and rough spells: the value of a loop's key `gusts`.

    The loop's `noise_variance` is the long-run mean over both.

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

    Args:
        limits: The largest allowed size, in the states' units: one number, or one per state. Infinity is no
            limit.
        cost: What each trip costs.
    """

    limits: tuple[float, ...]  # one for all states, or one each; infinite where there is none
    cost: float

    def __init__(self, limits: ArrayLike, cost: float) -> None:
        vars(self).update(
            limits=tuple(matrices.limits("trip.limits", limits).tolist()), cost=number("trip.cost", cost)
        )
