"""The one interface for running a policy, and the two ways of running it in our own simulator."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from stmpc_gym._catalog.policies import listing_of
from stmpc_gym._catalog.seeds import chunks
from stmpc_gym._support.tables import format_number
from stmpc_gym._support.threads import cores
from stmpc_gym._support.types import BoolArray, Observation
from stmpc_gym.policies._base import Policy
from stmpc_gym.policies._running.actors import Actor, PolicyActor
from stmpc_gym.policies._schedules import Periodic
from stmpc_gym.simulation import Simulator, Totals, Trace, mode_of

Progress = Callable[[int], object]  # is called with the slots that have passed since, in all episodes
SMALLEST_BATCH = 8  # for a thread. Stepping fewer episodes is mostly Python, so threads would queue up
_LARGEST_BATCH = 256  # that is stepped
_OBSERVED = 1_000_000  # numbers per step
_LOOP_SLOTS = 5_000_000  # per compiled batch, so that all cores have work to the end
_ROUNDING = 1e-4  # a share of the cost. A neural network's last bits depend on the size of its batch


class Evaluator(ABC):
    """Runs one policy on one scenario: from seeds to each episode's totals."""

    thread_safe = False  # whether several batches may run at once
    is_foreign = False  # whether it runs a model or a function, for which `control=` and `shield=` are meant
    schedule: Periodic | None = None  # the periodic schedule that it keeps to, if it keeps to one
    doubts: Sequence[str] = ()  # what had to be assumed about a model's wrappers

    def __init__(self, policy: Policy, simulator: Simulator) -> None:
        self.policy = policy  # for a model or a function, it holds only the gains and the description
        self.simulator = simulator
        self.scenario = simulator.scenario
        self.listing = listing_of(policy)

    @abstractmethod
    def batches(self, seeds: range) -> list[range]:
        """Split seeds into batches for `run`."""

    @abstractmethod
    def run(self, seeds: range, progress: Progress, repeat: range | None = None) -> Totals:
        """Run one batch of episodes.

        The last batch is told the first as `repeat`. Code that we do not know then runs its start again.
        """

    @abstractmethod
    def trace(self, seed: int, progress: Progress) -> tuple[Trace, bool]:
        """Record one episode. Also returns whether the actions came with their inputs."""

    @abstractmethod
    def predictor(self, first_seed: int) -> tuple[Simulator, "Predictor"]:
        """Prepare to step one batch of episodes elsewhere, as the runtime does."""

    def prepare(self) -> None:
        """Get ready in a worker process. It raises if the user's objects have not survived the way there."""
        return

    def assumptions(self, totals: Totals | None = None, chose_inputs: bool = False) -> list[str]:
        """List what had to be assumed. Each completes the sentence "The policy is ..."."""
        if totals is not None:
            chose_inputs = bool(totals.chose_inputs.any())
        about_gains = [] if chose_inputs else [self.policy.assumption]
        about_drift = [] if totals is None else [_drift(totals)]
        return [each for each in (*about_gains, *self.doubts, *about_drift) if each]


def _drift(totals: Totals) -> str:
    """Describe an episode that cost something else when it was run again, if there is one."""
    before = totals.cost[: len(totals.cost_again)]
    changed = np.flatnonzero(np.abs(totals.cost_again - before) > _ROUNDING * before)
    if not changed.size:
        return ""
    first, again = (format_number(costs[changed[0]]) for costs in (before, totals.cost_again))
    return (
        f"assumed to draw random numbers, since an episode that cost {first} cost {again} when it was run "
        "again; if it draws none, then it or a wrapper went on adapting while it was scored, and must be "
        "frozen"
    )


def completed(totals: Totals, chose_inputs: bool, again: Totals | None = None) -> Totals:
    """Fill in what only an evaluator knows. `again` is a second run of the first episodes."""
    return replace(
        totals,
        chose_inputs=np.full(len(totals.diverged), chose_inputs),
        cost_again=np.zeros(0) if again is None else again.cost,
    )


class Predictor:
    """The function that `Simulator.play` steps by. It carries a policy's memory through one batch."""

    def __init__(self, actor: Actor, policy: Policy) -> None:
        self._actor = actor
        self._policy = policy
        self._state = None
        self._is_first = True
        self.returned_inputs = False

    def __call__(self, observations: Observation, running: BoolArray) -> Any:
        starts = running & self._is_first
        actions, self._state = self._actor.act(self._policy, observations, running, self._state, starts)
        self._is_first = False
        self.returned_inputs = self.returned_inputs or mode_of(actions) != "wait"
        return actions


class SteppedEvaluator(Evaluator):
    """Asks an actor for every decision. If it `may_drift`, its first episode is run again at the end."""

    def __init__(self, policy: Policy, simulator: Simulator, actor: Actor, may_drift: bool = False) -> None:
        super().__init__(policy, simulator)
        self._actor = actor
        self._may_drift = may_drift
        self.thread_safe = _is_thread_safe(policy)

    def batches(self, seeds: range) -> list[range]:
        # They are the same on any machine, since a policy's random numbers may depend on them.
        size = max(1, min(_LARGEST_BATCH, _OBSERVED // self.simulator.layout.size))
        if self.thread_safe and len(seeds) >= 2 * SMALLEST_BATCH:
            size = min(size, math.ceil(len(seeds) / 2))
        return chunks(seeds, size)

    def run(self, seeds: range, progress: Progress, repeat: range | None = None) -> Totals:
        simulator, predict = self.predictor(seeds.start)
        totals = simulator.play(predict, seeds, 0, progress).totals()
        again = None
        if repeat and self._may_drift:
            again = self.run(repeat[:1], lambda slots: None)
        return completed(totals, self._chose_inputs(predict), again)

    def trace(self, seed: int, progress: Progress) -> tuple[Trace, bool]:
        simulator, predict = self.predictor(seed)
        batch = simulator.play(predict, range(seed, seed + 1), self.scenario.horizon, progress)
        return batch.trace(), self._chose_inputs(predict)

    def predictor(self, first_seed: int) -> tuple[Simulator, Predictor]:
        seeded = self.policy.for_episodes(first_seed)
        simulator = self.simulator
        if seeded is not self.policy and simulator.control.inputs:  # the seeded copy supplies the inputs too
            simulator = copy.copy(simulator)
            simulator.control = replace(seeded._law, believed=simulator.control.believed)
        return simulator, Predictor(self._actor, seeded)

    def _chose_inputs(self, predict: Predictor) -> bool:
        """Whether inputs were held that its control law does not stand for."""
        return predict.returned_inputs and not self.simulator.control.inputs


def _is_thread_safe(policy: Policy) -> bool:
    """A class's promise covers neither a method that was replaced on the object, nor another's inputs."""
    has_replaced_methods = any(callable(getattr(type(policy), name, None)) for name in vars(policy))
    borrows_inputs = getattr(policy.control, "inputs", None) is not None
    return bool(policy.thread_safe) and not has_replaced_methods and not borrows_inputs


class CompiledEvaluator(SteppedEvaluator):
    """Runs whole episodes inside the kernel, by the simulator's table or rule. Only a trace is stepped."""

    def __init__(self, policy: Policy, simulator: Simulator) -> None:
        super().__init__(policy, simulator, PolicyActor(policy))
        self.thread_safe = True  # no Python code decides
        self.listing = self.listing._replace(repeatable=True, decides_by="table")
        self.schedule = policy if isinstance(policy, Periodic) else None

    def batches(self, seeds: range) -> list[range]:
        most = _LOOP_SLOTS // (self.scenario.horizon * len(self.scenario.loops))
        per_core = math.ceil(len(seeds) / cores())
        return chunks(seeds, max(1, min(per_core, most)))

    def run(self, seeds: range, progress: Progress, repeat: range | None = None) -> Totals:
        return completed(self.simulator.roll_out(seeds, progress), chose_inputs=False)
