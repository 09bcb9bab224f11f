"""What `design` advises."""

import math
from collections.abc import Iterator

from stmpc_gym._catalog.policies import POLICIES
from stmpc_gym._support.tables import format_number
from stmpc_gym.benchmark import build_seconds, is_far_from_linear
from stmpc_gym.design import arrange, best_schedule, defaults_may_limit
from stmpc_gym.scenario import MAX_TIMED_HORIZON, Scenario

_WORTH_SAYING = 0.02  # a share of the cost
_MOST_KINDS = 8  # of loop, for which arranging takes a small part of the command's time
_SECONDS = 10.0  # by estimate


def advice(scenario: Scenario, has_faults: bool) -> Iterator[str]:
    if has_faults:
        limits = " The policy constrained plans within the limits." if scenario.uses("input_limit") else ""
        yield f"stmpc-gym benchmark shows whether another policy does better.{limits}"
    is_arrangeable = scenario.horizon <= MAX_TIMED_HORIZON and not (
        is_far_from_linear(scenario) or scenario.wake
    )
    if is_arrangeable and defaults_may_limit(scenario):
        yield from _arranging(scenario)


def _arranging(scenario: Scenario) -> Iterator[str]:
    """Say what `--arrange` would save, if that is enough to matter."""
    is_large = len(scenario.loops) > 100 or len(set(scenario.kinds)) > _MOST_KINDS
    if is_large or build_seconds(scenario, POLICIES["best-periodic"]) > _SECONDS:
        yield (
            "The default reservation periods and first slots may limit this network. --arrange tries others."
        )
        return
    before, after = (best_schedule(each).cost for each in (scenario, arrange(scenario)))
    if after < (1 - _WORTH_SAYING) * before:
        scope = "" if scenario.periodic_cost_is_exact else " in the design model"
        start = format_number(before) if before < math.inf else "beyond any number"
        yield (
            "The default reservation periods and first slots limit this network. With --arrange "
            f"(design.arrange), the best periodic cost{scope} falls from {start} to {format_number(after)}, "
            f"by {1 - after / before:.0%}."
        )
