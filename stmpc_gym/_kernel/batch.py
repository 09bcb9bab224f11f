"""The kernel's state for a batch of episodes, behind plain arrays. Arguments are trusted."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from stmpc_gym._kernel import episode
from stmpc_gym._kernel.compiler import specialised
from stmpc_gym._kernel.controller.packing import new_controllers
from stmpc_gym._kernel.controller.structures import DIVERGED, RUNNING, Model
from stmpc_gym._kernel.memory import Owner
from stmpc_gym._kernel.outputs import EVENTS, Outcome, Recording, Totals, new_outcome
from stmpc_gym._kernel.world.packing import PackedPlants
from stmpc_gym._kernel.world.structures import PEAK, SQUARES
from stmpc_gym._support.threads import spread
from stmpc_gym._support.types import BoolArray, FloatArray, IntArray

NO_STARTS, NO_INPUTS = np.empty(0), np.empty((0, 0))
_LEAST_WORK = 1024  # for a thread, in steps of a small linear loop: some 80 microseconds
_STEPS: dict[tuple[type, bool], Any] = {}


class Episodes(Owner, ABC):
    """What booked and polled episodes share: the arrays of the controllers and the worlds."""

    _entry: ClassVar[Any]  # the kernel's step
    _step_first: Callable[[], None] | None = None  # the kernel, bound to its arguments
    _step: Callable[..., None] | None = None  # the same, up to the outcome

    def __init__(
        self, model: Model, plants: PackedPlants, size: int, recorded: int, widths: tuple[int, int]
    ) -> None:
        """`widths` are those of an observation and of a mask."""
        plants.require_unchanged()
        network = model.network
        self.size, self._model, self._plants, self._widths = size, model, plants, widths
        self._controllers = new_controllers(model, size)
        self._worlds, self._true = plants.new_worlds(size)
        self._work = int(network["loops"]) * (1 if self._true is None else 4)
        x, u = (np.zeros((size, recorded, network[name])) for name in ("states", "inputs"))
        setpoints = np.zeros((size, recorded, network["tracks"] * network["states"]))
        events = np.zeros((size, recorded, network["loops"]), EVENTS)
        self._recordings = Recording(x, u, setpoints, events, recorded)
        self._action, self._outcome = np.zeros(1, np.int64), new_outcome(1, *self._widths)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Planners copy often, so copies share what never changes."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), _step_first=None, _step=None, _action=self._action.copy())
        for name in ("_controllers", "_worlds", "_true", "_recordings", "_outcome"):
            arrays = vars(self)[name]
            vars(other)[name] = arrays and type(arrays)(*map(copy.copy, arrays))
        return other

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_step_first": None, "_step": None}

    def nbytes(self) -> int:
        """Its memory, with a step's outcome and the one before, which the caller may still hold."""
        parts = (
            self._controllers,
            self._worlds,
            self._true or (),
            self._recordings,
            self._outcome,
            self._outcome,
        )
        return sum(each.nbytes for part in parts for each in part if isinstance(each, np.ndarray))

    def measure(self) -> None:
        """From now on, keep the states' peaks and squares for `totals`. That slows a step down."""
        self._controllers.clock["measures"] = True

    def seed(self, which: Any, seeds: Sequence[int]) -> None:
        """Make the next episodes at the index `which` those of these seeds, each below 2 ** 64."""
        self._worlds.key[which, 0] = np.asarray(seeds, dtype=np.uint64)

    def key(self, index: int) -> int:
        """The seed of that episode's next one."""
        return int(self._worlds.key[index, 0])

    def reseed(self, entropy: int | Sequence[int]) -> None:
        """Give all episodes another future. What has been drawn so far stays."""
        generator = np.random.default_rng(entropy)
        true = (self._true.streams, self._true.setpoint_streams) if self._true else ()
        for streams in (self._worlds.key, self._worlds.streams, *true):
            streams[:] = generator.integers(2**64, size=streams.shape, dtype=np.uint64)

    @abstractmethod
    def step(self, actions: IntArray, *, starts: FloatArray = NO_STARTS) -> Outcome:
        """Apply an action, RESET or KEEP to each episode."""

    def step_first(self, action: int) -> Outcome:
        """Step the first episode alone. The next such call overwrites the outcome."""
        self._action[0] = action
        if self._step_first is None:
            self._step_first = partial(self._compiled_step(), *self._first_arguments())
        self._step_first()
        if self._plants.can_fail:
            self._plants.report_failures(self._worlds)
        return self._outcome

    def report_failures(self) -> None:
        if self._plants.can_fail:
            self._plants.report_failures(self._worlds)

    def require_unchanged(self) -> None:
        self._plants.require_unchanged()

    @abstractmethod
    def roll_out(self, fresh: bool, until: int) -> None:
        """Run the episodes under the packed scheduler up to the slot `until`; if `fresh`, the next ones."""

    def totals(self, rows: Any = slice(None)) -> Totals:
        progress, conditions = self._controllers.progress[rows], self._worlds.conditions[rows]
        clock = self._controllers.clock[rows]
        return Totals(
            control_cost=conditions["control_cost"] / self._model.network["horizon"],
            sampling_cost=conditions["sampling_cost"] / self._model.network["horizon"],
            decisions=progress["decisions"].copy(),
            waited=self._waited(rows),
            repairs=progress["repairs"].sum(axis=1),
            diverged=clock["status"] == DIVERGED,
            trips=conditions["trips"].copy(),
            peaks=self._worlds.sizes[rows][..., PEAK].copy(),
            squares=self._worlds.sizes[rows][..., SQUARES] / clock["slot"].clip(1)[:, None],
            saturation=conditions["saturated"] / clock["slot"].clip(1)[:, None],
        )

    def loop_costs(self) -> FloatArray:
        return self._worlds.conditions["control_cost"] + self._worlds.conditions["sampling_cost"]

    def ended(self) -> BoolArray:
        return self._controllers.clock["status"] != RUNNING

    def clock(self, index: int) -> tuple[int, int]:
        """The slot, and the loop that decides."""
        return self._controllers.clock["slot"].item(index), self._controllers.clock["loop"].item(index)

    def deciding(self) -> IntArray:
        return self._controllers.clock["loop"]

    def states(self, index: int) -> FloatArray:
        """All loops' true states, end to end."""
        return self._worlds.x[index].copy()

    def recorded(self, index: int) -> tuple[range, Recording]:
        """The slots that are still on record, and a row for each."""
        *rings, rows = self._recordings
        slots = range(max(0, self.clock(index)[0] - rows), self.clock(index)[0])
        x, u, setpoints, events = (ring[index, np.array(slots, dtype=int) % rows] for ring in rings)
        return slots, Recording(x, u, setpoints, events, len(slots))

    def _spread(self, step: Callable[[Any, int], None], actions: IntArray, is_shared: bool = False) -> None:
        """Call `step(actions, first)` for all episodes: in parts on all cores, where that pays.

        It stays whole if the episodes have scratch that `is_shared`, or a user's function.
        """
        work = self.size * self._work
        if work < 2 * _LEAST_WORK or is_shared or self._plants.can_fail:
            step(actions, 0)
        else:
            spread(lambda first, last: step(actions[:last], first), self.size, work // _LEAST_WORK)
        self.report_failures()

    def _compiled_step(self) -> Any:
        """All episodes of a class have arguments of the same types, but for the true plants."""
        kind = type(self), self._true is None
        if kind not in _STEPS:
            _STEPS[kind] = specialised(self._entry, *self._first_arguments())
        return _STEPS[kind]

    @abstractmethod
    def _first_arguments(self) -> tuple:
        """Those of the entry, for `step_first`."""

    @abstractmethod
    def _waited(self, rows: Any) -> IntArray:
        """(rows, loops): the sum of each loop's waits."""

    def _arrays(self) -> tuple[tuple, tuple | None]:
        parts = self._model, self._controllers, self._plants.plants, self._worlds, self._recordings
        return tuple(map(tuple, parts)), self._true and self._true[:]


class BookedEpisodes(Episodes):
    """An action is the index of a wait."""

    _entry = staticmethod(episode.step)

    def __init__(self, model: Model, plants: PackedPlants, size: int, recorded: int = 0) -> None:
        widths = int(model.network["observation_size"]), int(model.network["actions"])
        super().__init__(model, plants, size, recorded, widths)

    def step(
        self, actions: IntArray, inputs: FloatArray = NO_INPUTS, *, starts: FloatArray = NO_STARTS
    ) -> Outcome:
        out = new_outcome(self.size, *self._widths)
        if self._step is None:
            self._step = partial(self._compiled_step(), *self._arrays())
        self._spread(partial(self._step, out[:], inputs, starts), actions)
        return out

    def keep_conditions_in(self, conditions: np.ndarray) -> None:
        """Move the loops' conditions into this array, before `bound_step`."""
        conditions[:] = self._worlds.conditions
        self._worlds = self._worlds._replace(conditions=conditions)

    def bound_step(self, out: Outcome, actions: IntArray, inputs: FloatArray) -> partial:
        """Bind the kernel's step to these arrays, which it then reads and writes in each call."""
        return partial(self._compiled_step(), *self._arrays(), out[:], inputs, NO_STARTS, actions, 0)

    def roll_out(self, fresh: bool, until: int) -> None:
        episode.roll_out(*self._arrays(), self.size, fresh, until)
        self.report_failures()

    def needs_gains(self) -> str:
        """What, if anything, rests on the inputs being the gains'."""
        network = self._model.network
        return "the shield" if network["shielded"] else "the advantage" if network["shaped"] else ""

    def masks(self) -> BoolArray:
        return self._controllers.mask.astype(bool)

    def last_heard(self, index: int, loop: int) -> int:
        return int(self._controllers.progress["heard"][index, loop])

    def _first_arguments(self) -> tuple:
        return *self._arrays(), self._outcome[:], NO_INPUTS, NO_STARTS, self._action, 0

    def _waited(self, rows: Any) -> IntArray:
        progress = self._controllers.progress[rows]
        return progress["next"] - self._model.loops["first_slot"][: progress.shape[-1]]
