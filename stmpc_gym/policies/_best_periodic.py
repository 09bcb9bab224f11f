"""The best periodic schedule: by its exact cost where that is known, and otherwise by a race."""

import math
from functools import partial
from typing import NamedTuple

from stmpc_gym._support.errors import listed
from stmpc_gym.design import ControlLaw, best_schedule
from stmpc_gym.policies._schedules import Periodic, common_schedules
from stmpc_gym.policies._tuning import Race
from stmpc_gym.scenario import Scenario, ScenarioLike, remembered

_WORK = 2e7  # per candidate
_MARGIN = 0.01  # the share of the cost that a common period must save, since a race can err


class Timing(NamedTuple):
    """The arguments of `Periodic`."""

    periods: tuple[int, ...]
    offsets: tuple[int, ...]


class BestPeriodic(Periodic):
    """The conflict-free periodic schedule of least expected cost over the horizon.

    That cost is exact in the design model. Where the world differs, the schedule that is best in that model
    races the common periods on tuning episodes.

    Args:
        scenario: A built-in name, a path or a `Scenario`.

    Attributes:
        searched: The class of schedules, in words.
        proven: Whether this schedule is proven best in that class, for the design model.
    """

    def __init__(self, scenario: ScenarioLike) -> None:
        scenario = Scenario.load(scenario)
        super().__init__(scenario, *best_timing(scenario))
        if len(self.control.name) > 16:  # too long for a report
            self.control = ControlLaw("periodic", self.control.tables)
        modelled = best_schedule(scenario)
        is_modelled = (self.periods, self.offsets) == (modelled.periods, modelled.offsets)
        self.proven = modelled.proven and is_modelled
        self.searched = modelled.searched
        scope = "" if scenario.periodic_cost_is_exact else " in the design model"
        among = f"among schedules with {modelled.searched}"
        if not is_modelled:
            outcome = "cheaper on tuning episodes than the schedule that is best in the design model"
        elif modelled.cost == math.inf:
            outcome = f"none is mean-square stable{scope}, and this one's cost grows slowest {among}"
        else:
            found = "proven best" if modelled.proven else "best found, not proven best,"
            outcome = f"expected cost {modelled.cost:.4g} and {found}{scope} {among}"
        self.description = f"periods {listed(self.periods)}; {outcome}"

    def _refresh(self) -> None:
        super()._refresh()
        self.proven = False
        self.description = f"periods {listed(self.periods)}, found for another horizon"


def best_timing(scenario: Scenario) -> Timing:
    modelled = best_schedule(scenario)
    timing = Timing(modelled.periods, modelled.offsets)
    if scenario.periodic_cost_is_exact:
        return timing
    return remembered("best timing", scenario, Timing, partial(_race, scenario, timing))


def _race(scenario: Scenario, modelled: Timing) -> Timing:
    race: Race[Timing] = Race(scenario, _WORK, lambda sample, timing: Periodic(sample, *timing))
    race.consider([modelled])
    for common in common_schedules(scenario):
        race.consider([Timing(*common)], _MARGIN)
    return race.best
