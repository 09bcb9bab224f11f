"""The key `setpoint`: its steady states, and what is refused."""

from dataclasses import replace

import control
import gymnasium as gym
import numpy as np
import pytest
from scipy import signal

from stmpc_gym import InputError, Loop, Scenario
from stmpc_gym.benchmark import compare, simulate
from stmpc_gym.design import periodic_cost
from stmpc_gym.learning import train
from stmpc_gym.scenario import Setpoint
from tests.real import steady_state
from tests.support import random_loop

STEPS = {"steps": [[10, 2.0]]}
CART = {"A": [[1, 0.1], [0, 0.9]], "B": [0, 0.1]}


@pytest.mark.parametrize("seed", range(12))
def test_the_steady_state_is_the_cheapest_in_any_units(seed):
    generator = np.random.default_rng(seed)
    loop = random_loop(generator, setpoint={"outputs": 0, **STEPS})
    x, u = steady_state(loop, [2.0])
    assert np.concatenate(loop.steady_state(2.0)) == pytest.approx([*x, *u])

    sizes, input_sizes = (10 ** generator.uniform(-5, 5, count) for count in loop.B.shape)
    other = Loop(
        loop.A * sizes[:, None] / sizes,
        loop.B * sizes[:, None] / input_sizes,
        Q=loop.Q / np.outer(sizes, sizes),
        R=loop.R / np.outer(input_sizes, input_sizes),
        setpoint=loop.setpoint,
    )
    own_x, own_u = other.steady_state(2 * sizes[0])
    assert [*own_x / sizes, *own_u / input_sizes] == pytest.approx([*x, *u], rel=1e-6)


@pytest.mark.parametrize("seconds", [1e-6, 1e-3, 1, 100])
def test_the_steady_state_does_not_depend_on_the_slot(seconds):
    loops = [Loop(plant=name, setpoint={"outputs": 0, **STEPS}) for name in ("motor-speed", "servo")]
    motor, servo = Scenario(loops, slot_seconds=seconds, channels=2, max_wait=1).loops
    assert np.concatenate(motor.steady_state(1)) == pytest.approx([1, 10, 10.01], rel=1e-6)
    assert np.concatenate(servo.steady_state(1)).tolist() == [pytest.approx(1), 0, 0]


@pytest.mark.parametrize(
    "system",
    [
        control.tf([3, 1], [2, 3, 1]),
        signal.TransferFunction([3, 1], [2, 3, 1]),
        control.ss(control.tf([3, 1], [2, 3, 1])),
        control.ss([[-1, 1], [0, -2]], [0, 1], [1, 0], 0),
    ],
)
def test_a_systems_outputs_follow_by_default(system):
    scenario = Scenario([Loop.from_system(system, setpoint=Setpoint(**STEPS))], slot_seconds=0.5)
    trace = simulate(scenario)
    gain = system.dcgain() if hasattr(system, "dcgain") else 1.0
    assert [*trace.outputs[0][-1], *trace.inputs[0][-1] * gain] == pytest.approx([2, 2])


def test_outputs_count_among_those_of_a_transfer_function():
    system = control.tf([[[1]], [[4]]], [[[1, 1]], [[1, 2]]])
    (loop,) = Scenario([Loop.from_system(system, setpoint={"outputs": [1], **STEPS})], slot_seconds=1).loops
    assert loop.steady_state(2)[1] == pytest.approx(1)
    with pytest.raises(InputError, match="acts on its output at once"):
        Loop.from_system(control.ss(-1, 1, 1, 1), setpoint=STEPS)


def test_a_file_may_name_the_outputs_and_write_matlab(tmp_path):
    (path := tmp_path / "tank.toml").write_text(
        'slot_seconds = 1\nWake = true\n[[loops]]\nplant = "quadruple-tank"\n'
        'Setpoint = { Outputs = ["level 2", "level 1"], steps = "[300 1 2; 20 0 1]", max_error = 3 }'
    )
    scenario = Scenario.load(path)
    assert scenario.loops[0].setpoint == Setpoint((1, 0), None, ((20, 0, 1), (300, 1, 2)), max_error=(3, 3))
    assert (scenario.wake, scenario.horizon) == (True, 500)
    scenario.save(path)
    assert Scenario.load(path) == scenario != replace(scenario, wake=False)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"setpoint": STEPS}, "needs outputs"),
        ({"setpoint": 1.0}, "must be a table"),
        ({"setpoint": {"outputs": [0]}}, "needs steps, or else"),
        ({"setpoint": {"outputs": [0], "probability": 0.1}}, "needs steps, or else"),
        ({"setpoint": {"outputs": [0], "probability": 0, "variance": 1}}, "never change"),
        ({"setpoint": {"outputs": [0], "variance": 1, **STEPS}}, "not random"),
        ({"setpoint": {"outputs": [2], **STEPS}}, "counted from 0"),
        ({"setpoint": {"outputs": [0, 0], **STEPS}}, "only once"),
        ({"setpoint": {"outputs": "x0", **STEPS}}, "x1"),
        ({"setpoint": {"outputs": [0], "C": [1, 0], **STEPS}}, "both outputs and C"),
        ({"setpoint": {"outputs": [0], "steps": [[1, 2, 3]]}}, "a slot and then 1 value"),
        ({"setpoint": {"outputs": [0], "steps": [[0.5, 2]]}}, "slot of a step"),
        ({"setpoint": {"outputs": [0], "steps": [[1, 2], [1, 3]]}}, "two steps in one slot"),
        ({"setpoint": {"outputs": [0], "max_error": 0, **STEPS}}, "above 0"),
        ({"setpoint": {"outputs": [1], **STEPS}}, "no steady state"),
        ({"setpoint": {"outputs": [0, 1], "steps": [[1, 2, 0]]}}, "2 outputs, but 1 input"),
        ({"setpoint": {"outputs": [0], **STEPS}, "angles": [0]}, "cannot go with angles"),
        ({"setpoint": {"outputs": [0], **STEPS}, "trip": {"limits": 1, "cost": 1}}, "beyond its trip.limits"),
        ({"A": 0.5, "B": 1, "setpoint": STEPS, "input_limit": 0.9}, "needs u1 at 1, which is beyond"),
        ({}, "wake has no effect"),
    ],
)
def test_a_bad_setpoint_is_named(keys, message):
    with pytest.raises(InputError, match=message):
        Scenario([Loop(**CART | keys)], wake=True)


@pytest.mark.parametrize(
    "use",
    [
        lambda scenario, _: gym.make("stmpc/Polling-v2", scenario=scenario),
        lambda scenario, _: compare(scenario, ["polled"]),
        lambda scenario, _: compare(scenario, ["event-triggered:predict"]),
        lambda scenario, _: compare(scenario, ["optimal-polling"]),
        lambda scenario, _: compare(scenario, ["value-iteration"]),
        lambda scenario, _: periodic_cost(scenario, 2, 2),
        lambda scenario, folder: train(scenario, folder, algo="auction"),
    ],
)
def test_what_has_no_setpoints_says_so(use, tmp_path):
    with pytest.raises(InputError, match="setpoint"):
        use(Scenario([Loop(0.5, 1, setpoint=STEPS)]), tmp_path / "run")
