from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stmpc_gym import Loop, Scenario
from stmpc_gym.benchmark import compare, simulate
from stmpc_gym.policies import NoiseAware, SelfTriggeredMPC
from stmpc_gym.scenario import _scenario
from stmpc_gym.scenario._loop import digest
from tests.support import any_action, examples, feasible_waits, make, play, reference_cost, scenarios

seeds = st.integers(0, 10**6)


@pytest.mark.slow
@pytest.mark.checked
@settings(max_examples=examples(90))
@given(scenarios(), seeds)
def test_masks_are_the_papers_sets_and_nothing_collides(scenario, seed):
    env, booked, load = make(scenario), {}, Counter()
    for _, info, action, _, after in play(env, any_action(env, seed), seed)[0]:
        loop, slot, asked = info["loop"], info["time"], scenario.waits[action]
        feasible = feasible_waits(scenario, booked, loop, slot)
        assert [
            wait for wait, free in zip(scenario.waits, info["action_mask"], strict=True) if free
        ] == feasible
        assert booked.get(loop, 0) == slot
        assert after["wait"] == min(feasible, key=lambda wait: (abs(wait - asked), wait))
        assert after["repaired"] == (asked not in feasible)
        assert after["action_mask"].any()
        booked[loop] = slot + after["wait"]
        load[booked[loop]] += 1
    assert max(load.values()) <= scenario.channels


def test_a_choice_that_strands_a_later_loop_is_masked():
    loops = [Loop(1, 1, max_wait=4), Loop(1, 1, waits=[2]), Loop(1, 1, max_wait=4)]
    assert make(Scenario(loops)).reset(seed=0)[1]["action_mask"].tolist() == [1, 0, 1, 0]


def test_a_large_full_network_always_starts():
    loops = [Loop(0.5, 1, max_wait=wait, count=count) for wait, count in ((32, 64), (16, 16), (4, 4))]
    env = make(Scenario(loops, channels=4, horizon=40))
    steps, _ = play(env, any_action(env, 0))
    assert max(Counter(info["time"] + after["wait"] for _, info, _, _, after in steps).values()) == 4


@pytest.mark.slow
@pytest.mark.checked
@settings(max_examples=examples(48))
@given(scenarios(), seeds)
def test_the_return_is_minus_the_cost_of_a_plain_simulation(scenario, seed):
    env = make(scenario)
    steps, diverged = play(env, any_action(env, seed), seed)
    expected = reference_cost(scenario, env.unwrapped.control, seed, [step[4]["wait"] for step in steps])
    assert not diverged
    assert sum(step[3] for step in steps) == pytest.approx(-expected, rel=1e-9)
    assert sum(step[4]["elapsed"] for step in steps) == scenario.horizon
    assert all(reward == -(info["control_cost"] + info["sampling_cost"]) for *_, reward, info in steps)


@given(scenarios(), seeds)
def test_the_noise_does_not_depend_on_the_actions(scenario, seed):
    first, second = (simulate(scenario, policy, seed=seed) for policy in ("random", lambda _: 0))
    for index, loop in enumerate(scenario.loops):
        noise = [
            x[1:] - x[:-1] @ loop.A.T - u[:-1] @ loop.B.T
            for x, u in ((trace.states[index], trace.inputs[index]) for trace in (first, second))
        ]
        np.testing.assert_allclose(*noise, atol=1e-7)


@given(scenarios(), seeds)
def test_unsampled_noise_does_not_reach_the_observation(scenario, seed):
    louder = replace(scenario, loops=(*scenario.loops[:-1], replace(scenario.loops[-1], noise_variance=9)))
    envs = make(scenario), make(louder)
    runs, layout = [play(env, any_action(env, seed), seed)[0] for env in envs], envs[0].unwrapped.layout
    for (quiet, info, *_), (loud, *_) in zip(*runs, strict=True):
        heard_since_the_start = layout.decode(quiet).ages[-1] < info["time"]
        assert np.array_equal(quiet, loud) != heard_since_the_start


@given(scenarios(), seeds)
def test_rollouts_and_single_steps_give_the_same_costs(scenario, seed):
    for policy in (SelfTriggeredMPC(scenario), NoiseAware(scenario, scenario.periods, 0.3)):

        def by_function(observation, policy=policy):
            return policy.predict(observation)[0]

        report = compare(
            scenario, {"compiled": policy, "stepped": by_function}, control=policy, episodes=3, seed=seed
        )
        np.testing.assert_array_equal(report["compiled"].episode_costs, report["stepped"].episode_costs)
        steps, _ = play(make(scenario), lambda observation, _: by_function(observation), seed + 2)
        assert -sum(step[3] for step in steps) / scenario.horizon == pytest.approx(
            report["compiled"].episode_costs[0, 2]
        )


def test_packing_does_not_go_through_all_loops_for_each_loop(monkeypatch):
    def hashed(count):
        scenario, calls = Scenario([Loop(1 + i / 997, 1) for i in range(count)], channels=count), []
        monkeypatch.setattr(_scenario, "digest", lambda loop: calls.append(loop) or digest(loop))
        simulate(scenario.override(horizon=2))
        return len(calls)

    assert hashed(40) <= 4 * hashed(10)
