"""Running a policy, a model or a function on given seeds, in the fastest way that suits it."""

import inspect
from collections.abc import Callable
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
from stmpc_gym.simulation import ObservationLayout, Simulator, Totals, Trace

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
        self._compiled = isinstance(policy, Lookup) and not policy.overrides(Lookup)
        self.thread_safe = isinstance(policy, Policy) and policy.thread_safe
        self.simulator = Simulator(
            scenario,
            control_of(scenario, getattr(policy, "control", None) or "mpc"),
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
        return self.simulator.play(self._predictor(seeds), seeds, report=report).totals()

    def costs(self, seeds: range) -> FloatArray:
        """Each episode's cost per slot, on all cores if the policy allows it."""
        parts = (thread_map if self.thread_safe else map)(self.run, self.parts(seeds))
        return Totals.join(list(parts)).cost

    def trace(self, seed: int) -> Trace:
        seeds = range(seed, seed + 1)
        with stage("running the episode", horizon := self.simulator.scenario.horizon) as running:
            return self.simulator.play(self._predictor(seeds), seeds, horizon, running.advance).trace()

    def _predictor(self, seeds: range) -> Callable[[Observation, BoolArray], Any]:
        policy: Any = (
            self.policy.for_episodes(seeds.start) if isinstance(self.policy, Policy) else self.policy
        )
        if hasattr(policy, "predict"):
            return _from_model(policy, self.simulator.layout)
        return partial(_call, policy)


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
    results = [
        function(observation) if on else 0 for observation, on in zip(observations, running, strict=True)
    ]
    actions = [result[0] if isinstance(result, tuple) else result for result in results]
    if any(np.ndim(action) for action in actions):
        raise InputError("it returned an array. A function gets one observation and returns one action.")
    return actions
