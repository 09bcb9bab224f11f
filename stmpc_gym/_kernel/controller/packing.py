"""Packing a scenario, a control law and cost tables. Loops that share a table share its numbers."""

import math
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from stmpc_gym._kernel.controller.observation import observation_slices
from stmpc_gym._kernel.controller.structures import CLOCK, LOOP, NETWORK, PROGRESS, Controller, Model
from stmpc_gym._kernel.memory import Numbers, as_records
from stmpc_gym._support.errors import InputError, counted
from stmpc_gym._support.reservations import cycles
from stmpc_gym._support.types import FloatArray, IntArray
from stmpc_gym.design import Advantage, ControlLaw, GainTable, ScoreTable, designers
from stmpc_gym.scenario import Loop, Scenario

_SEARCH_TRIES = 20_000_000  # per episode, at the very most


class Calendar(NamedTuple):
    """The constants of the reservation rule; see NETWORK, LOOP and Model."""

    cycles: list[int]
    cells: int
    search_budget: int
    order: list[int]
    shifts: IntArray
    distinct_shifts: IntArray


@lru_cache(maxsize=4)  # tuning packs one scenario many times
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


def pack_model(
    scenario: Scenario,
    control: ControlLaw,
    *,
    shield: Sequence[GainTable] | None = None,
    scores: Sequence[ScoreTable] | None = None,
    advantage: Advantage | None = None,
) -> Model:
    control.check_fit(scenario)
    if advantage:
        advantage.check_fit(scenario, control)
    count, actions, calendar = len(scenario.loops), len(scenario.waits), calendar_of(scenario)
    if scores is not None and len(scores) != count:
        raise InputError(f"there are {counted(len(scores), 'score table')}, but each loop needs one.")
    kinds = {kind: number for number, kind in enumerate(dict.fromkeys(scenario.kinds))}
    parts: dict[Any, Any] = {_gains: control.tables, _shield: shield, _scores: scores}
    if advantage:
        parts[partial(_advantages, advantage.last_stage)] = advantage.tables
    rows, numbers, models, states, inputs = [], Numbers(), _design_models(scenario), 0, 0
    for index, (loop, kind) in enumerate(zip(scenario.loops, scenario.kinds, strict=True)):
        row = numbers.pack(kind, dict, models[kind]) | {
            "kind": kinds[kind],
            "state_at": states,
            "input_at": inputs,
            "cycle": calendar.cycles[index],
            "first_slot": scenario.first_slots[index],
            "period_action": scenario.waits.index(scenario.periods[index]),
            "start_action": scenario.waits.index(scenario.first_waits[index]),
            "search_order": calendar.order[index],
        }
        for make, tables in parts.items():
            if tables:
                row |= numbers.pack((kind, tables[index]), make, scenario, index, tables[index])
        rows.append(row)
        states, inputs = states + loop.model.states, inputs + loop.inputs
    observed = observation_slices(scenario)
    network = {
        "loops": count,
        "actions": actions,
        "channels": scenario.channels,
        "horizon": scenario.horizon,
        "longest_wait": scenario.waits[-1],
        "states": states,
        "inputs": inputs,
        "widest": max(max(row["states"], row["inputs"]) for row in rows),
        "cells": calendar.cells,
        "search_budget": calendar.search_budget,
        **{f"{name}_at": part.start for name, part in observed.items()},
        "observation_size": max(part.stop for part in observed.values()),
        "mismatched": scenario.is_mismatched,
        "delivers": scenario.loss_depends_on_slot,
        "shielded": shield is not None,
        "shaped": advantage is not None,
        "last_stage": advantage.last_stage if advantage else 0,
        "slot_price": advantage.price if advantage else 0.0,
    }
    waits = np.array(scenario.waits, dtype=np.int64)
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
    )


def by_action(scenario: Scenario, index: int, values: FloatArray, fill: float = 0.0) -> FloatArray:
    """A loop's values per wait, spread over all actions. Actions that are not the loop's get `fill`."""
    if len(waits := scenario.wait_sets[index]) == len(scenario.waits):
        return values
    spread = np.full((len(scenario.waits), *values.shape[1:]), fill)
    spread[np.searchsorted(scenario.waits, waits)] = values
    return spread


@lru_cache(maxsize=4)
def _design_models(scenario: Scenario) -> dict[int, dict[str, Any]]:
    return {kind: _design_model(scenario, kind) for kind in set(scenario.kinds)}


def _design_model(scenario: Scenario, index: int) -> dict[str, Any]:
    loop, longest = scenario.loops[index], scenario.wait_sets[index][-1]
    losses = np.array([loop.link.rate]) if loop.by_slot is None else loop.by_slot
    oldest = longest * (4 if loop.link.rate else 1) if scenario.is_mismatched else 0
    return {
        **{name: getattr(loop.model, name) for name in ("A", "B", "Q", "R", "states", "inputs")},
        "plant_states": loop.states,
        "longest_wait": longest,
        "alpha": loop.alpha,
        "by_slot": loop.by_slot is not None,
        "losses": losses,
        "loss_cycle": len(losses),
        "angle_count": len(loop.angles or ()),
        "angles": np.array(loop.angles or ()),
        "limited": loop.input_limit is not None,
        "input_bounds": loop.input_bounds,
        "whitening": _whitening(loop, oldest) if oldest else 0,
        "oldest_whitened": oldest,
    }


def _whitening(loop: Loop, oldest: int) -> FloatArray:
    """The pseudo-inverse of each age's covariance over its rank, so that a surprise is 1 on average."""
    model, covariances = loop.model, [np.zeros_like(loop.model.W)]
    for _ in range(oldest):
        last = covariances[-1]
        covariances.append(model.A @ last @ model.A.T + model.W if last.max() < 1e60 else last)
    W = np.array(covariances)
    variances = W.diagonal(axis1=1, axis2=2)
    sizes = np.sqrt(np.where(variances > 0, variances, np.inf))[..., None]
    values, vectors = np.linalg.eigh(W / sizes / sizes.mT)
    seen = values > 1e-6  # in the other directions, the design model expects next to nothing
    weights = seen / np.maximum(values, 1e-6) / np.maximum(seen.sum(axis=1, keepdims=True), 1)
    return (vectors * weights[:, None]) @ vectors.mT / sizes / sizes.mT


def _gains(scenario: Scenario, index: int, table: GainTable) -> dict[str, Any]:
    return {"L": by_action(scenario, index, table.L)}


def _shield(scenario: Scenario, index: int, table: GainTable) -> dict[str, Any]:
    return {"shield_P": by_action(scenario, index, table.P)}


def _scores(scenario: Scenario, index: int, table: ScoreTable) -> dict[str, Any]:
    loop, waits = scenario.loops[index], scenario.wait_sets[index]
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
    names = "score_first_offset", "score_offset", "score_P"
    return {name: by_action(scenario, index, part) for name, part in zip(names, given, strict=True)} | {
        "score_staleness": _for_any_wait(scenario, index, stale),
        "oldest_scored": len(stale) - 1 - waits[-1],
    }


def _advantages(last_stage: int, scenario: Scenario, index: int, table: Any) -> dict[str, Any]:
    def per_stage(values: FloatArray, fill: float) -> FloatArray:
        return by_action(scenario, index, values.swapaxes(0, 1), fill).swapaxes(0, 1)

    stages = len(table.potential)
    waits = len(scenario.wait_sets[index])
    n = scenario.loops[index].model.states
    if table.P.shape != (stages, waits, n, n) or stages != last_stage + 1:
        raise InputError(f'loop "{scenario.loops[index].name}": its advantage table is that of another loop.')
    staleness, lifted = _for_any_wait(scenario, index, table.staleness), designers(scenario)[index].lifted
    by_slot = {}
    if table.slots:
        lost = _for_any_wait(scenario, index, table.slots.lost)
        by_slot = {"lost_cost": lost, "slot_values": table.slots.values, "loss_rate": table.slots.rate}
        by_slot["value_cycle"] = len(table.slots.values)
    return by_slot | {
        "advantage_offset": per_stage(table.offset, np.inf),
        "advantage_P": per_stage(table.P, 0.0),
        "advantage_staleness": staleness,
        "usual": per_stage(table.usual, np.inf),
        "potential": table.potential,
        "noisy": by_action(scenario, index, table.noisy, np.inf),
        "ages": staleness.shape[1],
        "oldest": staleness.shape[1] - 1 - scenario.waits[-1],
        **{f"lifted_{name}": getattr(lifted, name) for name in "ABQNRW"},
    }


def _for_any_wait(scenario: Scenario, index: int, staleness: FloatArray) -> FloatArray:
    """Padded, since the waits of other loops are looked up too before they are ruled out."""
    missing = scenario.waits[-1] - scenario.wait_sets[index][-1]
    return np.concatenate([staleness, np.zeros((*staleness.shape[:-1], missing))], axis=-1)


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
