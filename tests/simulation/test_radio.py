"""First slots, and loss that depends on the slot."""

import json
from collections import Counter
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from stmpc_gym import InputError, Loop, Scenario
from stmpc_gym.benchmark import compare, simulate, sweep
from stmpc_gym.design import mean_square_stable, periodic_cost
from stmpc_gym.policies import BestPeriodic, Lookahead, Periodic, WaitCosts
from tests.support import any_action, examples, make, play, radios

seeds = st.integers(0, 10**6)
NOISY = {"A": 1, "B": 1, "noise_variance": 0.1}


@pytest.mark.slow
@pytest.mark.checked
@settings(max_examples=examples(48))
@given(radios(), seeds)
def test_no_two_transmissions_collide_and_nothing_moves_before_the_first(scenario, seed):
    env = make(scenario, reward="advantage")
    steps, _ = play(env, any_action(env, seed), seed)
    actions = iter(step[2] for step in steps)
    trace = simulate(scenario, lambda _: next(actions), control="mpc", seed=seed)
    assert max(Counter(d.slot + d.wait for d in trace.decisions).values()) <= scenario.channels
    assert max(Counter(d.slot for d in trace.decisions if d.slot).values(), default=0) <= scenario.channels
    for index, first in enumerate(scenario.first_slots):
        assert min(d.slot for d in trace.decisions if d.loop == index) == first
        assert not trace.inputs[index][:first].any()
        if first > steps[0][1]["time"]:  # nobody has seen its state yet
            layout = env.unwrapped.layout
            assert not layout.decode(steps[0][0]).predictions[layout.states_of[index]].any()
    assert sum(step[4]["control_cost"] for step in steps) == pytest.approx(np.sum(trace.control_costs))
    assert sum(step[4]["elapsed"] for step in steps) == scenario.horizon


@pytest.mark.slow
@settings(max_examples=6)
@given(radios(), seeds)
def test_the_best_periodic_schedule_is_kept_and_costs_what_is_computed(scenario, seed):
    policy = BestPeriodic(scenario)
    stepped = {"kernel": policy, "stepped": lambda observation: policy.predict(observation)[0]}
    np.testing.assert_array_equal(
        *(r.episode_costs for r in compare(scenario, stepped, control=policy, episodes=2).results)
    )
    for loop, slots in enumerate(zip(scenario.first_slots, policy.offsets, policy.periods, strict=True)):
        expected = [slots[0], *range(slots[0] + slots[1], scenario.horizon, slots[2])]
        assert [d.slot for d in simulate(scenario, policy).decisions if d.loop == loop] == expected
    result = compare(scenario, {"p": policy}, episodes=10_000, seed=seed)["p"]
    assert abs(result.cost - policy.expected_cost) < 2.2 * (result.cost_ci[1] - result.cost)


def test_the_exact_cost_over_a_long_horizon_is_that_of_its_cycle():
    scenario = Scenario([Loop(1.1, 1, noise_variance=1, loss={"by_slot": [0.1, 0.9, 0.5, 0, 1]})])
    short, long, longer = (h * periodic_cost(scenario.override(horizon=h), 2, 1) for h in (50, 60, 100_050))
    assert longer - short == pytest.approx(10_000 * (long - short), rel=1e-6)


def test_wirelessharts_periods_start_in_the_earliest_slots():
    scenario = Scenario([Loop(**NOISY, count=10)], waits=[25, 50, 100, 200, 400], horizon=2000)
    assert scenario.first_slots == tuple(range(10))
    assert Scenario.load(scenario.to_dict()).first_slots == scenario.first_slots
    report = compare(scenario, ["mpc", "round-robin", "best-periodic", "lookahead"], episodes=3)
    assert not any(result.repaired or result.diverged for result in report.results)
    assert report["round-robin"].mean_interval == 25


def test_a_schedule_that_wants_a_first_wait_is_told_the_first_slots_that_work():
    waits = [1, 2, 4, 8, 16]
    with pytest.raises(InputError, match=r"no first waits .* first_slot = 0, 1, 2, 3, 4"):
        Periodic(Scenario([Loop(**NOISY, count=5)], waits=waits), 8)
    assert (
        Periodic(Scenario([Loop(**NOISY, first_slot=slot) for slot in range(5)], waits=waits), 8).offsets
        == (8,) * 5
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"loss": {"by_slot": []}}, "empty"),
        ({"loss": {"by_slot": [0, 1.5]}}, "from 0 to 1"),
        ({"loss": {"by_slot": [0] * 5000}}, "limit is 4,096"),
        ({"loss": {"by_slot": [0], "to_bad": 0.1}}, "unknown key in loss"),
        ({"first_slot": 6}, "must not exceed its longest wait"),
        ({"first_slot": 2, "count": 2}, "first slots collide"),
        ({"noise_variance": [1, 2]}, "one for each of 1 disturbance"),
        ({"initial_variance": [-1]}, "below 0"),
    ],
)
def test_bad_keys_are_named(keys, message):
    with pytest.raises(InputError, match=message):
        Scenario([Loop(**NOISY | keys)]).require_booking()


def test_a_loop_that_can_never_be_heard_is_named():
    with pytest.warns(UserWarning, match='"deaf" can never be heard'):
        Scenario([Loop(**NOISY, name="deaf", loss={"by_slot": [1, 0]})], waits=[2, 4], same_start=True)


def test_samples_are_lost_by_their_slot_and_the_observation_says_so():
    losses = np.array([0, 0.4, 1, 0.1])
    scenario = Scenario([Loop(**NOISY, loss={"by_slot": losses})], max_wait=3, horizon=8000)
    received = np.array([decision.received for decision in simulate(scenario, lambda _: 0).decisions])
    np.testing.assert_allclose(1 - received.reshape(-1, 4).mean(axis=0), losses, atol=0.03)
    env, features = make(scenario, horizon=20), make(scenario, horizon=20, observation="features")
    for (observation, info, *_), (seen, *_) in zip(
        *(play(e, any_action(e, 0))[0] for e in (env, features)), strict=True
    ):
        delivery = 1 - losses[(info["time"] + np.array([1, 2, 3])) % 4]
        np.testing.assert_allclose(env.unwrapped.layout.decode(observation).delivery, delivery, atol=1e-7)
        np.testing.assert_allclose(seen[24:27], 2 * delivery - 1, atol=1e-6)
        assert seen[-4:].argmax() == info["time"] % 4


@settings(max_examples=24)
@given(seeds, st.integers(1, 4), st.integers(1, 4))
def test_the_mean_square_verdict_is_whether_the_exact_cost_settles(seed, period, offset):
    generator = np.random.default_rng(seed)
    losses = generator.choice([0, 0.3, 0.6, 0.9, 0.9, 1], generator.integers(1, 7))
    assume(losses.min() < 1)
    scenario = Scenario(
        [Loop(generator.uniform(1, 1.6), 1, noise_variance=1, loss={"by_slot": losses})], max_wait=4
    )
    short, long = (periodic_cost(scenario.override(horizon=h * period), period, offset) for h in (120, 480))
    assume(not 1.3 < long / short < 3.5)
    assert mean_square_stable(scenario, period, offset) == (long < 2 * short,)


def test_the_advantage_charges_for_a_bad_slot_and_still_sums_to_the_cost():
    loop = Loop(1.1, 1, noise_variance=1, loss={"by_slot": [0, 0.8, 0.1]})
    scenario, totals = Scenario([loop, Loop(**NOISY)], max_wait=4, horizon=40), []
    for action in (0, 1, 3):
        env = gym.make_vec(
            "stmpc/Network-v1", 20_000, scenario=scenario, reward="advantage", control="periodic:2"
        )
        observations, _ = env.reset(seed=0)
        total, running = np.zeros(20_000), np.ones(20_000, dtype=bool)
        while running.any():
            _, rewards, terminated, _, infos = env.step(np.full(20_000, action))
            total += running * (rewards + infos["control_cost"] + infos["sampling_cost"])
            running &= ~terminated
        totals.append(total)
    assert all(abs((t - totals[0]).mean()) < 4 * (t - totals[0]).std() / np.sqrt(20_000) for t in totals[1:])
    blind = replace(scenario, loops=(replace(loop, loss={"by_slot": [0.3] * 3}), scenario.loops[1]))
    extra = WaitCosts(scenario)(observations[0]) - WaitCosts(blind)(observations[0])
    assert extra[0] > extra[2] < extra[3]  # the waits 1 and 4 lead to the bad slot, and 3 to the best


def test_the_best_schedule_on_hopping_takes_the_good_slots():
    policy = BestPeriodic("hopping")
    assert policy.periods == (4, 8, 8, 4, 16, 16, 16, 16)
    assert periodic_cost(
        policy.scenario.override(horizon=10**6), policy.periods, policy.offsets
    ) == pytest.approx(16.57, abs=0.01)


@pytest.mark.slow
def test_planning_and_learning_keep_up_with_it():
    policies = {"periodic": "best-periodic", "plans": Lookahead("hopping", width=48), "learned": "learned"}
    periodic, plans, learned = compare("hopping", policies, episodes=20).results
    assert plans.cost < periodic.cost and learned.cost < 1.03 * periodic.cost


@given(radios(), seeds)
def test_the_peaks_and_the_saturation_are_those_of_the_trace(scenario, seed):
    scenario = replace(scenario, loops=tuple(replace(loop, input_limit=0.3) for loop in scenario.loops))
    trace, result = simulate(scenario, seed=seed), compare(scenario, "mpc", episodes=1, seed=seed)["mpc"]
    for loop, x, u in zip(result.loops, trace.states, trace.inputs, strict=True):
        assert (loop.peaks, loop.saturation) == (
            tuple(np.abs(x).max(axis=0)),
            (np.abs(u) == 0.3).any(axis=1).mean(),
        )


def test_each_entry_has_its_own_variance():
    loop = Loop(np.zeros((2, 2)), np.zeros(2), noise_variance=[0.01, 4], initial_variance="[9 0]")
    env = gym.make_vec("stmpc/Network-v1", 5000, scenario=(scenario := Scenario([loop])))
    start, following = (
        env.layout.decode(o).sample for o in (env.reset(seed=0)[0], env.step(np.zeros(5000, int))[0])
    )
    np.testing.assert_allclose([start.var(axis=0), following.var(axis=0)], [[9, 0], [0.01, 4]], rtol=0.07)
    assert Scenario.load(scenario.to_dict()) == scenario
    assert np.diag(loop.W).tolist() == [0.01, 4]


@pytest.mark.slow
@pytest.mark.usefixtures("rough_tuning")
def test_sizing_a_network_from_the_command_line(cli):
    Scenario([Loop(**NOISY, count=6, input_limit=0.5)], max_wait=3, channels=3).save("rig.toml")
    text = (path := Path("rig.toml")).read_text().replace("channels = 3", "channels = 1")
    path.write_text(text)
    assert cli("benchmark", "rig.toml")[0] == 2
    report = json.loads(cli("benchmark", "rig.toml", "--channels=2", "--policy=mpc", "--format=json")[1])
    assert {"peaks", "saturation"} <= report["results"][0]["loops"][0].keys()
    assert "saturated" in cli("benchmark", "rig.toml", "--channels=2", "--policy=mpc", "--details")[1]
    _, output, _ = cli(
        "sweep", "rig.toml", *(f"--channels={n}" for n in (1, 2, 6)), "--episodes=20", "--out=sizes"
    )
    assert "On 1 channel, there are more loops" in output
    costs = [
        p["cost"]
        for p in json.loads(path.with_name("sizes").joinpath("sweep.json").read_text())["points"]
        if p["policy"] == "best-periodic"
    ]
    assert len(costs) == 2 and costs[0] > costs[1]
    table = " ".join(cli("design", "rig.toml", "--channels=2", "--control=round-robin")[1].split())
    assert "repeats every 3 slots" in table and "0 loop-0-1, loop-0-4" in table
    assert gym.make("stmpc/Network-v1", scenario="rig.toml", channels=2).unwrapped.scenario.channels == 2
    assert {point.channels for point in sweep("two-loop", [1], [], channels=2, episodes=2).points} == {2}
