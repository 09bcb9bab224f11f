"""A first table waits mostly for the compiler, which uses one core. A second process shares that work.

It compiles what the table needs last, and leaves it in the cache. Nobody waits for it: what is not there in
time is compiled as usual.
"""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from numba.core.event import Listener, install_listener

from stmpc_gym._support.threads import cores
from stmpc_gym.policies import Policy, by_name

_COMMAND = sys.executable, "-P", "-m", __name__


@contextmanager
def compiling_ahead() -> Iterator[None]:
    """Within this, the second process starts as soon as this one has to compile a part of the kernel."""
    with ExitStack() as stack:
        if cores() > 1:
            stack.enter_context(install_listener("numba:compile", _Starter(stack)))
        yield


class _Starter(Listener):
    def __init__(self, stack: ExitStack) -> None:
        self._stack = stack
        self._has_started = False

    def on_start(self, event: Any) -> None:
        is_ours = event.data["dispatcher"].py_func.__module__.startswith("stmpc_gym._kernel")
        if is_ours and not self._has_started:
            self._has_started = True
            process = subprocess.Popen(_COMMAND, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
            self._stack.enter_context(process)
            self._stack.callback(process.terminate)

    def on_end(self, event: Any) -> None:
        """It is ended with the table."""


def compile_planners() -> None:
    """Compile the lookahead's search and the features, by one decision of each."""
    for name in ("lookahead", "learned"):
        policy = by_name("two-loop", name)
        assert isinstance(policy, Policy)
        observations = np.ones((1, policy.layout.size), np.float32)
        policy.predict(observations)


if __name__ == "__main__":
    compile_planners()
