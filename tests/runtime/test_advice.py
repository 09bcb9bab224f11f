"""What the manual advises for a real network works."""

import gymnasium as gym
import numpy as np
import pytest

from stmpc_gym import InputError, Loop, Scenario
from stmpc_gym.policies import BestPeriodic, NoiseAware, RoundRobin
from stmpc_gym.runtime import NetworkManager, export_c


@pytest.fixture(scope="module")
def table():
    loop = Loop(plant="pendulum", count=4, R=0.1, E=[0, 1], noise_variance=0.001, input_limit=2)
    return NoiseAware(Scenario([loop], slot_seconds=0.05, max_wait=6))


@pytest.fixture
def rigs():
    rigs = [gym.make("Pendulum-v1").unwrapped for _ in range(4)]
    for index, rig in enumerate(rigs):
        rig.reset(seed=index, options={"x_init": 0.1, "y_init": 0.1})
    return rigs


def test_pendulums_stay_up_if_lost_commands_are_reported(table, rigs):
    manager, radio, torques = NetworkManager(table), np.random.default_rng(0), np.zeros((4, 1))
    for _ in range(400):
        for index, command in manager.step({index: rigs[index].state for index in manager.due}).items():
            if radio.random() < 0.1:
                manager.unacknowledged(index)
            else:
                torques[index] = command.input
        for rig, torque in zip(rigs, torques, strict=True):
            rig.step(torque)
    assert all(abs(rig.state[0]) < 0.01 for rig in rigs)


def test_or_if_the_beacon_repeats_each_command(table, rigs):
    manager, radio = NetworkManager(table), np.random.default_rng(0)
    beacon, heard = {}, dict.fromkeys(range(4), (np.zeros(1), 0))  # by loop: the input, and the next slot
    for slot in range(400):
        samples = {index: rigs[index].state for index in manager.due if heard[index][1] == slot}
        for index, command in manager.step(samples).items():
            beacon[index] = command.input, slot + command.wait
        for index, rig in enumerate(rigs):
            if radio.random() > 0.2:
                heard[index] = beacon[index]
            rig.step(heard[index][0])
    assert all(abs(rig.state[0]) < 0.01 for rig in rigs)


def test_a_manager_that_starts_in_step_with_the_hopping_takes_only_good_slots():
    by_slot = [0.9, 0, 0.9, 0.9]
    link = Loop(1, 1, noise_variance=1, alpha=10, loss={"by_slot": by_slot})
    manager, risks = NetworkManager(BestPeriodic(Scenario([link], max_wait=4))), []
    for number in range(1002, 1100):
        if manager.slot or number % len(by_slot) == 0:
            risks += [by_slot[number % len(by_slot)] for _ in manager.step({})]
    assert max(risks[1:]) == 0


def test_the_sum_of_the_error_as_a_state_removes_a_loads_steady_error():
    def final_error(loop):
        manager, level, total = NetworkManager(NoiseAware(Scenario([loop], max_wait=8))), 0.0, 0.0
        for _ in range(300):
            for command in manager.step({0: [level, total][: loop.states]} if manager.due else {}).values():
                held = command.input[0]
            level, total = 0.9 * level + 0.1 * (held + 1), total + level
        return abs(level)

    keys = {"R": 0.1, "noise_variance": 0.01, "alpha": 0.1}
    assert final_error(Loop(A=0.9, B=0.1, **keys)) > 0.4
    assert final_error(Loop(A=[[0.9, 0], [1, 1]], B=[0.1, 0], E=[1, 0], Q=[1, 0.01], **keys)) < 1e-6


@pytest.mark.slow
def test_drones_that_follow_waypoints_are_exported_only_with_a_largest_error(tmp_path):
    def export(**more):
        plant = {
            "A": [[0, 1, 0], [0, 0, 9.81], [0, 0, 0]],
            "B": [0, 0, 1],
            "continuous": True,
            "E": [0, 1, 0],
        }
        keys = {"Q": [1, 0.1, 1], "R": 0.1, "noise_variance": 1e-4, "initial_variance": 0, "input_limit": 1}
        setpoint = {"outputs": [0], "probability": 0.003, "variance": 9, **more}
        loop = Loop(**plant, **keys, count=6, loss=0.1, setpoint=setpoint)
        scenario = Scenario([loop], slot_seconds=0.02, max_wait=12, horizon=1500, wake=True)
        return export_c(RoundRobin(scenario), tmp_path)

    with pytest.raises(InputError, match="ran away"):
        export()
    assert len(export(max_error=2)) == 3
