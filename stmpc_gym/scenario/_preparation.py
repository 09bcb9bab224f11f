"""How loops as written become loops as simulated: named, discretised, normalised and copied."""

import math
from collections import Counter
from collections.abc import Iterable

import numpy as np

from stmpc_gym._formats.arrays import array
from stmpc_gym._numerics.units import natural_units, reachable_basis
from stmpc_gym._support.errors import InputError, shown, warn, within
from stmpc_gym.scenario._limits import MAX_LOOPS
from stmpc_gym.scenario._loop import Loop, changed
from stmpc_gym.scenario._model import through_delay


def checked_loops(loops: Iterable[Loop]) -> list[Loop]:
    given = list(loops) if isinstance(loops, Iterable) else []
    if not given or not all(isinstance(loop, Loop) for loop in given):
        raise InputError(f"loops is {shown(loops)}, but must be a list of at least one Loop.")
    if (total := sum(loop.count for loop in given)) > MAX_LOOPS:
        raise InputError(f"there are {total:,} loops, with their counts; the limit is {MAX_LOOPS:,}.")
    return _named(given)


def advice_on_modes(loop: Loop) -> str:
    """A state that neither grows nor decays, and that no input moves, is usually meant as a setpoint."""
    reached = reachable_basis(loop.A, loop.B, 1e-9)
    rest = np.linalg.svd(reached)[0][:, reached.shape[1] :] if reached.size else np.eye(loop.states)
    radius = np.abs(np.linalg.eigvals(rest.T @ loop.A @ rest)).max(initial=0)
    if abs(radius - 1) > 1e-6:
        return "Check A and B."
    return (
        "Check A and B. If that mode is a setpoint, a sine or a constant load, see the recipe "
        '"A setpoint" in docs/recipes.md.'
    )


def discretised(loop: Loop, slot_seconds: float | None) -> Loop:
    """The loop in discrete time, by zero-order hold."""

    def differs(seconds: float) -> bool:
        return bool(slot_seconds and not math.isclose(seconds, slot_seconds, rel_tol=1e-6))

    dynamics = loop.dynamics
    if dynamics and dynamics.continuous and slot_seconds and dynamics.seconds != slot_seconds:
        (A, B), widest = dynamics.linearised(), max((loop.uncertainty or {"": 0.0}).values())
        dynamics = dynamics.over(slot_seconds, widest)
        loop = changed(loop, A=A, B=B, continuous=True, sample_seconds=None, dynamics=dynamics)
    if loop.sample_seconds and differs(loop.sample_seconds):
        raise InputError(
            f"its sample time is {loop.sample_seconds:g} s, but a slot lasts {slot_seconds:g} s. "
            "Match slot_seconds to it, or give the continuous model, which a saved scenario does not keep."
        )
    if beside := vars(loop).get("time_beside"):  # what Loop.from_file found beside a discrete A
        name, seconds = beside
        if seconds == 0 or (seconds > 0 and differs(seconds)):
            slot = f", but a slot lasts {slot_seconds:g} s" if slot_seconds else ""
            warn(
                f'loop "{loop.name}": its file has {name} = {seconds:g} beside A and B{slot}. They '
                "are taken as the "
                "discrete model of one slot. If they are not, match slot_seconds, or set continuous = true."
            )
        return changed(loop, time_beside=None)
    if not loop.continuous:
        return loop
    if slot_seconds is None:
        raise InputError("it is continuous, so the scenario needs slot_seconds, the length of a slot.")
    if (seconds := vars(loop).get("delay_seconds")) and abs(seconds / slot_seconds - loop.delay) > 0.5 + 1e-9:
        warn(
            f'loop "{loop.name}": delay = {loop.delay} replaces the {seconds:g} s that its file has, which '
            "are "
            f"{seconds / slot_seconds:.3g} slots. Give the whole delay."
        )
    from scipy.linalg import expm

    n = loop.states
    generator = np.zeros((n + loop.inputs,) * 2)
    generator[:n] = np.hstack([loop.A, loop.B])
    with np.errstate(all="ignore"):
        held = expm(generator * slot_seconds)
    try:
        A, B = array("A", held[:n, :n]), array("B", held[:n, n:])
        return changed(loop, A=A, B=B, continuous=False, sample_seconds=slot_seconds, delay_seconds=None)
    except InputError:
        raise InputError(
            f"the plant overflows within a slot of {slot_seconds:g} s. Shorten slot_seconds."
        ) from None


def normalised(loop: Loop) -> Loop:
    """The loop with Q and R scaled so that LQR with a sample in every slot costs 1 per slot."""
    from scipy.linalg import solve_discrete_are

    model, M, S = through_delay(loop.model, loop.delay)
    x, u = natural_units(model.A, model.B, model.Q)
    try:
        xx = np.outer(x, x)
        P = solve_discrete_are(
            model.A / x[:, None] * x, model.B / x[:, None] * u, model.Q * xx, model.R * np.outer(u, u)
        )
        cost = float(np.trace((S + M.T @ (P / xx) @ M) @ loop.model.W)) + model.floor
    except (np.linalg.LinAlgError, ValueError) as error:
        raise InputError(f"normalize needs its LQR cost, but the Riccati equation failed: {error}") from None
    if not cost > 0:
        raise InputError("normalize divides by its LQR cost, which is 0. Give the loop a noise_variance.")
    return changed(
        loop, Q=array("the normalised Q", loop.Q / cost), R=array("the normalised R", loop.R / cost)
    )


def _named(loops: list[Loop]) -> list[Loop]:
    return [loop if loop.name else changed(loop, name=f"loop-{index}") for index, loop in enumerate(loops)]


def expanded(loops: list[Loop]) -> tuple[Loop, ...]:
    """One loop per copy. Loops that share a name get -1, -2, ... after it."""
    uses: Counter[str] = Counter()
    for loop in loops:
        uses[loop.name] += loop.count
    numbers: Counter[str] = Counter()
    result = []
    for loop in loops:
        single = changed(loop, count=1)
        with within(f'loop "{loop.name}"'):
            _ = hash(single), single.model, single.obstacle(1)  # worked out once; the copies inherit them
        for _ in range(loop.count):
            name = loop.name
            while uses[loop.name] > 1 and name in uses:
                numbers[loop.name] += 1
                name = f"{loop.name}-{numbers[loop.name]}"
            result.append(changed(single, name=name))
    return tuple(result)
