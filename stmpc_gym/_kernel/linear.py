"""Small dense linear algebra on pointers."""

from stmpc_gym._kernel.compiler import fastmath, inline
from stmpc_gym._kernel.pointers import Pointer, at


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
