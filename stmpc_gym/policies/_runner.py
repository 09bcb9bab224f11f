"""Running a policy, a model or a function on given seeds, in the fastest way that suits it."""

import copy
import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from stmpc_gym._support.errors import InputError, shown
from stmpc_gym._support.progress import stage
from stmpc_gym._support.seeds import chunks
from stmpc_gym._support.threads import cores, thread_map
from stmpc_gym._support.types import BoolArray, FloatArray, Observation
from stmpc_gym.policies._base import Policy, control_of
from stmpc_gym.policies._lookup import Lookup
from stmpc_gym.scenario import Scenario
from stmpc_gym.simulation import Batch, ObservationLayout, Simulator, Totals, Trace, mode_of

_LOOP_SLOTS = 5_000_000  # per batch, so that all cores have work to the end
_OBSERVED = 1_000_000  # numbers per step


class Runner:
    """Runs anything that picks actions, under the `control` and `shield` that it names.

    That is a Policy, an object with Stable-Baselines3's `predict`, or a function of one observation.
    """

    def __init__(self, policy: Any, scenario: Scenario, shield: bool = False) -> None:
        if isinstance(policy, type) or not (hasattr(policy, "predict") or callable(policy)):
            raise InputError(
                f"{shown(policy)} is not a policy. Give an object with predict, or a function of the "
                "observation."
            )
        if isinstance(policy, Policy):
            policy = policy.for_scenario(scenario)
        self.policy: Any = policy
        self._compiled = isinstance(policy, Lookup) and not (
            policy.overrides(Lookup) or policy.control.inputs
        )
        self.thread_safe = isinstance(policy, Policy) and policy.thread_safe
        self.chose_inputs = False  # whether an action has come with its input so far
        self.simulator = Simulator(
            scenario,
            control_of(scenario, policy if getattr(policy, "control", None) else "mpc"),
            shield=shield or bool(getattr(policy, "shield", False)),
            scores=policy.scores if self._compiled else None,
        )

    def parts(self, seeds: range) -> list[range]:
        """Batches for `run`.

        A policy that is stepped gets the same on any machine, as it may depend on them.
        """
        scenario = self.simulator.scenario
        if self._compiled:
            most = _LOOP_SLOTS // (scenario.horizon * len(scenario.loops))
            return chunks(seeds, max(1, min(-(-len(seeds) // cores()), most)))
        most = max(1, min(256, _OBSERVED // self.simulator.layout.size))
        return chunks(seeds, min(most, -(-len(seeds) // 2)) if self.thread_safe else most)

    def run(self, seeds: range, report: Callable[[int], object] = int) -> Totals:
        """One batch.

        `report` hears how many slots have passed since its last call, in all episodes together.
        """
        if self._compiled:
            return self.simulator.roll_out(seeds, report)
        totals = self._play(seeds, 0, report).totals()
        return replace(totals, chose_inputs=np.full(len(seeds), self.chose_inputs))

    def costs(self, seeds: range) -> FloatArray:
        """Each episode's cost per slot, on all cores if the policy allows it."""
        parts = (thread_map if self.thread_safe else map)(self.run, self.parts(seeds))
        return Totals.join(list(parts)).cost

    def trace(self, seed: int) -> Trace:
        seeds = range(seed, seed + 1)
        with stage("running the episode", horizon := self.simulator.scenario.horizon) as running:
            return self._play(seeds, horizon, running.advance).trace()

    def _play(self, seeds: range, recorded: int, report: Callable[[int], object]) -> Batch:
        policy: Any = (
            self.policy.for_episodes(seeds.start) if isinstance(self.policy, Policy) else self.policy
        )
        simulator = self.simulator
        if policy is not self.policy and simulator.control.inputs:  # the seeded copy supplies the inputs too
            simulator = copy.copy(simulator)
            simulator.control = control_of(simulator.scenario, policy)
        own = _from_model(policy, simulator.layout) if hasattr(policy, "predict") else partial(_call, policy)

        def predict(observations: Observation, running: BoolArray) -> Any:
            actions = own(observations, running)
            self.chose_inputs |= mode_of(actions) != "wait"
            return actions

        return simulator.play(predict, seeds, recorded, report)


def _from_model(model: Any, layout: ObservationLayout) -> Callable[[Observation, BoolArray], Any]:
    """Call `predict` on the batch, with those of Stable-Baselines3's arguments that it takes."""
    takes = inspect.signature(model.predict).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in takes.values())
    state, first = None, True

    def predict(observations: Observation, running: BoolArray) -> Any:
        nonlocal state, first
        offered = {"state": state, "episode_start": running & first, "deterministic": True}
        arguments = {name: value for name, value in offered.items() if takes_any or name in takes}
        if "action_masks" in takes and not isinstance(model, Policy):
            arguments["action_masks"] = layout.masks(observations)
        result = model.predict(observations, **arguments)
        actions, state = result if isinstance(result, tuple) and len(result) == 2 else (result, None)
        first = False
        return actions

    return predict


def _call(function: Callable[..., Any], observations: Observation, running: BoolArray) -> Any:
    """A batch of a function's actions. The episodes that have ended get any of them."""
    results = [_action_in(function(observation)) for observation in observations[running]]
    actions = [results[place] for place in np.maximum(np.cumsum(running) - 1, 0)]
    if (
        len(
            {
                (type(action) is tuple, np.shape(action[1] if type(action) is tuple else action))
                for action in actions
            }
        )
        > 1
    ):
        raise InputError("its actions differ in form. Pad inputs with 0 to the most that any loop has.")
    if type(actions[0]) is tuple:
        return [wait for wait, _ in actions], np.array([inputs for _, inputs in actions])
    if np.ndim(actions[0]) and mode_of(actions) != "box":
        raise InputError("it returned an array. A function gets one observation and returns one action.")
    return actions


def _action_in(result: Any) -> Any:
    """A pair is a wait with its input, or else an action with a state, as `predict` returns it."""
    if not isinstance(result, tuple):
        return result
    if (
        len(result) == 2
        and isinstance(result[1], float | np.floating | list | np.ndarray)
        and np.ndim(result[0]) == 0
    ):
        return result[0], np.atleast_1d(result[1])
    return _action_in(result[0])
