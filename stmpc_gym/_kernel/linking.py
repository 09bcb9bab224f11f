"""Optimising the kernel once.

numba optimises each helper together with all that it calls, and makes machine code of it, and then does so
again for every caller. Python never calls our helpers, so here they are only linked, and the entry that uses
them does the rest. That halves the time to compile. It relies on numba's internals, so versions that it
has not been tried with take numba's usual way.
"""

from types import SimpleNamespace
from typing import Any

import numba

HELPER_OPTIONS: dict[str, Any] = {}

if (0, 61) <= numba.version_info.short <= (0, 68):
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
