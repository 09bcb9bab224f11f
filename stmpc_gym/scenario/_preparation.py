"""How loops as written become loops as simulated: named, discretised, normalised and copied."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from stmpc_gym._formats.arrays import array
from stmpc_gym._numerics.units import natural_units, reachable_basis
from stmpc_gym._support.errors import InputError, one_of, shown, within
from stmpc_gym.scenario._dynamics import Dynamics
from stmpc_gym.scenario._functions import of_function
from stmpc_gym.scenario._limits import MAX_LOOPS
from stmpc_gym.scenario._loop import Loop, changed, tracking_of
from stmpc_gym.scenario._model import through_delay, zero_order_hold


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
        "Check A and B. If that mode is a setpoint, use the key setpoint in its place. If it is a sine or a "
        "constant load, let it fade slowly, as by a factor of 0.999 per slot."
    )


def discretised(loop: Loop, slot_seconds: float | None) -> Loop:
    """The loop in discrete time, by zero-order hold."""
    dynamics = loop.dynamics
    if dynamics and dynamics.continuous and slot_seconds and dynamics.seconds != slot_seconds:
        A, B = dynamics.linearised()
        dynamics = dynamics.over(slot_seconds, loop.uncertainty)
        loop = changed(loop, A=A, B=B, continuous=True, sample_seconds=None, dynamics=dynamics)
    if not loop.continuous:
        _require_one_slot(loop, slot_seconds)
        return changed(loop, continuous=False)
    if slot_seconds is None:
        raise InputError("it is continuous, so the scenario needs slot_seconds, the length of a slot.")
    own_delay = (vars(loop).get("delay_seconds") or 0) / slot_seconds  # of the system in its file
    if own_delay > loop.delay + 0.5 + 1e-9:
        raise InputError(
            f"delay is {loop.delay}, but its file alone has {own_delay:.3g} slots. Give the whole delay."
        )
    A, B = zero_order_hold(loop.A, loop.B, slot_seconds)
    try:
        A, B = array("A", A), array("B", B)
    except InputError:
        raise InputError(
            f"the plant overflows within a slot of {slot_seconds:g} s. Shorten slot_seconds."
        ) from None
    E = B if isinstance(loop.E, str) else loop.E
    return changed(loop, A=A, B=B, E=E, continuous=False, sample_seconds=slot_seconds, delay_seconds=None)


def _require_one_slot(loop: Loop, slot_seconds: float | None) -> None:
    """Check that a loop which is not continuous is meant as the model of one slot."""
    if slot_seconds is None:
        return
    if loop.continuous is None and loop.sample_seconds is None:
        raise InputError(
            f"a slot lasts {slot_seconds:g} s, but nothing says whether A and B give dx/dt or the next "
            "slot's x. Set continuous to true or false."
        )
    if loop.sample_seconds and not math.isclose(loop.sample_seconds, slot_seconds, rel_tol=1e-6):
        raise InputError(
            f"its sample time is {loop.sample_seconds:g} s, but a slot lasts {slot_seconds:g} s. "
            "Match slot_seconds to it, or give the continuous model, which a saved scenario does not keep."
        )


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
            # These are worked out once, and the copies inherit them.
            _ = hash(single), single.model, single.obstacle(1), tracking_of(single)
        for _ in range(loop.count):
            name = loop.name
            while uses[loop.name] > 1 and name in uses:
                numbers[loop.name] += 1
                name = f"{loop.name}-{numbers[loop.name]}"
            result.append(changed(single, name=name))
    return tuple(result)


def with_functions(
    loops: Sequence[Loop], functions: Mapping[str, Any], slot_seconds: float | None
) -> tuple[Loop, ...]:
    """Give loops from a file their nonlinear plants back."""
    for name in functions:
        one_of("function", name, {loop.function for loop in loops if loop.function})

    @cache
    def plant(loop: Loop) -> Dynamics:
        """A file does not say whether the function gives dx/dt, but only one reading has its A and B."""
        function = functions[str(loop.function)]
        for continuous in (True, False) if slot_seconds else (False,):
            with suppress(InputError):
                found = of_function(function, loop.states, loop.inputs, continuous, loop.equilibrium)
                found = found.over(slot_seconds, loop.uncertainty) if slot_seconds and continuous else found
                if found.has_model(loop.A, loop.B, continuous=False):
                    return replace(found, name=str(loop.function))
        raise InputError(
            f"the function for {loop.function} does not have the linearisation that was saved. If it is the "
            "right one, make that loop anew with Loop.from_function."
        )

    return tuple(
        changed(loop, dynamics=plant(changed(loop, name="")), equilibrium=None)
        if loop.function in functions
        else loop
        for loop in loops
    )
