"""The waits that a loop may choose among."""

from stmpc_gym._formats.arrays import array
from stmpc_gym._support.errors import InputError, shown
from stmpc_gym._support.values import integer
from stmpc_gym.scenario._limits import MAX_WAIT


def wait_set(waits: object, max_wait: object) -> tuple[int, ...] | None:
    """The ascending waits that `waits` or `max_wait` gives, or None if neither is given."""
    if waits is not None and max_wait is not None:
        raise InputError("both waits and max_wait are given. Keep one of them.")
    if max_wait is not None:
        return tuple(range(1, integer("max_wait", max_wait, 1, MAX_WAIT) + 1))
    if waits is None:
        return None
    entries = array("waits", waits, longest=MAX_WAIT)
    if entries.ndim != 1:
        raise InputError("waits must be a flat list, such as [1, 2, 4]. For 1 up to N, write max_wait = N.")
    result = sorted(integer("an entry of waits", entry, 1, MAX_WAIT) for entry in entries.tolist())
    if len(set(result)) < len(result):
        raise InputError(f"waits names a wait twice: {shown(result)}.")
    return tuple(result)
