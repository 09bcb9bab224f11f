"""The simulator's controller and a sensor's Kalman filter, on samples from outside."""

import copy
import math
from collections.abc import Mapping
from itertools import product
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from stmpc_gym._formats.matrices import state_vector
from stmpc_gym._numerics.units import wrapped
from stmpc_gym._support.errors import InputError, shown, within
from stmpc_gym._support.types import FloatArray
from stmpc_gym._support.values import integer
from stmpc_gym.benchmark import evaluator_of
from stmpc_gym.policies import Policy
from stmpc_gym.scenario import MAX_TIMED_HORIZON, Scenario, ScenarioLike, tracking_of
from stmpc_gym.simulation import Decider


class Command(NamedTuple):
    """What a loop is told when it has been sampled.

    Attributes:
        input: (inputs,), to hold from now on, in the plant's absolute units.
        wait: The slots until its next sample.
    """

    input: FloatArray
    wait: int


class NetworkManager:
    """Runs a policy on samples from a rig, another simulator or a log. Loops are named by their indices.

    Given an episode's samples and horizon, it makes that episode's decisions. It can be copied or pickled at
    any time, and its memory does not grow.

    A sample with NaN, of the wrong size or from a loop that is not due raises an `InputError`.

    A planner without a horizon counts the slots modulo a common cycle of all `loss.by_slot` lists. If that is
    millions of slots long, it uses a shorter one. It then still knows which slots are good for the deciding
    loop, but may misjudge them for others.

    Args:
        policy: A `Policy` or an `Agent`. With `scenario`, anything that `compare` takes.
        horizon: The slots to run, or None for ever. The policy is then told that the end is far off.
        scenario: The network, if it is not the policy's own.
        control: Other gains, as in `compare`.

    Example:
        >>> from stmpc_gym.policies import SelfTriggeredMPC
        >>> from stmpc_gym.runtime import NetworkManager
        >>> manager = NetworkManager(SelfTriggeredMPC("paper-single"))
        >>> command = manager.step({0: [2.0]})[0]
        >>> command.input.round(2).tolist(), command.wait
        ([-1.39], 1)
    """

    def __init__(
        self,
        policy: Any,
        horizon: int | None = None,
        *,
        scenario: ScenarioLike | None = None,
        control: Any = None,
    ) -> None:
        if scenario is None and not isinstance(scenario := getattr(policy, "scenario", None), Scenario):
            raise InputError(f"{shown(policy)} does not say which network it is for. Pass scenario=.")
        network = Scenario.load(scenario)
        # To run for ever, time is shown as going round in the middle of an episode, in step with any hopping.
        self._cycles = _cycles(policy.scenario if isinstance(policy, Policy) else network)
        endless = max(network.horizon, 4 * (network.waits[-1] + max(self._cycles)))
        self.scenario = network.override(horizon=endless if horizon is None else horizon)
        self.horizon = None if horizon is None else self.scenario.horizon
        evaluator = evaluator_of(policy, self.scenario, control)
        self._decider = Decider(*evaluator.actor(0))
        self._commanded: set[int] = set()  # in the last step

    @property
    def slot(self) -> int:
        """The slot that the next `step` is for, counted from 0."""
        return self._decider.slot

    @property
    def due(self) -> tuple[int, ...]:
        """The loops whose samples are expected in this slot."""
        return () if self.slot == self.horizon else tuple(self._decider.due())

    @property
    def bookings(self) -> tuple[int, ...]:
        """Each loop's next slot. With waking, a `step` can move it, so tell the sensors after each."""
        return tuple(self._decider.bookings())

    def set_setpoint(self, index: int, value: ArrayLike) -> None:
        """Give a loop a setpoint, from this slot's `step` on. With waking, a change also wakes the loop.

        The scenario's own steps are only for simulation. Until it is set, a setpoint is at the equilibrium.

        Args:
            index: The loop's. It must have the key `setpoint`.
            value: One number per output, in absolute units.
        """
        index = self._index(index)
        loop = self.scenario.loops[index]
        with within(f'loop "{loop.name}"'):
            tracking = tracking_of(loop)
            if tracking is None:
                raise InputError("it has no key setpoint, which names the outputs that follow one.")
            absolute = state_vector("its setpoint", value, len(tracking.C), "output")
        self._decider.set_setpoint(index, absolute - tracking.C @ loop.operating_point[0])

    def step(self, samples: Mapping[int, ArrayLike]) -> dict[int, Command]:
        """Decide for every loop that is due, and move on one slot. After an error, nothing has changed.

        Args:
            samples: By loop, its plant's state in absolute units, or its filter's estimate. Leave out a
                sample that was lost.

        Returns:
            A command for each loop that was due.
        """
        if self.slot == self.horizon:
            raise InputError(f"the horizon of {self.horizon} slots is over. For no end, pass horizon=None.")
        if not isinstance(samples, Mapping):
            raise InputError(f"samples is {shown(samples)}, but must be a dict from loop indices to states.")
        loops, due, deviations = self.scenario.loops, self.due, {}
        for key, sample in samples.items():
            with within(f'loop "{loops[index := self._index(key)].name}"'):
                if index not in due:
                    raise InputError(f"it is not due in slot {self.slot}. The loops that are: {list(due)}.")
                deviations[index] = (
                    state_vector("its sample", sample, loops[index].states) - loops[index].operating_point[0]
                )
        decisions = self._decider.step(deviations, self._time).items()
        self._commanded = {index for index, _ in decisions}
        return {index: Command(u + loops[index].operating_point[1], wait) for index, (u, wait) in decisions}

    def unacknowledged(self, loop: int) -> None:
        """Report a lost command, before the next `step`: the loop's actuator has kept its old input.

        Args:
            loop: Its index. It must have got a command in the last step. Its booked slot stands.
        """
        index = self._index(loop)
        if index not in self._commanded:
            raise InputError(f'loop "{self.scenario.loops[index].name}" got no command in the last step.')
        self._decider.unacknowledged(index)

    def restart(self, loop: int) -> None:
        """Report a trip, before this slot's `step`: the loop is back at its equilibrium, and so is its input.

        Args:
            loop: Its index. Its booked slot stands.
        """
        self._decider.restart(self._index(loop))

    def __copy__(self) -> Self:
        return copy.deepcopy(self)

    def _time(self, loop: int) -> int:
        if self.horizon or self.slot < (middle := self.scenario.horizon // 2):
            return self.slot
        return middle + (self.slot - middle) % self._cycles[loop]

    def _index(self, loop: Any) -> int:
        return integer("a loop's index", loop, 0, len(self.scenario.loops) - 1)


def _cycles(network: Scenario) -> list[int]:
    """Per loop, the slots after which its `by_slot` repeats, and as many of the others' as time can show."""
    lengths = [1 if loop.by_slot is None else len(loop.by_slot) for loop in network.loops]
    longest, cycles = MAX_TIMED_HORIZON // 4 - network.waits[-1], {own: own for own in lengths}
    for own, other in product(cycles, repeat=2):
        if (both := math.lcm(cycles[own], other)) <= longest:
            cycles[own] = both
    return [cycles[own] for own in lengths]


class SensorFilter:
    """A loop's steady-state Kalman filter. Update it in every slot, and send its `estimate` as the sample.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        loop: The index of a loop that has a `measurement_variance`.
        state: The plant's state in slot 0, in absolute units; by default its equilibrium. After a trip, make
            a new filter.
    """

    def __init__(self, scenario: ScenarioLike, loop: int, state: ArrayLike | None = None) -> None:
        loops = Scenario.load(scenario).loops
        self._loop = own = loops[integer("loop", loop, 0, len(loops) - 1)]
        self._x = np.zeros(own.model.states)  # from the equilibrium, and then the inputs on their way
        with within(f'loop "{own.name}"'):
            if own.C is None:
                raise InputError("it has no filter. Give it a measurement_variance.")
            if state is not None:
                self._x[: own.states] = state_vector("state", state, own.states) - own.operating_point[0]

    @property
    def estimate(self) -> FloatArray:
        """(states,): of the plant's state, in absolute units."""
        return self._x[: self._loop.states] + self._loop.operating_point[0]

    def update(self, reading: ArrayLike | None, held: ArrayLike) -> FloatArray:
        """Move on one slot.

        Args:
            reading: (outputs,), C x in the new slot, with x in absolute units. None if there is none.
            held: (inputs,), the input that was commanded for the slot that has passed, in absolute units.

        Returns:
            (states,), the new estimate.
        """
        loop, model, (rest, steady) = self._loop, self._loop.model, self._loop.operating_point
        C, n = np.asarray(loop.C), loop.states
        with within(f'loop "{loop.name}"'):
            x = model.A @ self._x + model.B @ (state_vector("held", held, loop.inputs, "input") - steady)
            if reading is not None:
                innovation = state_vector("reading", reading, len(C), "output") - C @ (x[:n] + rest)
                # Where an output is an angle itself, it may be off by whole turns.
                angles = np.eye(n)[list(loop.angles or ())]
                direct = np.flatnonzero((C[:, None] == angles).all(axis=2).any(axis=1)).tolist()
                x[:n] += np.asarray(model.J) @ wrapped(innovation, direct)
        self._x = wrapped(x, loop.angles)
        return self.estimate
