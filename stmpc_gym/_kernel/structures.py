"""The kernel's data. Loops differ in size, so their matrices lie end to end in flat arrays."""

from typing import NamedTuple

import numpy as np

from stmpc_gym._kernel.compiler import Array, Pointer, Record, at, pasted, record


def fields(whole: list[str], real: list[str]) -> np.dtype:
    return np.dtype([(name, "i8") for name in whole] + [(name, "f8") for name in real], align=True)


NETWORK = fields(
    [
        "loops",
        "actions",
        "channels",
        "horizon",
        "longest_wait",
        "states",  # of all loops together
        "inputs",
        "widest",  # the most states of any loop
        "cells",  # slots after which the reservations repeat
        "search_budget",  # tries when looking for a start; 0 where any start can be completed
        "observation_size",
        "last_stage",  # of the advantage tables
        "surprises",  # whether the observation has them
        "shielded",
        "shaped",  # whether there are advantage tables
    ],
    ["divergence_cost", "slot_price"],  # per slot that is left; per idle slot in the advantage
)

LOOP = fields(
    [
        "states",  # of its design model
        "plant_states",  # the first of them; the others are inputs on their way
        "inputs",
        "disturbances",  # 0 without noise
        "state_at",  # where its entries start among all loops' states
        "input_at",
        "A",  # where each matrix starts in Model.numbers
        "B",
        "Q",
        "R",
        "E",  # transposed
        "L",  # one gain per action
        "initial_state",
        "scores_at",  # where its block starts in a packed score table
        "advantage_at",  # where its pages start in Model.advantage
        "lifted_at",  # where its lifted matrices start there
        "strain_at",  # where what it needs beyond the design model starts there; see tables.py
        "longest_wait",
        "kind",  # counted from 0
        "oldest",  # the last age that the advantage tables tell apart
        "oldest_scored",  # the same for the scheduler's scores
        "cycle",  # the part of its period that matters to the calendar
        "period_action",
        "start_action",  # its part in a conflict-free start
        "search_order",  # the loop that the search for a start places at this position
        "lossy",
    ],
    [
        "alpha",
        "limit",
        "initial_deviation",
        "noise_deviation",
        "impulse_deviation",  # of noise and impulse together
        "impulse_probability",
        "impulse_variance",
        "bad_share",
        "to_bad",
        "to_good",
        "in_good",
        "in_bad",
    ],
)

RUNNING, FINISHED, DIVERGED = range(3)
CLOCK = fields(["status", "slot", "loop"], [])  # `loop` decides next

PROGRESS = fields(
    [
        "next",  # the slot of its next transmission
        "phase",  # that slot modulo its cycle
        "follower",  # the next loop that is due in the current slot, or the number of loops
        "heard",  # the slot of its last received sample
        "bad",  # the state of its link
        "decisions",
        "repairs",
        "planned",  # its action in a start that is still open
        "tried",  # the search's place among its actions
        "trial",  # the action that the search has booked, or -1
    ],
    ["input_cost", "control_cost", "sampling_cost"],  # u'Ru of the held input; totals so far
)

NOISE, IMPULSE, LINK, STREAMS = range(4)  # each loop's random streams


class Model(NamedTuple):
    """What never changes. Helpers get it with a pointer in place of each array."""

    network: Array  # (1,) NETWORK
    loops: Array  # (loops,) LOOP
    numbers: Array  # float64
    waits: Array  # (actions,)
    shifts: Array  # (2, loops, actions): wait modulo cycle, or -1 if not the loop's; then -1 for repeats too
    shield: Array  # a packed score table, or empty
    scores: Array  # another, for a scheduler that is a lookup table
    advantage: Array  # packed advantage tables, or empty


class State(NamedTuple):
    """What changes, for a batch of episodes."""

    clocks: Array  # (episodes,) CLOCK
    progress: Array  # (episodes, loops) PROGRESS
    streams: Array  # (episodes, 1 + STREAMS * loops) uint64; first the key of the episode
    vectors: Array  # (episodes, ...) float64; see `view`
    calendars: Array  # (episodes, cells); reservations per slot
    masks: Array  # (episodes, actions) int8
    trace: Array  # (episodes, rows, width); slot k is in row k % rows. No rows: no trace


class Outcome(NamedTuple):
    """What a step hands out, for each episode."""

    observations: Array  # (episodes, observation_size) float32
    masks: Array  # (episodes, actions) int8
    costs: Array  # (3, episodes) float64: reward, control cost, sampling cost
    counts: Array  # (4, episodes) int64: loop, time, wait, elapsed
    flags: Array  # (3, episodes) bool: diverged, at the horizon, repaired


class Episode(NamedTuple):
    """One episode, as the kernel's functions see it."""

    network: Record
    clock: Record
    loops: Pointer
    progress: Pointer
    numbers: Pointer
    waits: Pointer
    shifts: Pointer
    streams: Pointer
    x: Pointer  # (states,) true
    predicted: Pointer  # (states,) what the controller expects x to be
    drive: Pointer  # (states,) B u
    u: Pointer  # (inputs,)
    scratch: Pointer  # (widest,)
    calendar: Pointer
    mask: Pointer
    trace: Pointer  # rows of x and u; in a real world, then each loop's flags: rough, and tripped
    trace_rows: int


@pasted
def view(model: Model, state: State, index: int) -> Episode:
    network = record(model.network, 0)
    x, states = at(state.vectors, index * state.vectors.shape[1]), network.states
    return Episode(
        network,
        record(at(state.clocks, 0), index),
        model.loops,
        at(state.progress, index * network.loops),
        model.numbers,
        model.waits,
        model.shifts,
        at(state.streams, index * state.streams.shape[1]),
        x,
        at(x, states),
        at(x, 2 * states),
        at(x, 3 * states),
        at(x, 3 * states + network.inputs),
        at(state.calendars, index * network.cells),
        at(state.masks, index * network.actions),
        at(state.trace, index * state.trace.shape[1] * state.trace.shape[2]),
        state.trace.shape[1],
    )
