"""Letting a process be watched: which environments it starts, how far it steps them, what it is handed.

An environment variable names the watcher, so that child processes are watched too. Usually there is none.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from importlib import import_module
from typing import Any, Protocol

VARIABLE = "STMPC_GYM_WATCHER"  # as module:class
_IS_OWN_USE = ContextVar("is_own_use", default=False)


class Watcher(Protocol):
    def started(self, setting: Any, reward: str) -> None:
        """An environment with this `Setting` has been reset."""

    def listed(self, scenarios: Any) -> None:
        """An environment of many networks has been reset, and the user has named these among them."""

    def stepped(self, decisions: int, for_scoring: bool) -> None:
        """Decisions have been taken, perhaps in episodes that score a policy."""

    def designed(self) -> None:
        """Somebody has asked for the mathematics of a scenario's loops."""

    def revealed(self) -> None:
        """Somebody has looked at the true states."""


@cache
def watcher() -> Watcher | None:
    if not os.environ.get(VARIABLE):
        return None
    module, name = os.environ[VARIABLE].split(":")
    found: Watcher = getattr(import_module(module), name)()
    return found


@contextmanager
def own_use() -> Iterator[None]:
    """Mark code that designs what a simulator needs for itself, and hands none of the mathematics out."""
    token = _IS_OWN_USE.set(True)
    try:
        yield
    finally:
        _IS_OWN_USE.reset(token)


def report_design() -> None:
    """Tell the watcher, if there is one, that a scenario's mathematics is handed out."""
    watching = watcher()
    if watching and not _IS_OWN_USE.get():
        watching.designed()
