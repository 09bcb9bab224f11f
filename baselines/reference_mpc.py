"""Self-triggered MPC in plain NumPy and SciPy, to read beside the paper: python baselines/reference_mpc.py

The numbers are those of Henriksson et al., arXiv:1502.03181. Nothing here is fast, and nothing is checked.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_are

Matrix = np.ndarray
Table = dict[int, tuple[Matrix, Matrix]]  # for each wait i: the gain L_i and the cost-to-go P_i


class Plant(NamedTuple):
    """x+ = A x + B u. It costs x'Qx + u'Ru per slot, and alpha / wait per sample."""

    A: Matrix
    B: Matrix
    Q: Matrix
    R: Matrix
    alpha: float


def lifted(plant: Plant, slots: int) -> tuple[Matrix, ...]:
    """Definition 1 and Lemma 1: holding u for so many slots leads to Ax + Bu, for x'Qx + u'Ru + 2x'Nu."""
    A, B, Q, R, N = plant.A, plant.B, plant.Q, plant.R, np.zeros_like(plant.B)
    for _ in range(slots - 1):
        Q, R, N = Q + A.T @ plant.Q @ A, R + B.T @ plant.Q @ B + plant.R, N + A.T @ plant.Q @ B
        A, B = plant.A @ A, plant.A @ B + plant.B
    return A, B, Q, R, N


def common_period(plants: list[Plant], waits: list[int]) -> int:
    """Theorems 2 and 5: the longest wait at which no eigenvalue other than 1 has the power 1 (Lemma 3)."""
    modes = np.concatenate([np.linalg.eigvals(plant.A) for plant in plants])
    modes = modes[~np.isclose(modes, 1)]
    return max(wait for wait in waits if not np.isclose(modes**wait, 1).any())


def design(plant: Plant, waits: list[int], period: int) -> Table:
    """Theorems 1 and 3: the best input to hold for each wait, if samples then come every `period` slots."""
    A, B, Q, R, N = lifted(plant, period)
    terminal = solve_discrete_are(A, B, Q, R, s=N)  # Lemma 2
    table = {}
    for wait in waits:
        A, B, Q, R, N = lifted(plant, wait)
        cross = A.T @ terminal @ B + N
        L = np.linalg.solve(R + B.T @ terminal @ B, cross.T)
        table[wait] = L, Q + A.T @ terminal @ A - cross @ L
    return table


def decide(plant: Plant, table: Table, x: Matrix, waits: list[int]) -> tuple[int, Matrix]:
    """Algorithm 1, for one loop: the wait of least cost, and the input to hold until then."""
    wait = min(waits, key=lambda i: plant.alpha / i + x @ table[i][1] @ x)
    return wait, -table[wait][0] @ x


def free_waits(waits: list[int], period: int, slot: int, booked: list[int]) -> list[int]:
    """Theorem 4: each other loop holds its next slot, and every period's from there on.

    Some wait is always free under Assumption 2: the waits include 1 to the number of loops, and the period is
    at least that long.
    """
    return [wait for wait in waits if all((slot + wait - other) % period for other in booked)]


def run(
    plants: list[Plant],
    waits: list[int],
    starts: list[Matrix],
    slots: int,
    noise: Callable[[int, int], Matrix | float] = lambda loop, slot: 0.0,
) -> Iterator[tuple[int, int, int, Matrix]]:
    """Algorithm 2, for loops that share a channel. It yields each decision's slot, loop, wait and input."""
    period = common_period(plants, waits)
    tables = [design(plant, waits, period) for plant in plants]
    x, u = list(starts), {}
    due: dict[int, int] = {}  # each loop's next slot. In slot 0 all are sampled, and decide in their order
    for slot in range(slots):
        for loop, plant in enumerate(plants):
            if due.get(loop, 0) == slot:
                others = [booked for other, booked in due.items() if other != loop]
                wait, u[loop] = decide(plant, tables[loop], x[loop], free_waits(waits, period, slot, others))
                due[loop] = slot + wait
                yield slot, loop, wait, u[loop]
        x = [plant.A @ x[loop] + plant.B @ u[loop] + noise(loop, slot) for loop, plant in enumerate(plants)]


if __name__ == "__main__":
    one, two = np.eye(1), np.eye(2)
    integrator = Plant(one, one, one, one, alpha=0.2)
    double_integrator = Plant(np.array([[1.0, 0], [1, 1]]), np.array([[1], [0.5]]), two, 0.1 * one, alpha=1)
    starts = [np.full(1, 2.0), np.full(2, 2.0)]
    for slot, loop, wait, u in run([integrator, double_integrator], [1, 2, 3, 4, 5], starts, 15):
        print(f"slot {slot:2}: loop {loop} holds u = {u[0]:+.3f}, and waits {wait}")
