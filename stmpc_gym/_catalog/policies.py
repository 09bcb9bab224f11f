"""The built-in policies, and what the benchmark may rely on for each.

Their code is imported on demand, so that `--help` can list them at once.
"""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any, Literal, NamedTuple

from stmpc_gym._support.errors import unknown


class Listing(NamedTuple):
    """What is known of one class of policy. None of it holds for a subclass."""

    policy_class: str  # as module:name, within its package
    builder: str = ""  # the function that builds it from a scenario, if the class itself does not
    # When the standard table has it. "optional": where it can be built. "mismatch": where there are
    # surprises. "limits": where a trial shows that limits matter. "far": where it can be built, and loops
    # start far from their linear model.
    standard: Literal["always", "optional", "mismatch", "limits", "far", "never"] = "always"
    baseline: bool = True  # agents are measured against the cheapest of these
    strong: bool = False  # it is drawn beside a learning curve
    linear: bool = True  # it has no meaning far from the linear model
    repeatable: bool = True  # it draws no random numbers
    thread_safe: bool = True  # several batches may run at once
    own_gains: bool = True  # it is a controller of its own, and not a scheduler under the scenario's gains
    any_gains: bool = False  # its decisions do not rest on its gains, so `control=` replaces them
    ignores_slots: bool = False  # it decides as if the loss were the same in every slot
    # These two are for estimates of time.
    decides_by: Literal["table", "plan", "programme", "other"] = "other"
    designs: Literal["nothing", "one period", "every period", "a schedule"] = "one period"
    package: str = "stmpc_gym.policies"


_PLANNER = Listing("", strong=True, own_gains=False, decides_by="plan", designs="every period")
_EXAMPLE = Listing("", standard="never", own_gains=False, ignores_slots=True)
_CONSTRAINED = Listing(
    "_constrained:Constrained",
    thread_safe=False,
    ignores_slots=True,
    decides_by="programme",
    designs="every period",
)
_AGENT = Listing("_agent:Agent", baseline=False, designs="nothing")

POLICIES = {
    "mpc": Listing("_lookup:SelfTriggeredMPC", linear=False, ignores_slots=True, decides_by="table"),
    "round-robin": Listing(
        "_schedules:RoundRobin", standard="optional", linear=False, any_gains=True, decides_by="table"
    ),
    "random": Listing(
        "_schedules:Random", repeatable=False, thread_safe=False, own_gains=False, any_gains=True
    ),
    "best-periodic": Listing(
        "_best_periodic:BestPeriodic", strong=True, decides_by="table", designs="a schedule"
    ),
    "noise-aware": Listing(
        "_noise_aware:NoiseAware",
        strong=True,
        own_gains=False,
        ignores_slots=True,
        decides_by="table",
        designs="every period",
    ),
    "lookahead": _PLANNER._replace(policy_class="_lookahead:Lookahead"),
    "reactive": _PLANNER._replace(policy_class="_adaptive:Reactive", standard="mismatch"),
    "adaptive": _PLANNER._replace(policy_class="_adaptive:Adaptive", standard="mismatch"),
    "constrained": _CONSTRAINED._replace(standard="limits"),
    "constrained-mpc": _CONSTRAINED._replace(builder="_constrained:on_the_mpc", standard="never"),
    "whittle": _EXAMPLE._replace(policy_class="_whittle:Whittle", builder="_names:whittle"),
    "lyapunov": _EXAMPLE._replace(policy_class="_lyapunov:Lyapunov", builder="_names:lyapunov"),
    "sample-rule": _EXAMPLE._replace(policy_class="_sample_rule:SampleRule"),
    "value-iteration": Listing(
        "_value_iteration:ValueIteration", standard="far", linear=False, ignores_slots=True
    ),
    "learned": _AGENT._replace(builder="_names:learned", standard="optional"),
    "general": _AGENT._replace(builder="_names:general", standard="never", own_gains=False),
}
PERIODIC = Listing("_schedules:Periodic", standard="optional", any_gains=True, decides_by="table")
_UNLISTED = Listing("", standard="never", baseline=False, repeatable=False, thread_safe=False)
_LOOKUP = Listing("_lookup:Lookup", standard="never", baseline=False, decides_by="table")

# These are for a network on which nothing is booked.
_CYCLE = Listing("_policies:Cycle", standard="never", decides_by="table", package="stmpc_gym.polling")
_BY_INDEX = {
    "oldest-first": _CYCLE._replace(policy_class="_policies:OldestFirst"),
    "polled": _CYCLE._replace(policy_class="_policies:Polled"),
    "event-triggered": _CYCLE._replace(policy_class="_policies:EventTriggered"),
}
POLLING_POLICIES = {
    **{name + suffix: listing for name, listing in _BY_INDEX.items() for suffix in ("", ":predict")},
    "optimal-polling": _CYCLE._replace(policy_class="_policies:OptimalPolling"),
}

NAMED = POLICIES | POLLING_POLICIES
_BY_CLASS = {
    f"{each.package}.{each.policy_class}": each for each in (*NAMED.values(), PERIODIC, _LOOKUP, _CYCLE)
}


def listing_of(policy: object) -> Listing:
    """Look a policy up by its exact class. Another class, or a replaced method, promises nothing."""
    if getattr(policy, "__dict__", {}).keys() & {"predict", "choose", "inputs"}:
        return _UNLISTED
    return _BY_CLASS.get(f"{type(policy).__module__}:{type(policy).__qualname__}", _UNLISTED)


def name_of(policy: object) -> str:
    """Name a built-in policy."""
    return next(name for name, listing in NAMED.items() if listing == listing_of(policy))


def is_built_in(policy: object) -> bool:
    return listing_of(policy) is not _UNLISTED


def builder(name: str, what: str = "policy") -> Callable[..., Any]:
    """Get the function that builds a built-in policy from a scenario. `what` is for the error."""
    if name not in NAMED:
        raise unknown(what, name, [*NAMED, "periodic:T"])
    listing = NAMED[name]
    module, attribute = (listing.builder or listing.policy_class).split(":")
    build = getattr(import_module(f"{listing.package}.{module}"), attribute)
    return partial(build, actuator="predict") if name.endswith(":predict") else build
