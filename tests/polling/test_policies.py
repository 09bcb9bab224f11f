"""The reference policies for polling, against published figures, the optimum and round-robin."""

import itertools
import runpy
import tracemalloc
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from stmpc_gym import GilbertElliott, InputError, Loop, Scenario
from stmpc_gym.benchmark import WithEnv, compare, simulate
from stmpc_gym.policies import by_name
from stmpc_gym.polling import NAMES, Cycle, EventTriggered, OldestFirst, OptimalPolling, Polled, _tuning
from stmpc_gym.polling._indices import _chances
from stmpc_gym.scenario import hard_scenario, random_scenario
from tests.support import play

# From Demirel and Aytekin, arXiv:2006.08015: A, B, C, Q, R and the two covariances. Q and W are symmetric.
_PUBLISHED = [
    (
        [0.588131, 0.897714, 0.891531, 0.815837],
        [0.03589, 0.691758],
        [0.378681, 0.518511],
        [2.657951, 0.233083, 2.718606],
        1.783004,
        [2.850328, 0.405955, 2.116694],
        1.751281,
    ),
    (
        [0.239218, 0.254806, 0.857626, 0.949779],
        [0.561687, 0.178781],
        [0.770252, 0.492381],
        [2.631253, 0.650269, 2.49794],
        1.679411,
        [2.650786, 0.16806, 2.771445],
        1.480984,
    ),
    (
        [0.825824, 0.156392, 0.734301, 0.408643],
        [0.778688, 0.803971],
        [0.786071, 0.592287],
        [2.664489, 0.536102, 2.513568],
        1.501258,
        [2.037084, 0.664273, 2.777809],
        1.459409,
    ),
]


def published_network():
    loops = [
        Loop(
            np.reshape(A, (2, 2)),
            B,
            C=[C],
            Q=[Q[:2], Q[1:]],
            R=R,
            E=np.linalg.cholesky([W[:2], W[1:]]),
            noise_variance=1,
            measurement_variance=V,
        )
        for A, B, C, Q, R, W, V in _PUBLISHED
    ]
    return Scenario(loops, max_wait=6, horizon=20_000)


def scalars(loss):
    return Scenario(
        [Loop(A=a, B=1, R=0.01, noise_variance=1, loss=loss) for a in (1, 1.25, 1.5)], horizon=5000
    )


def with_keys(scenario, horizon, **keys):
    loops = [replace(loop, **keys) for loop in scenario.loops]
    return Scenario(loops, waits=scenario.waits, channels=scenario.channels, horizon=horizon)


def is_within_interval(result, expected):
    low, high = result.cost_ci
    return high - low < 0.03 * expected and low <= expected <= high


@pytest.mark.parametrize(
    ("order", "actuator", "cost"),
    [
        ((1, 2, 0), "predict", 576.20),
        ((1, 0, 2, 0), "predict", 385.97),
        ((1, 0, 1, 0, 2, 0), "predict", 385.37),
        ((1, 2, 0), "hold", 674.11),
        ((1, 0, 2, 0), "hold", 425.87),
    ],
)
def test_the_published_costs_of_cycles(order, actuator, cost):
    scenario = published_network()
    (result,) = compare(scenario, {"cycle": Cycle(scenario, order, actuator)}, episodes=20).results
    assert is_within_interval(result, cost)


@pytest.mark.parametrize(("loss", "cost"), [(0, 8.848), (0.1, 10.826), (0.2, 14.148)])
def test_the_known_optima(loss, cost):
    scenario = scalars(loss)
    assert OptimalPolling(scenario).expected_cost == pytest.approx(cost, abs=6e-4)
    assert is_within_interval(compare(scenario, "optimal-polling", episodes=100).results[0], cost)


@pytest.mark.parametrize(
    ("seed", "loops", "channels", "keys"),
    [
        (0, 3, 1, {}),
        (1, 2, 1, {"loss": 0.25, "alpha": 2}),
        (2, 3, 1, {"loss": 0.1, "command_loss": 0.1, "alpha": 0}),
        (3, 4, 2, {"alpha": 1}),
        (4, 3, 1, {"delay": 1, "measurement_variance": 0.05}),
        (5, 3, 2, {"loss": 0.2, "alpha": 0}),
    ],
)
def test_the_index_is_near_the_optimum(seed, loops, channels, keys):
    scenario = with_keys(random_scenario(seed, loops, channels), 3000, **keys)
    optimal = OptimalPolling(scenario)
    best, index = compare(scenario, {"best": optimal, "index": "polled:predict"}, episodes=20).results
    assert best.cost == pytest.approx(optimal.expected_cost, rel=0.02)
    assert 0.99 < index.cost / best.cost < 1.03
    assert OptimalPolling(scenario, max(optimal.ages) + 3).expected_cost == pytest.approx(
        optimal.expected_cost, rel=1e-3
    )


def test_the_optimum_is_found_where_it_is_a_long_cycle():
    cost = 5.121682  # what the iteration reaches without averaging, given enough sweeps
    assert OptimalPolling(random_scenario(4, 4, 1)).expected_cost == pytest.approx(cost, abs=1e-5)


def test_the_optimum_holds_for_a_loop_with_its_own_gain():
    loops = [Loop(A=1.1, B=1, K=0.5, noise_variance=1), Loop(A=0.9, B=1, noise_variance=2, loss=0.2)]
    optimal = OptimalPolling(Scenario(loops, max_wait=2, horizon=5000))
    (result,) = compare(optimal.scenario, {"best": optimal}, episodes=40).results
    assert is_within_interval(result, optimal.expected_cost)


@pytest.mark.parametrize("loops", [7, 200])
def test_a_large_network_is_refused_before_anything_is_allocated(loops):
    scenario = Scenario([Loop(A=1.01, B=1, noise_variance=1, count=loops)], max_wait=loops)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="too large for optimal-polling"):
            OptimalPolling(scenario)
        assert tracemalloc.get_traced_memory()[1] < 2**21
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"input_limit": 1}, "input limits"),
        ({"loss": GilbertElliott(0.1, 0.5)}, "independent loss"),
        ({"loss": {"by_slot": [0, 0.5]}}, "independent loss"),
        ({"loss": 0.5}, "no rule gives it a finite cost"),
    ],
)
def test_the_optimum_is_refused_where_it_does_not_hold(keys, message):
    with pytest.raises(InputError, match=message):
        OptimalPolling(with_keys(scalars(0), 100, **keys))


@pytest.mark.parametrize(
    ("seed", "keys"),
    [
        (10, {}),
        (11, {"loss": 0.2}),
        (12, {"delay": 1}),
        (13, {"input_limit": 20, "trip": {"limits": 30, "cost": 50}}),
    ],
)
def test_polled_is_no_dearer_than_round_robin(seed, keys):
    scenario = with_keys(random_scenario(seed, 3, 1), 200, **keys)
    rows = {"turns": "round-robin", "held": Polled(scenario, effort="quick"), "predicted": "polled:predict"}
    turns, held, predicted = compare(scenario, rows, episodes=200).results
    assert predicted.cost < held.cost < 1.03 * turns.cost


@pytest.mark.slow
@pytest.mark.usefixtures("rough_tuning")
def test_nor_where_a_gain_is_stable_only_at_its_own_period():
    turns, held = compare(hard_scenario(3006), ["round-robin", "polled"], episodes=20).results
    assert held.cost < 1.03 * turns.cost


@pytest.mark.parametrize(
    ("task", "at_most"),
    [
        ("fragile", [80, 44, 50.5, 23.5]),
        ("congested", [16, 13, 14.1, 11]),
        ("gusty", [14, 12.4, 11.6, 10]),
    ],
)
def test_the_costs_on_the_built_in_tasks(task, at_most):
    names = ["polled", "event-triggered", "polled:predict", "event-triggered:predict"]
    costs = [result.cost for result in compare(task, names, episodes=100).results]
    np.testing.assert_array_less(costs, at_most)


@pytest.mark.checked
@pytest.mark.parametrize("name", [*NAMES[1:], "cycle"])
def test_whole_episodes_are_those_of_the_environment(name):
    keys = {"gusts": {"to_rough": 0.1, "to_calm": 0.2, "ratio": 9}, "loss": GilbertElliott(0.2, 0.4)}
    scenario = with_keys(random_scenario(7, 3, 2), 12, **{} if name == "optimal-polling" else keys)
    if name == "cycle":
        policy = Cycle(scenario, [0, 1, 3, 2, 2])
    elif name in ("polled", "event-triggered"):
        policy = type(by_name(scenario, f"{name}:predict"))(scenario, periods=2)
    else:
        policy = by_name(scenario, name)
    stepped = WithEnv(policy, lambda: gym.make_vec("stmpc/Polling-v1", 2, **policy.env_arguments))
    compiled, in_env = compare(scenario, {"compiled": policy, "stepped": stepped}, episodes=2).results
    np.testing.assert_array_equal(compiled.episode_costs, in_env.episode_costs)
    assert compiled.kind == in_env.kind != "booked"


def test_the_index_knows_what_a_lost_sample_says_of_a_bursty_link():
    link = GilbertElliott(0.1, 0.3, 0.05, 0.8)
    step, arrives = np.array([[0.9, 0.1], [0.3, 0.7]]), np.array([0.95, 0.2])
    chances = _chances(Loop(A=1, B=1, loss=link))
    for lost, silence in itertools.product((0, 1), (1, 2, 9)):
        then = np.array([0.75, 0.25]) * (1 - arrives if lost else arrives)
        now = then / then.sum() @ np.linalg.matrix_power(step, silence)
        assert chances[lost, silence] == pytest.approx(now @ arrives)


def test_polled_spaces_its_retries_in_a_burst():
    bursty = Loop(A=1.2, B=1, noise_variance=1, loss=GilbertElliott(0.05, 0.4))
    scenario = Scenario([bursty, Loop(A=1, B=1, noise_variance=1, count=7)], max_wait=8, horizon=3000)
    sent = [each for each in simulate(scenario, "polled:predict").decisions if each.loop == 0]
    retries = [
        each.wait
        for before, lost, each in zip(sent, sent[1:], sent[2:], strict=False)
        if before.received > lost.received
    ]
    assert len(retries) > 20
    assert min(retries) > 1


def test_an_event_trigger_keeps_the_prediction_near_where_samples_are_lost():
    """The state stays at rest while the prediction runs away, and a lost sample would act on that."""
    scenario = Scenario([Loop(A=1.2, B=1, noise_variance=1, alpha=10, loss=0.2)])
    policy = EventTriggered(scenario, periods=2)
    observations = np.zeros((2, policy.layout.size), dtype=np.float32)
    observations[:, policy.layout.silences] = 2
    observations[1, policy.layout.predictions], observations[1, policy.layout.errors] = 6, -6
    assert policy.predict(observations)[0].tolist() == [1, 0]


@pytest.mark.usefixtures("rough_tuning")
@pytest.mark.parametrize("effort", [None, "quick"])
def test_oldest_first_sends_the_oldest_where_round_robin_is_cheaper(effort):
    policy = OldestFirst("lossy", effort=effort)
    env = gym.make("stmpc/Polling-v1", **policy.env_arguments)
    steps, _ = play(env, lambda observation, _: policy.predict(observation)[0])
    ages = policy.layout.decode([step[0] for step in steps])["ages"]
    assert [step[2] for step in steps] == ages.argmax(axis=1).tolist()


def test_great_fairness_is_round_robin():
    scenario = random_scenario(3, 4, 1)
    for fairness, waits in ((0, 2), (1e9, 1)):
        decisions = simulate(scenario, Polled(scenario, periods=4, fairness=fairness)).decisions
        assert min(len({each.wait for each in decisions[4:]}), 2) == waits


def test_the_index_avoids_the_slots_that_lose():
    loops = [Loop(A=1, B=1, noise_variance=1, loss={"by_slot": by_slot}) for by_slot in ([0, 1], [1, 0])]
    scenario = Scenario(loops, max_wait=2, horizon=50)
    rows = {"index": "polled:predict", "right": Cycle(scenario, [1, 0], "predict")}
    index, right = compare(scenario, rows, episodes=3).results
    np.testing.assert_array_equal(index.episode_costs, right.episode_costs)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Cycle("two-loop", []), "order"),
        (lambda: Cycle("two-loop", [0, 3]), "an entry of order"),
        (lambda: Cycle("two-loop", [0], "predict", control="mpc"), "do not apply"),
        (lambda: Polled("two-loop", "predict", periods=2), "periods are for"),
        (lambda: Polled("two-loop", fairness=1), "both or neither"),
        (lambda: Polled("two-loop", "guess"), "actuator"),
        (lambda: Polled("two-loop", periods=99), "not among its waits"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(InputError, match=message):
        build()


@pytest.mark.slow
def test_the_script_derives_the_tunings_that_ship():
    script = runpy.run_path(str(Path(__file__).parents[2] / "baselines/tune.py"))
    for key, tuning in script["tunings"](Scenario.load("two-loop")).items():
        assert tuning._replace(fairness=pytest.approx(tuning.fairness)) == _tuning._shipped()[key]
