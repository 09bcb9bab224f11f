"""The design command."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from typer import Option

from stmpc_gym._formats.design_files import WRITERS
from stmpc_gym._support.errors import InputError, counted, listed
from stmpc_gym._support.progress import showing
from stmpc_gym._support.storage import write_bytes
from stmpc_gym._support.tables import Table, format_number
from stmpc_gym._support.types import FloatArray
from stmpc_gym.cli import _options as options
from stmpc_gym.cli._options import Format

if TYPE_CHECKING:
    from stmpc_gym.design import Certificate, LoopCertificate
    from stmpc_gym.policies import Lookup


_LONGEST_LISTED = 64  # slots of a frame


def design(
    scenario: options.ScenarioName,
    alpha: options.Alpha = None,
    max_wait: options.MaxWait = None,
    channels: options.Channels = None,
    output: options.OutputFormat = Format.table,
    out: Annotated[
        Path | None,
        Option(
            metavar="FILE", help="Write the tables as .json, .csv, .npz or .mat; in a folder, as design.json."
        ),
    ] = None,
    overwrite: options.Overwrite = False,
    control: Annotated[
        str,
        Option(
            metavar="NAME", help="Whose tables: mpc, noise-aware, best-periodic, round-robin or periodic:T."
        ),
    ] = "mpc",
) -> None:
    """Show a scheduler's lookup tables, and what is proven about the MPC's."""
    loaded = options.load(scenario, alpha, None, max_wait, channels)
    from stmpc_gym.design import certify, tight_bound
    from stmpc_gym.policies import Lookup, by_name

    if out and (out.is_dir() or not out.suffix):
        out /= "design.json"
    if out and out.suffix.lower() not in WRITERS:
        raise InputError(f"{out} must end in one of {', '.join(WRITERS)}.")
    options.require_room(out, [""], overwrite)
    with showing():
        policy = by_name(loaded, "best-periodic" if control == "periodic" else control)
        if not isinstance(policy, Lookup):
            raise InputError(
                f"{control} is not a lookup table. Choose mpc, noise-aware or a periodic policy."
            )
        certificate, tight = (certify(loaded), tight_bound(loaded)) if control == "mpc" else (None, None)
    document = _document(policy, certificate, tight) if out or output in (Format.json, Format.csv) else {}
    if out:
        write_bytes(out, WRITERS[out.suffix.lower()](document))
        options.tell(f"wrote {out}")
    if output in (Format.json, Format.csv):
        print(WRITERS[f".{output}"](document).decode(), end="")
    else:
        options.show(list(_blocks(policy, certificate, tight)), output)


def _document(policy: "Lookup", certificate: "Certificate | None", tight: float | None) -> dict[str, Any]:
    tables = policy.to_dict()
    if certificate is None:
        return tables
    proven: dict[str, Any] = certificate.to_dict() | {"tight_bound": tight}
    return proven | tables | {"loops": [a | b for a, b in zip(proven["loops"], tables["loops"], strict=True)]}


def _blocks(
    policy: "Lookup", certificate: "Certificate | None", tight: float | None
) -> Iterator[str | Table]:
    from stmpc_gym.design import mean_square_stable

    scenario = policy.scenario
    shared = len(set(scenario.periods)) == 1
    period = f"reservation period {scenario.periods[0]}" if shared else "a reservation period per loop"
    gains_of = "; ".join(filter(None, [f"The gains are those of {policy.control.name}", policy.description]))
    about = certificate.schedulability if certificate else f"{gains_of}."
    verdicts = zip(
        scenario.loops,
        mean_square_stable(
            scenario, policy.control.periods, getattr(policy, "offsets", scenario.first_waits)
        ),
        strict=True,
    )
    if unstable := [loop.name for loop, stable in verdicts if not stable]:
        names = ", ".join(unstable[:8]) + ", ..." * (len(unstable) > 8)
        about = (
            f"Under packet loss, these loops are NOT mean-square stable at their periods: {names}.\n{about}"
        )
    yield f"Scenario {scenario.name}: {period}.\n{about}"
    if any(scenario.first_slots):
        yield f"The loops' first samples are in the slots {listed(scenario.first_slots)}."
    if hasattr(policy, "offsets"):
        yield from _slot_tables(policy)
    tables = list(zip(scenario.kinds, policy.control.tables, policy.scores, strict=True))
    for (kind, gains, scores), copies in Counter(tables).items():
        name = scenario.loops[tables.index((kind, gains, scores))].name
        heading = f"Loop {name}{f' and {copies - 1} like it' if copies > 1 else ''}: period {gains.period}"
        yield (
            "\n".join(_proven(heading, certificate.loops[kind]))
            if certificate
            else _periodic(heading, policy, tables.index((kind, gains, scores)), gains.period)
        )
        offsets = scores.offset if scores.staleness is None else scores.offset + scores.staleness[gains.waits]
        rounded = np.where(np.abs(scores.P) > 1e-12 * np.abs(gains.P), scores.P, 0)  # they are differences
        rows = [
            [str(wait), format_number(offset), _matrix(L), _matrix(P)]
            for wait, offset, L, P in zip(gains.waits, offsets, gains.L, rounded, strict=True)
        ]
        yield Table(["wait", "offset", "L", "P"], rows, labels=4)
    yield "On a fresh sample x, the feasible wait of least offset + x'Px is taken.\nThen u = -L x is held."
    if certificate:
        yield certificate.scope
        if scenario.lower_bound_holds:
            yield f"Long-run lower bound: {format_number(certificate.lower_bound)}."
    if tight is not None:
        told = " and a scheduler that is told the regime" if scenario.uses("gusts") else ""
        yield f"Tight bound, numerical, with held inputs counted{told}: {format_number(tight)}."


def _slot_tables(policy: Any) -> Iterator[str | Table]:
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
            ["slot", "loops"], [[str(slot), ", ".join(users[slot]) or "-"] for slot in range(frame)], labels=2
        )


def _proven(heading: str, loop: "LoopCertificate") -> list[str]:
    reasons: dict[str, list[str]] = {}
    for wait, reason in loop.refused_periods.items():
        reasons.setdefault(reason, []).append(str(wait))
    refusals = [f"Period {', '.join(waits)} is refused: {why}." for why, waits in reasons.items()]
    statement = f"Without noise and loss: {loop.statement}" if loop.verdict else loop.statement
    return [
        f"{heading}, epsilon {format_number(loop.epsilon)}.",
        *filter(None, [loop.verdict, loop.own_gain]),
        statement,
        *refusals,
    ]


def _periodic(heading: str, policy: "Lookup", index: int, period: int) -> str:
    from stmpc_gym.design import designers, own_gain, verdict

    designer, offsets = designers(policy.scenario)[index], getattr(policy, "offsets", None)
    slot = offsets and policy.scenario.first_slots[index] + offsets[index]
    return "\n".join(filter(None, [f"{heading}.", verdict(designer, period, slot), own_gain(designer)]))


def _matrix(matrix: FloatArray) -> str:
    if matrix.size == 1:
        return format_number(matrix.item())
    if matrix.size > 4:
        return f"{len(matrix)} x {matrix.shape[1]}, norm {format_number(float(np.linalg.norm(matrix, 2)))}"
    return "[" + "; ".join(" ".join(format_number(value) for value in row) for row in matrix) + "]"
