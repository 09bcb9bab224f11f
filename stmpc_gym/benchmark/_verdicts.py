"""What a policy's episodes say about its stability, and about how far its mean can be trusted."""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from stmpc_gym._support.types import BoolArray, FloatArray
from stmpc_gym.benchmark._flags import DOUBTS, Flag
from stmpc_gym.benchmark._statistics import half_width
from stmpc_gym.design import (
    SHARED,
    Designer,
    GainTable,
    designers,
    finite_gramian,
    is_stable,
    lower_bound,
    moment_growth,
    periodic_cost,
    shared_gains,
    typical_sizes,
)
from stmpc_gym.policies import Evaluation, Evaluator, Periodic, is_table
from stmpc_gym.scenario import Loop, Scenario
from stmpc_gym.simulation import ObservationLayout, Totals

_STUCK = 0.3  # the share of an episode's slots with an input at its limit
_FAR = 3  # times the size that a state reaches without limits
_DECAYS = 0.999  # a plant whose poles lie within this radius comes back by itself


class Verdict(NamedTuple):
    flags: tuple[Flag, ...]
    unstable: BoolArray  # (loops,), under its loss. Its trips may still bound it
    ran_away: BoolArray  # (episodes, loops)
    exact_cost: float | None  # of a periodic schedule whose episodes miss it


def verdict_on(evaluator: Evaluator, evaluation: Evaluation) -> Verdict:
    scenario, listing, totals = evaluator.scenario, evaluator.listing, evaluation.totals
    schedule = _schedule_of(evaluator)
    unstable = _unstable_loops(evaluator, totals)
    # A trip keeps the mean finite.
    is_unbounded = any(is_so and not loop.trip for is_so, loop in zip(unstable, scenario.loops, strict=True))
    ran_away = _runaways(scenario, totals)
    diverged = totals.diverged.any()
    exact_cost = None if diverged else _missed_exact_cost(evaluator, totals, is_unbounded)
    plans = listing.baseline and not (
        listing.any_gains or isinstance(evaluator.policy, Periodic) or evaluator.setting.polling
    )
    has_proof = schedule or evaluator.setting.polling
    raised = {
        Flag.OWN_GAINS: evaluation.chose_inputs or _has_own_gains(evaluator),
        Flag.DIVERGED: diverged,
        Flag.UNSTABLE: is_unbounded and has_proof,
        Flag.MAYBE_UNSTABLE: is_unbounded and not has_proof,
        Flag.RAN_AWAY: ran_away.any(),
        Flag.FAR_FROM_EXACT: exact_cost is not None,
        Flag.NOT_REPEATABLE: not evaluation.repeats,
        Flag.SOLVER_FAILED: evaluation.solver_failed,
        Flag.IGNORES_SLOT_LOSS: scenario.loss_depends_on_slot and listing.ignores_slots,
        Flag.IGNORES_COMMAND_LOSS: scenario.uses("command_loss") and plans,
    }
    flags = [flag for flag, is_raised in raised.items() if is_raised]
    is_explained = diverged or DOUBTS.intersection(flags)
    if not is_explained and len(totals.cost) >= 20 and tail_of(totals.cost)[1] > 0.4:
        flags.append(Flag.HEAVY_TAIL)
    return Verdict(tuple(flags), unstable, ran_away, exact_cost)


def tail_of(costs: FloatArray) -> tuple[int, float]:
    """Count the costliest 1 % of the episodes, and give their share of the cost."""
    worst = np.sort(costs)[-max(1, len(costs) // 100) :]
    return len(worst), float(worst.sum() / costs.sum()) if costs.any() else 0.0


def _has_own_gains(evaluator: Evaluator) -> bool:
    law = evaluator.setting.control
    if evaluator.listing.baseline and evaluator.listing.own_gains:
        return law.name != SHARED
    return not law.has_gains_of(shared_gains(evaluator.scenario))


def _schedule_of(evaluator: Evaluator) -> Periodic | None:
    """Get the periodic schedule that it keeps to, if it keeps to one. Waking lets none."""
    policy = evaluator.policy
    return (
        policy if is_table(policy) and isinstance(policy, Periodic) and not evaluator.scenario.wake else None
    )


class _Sampling(NamedTuple):
    """How a policy samples one loop."""

    kind: int
    wait: int  # its period, or else its mean wait
    gains: GainTable
    slot: int | None  # one of its slots, if it has a period


def _samplings(evaluator: Evaluator, totals: Totals) -> list[_Sampling]:
    scenario = evaluator.scenario
    tables = evaluator.setting.control.tables
    if schedule := _schedule_of(evaluator):
        slots = np.add(scenario.first_slots, schedule.offsets).tolist()
        return list(map(_Sampling, scenario.kinds, schedule.periods, tables, slots))
    means = totals.waited.sum(axis=0) / totals.decisions.sum(axis=0).clip(1)
    return [
        _Sampling(kind, max(int(mean), 1), table, None)
        for kind, mean, table in zip(scenario.kinds, means, tables, strict=True)
    ]


def _unstable_loops(evaluator: Evaluator, totals: Totals) -> BoolArray:
    """Find the loops that do not survive their loss, at their periods or their mean waits."""
    scenario = evaluator.scenario
    if evaluator.setting.control.is_misled_in(scenario):  # what is known rests on right predictions
        return np.zeros(len(scenario.loops), dtype=bool)
    if polling := evaluator.setting.polling:
        by_kind = {kind: _is_hopeless(scenario.loops[kind], polling.actuator) for kind in set(scenario.kinds)}
        return np.array([by_kind[kind] for kind in scenario.kinds])

    @cache
    def survives(sampling: _Sampling) -> bool:
        loop = scenario.loops[sampling.kind]
        if not (loop.link.rate or loop.command_loss):
            return True
        gains = sampling.gains
        L = gains.at(sampling.wait)[0] if sampling.wait in gains.waits else None
        if sampling.slot is None:  # a scheduler is taken to find the best slots
            return min(moment_growth(loop, sampling.wait, L=L)) < 1
        return is_stable(loop, sampling.wait, sampling.slot, L)

    return np.array([not survives(sampling) for sampling in _samplings(evaluator, totals)])


def _is_hopeless(loop: Loop, actuator: str) -> bool:
    """Whether a polled loop does not survive its loss even if it sends in every slot."""
    if not (loop.link.rate or loop.command_loss):
        return False
    if actuator == "predict" and loop.command_loss and isinstance(loop.loss, float):
        # For such an actuator, a lost command is a lost sample.
        loop = replace(loop, loss=1 - (1 - loop.loss) * (1 - loop.command_loss))
    return min(moment_growth(replace(loop, command_loss=0.0), 1)) >= 1


def _runaways(scenario: Scenario, totals: Totals) -> BoolArray:
    """Find where a loop has left its usual range while its input stayed at its limit.

    Such a state may grow only like a power of the time, and so never reach the limit of divergence.
    """
    ran_away = totals.saturation > _STUCK
    states_of = ObservationLayout(scenario).states_of
    for index in np.flatnonzero(ran_away.any(axis=0)).tolist():
        usual = typical_sizes(scenario, index)
        is_far = (totals.peaks[:, states_of[index]] > _FAR * np.where(usual > 0, usual, np.inf)).any(axis=1)
        ran_away[:, index] &= is_far & _can_run_away(scenario.loops[index])
    return ran_away


def _can_run_away(loop: Loop) -> bool:
    if loop.trip or loop.angles:  # a trip restarts it, and a swing is meant to saturate
        return False
    return bool(np.abs(np.linalg.eigvals(loop.A)).max() > _DECAYS)


def _missed_exact_cost(evaluator: Evaluator, totals: Totals, is_unstable: bool) -> float | None:
    """Give a periodic schedule's exact cost, where its variance is infinite and the episodes miss it."""
    scenario, schedule = evaluator.scenario, _schedule_of(evaluator)
    if schedule is None or not scenario.periodic_cost_is_exact:
        return None
    if evaluator.setting.control.is_misled_in(scenario):
        return None
    growths = (
        min(moment_growth(scenario.loops[kind], wait, slot, order=4))
        for kind, wait, _, slot in set(_samplings(evaluator, totals))
    )
    if all(growth < 1 for growth in growths) and not scenario.uses("command_loss"):
        return None
    exact = periodic_cost(scenario, schedule.periods, schedule.offsets, schedule.control)
    mean = totals.cost.mean()
    if is_unstable or abs(exact - mean) > max(1.5 * half_width(totals.cost), 0.1 * mean):
        return exact
    return None


def is_long_run(scenario: Scenario) -> bool:
    """Whether an episode's start and end move its cost per slot by less than 2 % of the lower bound.

    The start is paid for, and what the noise has stirred up by the end is not. A filter starts without error.
    """
    bound = lower_bound(scenario)
    by_kind = {
        designer: _cost_of_the_ends(designer, scenario.horizon) for designer in set(designers(scenario))
    }
    spells = [1 / (loop.gusts.to_calm + loop.gusts.to_rough) for loop in scenario.loops if loop.gusts]
    memory = max([scenario.waits[-1], *spells])  # slots
    edges = sum(by_kind[designer] for designer in designers(scenario)) + memory * bound
    return bool(edges / scenario.horizon < 0.02 * bound)


def _cost_of_the_ends(designer: Designer, horizon: int) -> float:
    loop, model = designer.loop, designer.model
    (L,), (P,) = designer.free.gains(np.array([1]), 1)
    settled = finite_gramian(model.A - model.B @ L, model.W, horizon.bit_length())
    cost = max(np.vdot(P, model.initial_moment), np.vdot(P, settled))
    if model.J is not None and loop.C is not None:
        slowest = np.abs(np.linalg.eigvals(loop.A - model.J @ loop.C @ loop.A)).max()
        cost += model.floor / (1 - slowest**2)
    return float(cost)
