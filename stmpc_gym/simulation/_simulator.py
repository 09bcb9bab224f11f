"""A scenario and its gains, packed for the kernel."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stmpc_gym._kernel.batch import Episodes
from stmpc_gym._kernel.controller.packing import pack_model
from stmpc_gym._kernel.memory import Owner
from stmpc_gym._kernel.outputs import Totals
from stmpc_gym._kernel.prediction import nominal_slots
from stmpc_gym._kernel.schedulers.forecast import choose
from stmpc_gym._kernel.world.packing import PackedPlants
from stmpc_gym._support.errors import InputError, warn
from stmpc_gym._support.threads import stop_if_abandoned
from stmpc_gym._support.types import BoolArray, FloatArray, IntArray, Observation
from stmpc_gym._support.values import integer
from stmpc_gym.design import Advantage, ControlLaw, GainTable, ScoreTable, designers
from stmpc_gym.scenario import Scenario
from stmpc_gym.simulation._actions import Actions, checked_numbers, mode_of
from stmpc_gym.simulation._batch import Batch
from stmpc_gym.simulation._layout import ObservationLayout

Report = Callable[[int], object]
_WORK = 1e8  # per call into the kernel, so that Ctrl-C is heard and progress is seen


def _ignore(slots: int) -> None:
    """Nobody is watching."""


class Simulator(Owner):
    """A scenario and its gains, ready to run. The environments and the benchmark are built on this.

    Args:
        scenario: The network.
        control: The gains.
        shield: Also mask the waits that would break the paper's stability proof.
        advantage: Reward minus these advantages, and not minus the cost.
        scores: A scheduler as one table per loop, for `roll_out` and `choose`.
    """

    def __init__(
        self,
        scenario: Scenario,
        control: ControlLaw,
        *,
        shield: bool = False,
        advantage: Advantage | None = None,
        scores: Sequence[ScoreTable] | None = None,
    ) -> None:
        control.check_fit(scenario)
        self.scenario, self.control, self.shield = scenario, control, shield
        if shield or scores is not None:
            control.require_gains("the shield" if shield else "a rollout")
        self.layout = ObservationLayout(scenario)
        guard = _shield_tables(scenario, control) if shield else None
        self._model = pack_model(scenario, control, shield=guard, scores=scores, advantage=advantage)
        self._plants, self._has_scores = PackedPlants(scenario, control), scores is not None
        for name in {loop.function for loop in scenario.loops if loop.function and not loop.dynamics}:
            warn(
                f"a file cannot hold the function {name}, so its linearisation is simulated in its place. "
                "For the plant itself, build the loop with Loop.from_function."
            )

    def start(self, size: int, *, repairs: bool = True, recorded: int = 0) -> Batch:
        """Make episodes to step.

        Args:
            size: How many.
            repairs: Whether a masked action is moved, or raises `InputError`.
            recorded: How many of the last slots are kept as a trace.

        Returns:
            The episodes, which have yet to be reset.
        """
        size = integer("the number of environments", size, 1, 10**7)
        recorded = integer("recorded", recorded, 0, 10**9)
        return Batch(
            self.scenario,
            Episodes(self._model, self._plants, size, recorded),
            repairs,
            recorded,
            self.control.inputs,
        )

    def play(
        self,
        predict: Callable[[Observation, BoolArray], Any],
        seeds: range,
        recorded: int = 0,
        report: Report = _ignore,
    ) -> Batch:
        """Run episodes to their ends, step by step.

        Args:
            predict: `predict(observations, running)` gives an action per episode, in any of the three forms.
                `running` is false where an episode has ended.
            seeds: One seed per episode, as for `env.reset`.
            recorded: As in `start`.
            report: Is called now and then with the slots that have passed since, in all episodes together.

        Returns:
            The ended episodes.
        """
        batch = self.start(len(seeds), recorded=recorded)
        outcome, forms = batch.reset(seeds), cache(partial(Actions, self.scenario))
        while (running := ~(outcome.diverged | outcome.finished)).any():
            actions = predict(outcome.observations, running)
            waits, inputs = forms(mode_of(actions)).decode(actions, outcome.loop)
            outcome = batch.step(waits, inputs=inputs)
            stop_if_abandoned()
            report(int(outcome.elapsed.sum()))
        return batch

    def roll_out(self, seeds: range, report: Report = _ignore) -> Totals:
        """Run whole episodes under the scores, in compiled code.

        Args:
            seeds: One seed per episode, as for `env.reset`.
            report: Is called now and then with the slots that have passed since, in all episodes together.

        Returns:
            What each episode came to.
        """
        self._require_scores()
        integer("the number of seeds", len(seeds), 1, 10**8)
        integer("seed", min(seeds[0], seeds[-1]), 0, 2**64 - 1)
        episodes = Episodes(self._model, self._plants, len(seeds))
        episodes.seed(slice(None), seeds)
        horizon, stride = self.scenario.horizon, max(1, int(_WORK / (len(seeds) * self.scenario.slot_work)))
        for done in range(0, horizon, stride):
            episodes.roll_out(done == 0, done + stride)
            stop_if_abandoned()
            report(min(stride, horizon - done) * len(seeds))
        return episodes.totals()

    def choose(self, observations: ArrayLike, masks: ArrayLike | None = None) -> IntArray:
        """Decide by the scores, as `roll_out` does.

        Args:
            observations: (size,), or (batch, size).
            masks: (batch, waits). It narrows the mask that the observation holds.

        Returns:
            (batch,), the actions.
        """
        self._require_scores()
        batch = self.layout.as_batch(observations)
        return choose(self._model, batch, self.layout.masks(batch, masks))

    def predict(self, loop: int, states: ArrayLike, inputs: ArrayLike) -> FloatArray:
        """Run a loop's nominal plant, linear or not, through one slot without noise.

        Args:
            loop: Its index.
            states: (batch, the states of its design model).
            inputs: (batch, its inputs). They are not clipped.

        Returns:
            The next states, in the same shape.
        """
        model = self.scenario.loops[loop := integer("loop", loop, 0, len(self.scenario.loops) - 1)].model
        x = checked_numbers("array of states", states, len(np.atleast_1d(states)), model.states)
        u = checked_numbers("array of inputs", inputs, len(x), model.inputs)
        nominal_slots((self._model[:], self._plants.plants[:]), self._plants.new_buffers(), loop, u, x)
        return x

    def _require_scores(self) -> None:
        if not self._has_scores:
            raise InputError("this simulator has no scheduler of its own. Give it scores.")


def _shield_tables(scenario: Scenario, control: ControlLaw) -> list[GainTable]:
    """The tables under which x' P_p x is a Lyapunov function. The control law must have their gains."""
    for loop, designer, gains in zip(scenario.loops, designers(scenario), control.tables, strict=True):
        own = designer.table(designer.period)
        if not np.allclose(gains.L, own.L, rtol=1e-6, atol=1e-9 * np.abs(own.L).max()):
            raise InputError(
                f'shield=True needs the paper\'s gains, but loop "{loop.name}" has those of '
                f'"{control.name}". '
                f"The stability proof falls back on the reserved wait, {designer.period}, so it holds only "
                'for the gains with that terminal period. Use control="mpc".'
            )
    return [designer.table(designer.period) for designer in designers(scenario)]
