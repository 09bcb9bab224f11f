"""Setpoints and waking in the simulator, against answers computed another way."""

import copy
import pickle
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from stmpc_gym import InputError, Loop, Scenario
from stmpc_gym.benchmark import compare, simulate
from stmpc_gym.policies import Policy, SelfTriggeredMPC
from tests.real import draws, loop_cost, output_matrix, real_scenarios, setpoints_of
from tests.support import any_action, examples, fits, make, play, radios, random_loop, scenarios

seeds = st.integers(0, 10**6)
STEP = {"outputs": [0], "steps": [[5, 2.0]]}
RANDOM = {"outputs": [0], "probability": 0.2, "variance": 1}


@pytest.mark.slow
@pytest.mark.checked
@settings(max_examples=examples(36))
@given(real_scenarios(setpoints=True), seeds)
def test_with_any_other_keys_they_cost_what_a_plain_simulation_does(scenario, seed):
    env = make(scenario)
    steps, diverged = play(env, any_action(env, seed), seed)
    assume(not diverged)
    noise, sensors, arrives = draws(scenario, seed)
    setpoints, expected = setpoints_of(scenario, seed), 0.0
    for index, table in enumerate(env.unwrapped.control.tables):
        own = [step for step in steps if step[1]["loop"] == index]
        waits, slots = [step[4]["wait"] for step in own], [step[1]["time"] for step in own]
        world = noise[index], sensors[index], arrives
        moved = slots if scenario.wake else ()
        expected += loop_cost(scenario, index, table, seed, waits, *world, None, setpoints[index], moved)[0]
    cost = -sum(step[3] for step in steps)
    assert cost == pytest.approx(expected, rel=1e-6)
    assert all(step[0] in env.observation_space for step in steps)

    actions = iter(step[2] for step in steps)
    trace = simulate(scenario, lambda _: next(actions), control="mpc", seed=seed)
    assert np.sum(trace.control_costs) + sum(step[4]["sampling_cost"] for step in steps) == pytest.approx(
        cost
    )


@pytest.mark.checked
@settings(max_examples=examples(24))
@given(scenarios(lossy=False) | radios(), seeds)
def test_a_step_moves_its_loop_to_the_earliest_slot_that_the_rule_allows(scenario, seed):
    try:
        loops = [replace(loop, setpoint=RANDOM) for loop in scenario.loops]
        scenario = replace(scenario, loops=loops, wake=True)
    except InputError:
        assume(False)
    trace = simulate(scenario, "random", control="mpc", seed=seed)
    decided = {(each.slot, each.loop): each.wait for each in trace.decisions}
    booked = dict(enumerate(scenario.first_slots))
    for slot in trace.slots:
        for loop, setpoints in enumerate(trace.setpoints):
            before = booked[loop]
            if slot > scenario.first_slots[loop] and setpoints[slot] != setpoints[slot - 1]:
                others = [(booked[q], scenario.periods[q]) for q in booked if q != loop]
                sooner = range(slot + 1, before)
                free = (s for s in sooner if fits([*others, (s, scenario.periods[loop])], scenario.channels))
                booked[loop] = next(free, before)
            assert trace.woken[loop][slot] == (booked[loop] < before)
        due = [loop for loop in booked if booked[loop] == slot]
        assert due == [loop for loop in booked if (slot, loop) in decided]
        assert slot == 0 or len(due) <= scenario.channels
        booked |= {loop: slot + decided[slot, loop] for loop in due}


@pytest.mark.checked
@settings(max_examples=examples(7))
@given(real_scenarios(setpoints=True), seeds)
def test_rollouts_copies_and_saved_files_agree(tmp_path_factory, scenario, seed):
    policy = SelfTriggeredMPC(scenario)
    both = {"compiled": policy, "stepped": lambda observation: policy.predict(observation)[0]}
    report = compare(scenario, both, control="mpc", shield=bool(seed % 2), episodes=2, seed=seed)
    np.testing.assert_array_equal(*(result.episode_costs for result in report.results))

    env = gym.make_vec("stmpc/Network-v1", 2, scenario=scenario, reward="advantage", observation="features")
    env.reset(seed=seed)
    twins = env, copy.deepcopy(env), pickle.loads(pickle.dumps(env))
    first, *others = ([each.step([0, 3]) for _ in range(30)] for each in twins)
    assert all(data_equivalence(first, other, exact=True) for other in others)
    for suffix in ("toml", "json", "yaml"):
        scenario.save(path := tmp_path_factory.getbasetemp() / f"tracking.{suffix}")
        assert Scenario.load(path).to_dict() == scenario.to_dict()


@pytest.mark.checked
@settings(max_examples=examples(12))
@given(real_scenarios(setpoints=True), seeds)
def test_the_advantage_reward_sums_to_the_cost_and_a_constant_that_no_action_changes(scenario, seed):
    env, differences = make(scenario, reward="advantage"), []
    for choices in range(3):
        steps, diverged = play(env, any_action(env, choices), seed)
        assume(not diverged)
        cost = sum(step[4]["control_cost"] + step[4]["sampling_cost"] for step in steps)
        differences.append((sum(step[3] for step in steps) + cost, cost))
    assert np.ptp([difference for difference, _ in differences]) < 1e-9 * max(np.abs(differences).max(), 1)


def test_the_advantage_reward_leaves_out_most_of_what_steps_cost():
    def spread(reward):
        env = gym.make_vec("stmpc/Tracking-v1", 16, reward=reward, autoreset_mode="Disabled")
        policy, (observations, _), total = SelfTriggeredMPC("tracking"), env.reset(seed=0), 0
        for _ in range(400):
            observations, rewards, *_ = env.step(np.array(policy.predict(observations)[0]))
            total = total + rewards
        return total.std()

    assert spread("advantage") < 0.4 * spread("cost")


@pytest.mark.parametrize("keys", [{}, {"delay": 2}, {"measurement_variance": 1e-16, "noise_variance": 1e-16}])
@pytest.mark.parametrize("seed", range(8))
def test_a_constant_setpoint_leaves_no_steady_error(seed, keys):
    generator = np.random.default_rng(seed)
    loop = random_loop(generator, **{"noise_variance": 0, "E": None} | keys)
    count = min(loop.inputs, loop.states)
    setpoint = {"outputs": range(count), "steps": [[5, *generator.normal(size=count)]], "max_error": 50}
    trace = simulate(Scenario([replace(loop, setpoint=setpoint)], max_wait=3, horizon=3000), "mpc")
    assert trace.outputs[0][-1] == pytest.approx(trace.setpoints[0][-1], abs=1e-6)


def test_a_step_counts_from_its_own_slot_and_the_input_stays_until_the_next_decision():
    loop = Loop(0.5, 1, R=4, initial_variance=0, setpoint=STEP)
    trace = simulate(Scenario([loop], waits=[8], horizon=9), "mpc")
    assert trace.inputs[0][:8].tolist() == [[0]] * 8 and trace.inputs[0][8] > 0
    assert trace.control_costs[0][:8] == pytest.approx([0] * 5 + [2**2 + 4 * 1**2] * 3)


def test_random_setpoints_have_their_chance_and_their_variance():
    loop = Loop(
        np.eye(2) / 2, np.eye(2), setpoint={"outputs": [1, 0], "probability": 0.1, "variance": [4, 1]}
    )
    (setpoints,) = simulate(Scenario([loop], waits=[50], horizon=40_000), "mpc").setpoints
    assert np.diff(setpoints[:, 0]).astype(bool).mean() == pytest.approx(0.1, rel=0.05)
    assert np.cov(setpoints.T) == pytest.approx(np.diag([4, 1]), rel=0.1, abs=0.15)


def test_observations_and_chosen_inputs_count_from_the_steady_state():
    class Proportional(Policy):
        def choose(self, observations, masks):
            return masks.argmax(axis=1)

        def inputs(self, observations, actions):
            return -0.2 * self.layout.decode(observations).sample

    scenario = Scenario([Loop(0.5, 1, input_limit=1.5, setpoint=STEP)], max_wait=2)
    assert simulate(scenario, Proportional).states[0][-1] == pytest.approx(2)
    env = make(scenario, action="box")
    steps, _ = play(env, lambda *_: np.array([-1, 0], np.float32))
    seen = env.unwrapped.layout.decode(steps[-1][0])
    assert [*seen.sample, *seen.inputs, *seen.steady_states, *seen.steady_inputs] == pytest.approx(
        [0, 0, 2, 1]
    )
    for end, limit in ((-1, -1.5), (1, 1.5)):  # either limit is in reach
        steps, _ = play(env, lambda *_, end=end: np.array([-1, end], np.float32))
        assert env.unwrapped.true_states()[0] == pytest.approx(2 * limit)


def test_a_wrong_model_aims_at_its_own_steady_state_and_the_world_counts_from_the_true_one():
    believed = Scenario([Loop(0.5, 1, R=1e6, initial_variance=0, setpoint=STEP)], max_wait=1)
    world = replace(believed, loops=[replace(believed.loops[0], B=2)])
    trace = simulate(world, SelfTriggeredMPC(believed))
    assert trace.states[0][-1] == pytest.approx(4, rel=1e-4)
    assert trace.control_costs[0][-1] == pytest.approx(2**2 + 1e6 * 0.5**2, rel=1e-4)
    with pytest.raises(InputError, match="other loops or outputs have setpoints"):
        simulate(world, SelfTriggeredMPC(Scenario([Loop(0.5, 1)], max_wait=1)))


def test_the_details_have_each_loops_rms_error_and_samples():
    cart = Loop(plant="damped-cart", noise_variance=1e-4, alpha=1, setpoint=RANDOM | {"outputs": "position"})
    scenario = Scenario([cart, Loop(plant="servo", noise_variance=0.1)], slot_seconds=0.5, wake=True)
    report, trace = compare(scenario, ["mpc"], episodes=1), simulate(scenario, "mpc")
    errors = trace.states[0] @ output_matrix(scenario.loops[0]).T - trace.setpoints[0], trace.states[1]
    for index, (loop, error) in enumerate(zip(report["mpc"].loops, errors, strict=True)):
        assert loop.rms_errors == pytest.approx(np.sqrt((error**2).mean(axis=0)))
        assert loop.samples_per_slot == sum(each.loop == index for each in trace.decisions) / 200
    cart = report["mpc"].loops[0]
    row = next(line for line in report.details().splitlines() if line.startswith("damped-cart"))
    assert row.split()[2] == "position"
    assert list(map(float, row.split()[3:])) == pytest.approx(
        [*cart.rms_errors, 2 * cart.samples_per_slot], 0.01
    )


def test_a_trace_shows_the_setpoints_in_every_form():
    trace = simulate(Scenario([Loop(0.5, 1, alpha=9, setpoint=STEP), Loop(1, 1)], max_wait=9, wake=True))
    header, *rows = (line.split(",") for line in trace.to_csv().splitlines())
    assert [rows[10][header.index(name)] for name in ("woken", "setpoint1")] == ["1", "2.0"]
    assert trace.to_dict()["loops"][0]["setpoints"][5] == [2.0]
    assert {"setpoint", "woken"} <= {text.get_text() for text in trace.plot().legends[0].get_texts()}
