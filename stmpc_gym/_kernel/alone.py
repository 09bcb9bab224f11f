"""The controller without a world, for samples that come from outside. Arguments are trusted."""

from typing import Any

import numpy as np

from stmpc_gym._kernel.compiler import entry
from stmpc_gym._kernel.controller import loops
from stmpc_gym._kernel.controller.observation import observe, observe_steady_states
from stmpc_gym._kernel.controller.packing import new_controllers
from stmpc_gym._kernel.controller.samples import observe_samples
from stmpc_gym._kernel.controller.setpoints import aim, take_setpoint
from stmpc_gym._kernel.controller.structures import Controller, Model
from stmpc_gym._kernel.linear import wrap_angles
from stmpc_gym._kernel.memory import Owner
from stmpc_gym._kernel.pointers import Array, at, int64, record, split, view
from stmpc_gym._kernel.world.integration import nominal_slot
from stmpc_gym._kernel.world.packing import PackedPlants
from stmpc_gym._kernel.world.structures import Buffers, Plants
from stmpc_gym._support.types import FloatArray, Observation

_START, _RECEIVE, _RESTART, _OFFER, _DECIDE, _KEEP, _SETPOINT, _TICK = range(8)
_NOTHING = np.empty(0)
_HUGE = 1e30  # a prediction stops here, so that it stays finite however long no sample comes


class ControllerAlone(Owner):
    """Of `plants`, only the nominal functions are used, to predict with."""

    def __init__(self, model: Model, plants: PackedPlants) -> None:
        self._model, self._plants, self._buffers = model, plants, plants.new_buffers()
        self._state = new_controllers(model, 1)
        self._run(_START, values=np.zeros(model.network["states"]))

    @property
    def slot(self) -> int:
        return int(self._state.clock["slot"][0])

    def due(self) -> list[int]:
        return np.flatnonzero(self._state.progress["next"][0] == self.slot).tolist()

    def bookings(self) -> list[int]:
        """Each loop's next slot."""
        return list(self._state.progress["next"][0].tolist())

    def held(self) -> FloatArray:
        """All loops' inputs, end to end."""
        return self._state.u[0].copy()

    def predicted(self) -> FloatArray:
        """All loops' predictions, end to end."""
        return self._state.predicted[0].copy()

    def receive(self, loop: int, sample: FloatArray) -> None:
        """A due loop's plant states. The inputs on their way are the controller's own."""
        own = self._model.loops[loop]
        whole = self._state.predicted[0, own["state_at"] :][: own["states"]].copy()
        whole[: len(sample)] = sample
        self._run(_RECEIVE, loop, values=whole)

    def restart(self, loop: int) -> None:
        self._run(_RESTART, loop)

    def take_setpoint(self, loop: int, setpoint: FloatArray) -> None:
        self._run(_SETPOINT, loop, values=setpoint)

    def offer(self, loop: int) -> Observation:
        """Make it this due loop's turn. Returns a batch of its observation; `decide` must follow."""
        observation = np.empty((1, self._model.network["observation_size"]), np.float32)
        self._run(_OFFER, loop, out=observation)
        return observation

    def decide(self, loop: int, action: int, inputs: FloatArray | None) -> None:
        self._run(_DECIDE, loop, action, _NOTHING if inputs is None else inputs)

    def tick(self) -> None:
        self._run(_TICK)

    def keep(self, loop: int, held: FloatArray, predicted: FloatArray) -> None:
        """Run a loop through the last slot again, from what was `predicted`, under what it `held` before."""
        own = self._model.loops[loop]
        states = slice(own["state_at"], own["state_at"] + own["states"])
        self._state.predicted[0, states] = predicted[states]
        self._run(_KEEP, loop, values=held[own["input_at"] :][: own["inputs"]].copy())

    def saved(self) -> Controller:
        return Controller(*map(np.copy, self._state))

    def restore(self, saved: Controller) -> None:
        self._state = saved

    def _run(
        self, what: int, loop: int = 0, action: int = 0, values: Any = _NOTHING, out: Any = None
    ) -> None:
        arrays = self._model[:], self._state[:], self._plants.plants[:]
        _operate(
            arrays,
            self._buffers,
            what,
            loop,
            action,
            values,
            np.empty((0, 0), np.float32) if out is None else out,
        )


@entry
def _operate(
    arrays: tuple, scratch: Array, what: int, index: int, action: int, values: Array, out: Array
) -> None:
    model, controller = view(Model, arrays[0], None), view(Controller, arrays[1], 0)
    loop, progress, given = record(model.loops, index), record(controller.progress, index), at(values, 0)
    if what == _START:
        loops.start(model, controller, given)
    elif what == _RECEIVE:
        wrap_angles(loop.angle_count, at(model.numbers, loop.angles), given)
        loops.weigh_innovation(model, controller, loop, progress, given)
        loops.receive(loop.states, controller, loop, progress, given, True)
    elif what == _RESTART:
        loops.restart(controller, loop, progress, controller.clock.slot)
    elif what == _OFFER:
        controller.clock.loop = index
        if model.network.tracks:
            aim(model, controller, int64(0), model.network.loops)
        loops.offer(model, controller)
        if model.network.rows:
            observe_samples(model, controller, at(out, 0))
        else:
            observe(model, controller, at(out, 0))
        if model.network.tracks and not model.network.rows:
            observe_steady_states(model, controller, at(out, 0))
    elif what == _SETPOINT:
        take_setpoint(model, controller, index, given)
    elif what == _DECIDE:
        loops.decide(model, controller, action, given, values.size > 0)
    else:
        plants, buffers = view(Plants, arrays[2], None), split(Buffers, at(scratch, 0), scratch.shape[1])
        if what == _KEEP:
            loops.keep_input(model, controller, loop, given)
        for each in range(index, index + 1) if what == _KEEP else range(model.network.loops):
            loop = record(model.loops, each)
            predicted = at(controller.predicted, loop.state_at)
            if loop.angle_count:
                nominal_slot(model, plants, buffers, each, at(controller.u, loop.input_at), predicted)
            else:
                loops.predict(loop.states, model, controller, loop)
            for i in range(loop.states):
                predicted[i] = min(max(predicted[i], -_HUGE), _HUGE)
        controller.clock.slot += what == _TICK
