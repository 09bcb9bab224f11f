"""Periodic sampling, each loop under its own period's LQR gain."""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from stmpc_gym._support.errors import InputError, listed
from stmpc_gym.design import (
    ControlLaw,
    ScoreTable,
    best_schedule,
    control_law,
    periodic_cost,
    periodic_offsets,
)
from stmpc_gym.policies._base import control_of
from stmpc_gym.policies._lookup import Lookup
from stmpc_gym.scenario import Scenario, ScenarioLike


class Periodic(Lookup):
    """Samples each loop at a fixed period, under the LQR gain of that period.

    Loop l is sampled in its first slot, and from there in the slots offsets[l] + m periods[l].

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        period: Slots between samples: one number, or one per loop.
        offsets: Each loop's first wait. By default the loops are staggered.
    """

    def __init__(
        self, scenario: ScenarioLike, period: int | Sequence[int], offsets: Sequence[int] | None = None
    ) -> None:
        scenario = Scenario.load(scenario)
        control = control_law(scenario, period)
        self.periods, self.offsets = control.periods, periodic_offsets(scenario, period, offsets)
        scores = [
            ScoreTable(
                offset=np.abs(np.subtract(waits, own_period, dtype=float)),
                P=np.zeros((len(waits), loop.model.states, loop.model.states)),
                first_offset=np.abs(np.subtract(waits, offset, dtype=float)),
            )
            for loop, waits, own_period, offset in zip(
                scenario.loops, scenario.wait_sets, self.periods, self.offsets, strict=True
            )
        ]
        super().__init__(scenario, control, scores)

    @property
    def expected_cost(self) -> float:
        """The expected cost per slot over the scenario's horizon; exact for the design model."""
        return periodic_cost(self.scenario, self.periods, self.offsets, control_of(self.scenario, self))


class RoundRobin(Periodic):
    """The loops take turns, at the shortest common period that fits the network.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
    """

    def __init__(self, scenario: ScenarioLike) -> None:
        scenario = Scenario.load(scenario)
        control_law(scenario)  # a fault in the scenario is no reason to try the next period
        for period in scenario.common_periods:
            with suppress(InputError):
                super().__init__(scenario, period)
                return
        shortest = math.ceil(len(scenario.loops) / scenario.channels)
        raise InputError(
            f"round-robin cannot fit the network: the loops share no wait of {shortest} or more that works "
            "as a period for all of them. Use best-periodic, which gives each loop its own."
        )


class BestPeriodic(Periodic):
    """The conflict-free periodic schedule of least exact expected cost over the horizon.

    Args:
        scenario: A built-in name, a path or a `Scenario`.

    Attributes:
        searched: The class of schedules, in words.
        proven: Whether this schedule is proven best in that class.
    """

    def __init__(self, scenario: ScenarioLike) -> None:
        scenario = Scenario.load(scenario)
        best = best_schedule(scenario)
        super().__init__(scenario, best.periods, best.offsets)
        if len(self.control.name) > 16:
            self.control = ControlLaw("periodic", self.control.tables)
        scope = "" if scenario.periodic_cost_is_exact else " in the design model"
        self.proven, self.searched = best.proven, best.searched
        self.description = (
            f"periods {listed(best.periods)}; expected cost {best.cost:.4g}{scope}; "
            f"{'proven best' if best.proven else 'best found, not proven best,'} among "
            f"schedules with {best.searched}"
        )
