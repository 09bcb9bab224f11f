"""A scenario and its gains, packed for the kernel: to run episodes, or the controller alone."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from stmpc_gym._kernel.alone import ControllerAlone
from stmpc_gym._kernel.batch import Episodes
from stmpc_gym._kernel.controller.packing import pack_model
from stmpc_gym._kernel.memory import Owner
from stmpc_gym._kernel.outputs import Totals
from stmpc_gym._kernel.schedulers.forecast import choose
from stmpc_gym._kernel.world.integration import nominal_slots
from stmpc_gym._kernel.world.packing import PackedPlants
from stmpc_gym._support.errors import InputError, warn
from stmpc_gym._support.threads import stop_if_abandoned
from stmpc_gym._support.types import BoolArray, FloatArray, IntArray, Observation
from stmpc_gym._support.values import integer
from stmpc_gym._support.watch import watcher
from stmpc_gym.design import Advantage, ControlLaw, GainTable, ScoreTable, designers
from stmpc_gym.scenario import Scenario, observes_alike
from stmpc_gym.simulation._actions import (
    Actions,
    checked_actions,
    checked_numbers,
    mode_of,
    most_inputs,
    nearest_feasible,
)
from stmpc_gym.simulation._batch import Batch
from stmpc_gym.simulation._layout import ObservationLayout

Report = Callable[[int], object]
_WORK = 1e8  # per call into the kernel, so that Ctrl-C is heard and progress is seen
_SURELY_FEW = 256  # environments
_BELOW_ONE = np.nextafter(np.float32(1), np.float32(0))


def _ignore(slots: int) -> None:
    """Nobody is watching."""


class PollingMode(NamedTuple):
    """The two arguments of `Polling-v1` that make it another kind of network."""

    actuator: str = "hold"
    observation: str = "raw"

    @property
    def network(self) -> str:
        """Its name in a report."""
        return "event-triggered" if self.observation == "errors" else "polled"


class Simulator(Owner):
    """A scenario and its gains, ready to run. The environments and the benchmark are built on this.

    Args:
        scenario: The network.
        control: The gains, and what the controller believes if that is not `scenario`.
        shield: Also mask the waits that would break the paper's stability proof.
        advantage: Reward minus these advantages, and not minus the cost.
        scores: A scheduler as one table per loop, for `roll_out` and `choose`.
    """

    polling: PollingMode | None = None  # None where slots are booked
    _batch_class: type[Batch] = Batch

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
        known = control.model_in(scenario)
        self.layout = ObservationLayout(known)
        guard = _shield_tables(known, control) if shield else None
        believed = None if observes_alike(known, scenario) else known
        self._model = pack_model(
            scenario, control, believed=believed, shield=guard, scores=scores, advantage=advantage
        )
        self._plants = PackedPlants(scenario, control, believed)
        self._has_scores = scores is not None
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
        if size > _SURELY_FEW:
            _require_memory(size, self._episodes(1, recorded).nbytes())
        episodes = self._episodes(size, recorded)
        return self._batch_class(self.scenario, episodes, repairs, recorded, self.control.inputs)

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
        batch._for_scoring = True  # noqa: SLF001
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
        episodes = self._episodes(len(seeds))
        episodes.seed(slice(None), seeds)
        horizon, stride = self.scenario.horizon, max(1, int(_WORK / (len(seeds) * self.scenario.slot_work)))
        for done in range(0, horizon, stride):
            episodes.roll_out(done == 0, done + stride)
            stop_if_abandoned()
            report(min(stride, horizon - done) * len(seeds))
        totals = episodes.totals()
        if watching := watcher():
            watching.stepped(int(totals.decisions.sum()), for_scoring=True)
        return totals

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

    def _episodes(self, size: int, recorded: int = 0) -> Episodes:
        return Episodes(self._model, self._plants, size, recorded)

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


def _require_memory(size: int, each: int) -> None:
    """Ask for all of it at once. Memory that is never written is free, so this takes no time."""
    try:
        np.empty(size * each, np.uint8)
    except MemoryError:
        raise InputError(
            f"{size:,} environments of this scenario need {size * each / 2**30:,.1f} GiB, which is more than "
            "this process can get. Use fewer."
        ) from None


class Decider:
    """Loops' indices and samples are trusted; the policy's answers are not.

    `predict` is as in `Simulator.play`.
    """

    def __init__(self, simulator: Simulator, predict: Callable[[Observation, BoolArray], Any]) -> None:
        if simulator.polling:
            raise InputError("the runtime books slots, so it cannot run a policy for polling.")
        self._scenario = simulator.scenario
        self._layout = simulator.layout
        self._law = simulator.control.inputs
        self._controller = ControllerAlone(simulator._model, simulator._plants)  # noqa: SLF001
        self._predict, self._shield, self._forms = predict, simulator.shield, dict[str, Actions]()
        # For the loops of the last step: all inputs before it, and all predictions at its decisions.
        self._revocable: dict[int, tuple[FloatArray, FloatArray]] = {}

    @property
    def slot(self) -> int:
        return self._controller.slot

    def due(self) -> list[int]:
        return self._controller.due()

    def restart(self, loop: int) -> None:
        self._controller.restart(loop)
        self._revocable.pop(loop, None)  # whichever input it held, it holds none now

    def unacknowledged(self, loop: int) -> None:
        if loop in self._revocable:
            self._controller.keep(loop, *self._revocable.pop(loop))

    def step(
        self, samples: Mapping[int, FloatArray], time: Callable[[int], int]
    ) -> dict[int, tuple[FloatArray, int]]:
        """Each due loop's input and wait. The policy is shown `time(loop)` as the slot."""
        controller, saved = self._controller, self._controller.saved()
        try:
            for loop, sample in samples.items():
                controller.receive(loop, sample)
            waits = {loop: self._decide(loop, time(loop)) for loop in controller.due()}
        except BaseException:
            controller.restore(saved)
            raise
        held = controller.held()
        self._revocable = dict.fromkeys(waits, (saved.u[0], controller.predicted())) if waits else {}
        controller.tick()
        return {loop: (held[self._layout.inputs_of[loop]], wait) for loop, wait in waits.items()}

    def _decide(self, loop: int, time: int) -> int:
        scenario, observation = self._scenario, self._controller.offer(loop)
        if time != self.slot:
            observation[0, self._layout.remaining] = min(1 - time / scenario.horizon, _BELOW_ONE)
        answer = self._predict(observation.copy(), np.ones(1, dtype=bool))
        if (mode := mode_of(answer)) not in self._forms:
            self._forms[mode] = Actions(scenario, mode)
        chosen, inputs = self._forms[mode].decode(answer, np.array([loop]))
        action = nearest_feasible(
            scenario, checked_actions(chosen, (1,), len(scenario.waits)), self._layout.masks(observation)
        )
        if inputs is None and self._law:
            inputs = self._law(observation, action)
        if inputs is not None:
            if self._shield:
                raise InputError("the shield holds only for inputs u = -L x, so no input can be given.")
            inputs = checked_numbers("input", inputs, 1, most_inputs(scenario))[0]
        self._controller.decide(loop, int(action[0]), inputs)
        return scenario.waits[action[0]]
