"""The three forms of an action, and the checks of all that the kernel is given."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete, Tuple

from stmpc_gym._formats.matrices import state_vector
from stmpc_gym._kernel.controller.samples import Sizes
from stmpc_gym._support.errors import InputError, counted, one_of, shown, within
from stmpc_gym._support.types import BoolArray, FloatArray, IntArray
from stmpc_gym.scenario import Loop, Scenario, tracking_of

MODES = ("wait", "hybrid", "box")
A_WAIT = "an index into scenario.waits, not the wait itself"


class Actions:
    """A scenario's actions in one mode. Waits and inputs are checked where they are applied, in `Batch`."""

    def __init__(self, scenario: Scenario | Sizes, mode: str) -> None:
        """With `Sizes`, they are those of any network that fits, whose inputs have no common limits."""
        self.mode = one_of("action", mode, MODES)
        if isinstance(scenario, Sizes):
            self._choices = scenario.waits
            self._bounds = np.outer([-1, 1], np.full(scenario.inputs, np.inf))[:, None]
            return
        self._choices = len(scenario.waits)
        self._bounds = np.zeros((2, len(scenario.loops), most_inputs(scenario)))  # 0 beyond a loop's inputs
        for index, loop in enumerate(scenario.loops if mode != "wait" else ()):
            self._bounds[:, index, : loop.inputs] = _input_range(loop)
            if mode == "box" and not np.isfinite(loop.input_bounds).all():
                raise InputError(
                    f'loop "{loop.name}": action="box" spans the limits of each input, so it needs a finite '
                    "input_limit. Give it one, as in Loop(..., input_limit=5), or input_limit = 5 in its "
                    "file. A built-in task prints as a file with: stmpc-gym scenarios NAME"
                )

    def space(self) -> Any:
        if self.mode == "wait":
            return Discrete(self._choices)
        if self.mode == "box":
            return Box(-1, 1, (1 + self._bounds.shape[2],), np.float32)
        inputs = Box(self._bounds[0].min(axis=0), self._bounds[1].max(axis=0), dtype=np.float64)
        return Tuple((Discrete(self._choices), inputs))

    def decode(self, actions: Any, loops: IntArray) -> tuple[Any, Any]:
        """A batch of actions as the waits' indices and the inputs, if any. `loops` are those that decide."""
        if self.mode == "wait":
            return actions, None
        if self.mode == "hybrid":
            return _pair(actions)
        shares = (
            checked_numbers("action", actions, len(loops), 1 + self._bounds.shape[2]).clip(-1, 1) + 1
        ) / 2
        low, high = self._bounds[:, loops]
        return np.minimum(shares[:, 0] * self._choices, self._choices - 1).astype(int), low + shares[
            :, 1:
        ] * (high - low)

    def decode_one(self, action: Any, loop: int) -> tuple[Any, Any]:
        """The same for one action. Its inputs come as a batch of one."""
        if self.mode == "hybrid":
            wait, inputs = _pair(action)
            return wait, [inputs if np.ndim(inputs) else [inputs]]
        waits, inputs = self.decode([action], np.array([loop]))
        return waits[0], inputs


def _input_range(loop: Loop) -> FloatArray:
    """An action counts from the steady input. Where that moves, it must reach either limit from the other."""
    low, high = loop.input_bounds
    tracking = tracking_of(loop)
    moves = tracking is not None and tracking.U.any(axis=1)
    return np.where(moves, [low - high, high - low], [low, high])


def most_inputs(scenario: Scenario) -> int:
    return max(scenario.loops[kind].inputs for kind in set(scenario.kinds))


def mode_of(actions: Any) -> str:
    """Of a batch of actions, by its form."""
    if isinstance(actions, tuple) and len(actions) == 2 and np.ndim(actions[1]) == 2:
        return "hybrid"
    return "box" if np.ndim(actions) == 2 and np.asarray(actions).dtype.kind == "f" else "wait"


def checked_numbers(what: str, values: Any, rows: int, columns: int) -> FloatArray:
    try:
        given = np.asarray(values)
        result = np.array(given, dtype=np.float64, order="C") if given.dtype.kind in "iuf" else None
    except ValueError:
        result = None
    if result is None:
        raise InputError(f"the {what} is {shown(values)}, but must be an array of real numbers.")
    if result.shape != (rows, columns):
        single = rows == 1 and result.shape[:1] == (1,)
        shapes = (result.shape[1:], (columns,)) if single else (result.shape, (rows, columns))
        raise InputError(f"the {what} has shape {shapes[0]}, but must have {shapes[1]}.")
    if not np.abs(result).max() < 1e30:
        raise InputError(f"the {what} holds NaN, infinity or a number beyond 1e30.")
    return result


def nearest_feasible(scenario: Scenario, actions: IntArray, masks: BoolArray) -> IntArray:
    """What the kernel will make of these actions: the nearest feasible wait, or the shorter of two."""
    waits = np.array(scenario.waits)
    return np.where(masks, np.abs(waits - waits[actions, None]), np.inf).argmin(axis=1)


def _pair(action: Any) -> tuple[Any, Any]:
    if not isinstance(action, tuple | list) or len(action) != 2 or action[1] is None:
        raise InputError(
            f"the action is {shown(action)}, but a hybrid one is a pair: the wait's index, and the input."
        )
    return action[0], action[1]


def checked_starts(scenario: Scenario, states: Any) -> FloatArray:
    """All loops' initial states, end to end."""
    is_list = isinstance(states, list | tuple | np.ndarray) and getattr(states, "ndim", 1) > 0
    if not is_list or len(states) != len(scenario.loops):
        raise InputError(
            f"initial_states is {shown(states)}, but must list one state for each of the "
            f"{counted(len(scenario.loops), 'loop')}."
        )
    vectors = []
    for loop, state in zip(scenario.loops, states, strict=True):
        with within(f'loop "{loop.name}"'):
            vectors += [
                state_vector("its entry of initial_states", state, loop.states),
                np.zeros(loop.delay * loop.inputs),
            ]
    return np.concatenate(vectors)


def checked_actions(actions: Any, shape: tuple[int, ...], choices: int, meaning: str = A_WAIT) -> IntArray:
    """A batch of actions as the kernel takes them."""
    given = np.asarray(actions)
    if given.dtype.kind not in "iu":
        raise InputError(f"the actions are of type {given.dtype}, but must be integers.")
    if given.shape != shape:
        each = "environment" if len(shape) == 1 else "environment and channel"
        raise InputError(f"the actions have shape {given.shape}, but must have {shape}: one per {each}.")
    result = given.astype(np.int64, order="C")
    if result.view(np.uint64).max() >= choices:  # as unsigned numbers, negative ones are large
        raise outside_space(given.flat[result.view(np.uint64).argmax()].item(), choices, meaning)
    return result


def outside_space(action: object, choices: int, meaning: str = A_WAIT) -> InputError:
    return InputError(
        f"action {shown(action)} is outside the action space. An action is an integer from 0 to "
        f"{choices - 1}: {meaning}."
    )


def masked(name: str, wait: int, slot: int, action: int, mask: np.ndarray) -> InputError:
    return InputError(
        f'loop "{name}" cannot wait {wait} (action '
        f"{action}) at slot {slot}: "
        f'it is masked. The feasible actions are {np.flatnonzero(mask).tolist()}; see info["action_mask"].'
    )


def checked_levels(levels: Any, rows: int, loops: int) -> FloatArray:
    """Each loop's level of noise in each row; empty if none is given."""
    if levels is None:
        return np.empty((0, loops))
    try:
        result = np.array(np.broadcast_to(levels, (rows, loops)), dtype=np.float64, order="C")
    except (TypeError, ValueError):
        raise InputError(f"levels is {shown(levels)}, but must have the shape ({rows}, {loops}).") from None
    if not 0 <= result.min(initial=0) <= result.max(initial=0) < 1e30:
        raise InputError("levels must be finite, and not below 0.")
    return result
