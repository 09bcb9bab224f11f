"""The built-in policies by name."""

from stmpc_gym._support.policy_names import POLICIES, builder
from stmpc_gym.policies._base import Policy, periods_in
from stmpc_gym.policies._periodic import Periodic
from stmpc_gym.scenario import Scenario, ScenarioLike

NAMES = tuple(POLICIES)


def by_name(scenario: ScenarioLike, name: str) -> Policy:
    """Build a built-in policy.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        name: One of `NAMES`, "periodic:T" or "periodic:T1,T2,...".

    Returns:
        The policy, tuned for the scenario where it needs that.
    """
    if name.startswith("periodic:"):
        return Periodic(scenario, periods_in(name))
    return builder(name)(Scenario.load(scenario))  # type: ignore[no-any-return]
