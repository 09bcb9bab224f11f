"""How long a policy takes on an ordinary core. No clock is asked, so the answer is the same everywhere."""

from stmpc_gym._catalog.policies import Listing
from stmpc_gym.design import premium_options
from stmpc_gym.policies import loops_in_plan
from stmpc_gym.scenario import Scenario


def slot_seconds(scenario: Scenario, policy: Listing) -> float:
    """Estimate the time to run one slot of one episode."""
    plants = 1e-9 * scenario.slot_work * (4 if scenario.is_mismatched else 1)
    if policy.decides_by == "table":
        return plants
    if policy.decides_by == "plan":
        deciding = 4e-8 * loops_in_plan(scenario) ** 2 * len(scenario.waits)
    elif policy.decides_by == "programme":
        widest = max(loop.model.states for loop in scenario.loops)
        deciding = 1e-5 * widest * max(1, scenario.waits[-1] / 16)
    else:
        deciding = 2e-6
    observing = 4e-8 * len(scenario.loops)
    decisions = min(scenario.channels, len(scenario.loops) / 2)
    return plants + decisions * (deciding + observing)


def build_seconds(scenario: Scenario, policy: Listing) -> float:
    """Estimate the time to design a policy. What several policies need counts for each."""
    if policy.designs == "nothing":
        return 0.0
    kinds = set(scenario.kinds)
    seconds = 0.0
    for kind in kinds:
        cube = scenario.loops[kind].model.states ** 3
        if policy.designs == "one period":
            seconds += 2e-3 + 3e-8 * cube
        else:
            periods = min(len(scenario.wait_sets[kind]), max(16, 2e7 / cube))
            seconds += periods * (1.5e-3 + 3e-8 * cube)
    if policy.designs != "one period":
        seconds += 2e-3 * len(scenario.loops)
    if policy.designs == "a schedule":
        seconds += 1e-3 * len(kinds) ** 2
    if policy.decides_by == "plan":
        seconds += 2e-8 * premium_options(scenario) ** 2
    return seconds
