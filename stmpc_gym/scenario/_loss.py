"""Packet loss."""

from dataclasses import dataclass, fields

from stmpc_gym._formats.arrays import array
from stmpc_gym._support.errors import InputError
from stmpc_gym._support.values import number
from stmpc_gym.scenario._limits import MAX_CYCLE


@dataclass(frozen=True)
class GilbertElliott:
    """A radio link that loses samples in bursts: the value of a loop's key `loss`.

    The link is good or bad in each slot, whether or not it is used. With the default loss probabilities, a
    burst lasts 1 / to_good slots on average.

    An episode starts in the stationary distribution.

    Attributes:
        to_bad: The probability per slot that a good link turns bad.
        to_good: The probability per slot that a bad link recovers.
        in_good: The probability of losing a sample while the link is good.
        in_bad: The probability of losing a sample while it is bad.
    """

    to_bad: float
    to_good: float
    in_good: float = 0.0
    in_bad: float = 1.0

    def __post_init__(self) -> None:
        for field in fields(self):
            value = number(f"loss.{field.name}", getattr(self, field.name), high=1.0)
            object.__setattr__(self, field.name, value)
        if self.to_good == 0:
            raise InputError("loss.to_good is 0, so a bad link would never recover. It must be above 0.")

    @property
    def bad_share(self) -> float:
        """The long-run share of bad slots."""
        return self.to_bad / (self.to_bad + self.to_good)

    @property
    def rate(self) -> float:
        """The long-run share of slots in which a sample would be lost."""
        return (1 - self.bad_share) * self.in_good + self.bad_share * self.in_bad


@dataclass(frozen=True)
class SlotLoss:
    """A sample in slot k is lost with the chance `by_slot[k % len(by_slot)]`, as under channel hopping."""

    by_slot: tuple[float, ...]

    def __post_init__(self) -> None:
        chances = array("loss.by_slot", self.by_slot, longest=MAX_CYCLE)
        if chances.size != max(chances.shape, default=0):
            raise InputError("loss.by_slot must be a flat list, with a chance for each slot of its cycle.")
        checked = (
            number("an entry of loss.by_slot", chance, high=1.0) for chance in chances.ravel().tolist()
        )
        object.__setattr__(self, "by_slot", tuple(checked))
