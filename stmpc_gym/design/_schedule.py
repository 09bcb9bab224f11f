"""Periodic schedules that the environment accepts, and the search for the one of least expected cost."""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from operator import contains
from typing import NamedTuple

import numpy as np

from stmpc_gym._numerics.reservations import (
    MAX_CALENDAR,
    Options,
    cycles,
    earliest_slots,
    find_start,
    first_waits,
    pack,
)
from stmpc_gym._support.errors import InputError, counted, listed
from stmpc_gym._support.progress import track
from stmpc_gym._support.types import BoolArray, FloatArray, IntArray
from stmpc_gym.design._bounds import clearing_price, dual_value
from stmpc_gym.design._designer import Designer, checked_periods, designers, periodic_name
from stmpc_gym.design._periodic_cost import loop_costs, modelled_cost, moment_growth
from stmpc_gym.scenario import Loop, Scenario, ScenarioLike, remembered

_ROUNDS = 25  # of solving again with the reservation rule's objections added
_WHOLE_FRAME = 420  # up to here, one frame that every wait divides is searched
_LONGEST_FRAME = 120
_NODES = 300  # per frame
_MANY, _TOLERANCE = 50, 0.0025  # with more distinct loops, a schedule may cost this share more than the best
_SCALE = 1e4  # of the costs that the solver gets
_ENTRIES = 500_000  # of all frames' constraint matrices together
_HUGE = 1e100  # a cost beyond this counts as an overflow

Solver = Callable[..., tuple[IntArray | None, bool]]  # as `pack`, on the scenario's channels


def rule_is_plain(scenario: Scenario) -> bool:
    """Whether the rule masks just the full slots: one period, no wait above it, no late start."""
    return set(scenario.periods) == {scenario.waits[-1]} and not any(scenario.first_slots)


def periodic_offsets(
    scenario: ScenarioLike, periods: int | Sequence[int], offsets: Sequence[int] | None = None
) -> tuple[int, ...]:
    """Find or check first waits with which the loops can keep their periods; else raise `InputError`.

    Waking moves the loops out of step anyway. So with it, the periods need only fit the channels on average.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        periods: Slots between samples: one number, or one per loop.
        offsets: First waits to check. By default the loops are staggered.

    Returns:
        A first wait per loop, in slots.
    """
    scenario = Scenario.load(scenario)
    scenario.require_booking()
    periods = checked_periods(scenario, periods)
    if offsets is None:
        return _stagger(scenario, periods)
    offsets = checked_periods(scenario, offsets, "offset")
    if scenario.wake:
        _require_room(scenario, periods)
    elif not _accepts(scenario, periods, offsets):
        raise InputError(
            f"{periodic_name(periods)} cannot fit the network with these offsets: loops collide, or the "
            "reservation rule masks a wait. Leave the offsets out to have them staggered."
        )
    return offsets


def _require_room(scenario: Scenario, periods: Sequence[int]) -> None:
    if (load := sum(1 / period for period in periods)) > scenario.channels + 1e-9:
        raise InputError(
            f"{periodic_name(periods)} cannot fit the network: {counted(len(periods), 'loop')} would need "
            f"{load:.4g} transmissions per slot, on {counted(scenario.channels, 'channel')}. The shortest "
            f"common period that can fit is {math.ceil(len(periods) / scenario.channels)}."
        )


def _stagger(scenario: Scenario, periods: Sequence[int]) -> tuple[int, ...]:
    """If possible, loop l gets phase l."""
    _require_room(scenario, periods)
    refusal = f"{periodic_name(periods)} cannot fit the network"
    slots = scenario.first_slots
    in_turn = (
        tuple(periods)
        if any(slots)
        else tuple(loop % period or period for loop, period in enumerate(periods))
    )
    if all(map(contains, scenario.wait_sets, in_turn)) and _accepts(scenario, periods, in_turn):
        return in_turn
    if scenario.wake:
        return scenario.first_waits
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
            f"The reservation periods are {listed(scenario.periods)}. Try --arrange (design.arrange), or "
            "give each loop its period as the key `period`."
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


@dataclass(frozen=True)
class BestSchedule:
    periods: tuple[int, ...]
    offsets: tuple[int, ...]
    cost: float
    proven: bool  # to be the best in the class searched
    searched: str


def best_schedule(scenario: ScenarioLike) -> BestSchedule:
    """Search for the conflict-free periodic schedule of least exact expected cost over the horizon.

    Args:
        scenario: A built-in name, a path or a `Scenario`.

    Returns:
        Each loop's `periods` and `offsets` in slots, the `cost` per slot, the class of schedules that was
        `searched`, and whether this one is `proven` best in it. All that is for the design model, with the
        scenario's reservation periods and first slots; `arrange` chooses those too. If every cost overflows,
        the cost is infinite, and the schedule is the one whose second moments grow slowest.
    """
    scenario = Scenario.load(scenario)
    scenario.require_booking()
    return remembered("best-periodic", scenario, BestSchedule, lambda: _search(scenario))


def _search(scenario: Scenario) -> BestSchedule:
    # Loops of a kind are interchangeable, which removes the symmetry, unless the rule tells them apart.
    labels = scenario.kinds if rule_is_plain(scenario) else range(len(scenario.loops))
    leaders, owner_of, copies = np.unique(list(labels), return_inverse=True, return_counts=True)
    options = _options(scenario, [(designers(scenario)[k], scenario.first_slots[k]) for k in leaders])
    periods, offsets = np.array(scenario.periods), np.array(scenario.first_waits)  # always accepted
    usual = modelled_cost(scenario, scenario.periods, scenario.first_waits)
    loops = [scenario.loops[leader] for leader in leaders]
    found = best_options(scenario, loops, options, copies, usual, partial(cheapest, scenario))
    if found.chosen:
        order = np.argsort(owner_of, kind="stable")
        periods[order] = found.chosen.period
        offsets[order] = found.chosen.first - np.array(scenario.first_slots)[order]

    searched = "one period and one offset per loop, from its waits, under that period's own gains"
    searched += found.limits
    skipped = (
        (d, wait) for d in set(designers(scenario)) for wait in d.waits.tolist() if wait not in d.rates
    )
    if not all(d.loop.obstacle(wait) for d, wait in skipped):
        searched += ", among the periods that were designed"
    searched += (
        f", given the reservation {_each('period', scenario.periods)} and the first "
        f"{_each('slot', scenario.first_slots)}"
    )
    return BestSchedule(tuple(periods.tolist()), tuple(offsets.tolist()), found.cost, found.proven, searched)


def _each(noun: str, values: Sequence[int]) -> str:
    return f"{noun} {values[0]}" if len(set(values)) == 1 else f"{noun}s {listed(values)}"


def _options(scenario: Scenario, owners: list[tuple[Designer, int]]) -> Options:
    """Each owner is a kind of loop with its first slot."""
    costs = {}
    for designer, slot in track(dict.fromkeys(owners), "costing the periods"):
        rows = []
        for period in designer.rates:
            firsts = np.array(first_waits(designer.waits.tolist(), period))
            cost = loop_costs(designer, designer.table(period), period, firsts, scenario.horizon, slot)
            rows.append(np.array([np.full(len(firsts), period), slot + firsts, cost]))
        costs[designer, slot] = np.hstack(rows)
    owner = np.repeat(np.arange(len(owners)), [costs[each].shape[1] for each in owners])
    period, first, cost = np.hstack([costs[each] for each in owners])
    return Options(owner, period.astype(np.int64), first.astype(np.int64), cost)


class Found(NamedTuple):
    chosen: Options | None  # one per loop, by owner; None if nothing beats the cost to beat
    cost: float
    proven: bool
    limits: str  # of the search, in words


def best_options(
    scenario: Scenario, loops: Sequence[Loop], options: Options, copies: IntArray, best: float, solve: Solver
) -> Found:
    """The cheapest choice of options for so many `copies` of these loops, if it costs less than `best`.

    Where the cost of every choice overflows, it is the one whose fastest-growing moment grows slowest.
    """
    found = _by_frames(scenario, options.take(options.cost < _HUGE), copies, best, solve)
    if found.cost < _HUGE:
        return found
    growth = [
        math.log(min(max(*moment_growth(loops[owner], period, first), 1.0), _HUGE**3)) / period
        for owner, period, first in np.transpose(options[:3]).tolist()
    ]
    by_growth, levels = options._replace(cost=np.array(growth)), np.unique(growth)

    def up_to(level: float) -> Options | None:
        return _by_frames(scenario, by_growth.take(by_growth.cost <= level), copies, math.inf, solve).chosen

    lowest = bisect_left(levels.tolist(), True, hi=len(levels) - 1, key=lambda x: up_to(x) is not None)
    return Found(up_to(levels[lowest]), math.inf, False, found.limits)


def _by_frames(scenario: Scenario, options: Options, copies: IntArray, best: float, solve: Solver) -> Found:
    """Solve one integer programme per frame, over the periods that divide the frame.

    Short frames come first. The best schedule so far then rules out most options of the longer ones.
    """
    frames, limit = _frames(scenario, sorted(set(options.period.tolist())))
    tolerance = _TOLERANCE if len(copies) > _MANY and frames != [0] else 0.0
    limits = f", repeating within {limit} slots" * bool(limit)
    limits += f", to within {100 * tolerance:g} % of the cost" * bool(tolerance)
    chosen, proven, entries = None, True, 0
    for frame in track(frames, "searching for the best periodic schedule"):
        within = options.take(frame % options.period == 0) if frame else options
        again = True
        while again and (promising := _promising(within, copies.tolist(), scenario.channels, best)).any():
            candidates = within.take(promising)
            if frame:
                entries += int((frame // candidates.period).sum())
                if entries > _ENTRIES and math.isfinite(best) and frame != frames[0]:
                    return Found(chosen, best, False, limits)
                scaled, cutoff, again = _scaled(candidates, copies, best)
                taken, finished = solve(
                    scaled, copies.tolist(), nodes=_NODES, cutoff=cutoff, tolerance=_SCALE * tolerance
                )
                proven &= finished
            else:
                taken, again = np.zeros(len(candidates.owner), dtype=np.int64), False
                for owner, count in enumerate(copies):
                    taken[np.where(candidates.owner == owner, candidates.cost, np.inf).argmin()] = count
            if taken is None or (cost := float(taken @ candidates.cost)) >= best:
                break
            again &= cost < best / 2  # then the solver could not tell the cheap options apart
            best, chosen = cost, candidates.take(np.repeat(np.arange(len(taken)), taken))
    return Found(chosen, best, proven, limits)


def _frames(scenario: Scenario, periods: list[int]) -> tuple[list[int], int | None]:
    """The frames to search (0: the loops do not compete), and the limit if they leave schedules out."""
    if len(scenario.loops) <= scenario.channels:
        return [0], None
    whole = math.lcm(*periods)
    limit = max(_LONGEST_FRAME, *periods, 1)
    frames = {math.lcm(*(p for p in periods if frame % p == 0)) for frame in range(1, limit + 1)}
    if whole <= _WHOLE_FRAME:
        return sorted(frames | {whole}), None
    return sorted(frames), limit


def _promising(options: Options, copies: list[int], channels: int, best: float) -> BoolArray:
    """The options that can be part of a schedule cheaper than `best`, by the relaxation to average load."""
    nothing = np.zeros(len(options.owner), dtype=bool)
    both: FloatArray = np.array([options.cost, 1 / options.period])
    by_owner = np.split(both, np.searchsorted(options.owner, range(1, len(copies))), axis=1)
    if not all(own.size for own in by_owner):
        return nothing
    weighted = [own * count for own, count in zip(by_owner, copies, strict=True)]
    if sum(own[1].min() for own in weighted) > channels + 1e-9:
        return nothing
    price = clearing_price(weighted, channels)
    excess = np.concatenate([(cost + price * load) - (cost + price * load).min() for cost, load in by_owner])
    return dual_value(weighted, channels, price) + excess < best * (1 - 1e-12)


def _scaled(options: Options, copies: IntArray, best: float) -> tuple[Options, float, bool]:
    """The same choice with costs that suit the solver's absolute tolerances, and `best` in those costs.

    The last result says that the costs span too much for that, so that a solution is only a step.
    """
    least = np.full(len(copies), np.inf)
    np.minimum.at(least, options.owner, options.cost)
    excess, usual = options.cost - least[options.owner], least.sum() or 1.0
    is_coarse = bool(excess.max() > 1e6 * usual)
    scale = best / 1e6 if is_coarse and math.isfinite(best) else usual
    excess, room = excess / scale, (best - least @ copies) / scale
    cost = _SCALE * np.where(excess < 1e6, excess, 1e6 * (1 + np.log(np.maximum(excess, 1e6) / 1e6)))
    return options._replace(cost=cost), _SCALE * room if room < 100 else math.inf, is_coarse
