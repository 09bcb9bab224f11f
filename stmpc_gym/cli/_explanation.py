"""What `design` prints: how it understood each loop, the verdicts, and the tables."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np

from stmpc_gym._support.errors import counted, listed
from stmpc_gym._support.tables import Table, format_number, percent
from stmpc_gym._support.types import FloatArray
from stmpc_gym.benchmark import faults_of
from stmpc_gym.cli._advice import advice
from stmpc_gym.design import (
    SHARED,
    Certificate,
    Designer,
    LoopCertificate,
    designers,
    loops_on_a_grid,
    own_gain,
    verdict,
)
from stmpc_gym.policies import Lookup, Periodic
from stmpc_gym.scenario import Loop, Scenario, tracking_of

_LONGEST_LISTED = 64  # slots of a frame
_MODES = 4  # that are listed


def explanation(
    policy: Lookup, certificate: Certificate | None, tight: float | None
) -> Iterator[str | Table]:
    scenario = policy.scenario
    periodic = policy if isinstance(policy, Periodic) else None
    shared = len(set(scenario.periods)) == 1
    period = f"reservation period {scenario.periods[0]}" if shared else "a reservation period per loop"
    slots = f", slots of {scenario.slot_seconds:g} s" if scenario.slot_seconds else ""
    yield f"Scenario {scenario.name}: {period}{slots}."
    for kind, copies in Counter(scenario.kinds).items():
        yield "\n".join(_understood(scenario, designers(scenario)[kind], copies))
    is_shared = policy.control.name == SHARED
    gains = "The gains are the scenario's" if is_shared else f"The gains are those of {policy.control.name}"
    gains_of = "; ".join(filter(None, [gains, policy.description]))
    yield f"The policy is mpc. {certificate.schedulability}" if certificate else f"{gains_of}."
    if any(scenario.first_slots) and not periodic:
        yield f"The loops' first samples are in the slots {listed(scenario.first_slots)}."
    faults = faults_of(policy)
    if faults.description:
        yield f"WARNING. {faults.description}"
    elif not periodic and any(loop.link.rate or loop.command_loss for loop in scenario.loops):
        yield "This policy's waits vary, so nothing is proven under loss. No simulated episode diverged."
    yield from advice(scenario, has_faults=bool(faults.description))
    if periodic:
        yield from () if scenario.wake else _slot_tables(periodic)  # waking keeps to no table
        yield from _periodic_gains(periodic)
    else:
        yield from _lookup_tables(policy, certificate)
    if scenario.uses("setpoint"):
        yield "x and u count from the steady state of the loop's setpoint."
    if certificate:
        yield certificate.scope
        if scenario.lower_bound_holds:
            yield f"Long-run lower bound: {format_number(certificate.lower_bound)}."
    if tight is not None:
        yield from _numerical_bound(scenario, tight)


def _numerical_bound(scenario: Scenario, bound: float) -> Iterator[str]:
    """Name the tight bound for what it is on this scenario. Held inputs count only for small loops."""
    small = loops_on_a_grid(scenario)
    told = ", for a scheduler that is told the regime" if scenario.uses("gusts") else ""
    if small:
        which = "" if small == len(scenario.loops) else f" for {small} of the {len(scenario.loops)} loops"
        name = f"Tight long-run bound, numerical, with held inputs counted{which}{told}"
        yield f"{name}: {format_number(bound)}."
        return
    if told:
        yield f"Long-run lower bound{told}: {format_number(bound)}."
    yield "There is no tight bound: it counts held inputs only for noisy loops of one or two states."


def _understood(scenario: Scenario, designer: Designer, copies: int) -> Iterator[str]:
    """What shows a wrong unit or sign at once."""
    loop, seconds = designer.loop, scenario.slot_seconds
    yield f"{_named(loop, copies)}: {counted(loop.states, 'state')}, {counted(loop.inputs, 'input')}."
    if not loop.sample_seconds:
        yield "A and B are taken as the discrete model of one slot."
    yield f"Time constants, open: {_modes(loop.A, 1, seconds)}."
    if loop.K is not None and designer.model.K is not None:
        wait = int(designer.waits[0])
        closed = _modes(designer.lifted.closed_loop(wait, designer.model.K), wait, seconds)
        yield f"Under u = -K x, with a sample every {counted(wait, 'slot')}: {closed}."
        late = [
            f"{name} sent {counted(age, 'slot')} ago"
            for age in range(loop.delay, 0, -1)
            for name in loop.labels[1]
        ]
        columns = [*loop.labels[0], *late][: loop.K.shape[1]]
        yield f"The columns of K multiply: {', '.join(columns[:12])}{', ...' * (len(columns) > 12)}."
    rest = loop.operating_point[1]
    for name, steady, low, high in zip(loop.labels[1], rest, *(rest + loop.input_bounds), strict=True):
        if steady or np.isfinite([low, high]).any():
            yield f"Input {name} rests at {steady:.4g}, and can go from {low:.4g} to {high:.4g}."
    if tracking := tracking_of(loop):
        for name, steady in zip(tracking.names, tracking.U.T, strict=True):
            inputs = ", ".join(
                f"{each} = {value:.4g}" for each, value in zip(loop.labels[1], steady, strict=True)
            )
            yield f"Output {name} follows a setpoint. To hold it at 1 takes {inputs}."
    if loop.link.rate:
        yield f"It loses {percent(loop.link.rate)} of its samples."
    if loop.command_loss:
        yield f"It loses {percent(loop.command_loss)} of its commands."


def _modes(A: FloatArray, slots: int, seconds: float | None) -> str:
    """Of a map over so many slots, the least stable first. An oscillating pair counts once."""
    step, unit = slots * (seconds or 1), "s" if seconds else "slots"
    texts = []
    for z in sorted(
        (z for z in np.linalg.eigvals(A).astype(complex) if z.imag > -1e-6), key=abs, reverse=True
    ):
        size, angle = abs(z), abs(np.angle(z))
        if size < 1e-6:
            texts.append("instant")
            continue
        if abs(size - 1) < 1e-7:
            text = "undamped" if angle > 1e-6 else "integrator"
        else:
            text = f"{step / abs(math.log(size)):.3g} {unit}{' UNSTABLE' * bool(size > 1)}"
        if angle > math.pi - 1e-6:
            text += " (its sign alternates)"
        elif angle > 1e-6:
            text += f" (one swing takes {2 * math.pi * step / angle:.3g} {unit})"
        texts.append(text)
    return ", ".join(texts[:_MODES]) + f", and {len(texts) - _MODES} faster" * (len(texts) > _MODES)


def _named(loop: Loop, copies: int) -> str:
    return f"Loop {loop.name}{f' and {copies - 1} like it' if copies > 1 else ''}"


def _periodic_gains(policy: Periodic) -> Iterator[str]:
    """Loops share a paragraph if it says the same of them."""
    alike = defaultdict(list)
    slots = np.add(policy.scenario.first_slots, policy.offsets).tolist()
    for index, (designer, period) in enumerate(zip(designers(policy.scenario), policy.periods, strict=True)):
        alike[designer, period, verdict(designer, period, slots[index])].append(index)
    for (designer, period, text), loops in alike.items():
        gain = _matrix(policy.control.tables[loops[0]].at(period)[0])
        heading = f"{_named(policy.scenario.loops[loops[0]], len(loops))}: period {period}, L = {gain}."
        yield "\n".join(filter(None, [heading, text, own_gain(designer)]))
    firsts = " A first wait that differs has its own gain, which --out writes."
    yield "On a sample x, u = -L x is held." + firsts * (policy.offsets != policy.periods)


def _lookup_tables(policy: Lookup, certificate: Certificate | None) -> Iterator[str | Table]:
    scenario = policy.scenario
    tables = list(zip(scenario.kinds, policy.control.tables, policy.scores, strict=True))
    for (kind, gains, scores), copies in Counter(tables).items():
        loop = scenario.loops[tables.index((kind, gains, scores))]
        heading = f"{_named(loop, copies)}: terminal period {gains.period}"
        own = [f"{heading}.", own_gain(designers(scenario)[kind])]
        yield "\n".join(filter(None, _proven(heading, certificate.loops[kind]) if certificate else own))
        offsets = scores.offset if scores.staleness is None else scores.offset + scores.staleness[gains.waits]
        rounded = np.where(np.abs(scores.P) > 1e-12 * np.abs(gains.P), scores.P, 0)  # they are differences
        rows = [
            [str(wait), format_number(offset), _matrix(L), _matrix(P)]
            for wait, offset, L, P in zip(gains.waits, offsets, gains.L, rounded, strict=True)
        ]
        yield Table(["wait", "offset", "L", "P"], rows, labels=4)
    yield "On a fresh sample x, the feasible wait of least offset + x'Px is taken.\nThen u = -L x is held."


def _slot_tables(policy: Periodic) -> Iterator[str | Table]:
    """Which loop gets which slot: by loop, and for a short frame by slot too."""
    scenario, frame = policy.scenario, math.lcm(*policy.periods)
    rows, users = [], defaultdict(list)
    for loop, start, offset, period in zip(
        scenario.loops, scenario.first_slots, policy.offsets, policy.periods, strict=True
    ):
        slots = range((start + offset) % period, frame, period)
        rows.append(
            [
                loop.name,
                ", ".join(map(str, slots[:8])) + ", ..." * bool(slots[8:]),
                str(period),
                str(start),
                str(start + offset),
            ]
        )
        for slot in slots if frame <= _LONGEST_LISTED else ():
            users[slot].append(loop.name)
    yield f"Slot table. From each loop's second sample on, it repeats every {counted(frame, 'slot')}."
    yield Table(["loop", "slots in the frame", "period", "first sample", "second"], rows, labels=2)
    if users:
        yield Table(
            ["slot", "loops"], [[str(slot), ", ".join(users[slot])] for slot in sorted(users)], labels=2
        )


def _proven(heading: str, loop: LoopCertificate) -> list[str]:
    reasons: dict[str, list[str]] = {}
    for wait, reason in loop.refused_periods.items():
        reasons.setdefault(reason, []).append(str(wait))
    refusals = [f"Period {', '.join(waits)} is refused: {why}." for why, waits in reasons.items()]
    statement = f"Without noise and loss: {loop.statement}" if loop.verdict else loop.statement
    return [
        f"{heading}, epsilon {format_number(loop.epsilon)}.",
        *filter(None, [loop.own_gain]),
        statement,
        *refusals,
    ]


def _matrix(matrix: FloatArray) -> str:
    if matrix.size == 1:
        return format_number(matrix.item())
    if matrix.size > 4:
        return f"{len(matrix)} x {matrix.shape[1]}, norm {format_number(float(np.linalg.norm(matrix, 2)))}"
    return "[" + "; ".join(" ".join(format_number(value) for value in row) for row in matrix) + "]"
