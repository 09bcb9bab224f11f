"""The runtime in Python makes the simulator's decisions."""

import copy
import gc
import pickle
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, reject, settings
from hypothesis import strategies as st

from stmpc_gym import InputError, Loop, Scenario
from stmpc_gym.benchmark import simulate
from stmpc_gym.policies import Lookahead, NoiseAware, Policy, SelfTriggeredMPC, by_name
from stmpc_gym.runtime import NetworkManager, SensorFilter
from tests.real import draws, real_scenarios
from tests.support import examples, make, radios, scenarios

seeds = st.integers(0, 10**6)


class Fickle(Policy):
    """Its waits and inputs hang on every bit of the observation, and it ignores the mask."""

    def choose(self, observations, masks):
        return observations.view(np.uint32).sum(axis=1) % masks.shape[1]

    def inputs(self, observations, actions):
        return super().inputs(observations, actions) * (1 + observations.sum(axis=1, keepdims=True) % 0.1)


def replayed(scenario, policy, seed):
    """Run an episode, and check that a manager that is fed its samples and trips does the same."""
    trace, env, sent = simulate(scenario, policy, seed=seed), make(scenario, control=policy), {}
    if trace.diverged:
        reject()
    env.reset(seed=seed)
    episodes, layout = env.unwrapped._session.batch._episodes, env.unwrapped.layout
    for decision in trace.decisions:
        loop = scenario.loops[decision.loop]
        states = episodes._worlds.x if loop.C is None else episodes._true.estimates
        if decision.received:
            sent.setdefault(decision.slot, {})[decision.loop] = states[0, layout.states_of[decision.loop]][
                : loop.states
            ].copy()
        env.step(scenario.waits.index(decision.wait))
    manager, made = NetworkManager(policy, scenario.horizon), []
    for slot in trace.slots:
        for loop, tripped in enumerate(trace.tripped if slot else ()):
            if tripped[slot - 1]:
                manager.restart(loop)
        for loop in reversed(range(len(trace.setpoints))):  # in any order, and also where nothing is new
            if scenario.loops[loop].setpoint:
                manager.set_setpoint(loop, trace.setpoints[loop][slot])
        if slot == seed % scenario.horizon:
            manager = [copy.copy, lambda each: pickle.loads(pickle.dumps(each))][seed % 2](manager)
        for loop, command in manager.step(sent.get(slot, {})).items():
            made.append((slot, loop, command.wait))
            if trace.command_lost and trace.command_lost[loop][slot]:
                manager.unacknowledged(loop)
            else:
                np.testing.assert_array_equal(command.input, trace.inputs[loop][slot])
    assert made == [decision[:3] for decision in trace.decisions]
    assert manager.due == ()


@pytest.mark.slow
@pytest.mark.checked
@settings(max_examples=examples(36))
@given(real_scenarios() | radios() | scenarios(), seeds)
def test_it_makes_an_episodes_decisions_and_inputs_exactly(scenario, seed):
    policies = (
        SelfTriggeredMPC,
        Fickle,
        lambda s: NoiseAware(s, s.periods, 0.1),
        lambda s: Lookahead(s, depth=3, width=4),
    )
    replayed(scenario, policies[seed % 4](scenario), seed)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "policy"), [("balance", "learned"), ("hopping", "learned"), ("swing-up", "value-iteration")]
)
def test_also_under_learned_agents_and_chosen_inputs(name, policy):
    scenario = Scenario.load(name).override(horizon=80)
    scenario = replace(scenario, loops=scenario.loops[:2]) if name == "swing-up" else scenario  # one grid
    replayed(scenario, by_name(scenario, policy), 3)


@settings(max_examples=9)
@given(real_scenarios(("delay", "input_limit"), ["linear"]), seeds)
def test_the_filter_is_the_simulators(scenario, seed):
    loop = Loop(
        scenario.loops[0].A, scenario.loops[0].B, noise_variance=0.1, measurement_variance=0.2, delay=seed % 3
    )
    scenario = Scenario([loop], max_wait=1, horizon=20)
    trace, noise, seen = simulate(scenario, seed=seed), draws(scenario, seed)[1][0], []
    simulate(scenario, lambda observation: seen.append(observation) or 0, seed=seed)
    estimates = SelfTriggeredMPC(scenario).layout.decode(seen).sample
    own = SensorFilter(scenario, 0, trace.states[0][0])
    for slot in range(1, 20):
        found = own.update(trace.states[0][slot] + noise[slot], trace.inputs[0][slot - 1])
        np.testing.assert_allclose(found, estimates[slot, : loop.states], rtol=1e-5, atol=1e-6)


def test_the_filter_is_the_simulators_where_an_angle_wraps():
    loop = Loop(1, 1, R=1e4, noise_variance=0.5, measurement_variance=0.2, angles=[0], initial_state=3)
    scenario, seen = Scenario([loop], max_wait=1, horizon=100), []
    trace = simulate(scenario, lambda observation: seen.append(observation) or 0, control="mpc")
    (x,), (u,), noise = trace.states, trace.inputs, draws(scenario, 0)[1][0]
    own = SensorFilter(scenario, 0, x[0])
    found = [own.update(x[slot] + noise[slot], u[slot - 1]) for slot in range(1, 100)]
    assert np.abs(np.diff(x[:, 0])).max() > np.pi
    np.testing.assert_allclose(found, SelfTriggeredMPC(scenario).layout.decode(seen).sample[1:], atol=1e-5)


@pytest.mark.filterwarnings("ignore:a file cannot hold")
def test_samples_and_inputs_are_absolute_and_a_saved_function_keeps_its_equilibrium():
    tank = Loop.from_function(lambda x, u: u - np.sqrt(x), 1, equilibrium=(4, 2), noise_variance=0.01)
    own = Scenario([tank], slot_seconds=0.5)
    linear = Loop(-0.25, 1, continuous=True, equilibrium={"x": 4, "u": 2})
    forms = own, own.to_dict(), Scenario([linear], slot_seconds=0.5)
    managers = [NetworkManager(SelfTriggeredMPC(form)) for form in forms]
    gains = SelfTriggeredMPC(own).control.tables[0].L.ravel()
    for manager in managers:
        u, wait = manager.step({0: [4.5]})[0]
        assert u.item() == pytest.approx(2 - 0.5 * gains[wait - 1])


@pytest.mark.parametrize(
    ("samples", "message"),
    [
        ({1: [np.nan, 0]}, "NaN"),
        ({1: [1]}, "2 states"),
        ({0: [1], 1: [1, 1]}, "not due"),
        ({2: [1]}, "index"),
        ([[1, 1]], "dict"),
    ],
)
def test_a_bad_sample_changes_nothing(samples, message):
    manager = NetworkManager(by_name("two-loop", "periodic:2"))
    manager.step({0: [1], 1: [1, 2]})
    twin = copy.deepcopy(manager)
    with pytest.raises(InputError, match=message):
        manager.step(samples)
    assert (manager.slot, manager.due, str(manager.step({}))) == (1, (1,), str(twin.step({})))


@pytest.mark.filterwarnings("ignore:.*assumed")
def test_a_policy_that_fails_changes_nothing():
    answers = iter([0, 99, 0, 1])
    manager = NetworkManager(lambda _: next(answers), scenario="two-loop")
    with pytest.raises(InputError, match="outside the action space"):
        manager.step({0: [1], 1: [1, 2]})
    assert [command.wait for command in manager.step({}).values()] == [1, 2]


@pytest.mark.slow
def test_it_runs_for_ever_in_flat_memory_and_in_step_with_the_hopping():
    loops = [
        Loop(1.2, 1, noise_variance=1, input_limit=0.1, loss={"by_slot": [0.9, 0.9, 0]}),
        Loop(3, 1, input_limit=1),
    ]
    manager = NetworkManager(Lookahead(Scenario(loops, max_wait=4, horizon=40, channels=2), depth=2))
    slots = np.zeros(3, int)

    ours = tracemalloc.Filter(True, "*stmpc_gym*", all_frames=True)  # the test runner's threads allocate too

    def run(count):
        for _ in range(count):
            slots[manager.slot % 3] += (heard := 0 in manager.due)
            samples = ({0: [0.0]} if heard else {}) | ({} if manager.slot else {1: [5.0]})  # loop 1 runs away
            assert all(np.isfinite(command.input).all() for command in manager.step(samples).values())
        gc.collect()
        return sum(trace.size for trace in tracemalloc.take_snapshot().filter_traces([ours]).traces)

    tracemalloc.start(5)
    before, after = run(150), run(300)
    tracemalloc.stop()
    assert after - before < 1000
    assert slots[2] >= 450 // 3 - 1


@pytest.mark.checked
@settings(max_examples=examples(12))
@given(real_scenarios(setpoints=True), seeds)
def test_it_follows_setpoints_and_wakes_as_the_simulator_does(scenario, seed):
    replayed(scenario, [SelfTriggeredMPC, Fickle][seed % 2](scenario), seed)


def test_a_setpoint_is_in_absolute_units_and_its_waking_shows_in_the_bookings():
    keys = {"equilibrium": {"x": [20], "u": [2]}, "setpoint": {"probability": 0.01, "variance": 1}}
    scenario = Scenario([Loop(0.9, 1, alpha=0.1, **keys), Loop(0.5, 1, alpha=1)], max_wait=9, wake=True)
    manager, level = NetworkManager(SelfTriggeredMPC(scenario)), 20.0
    (held,) = manager.step({0: [level], 1: [0]})[0].input
    assert manager.bookings == (9, 8)
    manager.set_setpoint(0, 23)
    manager.step({})
    assert manager.bookings == (2, 8)
    for _ in range(200):
        commands = manager.step({0: [level]} if 0 in manager.due else {})
        held = commands[0].input[0] if 0 in commands else held
        level = 0.9 * level + held
    assert level == pytest.approx(23, abs=1e-9)
    with pytest.raises(InputError, match="has no key setpoint"):
        manager.set_setpoint(1, 1.0)
    with pytest.raises(InputError, match="has 1 output"):
        manager.set_setpoint(0, [1.0, 2.0])
