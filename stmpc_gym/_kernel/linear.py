"""Small dense linear algebra on pointers."""

import math

from stmpc_gym._kernel.compiler import fastmath, inline
from stmpc_gym._kernel.pointers import Pointer, at

_BELOW_PI = math.nextafter(math.pi, 0)


@inline
def dot(n: int, row: Pointer, x: Pointer) -> float:
    total = row[0] * x[0]
    for j in range(1, n):
        total += row[j] * x[j]
    return total


@inline
def quadratic(n: int, M: Pointer, x: Pointer) -> float:
    total = x[0] * dot(n, M, x)
    for i in range(1, n):
        total += x[i] * dot(n, at(M, i * n), x)
    return total


@inline
def propagate(n: int, A: Pointer, x: Pointer, drive: Pointer, scratch: Pointer) -> None:
    """x <- A x + drive"""
    for i in range(n):
        scratch[i] = dot(n, at(A, i * n), x) + drive[i]
    for i in range(n):
        x[i] = scratch[i]


@fastmath
def quick_dot(n: int, row: Pointer, x: Pointer) -> float:
    total = 0.0
    for j in range(n):
        total += row[j] * x[j]
    return total


@inline
def wrap_angles(count: int, angles: Pointer, x: Pointer) -> None:
    """Bring the entries of x that `angles` lists into [-pi, pi)."""
    for place in range(count):
        i = int(angles[place])
        if not -math.pi <= x[i] < math.pi:
            x[i] = min((x[i] + math.pi) % (2 * math.pi) - math.pi, _BELOW_PI)
