"""Packing a scenario, a control law and cost tables. Loops that share a table share its numbers."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from stmpc_gym._kernel.controller.observation import SLICES, observation_slices
from stmpc_gym._kernel.controller.samples import SampleForm
from stmpc_gym._kernel.controller.structures import CLOCK, PROGRESS, Aims, Controller, Model
from stmpc_gym._kernel.memory import Numbers, Table, array, as_records, integer, real, record_type
from stmpc_gym._numerics.reservations import cycles
from stmpc_gym._support.errors import InputError, counted
from stmpc_gym._support.types import FloatArray, IntArray
from stmpc_gym.design import Advantage, ControlLaw, GainTable, ScoreTable, aged_covariances, designers
from stmpc_gym.scenario import Loop, Scenario, Tracking, derived, tracking_of

_SEARCH_TRIES = 20_000_000  # per episode, at the very most


class Calendar(NamedTuple):
    """The constants of the reservation rule; see NETWORK, LOOP and Model."""

    cycles: list[int]
    cells: int
    search_budget: int
    order: list[int]
    shifts: IntArray
    distinct_shifts: IntArray


@derived(by_horizon=False)
def calendar_of(scenario: Scenario) -> Calendar:
    count, actions, cycle = len(scenario.loops), len(scenario.waits), cycles(scenario.periods)
    # Where loops are alike in period and waits, any choice at slot 0 leaves room for the rest.
    alike = len(set(zip(scenario.periods, scenario.wait_sets, strict=True))) == 1 and not any(
        scenario.first_slots
    )
    budget = (
        max(count + 4 * actions, _SEARCH_TRIES // (count * actions))
        if count > scenario.channels and not alike
        else 0
    )
    order = sorted(range(count), key=lambda index: (cycle[index], len(scenario.wait_sets[index])))
    return Calendar(cycle, math.lcm(*cycle), budget, order, *_shifts(scenario, cycle))


def _shifts(scenario: Scenario, cycle: list[int]) -> tuple[IntArray, IntArray]:
    shifts, distinct = (np.full((len(cycle), len(scenario.waits)), -1, dtype=np.int64) for _ in range(2))
    known: dict[tuple[int, int], int] = {}
    for index, (waits, length) in enumerate(zip(scenario.wait_sets, cycle, strict=True)):
        if (same := known.setdefault((scenario.kinds[index], length), index)) != index:
            shifts[index], distinct[index] = shifts[same], distinct[same]
            continue
        actions, residues = np.searchsorted(scenario.waits, waits), np.array(waits) % length
        shifts[index, actions] = residues
        values, firsts = np.unique(residues, return_index=True)
        distinct[index, actions[firsts]] = values
    return shifts, distinct


def by_action(scenario: Scenario, index: int, values: FloatArray, fill: float = 0.0) -> FloatArray:
    """A loop's values per wait, spread over all actions. Actions that are not the loop's get `fill`."""
    if len(waits := scenario.wait_sets[index]) == len(scenario.waits):
        return values
    spread = np.full((len(scenario.waits), *values.shape[1:]), fill)
    spread[np.searchsorted(scenario.waits, waits)] = values
    return spread


class _Source(NamedTuple):
    """One loop, with its table of the kind that is being packed."""

    scenario: Scenario
    number: int
    loop: Loop
    table: Any = None

    @property
    def longest_wait(self) -> int:
        return self.scenario.wait_sets[self.number][-1]

    @property
    def oldest_whitened(self) -> int:
        return self.longest_wait * (4 if self.loop.link.rate else 1) if self.scenario.is_mismatched else 0

    @property
    def losses(self) -> FloatArray:
        return np.array([self.loop.link.rate]) if self.loop.by_slot is None else self.loop.by_slot

    @property
    def tracking(self) -> Tracking | None:
        return tracking_of(self.loop)

    @property
    def lifted(self) -> Any:
        return designers(self.scenario)[self.number].lifted

    def by_action(self, values: FloatArray, fill: float = 0.0) -> FloatArray:
        return by_action(self.scenario, self.number, values, fill)

    def by_stage(self, values: FloatArray, fill: float = 0.0) -> FloatArray:
        return self.by_action(values.swapaxes(0, 1), fill).swapaxes(0, 1)

    def by_age(self, values: FloatArray) -> FloatArray:
        """Padded, since the waits of other loops are looked up too before they are ruled out."""
        missing = self.scenario.waits[-1] - self.longest_wait
        return np.concatenate([values, np.zeros((*values.shape[:-1], missing))], axis=-1)


class _Place(NamedTuple):
    """One loop among the others."""

    scenario: Scenario
    number: int
    kind: int
    states_before: int
    inputs_before: int


class _Network(NamedTuple):
    scenario: Scenario
    observed: dict[str, slice]
    believed: Scenario | None
    shielded: bool
    advantage: Advantage | None
    samples: SampleForm | None

    @property
    def observation_size(self) -> int:
        return self.samples.size if self.samples else max(part.stop for part in self.observed.values())


def _whitening(loop: Loop, oldest: int) -> FloatArray:
    """The pseudo-inverse of each age's covariance over its rank, so that a surprise is 1 on average."""
    W = np.array(list(islice(aged_covariances(loop.model), oldest + 1)))
    variances = W.diagonal(axis1=1, axis2=2)
    sizes = np.sqrt(np.where(variances > 0, variances, np.inf))[..., None]
    values, vectors = np.linalg.eigh(W / sizes / sizes.mT)
    seen = values > 1e-6  # in the other directions, the design model expects next to nothing
    weights = seen / np.maximum(values, 1e-6) / np.maximum(seen.sum(axis=1, keepdims=True), 1)
    return (vectors * weights[:, None]) @ vectors.mT / sizes / sizes.mT


# Loops differ in size, so their arrays lie end to end in Model.numbers. The loop has n states and m inputs.
_MODEL = Table(
    states=integer("loop.model.states"),
    plant_states=integer("loop.states"),  # the first of them; the others are inputs on their way
    inputs=integer("loop.inputs"),
    longest_wait=integer("longest_wait"),
    alpha=real("loop.alpha"),
    **{name: array(f"loop.model.{name}") for name in "ABQR"},
    angle_count=integer(lambda s: len(s.loop.angles or ())),
    angles=array(lambda s: np.array(s.loop.angles or ())),  # the states that wrap
    limited=integer(lambda s: s.loop.input_limit is not None),
    input_bounds=array("loop.input_bounds"),  # (2, m) the lowest and the highest
    # (oldest_whitened + 1, n, n) M, with d'Md the normalised innovation squared at that age
    whitening=array(lambda s: _whitening(s.loop, s.oldest_whitened) if s.oldest_whitened else None),
    oldest_whitened=integer("oldest_whitened"),
    by_slot=integer(lambda s: s.loop.by_slot is not None),
    losses=array("losses"),  # (loss_cycle,) the chance of a loss in each slot, or else its mean
    loss_cycle=integer(lambda s: len(s.losses)),
    tracked=integer("tracking.max_error.size"),  # p, the outputs that follow a setpoint
    tracked_C=array("tracking.C"),  # (p, plant_states)
    steady_X=array("tracking.X"),  # (n, p)
    steady_U=array("tracking.U"),  # (m, p)
    max_error=array("tracking.max_error"),  # (p,)
)
_PLACE = Table(
    kind=integer("kind"),  # counted from 0
    state_at=integer("states_before"),  # where its entries start among all loops' states
    input_at=integer("inputs_before"),
    cycle=integer(lambda s: calendar_of(s.scenario).cycles[s.number]),  # the part of its period that matters
    first_slot=integer(lambda s: s.scenario.first_slots[s.number]),
    period_action=integer(lambda s: s.scenario.waits.index(s.scenario.periods[s.number])),
    # Its part in a conflict-free start, and the loop that the search for one places at this position.
    start_action=integer(lambda s: s.scenario.waits.index(s.scenario.first_waits[s.number])),
    search_order=integer(lambda s: calendar_of(s.scenario).order[s.number]),
)
_GAINS = Table(L=array(lambda s: s.by_action(s.table.L)))  # (actions, m, n)
_SHIELD = Table(shield_P=array(lambda s: s.by_action(s.table.P)))  # (actions, n, n)
_SCORES = Table(  # as in ScoreTable
    score_first_offset=array(lambda s: s.by_action(s.table.first_offset)),  # (actions,)
    score_offset=array(lambda s: s.by_action(s.table.offset)),  # (actions,)
    score_P=array(lambda s: s.by_action(s.table.P)),  # (actions, n, n)
    score_staleness=array(lambda s: s.by_age(s.table.staleness)),  # (ages,)
    oldest_scored=integer(lambda s: len(s.table.staleness) - 1 - s.longest_wait),  # the last age told apart
)
_ADVANTAGES = Table(  # as in AdvantageTable, SlotCosts and Lifted
    advantage_offset=array(lambda s: s.by_stage(s.table.offset, np.inf)),  # (stages, actions)
    advantage_P=array(lambda s: s.by_stage(s.table.P)),  # (stages, actions, n, n)
    advantage_staleness=array(lambda s: s.by_age(s.table.staleness)),  # (stages, ages)
    ages=integer(lambda s: s.table.staleness.shape[1] + s.scenario.waits[-1] - s.longest_wait),
    oldest=integer(lambda s: s.table.staleness.shape[1] - 1 - s.longest_wait),
    usual=array(lambda s: s.by_stage(s.table.usual, np.inf)),  # (stages, actions)
    potential=array("table.potential"),  # (stages, n, n)
    noisy=array(lambda s: s.by_action(s.table.noisy, np.inf)),  # (actions,)
    lost_cost=array(lambda s: s.table.slots and s.by_age(s.table.slots.lost)),  # (ages,)
    slot_values=array("table.slots.values"),  # (value_cycle,)
    value_cycle=integer("table.slots.values.size"),
    loss_rate=real("table.slots.rate"),
    **{f"lifted_{name}": array(f"lifted.{name}") for name in "ABQNRW"},  # (longest_wait + 1, ...)
)
LOOP = record_type(_MODEL, _PLACE, _GAINS, _SCORES, _SHIELD, _ADVANTAGES)

_NETWORK = Table(
    loops=integer(lambda s: len(s.scenario.loops)),
    actions=integer(lambda s: len(s.scenario.waits)),
    channels=integer("scenario.channels"),
    horizon=integer("scenario.horizon"),
    longest_wait=integer(lambda s: s.scenario.waits[-1]),
    states=integer(
        lambda s: s.observed["predictions"].stop - s.observed["predictions"].start
    ),  # of all loops
    inputs=integer(lambda s: s.observed["inputs"].stop - s.observed["inputs"].start),
    widest=integer(lambda s: max(max(loop.model.B.shape) for loop in s.scenario.loops)),
    cells=integer(lambda s: calendar_of(s.scenario).cells),  # slots after which the reservations repeat
    # Tries when looking for a start; 0 where any start can be completed.
    search_budget=integer(lambda s: calendar_of(s.scenario).search_budget),
    **{f"{name}_at": integer(partial(lambda name, s: s.observed[name].start, name)) for name in SLICES},
    observation_size=integer("observation_size"),
    # The next five are as in SampleForm, and 0 unless the samples are observed.
    rows=integer("samples.sizes.loops"),
    row_width=integer("samples.width"),
    by_wait=integer("samples.by_wait"),
    input_column=integer(lambda s: s.samples and s.samples.columns["input"].start),
    setpoint_column=integer(lambda s: s.samples and s.samples.columns["setpoint"].start),
    mismatched=integer(lambda s: (s.believed or s.scenario).is_mismatched),  # then surprises are observed
    # Then the chances of delivery are observed.
    delivers=integer(lambda s: (s.believed or s.scenario).loss_depends_on_slot),
    # Where the controller believes another scenario, Model.loops goes on with the true loops, and
    # Plants.loops with the believed plants. They start here. Otherwise it is 0: each record stands for both.
    others_at=integer(lambda s: len(s.scenario.loops) if s.believed else 0),
    # Whether the world keeps the inputs itself, since a plant may get another than the controller has chosen.
    actuated=integer(
        lambda s: s.believed is not None or any(map(s.scenario.uses, ("command_loss", "setpoint")))
    ),
    tracks=integer(lambda s: s.scenario.uses("setpoint")),
    wakes=integer("scenario.wake"),
    shielded=integer("shielded"),
    shaped=integer(lambda s: s.advantage is not None),  # whether there are advantage tables
    last_stage=integer("advantage.last_stage"),
    slot_price=real("advantage.price"),
)
NETWORK = record_type(_NETWORK)


def pack_model(
    scenario: Scenario,
    control: ControlLaw,
    *,
    believed: Scenario | None = None,
    shield: Sequence[GainTable] | None = None,
    scores: Sequence[ScoreTable] | None = None,
    advantage: Advantage | None = None,
    samples: SampleForm | None = None,
) -> Model:
    """The calendar is that of `scenario`. All else that the controller knows is `believed`, if given."""
    known = believed or scenario
    control.check_fit(scenario)
    if advantage:
        advantage.check_fit(known, control)
    if scores is not None and len(scores) != len(scenario.loops):
        raise InputError(f"there are {counted(len(scores), 'score table')}, but each loop needs one.")
    parts: dict[Any, Any] = {_GAINS: control.tables, _SHIELD: shield, _checked_scores: scores}
    if advantage:
        parts[partial(_checked_advantages, advantage.last_stage)] = advantage.tables
    rows, numbers = [], Numbers()
    true_models, places = _constants(scenario)
    models = _constants(known)[0]
    for number, (loop, kind) in enumerate(zip(known.loops, known.kinds, strict=True)):
        rows.append(row := numbers.pack(kind, dict, models[kind]) | places[number])
        for make, tables in parts.items():
            if tables:
                row |= numbers.pack(
                    (kind, tables[number]), make, _Source(known, number, loop, tables[number])
                )
    for kind, place in zip(scenario.kinds, places, strict=True) if believed else ():
        rows.append(numbers.pack(("true", kind), dict, true_models[kind]) | place)
    network = _NETWORK(
        _Network(scenario, observation_slices(known), believed, shield is not None, advantage, samples)
    )
    waits, calendar = np.array(scenario.waits, dtype=np.int64), calendar_of(scenario)
    records = as_records([network], NETWORK).reshape(()), as_records(rows, LOOP)
    return Model(*records, numbers.joined(), waits, calendar.shifts, calendar.distinct_shifts)


def new_controllers(model: Model, size: int) -> Controller:
    network = model.network
    return Controller(
        clock=np.zeros(size, CLOCK),
        progress=np.zeros((size, network["loops"]), PROGRESS),
        predicted=np.zeros((size, network["states"])),
        u=np.zeros((size, network["inputs"])),
        drive=np.zeros((size, network["states"])),
        scratch=np.zeros((size, network["widest"])),
        calendar=np.zeros((size, network["cells"]), np.int64),
        mask=np.zeros((size, network["actions"]), np.int8),
        aims=np.zeros((size, network["tracks"] * len(Aims._fields), network["states"] + network["inputs"])),
        samples=np.zeros((size, network["states"] if network["rows"] else 0)),
    )


@derived(by_horizon=False)
def _constants(scenario: Scenario) -> tuple[dict[int, dict[str, Any]], list[dict[str, Any]]]:
    """The fields that no policy changes: each kind's model, and each loop's place."""
    kinds = {kind: number for number, kind in enumerate(dict.fromkeys(scenario.kinds))}
    places, states, inputs = [], 0, 0
    for number, (loop, kind) in enumerate(zip(scenario.loops, scenario.kinds, strict=True)):
        places.append(_PLACE(_Place(scenario, number, kinds[kind], states, inputs)))
        states, inputs = states + loop.model.states, inputs + loop.inputs
    return {kind: _MODEL(_Source(scenario, kind, scenario.loops[kind])) for kind in kinds}, places


def _checked_scores(source: _Source) -> dict[str, Any]:
    loop, waits, table = source.loop, source.scenario.wait_sets[source.number], source.table
    first = table.offset if table.first_offset is None else table.first_offset
    stale = np.zeros(waits[-1] + 1) if table.staleness is None else np.asarray(table.staleness, dtype=float)
    shapes = [(len(waits),), (len(waits),), (len(waits), loop.model.states, loop.model.states)]
    given = [np.asarray(part, dtype=float) for part in (first, table.offset, table.P)]
    if [part.shape for part in given] != shapes or stale.ndim != 1 or len(stale) <= waits[-1]:
        raise InputError(
            f'loop "{loop.name}": its score table needs offsets of shape {shapes[0]}, P of shape {shapes[2]} '
            f"and a staleness of at least {waits[-1] + 1} entries."
        )
    if any(np.isnan(part).any() for part in (*given, stale)):
        raise InputError(f'loop "{loop.name}": its score table holds NaN.')
    return _SCORES(source._replace(table=ScoreTable(given[1], given[2], stale, given[0])))


def _checked_advantages(last_stage: int, source: _Source) -> dict[str, Any]:
    waits, n = len(source.scenario.wait_sets[source.number]), source.loop.model.states
    if source.table.P.shape != (last_stage + 1, waits, n, n) or len(source.table.potential) != last_stage + 1:
        raise InputError(f'loop "{source.loop.name}": its advantage table is that of another loop.')
    return _ADVANTAGES(source)
