"""Each loop's reservation period and first slot, and a start that proves the network schedulable."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from stmpc_gym._numerics.reservations import earliest_slots, find_start
from stmpc_gym._support.errors import InputError, counted, shown, warn
from stmpc_gym._support.types import FloatArray
from stmpc_gym.scenario._limits import MAX_TIMED_HORIZON, MAX_WAIT
from stmpc_gym.scenario._loop import Loop, digest

Waits = tuple[int, ...]
_USUAL_MAX_WAIT = 5
_MOST_GROWTH = 1e4  # of a plant over a default wait
_GAIN_SLIPS = ", or check that K has the sign of u = -K x, and is not too fast for one slot"


class Timing(NamedTuple):
    """All but the last have an entry per loop."""

    periods: tuple[int, ...]
    first_slots: tuple[int, ...]
    first_waits: tuple[int, ...]  # a conflict-free start
    fault: str = ""  # why there is none


def default_waits(loops: Sequence[Loop], channels: int, slot_seconds: float | None) -> Waits:
    """Choose 1 to 5. If that leaves no slot free, choose up to twice the turn, as far as the plants allow."""
    turn = sum(loop.count for loop in loops) / channels
    longest = _USUAL_MAX_WAIT
    if turn >= _USUAL_MAX_WAIT:
        bearable = min((_longest_hold(loop, slot_seconds) for loop in loops if not loop.waits), default=0)
        longest = max(longest, min(math.ceil(2 * turn), bearable))
    return tuple(range(1, longest + 1))


def _longest_hold(loop: Loop, slot_seconds: float | None) -> int:
    """Count the slots in which a plant grows so far that rounding would spoil its gains."""
    poles = np.linalg.eigvals(loop.A)
    rate = poles.real.max() * (slot_seconds or 0) if loop.continuous else math.log(max(*np.abs(poles), 1))
    return min(int(math.log(_MOST_GROWTH) / rate), MAX_WAIT) if rate > 1e-9 else MAX_WAIT


def settle_periods(
    loops: Sequence[Loop], wait_sets: Sequence[Waits], period: int | None, channels: int
) -> Timing:
    """The period, the first slot and a first wait of each loop.

    Loops without a given period get p*, shared among those with the same waits. If that leaves no
    conflict-free start, they all get the p* of the waits that they have in common. If that leaves none
    either, the loops without a first slot get the earliest ones that fit.
    """
    given = [loop.period or period for loop in loops]
    groups: dict[Waits, dict[bytes, Loop]] = {}
    for loop, waits, own in zip(loops, wait_sets, given, strict=True):
        if loop.first_slot > waits[-1]:
            raise InputError(
                f'loop "{loop.name}": first_slot is {loop.first_slot}, but must not exceed its longest wait, '
                f"{waits[-1]}."
            )
        if own is None and loop.K is not None and loop.obstacle(waits[-1]):
            _require_period([loop], waits)
        elif own is None:
            groups.setdefault(waits, {}).setdefault(digest(loop), loop)
        else:
            _check_period(loop, waits, own)
    best = {waits: _require_period(group.values(), waits) for waits, group in groups.items()}
    attempts = list(_with_own_gains(loops, wait_sets, given, best))
    if len(groups) > 1:
        everyone = [loop for group in groups.values() for loop in group.values()]
        if common := _longest_period(everyone, sorted(set.intersection(*map(set, groups)))):
            attempts += islice(_with_own_gains(loops, wait_sets, given, dict.fromkeys(groups, common)), 1)
    slots = tuple(loop.first_slot for loop in loops)
    for periods in attempts:
        # A loop that starts late holds its period's slots from the beginning.
        choices = [
            (period,) if slot else waits
            for slot, period, waits in zip(slots, periods, wait_sets, strict=True)
        ]
        if start := find_start(choices, periods, channels, slots):
            return Timing(periods, slots, start)
    for periods in attempts:
        if earliest := earliest_slots(periods, channels, slots):
            return Timing(periods, earliest, periods)
    return Timing(attempts[0], slots, attempts[0], _no_start(loops, attempts[0], channels))


def staggered(timing: Timing, loops: Sequence[Loop], wait_sets: Sequence[Waits], channels: int) -> Timing:
    """Spread the loops over the first slots, if all waits have a common factor.

    A loop then stays on the slots that equal its first one modulo that factor, which is its lane. Each loop
    without a first slot takes an emptiest lane, and of those the one that loses least.
    """
    lanes = math.gcd(*set().union(*wait_sets))
    if lanes == 1 or timing.fault:
        return timing
    slots = [loop.first_slot for loop in loops]
    crowds = np.bincount([slot % lanes for slot in slots if slot], minlength=lanes)
    losses = {index: _losses_by_lane(loop, lanes) for index, loop in enumerate(loops) if not loop.first_slot}
    for index in sorted(losses, key=lambda index: -np.ptp(losses[index])):  # the choosiest first
        lane = int(np.lexsort((losses[index], crowds // channels))[0])
        ahead = int(crowds[lane]) // channels  # a late loop reserves its slots at once, so it takes others
        slots[index] = lane and (lane + lanes * ahead) % timing.periods[index]
        crowds[lane] += 1
    choices = [
        (period,) if slot else waits
        for slot, period, waits in zip(slots, timing.periods, wait_sets, strict=True)
    ]
    start = find_start(choices, timing.periods, channels, tuple(slots))
    return Timing(timing.periods, tuple(slots), start) if start else timing


def _losses_by_lane(loop: Loop, lanes: int) -> FloatArray:
    if loop.by_slot is None:
        return np.zeros(lanes)
    stride = math.gcd(lanes, len(loop.by_slot))
    return np.resize(loop.by_slot.reshape(-1, stride).mean(axis=0), lanes)


def _with_own_gains(
    loops: Sequence[Loop], wait_sets: Sequence[Waits], given: Sequence[int | None], best: dict[Waits, int]
) -> Iterator[tuple[int, ...]]:
    """Periods to try. A loop whose own gain fails at its longest wait needs a shorter one than the others.

    It takes its longest that works. Reservations avoid each other only if their periods have a common factor,
    so then all loops take their longest that divides a frame, for ever shorter frames.
    """
    sound = {
        digest(loop): [w for w in waits if not loop.obstacle(w)]
        for loop, waits, own in zip(loops, wait_sets, given, strict=True)
        if own is None and loop.K is not None and loop.obstacle(waits[-1])
    }
    rows = list(zip(loops, wait_sets, given, strict=True))
    yield tuple(
        own or (sound[digest(loop)][-1] if digest(loop) in sound else best[waits])
        for loop, waits, own in rows
    )
    for frame in range(max(waits[-1] for waits in wait_sets), 0, -1) if sound else ():
        periods = [
            own or _longest_period([loop], [w for w in waits if frame % w == 0]) for loop, waits, own in rows
        ]
        if all(periods):
            yield tuple(filter(None, periods))


def _longest_period(loops: Iterable[Loop], waits: Sequence[int]) -> int | None:
    """The p* of the paper's Theorems 2 and 5: the longest wait at which every loop can be stabilised."""
    loops = list(loops)
    return next((wait for wait in reversed(waits) if not any(loop.obstacle(wait) for loop in loops)), None)


def _require_period(loops: Iterable[Loop], waits: Waits) -> int:
    loops = list(loops)
    if period := _longest_period(loops, waits):
        return period
    loop = next(loop for loop in loops if loop.obstacle(waits[-1]))
    if loop.K is not None and (sound := [wait for wait in range(1, waits[0]) if not loop.obstacle(wait)]):
        raise InputError(
            f'loop "{loop.name}": its own gain K is too fast for its waits. It needs a sample at least every '
            f"{counted(sound[-1], 'slot')}, and the shortest wait is {waits[0]}. Add such a wait, or design "
            "K for slower sampling."
        )
    raise InputError(
        f'loop "{loop.name}": none of the waits can serve as the period. At {waits[-1]}, the plant cannot '
        f"be stabilised: {loop.obstacle(waits[-1])}. Add another "
        f"wait{'' if loop.K is None else _GAIN_SLIPS}."
    )


def _check_period(loop: Loop, waits: Waits, period: int) -> None:
    if period not in waits:
        raise InputError(
            f'loop "{loop.name}": period is {period}, which is not among its waits {shown(list(waits))}. '
            "The period is the wait that stays free, so it must be one of them."
        )
    if reason := loop.obstacle(period):
        raise InputError(
            f'loop "{loop.name}": the plant cannot be stabilised at period {period}: {reason}. '
            "Choose another period, or leave it out."
        )


def check_terminal_periods(loops: Sequence[Loop], wait_sets: Sequence[Waits]) -> None:
    distinct = {
        (digest(loop), loop.terminal_period): (loop, waits)
        for loop, waits in zip(loops, wait_sets, strict=True)
    }
    for loop, waits in distinct.values():
        if loop.terminal_period is None:
            continue
        if loop.terminal_period in waits:
            obstacle = loop.obstacle(loop.terminal_period)
            fault = obstacle and f"at which the plant cannot be stabilised: {obstacle}"
        else:
            fault = f"which is not among its waits {shown(list(waits))}"
        if fault:
            raise InputError(
                f'loop "{loop.name}": terminal_period is {loop.terminal_period}, {fault}. Leave it out '
                "(terminal_period=None) to have it chosen for the network."
            )


def _no_start(loops: Sequence[Loop], periods: tuple[int, ...], channels: int) -> str:
    network = counted(channels, "channel")
    if tight := [
        f'"{x.name}" every {p}'
        for x, p in zip(loops, periods, strict=True)
        if x.K is not None and x.obstacle(p + 1)
    ]:
        return (
            f"the loops do not fit on {network}, since their own gains K need a sample often (in slots: "
            f"{', '.join(tight[:8])}{', ...' * (len(tight) > 8)}). Raise channels, or leave K out to use our "
            "gains."
        )
    if (load := sum(1 / period for period in periods)) > channels + 1e-9:
        at = f"period {periods[0]}" if len(set(periods)) == 1 else "their periods"
        turn = math.ceil(len(loops) / channels)
        hasty = [loop.name for loop in loops if _longest_hold(loop, None) < turn]
        longer = f"raise max_wait and the period to at least {turn}"
        if hasty:
            longer = f'give the slow loops longer waits of their own, which "{hasty[0]}" could not bear'
        return (
            f"there are more loops than the network can carry: {len(loops):,} loops at {at} need "
            f"{load:.4g} transmissions per slot, on {network}. Raise channels, or {longer}. Polling needs "
            "neither."
        )
    if any(loop.first_slot for loop in loops) and earliest_slots(periods, channels, [0] * len(loops)):
        late = [
            f'"{x.name}" {x.first_slot} + {p} m' for x, p in zip(loops, periods, strict=True) if x.first_slot
        ]
        return (
            f"the first slots collide on {network} ({', '.join(late[:8])}). Choose others, or leave them out."
        )
    listing = ", ".join(f'"{loop.name}" {period}' for loop, period in zip(loops[:8], periods, strict=False))
    return (
        f"the network has no conflict-free start on {network} (periods: {listing}"
        f"{', ...' if len(loops) > 8 else ''}). Two reservations meet when their slots agree modulo the "
        "greatest common divisor of their periods. Use periods with a common factor, or "
        "more channels."
    )


def check_timing(scenario: Any) -> None:
    if (any(scenario.first_slots) or scenario.loss_depends_on_slot) and scenario.horizon > MAX_TIMED_HORIZON:
        raise InputError(
            f"horizon is {scenario.horizon:,}, but with first slots or loss.by_slot the limit is "
            f"{MAX_TIMED_HORIZON:,}, since the observation must tell the slot. If you gave neither, set "
            "same_start."
        )
    if min(scenario.first_slots) >= scenario.horizon:
        raise InputError(f"no loop is sampled within the horizon of {scenario.horizon}. Lower a first_slot.")
    unheard = []
    for loop, waits, first in zip(scenario.loops, scenario.wait_sets, scenario.first_slots, strict=True):
        if (losses := loop.by_slot) is not None:
            stride = math.gcd(len(losses), *waits)  # no wait leads off these slots
            unheard += [f'"{loop.name}"'] * bool(losses[first % stride :: stride].min() == 1)
    if unheard:
        warn(
            f"loop {', '.join(unheard[:8])} can never be heard: every slot that its waits reach loses its "
            "sample. Check loss.by_slot, which holds the chances of a loss, or change its waits or "
            "first_slot."
        )
