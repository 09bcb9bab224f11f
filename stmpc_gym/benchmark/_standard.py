"""The standard table, sized to the scenario by how long each policy would take."""

from collections.abc import Sequence
from contextlib import nullcontext, suppress

import numpy as np

from stmpc_gym._support.catalog import POLICIES, builder
from stmpc_gym._support.errors import InputError
from stmpc_gym._support.parallel import cores
from stmpc_gym._support.progress import duration, say, stage
from stmpc_gym.design import premium_options
from stmpc_gym.policies import Periodic, Policy, Traits, by_name, reach
from stmpc_gym.scenario import Scenario

_PATIENCE = 45.0  # seconds per policy, as they are reckoned below


def default_policies(
    scenario: Scenario, episodes: int, among: Sequence[str] = ()
) -> tuple[dict[str, Policy], list[str]]:
    """The standard table, and the policies that it leaves out because they would take long.

    It has the MPC, up to four common periods, and every stronger policy that suits the scenario.
    """
    common = scenario.common_periods
    picks = np.geomspace(1, len(common), 4).round().astype(int) - 1 if len(common) > 4 else range(len(common))
    kinds: dict[str, Traits | None] = {}
    far = is_far_from_linear(scenario)
    suits = {"always": True, "optional": True, "mismatch": scenario.is_mismatched, "far": far, "never": False}
    for name, policy in POLICIES.items():
        if suits[policy.standard] and not (far and policy.linear):
            kinds[name] = None if name == "learned" else builder(name)._traits  # type: ignore[attr-defined]
        if name == "round-robin" and not far:  # the other common periods follow it
            kinds |= {f"periodic:{common[pick]}": Periodic._traits for pick in picks}
    kinds = {name: kind for name, kind in kinds.items() if name in among or not among}
    timed = {name: kind for name, kind in kinds.items() if kind}  # agents are only loaded
    # More episodes than the default are the user's wish, so they change the table's time and not its rows.
    slots = scenario.horizon * min(episodes, default_episodes(scenario))
    seconds = {
        name: build_seconds(scenario, kind) + slots * slot_seconds(scenario, kind)
        for name, kind in timed.items()
    }
    left_out = [name for name in timed if seconds[name] > max(_PATIENCE, 1.5 * seconds["mpc"])]
    announce(scenario, [kind for name, kind in timed.items() if name not in left_out], episodes)
    policies, wanted = {}, [name for name in kinds if name not in left_out]
    # The lookahead needs two of the others, and builds them side by side. So it goes first.
    for name in sorted(wanted, key=lambda name: name != "lookahead"):
        # Not every network carries every common period, and agents ship for the built-in scenarios alone.
        optional = name not in POLICIES or POLICIES[name].standard in ("optional", "far")
        with stage(f"building {name}"), suppress(InputError) if optional else nullcontext():
            policies[name] = by_name(scenario, name)
    return {name: policies[name] for name in kinds if name in policies}, left_out


def is_far_from_linear(scenario: Scenario) -> bool:
    """Whether some loop usually starts at an angle of over a radian, so that it must be swung up."""
    return any(loop.initial_moment[i, i] > 1 for loop in scenario.loops for i in loop.angles or ())


def default_episodes(scenario: Scenario) -> int:
    """Enough to tell policies apart in the same episodes; fewer where large plants make that slow.

    A difference's interval shrinks with the slots of all loops together. On the linear tasks these bring it
    to about 0.5 % of the cost. Gusts and trips make costs heavy-tailed, so they get more.
    """
    loop_slots, work = (8e5, 2e8) if scenario.is_mismatched else (3.2e5, 4e7)
    slots = min(loop_slots / len(scenario.loops), work / scenario.slot_work)
    return min(max(int(slots / scenario.horizon), 20), 2000)


def announce(scenario: Scenario, kinds: Sequence[Traits], episodes: int) -> None:
    running = scenario.horizon * episodes * sum(slot_seconds(scenario, kind) for kind in kinds)
    if (seconds := sum(build_seconds(scenario, kind) for kind in kinds) + running / cores()) > _PATIENCE / 3:
        say(f"At a rough estimate, this takes {duration(seconds)}.")


def slot_seconds(scenario: Scenario, policy: Traits) -> float:
    """Roughly, to run one slot of one episode on an ordinary core. No clock is asked."""
    plants, loops = 1e-9 * scenario.slot_work * (4 if scenario.is_mismatched else 1), len(scenario.loops)
    if policy.decides_by == "table":
        return plants
    planning = 4e-8 * reach(scenario) ** 2 * len(scenario.waits) if policy.decides_by == "plan" else 2e-6
    observing = 4e-8 * loops
    return plants + min(scenario.channels, loops / 2) * (planning + observing)


def build_seconds(scenario: Scenario, policy: Traits) -> float:
    """To design it. What several policies need counts for each."""
    kinds = [
        (scenario.loops[kind].model.states, len(scenario.wait_sets[kind])) for kind in set(scenario.kinds)
    ]
    if policy.designs == "one period":
        return sum(2e-3 + 3e-8 * states**3 for states, _ in kinds)
    every_period = sum(
        (1.5e-3 + 3e-8 * states**3) * min(waits, max(16, 2e7 / states**3)) for states, waits in kinds
    )
    packing = 1e-3 * len(kinds) ** 2 if policy.designs == "a schedule" else 0.0
    premiums = 2e-8 * premium_options(scenario) ** 2 if policy.decides_by == "plan" else 0.0
    return every_period + 2e-3 * len(scenario.loops) + packing + premiums
