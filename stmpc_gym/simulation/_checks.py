"""Actions and initial states, checked before the kernel gets them."""

from typing import Any

import numpy as np

from stmpc_gym._formats.matrices import state_vector
from stmpc_gym._support.errors import InputError, counted, shown, within
from stmpc_gym._support.types import FloatArray, IntArray
from stmpc_gym.scenario import Scenario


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


def checked_actions(actions: Any, count: int, choices: int) -> IntArray:
    """A batch of actions as the kernel takes them."""
    given = np.asarray(actions)
    if given.dtype.kind not in "iu":
        raise InputError(f"the actions are of type {given.dtype}, but must be integers.")
    if given.shape != (count,):
        raise InputError(
            f"the actions have shape {given.shape}, but must have ({count},): one per environment."
        )
    result = given.astype(np.int64)
    if result.view(np.uint64).max() >= choices:  # as unsigned numbers, negative ones are large
        raise outside_space(given[result.view(np.uint64).argmax()].item(), choices)
    return result


def outside_space(action: object, choices: int) -> InputError:
    return InputError(
        f"action {shown(action)} is outside the action space. An action is an integer from 0 to "
        f"{choices - 1}: an index into scenario.waits, not the wait itself."
    )


def masked(scenario: Scenario, loop: int, slot: int, action: int, mask: np.ndarray) -> InputError:
    return InputError(
        f'loop "{scenario.loops[loop].name}" cannot wait {scenario.waits[action]} (action '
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
