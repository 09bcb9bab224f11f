"""The observation of samples: what was received, sent and booked, with a row per loop."""

from typing import NamedTuple

from stmpc_gym._kernel.compiler import inline, no_inline
from stmpc_gym._kernel.controller.observation import remaining, squash
from stmpc_gym._kernel.controller.setpoints import aims_of
from stmpc_gym._kernel.controller.structures import Controller, Model
from stmpc_gym._kernel.memory import end_to_end
from stmpc_gym._kernel.pointers import Pointer, at, no_vectorize, record
from stmpc_gym.scenario import Scenario, tracking_of

SCALARS = ("present", "deciding", "turn", "age", "countdown", "wait")  # the first columns of a row
PRESENT, DECIDING, TURN, AGE, COUNTDOWN, WAIT, SAMPLE = range(len(SCALARS) + 1)
SLOTS = 16  # the unit of its times


class Sizes(NamedTuple):
    """What an observation has room for.

    Attributes:
        loops: Its rows.
        states: Of a loop's plant.
        inputs: Of a loop.
        waits: The entries of its mask.
        outputs: Of a loop's setpoint.
    """

    loops: int
    states: int
    inputs: int
    waits: int
    outputs: int = 0


class SampleForm(NamedTuple):
    sizes: Sizes
    by_wait: bool  # whether entry a of the mask is for the wait a + 1, and not for the scenario's wait a

    @property
    def columns(self) -> dict[str, slice]:
        """The one definition of a row."""
        sizes = self.sizes
        widths = dict.fromkeys(SCALARS, 1) | {
            "sample": sizes.states,
            "input": sizes.inputs,
            "setpoint": sizes.outputs,
        }
        return dict(zip(widths, end_to_end(list(widths.values())), strict=True))

    @property
    def width(self) -> int:
        return self.columns["setpoint"].stop

    @property
    def size(self) -> int:
        return self.sizes.loops * self.width + self.sizes.waits + 1


def sizes_of(scenario: Scenario) -> Sizes:
    """The least that hold a scenario, with an entry of the mask for each wait up to its longest."""
    loops = [scenario.loops[kind] for kind in set(scenario.kinds)]
    return Sizes(
        loops=len(scenario.loops),
        states=max(loop.states for loop in loops),
        inputs=max(loop.inputs for loop in loops),
        waits=scenario.waits[-1],
        outputs=max(len(own.C) if (own := tracking_of(loop)) else 0 for loop in loops),
    )


@no_inline
def observe_samples(model: Model, controller: Controller, out: Pointer) -> None:
    """Every sample is followed by a decision in its slot, so this also keeps those that have just arrived."""
    network, slot = model.network, controller.clock.slot
    for i in range(network.observation_size):
        out[i] = 0.0
    for index in range(network.loops):
        _observe_loop(model, controller, index, at(out, index * network.row_width))
    mask = at(out, network.rows * network.row_width)
    for action in range(network.actions):
        no_vectorize()
        mask[model.waits[action] - 1 if network.by_wait else action] = controller.mask[action]
    out[network.observation_size - 1] = remaining(model, slot)


@inline
def _observe_loop(model: Model, controller: Controller, index: int, row: Pointer) -> None:
    network, slot = model.network, controller.clock.slot
    loop, progress = record(model.loops, index), record(controller.progress, index)
    row[PRESENT] = 1.0
    row[DECIDING] = index == controller.clock.loop
    row[TURN] = squash(network.loops / network.channels / SLOTS)
    row[AGE] = squash((slot - progress.heard) / SLOTS)
    row[COUNTDOWN] = squash((progress.next - slot) / SLOTS)
    row[WAIT] = squash((progress.next - progress.decided) / SLOTS)
    for i in range(loop.plant_states):
        no_vectorize()
        if progress.heard == slot:
            controller.samples[loop.state_at + i] = squash(controller.predicted[loop.state_at + i])
        row[SAMPLE + i] = controller.samples[loop.state_at + i]
    for i in range(loop.inputs):
        no_vectorize()
        row[network.input_column + i] = squash(controller.u[loop.input_at + i])
    for i in range(loop.tracked):
        no_vectorize()
        row[network.setpoint_column + i] = squash(aims_of(model, controller).setpoints[loop.state_at + i])
