"""Packet loss."""

from dataclasses import dataclass, fields

from stmpc_gym._support.errors import InputError
from stmpc_gym._support.values import number


@dataclass(frozen=True)
class GilbertElliott:
    """A link that is good or bad in each slot, whether or not it is used.

    With the default loss probabilities, a burst of losses lasts 1 / to_good slots on average.
    """

    to_bad: float  # probability per slot that a good link turns bad
    to_good: float  # probability per slot that a bad link recovers
    in_good: float = 0.0  # probability of losing a sample while good
    in_bad: float = 1.0  # probability of losing a sample while bad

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
