"""The one interface for running a policy, and the two ways of running it in our own simulator."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from stmpc_gym._catalog.policies import listing_of
from stmpc_gym._catalog.seeds import chunks
from stmpc_gym._support.threads import cores, thread_map
from stmpc_gym._support.types import FloatArray
from stmpc_gym.policies._base import BasePolicy
from stmpc_gym.policies._running.actors import Actor
from stmpc_gym.policies._running.setting import Setting
from stmpc_gym.simulation import Progress, Simulator, Totals, Trace, unwatched

SMALLEST_BATCH = 8  # for a thread. Stepping fewer episodes is mostly Python, so threads would queue up
_LARGEST_BATCH = 256  # that is stepped
_OBSERVED = 1_000_000  # numbers per step
_LOOP_SLOTS = 5_000_000  # per compiled batch, so that all cores have work to the end
_ROUNDING = 1e-4  # a share of the cost. A neural network's last bits depend on the size of its batch


@dataclass(frozen=True)
class Evaluation:
    """What a policy's episodes came to."""

    totals: Totals
    chose_inputs: bool = False  # whether its actions came with their inputs
    repeats: bool = True  # false if an episode cost something else when it was run again
    solver_failed: bool = False

    @property
    def cost(self) -> FloatArray:
        return self.totals.cost

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        return cls(
            totals=Totals.join([part.totals for part in parts]),
            chose_inputs=any(part.chose_inputs for part in parts),
            repeats=all(part.repeats for part in parts),
            solver_failed=any(part.solver_failed for part in parts),
        )


def costs_agree(first: Totals, again: Totals) -> bool:
    """Whether episodes that were run `again` have cost what they did at first."""
    return np.allclose(again.cost, first.cost[: len(again.cost)], rtol=_ROUNDING, atol=0)


class Evaluator(ABC):
    """Runs one policy in one setting: from seeds to each episode's totals."""

    thread_safe = False  # whether several batches may run at once

    def __init__(self, setting: Setting, policy: BasePolicy | None) -> None:
        """`policy` is None for a model or a function."""
        self.setting = setting
        self.scenario = setting.scenario
        self.policy = policy
        self.description = policy.description if policy else ""
        self.listing = listing_of(policy)

    @abstractmethod
    def batches(self, seeds: range) -> list[range]:
        """Split seeds into batches for `run`."""

    @abstractmethod
    def run(self, seeds: range, progress: Progress = unwatched, recheck: bool = False) -> Evaluation:
        """Run one batch of episodes. With `recheck`, code that we do not know then runs the first again."""

    @abstractmethod
    def trace(self, seed: int, progress: Progress = unwatched) -> tuple[Trace, bool]:
        """Record one episode. Also returns whether the actions came with their inputs."""

    @abstractmethod
    def actor(self, first_seed: int) -> tuple[Simulator, Actor]:
        """Prepare to step one batch of episodes, here or in the runtime."""

    def prepare(self) -> None:
        """Get ready in a worker process. It raises if the user's objects have not survived the way there."""
        return

    def evaluate(self, seeds: range) -> Evaluation:
        """Run any number of episodes, on all cores if the policy allows it."""
        mapped = thread_map if self.thread_safe else map
        return Evaluation.join(list(mapped(self.run, self.batches(seeds))))

    def costs(self, seeds: range) -> FloatArray:
        return self.evaluate(seeds).cost


class SteppedEvaluator(Evaluator):
    """Asks an actor for every decision. `new_actor` makes one from the first seed of its batch."""

    def __init__(
        self,
        setting: Setting,
        policy: BasePolicy | None,
        new_actor: Callable[[int], Actor],
        simulator: Simulator,
    ) -> None:
        super().__init__(setting, policy)
        self._new_actor = new_actor
        self._simulator = simulator
        if policy and not policy.control.inputs:  # a promise does not cover another policy's inputs
            self.thread_safe = self.listing.thread_safe or bool(policy.thread_safe)

    def batches(self, seeds: range) -> list[range]:
        # They are the same on any machine, since a policy's random numbers may depend on them.
        size = max(1, min(_LARGEST_BATCH, _OBSERVED // self._simulator.layout.size))
        if self.thread_safe and len(seeds) >= 2 * SMALLEST_BATCH:
            size = min(size, math.ceil(len(seeds) / 2))
        return chunks(seeds, size)

    def run(self, seeds: range, progress: Progress = unwatched, recheck: bool = False) -> Evaluation:
        simulator, actor = self.actor(seeds.start)
        totals = simulator.play(actor, seeds, 0, progress).totals()
        repeats = True
        if recheck and self.policy is None and not self.listing.repeatable:
            repeats = costs_agree(totals, self.run(seeds[:1]).totals)
        return Evaluation(totals, actor.chose_inputs, repeats, actor.has_failed)

    def trace(self, seed: int, progress: Progress = unwatched) -> tuple[Trace, bool]:
        simulator, actor = self.actor(seed)
        batch = simulator.play(actor, range(seed, seed + 1), self.scenario.horizon, progress)
        return batch.trace(), actor.chose_inputs

    def actor(self, first_seed: int) -> tuple[Simulator, Actor]:
        actor = self._new_actor(first_seed)
        simulator = self._simulator
        if actor.law and actor.law.inputs:
            simulator = copy.copy(simulator)
            simulator.control = replace(actor.law, believed=simulator.control.believed)
        return simulator, actor


class CompiledEvaluator(SteppedEvaluator):
    """Runs whole episodes inside the kernel, by the simulator's table or rule. Only a trace is stepped."""

    def batches(self, seeds: range) -> list[range]:
        most = _LOOP_SLOTS // (self.scenario.horizon * len(self.scenario.loops))
        per_core = math.ceil(len(seeds) / cores())
        return chunks(seeds, max(1, min(per_core, most)))

    def run(self, seeds: range, progress: Progress = unwatched, recheck: bool = False) -> Evaluation:
        return Evaluation(self._simulator.roll_out(seeds, progress))
