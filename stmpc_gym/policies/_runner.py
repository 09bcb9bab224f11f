"""Running a policy on given seeds, in the fastest way that suits it."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from stmpc_gym._support.catalog import chunks
from stmpc_gym._support.parallel import cores, thread_map
from stmpc_gym._support.progress import stage
from stmpc_gym._support.types import BoolArray, FloatArray, Observation
from stmpc_gym.policies._base import Asker, Policy, control_of, wants_features
from stmpc_gym.policies._entrance import as_policy
from stmpc_gym.scenario import Scenario
from stmpc_gym.simulation import Batch, Simulator, Totals, Trace, mode_of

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
        self.policy = policy = as_policy(policy, scenario)
        table = policy._as_lookup()
        self._compiled = table is not None
        self.thread_safe = policy.thread_safe
        self.chose_inputs = False  # whether an action has come with its input so far
        self.simulator = Simulator(
            scenario,
            control_of(scenario, policy),
            shield=shield or bool(policy.shield),
            scores=table.scores if self._compiled else None,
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
        if own := self.policy._as_own_env():
            return chunks(seeds, own.part_size)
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
        if own := self.policy._as_own_env():
            totals, self.chose_inputs = own.play(seeds, False, report).totals, own.setting.action != "wait"
        else:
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
            if own := self.policy._as_own_env():
                self.chose_inputs = own.setting.action != "wait"
                return own.play(seeds, True, running.advance).trace
            return self._play(seeds, horizon, running.advance).trace()

    def predictor(self, first_seed: int) -> tuple[Simulator, "_Predictor"]:
        """Prepare to step one batch of episodes yourself.

        Args:
            first_seed: The seed of its first episode.

        Returns:
            The simulator, and the function for its `play`.
        """
        policy, simulator = self.policy.for_episodes(first_seed), self.simulator
        if policy is not self.policy and simulator.control.inputs:  # the seeded copy supplies the inputs too
            simulator = copy.copy(simulator)
            simulator.control = control_of(simulator.scenario, policy)
        return simulator, _Predictor(policy)

    def _play(self, seeds: range, recorded: int, report: Callable[[int], object]) -> Batch:
        simulator, predict = self.predictor(seeds.start)
        batch = simulator.play(predict, seeds, recorded, report)
        self.chose_inputs |= predict.chose_inputs
        return batch


class _Predictor:
    """Carries a policy's memory through one batch of episodes."""

    def __init__(self, policy: Policy) -> None:
        self._ask, self._features = Asker(policy), policy._own_features if wants_features(policy) else None
        self._state, self._first, self.chose_inputs = None, True, False

    def __call__(self, observations: Observation, running: BoolArray) -> Any:
        seen = self._features(observations) if self._features else observations
        offered = {"state": self._state, "episode_start": running & self._first}
        offered |= {"running": running} if "running" in self._ask.takes else {}
        actions, self._state = self._ask(seen, None, **offered)
        self._first, self.chose_inputs = False, self.chose_inputs or mode_of(actions) != "wait"
        return actions
