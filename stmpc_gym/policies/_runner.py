"""Running a policy, a model or a function on given seeds, in the fastest way that suits it."""

import copy
import inspect
from collections.abc import Callable
from dataclasses import replace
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
SMALLEST_BATCH = 8  # for a thread. Stepping fewer episodes is mostly Python, so threads would queue up
_OBSERVED = 1_000_000  # numbers per step


class Runner:
    """Runs one policy on given seeds, under the `control` and `shield` that the policy names.

    Args:
        policy: A `Policy`, an object with Stable-Baselines3's `predict`, or a function of one observation.
        scenario: The network.
        shield: Run it behind the shield, even if it does not ask for that.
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
        """Split seeds into batches for `run`.

        A policy that is stepped gets the same batches on any machine, as it may depend on them.

        Args:
            seeds: One seed per episode, as for `env.reset`.

        Returns:
            The batches, in order.
        """
        scenario = self.simulator.scenario
        if self._compiled:
            most = _LOOP_SLOTS // (scenario.horizon * len(scenario.loops))
            return chunks(seeds, max(1, min(-(-len(seeds) // cores()), most)))
        most = max(1, min(256, _OBSERVED // self.simulator.layout.size))
        halves = self.thread_safe and len(seeds) >= 2 * SMALLEST_BATCH
        return chunks(seeds, min(most, -(-len(seeds) // 2)) if halves else most)

    def run(self, seeds: range, report: Callable[[int], object] = int) -> Totals:
        """Run one batch of episodes, on this thread.

        Args:
            seeds: One seed per episode, as for `env.reset`.
            report: Is called now and then with the slots that have passed since, in all episodes together.

        Returns:
            What each episode came to.
        """
        if self._compiled:
            return self.simulator.roll_out(seeds, report)
        totals = self._play(seeds, 0, report).totals()
        return replace(totals, chose_inputs=np.full(len(seeds), self.chose_inputs))

    def costs(self, seeds: range) -> FloatArray:
        """Run episodes, on all cores if the policy allows it.

        Args:
            seeds: One seed per episode, as for `env.reset`.

        Returns:
            (episodes,), the cost per slot.
        """
        parts = (thread_map if self.thread_safe else map)(self.run, self.parts(seeds))
        return Totals.join(list(parts)).cost

    def trace(self, seed: int) -> Trace:
        """Run one episode, and record it.

        Args:
            seed: As for `env.reset`.

        Returns:
            Its states, inputs and decisions.
        """
        seeds = range(seed, seed + 1)
        with stage("running the episode", horizon := self.simulator.scenario.horizon) as running:
            return self._play(seeds, horizon, running.advance).trace()

    def predictor(self, first_seed: int) -> tuple[Simulator, "_Predictor"]:
        """Prepare to step one batch of episodes yourself.

        Args:
            first_seed: The seed of its first episode.

        Returns:
            The simulator, and the function for its `play`.
        """
        policy: Any = self.policy.for_episodes(first_seed) if isinstance(self.policy, Policy) else self.policy
        simulator = self.simulator
        if policy is not self.policy and simulator.control.inputs:  # the seeded copy supplies the inputs too
            simulator = copy.copy(simulator)
            simulator.control = control_of(simulator.scenario, policy)
        return simulator, _Predictor(policy, simulator.layout)

    def _play(self, seeds: range, recorded: int, report: Callable[[int], object]) -> Batch:
        simulator, predict = self.predictor(seeds.start)
        batch = simulator.play(predict, seeds, recorded, report)
        self.chose_inputs |= predict.chose_inputs
        return batch


class _Predictor:
    """Calls a function on each observation, or `predict` on the batch with the arguments that it takes."""

    def __init__(self, policy: Any, layout: ObservationLayout) -> None:
        self._policy, self._layout, self._state, self._first = policy, layout, None, True
        self.chose_inputs, self._takes = False, set[str]()
        if hasattr(policy, "predict"):
            parameters = inspect.signature(policy.predict).parameters
            self._takes = set(parameters) - ({"action_masks"} if isinstance(policy, Policy) else set())
            if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
                self._takes |= {"state", "episode_start", "deterministic"}

    def __call__(self, observations: Observation, running: BoolArray) -> Any:
        if hasattr(self._policy, "predict"):
            offered = {"state": self._state, "episode_start": running & self._first, "deterministic": True}
            if "action_masks" in self._takes:
                offered["action_masks"] = self._layout.masks(observations)
            result = self._policy.predict(
                observations, **{k: v for k, v in offered.items() if k in self._takes}
            )
            actions, self._state = (
                result if isinstance(result, tuple) and len(result) == 2 else (result, None)
            )
        else:
            actions = _call(self._policy, observations, running)
        self._first, self.chose_inputs = False, self.chose_inputs or mode_of(actions) != "wait"
        return actions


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
