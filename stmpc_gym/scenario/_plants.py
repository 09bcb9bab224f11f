"""The plant library: continuous-time models, dx/dt = A x + B u, with time in seconds.

For a nonlinear plant, A and B are its linearisation with the default parameters.
"""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

from stmpc_gym.scenario._dynamics import Dynamics
from stmpc_gym.scenario._mechanics import MECHANICS


class Plant(NamedTuple):
    A: Sequence[Sequence[float]]
    B: Sequence[Sequence[float]]
    source: str


def _quadruple_tank(
    time_constants: tuple[float, ...], pumps: tuple[float, float], valves: tuple[float, float], phase: str
) -> Plant:
    S1, S2, S3, S4 = 28, 32, 28, 32  # tank areas, cm2
    (T1, T2, T3, T4), (k1, k2), (g1, g2) = time_constants, pumps, valves
    return Plant(
        A=(
            (-1 / T1, 0, S3 / (S1 * T3), 0),
            (0, -1 / T2, 0, S4 / (S2 * T4)),
            (0, 0, -1 / T3, 0),
            (0, 0, 0, -1 / T4),
        ),
        B=((g1 * k1 / S1, 0), (0, g2 * k2 / S2), (0, (1 - g2) * k2 / S3), ((1 - g1) * k1 / S4, 0)),
        source=f"Johansson 2000, {phase} operating point",
    )


def _linearised(name: str) -> Plant:
    A, B = Dynamics.of_library(name, {}).linearised()
    return Plant(tuple(map(tuple, A.tolist())), tuple(map(tuple, B.tolist())), MECHANICS[name].source)


PLANTS: Mapping[str, Plant] = MappingProxyType(
    {
        "batch-reactor": Plant(
            A=(
                (1.38, -0.2077, 6.715, -5.676),
                (-0.5814, -4.29, 0, 0.675),
                (1.067, 4.273, -6.654, 5.893),
                (0.048, 4.273, 1.343, -2.104),
            ),
            B=((0, 0), (5.679, 0), (1.136, -3.146), (1.136, 0)),
            source="Walsh and Ye 2001; COMPleib REA1",
        ),
        "cart-pendulum": Plant(
            A=((0, 1, 0, 0), (0, 0, -1, 0), (0, 0, 0, 1), (0, 0, 10 / 3, 0)),
            B=((0,), (0.1,), (0,), (-1 / 30,)),
            source="Selivanov and Fridman 2016",
        ),
        "unstable-a": Plant(((0, 1), (-2, 3)), ((0,), (1,)), "ETCetera's scheduling example"),
        "unstable-b": Plant(((-0.5, 0), (0, 3.5)), ((1,), (1,)), "ETCetera's scheduling example"),
        "motor-position": Plant(((0, 1), (0, -1)), ((0,), (1,)), "JitterTime's example"),
        "motor-speed": Plant(((-10, 1), (-0.02, -2)), ((0,), (2,)), "Michigan control tutorials"),
        "damped-cart": Plant(((0, 1), (0, -0.1)), ((0,), (0.1,)), "Selivanov's delay example"),
        "servo": Plant(((0, 1), (0, -1)), ((0,), (10,)), "motor-position with ten times the gain"),
        "quadruple-tank": _quadruple_tank((62, 90, 23, 30), (3.33, 3.35), (0.70, 0.60), "minimum-phase"),
        "quadruple-tank-nmp": _quadruple_tank(
            (63, 91, 39, 56), (3.14, 3.29), (0.43, 0.34), "non-minimum-phase"
        ),
        **{name: _linearised(name) for name in MECHANICS},
    }
)

_MOTOR = ("angle", "rate"), ("voltage",)
_TANK = ("level 1", "level 2", "level 3", "level 4"), ("pump 1", "pump 2")
LABELS = {  # of states and inputs, where they have a physical meaning
    "cart-pendulum": (("position", "speed", "angle", "rate"), ("force",)),
    "motor-position": _MOTOR,
    "motor-speed": (("speed", "current"), ("voltage",)),
    "damped-cart": (("position", "speed"), ("force",)),
    "servo": _MOTOR,
    "pendulum": (("angle", "rate"), ("torque",)),
    "cart-pole": (("position", "speed", "angle", "rate"), ("force",)),
    "quadruple-tank-nonlinear": _TANK,
    "quadruple-tank": _TANK,
    "quadruple-tank-nmp": _TANK,
}
