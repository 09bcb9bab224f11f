"""The built-in policies by name. Their code is imported on demand, so `--help` can list them at once."""

from collections.abc import Callable
from importlib import import_module
from typing import Any, Literal, NamedTuple

from stmpc_gym._support.errors import unknown


class BuiltIn(NamedTuple):
    entry_point: str  # in stmpc_gym.policies; it is called with the scenario
    # When the standard table has it: "optional" where it can be built, "mismatch" where there are surprises,
    # "far" where it can be built and loops start far from their linear model.
    standard: Literal["always", "optional", "mismatch", "far", "never"] = "always"
    strong: bool = False  # a baseline that a trained agent is measured against
    linear: bool = True  # it has no meaning far from the linear model


POLICIES = {
    "mpc": BuiltIn("_lookup:SelfTriggeredMPC", linear=False),  # the reference of every table
    "round-robin": BuiltIn("_periodic:RoundRobin", "optional", linear=False),
    "random": BuiltIn("_random:Random"),
    "best-periodic": BuiltIn("_periodic:BestPeriodic", strong=True),
    "noise-aware": BuiltIn("_noise_aware:NoiseAware", strong=True),
    "lookahead": BuiltIn("_lookahead:Lookahead", strong=True),
    "reactive": BuiltIn("_adaptive:Reactive", "mismatch", strong=True),
    "adaptive": BuiltIn("_adaptive:Adaptive", "mismatch", strong=True),
    "whittle": BuiltIn("_whittle:tuned", "never"),
    "lyapunov": BuiltIn("_lyapunov:tuned", "never"),
    "value-iteration": BuiltIn("_value_iteration:ValueIteration", "far", linear=False),
    "learned": BuiltIn("_shipped:learned", "optional"),
    "general": BuiltIn("_shipped:general", "never"),
}


def builder(name: str, what: str = "policy") -> Callable[..., Any]:
    if name not in POLICIES:
        raise unknown(what, name, [*POLICIES, "periodic:T"])
    module, attribute = POLICIES[name].entry_point.split(":")
    return getattr(import_module(f"stmpc_gym.policies.{module}"), attribute)  # type: ignore[no-any-return]
