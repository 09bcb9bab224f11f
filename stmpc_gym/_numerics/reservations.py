"""The arithmetic of periodic reservations: where they meet, and how to fit them on the channels."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from stmpc_gym._support.errors import InputError
from stmpc_gym._support.threads import in_own_thread
from stmpc_gym._support.types import FloatArray, IntArray

MAX_CALENDAR = 100_000  # slots after which the reservations repeat
_SOLVED, _INFEASIBLE = 0, 2  # the solvers' statuses
_FAVOURED = 3  # options per owner


def cycles(periods: Sequence[int]) -> list[int]:
    """For each period, the part that it shares with the others.

    By the Chinese remainder theorem, reservations meet exactly when they do with these in place of their
    periods. That keeps the calendar short.
    """
    uses = Counter(periods)
    shared = {
        period: math.lcm(*(math.gcd(period, other) for other in uses if other != period or uses[other] > 1))
        for period in uses
    }
    result = [shared[period] for period in periods]
    if math.lcm(*result) > MAX_CALENDAR:
        raise InputError(
            f"the periods {sorted(uses)} only repeat together after more than the limit of "
            f"{MAX_CALENDAR:,} slots. Choose periods with more common factors."
        )
    return result


class Options(NamedTuple):
    """Reservations to choose among. Option k takes the slots first[k] + m period[k] for owner[k]."""

    owner: IntArray
    period: IntArray
    first: IntArray
    cost: FloatArray

    def take(self, which: Any) -> "Options":
        return Options(*(column[which] for column in self))


def pack(
    options: Options,
    copies: Sequence[int],
    channels: int,
    exclusive: Sequence[Any] = (),
    nodes: int = 10_000,
    cutoff: float = math.inf,
    tolerance: float = 0.0,
) -> tuple[IntArray | None, bool]:
    """The cheapest choice of copies[owner] options per owner with at most `channels` in any slot.

    At most `channels` are taken from each boolean row of `exclusive`, too, and `cutoff` caps the cost.
    Returns how often each option is taken (None if no choice was found) and whether the search ran to its
    end. It is limited in nodes, not in time, so that its result does not depend on the machine's speed.
    It may end with a choice that costs up to `tolerance` more than the cheapest.
    """
    from scipy import sparse
    from scipy.optimize import Bounds, LinearConstraint, linprog, milp

    count, frame = len(options.owner), math.lcm(*np.unique(options.period).tolist())
    slots = [np.arange(first % period, frame, period) for period, first in zip(*options[1:3], strict=True)]
    columns = np.repeat(np.arange(count), frame // options.period)
    load = sparse.csr_array((np.ones(len(columns)), (np.concatenate(slots), columns)), (frame, count))
    owned = sparse.csr_array((np.ones(count), (options.owner, np.arange(count))), (len(copies), count))
    constraints = [LinearConstraint(owned, copies, copies), LinearConstraint(load, 0, channels)]
    if len(exclusive):
        constraints.append(LinearConstraint(np.array(exclusive, dtype=float), 0, channels))
    if cutoff < math.inf:
        constraints.append(LinearConstraint(options.cost, ub=cutoff))
    most = np.asarray(copies)[options.owner]

    def solve(allowed: IntArray, gap: float) -> tuple[IntArray | None, bool]:
        problem = {"constraints": constraints, "integrality": np.ones(count), "bounds": Bounds(0, allowed)}
        result = milp(options.cost, **problem, options={"node_limit": nodes, "mip_rel_gap": gap})
        taken = None if result.x is None else np.rint(result.x).astype(np.int64)
        return taken, result.status in (_SOLVED, _INFEASIBLE)

    def search() -> tuple[IntArray | None, bool]:
        # With many owners, the linear relaxation settles most. Its favourite options, and all those of the
        # owners that it splits, usually come that close to its bound, and in a fraction of the time.
        if tolerance:
            relaxed = linprog(options.cost, load, np.full(frame, channels), owned, copies, method="highs-ipm")
            if relaxed.status == _SOLVED:
                reduced = relaxed.lower.marginals
                favoured = reduced <= np.sort(reduced)[: _FAVOURED * len(copies)][-1] + 1e-7
                favoured |= np.isin(options.owner, options.owner[abs(relaxed.x - relaxed.x.round()) > 1e-6])
                favoured &= relaxed.fun + reduced <= cutoff + 1e-7  # no cheaper choice has any other
                # The solver itself aims much closer, which takes it little more time.
                taken, _ = solve(most * favoured, 0.04 * tolerance / max(relaxed.fun, tolerance))
                if taken is not None and taken @ options.cost <= relaxed.fun + tolerance:
                    return taken, True
        return solve(most, 0.0)

    # HiGHS keeps a pool of threads for each thread that calls it, and a forked child would wait for ever for
    # the pool that it has not inherited.
    return in_own_thread(search)


def first_waits(waits: Sequence[int], period: int) -> list[int]:
    """The shortest wait that reaches each phase of the period."""
    return sorted({wait % period: wait for wait in reversed(waits)}.values())


def find_start(
    wait_sets: Sequence[Sequence[int]], periods: Sequence[int], channels: int, slots: Sequence[int]
) -> tuple[int, ...] | None:
    """A first wait per loop, from its first slot, whose reservations never overfill a slot; or None."""
    found = _fit(
        [
            [slot + wait for wait in waits] if slot else waits
            for slot, waits in zip(slots, wait_sets, strict=True)
        ],
        periods,
        channels,
    )
    return found and tuple(end - slot for end, slot in zip(found, slots, strict=True))


def earliest_slots(periods: Sequence[int], channels: int, given: Sequence[int]) -> tuple[int, ...] | None:
    """First slots from which all loops can keep their periods; or None. Those `given` above 0 stay."""
    return _fit(
        [[slot] if slot else range(period) for slot, period in zip(given, periods, strict=True)],
        periods,
        channels,
    )


def _fit(slots: Sequence[Sequence[int]], periods: Sequence[int], channels: int) -> tuple[int, ...] | None:
    if sum(1 / period for period in periods) > channels + 1e-9:
        return None
    cycle = cycles(periods)
    # Slots that agree modulo the cycle lead to the same reservations; the earliest stands for them all.
    choices = [first_waits(own, length) for own, length in zip(slots, cycle, strict=True)]
    return _first_fit(choices, cycle, channels) or _searched(choices, cycle, channels)


def _first_fit(choices: list[list[int]], cycle: list[int], channels: int) -> tuple[int, ...] | None:
    load = np.zeros(math.lcm(*cycle), dtype=np.int64)
    start = [0] * len(cycle)
    for loop in sorted(range(len(cycle)), key=lambda loop: (cycle[loop], len(choices[loop]))):
        by_phase = load.reshape(-1, cycle[loop])
        full = (by_phase.max(axis=0) >= channels).tolist()
        start[loop] = next((slot for slot in choices[loop] if not full[slot % cycle[loop]]), -1)
        if start[loop] < 0:
            return None
        by_phase[:, start[loop] % cycle[loop]] += 1
    return tuple(start)


def _searched(choices: list[list[int]], cycle: list[int], channels: int) -> tuple[int, ...] | None:
    alike: dict[tuple[int, ...], list[int]] = {}
    for loop, waits in enumerate(choices):
        alike.setdefault((cycle[loop], *waits), []).append(loop)
    rows = [(owner, length, wait) for owner, (length, *waits) in enumerate(alike) for wait in waits]
    owner, period, first = np.array(rows).T
    taken, finished = pack(
        Options(owner, period, first, np.zeros(len(rows))), [len(loops) for loops in alike.values()], channels
    )
    if taken is None and not finished:
        raise InputError("the search for a conflict-free start gave up. Use periods that divide one another.")
    if taken is None:
        return None
    start = np.zeros(len(cycle), dtype=np.int64)
    start[np.concatenate(list(alike.values()))] = np.repeat(first, taken)
    return tuple(start.tolist())
