"""Compiled code on disk. Whatever state it is in, and whatever numba renames, only time is lost."""

import hashlib
import pickle
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from stmpc_gym._support.storage import read_sealed, write_sealed

_RENAMED = AttributeError, TypeError  # what a change in numba's private names raises


class Cache(FunctionCache):
    """numba's own has an index, which can be damaged or lead to another process's code. This has none."""

    def __init__(self, function: Any, is_tried: bool) -> None:
        super().__init__(function)
        self._is_tried = is_tried

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(*_RENAMED):
            if self._is_tried:  # version of numba. There our code needs its runtime alone
                rtsys.initialize(context)
            else:
                context.refresh()  # imports all that numba can compile, which takes a third of a start
            if content := read_sealed(*self._place(signature, context.codegen())):
                return self._impl.rebuild(context, pickle.loads(content))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(*_RENAMED):
            if self._impl.check_cachable(compiled):
                write_sealed(*self._place(signature, compiled.codegen), dumps(self._impl.reduce(compiled)))

    def _place(self, signature: Any, codegen: Any) -> tuple[Path, bytes]:
        """The file, which later versions of the source replace, and all that its content depends on."""
        kind, code = repr((signature, codegen.magic_tuple())).encode(), self._py_func.__code__
        name = f"{self._py_func.__module__}.{code.co_name}-{hashlib.sha256(kind).hexdigest()[:12]}.nbc"
        versions = repr((sys.version, numba.__version__, self._py_func.__qualname__)).encode()
        return Path(self.cache_path, name), kind + versions + Path(code.co_filename).read_bytes()
