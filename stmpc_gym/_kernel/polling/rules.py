"""Choosing a slot's senders by a `Rule`, from the observation alone."""

import numpy as np

from stmpc_gym._kernel.compiler import entry, inline, no_inline
from stmpc_gym._kernel.controller.loops import clip, feedback
from stmpc_gym._kernel.controller.observation import unsquash
from stmpc_gym._kernel.controller.structures import Model
from stmpc_gym._kernel.linear import quadratic
from stmpc_gym._kernel.pointers import Array, Pointer, at, int64, record, view
from stmpc_gym._kernel.polling.packing import Polling
from stmpc_gym._support.types import FloatArray


def new_scratch(model: Model) -> FloatArray:
    """Room for the senders' indices, and after them for one loop's states and inputs."""
    return np.zeros(model.network["channels"] + 3 * model.network["widest"])


@no_inline
def choose(model: Model, polling: Polling, seen: Pointer, slot: int, scratch: Pointer, out: Pointer) -> None:
    """Write a sender for each channel to `out`."""
    channels = model.network.channels
    if polling.setup.rows:
        row = (slot - 1) % polling.setup.rows if polling.setup.takes_turns else _row(model, polling, seen)
        for channel in range(channels):
            out[channel] = polling.senders[row * channels + channel]
        return
    largest = scratch  # the indices of those in `out`, falling
    for channel in range(channels):
        out[channel], largest[channel] = model.network.loops, 0.0
    for loop in range(model.network.loops):
        index, place = _index(model, polling, seen, loop, at(scratch, channels)), channels - 1
        if index > largest[place]:
            while place > 0 and index > largest[place - 1]:
                out[place], largest[place] = out[place - 1], largest[place - 1]
                place -= 1
            out[place], largest[place] = loop, index


@inline
def _age_and_silence(model: Model, polling: Polling, seen: Pointer, loop: int) -> tuple[int, int]:
    longest = model.network.longest_wait
    age = int64(unsquash(seen[polling.setup.ages_at + loop]) * longest + 0.5)
    silence = int64(unsquash(seen[polling.setup.silences_at + loop]) * longest + 0.5)
    return max(age, 0), max(silence, 1)


@inline
def _row(model: Model, polling: Polling, seen: Pointer) -> int:
    row = 0
    for loop in range(model.network.loops):
        rule = record(polling.loops, loop)
        age, silence = _age_and_silence(model, polling, seen, loop)
        place = min(age, rule.row_ages - 1) * rule.row_silences + min(silence, rule.row_silences - 1)
        row += int64(polling.numbers[rule.rows + place])
    return row


@inline
def _index(model: Model, polling: Polling, seen: Pointer, number: int, z: Pointer) -> float:
    """As `Index` describes it."""
    setup, numbers = polling.setup, polling.numbers
    loop, rule = record(model.loops, number), record(polling.loops, number)
    n, errors = loop.states, at(seen, setup.errors_at + loop.state_at)
    age, silence = _age_and_silence(model, polling, seen, number)

    chance = numbers[rule.chances + (age > silence) * rule.silences + min(silence, rule.silences - 1)]
    if rule.by_slot:
        chance *= seen[setup.delivery_at + number]
    worth = numbers[rule.by_age + min(age, rule.oldest)]
    if age > rule.oldest:
        worth *= age / rule.oldest
    if rule.trust:
        worth *= 1 + rule.trust * (unsquash(seen[setup.surprises_at + 2 * number + 1]) - 1)
    if rule.weighs_error:
        for i in range(n):
            z[i] = unsquash(errors[i])
        worth += quadratic(n, at(numbers, rule.on_error), z)
    index = chance * worth - rule.threshold

    if rule.weighs_held or rule.weighs_input:
        for i in range(n):
            z[i] = unsquash(seen[setup.predictions_at + loop.state_at + i])
            if setup.shows_errors:
                z[i] += unsquash(errors[i])
        for i in range(loop.inputs):
            z[n + i] = unsquash(seen[setup.inputs_at + loop.input_at + i])
        held = 0.0
        if rule.weighs_held:
            held = quadratic(n + loop.inputs, at(numbers, rule.on_held), z)
        if rule.weighs_input:
            d = at(z, n + loop.inputs)
            feedback(n, model, loop, loop.period_action, z, d)
            if loop.limited:
                clip(model, loop, d, d)
            for i in range(loop.inputs):
                d[i] -= z[n + i]
            held += quadratic(loop.inputs, at(numbers, rule.on_input), d)
        index += chance * held if setup.shows_errors else held
    if rule.alpha:  # what is saved per slot by waiting one more, times the wait
        index -= rule.alpha * (1 / silence + 1 / (silence + 1))
    return index


@entry
def choose_each(arrays: tuple, observations: Array, slots: Array, scratch: Array, senders: Array) -> None:
    """Fill a row of `senders` for each observation."""
    model, polling = view(Model, arrays[0], None), view(Polling, arrays[1], None)
    for row in range(len(observations)):
        seen, out = at(observations, row * observations.shape[1]), at(senders, row * senders.shape[1])
        choose(model, polling, seen, slots[row], at(scratch, 0), out)
