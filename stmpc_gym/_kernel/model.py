"""Packing a scenario and a control law for the kernel."""

import math
from collections.abc import Sequence

import numpy as np

from stmpc_gym._kernel.structures import LOOP, NETWORK, Model
from stmpc_gym._kernel.tables import (
    Numbers,
    as_records,
    by_action,
    oldest_age,
    pack_advantage,
    pack_scores,
    score_block_size,
    told_apart,
)
from stmpc_gym._support.reservations import cycles
from stmpc_gym._support.types import IntArray
from stmpc_gym.design import Advantage, ControlLaw, GainTable, ScoreTable
from stmpc_gym.scenario import Loop, Scenario

_SEARCH_TRIES = 20_000_000  # per episode, at the very most


def build_model(
    scenario: Scenario,
    control: ControlLaw,
    *,
    shield: Sequence[ScoreTable] | None = None,
    scores: Sequence[ScoreTable] | None = None,
    advantage: Advantage | None = None,
) -> Model:
    control.check_fit(scenario)
    count, actions, cycle = len(scenario.loops), len(scenario.waits), cycles(scenario.periods)
    order = sorted(range(count), key=lambda index: (cycle[index], len(scenario.wait_sets[index])))
    nothing = np.empty(0)
    guard, lookup = (
        nothing if tables is None else pack_scores(scenario, tables) for tables in (shield, scores)
    )
    ages = [0] * count if scores is None else told_apart(scenario, scores)
    costs, starts = pack_advantage(scenario, advantage) if advantage else (nothing, {})
    kinds = {kind: number for number, kind in enumerate(dict.fromkeys(scenario.kinds))}
    rows, numbers, places = [], Numbers(), {}
    scores_at = states = inputs = 0
    for index, (loop, gains) in enumerate(zip(scenario.loops, control.tables, strict=True)):
        key, model = (scenario.kinds[index], gains), loop.model
        if key not in places:
            places[key] = _constants(loop, gains) | numbers.add(
                A=model.A,
                B=model.B,
                Q=model.Q,
                R=model.R,
                E=np.vstack([loop.E, np.zeros((model.states - loop.states, loop.E.shape[1]))]).T,
                L=by_action(scenario, gains.waits.tolist(), gains.L),
                initial_state=np.zeros(loop.states) if loop.initial_state is None else loop.initial_state,
            )
        rows.append(
            places[key]
            | {
                "kind": kinds[key[0]],
                "state_at": states,
                "input_at": inputs,
                "scores_at": scores_at,
                "oldest_scored": min(ages[index], places[key]["oldest"]),
                **{name: each[index] for name, each in starts.items()},
                "cycle": cycle[index],
                "period_action": scenario.waits.index(scenario.periods[index]),
                "start_action": scenario.waits.index(scenario.first_waits[index]),
                "search_order": order[index],
            }
        )
        scores_at += score_block_size(scenario, loop)
        states, inputs = states + model.states, inputs + loop.inputs
    widest = max(loop.model.states for loop in scenario.loops)

    surprises = bool(scenario.departures)
    # Where loops are alike in period and waits, any choice at slot 0 leaves room for the rest.
    alike = (
        len(set(zip(scenario.periods, scenario.wait_sets, strict=True))) == 1 or count <= scenario.channels
    )
    network = {
        "loops": count,
        "actions": actions,
        "channels": scenario.channels,
        "horizon": scenario.horizon,
        "longest_wait": scenario.waits[-1],
        "states": states,
        "inputs": inputs,
        "widest": widest,
        "cells": math.lcm(*cycle),
        "search_budget": 0 if alike else max(count + 4 * actions, _SEARCH_TRIES // (count * actions)),
        "observation_size": 3 * count + widest + states + inputs + actions + 1 + 2 * count * surprises,
        "surprises": surprises,
        "shielded": shield is not None,
        "shaped": advantage is not None,
        "last_stage": advantage.last_stage if advantage else 0,
        "slot_price": advantage.price if advantage else 0.0,
        "divergence_cost": sum(row["worst_cost"] for row in rows),
    }
    return Model(
        network=as_records([network], NETWORK),
        loops=as_records(rows, LOOP),
        numbers=numbers.joined(),
        waits=np.array(scenario.waits, dtype=np.int64),
        shifts=_shifts(scenario, cycle),
        shield=guard,
        scores=lookup,
        advantage=costs,
    )


def _constants(loop: Loop, gains: GainTable) -> dict[str, float]:
    link = loop.link
    # x'Mx <= sum |M_ij| limit^2, so no slot within the limit costs more than this.
    worst = np.abs(loop.Q).sum() + np.abs(gains.L.mT @ loop.R @ gains.L).sum(axis=(1, 2)).max()
    return {
        "states": loop.model.states,
        "plant_states": loop.states,
        "inputs": loop.inputs,
        "disturbances": loop.E.shape[1] if loop.noise_variance or loop.impulse_probability else 0,
        "oldest": oldest_age(loop),
        "longest_wait": gains.waits[-1],
        "lossy": link.rate > 0,
        "alpha": loop.alpha,
        "limit": loop.limit,
        "worst_cost": worst * loop.limit**2 + loop.alpha + (loop.trip.cost if loop.trip else 0.0),
        "initial_deviation": math.sqrt(loop.initial_variance or 0.0),
        "noise_deviation": math.sqrt(loop.noise_variance),
        "impulse_deviation": math.sqrt(loop.noise_variance + loop.impulse_variance),
        "impulse_probability": loop.impulse_probability,
        "impulse_variance": loop.impulse_variance,
        "bad_share": link.bad_share,
        **vars(link),
    }


def _shifts(scenario: Scenario, cycle: list[int]) -> IntArray:
    shifts = np.full((2, len(cycle), len(scenario.waits)), -1, dtype=np.int64)
    known: dict[tuple[int, int], int] = {}
    for index, (waits, length) in enumerate(zip(scenario.wait_sets, cycle, strict=True)):
        if (same := known.setdefault((scenario.kinds[index], length), index)) != index:
            shifts[:, index] = shifts[:, same]
            continue
        actions, residues = np.searchsorted(scenario.waits, waits), np.array(waits) % length
        shifts[0, index, actions] = residues
        distinct, firsts = np.unique(residues, return_index=True)
        shifts[1, index, actions[firsts]] = distinct
    return shifts
