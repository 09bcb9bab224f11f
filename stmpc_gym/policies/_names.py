"""The built-in policies by name."""

from stmpc_gym._support.policy_names import POLICIES, builder
from stmpc_gym.policies._base import Policy, periods_in
from stmpc_gym.policies._periodic import Periodic
from stmpc_gym.scenario import Scenario, ScenarioLike

NAMES = tuple(POLICIES)


def by_name(scenario: ScenarioLike, name: str) -> Policy:
    """The built-in policy of this name: one of NAMES, periodic:T or periodic:T1,T2,..."""
    if name.startswith("periodic:"):
        return Periodic(scenario, periods_in(name))
    return builder(name)(Scenario.load(scenario))  # type: ignore[no-any-return]
