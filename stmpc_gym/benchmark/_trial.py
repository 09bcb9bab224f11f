"""Trying a lookup table before it is put to use, for `design` and `export`."""

from dataclasses import replace
from typing import NamedTuple

from stmpc_gym._catalog.policies import POLICIES
from stmpc_gym._support.errors import InputError, counted
from stmpc_gym._support.tables import format_number, percent
from stmpc_gym.benchmark._compare import results_of
from stmpc_gym.benchmark._estimates import slot_seconds
from stmpc_gym.benchmark._flags import Flag
from stmpc_gym.benchmark._report import doubts_about, some_loops
from stmpc_gym.benchmark._result import Result
from stmpc_gym.benchmark._standard import default_episodes
from stmpc_gym.policies import Lookup, Periodic, SelfTriggeredMPC, by_name, is_table
from stmpc_gym.scenario import Scenario

_SECONDS = 10.0  # by estimate
_TABLES = ("best-periodic", "noise-aware", "mpc", "round-robin")  # the first wins a tie
_FAULTS = Flag.UNSTABLE, Flag.MAYBE_UNSTABLE, Flag.RAN_AWAY


class Faults(NamedTuple):
    """What a table's trial has shown."""

    description: str = ""  # empty if nothing is wrong
    are_fatal: bool = False  # whether a plant has run away or diverged


def faults_of(policy: Lookup) -> Faults:
    """Run the episodes that `benchmark` runs, unless there is a proof that all is well."""
    scenario = policy.scenario
    has_events = any(loop.link.rate or loop.command_loss or loop.setpoint for loop in scenario.loops)
    is_ideal = not scenario.departures and not has_events
    if is_ideal and isinstance(policy, Periodic | SelfTriggeredMPC):
        return Faults()
    sample, seeds = _sample(scenario)
    (result,) = results_of(sample, {"policy": policy}, seeds)
    unstable = replace(result, flags=tuple(flag for flag in result.flags if flag in _FAULTS))
    faults = list(doubts_about(unstable, scenario))
    pairs = zip(result.loops, scenario.loops, strict=True)
    if bounded := [each for each, loop in pairs if each.unstable and loop.trip]:
        faults.append(f"only its trips bound {some_loops(bounded)} under its loss")
    slots = counted(sample.horizon, "slot")
    if result.trips:
        faults.append(f"the loops trip {format_number(result.trips, 2)} times per {slots}")
    if result.diverged:
        faults.append(f"{percent(result.diverged)} of {len(seeds):,} episodes of {slots} diverge")
    return Faults(f"Under this policy, {'; '.join(faults)}." if faults else "", _is_fatal(result))


def cheapest_table(scenario: Scenario) -> tuple[str, Lookup]:
    """Choose among the built-in tables. One whose plants run away or diverge comes last."""
    tables = {}
    for name in _TABLES:
        try:
            tables[name] = by_name(scenario, name)
        except InputError:
            if POLICIES[name].standard != "optional":  # not every network has a common period
                raise
    sample, seeds = _sample(scenario)
    best = min(results_of(sample, tables, seeds), key=lambda result: (_is_fatal(result), result.cost))
    table = tables[best.policy]
    assert is_table(table)
    return best.policy, table


def _sample(scenario: Scenario) -> tuple[Scenario, range]:
    """Cut the episodes short, if they would take long."""
    seeds = range(default_episodes(scenario))
    affordable = int(_SECONDS / slot_seconds(scenario, POLICIES["mpc"]) / len(seeds))
    return scenario.override(horizon=min(scenario.horizon, max(affordable, 4 * scenario.waits[-1]))), seeds


def _is_fatal(result: Result) -> bool:
    return bool(result.ran_away or result.diverged)
