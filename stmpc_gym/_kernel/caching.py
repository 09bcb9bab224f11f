"""numba's cache on disk, made so that it costs only time, whatever state it is in."""

import hashlib
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, NullCache
from numba.core.serialize import dumps

from stmpc_gym._support.storage import read_sealed, write_sealed


def cache_for(function: Callable[..., Any]) -> Any:
    with suppress(RuntimeError, OSError):  # there may be no writable folder
        return _Cache(function)
    return NullCache()


class _Cache(FunctionCache):
    """numba's own has an index, which can be damaged or lead to another process's code. This has none."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        path, key = self._place(signature, context.codegen())
        content = read_sealed(path, key)
        return self._impl.rebuild(context, pickle.loads(content)) if content else None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if self._impl.check_cachable(compiled):
            write_sealed(*self._place(signature, compiled.codegen), dumps(self._impl.reduce(compiled)))

    def _place(self, signature: Any, codegen: Any) -> tuple[Path, bytes]:
        """The file, which later versions of the source replace, and all that its content depends on."""
        kind, code = repr((signature, codegen.magic_tuple())).encode(), self._py_func.__code__
        name = f"{self._py_func.__module__}.{code.co_name}-{hashlib.sha256(kind).hexdigest()[:12]}.nbc"
        versions = repr((sys.version, numba.__version__, self._py_func.__qualname__)).encode()
        return Path(self.cache_path, name), kind + versions + Path(code.co_filename).read_bytes()
