from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given

from stmpc_gym import InputError, Loop, Scenario
from stmpc_gym.benchmark import compare, simulate
from stmpc_gym.design import control_law
from stmpc_gym.policies import Adaptive, Lookahead, NoiseAware, Periodic
from stmpc_gym.policies._lookahead import _race
from stmpc_gym.policies._noise_aware import descend
from stmpc_gym.policies._tuning import Race, is_tuned_quickly, tuning_sample
from stmpc_gym.scenario import BUILTIN_SCENARIOS, built_in_name
from tests.support import make, play, random_loop, scenarios


def costs(name, policies, horizon, episodes):
    report = compare(Scenario.load(name).override(horizon=horizon), policies, episodes=episodes)
    return [result.cost for result in report.results]


@pytest.mark.slow
def test_two_loop():
    mpc, periodic, aware = costs("two-loop", ["mpc", "periodic:2", "noise-aware"], 200, 50_000)
    assert (mpc, periodic) == pytest.approx((3.79, 2.51), rel=0.005)
    assert aware <= 2.40
    mpc, aware = costs("two-loop", ["mpc", "noise-aware"], 10_000, 100)
    assert mpc == pytest.approx(3.13, rel=0.01)
    assert aware <= 1.75


@pytest.mark.slow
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
    assert descend(scenario, None, None) == (policy.periods, policy.price)
    assert (
        tuple(table.period for table in make(scenario, control="noise-aware").unwrapped.control.tables)
        == policy.periods
    )
    with pytest.raises(ValueError, match="seed"):
        compare(scenario, "mpc", episodes=1, seed=tuning_sample(scenario, 1e6)[1].start)


@pytest.mark.parametrize("quick", [False, True])
def test_a_race_finds_the_best_period_whatever_the_order(quick):
    scenario = Scenario.load("integrator")
    exact = {period: Periodic(scenario, period, [1]).expected_cost for period in (1, 3, 5, 9, 15)}
    for order in (list(exact), list(exact)[::-1]):
        race = Race(scenario, 4e6, quick)
        race.consider(order, lambda own, period: Periodic(own, period, [1]))
        assert race.best == min(exact, key=exact.get)


@pytest.mark.parametrize("name", BUILTIN_SCENARIOS)
def test_a_built_in_scenario_is_known_under_other_names(name):
    scenario = Scenario.load(name)
    loops = [replace(loop, name=f"mine-{index}") for index, loop in enumerate(scenario.loops)]
    assert built_in_name(replace(scenario, name="mine", loops=loops, horizon=77)) == name
    loops[0] = replace(loops[0], R=2 * loops[0].R)
    assert built_in_name(replace(scenario, loops=loops)) is None


def test_small_and_built_in_scenarios_are_tuned_thoroughly():
    congested = Scenario.load("congested")
    assert is_tuned_quickly(congested.override(alpha=2))
    assert not is_tuned_quickly(congested.override(horizon=77))
    assert not is_tuned_quickly(Scenario.load("two-loop").override(alpha=2))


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


def restless(seed):
    """A small network of plants whose modes oscillate or change sign."""
    generator = np.random.default_rng(seed)
    while True:
        matrices = [
            generator.normal(size=(n, n + 1)) for n in generator.integers(1, 4, generator.integers(2, 5))
        ]
        loops = [
            Loop(
                M[:, 1:] * generator.uniform(0.8, 1.25) / np.abs(np.linalg.eigvals(M[:, 1:])).max(),
                M[:, 0],
                **NOISY,
            )
            for M in matrices
        ]
        with suppress(InputError):
            scenario = Scenario(loops, max_wait=generator.integers(4, 9), horizon=100, normalize=True)
            control_law(scenario)
            return scenario


@pytest.mark.slow
@pytest.mark.parametrize("scenario", [*SIGN_CHANGING, *map(restless, range(8))])
def test_the_lookahead_is_never_much_dearer_than_the_simpler_baselines(scenario):
    planned, *simpler = compare(scenario, ["lookahead", "best-periodic", "noise-aware"], episodes=200).results
    assert planned.cost <= 1.05 * min(result.cost for result in simpler)


@pytest.mark.slow
@pytest.mark.parametrize("scenario", [*SIGN_CHANGING, *map(restless, range(8))])
def test_its_plans_are_sound_without_the_fallback(scenario):
    periods, fallback = _race(scenario, fallback=False)
    policies = {"plans": Lookahead(scenario, periods=periods), "a": "best-periodic", "b": "noise-aware"}
    planned, *simpler = compare(scenario, policies, episodes=200).results
    assert not fallback
    assert planned.cost <= 1.05 * min(result.cost for result in simpler)


@pytest.mark.parametrize("scenario", SIGN_CHANGING)
def test_the_usual_periods_are_ones_that_the_network_can_give(scenario):
    """These are behind the advantage reward, the features and imitation, and no tuning hides them."""
    untuned, periodic = compare(
        scenario, {"untuned": Lookahead(scenario, width=8), "p": "best-periodic"}, episodes=100
    ).results
    assert untuned.cost < 1.05 * periodic.cost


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
    fixed, *adapting = compare(name, policies, episodes=100, seed=7_000_000).results
    assert all(result.cost < 0.92 * fixed.cost for result in adapting)


def test_the_belief_follows_the_regime():
    policy, env = Adaptive("gusty"), make("gusty")
    steps, _ = play(env, lambda _, info: 7, seed=1)
    rough = np.array(simulate("gusty", lambda _: 7, seed=1).rough)[:, [step[1]["time"] for step in steps]].T
    believed = policy.levels(np.array([step[0] for step in steps])) > 4
    assert rough.any()
    assert (believed == rough).mean() > 0.95
    assert believed[rough].mean() > 0.8


@pytest.mark.slow
@pytest.mark.parametrize("scenario", [*SIGN_CHANGING, *map(restless, range(8))])
def test_the_general_agent_is_sound_on_networks_unlike_its_own(scenario):
    agent, planned = compare(scenario, ["general", "lookahead"], episodes=200).results
    assert agent.cost <= 1.1 * planned.cost
