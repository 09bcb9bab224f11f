"""A scenario and its gains, packed for the kernel: what booking and polling share."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from stmpc_gym._kernel.batch import Episodes
from stmpc_gym._kernel.controller.packing import pack_model
from stmpc_gym._kernel.memory import Owner
from stmpc_gym._kernel.outputs import Outcome, Totals
from stmpc_gym._kernel.world.packing import PackedPlants
from stmpc_gym._support.errors import InputError
from stmpc_gym._support.threads import stop_if_abandoned
from stmpc_gym._support.types import BoolArray, Observation
from stmpc_gym._support.values import integer
from stmpc_gym._support.watch import own_use, watcher
from stmpc_gym.design import ControlLaw
from stmpc_gym.scenario import Scenario, observes_alike
from stmpc_gym.simulation._batch import Batch

# From the observations, and which episodes are still running, to an action for each.
Predict = Callable[[Observation, BoolArray], Any]
Progress = Callable[[int], object]  # is called with the slots that have passed since, in all episodes
_WORK = 1e8  # per call into the kernel, so that Ctrl-C is heard and progress is seen
_SURELY_FEW = 256  # environments


def unwatched(slots: int) -> None:
    """Stand in for a `Progress` where nobody is watching."""


def require_functions(scenario: Scenario) -> None:
    """Only episodes need the true plants. A controller can do without a function that a file has lost."""
    for loop in scenario.loops:
        if loop.function and not loop.dynamics:
            raise InputError(
                f'loop "{loop.name}" has the nonlinear plant {loop.function}, which a file cannot hold. '
                f'Give it back with Scenario.load(path, functions={{"{loop.function}": f}}). To simulate '
                "its linearisation instead, remove the key function."
            )


class Simulator(Owner, ABC):
    """A scenario and its gains, ready to run. The environments and the benchmark are built on this."""

    layout: Any  # of its observations

    @own_use()
    def __init__(self, scenario: Scenario, control: ControlLaw, **tables: Any) -> None:
        """The `tables` go to `pack_model`."""
        self.scenario = scenario
        self.control = control
        known = control.model_in(scenario)
        believed = None if observes_alike(known, scenario) else known
        self.model = pack_model(scenario, control, believed=believed, **tables)
        self.plants = PackedPlants(scenario, control, believed)

    @abstractmethod
    def start(self, size: int, *, recorded: int = 0) -> Batch:
        """Make episodes, which have yet to be reset. The last `recorded` slots are kept as a trace."""

    def play(
        self, predict: Predict, seeds: range, recorded: int = 0, progress: Progress = unwatched
    ) -> Batch:
        """Run an episode per seed to its end, step by step. Returns the ended episodes."""
        batch = self.start(len(seeds), recorded=recorded)
        batch.score()
        outcome = batch.reset(seeds)
        while (running := ~(outcome.diverged | outcome.finished)).any():
            outcome = self._step(batch, predict(outcome.observations, running))
            stop_if_abandoned()
            progress(int(outcome.elapsed.sum()))
        return batch

    def roll_out(self, seeds: range, progress: Progress = unwatched) -> Totals:
        """Run an episode per seed in compiled code, under the scheduler that was packed."""
        episodes = self._new_episodes(len(seeds), 0)
        episodes.seed(slice(None), seeds)
        episodes.measure()
        horizon = self.scenario.horizon
        stride = max(1, int(_WORK / (len(seeds) * self.scenario.slot_work)))
        for done in range(0, horizon, stride):
            episodes.roll_out(done == 0, done + stride)
            stop_if_abandoned()
            progress(min(stride, horizon - done) * len(seeds))
        totals = episodes.totals()
        if watching := watcher():
            watching.stepped(int(totals.decisions.sum()), for_scoring=True)
        return totals

    @abstractmethod
    def _episodes(self, size: int, recorded: int) -> Episodes:
        """Make the kernel's state."""

    @abstractmethod
    def _step(self, batch: Any, actions: Any) -> Outcome:
        """Apply actions in the form that a policy returns them."""

    def _new_episodes(self, size: int, recorded: int) -> Any:
        require_functions(self.scenario)
        return self._episodes(self._checked_size(size, recorded), recorded)

    def _checked_size(self, size: int, recorded: int) -> int:
        """Check a number of environments. Memory that is never written is free, so it takes no time."""
        size = integer("the number of environments", size, 1, 10**7)
        needed = size * self._episodes(1, recorded).nbytes() if size > _SURELY_FEW else 0
        try:
            np.empty(needed, np.uint8)
        except MemoryError:
            raise InputError(
                f"{size:,} environments of this scenario need {needed / 2**30:,.1f} GiB, which is more than "
                "this process can get. Use fewer."
            ) from None
        return size
