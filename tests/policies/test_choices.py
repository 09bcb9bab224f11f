"""A policy is what it says: when it is saved, copied, moved to another scenario or asked for twice."""

import numpy as np
import pytest

from stmpc_gym import InputError, Loop, Scenario
from stmpc_gym.benchmark import compare
from stmpc_gym.policies import (
    NAMES,
    BestPeriodic,
    Lookahead,
    NoiseAware,
    Periodic,
    RoundRobin,
    by_name,
)


def costs(scenario, policy):
    return compare(scenario, {"p": policy}, episodes=10)["p"].episode_costs


def test_a_policy_that_needs_other_channels_is_refused():
    wide = Scenario.load("congested", channels=3)
    for policy in (Lookahead(wide, width=4), Periodic(wide, 3)):
        with pytest.raises(InputError, match=r"does not fit.*channels"):
            compare("congested", {"p": policy})


@pytest.mark.parametrize(
    "build",
    [lambda s: Lookahead(s, periods=3), lambda s: Periodic(s, 4), lambda s: NoiseAware(s, 3, 0.1)],
)
@pytest.mark.parametrize("first_slot", [0, 2])
def test_on_another_horizon_a_policy_decides_as_if_it_were_built_there(build, first_slot):
    loops = [Loop(1.1, 1, noise_variance=1, alpha=9), Loop(1, 1, noise_variance=1, first_slot=first_slot)]
    short, long = (Scenario(loops, horizon=horizon) for horizon in (13, 400))
    policy = build(long)
    costs(long, policy)
    np.testing.assert_array_equal(costs(short, policy), costs(short, build(short)))
    assert policy.scenario == long


def test_what_a_row_says_is_about_the_scenario_that_runs():
    sound, lossy = (Scenario([Loop(1.6, 1, noise_variance=1, loss=loss, count=2)]) for loss in (0, 0.3))
    moved, own = compare(lossy, {"a": RoundRobin(sound), "b": "round-robin"}, episodes=20).results
    assert "far-from-exact" in own.flags
    assert (moved.flags, moved.exact_cost) == (own.flags, own.exact_cost)
    best = BestPeriodic(sound)
    assert compare(lossy, {"p": best}, episodes=2)["p"].description.startswith("as built for a variant")
    assert "proven" not in compare(sound.override(horizon=9), {"p": best}, episodes=2)["p"].description


@pytest.mark.usefixtures("rough_tuning")
@pytest.mark.parametrize("name", NAMES)
def test_each_call_gives_a_policy_of_its_own(name):
    by_name("two-loop", name).shield = True
    assert not by_name("two-loop", name).shield
