"""What an export is checked by: whether float is enough, and the decisions of its self-test."""

import copy
from typing import Any

import numpy as np

from stmpc_gym._support.types import FloatArray, Observation
from stmpc_gym.design import designers, typical_sizes
from stmpc_gym.policies import Lookup
from stmpc_gym.runtime._c_text import block, reals
from stmpc_gym.runtime._manager import NetworkManager

_EPS = 2.0**-24
_DECISIONS, _TRIES = 64, 20


def beyond_float(policy: Lookup) -> list[str]:
    """The loops whose cost rounding to float could raise by over 0.03 %, by a first-order estimate."""
    scenario = policy.scenario
    names: dict[str, None] = {}
    for index, (designer, gains, scores) in enumerate(
        zip(designers(scenario), policy.control.tables, policy.scores, strict=True)
    ):
        loop = designer.loop
        lifted = designer.lifted
        waits = gains.waits
        sizes = typical_sizes(scenario, index)
        (rest, steady), P = loop.operating_point, designer.riccati(designer.period)
        # A sample is rounded with its equilibrium. A filter's estimate gathers that rounding over many slots.
        x = _EPS * (np.pad(np.abs(rest), (0, len(sizes) - len(rest))) + sizes) * (1 if loop.C is None else 4)
        u = np.abs(gains.L) @ x + _EPS * np.abs(steady)
        by_input = np.einsum(
            "wi,wij,wj->w", u, np.abs(lifted.R[waits] + lifted.B[waits].mT @ P @ lifted.B[waits]), u
        )
        # Rounding the scores can only turn a near tie, and that costs no more than the tie is wide.
        width = np.abs(scores.P) @ sizes @ x
        cost = min(designer.rates.values()) + np.vdot(P, loop.model.initial_moment) / scenario.horizon
        excess = (by_input + width * np.minimum(width / (cost or 1.0), 1)) / waits
        squares = np.append(sizes[sizes > 0] ** 2, np.abs(scores.P).max() or 1.0)
        if excess.max() > 3e-4 * cost or not 1e-28 < squares.min() <= squares.max() < 1e28:
            names[loop.name] = None
    return list(names)


class _Watched:
    """A policy that notes the size of each state's rounding, and whether two waits were nearly tied."""

    def __init__(self, policy: Lookup) -> None:
        self.policy, self.control, self.tied = policy, policy.control, False
        self.seen: dict[int, tuple[FloatArray, int]] = {}  # by loop: what its x is rounded against, its wait

    def __call__(self, observation: Observation) -> Any:
        policy, seen = self.policy, self.policy.layout.decode(observation)
        index, table = int(seen.loop), policy.scores[seen.loop]
        loop, waits = policy.scenario.loops[index], policy.control.tables[index].waits
        x = seen.sample[: table.P.shape[1]]
        size = np.abs(x) + np.pad(np.abs(loop.operating_point[0]), (0, len(x) - loop.states)) / 20
        if seen.ages[index] and index in self.seen:  # a prediction may be a small difference of large terms
            before, wait = self.seen[index]
            size += np.abs(np.linalg.matrix_power(loop.model.A, wait)) @ before + before
        offset = table.offset if index in self.seen or table.first_offset is None else table.first_offset
        stale = np.zeros(waits[-1] + 1) if table.staleness is None else table.staleness
        stale = stale[min(seen.ages[index], len(stale) - 1 - waits[-1]) + waits]
        free = np.flatnonzero(seen.mask[np.searchsorted(policy.scenario.waits, waits)])
        scores = (offset + stale + table.P @ x @ x)[free]
        errors = (np.abs(offset) + np.abs(stale) + np.abs(table.P) @ np.abs(x) @ size)[free]
        best = scores.argmin()
        self.tied |= int(np.sum(scores - scores[best] <= 2e-5 * (errors + errors[best]))) > 1
        self.seen[index] = size, int(waits[free[best]])
        return np.searchsorted(policy.scenario.waits, waits[free[best]])

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Watched":
        return self


def decisions(policy: Lookup, single: bool) -> str:
    """Random samples of the usual size, some of them lost, with Python's decisions.

    Near ties are drawn again.
    """
    scenario, generator, watched = policy.scenario, np.random.default_rng(0), _Watched(policy)
    manager, rows = NetworkManager(watched, scenario=scenario), list[str]()

    def drawn(index: int) -> FloatArray:
        loop = scenario.loops[index]
        sizes = typical_sizes(scenario, index)[: loop.states]
        sample = (
            loop.operating_point[0] + np.where(sizes > 0, sizes, 1) * generator.normal(size=loop.states) / 4
        )
        return sample.astype(np.float32).astype(float) if single else sample

    while len(rows) < _DECISIONS + len(scenario.loops):
        slot, before = manager.slot, dict(watched.seen)
        for _ in range(_TRIES):
            trial = copy.copy(manager) if manager.due else manager
            watched.seen = dict(before)
            watched.tied = False
            samples = {loop: drawn(loop) for loop in manager.due if not slot or generator.random() > 0.15}
            commands = trial.step(samples)
            if not watched.tied:
                break
        if watched.tied and rows:
            break
        manager = trial
        for index, (u, wait) in commands.items():
            gain, steady = policy.control.tables[index].at(wait)[0], scenario.loops[index].operating_point[1]
            tolerance = (1e-4 if single else 1e-9) * (
                np.abs(gain) @ watched.seen[index][0] + np.abs(steady) / 20
            )
            parts = (f"{{{reals(part, single)}}}" for part in (samples.get(index, 0), u, tolerance))
            rows.append(
                f"{{{slot}, {index}, {int(index in samples)}, {wait}, {len(u)}, {', '.join(parts)}}},"
            )
    return f"static const decision decisions[] = {block(rows)};"
