"""The library's nonlinear plants. Each function writes dx/dt to `out`; numba compiles them as they stand."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple


def pendulum(x: Any, u: Any, p: Any, out: Any) -> None:
    """A uniform rod, driven by a torque at its pivot. The angle counts from upright."""
    length, mass, gravity = p[0], p[1], p[2]
    out[0] = x[1]
    out[1] = (1.5 * gravity * math.sin(x[0]) + 3 * u[0] / (mass * length)) / length


def cart_pole(x: Any, u: Any, p: Any, out: Any) -> None:
    """A uniform pole on a pushed cart. `length` is half the pole's."""
    length, cart, pole, gravity = p[0], p[1], p[2], p[3]
    sin, cos, share = math.sin(x[2]), math.cos(x[2]), pole / (cart + pole)
    push = u[0] / (cart + pole) + share * length * x[3] * x[3] * sin
    turn = (gravity * sin - push * cos) / (length * (4 / 3 - share * cos * cos))
    out[0], out[1], out[2], out[3] = x[1], push - share * length * turn * cos, x[3], turn


def quadruple_tank(x: Any, u: Any, p: Any, out: Any) -> None:
    """Levels in cm and pump voltages. Tanks 3 and 4 drain into 1 and 2, and each pump feeds two tanks."""
    for tank in range(4):
        out[tank] = -p[4 + tank] * math.sqrt(2 * p[12] * max(x[tank], 0.0))
    first, second = p[8] * max(u[0], 0.0), p[9] * max(u[1], 0.0)  # a pump cannot suck
    out[0] += p[10] * first - out[2]
    out[1] += p[11] * second - out[3]
    out[2] += (1 - p[11]) * second
    out[3] += (1 - p[10]) * first
    for tank in range(4):
        out[tank] /= p[tank]


def _tank_levels(p: Sequence[float]) -> tuple[list[float], list[float]]:
    """The levels at which each tank drains what flows in, with both pumps at 3 V."""
    first, second = 3 * p[8], 3 * p[9]
    upper = (1 - p[11]) * second, (1 - p[10]) * first
    flows = p[10] * first + upper[0], p[11] * second + upper[1], *upper
    return [(flow / p[4 + tank]) ** 2 / (2 * p[12]) for tank, flow in enumerate(flows)], [3.0, 3.0]


class Mechanics(NamedTuple):
    function: Callable[[Any, Any, Any, Any], None]
    parameters: Mapping[str, float]  # the defaults, in the function's order
    equilibrium: Callable[[Sequence[float]], tuple[list[float], list[float]]]
    source: str


MECHANICS = {
    "pendulum": Mechanics(
        pendulum,
        {"length": 1, "mass": 1, "gravity": 10},
        lambda _: ([0.0] * 2, [0.0]),
        "Gymnasium's Pendulum",
    ),
    "cart-pole": Mechanics(
        cart_pole,
        {"length": 0.5, "cart_mass": 1, "pole_mass": 0.1, "gravity": 9.8},
        lambda _: ([0.0] * 4, [0.0]),
        "Gymnasium's CartPole",
    ),
    "quadruple-tank-nonlinear": Mechanics(
        quadruple_tank,
        {f"area_{tank}": area for tank, area in enumerate((28, 32, 28, 32), 1)}
        | {f"outlet_{tank}": area for tank, area in enumerate((0.071, 0.057, 0.071, 0.057), 1)}
        | {"pump_1": 3.33, "pump_2": 3.35, "valve_1": 0.7, "valve_2": 0.6, "gravity": 981},
        _tank_levels,
        "Johansson 2000, minimum-phase valves",
    ),
}
