"""The arguments that every kind of environment takes, and the checks that they share."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from stmpc_gym._errors import InputError, counted, one_of, shown, within
from stmpc_gym._types import FloatArray, IntArray
from stmpc_gym.design import ControlLaw, control_law
from stmpc_gym.design._advantage import advantage
from stmpc_gym.policies import NoiseAware
from stmpc_gym.scenario import Scenario
from stmpc_gym.scenario._matrices import state_vector
from stmpc_gym.scenario._scenario import ScenarioLike
from stmpc_gym.scenario._values import flag
from stmpc_gym.simulation._batch import NO_STARTS
from stmpc_gym.simulation._model import build_model
from stmpc_gym.simulation._structures import Model

_ARGUMENTS = ("scenario", "alpha", "horizon", "max_wait", "control", "reward", "shield", "on_infeasible")


@dataclass(frozen=True)
class Setup:
    scenario: Scenario
    control: ControlLaw
    model: Model
    repairs: bool  # whether a masked action is moved, and not refused


def set_up(
    scenario: ScenarioLike,
    *,
    alpha: float | None = None,
    horizon: int | None = None,
    max_wait: int | None = None,
    control: str | ControlLaw = "mpc",
    reward: str = "cost",
    shield: bool = False,
    on_infeasible: str = "repair",
    **others: Any,
) -> Setup:
    for name in others:
        one_of("argument", name, (*_ARGUMENTS, "render_mode"))
    repairs = one_of("on_infeasible", on_infeasible, ("repair", "raise")) == "repair"
    shaped = one_of("reward", reward, ("cost", "advantage")) == "advantage"
    scenario = Scenario.load(scenario).override(alpha=alpha, horizon=horizon, max_wait=max_wait)
    law = named_control(scenario, control)
    costs = advantage(scenario, law) if shaped else None
    return Setup(
        scenario, law, build_model(scenario, law, shield=flag("shield", shield), advantage=costs), repairs
    )


def named_control(scenario: Scenario, control: str | ControlLaw) -> ControlLaw:
    if isinstance(control, ControlLaw):
        return control
    if not isinstance(control, str):
        raise InputError(
            f'control is {shown(control)}, but must be "mpc", "noise-aware" or a ControlLaw '
            "such as policy.control."
        )
    if one_of("control", control, ("mpc", "noise-aware")) == "mpc":
        return control_law(scenario)
    return NoiseAware(scenario).control


def initial_states(scenario: Scenario, options: Mapping[str, Any] | None) -> FloatArray:
    """All loops' initial states end to end, from `reset`'s options; empty if they give none."""
    for key in options or ():
        one_of("reset option", key, ("initial_states",))
    states = (options or {}).get("initial_states")
    if states is None:
        return NO_STARTS
    if (
        not isinstance(states, list | tuple | np.ndarray)
        or np.isscalar(states)
        or len(states) != len(scenario.loops)
    ):
        raise InputError(
            f"initial_states is {shown(states)}, but must list one state for each of the "
            f"{counted(len(scenario.loops), 'loop')}."
        )
    vectors = []
    for loop, state in zip(scenario.loops, states, strict=True):
        with within(f'loop "{loop.name}"'):
            vectors.append(state_vector("its entry of initial_states", state, loop.states))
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
        f"action {shown(action)} is outside the action space. An action is an integer from 0 "
        f"to {choices - 1}: "
        "an index into scenario.waits, not the wait itself."
    )


def masked(scenario: Scenario, loop: int, slot: int, action: int, mask: np.ndarray) -> InputError:
    return InputError(
        f'loop "{scenario.loops[loop].name}" cannot wait {scenario.waits[action]} (action '
        f"{action}) at slot {slot}: "
        f'it is masked. The feasible actions are {np.flatnonzero(mask).tolist()}; see info["action_mask"].'
    )
