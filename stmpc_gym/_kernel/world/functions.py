"""Nonlinear plants as C functions f(x, u, parameters, out), which the kernel calls by their address."""

import ctypes
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numba import carray, cfunc, njit, threading_layer, types
from numba.core.ccallback import CFunc

from stmpc_gym._kernel.compiler import keep_on_disk
from stmpc_gym._support.errors import warn

_SIGNATURE = types.void(*[types.CPointer(types.float64)] * 4)
_NO_WRAPPERS = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}  # for what only compiled code calls
_CALLBACK = ctypes.CFUNCTYPE(None, *[ctypes.POINTER(ctypes.c_double)] * 4)
_USERS: WeakKeyDictionary[Any, "Function"] = WeakKeyDictionary()


class Function:
    """The address is valid while this object lives, and in this process alone."""

    def __init__(self, owner: Any, address: int | None, failures: list[BaseException] | None = None) -> None:
        self._owner, self.address, self.failures = owner, address, failures


def compiled(dynamics: Any) -> Function:
    if not dynamics.token:
        return _of_library(dynamics.function)
    dynamics.require_unchanged()
    if dynamics not in _USERS:
        _USERS[dynamics] = _of_user(dynamics)
    return _USERS[dynamics]


@cache
def _of_library(function: Callable[..., None]) -> Function:
    result = CFunc(function, (_SIGNATURE.args, types.void), {}, {"error_model": "numpy"})
    keep_on_disk(result, function)
    result.compile()
    return Function(result, result.address)


def _of_user(dynamics: Any) -> Function:
    n, m = dynamics.states, len(dynamics.point) - dynamics.states
    try:
        with warnings.catch_warnings(action="ignore"):
            result = _by_numba(dynamics.function, n, m)
        if "numba_parallel_for" in result.inspect_llvm() and threading_layer() == "workqueue":
            warn(
                f"{dynamics.name} runs in Python, one call at a time, since numba's workqueue threads abort "
                "if two threads start them. Leave out parallel=True for speed."
            )
            return _by_python(dynamics, n, m)
        expected, call = dynamics.probed(), _CALLBACK(result.address)
        found = np.zeros_like(expected)
        for point, out in zip(dynamics.probe_points(), found, strict=True):
            call(*map(np.ctypeslib.as_ctypes, (point[:n], point[n:], out, out)))
        sound = np.isfinite(expected).all(axis=1)
        slack = 1e-5 * np.abs(expected[sound]) + 1e-9 * np.abs(expected[sound]).max(axis=1, keepdims=True)
        if (np.abs(found - expected)[sound] <= slack).all():
            return Function(result, result.address)
    except Exception:  # whatever numba makes of it, Python can run it
        pass
    warn(f"numba cannot compile {dynamics.name}, so it runs in Python, which is slow.")
    return _by_python(dynamics, n, m)


def _by_numba(function: Any, n: int, m: int) -> Any:
    plain = getattr(function, "py_func", function)
    inner = njit(boundscheck=True, error_model="numpy", **_NO_WRAPPERS)(plain)

    @njit(**_NO_WRAPPERS)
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


def _by_python(dynamics: Any, n: int, m: int) -> Function:
    failures: list[BaseException] = []
    dynamics = replace(dynamics)  # _USERS must not keep its own key alive

    def wrapper(x: Any, u: Any, parameters: Any, out: Any) -> None:
        result = [np.nan] * n
        try:
            if not failures or isinstance(failures[0], Exception):  # after Ctrl-C, just get out
                with np.errstate(all="ignore"):
                    result = dynamics.evaluate(np.array(x[:n] + u[:m])).tolist()
        except BaseException as error:  # it cannot pass through the kernel
            failures[:] = [error]
        for i in range(n):
            out[i] = result[i]

    callback = _CALLBACK(wrapper)
    return Function(callback, ctypes.cast(callback, ctypes.c_void_p).value, failures)
