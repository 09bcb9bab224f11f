"""Periodic sampling, each loop under its own period's LQR gain."""

import math
from collections.abc import Sequence
from contextlib import suppress
from itertools import groupby

import numpy as np

from stmpc_gym._errors import InputError
from stmpc_gym.design import control_law, periodic_cost
from stmpc_gym.design._best_schedule import best_schedule
from stmpc_gym.design._designer import checked_periods, periodic_name
from stmpc_gym.design._schedule import accepts, common_periods, stagger
from stmpc_gym.design._scores import ScoreTable
from stmpc_gym.policies._lookup import LookupPolicy
from stmpc_gym.scenario import Scenario
from stmpc_gym.scenario._scenario import ScenarioLike


class Periodic(LookupPolicy):
    """Samples loop l in the slots offsets[l] + m periods[l].

    `period` is one number, or one per loop. Offsets are staggered unless they are given.
    """

    def __init__(
        self, scenario: ScenarioLike, period: int | Sequence[int], offsets: Sequence[int] | None = None
    ) -> None:
        scenario = Scenario.load(scenario)
        self.periods = checked_periods(scenario, period)
        if offsets is None:
            self.offsets = stagger(scenario, self.periods)
        else:
            self.offsets = checked_periods(scenario, offsets, "offset")
            if not accepts(scenario, self.periods, self.offsets):
                raise InputError(
                    f"{periodic_name(self.periods)} cannot fit the network with these "
                    "offsets: loops collide, "
                    "or the reservation rule masks a wait. Leave the offsets out to have them staggered."
                )
        scores = [
            ScoreTable(
                offset=np.abs(np.subtract(waits, own_period, dtype=float)),
                P=np.zeros((len(waits), loop.states, loop.states)),
                first_offset=np.abs(np.subtract(waits, offset, dtype=float)),
            )
            for loop, waits, own_period, offset in zip(
                scenario.loops, scenario.wait_sets, self.periods, self.offsets, strict=True
            )
        ]
        super().__init__(scenario, control_law(scenario, self.periods, name=self._gains_name()), scores)

    @property
    def expected_cost(self) -> float:
        """The exact expected cost per slot over the scenario's horizon."""
        return periodic_cost(self.scenario, self.periods, self.offsets)

    def _gains_name(self) -> str:
        name = periodic_name(self.periods)
        return name if len(name) <= 16 else "periodic"


class RoundRobin(Periodic):
    """The loops take turns: the shortest common period that fits the network."""

    def __init__(self, scenario: ScenarioLike) -> None:
        scenario = Scenario.load(scenario)
        control_law(scenario)  # a fault in the scenario is no reason to try the next period
        for period in common_periods(scenario):
            with suppress(InputError):
                super().__init__(scenario, period)
                return
        shortest = math.ceil(len(scenario.loops) / scenario.channels)
        raise InputError(
            f"round-robin cannot fit the network: the loops share no wait of {shortest} or more that works "
            "as a period for all of them. Use best-periodic, which gives each loop its own."
        )


class BestPeriodic(Periodic):
    """The conflict-free period and offset per loop of least exact expected cost over the horizon.

    `searched` states the class of schedules, and `proven` whether this one is proven best in it.
    """

    def __init__(self, scenario: ScenarioLike) -> None:
        scenario = Scenario.load(scenario)
        best = best_schedule(scenario)
        super().__init__(scenario, best.periods, best.offsets)
        self.proven, self.searched = best.proven, best.searched
        self.description = (
            f"periods {listed(best.periods)}; expected cost {best.cost:.4g}; "
            f"{'proven best' if best.proven else 'best found, not proven best,'} among "
            f"schedules with {best.searched}"
        )


def listed(periods: Sequence[int]) -> str:
    """Periods for a report, with long runs shortened: 4 (x8), 6, 6."""
    runs = [(period, len(list(run))) for period, run in groupby(periods)]
    return ", ".join(f"{period} (x{n})" if n > 3 else ", ".join([str(period)] * n) for period, n in runs)
