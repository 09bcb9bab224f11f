"""Writing and reading the observation, in the order of ObservationLayout."""

from typing import Any, NamedTuple

import numpy as np

from stmpc_gym._kernel.compiler import Pointer, Record, at, called, few, inlined, record
from stmpc_gym._kernel.structures import Episode

BOUND = 64.0  # of a squashed value; it stands for 2 ** 63
_ONE = int(np.float64(1).view(np.int64))
_BELOW_ONE = float(np.nextafter(np.float32(1), np.float32(0)))


@inlined
def _squash(x: float) -> float:
    """ObservationLayout.squash. A float's bits, read as an integer, are that piecewise linear logarithm."""
    size = abs(x)
    logarithm = 1 + (np.float64(size).view(np.int64) - _ONE) * 2.0**-52
    return np.copysign(size if size <= 2 else min(logarithm, BOUND), x)


@inlined
def _squash_all(count: int, values: Pointer, out: Pointer) -> None:
    if count < 8:
        for i in range(count):
            few()
            out[i] = _squash(values[i])
    else:
        for i in range(count):
            out[i] = _squash(values[i])


@inlined
def unsquash(y: float) -> float:
    size = abs(np.float64(y))
    power = np.int64(np.int64((size - 1) * 2.0**52) + _ONE).view(np.float64)
    return np.copysign(size if size <= 2 else power, y)


@inlined
def as_observed(x: float) -> float:
    """What a policy decodes of x. Rollouts decide on this, so that they match the step-by-step path."""
    if abs(x) <= 2:  # the usual case, spared the round trip
        return np.float64(np.float32(x))
    return unsquash(np.float32(_squash(x)))  # type: ignore[arg-type]


@inlined
def observe(episode: Episode, world: Any, out: Pointer) -> None:
    network, slot, deciding = episode.network, episode.clock.slot, episode.clock.loop
    sample = at(out, network.loops)
    predictions = at(sample, network.widest)
    inputs = at(predictions, network.states)
    ages = at(inputs, network.inputs)
    countdowns = at(ages, network.loops)
    mask = at(countdowns, network.loops)
    per_slot = 1 / network.longest_wait

    for index in range(network.loops):
        few()
        progress = record(episode.progress, index)
        out[index] = index == deciding
        ages[index] = _squash((slot - progress.heard) * per_slot)
        countdowns[index] = (progress.next - slot) * per_slot
    _squash_all(network.states, episode.predicted, predictions)
    _squash_all(network.inputs, episode.u, inputs)
    loop = record(episode.loops, deciding)
    for i in range(network.widest):
        few()
        sample[i] = predictions[loop.state_at + i] if i < loop.states else np.float32(0)
    for action in range(network.actions):
        few()
        mask[action] = episode.mask[action]
    mask[network.actions] = min(1 - slot / network.horizon, _BELOW_ONE) if slot else 1.0
    if world is not None:
        for index in range(network.loops if network.surprises else 0):
            hidden, pair = record(world.hidden, index), at(mask, network.actions + 1 + 2 * index)
            pair[0], pair[1] = _squash(hidden.surprise), _squash(hidden.mean_surprise)


class Seen(NamedTuple):
    """One observation, as the kernel's schedulers read it. The slices are still squashed."""

    loop: int
    left: int  # slots to the horizon
    remaining: float
    sample: Pointer
    predictions: Pointer
    inputs: Pointer
    ages: Pointer
    countdowns: Pointer
    mask: Pointer
    levels: Pointer  # of each loop's noise, as a multiple of its mean
    has_levels: bool


@inlined
def read(network: Record, observations: Pointer, levels: Pointer, has_levels: int, row: int) -> Seen:
    observation, deciding = at(observations, row * network.observation_size), 0
    while deciding < network.loops - 1 and observation[deciding] < 0.5:
        deciding += 1
    sample = at(observation, network.loops)
    predictions = at(sample, network.widest)
    inputs = at(predictions, network.states)
    ages = at(inputs, network.inputs)
    mask = at(ages, 2 * network.loops)
    remaining = np.float64(mask[network.actions])
    left = min(max(int(remaining * network.horizon + 0.5), 1), network.horizon)
    countdowns, own = at(ages, network.loops), at(levels, row * network.loops)
    return Seen(
        deciding, left, remaining, sample, predictions, inputs, ages, countdowns, mask, own, has_levels > 0
    )


@inlined
def age_of(network: Record, seen: Seen, loop: int) -> int:
    return int(min(max(unsquash(seen.ages[loop]) * network.longest_wait + 0.5, 0), 1e9))


@inlined
def countdown_of(network: Record, seen: Seen, loop: int) -> int:
    return min(max(int(seen.countdowns[loop] * network.longest_wait + 0.5), 0), network.longest_wait)


@called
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
