"""Periodic schedules that the environment accepts: no slot overfull, and no wait masked."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from operator import contains

import numpy as np

from stmpc_gym._support.errors import InputError, counted
from stmpc_gym._support.reservations import (
    MAX_CALENDAR,
    Options,
    cycles,
    earliest_slots,
    find_start,
    first_waits,
    pack,
)
from stmpc_gym._support.types import BoolArray, IntArray
from stmpc_gym.design._designer import checked_periods, periodic_name
from stmpc_gym.scenario import Scenario, ScenarioLike

_ROUNDS = 25  # of solving again with the reservation rule's objections added


def rule_is_plain(scenario: Scenario) -> bool:
    """Whether the rule masks just the full slots: one period, no wait above it, no late start."""
    return set(scenario.periods) == {scenario.waits[-1]} and not any(scenario.first_slots)


def periodic_offsets(
    scenario: ScenarioLike, periods: int | Sequence[int], offsets: Sequence[int] | None = None
) -> tuple[int, ...]:
    """Find or check first waits with which the loops can keep their periods; else raise `InputError`.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        periods: Slots between samples: one number, or one per loop.
        offsets: First waits to check. By default the loops are staggered.

    Returns:
        A first wait per loop, in slots.
    """
    scenario = Scenario.load(scenario)
    periods = checked_periods(scenario, periods)
    if offsets is None:
        return _stagger(scenario, periods)
    if not _accepts(scenario, periods, offsets := checked_periods(scenario, offsets, "offset")):
        raise InputError(
            f"{periodic_name(periods)} cannot fit the network with these offsets: loops collide, or the "
            "reservation rule masks a wait. Leave the offsets out to have them staggered."
        )
    return offsets


def _stagger(scenario: Scenario, periods: Sequence[int]) -> tuple[int, ...]:
    """If possible, loop l gets phase l."""
    refusal = f"{periodic_name(periods)} cannot fit the network"
    if (load := sum(1 / period for period in periods)) > scenario.channels + 1e-9:
        raise InputError(
            f"{refusal}: {counted(len(periods), 'loop')} would need {load:.4g} transmissions per slot, on "
            f"{counted(scenario.channels, 'channel')}. The shortest common period that can fit is "
            f"{math.ceil(len(periods) / scenario.channels)}."
        )
    slots = scenario.first_slots
    in_turn = (
        tuple(periods)
        if any(slots)
        else tuple(loop % period or period for loop, period in enumerate(periods))
    )
    if all(map(contains, scenario.wait_sets, in_turn)) and _accepts(scenario, periods, in_turn):
        return in_turn
    firsts = find_start(scenario.wait_sets, periods, scenario.channels, slots)
    if firsts is None:
        if working := _working_slots(scenario, periods):
            raise InputError(
                f"{refusal}: there is room, but no first waits lead the loops to different slots. Give them "
                f"first_slot = {', '.join(map(str, working))}, in their order."
            )
        raise InputError(
            f"{refusal}: the loops collide whatever their offsets, as two loops meet when their slots agree "
            "modulo the greatest common divisor of their periods. Use periods with a common factor."
        )
    if _accepts(scenario, periods, firsts):
        return firsts
    rows = [
        (loop, period, slots[loop] + first)
        for loop, (waits, period) in enumerate(zip(scenario.wait_sets, periods, strict=True))
        for first in first_waits(waits, period)
    ]
    owner, period, first = np.array(rows).T
    options = Options(owner, period, first, first.astype(float))
    taken = None
    if math.lcm(*periods) <= MAX_CALENDAR:
        taken, _ = cheapest(scenario, options, [1] * len(periods))
    if taken is None:
        raise InputError(
            f"{refusal}: no offsets were found at which the reservation rule leaves every wait free. "
            "Choose other periods, or give all loops one reservation period that no wait exceeds."
        )
    return tuple((np.repeat(first, taken) - slots).tolist())


def _working_slots(scenario: Scenario, periods: Sequence[int]) -> tuple[int, ...] | None:
    """First slots with which the loops could keep these periods."""
    if slots := earliest_slots(periods, scenario.channels, [0] * len(periods)):
        with suppress(InputError):
            loops = tuple(
                replace(loop, first_slot=slot) for loop, slot in zip(scenario.loops, slots, strict=True)
            )
            return slots if _accepts(replace(scenario, loops=loops), periods, periods) else None
    return None


def _accepts(scenario: Scenario, periods: Sequence[int], waits: Sequence[int]) -> bool:
    """Whether the environment lets every loop keep this schedule."""
    cycle, firsts = cycles(periods), np.add(scenario.first_slots, waits)
    load = np.zeros(math.lcm(*cycle), dtype=np.int64)
    for length, first in zip(cycle, firsts, strict=True):
        load[first % length :: length] += 1
    schedule = Options(np.arange(len(periods)), np.array(periods), np.array(firsts), np.zeros(len(periods)))
    return load.max() <= scenario.channels and next(_objections(scenario, schedule, schedule), None) is None


def cheapest(
    scenario: Scenario, options: Options, copies: Sequence[int], nodes: int = 10_000, **limits: float
) -> tuple[IntArray | None, bool]:
    """`pack`, under the reservation rule. Where that rule is not plain, each owner must be one loop."""
    exclusive: list[BoolArray] = []
    for _ in range(_ROUNDS):
        taken, finished = pack(options, copies, scenario.channels, exclusive, nodes, **limits)
        if taken is None:
            return None, finished
        objections = list(islice(_objections(scenario, options.take(taken > 0), options), 50))
        if not objections:
            return taken, finished
        exclusive += objections
    return None, False


def _objections(scenario: Scenario, schedule: Options, options: Options) -> Iterator[BoolArray]:
    """For each decision of the schedule that would be masked: the options that reserve the overfull slot."""
    if rule_is_plain(scenario) or len(scenario.loops) <= scenario.channels:
        return
    cycle = np.array(cycles(scenario.periods))
    cells = math.lcm(*cycle.tolist())
    repeats_after = int(schedule.first.max()) + math.lcm(*schedule.period.tolist(), cells)
    load, starts = np.zeros(cells, dtype=np.int64), np.array(scenario.first_slots)
    held = starts.copy()
    for loop in np.flatnonzero(starts):
        load[starts[loop] % cycle[loop] :: cycle[loop]] += 1
    for slot in range(min(scenario.horizon, repeats_after)):
        for loop in np.flatnonzero(held == slot):
            if slot:
                load[slot % cycle[loop] :: cycle[loop]] -= 1
            held[loop] = slot + schedule.period[loop] if slot > starts[loop] else schedule.first[loop]
            phase = held[loop] % cycle[loop]
            booked = load[phase :: cycle[loop]]
            booked += 1
            if booked.max() > scenario.channels:
                cell = phase + cycle[loop] * booked.argmax()
                due = slot + (options.owner <= loop)  # loops up to this one have left the slot behind
                later = np.maximum(0, -((options.first - due) // options.period))
                start = starts[options.owner]
                reserved = np.where(due > start, options.first + later * options.period, start)
                yield (reserved > 0) & ((reserved - cell) % cycle[options.owner] == 0)
