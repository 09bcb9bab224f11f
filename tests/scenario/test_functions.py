"""A user's nonlinear model: its linearisation, its equilibrium and its integration."""

import math
import time
import warnings

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from stmpc_gym import InputError, Loop, Scenario
from stmpc_gym.benchmark import compare, simulate
from stmpc_gym.design import control_law
from tests.support import make

pytestmark = pytest.mark.filterwarnings("error:.*(not smooth|nearest)", "ignore:.*runs in Python")
seeds = st.integers(0, 10**6)


def reactor(x, u):
    r = 7.2e10 * np.exp(-8750 / x[1]) * x[0]
    return np.array([1 - x[0] - r, 350 - x[1] + 5e4 / 239 * r + 5e4 / 23900 * (u[0] - x[1])])


def jacobian(f, *arguments, **keys):
    loop = Loop.from_function(f, *arguments, **keys)
    return np.hstack([loop.A, loop.B])


SHAPES = [  # each with the value 0 and the slope 1 at 0
    np.sin,
    np.tanh,
    lambda z: np.exp(z) - 1,
    lambda z: (300 + z) - 300,
    lambda z: z + z**3,
    lambda z: z + z * np.abs(z),
    lambda z: np.log(2 + 2 * z) - np.log(2),
    lambda z: np.clip(z, -1, 1),
    lambda z: z + 1 - np.cos(z),
]


@pytest.mark.slow
@settings(max_examples=36)
@given(seeds)
def test_the_linearisation_is_right_in_any_units(seed):
    generator = np.random.default_rng(seed)
    units = 10.0 ** generator.integers(-9, 6, 3)
    point = units * generator.choice([0, 0, 1, 30], 3) * generator.normal(size=3)
    slopes = generator.uniform(0.2, 3, (2, 3)) * generator.choice([-1, 0, 1, 1], (2, 3))
    shapes = generator.integers(len(SHAPES), size=(2, 3))

    def f(x, u):
        z = (np.append(x, u) - point) / units
        return [
            units[i] * sum(slopes[i, j] * SHAPES[shapes[i, j]](z[j]) for j in range(3) if slopes[i, j])
            for i in range(2)
        ]

    found = jacobian(f, 2, equilibrium=(point[:2], point[2:]))
    np.testing.assert_allclose(found / units[:2, None] * units, slopes, rtol=1e-3)


@settings(max_examples=18)
@given(seeds)
def test_the_linearisation_is_right_in_single_precision(seed):
    generator = np.random.default_rng(seed)
    height, gravity, drag = np.float32(generator.uniform([1, 2, 1], [30, 20, 3]))
    step, returned = np.float32(0.01), generator.choice([np.float32, np.float64])

    def f(x, u):
        x, u = x.astype(np.float32), u.astype(np.float32)
        pull = gravity * np.sin(x[0] - height) - drag * np.tanh(x[1]) + u[0]
        return np.array([x[0] + step * x[1], x[1] + step * pull], dtype=returned)

    found = jacobian(f, 2, continuous=False, equilibrium=[float(height), 0])
    np.testing.assert_allclose(found, [[1, 0.01, 0], [0.01 * gravity, 1 - 0.01 * drag, 0.01]], rtol=1e-3)


def test_slopes_at_small_scales_and_of_higher_powers():
    assert jacobian(lambda x, u: [x[1], 4e-6 * np.sin(x[0] / 1e-6) + x[0] + u[0]], 2)[1] == pytest.approx(
        [5, 0, 1]
    )
    trace = jacobian(
        lambda x, u: [300 - x[0] + u[0], 2e-10 * np.tanh(x[1] / 2e-9 - 1)], 2, equilibrium=[300, 2e-9]
    )
    assert trace[1, 1] == pytest.approx(0.1)
    flat = jacobian(
        lambda x, u: [x[0] ** 3 + x[1] * abs(x[1]) + u[0], abs(x[0]) ** 1.5 + np.cos(x[1]) - 1], 2
    )
    assert jacobian(lambda x, u: (x + np.pi) % (2 * np.pi) - np.pi + u, 1)[0] == pytest.approx([1, 1])
    assert flat.tolist() == [[0, 0, 1], [0, 0, 0]]


@pytest.mark.parametrize(
    ("second", "point", "message", "row"),
    [
        (
            lambda x, u: -0.698 * x[1] - 0.01 * np.sign(x[1]) + u[0],
            0,
            r"f\[1\] jumps with x\[1\]",
            [0, -0.698, 1],
        ),
        (lambda x, u: (x[0] + np.pi) % (2 * np.pi) - u[0], np.pi, r"f\[1\] jumps with x\[0\]", [1, 0, -1]),
        (lambda x, u: int(u[0]) - x[0], 0, r"moves with u\[0\] only in stairs", [-1, 0, 0]),
        (lambda x, u: math.floor(u[0]) - x[0], 0, r"jumps with u\[0\]", [-1, 0, 0]),
        (lambda x, u: max(u[0], 0) - x[0], 0, r"corner in u\[0\], with the slopes 0 and 1", [-1, 0, 0.5]),
        (lambda x, u: u[0] - np.cbrt(x[1]), 0, r"infinite slope in x\[1\]", None),
    ],
)
def test_jumps_and_corners_are_named_and_the_user_can_give_the_slopes(second, point, message, row):
    def f(x, u):
        return [x[1], second(x, u)]

    with pytest.warns(UserWarning, match=message):
        found = jacobian(f, 2, equilibrium=[point, 0])
    assert row is None or found[1] == pytest.approx(row)
    own = {"A": [[0, 1], [-2, -3]], "B": [0, 4]}
    given, linear = Loop.from_function(f, 2, equilibrium=[point, 0], **own), Loop(**own, continuous=True)
    np.testing.assert_array_equal(
        *(Scenario([loop], slot_seconds=0.1).loops[0].B for loop in (given, linear))
    )


def test_a_printed_operating_point_settles_on_the_true_one():
    def pendulum(x, u):
        return [x[1], -10 * np.sin(x[0]) + u[0]]

    for f, printed, true in (
        (reactor, ([0.5, 350], [300]), [0.499918, 350.0055, 300]),
        (pendulum, [3.1416, 0], [np.pi, 0, 0]),
        (lambda x, u: [x[1], u[0] - 0.123 * 9.81], ([1, 0], [1.21]), [1, 0, 0.123 * 9.81]),
    ):
        assert Loop.from_function(f, 2, equilibrium=printed).dynamics.point == pytest.approx(true, rel=1e-6)
    for f, far in ((reactor, ([0.6, 350], [300])), (pendulum, [3, 0])):
        with pytest.raises(InputError, match="no equilibrium"):
            Loop.from_function(f, 2, equilibrium=far)


def test_functions_as_people_write_them():
    result, expected = np.zeros(2), [[0, 1, 0], [-2, 0, 1]]

    def refilled(x, u):
        result[:] = x[1], u[0] - 2 * x[0]
        return result

    assert (
        jacobian(refilled, 2).tolist() == jacobian(lambda x, u: [x[1], u - 2 * x[0]], 2).tolist() == expected
    )
    with pytest.raises(InputError, match=r"must take \(x, u\).* lambda x, u: <lambda>\(0, x, u\)"):
        jacobian(lambda t, x, u: x, 2)
    with pytest.raises(InputError, match="different results"):
        jacobian(lambda x, u: np.random.default_rng().normal(size=2), 2)


def by_a_stiff_solver(f, scenario, trace):
    (loop,), gains, total = scenario.loops, control_law(scenario).tables[0], 0.0
    x, (rest, held) = loop.initial_state, np.split(loop.dynamics.point, [loop.states])
    for decision in trace.decisions:
        u = (-gains.at(decision.wait)[0] @ x).clip(-loop.input_limit, loop.input_limit)
        for _ in range(min(decision.wait, scenario.horizon - decision.slot)):
            total += x @ loop.Q @ x + u @ loop.R @ u
            span, options = (0, scenario.slot_seconds), {"method": "LSODA", "rtol": 1e-10, "atol": 1e-12}
            x = solve_ivp(lambda _, y, u=u: f(y, u + held), span, x + rest, **options).y[:, -1] - rest
    return total


def test_the_reactor_ignites():
    point = [0.877253, 324.47544], [300]
    loop = Loop.from_function(reactor, 2, equilibrium=point, input_limit=2, initial_state=[0, 30])
    trace = simulate(scenario := Scenario([loop], slot_seconds=0.02, max_wait=1))
    assert trace.control_costs[0].sum() == pytest.approx(
        by_a_stiff_solver(reactor, scenario, trace), rel=1e-5
    )
    assert trace.states[0][:, 1].max() + 324.5 > 480


def stiffening(x, u):
    return np.array([x[1] - 10 * x[0] ** 3, 2 * np.sin(x[0]) + 5 * (1 - x[0] ** 2) * x[1] - x[1] ** 3 + u[0]])


STIFFENING = Loop.from_function(stiffening, 2, input_limit=3).dynamics


@pytest.mark.slow
@settings(max_examples=4)
@given(seeds)
def test_an_episode_costs_what_a_stiff_solver_says_however_far_it_strays(seed):
    generator = np.random.default_rng(seed)
    start = generator.normal(size=2) * 10 ** generator.uniform(-3, 2)
    loop = Loop(dynamics=STIFFENING, input_limit=3, initial_state=start)
    scenario = Scenario([loop], slot_seconds=10 ** generator.uniform(-2, -0.7), max_wait=3, horizon=15)
    trace = simulate(scenario)
    assert trace.control_costs[0].sum() == pytest.approx(
        by_a_stiff_solver(stiffening, scenario, trace), rel=1e-5
    )


@pytest.mark.slow
def test_fast_sticking_escaping_and_hopeless_functions():
    def second_state(f, start):
        loop = Loop.from_function(f, 1, initial_state=start, input_limit=1e-12)
        trace = simulate(Scenario([loop], slot_seconds=0.1, max_wait=1, horizon=3))
        return "diverged" if trace.diverged else trace.states[0][1, 0]

    assert second_state(lambda x, u: -x - 10 * x**3 + u, 4) == pytest.approx(0.6612, abs=1e-3)
    for start in (1, 0.3, -0.77):
        with pytest.warns(UserWarning, match="jumps"):
            assert second_state(lambda x, u: -x - 20 * np.sign(x) + u, start) == pytest.approx(0, abs=1e-4)
    with warnings.catch_warnings(action="error"):
        assert second_state(lambda x, u: x**2 - x + u, 100) == "diverged"
    with pytest.warns(UserWarning, match="too stiff"):
        assert second_state(lambda x, u: -x - 1e9 * x**3 * (x - 1) + u, 2) == "diverged"
    with pytest.warns(UserWarning, match="gave NaN"):
        assert second_state(lambda x, u: np.sqrt(1 + x) - 1 + u, -0.99) == "diverged"


def test_an_object_with_a_state_gives_the_same_in_every_run():
    class Simulation:
        def __call__(self, x, u):
            self.x, self.u = x, u
            time.sleep(1e-6)
            return self.x / 2 + np.tanh(self.u)

    own, pure = (
        compare(Scenario([Loop.from_function(f, 1, continuous=False)], horizon=20), "mpc", episodes=20)["mpc"]
        for f in (Simulation(), lambda x, u: x / 2 + np.tanh(u))
    )
    np.testing.assert_allclose(own.episode_costs, pure.episode_costs)


def test_a_function_that_changes_later_is_caught_even_far_from_its_equilibrium():
    loops = [Loop.from_function(lambda x, u: -x - c * x**3 + u, 1) for c in (1, 1.01)]  # noqa: B023
    with pytest.raises(InputError, match="no longer gives"):
        make(Scenario(loops, slot_seconds=0.1))
    system = control.nlsys(lambda t, x, u, p: p["a"] * x + u, states=1, inputs=1, params={"a": 1})
    env = make(scenario := Scenario([Loop.from_system(system)], slot_seconds=0.1))
    env.reset()
    system.params["a"] = 2
    for use in (env.reset, lambda: simulate(scenario)):
        with pytest.raises(InputError, match="no longer gives"):
            use()
