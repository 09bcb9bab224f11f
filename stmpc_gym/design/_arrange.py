"""Reservation periods and first slots that are chosen for cost. The defaults are chosen only to fit."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from stmpc_gym._numerics.reservations import Options, first_waits, pack
from stmpc_gym._support.errors import InputError
from stmpc_gym._support.progress import track
from stmpc_gym.design._designer import Designer, designers
from stmpc_gym.design._periodic_cost import loop_costs, moment_growth
from stmpc_gym.design._schedule import best_options, best_schedule, rule_is_plain
from stmpc_gym.scenario import (
    MAX_TIMED_HORIZON,
    Scenario,
    ScenarioLike,
    changed,
    derived,
    with_terminal_periods,
)

_TIE = 1e-9  # a share of the cost that may be rounding
_WORTHWHILE = 1e-3  # a smaller saving is no reason to change a scenario


def arrange(scenario: ScenarioLike) -> Scenario:
    """Choose the reservation periods and first slots that allow the cheapest periodic schedule.

    Those that the scenario gives are kept; a first slot of 0 counts as not given. The cost is that of
    `best_schedule`, so it is exact for the design model.

    It needs a horizon of at most 8 million slots. The choice depends on the horizon, and an agent fits only
    the arrangement that it was trained on.

    Args:
        scenario: A built-in name, a path or a `Scenario`.

    Returns:
        The scenario with each loop's `period` and `first_slot` set, or as it is if that saves under 0.1 %.

    Example:
        >>> from stmpc_gym import Loop, Scenario
        >>> from stmpc_gym.design import arrange
        >>> scenario = Scenario([Loop(1, 1, noise_variance=1, count=3)], waits=[4, 8, 16], same_start=True)
        >>> arrange(scenario).periods, sorted(arrange(scenario).first_slots)
        ((4, 4, 4), [0, 1, 2])
    """
    scenario = Scenario.load(scenario)
    scenario.require_booking()
    if scenario.horizon > MAX_TIMED_HORIZON:
        raise InputError(
            f"first slots can be chosen only up to a horizon of {MAX_TIMED_HORIZON:,} slots. Shorten it."
        )
    arranged = _arranged(scenario)
    if arranged is None:
        return scenario
    return with_terminal_periods(arranged, [loop.terminal_period for loop in scenario.loops])


def defaults_may_limit(scenario: Scenario) -> bool:
    """Whether a default may rule out a periodic schedule: by the reservation rule, or by a gap in waits."""
    if len(scenario.loops) <= scenario.channels and not scenario.loss_depends_on_slot:
        return False
    return not rule_is_plain(scenario) or any(waits[-1] > len(waits) for waits in scenario.wait_sets)


@derived(by_horizon=True)
def _arranged(scenario: Scenario) -> Scenario | None:
    """A loop whose reservation period is its period reserves just the slots that it uses.

    So with all keys free, any schedule without collisions can be had. Given keys may stand in its way, and
    then the schedules that stay within the given reservations are tried too.
    """
    is_given = scenario.period or any(loop.period or loop.first_slot for loop in scenario.loops)
    best = None
    least = usual = _rank(scenario)
    for strict in (False, True) if is_given else (False,):
        with suppress(InputError):  # the given keys leave no room for it
            other, cost = _proposal(scenario, strict, least[0])
            if other and (rank := _rank(other)) < tuple(each * (1 - _TIE) for each in least):
                best, least = other, rank
            if least[0] <= cost * (1 + _TIE) < np.inf:
                break
    if usual[0] < np.inf and least[0] > (1 - _WORTHWHILE) * usual[0]:
        return None
    return best


def _rank(scenario: Scenario) -> tuple[float, float]:
    """The best periodic cost, and to tell overflows apart, the factor per slot by which it then grows."""
    best = best_schedule(scenario)
    if best.cost < np.inf:
        return best.cost, 0.0
    rows = zip(scenario.loops, best.periods, np.add(scenario.first_slots, best.offsets), strict=True)
    return np.inf, max(moment_growth(loop, period, slot)[0] ** (1 / period) for loop, period, slot in rows)


def _proposal(scenario: Scenario, strict: bool, best: float) -> tuple[Scenario | None, float]:
    """The keys for the cheapest schedule without collisions, if it beats `best`; and the least cost."""
    leaders, owner_of, copies = np.unique(scenario.kinds, return_inverse=True, return_counts=True)
    starts, costs = {}, []
    for owner, leader in enumerate(track(leaders, "costing the first slots")):
        for period, start, wait, cost in _starts(scenario, designers(scenario)[leader], strict):
            starts[owner, period, start + wait] = start
            costs.append(cost)
    owners, periods, firsts = np.array(list(starts)).T
    found = best_options(
        scenario,
        [scenario.loops[leader] for leader in leaders],
        Options(owners, periods, firsts, np.array(costs)),
        copies,
        best,
        partial(pack, channels=scenario.channels),
    )
    if not found.chosen:
        return None, found.cost
    loops = list(scenario.loops)
    chosen = np.transpose(found.chosen[:3]).tolist()
    for index, (owner, period, first) in zip(np.argsort(owner_of, kind="stable"), chosen, strict=True):
        own = loops[index].period or (None if scenario.period else period)
        loops[index] = changed(loops[index], period=own, first_slot=starts[owner, period, first])
    return replace(scenario, loops=tuple(loops), same_start=True), found.cost  # a first slot of 0 is meant


def _starts(scenario: Scenario, designer: Designer, strict: bool) -> Iterator[tuple[int, int, int, float]]:
    """The cheapest way to each phase of each period: period, first slot, first wait, cost."""
    slot, given = designer.loop.first_slot, designer.loop.period or scenario.period
    for period in [given] if strict and given else designer.rates:
        cost = partial(loop_costs, designer, designer.table(period), period, horizon=scenario.horizon)
        waits = [period] if strict and slot else first_waits(designer.waits.tolist(), period)
        ways = [(slot, wait, own) for wait, own in zip(waits, cost(np.array(waits), start=slot), strict=True)]
        late = np.arange(1, min(period, scenario.horizon))
        if not slot and late.size:
            own = cost(np.full(len(late), period), start=late) * (1 + _TIE)
            ways += zip(late.tolist(), [period] * len(late), own, strict=True)
        by_phase = {(way[0] + way[1]) % period: way for way in sorted(ways, key=lambda way: way[2])[::-1]}
        yield from ((period, *by_phase[phase]) for phase in sorted(by_phase))
