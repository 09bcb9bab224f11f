"""Putting the user's objects back as they were. They are changed in place, so what they share stays shared.

No score depends on this. It is what lets training go on undisturbed after an agent has been scored.
"""

import io
import random
import socket
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from types import MethodType, SimpleNamespace
from typing import Any

import numpy as np

Undo = Callable[[], object]
# What holds one of these is in touch with the outside, and cannot be turned back.
_RESOURCES = io.IOBase, socket.socket, threading.Thread, type(threading.Lock()), type(threading.RLock())
_SCALARS = {int, float, bool, str, bytes, type(None)}


def snapshot(owners: Iterable[object], apart_from: Iterable[object]) -> list[Undo]:
    """Note the attributes of these objects, and all that they hold. Returns the calls that restore that."""
    owners = list(owners)
    seen = {id(each) for each in (*owners, *apart_from)}
    undos: list[Undo] = []
    for owner in owners:
        undos.append(partial(_refill, vars(owner), dict(vars(owner))))
        for attribute in vars(owner).values():
            held = list(reachable(attribute, seen))
            if not any(isinstance(each, _RESOURCES) for each in held):
                undos += filter(None, map(_undo_for, held))
    return undos


def reachable(value: object, seen: set[int]) -> Iterator[Any]:
    """Yield a value and all that it holds, except what is `seen`. That set grows on the way."""
    pending = [value]
    while pending:
        value = pending.pop()
        if type(value) not in _SCALARS and id(value) not in seen:
            seen.add(id(value))
            yield value
            pending += _contents(value)


def _contents(value: Any) -> Iterable[object]:
    if isinstance(value, dict):
        return value.values()
    if isinstance(value, list | tuple | deque):
        return value
    if isinstance(value, MethodType):
        return [value.__self__]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    package = type(value).__module__.partition(".")[0]
    is_opaque = package == "stmpc_gym" or package in sys.stdlib_module_names or isinstance(value, type)
    if isinstance(value, SimpleNamespace) or not is_opaque:
        return [getattr(value, "__dict__", None)]
    return []


def _undo_for(value: Any) -> Undo | None:
    """Make the call that restores one object, but not the objects that it holds."""
    if isinstance(value, dict):
        return partial(_refill, value, dict(value))
    if isinstance(value, list | deque | set):
        return partial(_refill, value, list(value))
    if isinstance(value, np.ndarray) and value.flags.writeable:
        return partial(np.copyto, value, value.copy())
    if isinstance(value, np.random.Generator):
        return partial(setattr, value.bit_generator, "state", value.bit_generator.state)
    if isinstance(value, np.random.RandomState):
        return partial(value.set_state, value.get_state())
    if type(value) is random.Random:
        return partial(value.setstate, value.getstate())
    if "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor) and value.is_contiguous():
        return partial(value.data.copy_, value.detach().clone())
    return None


def _refill(container: Any, contents: Any) -> None:
    container.clear()
    if isinstance(container, dict):
        for key, value in contents.items():
            container[key] = value
    elif isinstance(container, set):
        container.update(contents)
    else:
        container.extend(contents)
