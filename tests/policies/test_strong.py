import numpy as np
import pytest
from hypothesis import given

from stmpc_gym import Loop, Scenario
from stmpc_gym.benchmark import compare, simulate
from stmpc_gym.policies import Lookahead, NoiseAware
from stmpc_gym.policies._noise_aware import tune
from stmpc_gym.policies._tuning import tuning_sample
from tests.support import make, random_loop, scenarios


def costs(name, policies, horizon, episodes):
    report = compare(Scenario.load(name).override(horizon=horizon), policies, episodes=episodes)
    return [result.cost for result in report.results]


def test_two_loop():
    mpc, periodic, aware = costs("two-loop", ["mpc", "periodic:2", "noise-aware"], 200, 50_000)
    assert (mpc, periodic) == pytest.approx((3.79, 2.51), rel=0.005)
    assert aware <= 2.40
    mpc, aware = costs("two-loop", ["mpc", "noise-aware"], 10_000, 100)
    assert mpc == pytest.approx(3.13, rel=0.01)
    assert aware <= 1.75


def test_congested_in_the_long_run():
    assert costs("congested", "mpc", 10_000, 200) == pytest.approx([25.3], rel=0.01)
    periodic, aware, lookahead = costs("congested", ["best-periodic", "noise-aware", "lookahead"], 10_000, 12)
    assert lookahead < periodic <= 16.0
    assert lookahead < aware <= 16.4


@pytest.mark.parametrize("seed", range(6))
def test_on_one_loop_noise_aware_is_no_worse_than_the_best_period(seed):
    scenario = Scenario(
        [random_loop(np.random.default_rng(seed), radius=1.2)], max_wait=6, horizon=(200, 3000)[seed % 2]
    )
    aware, periodic = compare(scenario, ["noise-aware", "best-periodic"], episodes=200).results
    difference = aware.episode_costs - periodic.episode_costs
    assert difference.mean() <= 3 * difference.std() / np.sqrt(200) + 1e-9


def test_tuning_is_deterministic_and_off_the_reports_seeds():
    scenario = Scenario.load("two-loop")
    policy = NoiseAware(scenario)
    assert tune.__wrapped__(scenario) == (policy.periods, policy.price)
    assert (
        tuple(table.period for table in make(scenario, control="noise-aware").unwrapped.control.tables)
        == policy.periods
    )
    with pytest.raises(ValueError, match="seed"):
        compare(scenario, "mpc", episodes=1, seed=tuning_sample(scenario, 1e6)[1].start)


def test_the_lookahead_leaves_a_slot_to_the_loop_that_needs_it():
    calm, urgent = Loop(1, 1, R=0.1, initial_state=1), Loop(1.5, 1, R=1, initial_state=100)
    scenario = Scenario([calm, urgent], max_wait=3, horizon=20)
    greedy, planned = (simulate(scenario, Lookahead(scenario, depth=depth)).decisions for depth in (1, 4))
    assert (greedy[0].wait, planned[1].wait) == (1, 1)


@given(scenarios())
def test_the_lookahead_keeps_to_the_mask(scenario):
    assert not any(decision.repaired for decision in simulate(scenario, "lookahead").decisions)
