"""What may be said of a policy on a scenario. `benchmark`, `sweep`, `design` and `export` all ask here."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cache

import numpy as np

from stmpc_gym._support.errors import InputError, counted
from stmpc_gym._support.tables import format_number, percent
from stmpc_gym.benchmark._running import Contender, contenders, evaluate
from stmpc_gym.benchmark._standard import build_seconds, default_episodes, is_far_from_linear, slot_seconds
from stmpc_gym.benchmark._statistics import mean_interval
from stmpc_gym.design import (
    arrange,
    best_schedule,
    defaults_may_limit,
    designers,
    is_stable,
    lower_bound,
    moment_growth,
    periodic_cost,
    summed,
)
from stmpc_gym.policies import BestPeriodic, Policy
from stmpc_gym.scenario import Scenario
from stmpc_gym.simulation import Totals

_SECONDS = 10.0  # as the standard table reckons them, for a verdict that nobody asked for
_WORTH_SAYING = 0.02  # a share of the cost
_RIVALS = ("noise-aware", "best-periodic", "mpc")  # these can be exported


def instability(scenario: Scenario, policy: Policy, totals: Totals) -> str:
    """Which loops do not survive their loss, in words. A trip bounds the state, whatever is lost."""

    @cache
    def survives(kind: int, wait: int, slot: int | None) -> bool:
        loop = scenario.loops[kind]
        if loop.trip or not loop.link.rate:
            return True
        # A scheduler is taken to find the best slots.
        return min(moment_growth(loop, wait)) < 1 if slot is None else is_stable(loop, wait, slot)

    rows = zip(scenario.loops, scenario.kinds, *_sampling(scenario, policy, totals), strict=True)
    names = [f'"{loop.name}"' for loop, kind, wait, slot in rows if not survives(kind, wait, slot)]
    if not names:
        return ""
    who = f"loop {names[0]}" + f" (and {len(names) - 1} more)" * (len(names) > 1)
    if policy._as_periodic():
        scope = "" if scenario.periodic_cost_is_exact else " in the design model"
        return (
            f"{who} is not mean-square stable under its loss{scope}, so its true mean grows with the horizon"
        )
    return f"{who} may not be mean-square stable under its loss, as a schedule with its mean wait is not"


def _sampling(
    scenario: Scenario, policy: Policy, totals: Totals
) -> tuple[Sequence[int], Sequence[int | None]]:
    """Each loop's period and one of its slots; or else its mean wait, and no slot."""
    if periodic := policy._as_periodic():
        return periodic.periods, np.add(scenario.first_slots, periodic.offsets).tolist()
    means = totals.waited.sum(axis=0) / totals.decisions.sum(axis=0).clip(1)
    return np.maximum(means, 1).astype(int).tolist(), [None] * len(means)


def caveat(scenario: Scenario, policy: Policy, totals: Totals) -> str:
    """Why the mean cost of these episodes may be far from the true one; empty if nothing says so."""
    costs, periodic = totals.cost, policy._as_periodic()
    reasons = list(filter(None, [instability(scenario, policy, totals)]))
    if periodic and scenario.periodic_cost_is_exact and not totals.diverged.any():
        rows = set(zip(scenario.kinds, *_sampling(scenario, policy, totals), strict=True))
        if any(min(moment_growth(scenario.loops[k], wait, slot, order=4)) >= 1 for k, wait, slot in rows):
            low, high = mean_interval(costs[None])
            half = 0.0 if low is None or high is None else (high - low) / 2
            exact = periodic_cost(scenario, periodic.periods, periodic.offsets, policy.control)
            if reasons or abs(exact - costs.mean()) > max(1.5 * half, 0.1 * costs.mean()):
                reasons.append(
                    f"its exact cost is {format_number(exact) if exact < np.inf else 'beyond any number'}"
                )
    worst = np.sort(costs)[-max(1, len(costs) // 100) :]
    if not reasons and len(costs) >= 20 and not totals.diverged.any() and worst.sum() > 0.4 * costs.sum():
        reasons.append(
            f"{len(worst):,} of its {len(costs):,} episodes carry {worst.sum() / costs.sum():.0%} of the cost"
        )
    return "; ".join(reasons)


def ignored(scenario: Scenario, policy: Policy) -> str:
    """The key of this scenario that the policy decides without, if there is one."""
    is_blind = policy._traits.ignores_slots or policy.follows == "noise-aware"
    return "loss.by_slot" if is_blind and scenario.loss_depends_on_slot else ""


def trouble(policy: Policy) -> str:
    """What is wrong with running this policy, and which one does better; empty if nothing is found.

    Unless there is a proof, it runs the episodes that `benchmark` runs, cut short if they would take long.
    """
    scenario = policy.scenario
    is_ideal = not scenario.departures and not any(loop.link.rate for loop in scenario.loops)
    if is_ideal and (policy._as_periodic() or policy._traits.reference):
        return ""
    seeds = range(default_episodes(scenario))
    affordable = int(_SECONDS / slot_seconds(scenario, policy._traits) / len(seeds))
    scenario = scenario.override(horizon=min(scenario.horizon, max(affordable, 4 * scenario.waits[-1])))

    def tried(row: Contender) -> tuple[str, float]:
        totals = evaluate([row], seeds, None, None)[0]
        faults = [instability(scenario, row.runner.policy, totals)]
        if totals.diverged.any():
            episodes = f"{len(seeds):,} episodes of {counted(scenario.horizon, 'slot')}"
            faults.append(f"{percent(totals.diverged.mean())} of {episodes} diverge")
        return "; ".join(filter(None, faults)), float(totals.cost.mean())

    fault, cost = tried(contenders("policy", policy, scenario)[0])
    if not fault:
        return ""
    rivals = {}
    for rival in _RIVALS:
        with suppress(InputError):
            rivals[rival] = tried(contenders(rival, rival, scenario)[0])
    advice = f"None of {', '.join(rivals)} does better. Try more channels, shorter waits or a better link."
    if better := [each for each, (own, mean) in rivals.items() if not own or mean < 0.98 * cost]:
        best = min(better, key=lambda each: (bool(rivals[each][0]), rivals[each][1]))
        still = "though it has such a fault too" if rivals[best][0] else "with no such fault"
        advice = (
            f"{best} costs {format_number(rivals[best][1])} per slot against {format_number(cost)} in the "
            f"same episodes, {still}."
        )
    return f"Under this policy, {fault}. {advice}"


def arranging(scenario: Scenario) -> str:
    """What `--arrange` would save, where the defaults limit this network by enough to say so."""
    if not defaults_may_limit(scenario) or is_far_from_linear(scenario):
        return ""
    if len(scenario.loops) > 100 or build_seconds(scenario, BestPeriodic._traits) > _SECONDS:
        return (
            "The default reservation periods and first slots may limit this network. --arrange tries others."
        )
    before, after = (best_schedule(each).cost for each in (scenario, arrange(scenario)))
    if not after < (1 - _WORTH_SAYING) * before:
        return ""
    scope = "" if scenario.periodic_cost_is_exact else " in the design model"
    start = format_number(before) if before < np.inf else "beyond any number"
    return (
        "The default reservation periods and first slots limit this network. With --arrange "
        f"(design.arrange), the best periodic cost{scope} falls from {start} to {format_number(after)}, "
        f"by {1 - after / before:.0%}."
    )


def is_long_run(scenario: Scenario) -> bool:
    """Whether an episode's start and end move its cost per slot by less than 2 % of the lower bound.

    The start is paid for, and what the noise has stirred up by the end is not. A filter starts without error.
    """
    bound, ends, spells = lower_bound(scenario), {}, [float(scenario.waits[-1])]
    for designer in dict.fromkeys(designers(scenario)):
        loop, model, (L, P) = designer.loop, designer.model, designer.free.gains(np.array([1]), 1)
        settled = summed(model.A - model.B @ L[0], model.W, scenario.horizon.bit_length())
        ends[designer] = max(np.vdot(P[0], model.initial_moment), np.vdot(P[0], settled))
        if loop.gusts:
            spells.append(1 / (loop.gusts.to_calm + loop.gusts.to_rough))
        if model.J is not None and loop.C is not None:
            slowest = np.abs(np.linalg.eigvals(loop.A - model.J @ loop.C @ loop.A)).max()
            ends[designer] += model.floor / (1 - slowest**2)
    edges = sum(ends[designer] for designer in designers(scenario)) + max(spells) * bound
    return bool(edges / scenario.horizon < 0.02 * bound)
