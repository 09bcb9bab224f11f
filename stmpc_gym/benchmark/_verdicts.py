"""What may be said of a policy on a scenario. `benchmark`, `sweep`, `design` and `export` all ask here."""

from contextlib import suppress
from functools import cache
from typing import NamedTuple

import numpy as np

from stmpc_gym._catalog.policies import POLICIES
from stmpc_gym._support.errors import InputError, counted
from stmpc_gym._support.tables import format_number, percent
from stmpc_gym._support.types import FloatArray
from stmpc_gym.benchmark._estimates import build_seconds, slot_seconds
from stmpc_gym.benchmark._running import contender, evaluate
from stmpc_gym.benchmark._standard import default_episodes, is_far_from_linear
from stmpc_gym.benchmark._statistics import half_width
from stmpc_gym.design import (
    Designer,
    GainTable,
    arrange,
    best_schedule,
    defaults_may_limit,
    designers,
    finite_gramian,
    is_stable,
    lower_bound,
    moment_growth,
    periodic_cost,
    typical_sizes,
)
from stmpc_gym.policies import Evaluator, Lookup, Periodic, SelfTriggeredMPC
from stmpc_gym.scenario import MAX_TIMED_HORIZON, Loop, Scenario
from stmpc_gym.simulation import Totals

_SECONDS = 10.0  # by estimate, for a verdict that nobody asked for
_WORTH_SAYING = 0.02  # a share of the cost
_STUCK = 0.3  # the share of an episode's slots with an input at its limit
_FAR = 3  # times the size that a state reaches without limits
_DECAYS = 0.999  # a plant whose poles lie within this radius comes back by itself
_MOST_KINDS = 8  # of loop, for which arranging takes a small part of a command's time
_RIVALS = ("noise-aware", "best-periodic", "mpc")  # these can be exported


class _Sampling(NamedTuple):
    """How a policy samples one loop."""

    kind: int
    wait: int  # its period, or else its mean wait
    gains: GainTable
    slot: int | None  # one of its slots, if it has a period


def _samplings(evaluator: Evaluator, totals: Totals) -> list[_Sampling]:
    scenario = evaluator.scenario
    tables = evaluator.simulator.control.tables
    if schedule := evaluator.schedule:
        slots = np.add(scenario.first_slots, schedule.offsets).tolist()
        return list(map(_Sampling, scenario.kinds, schedule.periods, tables, slots))
    means = totals.waited.sum(axis=0) / totals.decisions.sum(axis=0).clip(1)
    return [
        _Sampling(kind, max(int(mean), 1), table, None)
        for kind, mean, table in zip(scenario.kinds, means, tables, strict=True)
    ]


def _instability(evaluator: Evaluator, totals: Totals, trips_suffice: bool) -> str:
    """Say which loops do not survive their loss. With `trips_suffice`, a restart counts as surviving."""
    scenario = evaluator.scenario
    # What is known rests on right predictions, and on waits that a lost sample does not shorten.
    if evaluator.simulator.control.is_misled_in(scenario) or evaluator.simulator.polling:
        return ""

    @cache
    def survives(sampling: _Sampling) -> bool:
        loop = scenario.loops[sampling.kind]
        if (loop.trip and trips_suffice) or not (loop.link.rate or loop.command_loss):
            return True
        gains = sampling.gains
        L = gains.at(sampling.wait)[0] if sampling.wait in gains.waits else None
        if sampling.slot is None:  # a scheduler is taken to find the best slots
            return min(moment_growth(loop, sampling.wait, L=L)) < 1
        return is_stable(loop, sampling.wait, sampling.slot, L)

    pairs = zip(scenario.loops, _samplings(evaluator, totals), strict=True)
    unstable = [loop for loop, sampling in pairs if not survives(sampling)]
    if not unstable:
        return ""
    who = _named(unstable)
    if evaluator.schedule:
        scope = _scope(scenario)
        if all(loop.trip for loop in unstable):
            return f"{who} is not mean-square stable under its loss{scope}, so only its trips bound it"
        return (
            f"{who} is not mean-square stable under its loss{scope}, so its true mean grows with the horizon"
        )
    return f"{who} may not be mean-square stable under its loss, as a schedule with its mean wait is not"


def _named(loops: list[Loop]) -> str:
    others = f" (and {len(loops) - 1} more)" if len(loops) > 1 else ""
    return f'loop "{loops[0].name}"{others}'


def _runaway(evaluator: Evaluator, totals: Totals) -> str:
    """Say which loops have left their usual range while their inputs stayed at their limits.

    Such a state may grow only like a power of the time, and so never reach the limit of divergence.
    """
    scenario = evaluator.scenario
    loops = []
    episodes = np.zeros(len(totals.diverged), dtype=bool)
    for index, states in enumerate(evaluator.simulator.layout.states_of):
        loop = scenario.loops[index]
        is_stuck = totals.saturation[:, index] > _STUCK
        if is_stuck.any() and _can_run_away(loop):
            usual = typical_sizes(scenario, index)
            is_far = (totals.peaks[:, states] > _FAR * np.where(usual > 0, usual, np.inf)).any(axis=1)
            if (is_stuck & is_far).any():
                loops.append(loop)
                episodes |= is_stuck & is_far
    if not loops:
        return ""
    share = f"{episodes.sum():,} of {counted(len(episodes), 'episode')}"
    fault = f"{_named(loops)} ran away in {share}, with its input at its limit"
    clips_gains = not (evaluator.simulator.control.inputs or totals.chose_inputs.any())
    if clips_gains and not evaluator.simulator.polling and any(loop.K is None for loop in loops):
        fault += " (the policy constrained plans within the limits)"
    return fault


def _can_run_away(loop: Loop) -> bool:
    if loop.trip or loop.angles:  # a trip restarts it, and a swing is meant to saturate
        return False
    return bool(np.abs(np.linalg.eigvals(loop.A)).max() > _DECAYS)


def _scope(scenario: Scenario) -> str:
    return "" if scenario.periodic_cost_is_exact else " in the design model"


def _cost_in_words(cost: float) -> str:
    return format_number(cost) if cost < np.inf else "beyond any number"


def caveat(evaluator: Evaluator, totals: Totals) -> str:
    """Say why the mean cost of these episodes may be far from the true one. Empty if nothing suggests it."""
    instability = _instability(evaluator, totals, trips_suffice=True)  # a trip keeps the mean finite
    reasons = [instability, _runaway(evaluator, totals)]
    if totals.diverged.any():
        return "; ".join(reason for reason in reasons if reason)
    reasons.append(_distance_from_exact(evaluator, totals, is_unstable=bool(instability)))
    return "; ".join(reason for reason in reasons if reason) or _heavy_tail(totals.cost)


def _distance_from_exact(evaluator: Evaluator, totals: Totals, is_unstable: bool) -> str:
    """Give a periodic schedule's exact cost, where its variance is infinite and the episodes miss it."""
    scenario, schedule = evaluator.scenario, evaluator.schedule
    if schedule is None or not scenario.periodic_cost_is_exact:
        return ""
    if evaluator.simulator.control.is_misled_in(scenario):
        return ""
    growths = (
        min(moment_growth(scenario.loops[kind], wait, slot, order=4))
        for kind, wait, _, slot in set(_samplings(evaluator, totals))
    )
    if all(growth < 1 for growth in growths) and not scenario.uses("command_loss"):
        return ""
    exact = periodic_cost(scenario, schedule.periods, schedule.offsets, schedule.control)
    mean = totals.cost.mean()
    if is_unstable or abs(exact - mean) > max(1.5 * half_width(totals.cost), 0.1 * mean):
        return f"its exact cost is {_cost_in_words(exact)}"
    return ""


def _heavy_tail(costs: FloatArray) -> str:
    worst = np.sort(costs)[-max(1, len(costs) // 100) :]
    if len(costs) < 20 or not worst.sum() > 0.4 * costs.sum():
        return ""
    return f"{len(worst):,} of its {len(costs):,} episodes carry {worst.sum() / costs.sum():.0%} of the cost"


def ignored(evaluator: Evaluator) -> str:
    """Name the keys of the scenario that the policy decides without, if there are any."""
    scenario, listing = evaluator.scenario, evaluator.listing
    keys = []
    if scenario.loss_depends_on_slot and (listing.ignores_slots or evaluator.policy.follows == "noise-aware"):
        keys.append("loss.by_slot")
    plans = listing.baseline and not (listing.any_gains or evaluator.schedule or evaluator.simulator.polling)
    if scenario.uses("command_loss") and (plans or evaluator.policy.follows):
        keys.append("command_loss")
    return ", ".join(keys)


class _Trial(NamedTuple):
    """What a policy's episodes have shown."""

    fault: str  # empty if there is none
    cost: float


def stability_warning(policy: Lookup) -> str:
    """Say what is wrong with running this table, and which one does better. Empty if nothing is found.

    Unless there is a proof, it runs the episodes that `benchmark` runs, cut short if they would take long.
    """
    scenario = policy.scenario
    is_ideal = not scenario.departures and not any(x.link.rate or x.command_loss for x in scenario.loops)
    if is_ideal and (isinstance(policy, Periodic) or type(policy) is SelfTriggeredMPC):
        return ""
    seeds = range(default_episodes(scenario))
    affordable = int(_SECONDS / slot_seconds(scenario, POLICIES["mpc"]) / len(seeds))
    scenario = scenario.override(horizon=min(scenario.horizon, max(affordable, 4 * scenario.waits[-1])))

    trial = _try(policy, scenario, seeds)
    if not trial.fault:
        return ""
    rivals = {}
    for name in _RIVALS:
        with suppress(InputError):
            rivals[name] = _try(name, scenario, seeds)
    return f"Under this policy, {trial.fault}. {_advice(trial, rivals)}"


def _try(policy: Lookup | str, scenario: Scenario, seeds: range) -> _Trial:
    row = contender(policy if isinstance(policy, str) else "policy", policy, scenario)
    (totals,) = evaluate([row], seeds)
    faults = [_instability(row.evaluator, totals, trips_suffice=False), _runaway(row.evaluator, totals)]
    if trips := totals.trips.sum(axis=1).mean():
        faults.append(
            f"the loops trip {format_number(trips, 2)} times per {counted(scenario.horizon, 'slot')}"
        )
    if totals.diverged.any():
        episodes = f"{len(seeds):,} episodes of {counted(scenario.horizon, 'slot')}"
        faults.append(f"{percent(totals.diverged.mean())} of {episodes} diverge")
    return _Trial("; ".join(fault for fault in faults if fault), float(totals.cost.mean()))


def _advice(trial: _Trial, rivals: dict[str, _Trial]) -> str:
    better = [name for name, rival in rivals.items() if not rival.fault or rival.cost < 0.98 * trial.cost]
    if not better:
        return f"None of {', '.join(rivals)} does better. Try more channels, shorter waits or a better link."
    best = min(better, key=lambda name: (bool(rivals[name].fault), rivals[name].cost))
    still = "though it has such a fault too" if rivals[best].fault else "with no such fault"
    return (
        f"{best} costs {format_number(rivals[best].cost)} per slot against {format_number(trial.cost)} in "
        f"the same episodes, {still}."
    )


def arranging(scenario: Scenario) -> str:
    """Say what `--arrange` would save, where the defaults limit this network by enough to matter."""
    if (
        not defaults_may_limit(scenario)
        or is_far_from_linear(scenario)
        or scenario.horizon > MAX_TIMED_HORIZON
    ):
        return ""
    is_large = len(scenario.loops) > 100 or len(set(scenario.kinds)) > _MOST_KINDS
    if is_large or build_seconds(scenario, POLICIES["best-periodic"]) > _SECONDS:
        return (
            "The default reservation periods and first slots may limit this network. --arrange tries others."
        )
    before, after = (best_schedule(each).cost for each in (scenario, arrange(scenario)))
    if not after < (1 - _WORTH_SAYING) * before:
        return ""
    return (
        "The default reservation periods and first slots limit this network. With --arrange "
        f"(design.arrange), the best periodic cost{_scope(scenario)} falls from {_cost_in_words(before)} to "
        f"{format_number(after)}, by {1 - after / before:.0%}."
    )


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
