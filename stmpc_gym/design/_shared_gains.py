"""The scenario's gains, which all schedulers share: the terminal periods that it states, or that suit it."""

from itertools import starmap

import numpy as np

from stmpc_gym._support.errors import InputError
from stmpc_gym.design._advantage import periods_at, price_share
from stmpc_gym.design._bounds import clearing_price
from stmpc_gym.design._control import ControlLaw
from stmpc_gym.design._designer import Designer, control_law, designers, per_kind
from stmpc_gym.design._periodic_cost import loop_costs
from stmpc_gym.design._schedule import best_schedule
from stmpc_gym.scenario import Scenario, ScenarioLike, derived, remembered, with_terminal_periods

SHARED = "scenario"  # their name in reports, and for `control=`
_START_SLOTS = 200  # over which the cost of the initial state is spread, whatever the horizon
_FEW_LOOPS = 4
_FEW_WAITS = 32  # up to which their best schedule is found at once
_TOLERATED = 1.1  # times a loop's cost in that schedule


def terminal_periods(scenario: ScenarioLike) -> tuple[int, ...]:
    """Get the terminal periods of a scenario's gains.

    A loop has its `terminal_period`. If that is left out, it has the period that it would choose alone at the
    price of a slot, for its noise and its initial state. That needs no simulation, and does not depend on the
    horizon.

    Under gusts the price is halved, since loops are calm most of the time. The gains must be stable at some
    wait that is sure to be free. Up to four loops compete too coarsely for a price. There a loop takes its
    period in the best periodic schedule, if its gains would otherwise cost over 10 % more on that schedule.

    Args:
        scenario: A built-in name, a path or a `Scenario`.

    Returns:
        A period per loop, in slots.

    Example:
        >>> from stmpc_gym.design import terminal_periods
        >>> terminal_periods("two-loop"), terminal_periods("stmpc/TwoLoop-v1")
        ((3, 1), (5, 5))
    """
    scenario = Scenario.load(scenario)
    scenario.require_booking()
    stated = [loop.terminal_period for loop in scenario.loops]
    suitable = suitable_periods(scenario, calm_share(scenario)) if None in stated else ()
    return tuple(period or suitable[index] for index, period in enumerate(stated))


def shared_gains(scenario: Scenario) -> ControlLaw:
    """Design the scenario's gains. Where they are the paper's, they have its name."""
    periods = terminal_periods(scenario)
    return control_law(scenario, periods, name="mpc" if periods == scenario.periods else SHARED)


def with_gains_stated(scenario: Scenario, law: ControlLaw | None = None) -> Scenario:
    """Write the terminal periods into the loops: the scenario's own, or those of a law."""
    if law is None:
        return with_terminal_periods(scenario, terminal_periods(scenario))
    pairs = zip(law.periods, scenario.wait_sets, strict=True)
    periods = [period if period in waits else None for period, waits in pairs]
    return with_terminal_periods(scenario, periods)


def follows_from_periods(law: ControlLaw, scenario: Scenario) -> bool:
    """Whether a law is the one that `control_law` designs for its terminal periods."""
    try:
        return law.has_gains_of(control_law(scenario, law.periods))
    except InputError:  # we have no gains for those periods
        return False


def calm_share(scenario: Scenario) -> float:
    """Give the share of the usual price that a slot is worth. Under gusts, loops are mostly calm."""
    return 0.5 if scenario.uses("gusts") else 1.0


@derived(by_horizon=False)
def suitable_periods(scenario: Scenario, share: float) -> tuple[int, ...]:
    """Choose each loop's best period at this share of the usual price.

    The initial state counts beside the noise. A loop without noise would otherwise take the longest period,
    though it needs its gains only while it moves.
    """
    return remembered(f"periods at {share}", scenario, tuple[int, ...], lambda: _chosen(scenario, share))


def _chosen(scenario: Scenario, share: float) -> tuple[int, ...]:
    rates = per_kind(scenario, lambda _, designer: _rates_with_start(designer))
    options = [np.array([list(rate.values()), [1 / period for period in rate]]) for rate in rates]
    price = share * price_share(scenario) * clearing_price(options, scenario.channels)
    wanted = periods_at(scenario, price, _rates_with_start)

    def safe_period(index: int, designer: Designer) -> int:
        by_cost = sorted(rates[index], key=lambda period: rates[index][period] + price / period)
        return next(period for period in (wanted[index], *by_cost) if _is_safe(scenario, designer, period))

    periods = tuple(per_kind(scenario, safe_period))
    return _fitted_to_a_schedule(scenario, periods) if _is_tight(scenario) else periods


def _is_tight(scenario: Scenario) -> bool:
    """Whether so few loops compete that a price says little about the waits that they can get."""
    return scenario.channels < len(scenario.loops) <= _FEW_LOOPS and scenario.waits[-1] <= _FEW_WAITS


def _fitted_to_a_schedule(scenario: Scenario, periods: tuple[int, ...]) -> tuple[int, ...]:
    """Where a loop's gains do badly on the best periodic schedule, give it its period in that schedule."""
    schedule = best_schedule(scenario.override(horizon=_START_SLOTS))

    def fitted(index: int, designer: Designer) -> int:
        given, wait = schedule.periods[index], np.array([schedule.offsets[index]])
        cost, least = (
            loop_costs(
                designer,
                designer.table(each),
                given,
                wait,
                horizon=_START_SLOTS,
                start=scenario.first_slots[index],
            )
            for each in (periods[index], given)
        )
        return periods[index] if cost < _TOLERATED * least else given

    return tuple(starmap(fitted, enumerate(designers(scenario))))


def _rates_with_start(designer: Designer) -> dict[int, float]:
    start = designer.model.initial_moment / _START_SLOTS
    return {
        period: rate + np.vdot(designer.riccati(period), start) for period, rate in designer.rates.items()
    }


def _is_safe(scenario: Scenario, designer: Designer, period: int) -> bool:
    """Whether this period's gains are stable at some free wait, whatever the other loops have booked.

    The reservation period is always free. If it is the longest wait for all, only full slots are masked.
    """
    if period == designer.period:
        return True
    table = designer.table(period)
    radii = np.abs(np.linalg.eigvals(designer.lifted.closed_loop(table.waits, table.L))).max(axis=1)
    stable_waits = table.waits[radii < 1]
    if designer.period in stable_waits:
        return True
    most_full_slots = (len(scenario.loops) - 1) // scenario.channels
    return set(scenario.periods) == {scenario.waits[-1]} and len(stable_waits) > most_full_slots
