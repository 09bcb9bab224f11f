"""The controller's data. The constant records, NETWORK and LOOP, are declared where they are packed."""

from typing import NamedTuple

from stmpc_gym._kernel.memory import fields
from stmpc_gym._kernel.pointers import Array, Pointer

RUNNING, FINISHED, DIVERGED = range(3)
# `loop` decides next. Slots that pass before the first decision are reported, with their cost, by the first
# step. Only an episode that is scored `measures` its states. `potential` is that of the advantage reward
# under setpoints.
CLOCK = fields(["status", "slot", "loop", "reported_slot", "measures"], ["unreported_cost", "potential"])

PROGRESS = fields(
    [
        "next",  # the slot of its next transmission
        "phase",  # that slot modulo its cycle
        "follower",  # the next loop that is due in the current slot, or the number of loops
        "heard",  # the slot of its last received sample
        "restarted",  # the slot of its last trip, or its first one
        "decided",  # the slot of its last decision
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
    aims: Array  # (len(Aims), states + inputs), if the network `tracks`
    samples: Array  # (states,) the last that were received, squashed; if the observation has `rows`


class Aims(NamedTuple):
    """Of all loops. A loop without a setpoint has 0 as its steady state."""

    setpoints: Pointer  # a loop's lie where its states would
    states: Pointer  # the steady ones that it aims at
    inputs: Pointer
    state_errors: Pointer  # its prediction, less that steady state
    input_errors: Pointer
