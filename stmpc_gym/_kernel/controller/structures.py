"""The controller's data. Loops differ in size, so their matrices lie end to end in one flat array."""

from typing import NamedTuple

from stmpc_gym._kernel.memory import fields
from stmpc_gym._kernel.pointers import Array

OBSERVED = (
    "loop",
    "sample",
    "predictions",
    "inputs",
    "ages",
    "countdowns",
    "mask",
    "remaining",
    "surprises",
    "delivery",
)

NETWORK = fields(
    [
        "loops",
        "actions",
        "channels",
        "horizon",
        "longest_wait",
        "states",  # of all loops together
        "inputs",
        "widest",  # the most states or inputs of any loop
        "cells",  # slots after which the reservations repeat
        "search_budget",  # tries when looking for a start; 0 where any start can be completed
        *(f"{name}_at" for name in OBSERVED),  # where each slice of the observation starts
        "observation_size",
        "mismatched",  # whether the world differs from the design model, so that surprises are observed
        "delivers",  # whether the chances of delivery are observed
        "shielded",
        "shaped",  # whether there are advantage tables
        "last_stage",  # of those
    ],
    ["slot_price"],  # of the advantage
)

# A field with a shape holds where that array starts in Model.numbers. The loop has n states and m inputs.
LOOP = fields(
    [
        "states",  # of its design model
        "plant_states",  # the first of them; the others are inputs on their way
        "inputs",
        "state_at",  # where its entries start among all loops' states
        "input_at",
        "kind",  # counted from 0
        "longest_wait",
        "A",  # (n, n)
        "B",  # (n, m)
        "Q",  # (n, n)
        "R",  # (m, m)
        "L",  # (actions, m, n)
        "angle_count",
        "angles",  # (angle_count,) the states that wrap
        "limited",
        "input_bounds",  # (2, m) the lowest and the highest
        "whitening",  # (oldest_whitened + 1, n, n) M, with d'Md the normalised innovation squared at that age
        "oldest_whitened",
        "by_slot",  # whether its loss depends on the slot
        "losses",  # (loss_cycle,) the chance of a loss in each slot, or else its mean
        "loss_cycle",
        # Its place in the calendar.
        "cycle",  # the part of its period that matters there
        "first_slot",
        "period_action",
        "start_action",  # its part in a conflict-free start
        "search_order",  # the loop that the search for a start places at this position
        # A lookup scheduler, as in ScoreTable, and the shield.
        "score_first_offset",  # (actions,)
        "score_offset",  # (actions,)
        "score_P",  # (actions, n, n)
        "score_staleness",  # (ages,)
        "oldest_scored",  # the last age that it tells apart
        "shield_P",  # (actions, n, n)
        # The advantages, as in AdvantageTable.
        "advantage_offset",  # (stages, actions)
        "advantage_P",  # (stages, actions, n, n)
        "advantage_staleness",  # (stages, ages)
        "usual",  # (stages, actions)
        "potential",  # (stages, n, n)
        "noisy",  # (actions,)
        "lost_cost",  # (ages,) these two and `loss_rate` are as in SlotCosts
        "slot_values",  # (value_cycle,)
        "value_cycle",
        "ages",
        "oldest",
        *(f"lifted_{name}" for name in "ABQNRW"),  # (longest_wait + 1, ...) as in Lifted
    ],
    ["alpha", "loss_rate"],
)

RUNNING, FINISHED, DIVERGED = range(3)
# `loop` decides next. Slots that pass before the first decision are reported, with their cost, by the first
# step.
CLOCK = fields(["status", "slot", "loop", "reported_slot"], ["unreported_cost"])

PROGRESS = fields(
    [
        "next",  # the slot of its next transmission
        "phase",  # that slot modulo its cycle
        "follower",  # the next loop that is due in the current slot, or the number of loops
        "heard",  # the slot of its last received sample
        "restarted",  # the slot of its last trip, or its first one
        "decisions",
        "repairs",
        "planned",  # its action in a start that is still open
        "tried",  # the search's place among its actions
        "trial",  # the action that the search has booked
    ],
    ["nis", "mean_nis"],  # its last sample's normalised innovation squared ("surprise"), and a fading mean
)


class Model(NamedTuple):
    """What never changes. Python holds arrays here, and helpers get a `view` of them."""

    network: Array  # () NETWORK
    loops: Array  # (loops,) LOOP
    numbers: Array
    waits: Array  # (actions,)
    shifts: Array  # (loops, actions) the wait modulo the loop's cycle, or -1 if it is not the loop's
    distinct_shifts: Array  # the same, with -1 for repeats too


class Controller(NamedTuple):
    """What changes in an episode. Python holds a batch, with its axis in front of each shape."""

    clock: Array  # () CLOCK
    progress: Array  # (loops,) PROGRESS
    predicted: Array  # (states,)
    u: Array  # (inputs,) as held
    drive: Array  # (states,) B u
    scratch: Array  # (widest,)
    calendar: Array  # (cells,) reservations per slot
    mask: Array  # (actions,) int8
