"""Reading an observation."""

from typing import NamedTuple

import numpy as np

from stmpc_gym._kernel.compiler import inline, no_inline
from stmpc_gym._kernel.controller.observation import unsquash
from stmpc_gym._kernel.pointers import Array, Pointer, Record, at


class Seen(NamedTuple):
    """One observation of a batch, and what the caller believes about its noise."""

    values: Pointer  # still squashed
    loop: int  # who decides
    remaining: float  # share of the episode; exactly 1 at slot 0 only
    left: int  # slots to the horizon
    levels: Pointer  # (loops,) of each loop's noise, as a multiple of its mean
    has_levels: bool


@inline
def read(network: Record, observations: Array, levels: Array, row: int) -> Seen:
    """`levels` may be empty."""
    values, deciding = at(observations, row * network.observation_size), 0
    while deciding < network.loops - 1 and values[network.loop_at + deciding] < 0.5:
        deciding += 1
    remaining = np.float64(values[network.remaining_at])
    left = min(max(int(remaining * network.horizon + 0.5), 1), network.horizon)
    return Seen(values, deciding, remaining, left, at(levels, row * network.loops), levels.size > 0)


@inline
def age_of(network: Record, seen: Seen, loop: int) -> int:
    return int(min(max(unsquash(seen.values[network.ages_at + loop]) * network.longest_wait + 0.5, 0), 1e9))


@inline
def countdown_of(network: Record, seen: Seen, loop: int) -> int:
    slots = int(seen.values[network.countdowns_at + loop] * network.longest_wait + 0.5)
    return min(max(slots, 0), network.longest_wait)  # type: ignore[no-any-return]


@no_inline
def queue_up(network: Record, seen: Seen, places: int, order: Pointer, due: Pointer, load: Pointer) -> None:
    """Fill `order` with the `places` loops that decide next, and `due` with their countdowns.

    load[w] becomes the number of all loops' transmissions that are booked w slots ahead.
    """
    for slot in range(network.longest_wait + 1):
        load[slot] = 0
    count = 0
    for loop in range(network.loops):
        countdown = countdown_of(network, seen, loop)
        load[countdown] += 1
        if loop == seen.loop:
            countdown = -1
        if count < places or countdown < due[count - 1]:
            count = min(count + 1, places)
            place = count - 1
            while place > 0 and due[place - 1] > countdown:
                order[place], due[place] = order[place - 1], due[place - 1]
                place -= 1
            order[place], due[place] = loop, countdown
    due[0] = countdown_of(network, seen, seen.loop)
