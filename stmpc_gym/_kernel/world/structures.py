"""The world's data. The constant record of each plant, PLANT, is declared where it is packed."""

from typing import NamedTuple

from stmpc_gym._kernel.memory import fields
from stmpc_gym._kernel.pointers import Array, Pointer

CONDITION = fields(
    [
        "bad",  # the state of its link
        "loses",  # whether a sample in the coming slot would be lost
        "rough",  # the regime of the coming slot
        "tripped",  # in the last slot
        "trips",
        "command_lost",  # in the last slot
        "saturated",  # slots with an input at its limit
        "failure",  # of its function, until Python has reported it; see integration.py
        "steps_taken",  # of those that its setpoint lists
        "woken",  # by a step in the coming slot
    ],
    [
        "input_cost",  # u'Ru of the held input
        "control_cost",  # so far
        "sampling_cost",
        "level",  # of the last slot's noise, as a multiple of its mean variance
        "assumed_level",  # at its last decision, for the advantage reward
        "correction",  # what that reward is yet to charge
    ],
)

PEAK, SQUARES, SIZES = range(3)  # of each state
NOISE, IMPULSE, LINK, STREAMS = range(4)  # each loop's random streams


class Plants(NamedTuple):
    """What never changes."""

    loops: Array  # (loops,) PLANT
    numbers: Array
    divergence_cost: float  # per slot that is left


class World(NamedTuple):
    """What changes in an episode. Python holds a batch, with its axis in front of each shape."""

    key: Array  # (1,) uint64; all the episode's streams derive from it
    streams: Array  # (loops, STREAMS) uint64
    x: Array  # (states,)
    # (states, 2) each one's largest size so far, and the sum of its squares, if the clock `measures`.
    # A loop with a setpoint sums up its outputs' errors in place of its first states.
    sizes: Array
    conditions: Array  # (loops,) CONDITION


class TruePlants(NamedTuple):
    """What else changes where plants are more than linear and sampled exactly.

    Elsewhere the kernel takes None for this, and is then compiled without all that uses it.
    """

    streams: Array  # (loops, STREAMS) uint64
    parameters: Array  # (all plants' parameters,)
    estimates: Array  # (states,) of the sensors' filters
    actuators: Array  # (len(Actuators), states + inputs), if the network is `actuated`
    setpoint_streams: Array  # (loops,) uint64
    targets: Array  # (len(Targets), states + inputs), if the network `tracks`
    buffers: Array  # (len(Buffers), width)
    width: int  # enough for any loop's


class Actuators(NamedTuple):
    """What the plants get, where that may not be what the controller has chosen."""

    acknowledged: Pointer  # (inputs,) the last command that has arrived
    applied: Pointer  # (inputs,) within the true limits
    drive: Pointer  # (states,) the true B times that


class Targets(NamedTuple):
    """What the cost counts from. A loop without a setpoint has 0."""

    setpoints: Pointer  # a loop's lie where its states would
    states: Pointer  # (states,) the true steady ones
    inputs: Pointer  # (inputs,)


class Buffers(NamedTuple):
    """About the loop that is being moved."""

    deviation: Pointer  # its true next state, less the design model's
    expected: Pointer  # the design model's next state, noise included
    held: Pointer  # its input before a trip
    noise: Pointer  # of its sensor
    innovation: Pointer  # of its filter
    state_error: Pointer  # its true state, less the steady one
    input_error: Pointer
    u: Pointer  # the absolute input of its function
    trial: Pointer  # the state at which Runge-Kutta asks for a slope
    slope: Pointer
    slopes: Pointer  # of a step's stages, or their weighted sum
