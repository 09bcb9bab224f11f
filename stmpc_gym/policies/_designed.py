"""A built-in policy is its scenario and what tuning has chosen. All else is worked out from those two."""

import copy
from typing import Any, NamedTuple, Self

from stmpc_gym._catalog.policies import builder
from stmpc_gym.policies._base import Policy
from stmpc_gym.scenario import Scenario


class Choice(NamedTuple):
    """What tuning settles."""

    periods: tuple[int, ...]  # the terminal period of each loop
    price: float | None = None  # of a slot; None is the usual one
    offsets: tuple[int, ...] = ()  # of a periodic schedule
    follows: str = ""  # the baseline that decides by this choice, if the policy does not do so itself

    def leader(self, scenario: Scenario) -> Policy:
        """Build the baseline that is followed."""
        policy_class: Any = builder(self.follows)
        return policy_class._from_choice(scenario, self)


class Designed(Policy):
    """The base class of the built-in policies that have a `Choice`.

    On a variant of its scenario, it keeps its choice and the plants that it was designed for. But it adopts
    the horizon, without which it could not read the slot off the time that is left.
    """

    _stored_choice: Choice | None = None
    _leader: Policy | None = None

    def for_scenario(self, scenario: Scenario) -> Self:
        super().for_scenario(scenario)
        if scenario.horizon == self.scenario.horizon:
            return self
        other = copy.copy(self)
        other.scenario = self.scenario.override(horizon=scenario.horizon)
        other._store_choice(self._stored_choice)  # noqa: SLF001
        other._refresh()  # noqa: SLF001
        return other

    def _store_choice(self, choice: Choice | None) -> None:
        self._stored_choice = choice
        self.follows = choice.follows if choice else ""
        self._leader = choice.leader(self.scenario) if choice and choice.follows else None

    def _refresh(self) -> None:
        """Make anew whatever depends on the scenario's horizon."""
