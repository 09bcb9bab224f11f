"""Packing a scenario and a control law for the kernel."""

import math

import numpy as np

from stmpc_gym._types import IntArray
from stmpc_gym.design import ControlLaw, GainTable
from stmpc_gym.design._advantage import Advantage
from stmpc_gym.design._scores import shield_scores
from stmpc_gym.scenario import Loop, Scenario
from stmpc_gym.scenario._reservations import cycles
from stmpc_gym.simulation._advantage import pack_advantage
from stmpc_gym.simulation._layout import ObservationLayout
from stmpc_gym.simulation._scoring import block_size, by_action, oldest_age, pack_scores
from stmpc_gym.simulation._structures import LOOP, NETWORK, Model

_SEARCH_TRIES = 20_000_000  # per episode, at the very most


def build_model(
    scenario: Scenario,
    control: ControlLaw,
    *,
    shield: bool = False,
    advantage: Advantage | None = None,
) -> Model:
    control._check_fit(scenario)
    layout, cycle = ObservationLayout(scenario), cycles(scenario.periods)
    count, actions = len(scenario.loops), len(scenario.waits)
    order = sorted(range(count), key=lambda index: (cycle[index], len(scenario.wait_sets[index])))
    advantages, advantage_at = (
        pack_advantage(scenario, advantage) if advantage else (np.empty(0), [0] * count)
    )
    rows, numbers, places = [], [], {}
    size = scores_at = 0
    for index, (loop, gains) in enumerate(zip(scenario.loops, control.tables, strict=True)):
        kind = scenario._kinds[index], gains
        if kind not in places:
            places[kind] = _constants(loop, gains)
            start = np.zeros(loop.states) if loop.initial_state is None else loop.initial_state
            L = by_action(scenario, gains.waits.tolist(), gains.L)
            matrices = {"A": loop.A, "B": loop.B, "Q": loop.Q, "R": loop.R, "E": loop.E.T, "L": L}
            for name, matrix in {**matrices, "initial_state": start}.items():
                places[kind][name] = size
                numbers.append(matrix.ravel())
                size += matrix.size
        rows.append(
            places[kind]
            | {
                "state_at": layout.states_of[index].start,
                "input_at": layout.inputs_of[index].start,
                "scores_at": scores_at,
                "advantage_at": advantage_at[index],
                "cycle": cycle[index],
                "period_action": scenario.waits.index(scenario.periods[index]),
                "start_action": scenario.waits.index(scenario._start[index]),
                "search_order": order[index],
            }
        )
        scores_at += block_size(scenario, loop)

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
        "states": layout.states_of[-1].stop,
        "inputs": layout.inputs_of[-1].stop,
        "widest": max(loop.states for loop in scenario.loops),
        "cells": math.lcm(*cycle),
        "search_budget": 0 if alike else max(count + 4 * actions, _SEARCH_TRIES // (count * actions)),
        "observation_size": layout.size,
        "last_stage": advantage.last_stage if advantage else 0,
        "slot_price": advantage.price if advantage else 0.0,
        "divergence_cost": sum(row["worst_cost"] for row in rows),
    }
    return Model(
        network=_records([network], NETWORK),
        loops=_records(rows, LOOP),
        numbers=np.concatenate(numbers),
        waits=np.array(scenario.waits, dtype=np.int64),
        shifts=_shifts(scenario, cycle),
        shield=pack_scores(scenario, shield_scores(scenario, control)) if shield else np.empty(0),
        advantage=advantages,
    )


def _constants(loop: Loop, gains: GainTable) -> dict[str, float]:
    link = loop.link
    # x'Mx <= sum |M_ij| limit^2, so no slot within the limit costs more than this.
    worst = np.abs(loop.Q).sum() + np.abs(gains.L.mT @ loop.R @ gains.L).sum(axis=(1, 2)).max()
    return {
        "states": loop.states,
        "inputs": loop.inputs,
        "disturbances": loop.E.shape[1] if loop.noise_variance or loop.impulse_probability else 0,
        "oldest": oldest_age(loop),
        "lossy": link.rate > 0,
        "alpha": loop.alpha,
        "limit": loop.limit,
        "worst_cost": worst * loop.limit**2 + loop.alpha,
        "initial_deviation": math.sqrt(loop.initial_variance or 0.0),
        "noise_deviation": math.sqrt(loop.noise_variance),
        "impulse_deviation": math.sqrt(loop.noise_variance + loop.impulse_variance),
        "impulse_probability": loop.impulse_probability,
        "bad_share": link.bad_share,
        **vars(link),
    }


def _shifts(scenario: Scenario, cycle: list[int]) -> IntArray:
    shifts = np.full((2, len(cycle), len(scenario.waits)), -1, dtype=np.int64)
    known: dict[tuple[int, int], int] = {}
    for index, (waits, length) in enumerate(zip(scenario.wait_sets, cycle, strict=True)):
        if (same := known.setdefault((scenario._kinds[index], length), index)) != index:
            shifts[:, index] = shifts[:, same]
            continue
        actions, residues = np.searchsorted(scenario.waits, waits), np.array(waits) % length
        shifts[0, index, actions] = residues
        distinct, firsts = np.unique(residues, return_index=True)
        shifts[1, index, actions[firsts]] = distinct
    return shifts


def _records(rows: list[dict], dtype: np.dtype) -> np.ndarray:
    return np.array([tuple(row[name] for name in dtype.names or ()) for row in rows], dtype=dtype)
