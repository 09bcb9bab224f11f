"""How the kernel's functions are compiled, and the few primitives that numba lacks."""

import hashlib
import inspect
import re
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numpy as np
from llvmlite import ir
from numba import njit, typeof, types
from numba.core.event import Listener, register
from numba.extending import intrinsic

from stmpc_gym._kernel.linking import HELPER_OPTIONS
from stmpc_gym._support.progress import say, stage, uninterruptible

F = TypeVar("F", bound=Callable[..., Any])
Pointer: TypeAlias = Any  # indexed like a flat array, without bounds
Record: TypeAlias = Any  # one entry of a structured array, with its fields as attributes
Array: TypeAlias = Any

# The kernel allocates nothing, so it does without numba's reference counting, which would dominate its time.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_ENTRIES: set[Callable[..., Any]] = set()
_HELPER = {**_OPTIONS, "no_cpython_wrapper": True, **HELPER_OPTIONS}


def inlined(function: F) -> F:
    """A helper on the hot path."""
    return njit(forceinline=True, **_HELPER)(function)


def loose(function: F) -> F:
    """An inlined helper whose sums may be reordered, and so vectorised.

    No episode's result may rest on one.
    """
    return njit(forceinline=True, fastmath={"reassoc", "contract"}, **_HELPER)(function)


def pasted(function: F) -> F:
    """A helper that is inlined before typing. Only so can it return a tuple that holds records."""
    return njit(inline="always", **_OPTIONS)(function)


def called(function: F) -> F:
    """A helper that is seldom run."""
    return njit(forceinline=False, **_HELPER)(function)


def entry(function: F) -> F:
    """A function that Python calls. It is compiled on first use, cached on disk, and releases the GIL."""
    # numba watches only the entry's own file. The helpers' source goes into the name that it caches under.
    function.__qualname__ += f"_{_source_digest(Path(inspect.getfile(function)))}"
    _ENTRIES.add(function)
    try:
        return njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # there is no writable folder for the cache
        return njit(nogil=True, **_OPTIONS)(function)


def bind(function: Any, *arguments: Any) -> Callable[[], Any]:
    """An entry with these arguments, spared working out their types in each call."""
    return partial(function.compile(tuple(map(typeof, arguments))), *arguments)


class _Announcer(Listener):
    """Says what the user is waiting for."""

    def __init__(self) -> None:
        self._stack = ExitStack()

    def on_start(self, event: Any) -> None:
        if event.data["dispatcher"].py_func in _ENTRIES:
            say("Compiling the simulator. That takes some seconds, and happens once.")
            self._stack.enter_context(stage("compiling"))
            self._stack.enter_context(uninterruptible())

    def on_end(self, event: Any) -> None:
        if event.data["dispatcher"].py_func in _ENTRIES:
            self._stack.close()


register("numba:compile", _Announcer())


def unrolled(function: F) -> F:
    """Inline function(n, ...) once for each common number of states n, so that its loops unroll."""
    body = inlined(function)

    def dispatch(n: int, *arguments: Any) -> Any:
        if n == 1:
            return body(int64(1), *arguments)
        if n == 2:
            return body(int64(2), *arguments)
        if n == 4:
            return body(int64(4), *arguments)
        return body(n, *arguments)

    dispatch.__qualname__ = f"{function.__qualname__}_unrolled"
    return inlined(dispatch)  # type: ignore[return-value]


@intrinsic
def at(_: Any, base: Any, offset: Any) -> Any:
    """A pointer to the entry `offset` of a contiguous array, or `offset` entries beyond a pointer."""
    if isinstance(base, types.Array) and base.layout != "C":
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = arguments[0]
        if isinstance(base, types.Array):
            start = context.make_array(base)(context, builder, start).data
        return builder.gep(start, [arguments[1]])

    return types.CPointer(base.dtype)(base, types.intp), generate


@intrinsic
def record(_: Any, records: Any, index: Any) -> Any:
    """records[index], for a pointer to records."""
    return records.dtype(records, types.intp), lambda _, builder, __, given: builder.gep(given[0], [given[1]])


@intrinsic
def pointers(_: Any, members: Any) -> Any:
    """A tuple with a pointer in place of each array. Arrays are slow to compile as arguments of helpers."""
    if any(isinstance(member, types.Array) and member.layout != "C" for member in members):
        return None
    result = types.BaseTuple.from_types(
        [types.CPointer(m.dtype) if isinstance(m, types.Array) else m for m in members]
    )

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = [builder.extract_value(arguments[0], place) for place in range(len(members))]
        for place, member in enumerate(members):
            if isinstance(member, types.Array):
                values[place] = context.make_array(member)(context, builder, values[place]).data
        return context.make_tuple(builder, result, values)

    return result(members), generate


@intrinsic
def call(_: Any, address: Any, x: Any, u: Any, parameters: Any, out: Any) -> Any:
    """Call the C function at this address with four pointers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments[1:]])
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), arguments[1:])
        return context.get_dummy_value()

    return types.none(types.int64, x, u, parameters, out), generate


@intrinsic
def few(_: Any) -> Any:
    """Marks a loop of few rounds, which vectorising would only slow. It is an empty line of assembly."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], side_effect=True)
        return context.get_dummy_value()

    return types.none(), generate


# int64(1) is 1, but numba compiles a helper once more for each literal that it is called with.
int64: Any = np.int64


@cache
def _source_digest(file: Path) -> str:
    """Of a module and the kernel's modules that it imports, however indirectly."""
    source = file.read_bytes()
    imported = re.findall(rb"^from stmpc_gym\._kernel\.(\w+) import", source, re.MULTILINE)
    digests = "".join(_source_digest(Path(__file__).with_name(f"{name.decode()}.py")) for name in imported)
    return hashlib.sha256(source + digests.encode()).hexdigest()[:8]
