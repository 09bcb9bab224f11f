"""The public way to run one policy on given seeds."""

from collections.abc import Callable
from typing import Any

from stmpc_gym._support.errors import warn
from stmpc_gym._support.progress import stage
from stmpc_gym._support.threads import thread_map
from stmpc_gym._support.types import FloatArray
from stmpc_gym.policies._running.entrance import Overrides, evaluator_for
from stmpc_gym.policies._running.evaluator import Predictor
from stmpc_gym.scenario import Scenario, load_task
from stmpc_gym.simulation import Simulator, Totals, Trace


class Runner:
    """Runs one policy on given seeds, under the `control` and `shield` that the policy names.

    Args:
        policy: A `Policy`, an object with Stable-Baselines3's `predict`, or a function of one observation.
        scenario: The network.
        shield: Run it behind the shield, even if it does not ask for that.
    """

    def __init__(self, policy: Any, scenario: Scenario, shield: bool = False) -> None:
        self._evaluator = evaluator_for(policy, load_task(scenario), Overrides(insist_on_shield=shield))
        self.policy = self._evaluator.policy
        self.simulator = self._evaluator.simulator
        self.thread_safe = self._evaluator.thread_safe
        self.chose_inputs = False  # whether an action has come with its input so far

    def parts(self, seeds: range) -> list[range]:
        """Split seeds into batches for `run`.

        A policy that is stepped gets the same batches on any machine, as it may depend on them.

        Args:
            seeds: One seed per episode, as for `env.reset`.

        Returns:
            The batches, in order.
        """
        return self._evaluator.batches(seeds)

    def run(self, seeds: range, report: Callable[[int], object] = int) -> Totals:
        """Run one batch of episodes, on this thread.

        Args:
            seeds: One seed per episode, as for `env.reset`.
            report: Is called now and then with the slots that have passed since, in all episodes together.

        Returns:
            What each episode came to.
        """
        return self._run(seeds, report, None)

    def costs(self, seeds: range) -> FloatArray:
        """Run episodes, on all cores if the policy allows it.

        Args:
            seeds: One seed per episode, as for `env.reset`.

        Returns:
            (episodes,), the cost per slot.
        """
        parts = self.parts(seeds)

        def run(part: range) -> Totals:
            return self._run(part, int, parts[0] if part is parts[-1] else None)

        totals = Totals.join(list(thread_map(run, parts) if self.thread_safe else map(run, parts)))
        for assumption in self._evaluator.assumptions(totals):
            if assumption != self.policy.assumption:  # which the caller can read
                warn(f"the policy is {assumption}.")
        return totals.cost

    def trace(self, seed: int) -> Trace:
        """Run one episode, and record it.

        Args:
            seed: As for `env.reset`.

        Returns:
            Its states, inputs and decisions.
        """
        with stage("running the episode", self.simulator.scenario.horizon) as running:
            trace, self.chose_inputs = self._evaluator.trace(seed, running.advance)
        return trace

    def predictor(self, first_seed: int) -> tuple[Simulator, Predictor]:
        """Prepare to step one batch of episodes yourself.

        Args:
            first_seed: The seed of its first episode.

        Returns:
            The simulator, and the function for its `play`.
        """
        return self._evaluator.predictor(first_seed)

    def _run(self, seeds: range, report: Callable[[int], object], repeat: range | None) -> Totals:
        totals = self._evaluator.run(seeds, report, repeat)
        self.chose_inputs |= bool(totals.chose_inputs.any())
        return totals
