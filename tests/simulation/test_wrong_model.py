"""A policy brings its controller, and the scenario brings the world."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from stable_baselines3 import PPO

from stmpc_gym import InputError, Loop, Scenario
from stmpc_gym.benchmark import WithEnv, compare, simulate
from stmpc_gym.design import periodic_cost
from stmpc_gym.policies import (
    BestPeriodic,
    NoiseAware,
    Periodic,
    Policy,
    SelfTriggeredMPC,
    control_of,
    learned,
)
from stmpc_gym.runtime import NetworkManager, SensorFilter
from tests.real import KEYS, draws
from tests.runtime.test_manager import Fickle
from tests.support import examples, random_loop

NOMINAL = Scenario([Loop(1, 1, noise_variance=1, loss=0.3, count=2)], max_wait=4)


def variant(scenario, **keys):
    return replace(scenario, loops=[replace(loop, **keys) for loop in scenario.loops])


@st.composite
def beliefs_and_worlds(draw):
    generator, believed, true = np.random.default_rng(draw(st.integers(0, 10**6))), [], []
    optional = {key: KEYS[key] for key in ("input_limit", "gusts", "trip", "loss")}
    for _ in range(draw(st.integers(1, 3))):
        shared = draw(st.sampled_from([{}, {"delay": 1}, {"measurement_variance": 0.05}]))
        loop = random_loop(generator, state_limit=1e15, **shared)
        own, other = ({key: optional[key] for key in optional if draw(st.booleans())} for _ in range(2))
        if "loss" in other and draw(st.booleans()):
            other["loss"] = {"by_slot": [0, 0.5, 1]}
        if "input_limit" in other:
            other["input_limit"] = 0.25
        A, B = (M * generator.uniform(0.9, 1.1, M.shape) for M in (loop.A, loop.B))
        believed.append(replace(loop, **own))
        true.append(replace(loop, A=A, B=B, Q=2 * loop.Q, R=3 * loop.R, alpha=1, noise_variance=0.2, **other))
    try:
        pair = [Scenario(loops, max_wait=4, horizon=25) for loops in (believed, true)]
        SelfTriggeredMPC(pair[0])
    except InputError:
        assume(False)
    return pair


def by_hand(policy, world, seed):
    """Step a manager, which knows only its policy, against the true plants. Returns the cost per slot."""
    noise, sensors, arrives = draws(world, seed)
    manager, cost, indices = NetworkManager(policy, world.horizon), 0.0, range(len(world.loops))
    x = [each[0] for each in noise]
    commanded = [np.zeros(loop.inputs) for loop in world.loops]
    on_the_way = [[u] * loop.delay for u, loop in zip(commanded, world.loops, strict=True)]

    def new_filter(index):
        return None if world.loops[index].C is None else SensorFilter(policy.scenario, index, x[index])

    filters = [new_filter(index) for index in indices]
    for slot in range(world.horizon):
        samples = {i: filters[i].estimate if filters[i] else x[i] for i in manager.due if arrives[i, slot]}
        for index, command in manager.step(samples).items():
            commanded[index] = command.input
            cost += world.loops[index].alpha / command.wait
        for index, loop in enumerate(world.loops):
            u = commanded[index].clip(*loop.input_bounds)
            cost += x[index] @ loop.Q @ x[index] + u @ loop.R @ u
            acting, *on_the_way[index] = *on_the_way[index], u
            x[index] = loop.A @ x[index] + loop.B @ acting + noise[index][slot + 1]
            if filters[index]:
                filters[index].update(loop.C @ x[index] + sensors[index][slot + 1], commanded[index])
            if loop.trip and (np.abs(x[index]) > loop.trip.limits).any():
                x[index], commanded[index], cost = 0 * x[index], 0 * u, cost + loop.trip.cost
                on_the_way[index], filters[index] = [0 * u] * loop.delay, new_filter(index)
                manager.restart(index)
    return cost / world.horizon


@pytest.mark.slow
@pytest.mark.checked
@settings(max_examples=examples(18))
@given(beliefs_and_worlds(), st.sampled_from([SelfTriggeredMPC, "surprised"]), st.integers(0, 10**6))
def test_a_variant_gives_the_episodes_of_a_manager_against_the_true_plant(pair, kind, seed):
    class Surprised(Fickle):
        """Its waits hang on all of the observation, but not on its last bits."""

        def choose(self, observations, masks):
            return (7 * np.abs(observations).sum(axis=1)).astype(int) % masks.shape[1]

    believed, world = pair
    policy = Surprised(believed) if kind == "surprised" else kind(believed)
    result = compare(world, {"policy": policy}, episodes=1, seed=seed)["policy"]
    assert result.cost == pytest.approx(by_hand(policy, world, seed), rel=1e-4)


def test_a_wrong_gain_costs_what_it_costs_and_the_report_says_so():
    policy, world = NoiseAware(NOMINAL, 2, price=0), variant(NOMINAL, B=1.6)
    told = {"told the truth": lambda observation: policy.predict(observation)[0]}
    report = compare(world, {"nominal": policy, **told}, control=policy.control, episodes=30)
    assert report["nominal"].cost > 1.05 * report["told the truth"].cost
    (note,) = report.notes
    assert "differs in B from" in note and note.endswith("believe: nominal.")


def test_an_environment_follows_the_same_rule():
    policy, world = SelfTriggeredMPC(NOMINAL), variant(NOMINAL, A=0.9, trip={"limits": 4, "cost": 9})
    env = gym.make("stmpc/Network-v1", scenario=world, control=policy)
    assert env.observation_space == policy.layout.space()  # without surprises
    rebuilt = gym.make(gym.envs.registration.EnvSpec.from_json(env.spec.to_json()))
    rows = {"policy": policy, "function": lambda observation: policy.predict(observation)[0]}
    rows["own"] = WithEnv(lambda observation, _: policy.predict(observation)[0], lambda: rebuilt)
    costs = [result.cost for result in compare(world, rows, control=policy, episodes=3).results]
    assert costs == pytest.approx([costs[0]] * 3)
    with pytest.raises(InputError, match="does not sum to this world's cost"):
        gym.make("stmpc/Network-v1", scenario=world, control=policy, reward="advantage")


def test_nothing_exact_is_said_of_a_misled_controller():
    unstable = Scenario([Loop(1.3, 1, noise_variance=1, loss=0.4, count=2)], max_wait=4, horizon=20)
    world, policy = variant(unstable, A=1.25), Periodic(unstable, 4)
    rows = {"misled": policy, "right": Periodic(world, 4), "best": BestPeriodic(unstable)}
    report = compare(world, rows, episodes=5)
    assert "unstable" in report["right"].flags and "unstable" not in report["misled"].flags
    assert (
        report["best"].description.startswith("as built for a variant") and report["best"].exact_cost is None
    )
    with pytest.raises(InputError, match="built for this scenario"):
        periodic_cost(world, 4, [3, 4], control_of(world, policy))


def test_an_agent_runs_without_the_gusts_that_it_was_trained_in():
    gusty = Scenario.load("gusty").override(horizon=50)
    calm = variant(gusty, gusts=None, trip=None, input_limit=None, uncertainty=None)
    assert not calm.is_mismatched
    assert not simulate(calm, learned(gusty)).diverged
    with pytest.raises(InputError, match="the waits differ"):
        simulate(calm.override(max_wait=12), learned(gusty))


@pytest.mark.parametrize("wrapper", [lambda env: env, gym.wrappers.RecordEpisodeStatistics])
def test_a_model_believes_the_scenario_of_its_environment(wrapper):
    nominal, world = (each.override(horizon=30) for each in (NOMINAL, variant(NOMINAL, B=1.6, input_limit=3)))
    model = PPO("MlpPolicy", wrapper(gym.make("stmpc/Network-v1", scenario=nominal)), seed=0)

    class Asks(Policy):
        def choose(self, observations, masks):
            return model.predict(observations, deterministic=True)[0]

    report = compare(world, {"model": model, "policy": Asks(nominal, "mpc")}, episodes=3)
    assert report["model"].cost == pytest.approx(report["policy"].cost)
    assert report.notes[0].endswith("believe: model, policy.")
