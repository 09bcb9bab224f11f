"""When a mean over episodes cannot be trusted, because rare episodes carry the true mean."""

from typing import Any

import numpy as np

from stmpc_gym._support.tables import format_number
from stmpc_gym.benchmark._statistics import mean_interval
from stmpc_gym.design import moment_growth
from stmpc_gym.policies import Periodic
from stmpc_gym.scenario import Scenario
from stmpc_gym.simulation import Totals


def caveat(scenario: Scenario, policy: Any, totals: Totals) -> str:
    """Why the mean cost of these episodes may be far from the true one; empty if nothing says so."""
    costs, reasons = totals.cost, []
    is_periodic = isinstance(policy, Periodic) and not (policy.overrides(Periodic) or policy.control.inputs)
    means = totals.waited.sum(axis=0) / totals.decisions.sum(axis=0).clip(1)
    waits = policy.periods if is_periodic else np.maximum(means, 1).astype(int).tolist()
    # A scheduler is taken to find the best slots. A trip bounds the state, whatever is lost.
    slots = np.add(scenario.first_slots, policy.offsets).tolist() if is_periodic else [None] * len(waits)
    rows = zip(scenario.loops, scenario.kinds, waits, slots, strict=True)
    by_kind = {(kind, wait, slot): (loop, wait, slot) for loop, kind, wait, slot in rows}
    lossy = [each for each in by_kind.values() if each[0].link.rate and not each[0].trip]
    if unbounded := [each[0].name for each in lossy if min(moment_growth(*each)) >= 1]:
        how = "is not" if is_periodic else "is, at its mean wait, not"
        reasons.append(
            f'loop "{unbounded[0]}" {how} mean-square stable under its loss, so its true mean grows with the '
            "horizon"
        )
    low, high = mean_interval(costs[None])
    half = 0.0 if low is None or high is None else (high - low) / 2
    is_heavy = any(min(moment_growth(*each, order=4)) >= 1 for each in lossy)
    if is_periodic and is_heavy and scenario.periodic_cost_is_exact and not totals.diverged.any():
        exact = policy.expected_cost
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
