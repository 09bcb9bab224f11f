"""The linear model with Gaussian noise that gains, predictions and bounds are worked out for."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from stmpc_gym._support.errors import InputError
from stmpc_gym._support.types import FloatArray
from stmpc_gym._support.units import natural_units
from stmpc_gym.scenario._stabilisability import obstacle, unstable_modes


@dataclass(frozen=True, eq=False)
class DesignModel:
    """The linear model that a loop's controller is designed for; `loop.model` gives it.

    It is x+ = A x + B u + noise, at the cost x'Qx + u'Ru + floor per slot. With a sensor, x is its filter's
    estimate. With a delay, x ends with the inputs on their way, oldest first.

    Attributes:
        A: (states, states).
        B: (states, inputs).
        Q: (states, states).
        R: (inputs, inputs).
        W: (states, states), the covariance of one slot's noise.
        initial_moment: (states, states), the expectation of x(0) x(0)'.
        floor: What the filter's error costs per slot.
        J: (the plant's states, outputs), the filter's gain, if there is a sensor.
        K: (inputs, states), the loop's own gain, if it has one.
    """

    A: FloatArray
    B: FloatArray
    Q: FloatArray
    R: FloatArray
    W: FloatArray
    initial_moment: FloatArray
    floor: float = 0.0
    J: FloatArray | None = None
    K: FloatArray | None = None

    @property
    def states(self) -> int:
        """The number of states, with the inputs on their way."""
        return len(self.A)

    @property
    def inputs(self) -> int:
        """The number of inputs."""
        return len(self.R)


def filtered(model: DesignModel, C: FloatArray, V: FloatArray) -> DesignModel:
    """With X the filter's Riccati solution, the estimate is driven by noise of covariance J C X."""
    from scipy.linalg import solve_discrete_are

    if reason := obstacle(unstable_modes(model.A.T, C.T), 1):
        raise InputError(
            f"(A, C) is not detectable: {reason.replace('B does not reach', 'C does not see')}. Measure more."
        )
    x, y = natural_units(model.A.T, C.T, model.W)  # filtering is control, transposed
    try:
        with warnings.catch_warnings(action="ignore"):
            xx = np.outer(x, x)
            balanced = model.A.T / x[:, None] * x, C.T / x[:, None] * y, model.W * xx, V * np.outer(y, y)
            X = solve_discrete_are(*balanced) / xx
            J = np.linalg.solve(C @ X @ C.T + V, C @ X).T
            settles = np.abs(np.linalg.eigvals(model.A - J @ C @ model.A)).max() < 1 - 1e-12
    except (np.linalg.LinAlgError, ValueError):
        settles = False
    if not settles:
        raise InputError(
            "the sensor has no steady-state Kalman filter. Noise must reach every mode on the unit circle "
            "(see noise_variance and E), and a measurement_variance above 0 is safest."
        )
    W = J @ C @ X
    return replace(model, W=(W + W.T) / 2, floor=max(float(np.vdot(model.Q, X - W)), 0.0), J=J)


def delayed(model: DesignModel, delay: int) -> DesignModel:
    n, m, extra = model.states, model.inputs, delay * model.inputs
    A, Q, W, moment = (
        np.pad(matrix, (0, extra)) for matrix in (model.A, model.Q, model.W, model.initial_moment)
    )
    A[:n, n : n + m], A[n:, n:] = model.B, np.eye(extra, k=m)
    return replace(model, A=A, B=np.eye(n + extra, m, k=m - n - extra), Q=Q, W=W, initial_moment=moment)
