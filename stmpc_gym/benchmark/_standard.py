"""The standard table, sized to the scenario by how long each policy would take."""

from collections.abc import Collection, Iterable

import numpy as np

from stmpc_gym._catalog.policies import PERIODIC, POLICIES, Listing
from stmpc_gym._catalog.seeds import TUNING
from stmpc_gym._support.errors import InputError
from stmpc_gym._support.progress import duration, say, stage
from stmpc_gym._support.threads import cores
from stmpc_gym.benchmark._estimates import build_seconds, slot_seconds
from stmpc_gym.policies import Constrained, Policy, by_name, evaluator_for, solver_work, tuning_sample
from stmpc_gym.scenario import Scenario

_PATIENCE = 45.0  # estimated seconds per policy
_TRIAL_WORK = 1e7
_LEAST_SAVING = 0.25  # of one episode's cost. Chance alone seldom saves as much


def default_policies(
    scenario: Scenario, episodes: int, among: Collection[str] = ()
) -> tuple[dict[str, Policy], list[str]]:
    """Build the standard table, or its rows that are `among` these. Also returns those that are too slow.

    It has the MPC, up to four common periods, and every stronger policy that suits the scenario.
    """
    scenario.require_booking()
    listings = {name: listing for name, listing in _suitable(scenario).items() if name in among or not among}
    left_out = _too_slow(scenario, listings, episodes)
    wanted = [name for name in listings if name not in left_out]
    announce(scenario, [listings[name] for name in wanted if listings[name].baseline], episodes)

    policies = {}
    for name in wanted:
        try:
            with stage(f"building {name}"):
                policies[name] = by_name(scenario, name)
        except InputError:
            # Not every network carries every common period, and agents ship for the built-in tasks alone.
            if listings[name].standard not in ("optional", "far"):
                raise
    for name, policy in list(policies.items()):
        if not isinstance(policy, Constrained):
            continue
        if not _limits_matter(policy):
            del policies[name]
        elif _solves_too_long(policy, episodes):
            del policies[name]
            left_out.append(name)
    return policies, left_out


def _limits_matter(policy: Constrained) -> bool:
    """Try it where its base does worst. Limits that bind in only a few episodes can still ruin those."""
    scenario, seeds = tuning_sample(policy.scenario, _TRIAL_WORK)
    with stage("trying constrained"):
        clipped = evaluator_for(policy.base, scenario).costs(seeds)
        worst = int(clipped.argmax())
        (planned,) = evaluator_for(policy, scenario).costs(seeds[worst : worst + 1])
    return bool(planned < (1 - _LEAST_SAVING) * clipped[worst])


def _solves_too_long(policy: Constrained, episodes: int) -> bool:
    """Its time depends on how often limits are active, which only an episode can tell."""
    with stage("trying constrained"):
        seconds = 1e-9 * solver_work(policy, TUNING)
    return seconds * min(episodes, default_episodes(policy.scenario)) > _PATIENCE


def _suitable(scenario: Scenario) -> dict[str, Listing]:
    """List the policies that have a meaning on this scenario, in the order of the table."""
    far = is_far_from_linear(scenario)
    suits = {
        "always": True,
        "optional": True,
        "mismatch": scenario.is_mismatched,
        "limits": has_limits(scenario),
        "far": far,
        "never": False,
    }
    listings = {}
    for name, listing in POLICIES.items():
        if suits[listing.standard] and not (far and listing.linear):
            listings[name] = listing
        if name == "round-robin" and not far:  # the other common periods follow it
            listings |= {f"periodic:{period}": PERIODIC for period in _some_common_periods(scenario)}
    return listings


def _some_common_periods(scenario: Scenario) -> list[int]:
    common = scenario.common_periods
    if len(common) <= 4:
        return common
    return [common[round(place) - 1] for place in np.geomspace(1, len(common), 4)]


def _too_slow(scenario: Scenario, listings: dict[str, Listing], episodes: int) -> list[str]:
    # More episodes than the default are the user's wish, so they change the table's time and not its rows.
    slots = scenario.horizon * min(episodes, default_episodes(scenario))

    def seconds(listing: Listing) -> float:
        return build_seconds(scenario, listing) + slots * slot_seconds(scenario, listing)

    limit = max(_PATIENCE, 1.5 * seconds(POLICIES["mpc"]))
    return [name for name, listing in listings.items() if listing.baseline and seconds(listing) > limit]


def has_limits(scenario: Scenario) -> bool:
    return scenario.uses("input_limit") or scenario.uses("trip")


def is_far_from_linear(scenario: Scenario) -> bool:
    """Whether some loop usually starts at an angle of over a radian, so that it must be swung up."""
    return any(loop.initial_moment[i, i] > 1 for loop in scenario.loops for i in loop.angles or ())


def default_episodes(scenario: Scenario) -> int:
    """Choose enough episodes to tell policies apart, and fewer where large plants make that slow.

    A difference's interval shrinks with the slots of all loops together. On the linear tasks these bring it
    to about 0.5 % of the cost, or 2 % under loss. Gusts, trips and setpoints make costs
    heavy-tailed, so they get more.
    """
    has_rare_events = scenario.is_mismatched or scenario.uses("setpoint")
    loop_slots, work = (8e5, 2e8) if has_rare_events else (3.2e5, 4e7)
    slots = min(loop_slots / len(scenario.loops), work / scenario.slot_work)
    return min(max(int(slots / scenario.horizon), 20), 2000)


def announce(scenario: Scenario, listings: Iterable[Listing], episodes: int) -> None:
    """Say how long these policies will take, if that is long."""
    slots = scenario.horizon * episodes
    seconds = sum(
        build_seconds(scenario, listing) + slots * slot_seconds(scenario, listing) / cores()
        for listing in listings
    )
    if seconds > _PATIENCE / 3:
        say(f"At a rough estimate, this takes {duration(seconds)}.")
