"""Roughly how long things take on an ordinary core: from the scenario's size, never from a clock."""

from stmpc_gym.policies import BestPeriodic, Lookahead, Lookup, NoiseAware, reach
from stmpc_gym.scenario import Scenario


def slot_seconds(scenario: Scenario, policy: type) -> float:
    """To run one slot of one episode."""
    plants, loops = 1e-9 * scenario.slot_work * (4 if scenario.is_mismatched else 1), len(scenario.loops)
    if issubclass(policy, Lookup):
        return plants
    planning = 4e-8 * reach(scenario) ** 2 * len(scenario.waits) if issubclass(policy, Lookahead) else 2e-6
    observing = 4e-8 * loops
    return plants + min(scenario.channels, loops / 2) * (planning + observing)


def build_seconds(scenario: Scenario, policy: type) -> float:
    """To design it. What several policies need counts for each."""
    kinds = [
        (scenario.loops[kind].model.states, len(scenario.wait_sets[kind])) for kind in set(scenario.kinds)
    ]
    if not issubclass(policy, BestPeriodic | NoiseAware | Lookahead):
        return sum(2e-3 + 3e-8 * states**3 for states, _ in kinds)
    every_period = sum(
        (1.5e-3 + 3e-8 * states**3) * min(waits, max(16, 2e7 / states**3)) for states, waits in kinds
    )
    packing = 1e-3 * len(kinds) ** 2 if issubclass(policy, BestPeriodic) else 0.0
    return every_period + 2e-3 * len(scenario.loops) + packing
