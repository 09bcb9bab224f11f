"""Booked episodes, in which a step is a decision about a wait: their batch and their simulator."""

import copy
from collections import deque
from collections.abc import Sequence
from operator import index
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from stmpc_gym._kernel.batch import NO_INPUTS, BookedEpisodes
from stmpc_gym._kernel.episode import KEEP
from stmpc_gym._kernel.outputs import Outcome, Recording
from stmpc_gym._kernel.schedulers.forecast import choose
from stmpc_gym._kernel.world.integration import nominal_slots
from stmpc_gym._support.errors import InputError
from stmpc_gym._support.types import BoolArray, FloatArray, IntArray
from stmpc_gym.design import Advantage, ControlLaw, GainTable, ScoreTable, designers
from stmpc_gym.scenario import Scenario
from stmpc_gym.simulation._actions import (
    Actions,
    checked_actions,
    checked_numbers,
    masked,
    mode_of,
    most_inputs,
    nearest_feasible,
    outside_space,
)
from stmpc_gym.simulation._batch import Batch
from stmpc_gym.simulation._layout import ObservationLayout
from stmpc_gym.simulation._samples import SampleLayout
from stmpc_gym.simulation._simulator import Simulator
from stmpc_gym.simulation._trace import Decision


class BookingBatch(Batch):
    """An action is an index into `scenario.waits`."""

    _episodes: BookedEpisodes

    def __init__(
        self, scenario: Scenario, episodes: BookedEpisodes, recorded: int, repairs: bool, law: Any
    ) -> None:
        """Unless it `repairs`, a masked action raises. `law` is `ControlLaw.inputs`."""
        super().__init__(scenario, episodes, recorded)
        self._repairs = repairs
        self._law = law
        self._waits = scenario.waits
        self._most_inputs = most_inputs(scenario)
        self._decisions: deque[Decision] = deque(maxlen=recorded * scenario.channels + len(scenario.loops))
        self._needs_only_the_kernel = repairs and not (recorded or law or self._is_watched)

    def reset(
        self,
        seeds: Sequence[int | None] | None = None,
        which: BoolArray | None = None,
        initial_states: Any = None,
    ) -> Outcome:
        out = super().reset(seeds, which, initial_states)
        if which is None or which[0]:
            self._decisions.clear()
        return out

    def step(self, actions: Any, restart: BoolArray | None = None, inputs: Any = None) -> Outcome:
        """`inputs` are (episodes, most inputs of any loop), to hold in place of the control law's."""
        self._require_reset("step")
        chosen = self._restarting(checked_actions(actions, (self.size,), len(self._waits)), restart)
        if not self._repairs:
            for row in np.flatnonzero((chosen >= 0) & ~self.masks()[np.arange(self.size), chosen]):
                raise InputError(f"environment {row}: {self._masked(int(row), chosen[row])}")
        awaited = self._awaited() if self._recorded else None
        return self._noted(awaited, self._episodes.step(chosen, self._inputs(chosen, inputs)))

    def step_first(self, action: Any) -> Outcome:
        try:
            chosen = index(action)
        except TypeError:
            raise outside_space(action, len(self._waits)) from None
        if not 0 <= chosen < len(self._waits):
            raise outside_space(chosen, len(self._waits))
        if self._started and self._needs_only_the_kernel:
            return self._episodes.step_first(chosen)
        if self._law:
            return self.step([chosen])
        if not self.masks()[0, chosen] and not self._repairs:
            raise self._masked(0, chosen)
        return self._noted(self._awaited(), self._episodes.step_first(chosen))

    def masks(self) -> BoolArray:
        self._require_reset("action_masks")
        return self._episodes.masks()

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        other = super().__deepcopy__(memo)
        other._decisions = copy.copy(self._decisions)  # noqa: SLF001
        return other

    def _decisions_in(self, slots: range, rows: Recording) -> tuple[Decision, ...]:
        return tuple(decision for decision in self._decisions if decision.slot >= slots.start)

    def _inputs(self, actions: IntArray, given: Any) -> FloatArray:
        if given is None and self._law:
            now = self._episodes.step(np.full(self.size, KEEP))
            applied = nearest_feasible(self._scenario, np.maximum(actions, 0), now.masks.astype(bool))
            given = self._law(now.observations, applied)
        elif given is None:
            return NO_INPUTS
        elif what := self._episodes.needs_gains():
            raise InputError(f"{what} holds only for inputs u = -L x, so no input can be given.")
        return checked_numbers("input", given, self.size, self._most_inputs)

    def _awaited(self) -> Decision:
        slot, loop = self._episodes.clock(0)
        feasible = tuple(np.compress(self._episodes.masks()[0], self._waits).tolist())
        return Decision(slot, loop, 0, feasible, self._episodes.last_heard(0, loop) == slot, False)

    def _noted(self, decision: Decision | None, out: Outcome) -> Outcome:
        if decision and (wait := out.wait.item(0)):
            self._decisions.append(decision._replace(wait=wait, repaired=out.repaired.item(0)))
        return self._counted(out)

    def _masked(self, episode: int, action: int) -> InputError:
        slot, loop = self._episodes.clock(episode)
        return masked(
            self.scenario_of(episode).loops[loop].name,
            self._waits[action],
            slot,
            action,
            self._episodes.masks()[episode],
        )


class BookingSimulator(Simulator):
    """With an `advantage`, the reward is minus that. `scores` are a scheduler for `roll_out` and `choose`.

    With the layout of `samples`, those are observed.
    """

    layout: Any

    def __init__(
        self,
        scenario: Scenario,
        control: ControlLaw,
        *,
        shield: bool = False,
        advantage: Advantage | None = None,
        scores: Sequence[ScoreTable] | None = None,
        samples: SampleLayout | None = None,
    ) -> None:
        scenario.require_booking()
        control.check_fit(scenario)
        if shield or scores is not None:
            control.require_gains("the shield" if shield else "a rollout")
        if samples:
            control.require_gains('observation="samples"')
        known = control.model_in(scenario)
        guard = _shield_tables(known, control) if shield else None
        super().__init__(
            scenario,
            control,
            shield=guard,
            scores=scores,
            advantage=advantage,
            samples=samples and samples.form,
        )
        self.shield = shield
        self.layout = samples or ObservationLayout(known)
        self._forms: dict[str, Actions] = {}

    def start(self, size: int, *, recorded: int = 0, repairs: bool = True) -> BookingBatch:
        episodes = self._new_episodes(size, recorded)
        return BookingBatch(self.scenario, episodes, recorded, repairs, self.control.inputs)

    def choose(self, observations: ArrayLike, masks: ArrayLike | None = None) -> IntArray:
        """Decide by the scores, as `roll_out` does. `masks` narrow those that the observations hold."""
        batch = self.layout.as_batch(observations)
        return choose(self.model, batch, self.layout.masks(batch, masks))

    def decode(self, actions: Any, loops: IntArray) -> tuple[Any, Any]:
        """Split actions in any of the three forms into the waits' indices and the inputs, if any."""
        mode = mode_of(actions)
        if mode not in self._forms:
            self._forms[mode] = Actions(self.scenario, mode)
        return self._forms[mode].decode(actions, loops)

    def predict(self, loop: int, states: ArrayLike, inputs: ArrayLike) -> FloatArray:
        """Run a loop's nominal plant through one slot without noise, from each row of states and inputs."""
        model = self.scenario.loops[loop].model
        x = checked_numbers("array of states", states, len(np.atleast_1d(states)), model.states)
        u = checked_numbers("array of inputs", inputs, len(x), model.inputs)
        nominal_slots((self.model[:], self.plants.plants[:]), self.plants.new_buffers(), loop, u, x)
        return x

    def _episodes(self, size: int, recorded: int) -> BookedEpisodes:
        return BookedEpisodes(self.model, self.plants, size, recorded)

    def _step(self, batch: BookingBatch, actions: Any) -> Outcome:
        waits, inputs = self.decode(actions, batch.deciding())
        return batch.step(waits, inputs=inputs)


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
