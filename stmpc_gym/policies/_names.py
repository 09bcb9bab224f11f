"""The built-in policies by name."""

from functools import lru_cache, partial
from importlib import import_module

from stmpc_gym._support.errors import unknown
from stmpc_gym.policies._adaptive import Adaptive
from stmpc_gym.policies._base import BUILDERS, Policy, periods_in
from stmpc_gym.policies._lookahead import Lookahead
from stmpc_gym.policies._lookup import SelfTriggeredMPC
from stmpc_gym.policies._noise_aware import NoiseAware
from stmpc_gym.policies._periodic import BestPeriodic, Periodic, RoundRobin
from stmpc_gym.policies._random import Random
from stmpc_gym.policies._shipped import general, learned
from stmpc_gym.scenario import Scenario, ScenarioLike


@lru_cache(maxsize=4)
def _example(name: str, scenario: Scenario) -> Policy:
    """These are written and loaded as a user's module would be, on top of this package."""
    return import_module(f"stmpc_gym.policies._{name}").tuned(scenario)  # type: ignore[no-any-return]


BUILDERS.update(
    {
        "mpc": SelfTriggeredMPC,
        "round-robin": RoundRobin,
        "random": Random,
        "best-periodic": BestPeriodic,
        "noise-aware": NoiseAware,
        "lookahead": Lookahead,
        "adaptive": Adaptive,
        "whittle": partial(_example, "whittle"),
        "lyapunov": partial(_example, "lyapunov"),
        "learned": learned,
        "general": general,
    }
)
NAMES = tuple(BUILDERS)


def by_name(scenario: ScenarioLike, name: str) -> Policy:
    """The built-in policy of this name: one of NAMES, periodic:T or periodic:T1,T2,..."""
    if name.startswith("periodic:"):
        return Periodic(scenario, periods_in(name))
    if name not in BUILDERS:
        raise unknown("policy", name, [*BUILDERS, "periodic:T"])
    return BUILDERS[name](Scenario.load(scenario))
