"""The observation of samples, on one network."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from stmpc_gym import InputError, Loop, Scenario
from stmpc_gym.benchmark import compare, simulate
from stmpc_gym.policies import SampleRule
from stmpc_gym.runtime import NetworkManager
from tests.real import KEYS, real_scenarios
from tests.support import any_action, examples, make, play, radios

seeds = st.integers(0, 10**6)
EXACT = tuple(key for key in KEYS if key != "measurement_variance")  # their samples are the true states


@pytest.mark.checked
@settings(max_examples=examples(18))
@given(real_scenarios(EXACT) | real_scenarios(EXACT, setpoints=True), seeds)
def test_it_holds_what_was_received_sent_and_booked(scenario, seed):
    env, raw = make(scenario, observation="samples"), make(scenario)
    (steps, diverged), (raw_steps, _) = (play(each, any_action(each, seed), seed) for each in (env, raw))
    assume(not diverged)
    assert [step[3] for step in steps] == [step[3] for step in raw_steps]
    actions = iter(step[2] for step in steps)
    trace = simulate(scenario, lambda _: next(actions), control="mpc", seed=seed)

    for place, ((observation, info, *_), (whole, *_)) in enumerate(zip(steps, raw_steps, strict=True)):
        assert observation in env.observation_space
        seen, known = env.unwrapped.layout.decode(observation), raw.unwrapped.layout.decode(whole)
        for name in ("loop", "ages", "countdowns", "mask", "remaining"):
            np.testing.assert_array_equal(getattr(seen, name), getattr(known, name))
        assert seen.present.all() and seen.turn == pytest.approx(len(scenario.loops) / scenario.channels)
        for index, loop in enumerate(scenario.loops):
            heard = [
                d.slot for d in trace.decisions if d.loop == index and d.received and d.slot <= info["time"]
            ]
            sample = trace.states[index][heard[-1]] if heard else np.zeros(loop.states)
            assert seen.samples[index] == pytest.approx(
                np.pad(sample, (0, len(seen.samples.T) - loop.states)), 1e-5
            )
            decided = max((d.slot for d in trace.decisions[:place] if d.loop == index), default=0)
            assert seen.waits[index] == info["time"] + seen.countdowns[index] - decided
            if loop.setpoint:
                setpoint = trace.setpoints[index][info["time"]]
                assert seen.setpoints[index, : len(setpoint)] == pytest.approx(setpoint, 1e-5)
            else:
                held = known.inputs[raw.unwrapped.layout.inputs_of[index]]
                assert seen.inputs[index, : loop.inputs] == pytest.approx(held)


def test_nothing_in_it_moves_with_the_model():
    """Between two samples a row changes only in its times, whereas the predictions give A and B away."""
    scenario = Scenario([Loop(1.1, 1, waits=[9]), Loop(0.5, 1, max_wait=9)])
    env = make(scenario, observation="samples")
    steps, _ = play(env, lambda *_: 0)
    layout = env.unwrapped.layout
    rows = layout.rows(np.array([step[0] for step in steps if 0 < step[1]["time"] < 9]))[:, 0]
    assert len(rows) > 5 and not np.ptp(rows[:, layout.columns["sample"].start :], axis=0).any()


@pytest.mark.parametrize("env_id", ["stmpc/Practice07-v1", "stmpc/Tracking-v1", "stmpc/SwingUp-v2"])
def test_gymnasium_accepts_it(env_id):
    check_env(gym.make(env_id, observation="samples").unwrapped, skip_render_check=True)


def test_a_function_a_policy_and_the_runtime_get_it_alike():
    scenario = Scenario.load("stmpc/Practice03-v1").override(horizon=60)
    scenario = replace(scenario, loops=[replace(loop, trip=None) for loop in scenario.loops])
    policy, memory = SampleRule(scenario), [None]

    def function(observation):
        action, memory[0] = policy.predict(observation, memory[0])
        return action

    function.observation = "samples"
    trace = simulate(scenario, policy)
    assert simulate(scenario, function).decisions == trace.decisions
    manager, made = NetworkManager(policy, 60), []
    for slot in trace.slots:
        received = [d.loop for d in trace.decisions if d.slot == slot and d.received]
        commands = manager.step({loop: trace.states[loop][slot] for loop in received})
        made += [(slot, loop, command.wait) for loop, command in commands.items()]
    assert made == [decision[:3] for decision in trace.decisions]


@settings(max_examples=examples(6))
@given(radios() | real_scenarios(setpoints=True))
def test_the_rule_keeps_to_the_mask(scenario):
    assert not compare(scenario, ["sample-rule"], episodes=3).results[0].repaired


def test_the_rule_gains_where_loops_have_gusts():
    rule, periodic = compare("gusty", ["sample-rule", "round-robin"], episodes=30).results
    assert rule.cost < 0.9 * periodic.cost


def test_inputs_from_the_predictions_cannot_go_with_it():
    with pytest.raises(InputError, match='observation="samples" holds only for inputs'):
        gym.make("stmpc/Balance-v2", observation="samples", control="constrained-mpc")
