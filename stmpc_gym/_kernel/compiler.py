"""How the kernel's functions are compiled, and kept on disk.

numba optimises each helper together with all that it calls, and makes machine code of it, and then does so
again for every caller. Python never calls our helpers, so here they are only linked, and the entry that uses
them does the rest. That halves the time to compile. It relies on numba's internals, so versions that it
has not been tried with take numba's usual way.
"""

import gc
import hashlib
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeVar

import numba
import numpy as np
from numba import njit, typeof
from numba.core.event import Listener, register

from stmpc_gym._kernel.pointers import CHECKED, int64
from stmpc_gym._support.progress import say, stage, uninterruptible

HELPER_OPTIONS: dict[str, Any] = {}
_IS_TRIED = (0, 61) <= numba.version_info.short <= (0, 68)

if _IS_TRIED:
    from numba.core.codegen import JITCodeLibrary
    from numba.core.compiler import Compiler

    class _LinkedLibrary(JITCodeLibrary):
        @property
        def codegen(self) -> Any:
            return SimpleNamespace(set_env=lambda *_: None)

        def finalize(self) -> None:
            for library in dict.fromkeys(self._linking_libraries):
                self._final_module.link_in(library._get_module_for_linking(), preserve=True)  # noqa: SLF001
            self._finalized = True

        def get_pointer_to_function(self, name: str) -> int:
            self._ensure_finalized()
            return 0

        def _optimize_functions(self, module: Any) -> None:
            module.data_layout = self._final_module.data_layout

    class _LinkingCompiler(Compiler):
        def compile_extra(self, function: Any) -> Any:
            self.state.library = _LinkedLibrary(self.state.targetctx.codegen(), function.__qualname__)
            return super().compile_extra(function)

    HELPER_OPTIONS["pipeline_class"] = _LinkingCompiler


def keep_on_disk(compiled: Any, function: Callable[..., Any]) -> None:
    """Give a compiled function our cache, unless no folder is writable or numba has renamed what it needs."""
    with suppress(RuntimeError, OSError, ImportError, AttributeError, TypeError):
        from stmpc_gym._kernel.cache import Cache

        compiled._cache = Cache(function, _IS_TRIED)  # noqa: SLF001


F = TypeVar("F", bound=Callable[..., Any])

# The kernel allocates nothing, so it does without numba's reference counting, which would dominate its time.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_HELPER = {**_OPTIONS, "no_cpython_wrapper": True, **HELPER_OPTIONS}
_ENTRIES: set[Callable[..., Any]] = set()
_BRANCHY: set[Callable[..., Any]] = set()


def inline(function: F) -> F:
    """A helper on the hot path."""
    return njit(forceinline=True, **_HELPER)(function)


def always_inline(function: F) -> F:
    """A helper that is inlined before typing. Only so can it return a tuple that holds records."""
    return njit(inline="always", **_OPTIONS)(function)


def no_inline(function: F) -> F:
    """A helper that is long or seldom run."""
    return njit(forceinline=False, **_HELPER)(function)


def fastmath(function: F) -> F:
    """An inlined helper whose sums may be reordered, and so vectorised. No episode's cost may rest on one."""
    return njit(forceinline=True, fastmath={"reassoc", "contract"}, **_HELPER)(function)


def unrolled(function: F) -> F:
    """Inline function(n, ...) once for each common number of states n, so that its loops unroll."""
    body = inline(function)

    def dispatch(n: int, *arguments: Any) -> Any:
        if n == 1:
            return body(int64(1), *arguments)
        if n == 2:
            return body(int64(2), *arguments)
        if n == 4:
            return body(int64(4), *arguments)
        return body(n, *arguments)

    dispatch.__qualname__ = f"{function.__qualname__}_unrolled"
    return inline(dispatch)  # type: ignore[return-value]


def entry(function: F) -> F:
    """A function that Python calls. It is compiled on first use, cached on disk, and releases the GIL."""
    if CHECKED:
        return np.errstate(all="ignore")(function)
    # numba watches only the entry's own file. The helpers' source goes into the name that it caches under.
    function.__qualname__ += f"_{source_digest(Path(__file__).parent)}"
    _ENTRIES.add(function)
    dispatcher = njit(nogil=True, **_OPTIONS)(function)
    keep_on_disk(dispatcher, function)
    return dispatcher


def branchy_entry(function: F) -> F:
    """An entry whose long loop tests many switches that never change, such as the shield's.

    LLVM's highest level would compile that loop once for each combination, and it would run no faster.
    """
    _BRANCHY.add(function)
    return entry(function)


def specialised(function: Any, *arguments: Any) -> Any:
    """An entry for arguments of exactly these types, spared working them out in each call."""
    return function if CHECKED else function.compile(tuple(map(typeof, arguments)))


@cache
def source_digest(folder: Path) -> str:
    """Of all the kernel's files. Compiled code takes no function and no constant from anywhere else."""
    return hashlib.sha256(b"".join(map(Path.read_bytes, sorted(folder.rglob("*.py"))))).hexdigest()[:8]


class _Compilation(Listener):
    """Around an entry's compilation: says what the user is waiting for, and shortens the wait."""

    def __init__(self) -> None:
        self._stack = ExitStack()

    def on_start(self, event: Any) -> None:
        if event.data["dispatcher"].py_func in _ENTRIES:
            say("Compiling a part of the simulator. That takes some seconds, once per part.")
            self._stack.enter_context(stage("compiling"))
            self._stack.enter_context(uninterruptible())
            if gc.isenabled():  # it would search numba's many new objects again and again
                gc.disable()
                self._stack.callback(gc.enable)
            if event.data["dispatcher"].py_func in _BRANCHY and numba.config.OPT > 2:
                self._stack.callback(setattr, numba.config, "OPT", usual := numba.config.OPT)
                numba.config.OPT = type(usual)(2)  # numba's lock keeps other compilations out meanwhile

    def on_end(self, event: Any) -> None:
        if event.data["dispatcher"].py_func in _ENTRIES:
            self._stack.close()


register("numba:compile", _Compilation())
