"""`Polling-v1` against a plain simulation, the booked environment, and the libraries' contracts."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given, settings
from hypothesis import strategies as st

from stmpc_gym import InputError, Loop, Scenario
from stmpc_gym.benchmark import compare, simulate
from stmpc_gym.policies import Periodic, by_name
from stmpc_gym.polling import Cycle
from stmpc_gym.scenario import BUILTIN_SCENARIOS, random_scenario
from tests.real import draws, loop_cost, real_scenarios
from tests.support import examples, play

ID = "stmpc/Polling-v1"


def anyone(env, seed=0):
    env.action_space.seed(seed)
    return lambda *_: env.action_space.sample()


@pytest.mark.checked
@settings(max_examples=examples(18))
@given(real_scenarios(), st.sampled_from(["hold", "predict"]), st.integers(0, 1000))
def test_costs_match_a_plain_simulation(scenario, actuator, seed):
    env = gym.make(ID, scenario=scenario, actuator=actuator, observation="errors")
    steps, _ = play(env, anyone(env, seed), seed)
    noise, sensors, arrives = draws(scenario, seed)
    expected = 0
    for index, table in enumerate(env.unwrapped.control.tables):
        sends = {slot for slot, step in enumerate(steps, 1) if np.any(step[2] == index)}
        world = noise[index], sensors[index], arrives
        expected += loop_cost(scenario, index, table, seed, sends, *world, actuator)[0]
    assert len(steps) == scenario.horizon - 1
    assert -sum(step[3] for step in steps) == pytest.approx(expected, rel=1e-5)
    assert all(step[0] in env.observation_space for step in steps)


@pytest.mark.parametrize(
    ("scenario", "order", "periods", "offsets"),
    [
        (random_scenario(1, 3, 1), [1, 2, 0], 3, [3, 1, 2]),
        (random_scenario(1, 3, 1), [0, 1, 0, 2], [2, 4, 4], [1, 2, 4]),
        (random_scenario(2, 4, 2), [0, 1, 2, 3], 2, [1, 1, 2, 2]),
        (Scenario.load("fragile"), range(6), 6, range(1, 7)),
    ],
)
def test_a_held_cycle_costs_what_its_booked_schedule_costs(scenario, order, periods, offsets):
    at_rest = {"alpha": 0, "initial_variance": 0, "period": None}
    loops = [
        replace(loop, **at_rest, command_loss=0.1 * (index == 0)) for index, loop in enumerate(scenario.loops)
    ]
    scenario = Scenario(
        loops, max_wait=12, channels=scenario.channels, horizon=60, slot_seconds=scenario.slot_seconds
    )
    rows = {"booked": Periodic(scenario, periods, list(offsets)), "polled": Cycle(scenario, order)}
    booked, polled = compare(scenario, rows, episodes=10).results
    assert booked.episode_costs.std() > 0
    np.testing.assert_allclose(polled.episode_costs, booked.episode_costs, rtol=1e-12)


@pytest.mark.parametrize(("channels", "observation"), [(1, "raw"), (2, "errors")])
def test_gymnasium_accepts_it(channels, observation):
    env = gym.make(
        ID, scenario="hopping" if channels == 1 else "balance", channels=channels, observation=observation
    )
    check_env(env.unwrapped, skip_render_check=True)
    assert env.action_space == (gym.spaces.Discrete(9) if channels == 1 else gym.spaces.MultiDiscrete([9, 9]))


@pytest.mark.parametrize("name", [name for name in BUILTIN_SCENARIOS if name != "tracking"])
def test_the_vector_environment_steps_as_single_ones_do(name):
    options = {"scenario": name, "horizon": 6, "actuator": "predict", "observation": "errors"}
    native = gym.make_vec(ID, 2, **options)
    plain = gym.make_vec(ID, 2, vectorization_mode="sync", **options)
    np.testing.assert_array_equal(native.reset(seed=3)[0], plain.reset(seed=3)[0])
    native.action_space.seed(0)
    for _ in range(9):  # through the end of an episode
        actions = native.action_space.sample()
        (*ours, infos), (*theirs, their_infos) = native.step(actions), plain.step(actions)
        np.testing.assert_equal(ours, theirs)
        np.testing.assert_equal({key: infos[key] for key in their_infos}, their_infos)


def test_the_observation_tells_ages_silences_and_errors():
    loops = [Loop(A=1, B=1, noise_variance=1, loss={"by_slot": [0, 0, 1]}), Loop(A=1, B=1, noise_variance=1)]
    scenario = Scenario(loops, horizon=10)
    env = gym.make(ID, scenario=scenario, observation="errors", render_mode="ansi")
    env.reset(seed=0)
    for sender in (1, 0, 2):  # loop 0 loses its sample, and then nobody sends
        observation, *_ = env.step(sender)
    seen = env.unwrapped.layout.decode(observation)
    assert (seen["ages"].tolist(), seen["silences"].tolist()) == ([4, 3], [2, 3])
    assert seen["delivery"].tolist() == [1, 1]
    trace = simulate(scenario, Cycle(scenario, [1, 0, 2], control="mpc"))
    np.testing.assert_allclose(
        seen["predictions"] + seen["errors"], [x[4, 0] for x in trace.states], rtol=1e-5
    )
    assert [(each.slot, each.wait, each.received) for each in trace.decisions[:2]] == [
        (1, 1, True),
        (2, 2, False),
    ]
    assert "slot" in env.render()


@pytest.mark.parametrize(
    "argument",
    [
        {"max_wait": 4},
        {"shield": True},
        {"on_infeasible": "raise"},
        {"action": "box"},
        {"reward": "advantage"},
        {"observation": "features"},
    ],
    ids=str,
)
def test_arguments_for_booking_are_refused(argument):
    for make in (gym.make, gym.make_vec):
        with pytest.raises(InputError, match="makes sense only where slots are booked"):
            make(ID, **argument)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"actuator": "guess"}, "actuator"),
        ({"actuator": "predict", "control": "periodic:3"}, "do not apply"),
        ({"control": lambda: by_name("two-loop", "polled:predict")}, "env_arguments"),
        ({"control": lambda: by_name("two-loop", "constrained")}, "supplies its own"),
        ({"horizon": 1}, "at least 2"),
        ({"actuators": "hold"}, "actuator"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        gym.make(ID, **{key: value() if callable(value) else value for key, value in arguments.items()})


@pytest.mark.parametrize(
    ("channels", "action"), [(1, 3), (1, -1), (1, 0.5), (1, [0, 1]), (2, 0), (2, [0, 3]), (2, [0.5, 1])]
)
def test_a_bad_action_changes_nothing(channels, action):
    env = gym.make(ID, channels=channels).unwrapped
    env.reset(seed=0)
    with pytest.raises(InputError, match="action"):
        env.step(action)
    assert env.step(env.action_space.sample())[4]["time"] == 2


def test_a_loop_that_never_sends_diverges_and_pays_for_the_rest():
    scenario = Scenario([Loop(A=2, B=1, noise_variance=1, state_limit=100)], horizon=50)
    env = gym.make(ID, scenario=scenario, actuator="predict", loop_costs=True, render_mode="rgb_array")
    steps, diverged = play(env, lambda *_: 1)
    *_, reward, info = steps[-1]
    assert diverged
    assert -reward == pytest.approx(info["loop_costs"].sum())
    assert -reward > 100**2 * (50 - info["time"]) > 0
    assert env.render().std() > 0
