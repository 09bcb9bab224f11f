"""The best periodic schedule: by its exact cost where that is known, and otherwise by a race."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from stmpc_gym._support.errors import InputError, listed
from stmpc_gym.design import ControlLaw, best_schedule, designers, periodic_offsets, slot_price
from stmpc_gym.policies._schedules import Periodic, common_schedules
from stmpc_gym.policies._tuning import Race
from stmpc_gym.scenario import Scenario, ScenarioLike, remembered

_WORK = 2e7  # per candidate
_MARGIN = 0.01  # the share of the cost that a common period must save, since a race can err
_WAKING_WORK = 4e7
_WAKING_MARGIN = 0.002
_PRICES = (0, 0.25, 0.5, 1, 2, 4, 8, 16, 32)  # of a slot, as multiples of the usual one
_MOST_KINDS = 16  # of loop, up to which each one's period is also varied alone
_STRIDES = (1.25, 1.1, 1.1)  # the factors by which it is, round by round


class Timing(NamedTuple):
    """The arguments of `Periodic`."""

    periods: tuple[int, ...]
    offsets: tuple[int, ...]


class BestPeriodic(Periodic):
    """The conflict-free periodic schedule of least expected cost over the horizon.

    That cost is exact in the design model. Where the world differs, the schedule that is best in that model
    races the common periods on tuning episodes. With waking no schedule stays free of conflicts, so there the
    race is among all periods that fit the channels on average.

    The schedule depends on the horizon, and takes the reservation periods and first slots as given. A common
    period takes its place if it saves over 1 % in the race. The search has these limits:

    - Of the offsets that lead to the same slots, only the shortest is tried.
    - If the least common multiple of the waits is above 420, the schedule must repeat within 120 slots, or
      within the longest wait if that is more.
    - For a plant with over 100 states or so, a geometric selection of at least 16 periods is tried.
    - With more than 50 distinct loops, a schedule within 0.25 % of the best is accepted.
    - The solver stops after a fixed number of nodes, never after a fixed time.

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
        if scenario.wake:
            self.proven = False
            self.searched = "one period per loop, from its waits, under that period's own gains"
            outcome = f"best found on tuning episodes among schedules with {self.searched}"
        else:
            outcome = self._against_the_model()
        self.description = f"periods {listed(self.periods)}; {outcome}"

    def _against_the_model(self) -> str:
        """Set `proven` and `searched`, and say what is known of this schedule."""
        scenario = self.scenario
        modelled = best_schedule(scenario)
        is_modelled = (self.periods, self.offsets) == (modelled.periods, modelled.offsets)
        self.proven = modelled.proven and is_modelled and not scenario.uses("setpoint")
        self.searched = modelled.searched
        scope = "" if scenario.periodic_cost_is_exact else " in the design model"
        among = f"among schedules with {modelled.searched}"
        if not is_modelled:
            return "cheaper on tuning episodes than the schedule that is best in the design model"
        if modelled.cost == math.inf:
            return f"none is mean-square stable{scope}, and this one's cost grows slowest {among}"
        if scenario.uses("setpoint"):
            return f"best by an estimate for rare steps {among}"
        found = "proven best" if modelled.proven else "best found, not proven best,"
        return f"expected cost {modelled.cost:.4g} and {found}{scope} {among}"

    def _refresh(self) -> None:
        super()._refresh()
        self.proven = False
        self.description = f"periods {listed(self.periods)}, found for another horizon"


def best_timing(scenario: Scenario) -> Timing:
    if scenario.wake:
        return remembered("best timing", scenario, Timing, partial(_race_with_waking, scenario))
    modelled = best_schedule(scenario)
    timing = Timing(modelled.periods, modelled.offsets)
    if scenario.periodic_cost_is_exact:
        return timing
    return remembered("best timing", scenario, Timing, partial(_race, scenario, timing))


def modelled_schedule(scenario: Scenario) -> Periodic:
    """Get the schedule that is best in the design model, without any race."""
    if scenario.wake:
        price = slot_price(scenario)
        return Periodic(scenario, [designer.best_period(price) for designer in designers(scenario)])
    modelled = best_schedule(scenario)
    return Periodic(scenario, modelled.periods, modelled.offsets)


def _race(scenario: Scenario, modelled: Timing) -> Timing:
    race: Race[Timing] = Race(scenario, _WORK, lambda sample, timing: Periodic(sample, *timing))
    race.consider([modelled])
    race.consider((Timing(*common) for common in common_schedules(scenario)), _MARGIN)
    return race.best


def _race_with_waking(scenario: Scenario) -> Timing:
    """Start from each loop's best period at some prices. A free slot has a worth: a loop can wake in it."""
    race: Race[Timing] = Race(scenario, _WAKING_WORK, lambda sample, timing: Periodic(sample, *timing))
    loops = designers(scenario)
    rates = [min(designer.rates.values()) for designer in loops]
    usual = max(slot_price(scenario), 0.25 * sum(rates) / len(rates))
    at_prices = ([designer.best_period(share * usual) for designer in loops] for share in _PRICES)
    race.consider(_timings(scenario, [*at_prices, scenario.periods]))
    race.consider((Timing(*common) for common in common_schedules(scenario)), _WAKING_MARGIN)
    kinds = dict.fromkeys(scenario.kinds)
    for stride in _STRIDES if len(kinds) <= _MOST_KINDS else ():
        for kind in kinds:
            race.consider(_timings(scenario, _neighbours(scenario, race.best, kind, stride)), _WAKING_MARGIN)
    return race.best


def _neighbours(scenario: Scenario, timing: Timing, kind: int, stride: float) -> Iterator[list[int]]:
    """Give one kind of loop a period that is longer or shorter, by about this factor."""
    period, usable = timing.periods[kind], designers(scenario)[kind].rates
    longer = [each for each in usable if each > period]
    shorter = [each for each in usable if each < period]
    for others, wanted in ((longer, period * stride), (shorter, period / stride)):
        if others:
            nearest = min((abs(each - wanted), each) for each in others)[1]
            pairs = zip(scenario.kinds, timing.periods, strict=True)
            yield [nearest if own == kind else kept for own, kept in pairs]


def _timings(scenario: Scenario, candidates: Iterable[Sequence[int]]) -> Iterator[Timing]:
    """Keep the periods that fit the channels."""
    for periods in candidates:
        with suppress(InputError):
            yield Timing(tuple(periods), periodic_offsets(scenario, periods))
