"""Nonlinear plants as C functions f(x, u, parameters, out), which the kernel calls by their address."""

import ctypes
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numba import carray, cfunc, njit, types

from stmpc_gym._support.errors import InputError

_SIGNATURE = types.void(*[types.CPointer(types.float64)] * 4)
_CALLBACK = ctypes.CFUNCTYPE(None, *[ctypes.POINTER(ctypes.c_double)] * 4)
_USERS: WeakKeyDictionary[Any, "Function"] = WeakKeyDictionary()


class Function:
    """The address is valid while this object lives, and in this process alone."""

    def __init__(self, owner: Any, address: int | None, failures: list[BaseException] | None = None) -> None:
        self._owner, self.address, self.failures = owner, address, failures


def compiled(dynamics: Any) -> Function:
    if not dynamics.token:
        return _of_library(dynamics.function)
    if dynamics not in _USERS:
        if not np.allclose(dynamics(dynamics.beside), dynamics.probe, rtol=1e-6, atol=0):
            raise InputError(
                f"{dynamics.name} no longer gives what it gave when its loop was made. Has a variable that "
                "it uses changed since? Bind that variable, as in lambda x, u, length=length: ..."
            )
        _USERS[dynamics] = _of_user(dynamics)
    return _USERS[dynamics]


@cache
def _of_library(function: Callable[..., None]) -> Function:
    try:
        result = cfunc(_SIGNATURE, cache=True, error_model="numpy")(function)
    except RuntimeError:  # there is no writable folder for the cache
        result = cfunc(_SIGNATURE, error_model="numpy")(function)
    return Function(result, result.address)


def _of_user(dynamics: Any) -> Function:
    n, m = dynamics.states, len(dynamics.point) - dynamics.states
    try:
        with warnings.catch_warnings(action="ignore"):
            result = _by_numba(dynamics.function, n, m)
        point, out = dynamics.beside, np.zeros(n)
        _CALLBACK(result.address)(*map(np.ctypeslib.as_ctypes, (point[:n], point[n:], out, out)))
        if np.allclose(out, dynamics.probe, rtol=1e-6, atol=1e-9 * np.abs(dynamics.probe).max()):
            return Function(result, result.address)
    except Exception:  # whatever numba makes of it, Python can run it
        pass
    warnings.warn(f"numba cannot compile {dynamics.name}, so it runs in Python, which is slow.", stacklevel=2)
    return _by_python(dynamics.function, n, m)


def _by_numba(function: Any, n: int, m: int) -> Any:
    inner = njit(boundscheck=True, error_model="numpy")(getattr(function, "py_func", function))

    @njit
    def evaluate(x: Any, u: Any, out: Any) -> None:
        result = np.asarray(inner(carray(x, n).copy(), carray(u, m).copy())).ravel()
        for i in range(n):
            out[i] = result[i] if len(result) == n else np.nan

    def wrapper(x: Any, u: Any, parameters: Any, out: Any) -> None:
        try:
            evaluate(x, u, out)
        except Exception:
            out[0] = np.nan

    return cfunc(_SIGNATURE)(wrapper)


def _by_python(function: Any, n: int, m: int) -> Function:
    failures: list[BaseException] = []

    def wrapper(x: Any, u: Any, parameters: Any, out: Any) -> None:
        result = [np.nan] * n
        try:
            if not failures or isinstance(failures[0], Exception):  # after Ctrl-C, just get out
                result = (
                    np.asarray(function(np.array(x[:n]), np.array(u[:m])), dtype=float).reshape(n).tolist()
                )
        except BaseException as error:  # it cannot pass through the kernel
            if not failures or not isinstance(error, Exception):
                failures[:] = [error]
        for i in range(n):
            out[i] = result[i]

    callback = _CALLBACK(wrapper)
    return Function(callback, ctypes.cast(callback, ctypes.c_void_p).value, failures)
