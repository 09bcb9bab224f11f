import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given

from stmpc_gym import GilbertElliott, Loop, Scenario
from stmpc_gym.benchmark import compare, simulate
from stmpc_gym.design._loss_costs import Retries
from stmpc_gym.policies import Adaptive, Lookahead, NoiseAware, Periodic
from stmpc_gym.policies._noise_aware import _race
from stmpc_gym.policies._tuning import Race, tuning_sample
from stmpc_gym.scenario import BUILTIN_SCENARIOS, built_in_name, hard_scenario
from tests.support import make, play, random_loop, scenarios

NETWORKS = runpy.run_path(str(Path(__file__).parents[2] / "baselines/networks.py"))["FAMILIES"]


def costs(name, policies, horizon, episodes):
    report = compare(Scenario.load(name).override(horizon=horizon), policies, episodes=episodes)
    return [result.cost for result in report.results]


@pytest.mark.slow
def test_two_loop():
    mpc, periodic, aware = costs("two-loop", ["mpc", "periodic:2", "noise-aware"], 200, 20_000)
    assert (mpc, periodic) == pytest.approx((3.79, 2.51), rel=0.005)
    assert aware <= 2.40
    mpc, aware = costs("two-loop", ["mpc", "noise-aware"], 10_000, 100)
    assert mpc == pytest.approx(3.13, rel=0.01)
    assert aware <= 1.75


@pytest.mark.slow
def test_congested_in_the_long_run():
    assert costs("congested", "mpc", 10_000, 50) == pytest.approx([25.3], rel=0.01)
    periodic, aware, lookahead = costs("congested", ["best-periodic", "noise-aware", "lookahead"], 2500, 16)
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
    assert _race(scenario, policy.periods) == pytest.approx(policy.price)
    with pytest.raises(ValueError, match="seed"):
        compare(scenario, "mpc", episodes=1, seed=tuning_sample(scenario, 1e6)[1].start)


@pytest.mark.parametrize("quick", [False, True])
def test_a_race_finds_the_best_period_whatever_the_order(quick):
    scenario = Scenario.load("integrator")
    exact = {period: Periodic(scenario, period, [1]).expected_cost for period in (1, 3, 5, 9, 15)}
    for order in (list(exact), list(exact)[::-1]):
        race = Race(scenario, 4e6, lambda own, period: Periodic(own, period, [1]), quick)
        race.consider(order)
        assert race.best == min(exact, key=exact.get)


@pytest.mark.parametrize("name", BUILTIN_SCENARIOS)
def test_a_built_in_scenario_is_known_under_other_names(name):
    scenario = Scenario.load(name)
    loops = [replace(loop, name=f"mine-{index}") for index, loop in enumerate(scenario.loops)]
    assert built_in_name(replace(scenario, name="mine", loops=loops, horizon=77)) == name
    loops[0] = replace(loops[0], R=2 * loops[0].R)
    assert built_in_name(replace(scenario, loops=loops)) is None


def test_the_lookahead_leaves_a_slot_to_the_loop_that_needs_it():
    calm, urgent = Loop(1, 1, R=0.1, initial_state=1), Loop(1.5, 1, R=1, initial_state=100)
    scenario = Scenario([calm, urgent], max_wait=3, horizon=20)
    greedy, planned = (simulate(scenario, Lookahead(scenario, depth=depth)).decisions for depth in (1, 4))
    assert (greedy[0].wait, planned[1].wait) == (1, 1)


@given(scenarios())
def test_the_lookahead_keeps_to_the_mask(scenario):
    assert not any(
        decision.repaired for decision in simulate(scenario, Lookahead(scenario, width=8)).decisions
    )


NOISY = {"alpha": 1, "noise_variance": 0.05, "initial_variance": 0.1}
SIGN_CHANGING = [
    Scenario([Loop(A, B, **NOISY) for A, B in plants], max_wait=max_wait, normalize=True)
    for plants, max_wait in (
        ([(1.1, 0.8), (-1.0, 1.4), (-1.1, -0.2)], 8),
        ([([[-0.1, -0.2], [0.2, -1.0]], [0.1, -1.2]), (-1.1, -0.1)], 5),
    )
]


@pytest.mark.slow
@pytest.mark.parametrize("scenario", [*SIGN_CHANGING, *map(NETWORKS["restless"], range(4))])
@pytest.mark.usefixtures("rough_tuning")
def test_the_lookahead_is_sound_on_networks_whose_modes_change_sign(scenario):
    planned, *simpler = compare(scenario, ["lookahead", "best-periodic", "noise-aware"], episodes=100).results
    assert planned.cost <= 1.05 * min(result.cost for result in simpler)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gusty", "balance"])
def test_adapting_and_learning_both_win_on_the_hard_tasks(name):
    """The lookahead is the best of the three that ignore surprises; the leaderboard has the others."""
    policies = {
        "lookahead": Lookahead(name, width=16),
        "adaptive": "adaptive",
        "reactive": "reactive",
        "learned": "learned",
    }
    fixed, *adapting = compare(name, policies, episodes=24, seed=7_000_000).results
    assert all(result.cost < 0.92 * fixed.cost for result in adapting)


def test_the_belief_follows_the_regime():
    policy, env = Adaptive("gusty"), make("gusty", control="scenario")
    steps, _ = play(env, lambda _, info: 7, seed=1)
    rough = np.array(simulate("gusty", lambda _: 7, seed=1).rough)[:, [step[1]["time"] for step in steps]].T
    believed = policy.levels(np.array([step[0] for step in steps])) > 4
    assert rough.any()
    assert (believed == rough).mean() > 0.95
    assert believed[rough].mean() > 0.8


@pytest.mark.slow
def test_on_fragile_the_plans_beat_the_agent_and_both_beat_the_table():
    report = compare("fragile", ["noise-aware", "lookahead", "learned"], episodes=30)
    aware, plans, agent = report.results
    assert plans.cost < agent.cost < 0.95 * aware.cost


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_plans_for_loss_beat_the_table_on_random_lossy_networks(seed, rough_tuning):
    scenario = NETWORKS["lossy"](seed).override(horizon=200)
    policies = {"table": "noise-aware", "plans": "lookahead"}
    table, plans = compare(scenario, policies, episodes=60).results
    assert plans.cost < 0.96 * table.cost


def test_a_loss_that_never_happens_changes_no_decision():
    scenario, never = Scenario.load("two-loop"), GilbertElliott(0.5, 0.5, 0, 0)
    clear = replace(scenario, loops=[replace(loop, loss=never) for loop in scenario.loops])
    first, second = (simulate(each, Lookahead(each, periods=2)).decisions for each in (scenario, clear))
    assert [decision.wait for decision in first] == [decision.wait for decision in second]


def test_the_chance_of_a_loss_follows_the_last_samples_fate():
    link, waits = GilbertElliott(0.1, 0.3, 0.05, 0.9), np.arange(1, 5)
    chain, losses = np.array([[0.9, 0.1], [0.3, 0.7]]), np.array([0.05, 0.9])
    beliefs = np.array([0.75, 0.25]) * [1 - losses, losses]
    expected = [
        [b / b.sum() @ np.linalg.matrix_power(chain, wait) @ losses for wait in waits] for b in beliefs
    ]
    np.testing.assert_allclose(Retries(link, waits, 0 * waits, np.zeros(9), 1).chances(), expected)


def test_an_error_of_the_model_does_not_lock_reactive_into_the_shortest_wait():
    planned, reactive = compare(hard_scenario(5099), ["lookahead", "reactive"], episodes=10).results
    assert reactive.cost < 1.15 * planned.cost
