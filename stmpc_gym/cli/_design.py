"""The design command."""

import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
from typer import Option

from stmpc_gym._sheets import Sheet, as_csv, as_markdown, as_text, figure
from stmpc_gym._storage import require_free, write_bytes
from stmpc_gym._types import FloatArray
from stmpc_gym.cli import _options as options
from stmpc_gym.cli._options import Format
from stmpc_gym.scenario import Scenario

if TYPE_CHECKING:
    from stmpc_gym.design import Certificate


def design(
    scenario: options.ScenarioName,
    alpha: options.Alpha = None,
    max_wait: options.MaxWait = None,
    output: options.OutputFormat = Format.table,
    out: Annotated[
        Path | None,
        Option(metavar="FILE", help="Write the lookup tables as JSON; in a folder, as design.json."),
    ] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Show the MPC's gain tables and what is proven about them."""
    loaded = options.load(scenario, alpha, None, max_wait)
    from stmpc_gym.design import certify
    from stmpc_gym.design._certificates import FORMAT_VERSION

    if out and (out.is_dir() or not out.suffix):
        out /= "design.json"
    require_free([out] if out else [], overwrite)
    certificate = certify(loaded)
    document = (
        json.dumps(certificate.to_dict(), allow_nan=False) + "\n" if out or output is Format.json else ""
    )
    if output is Format.json:
        print(document, end="")
    elif output is Format.csv:
        header = ["loop", "period", "epsilon", "wait", "matrix", "row", "column", "value"]
        print(as_csv(header, _entries(certificate), FORMAT_VERSION), end="")
    else:
        print(
            (as_text if output is Format.table else as_markdown)(list(_blocks(loaded, certificate))), end=""
        )
    if out:
        write_bytes(out, document.encode())
        print(f"wrote {out}", file=sys.stderr)


def _blocks(scenario: Scenario, certificate: "Certificate") -> Iterator[str | Sheet]:
    from stmpc_gym.design._bound import ASSUMPTIONS
    from stmpc_gym.design._certificates import SCOPE

    period = (
        f"reservation period {certificate.period}" if certificate.period else "a reservation period per loop"
    )
    yield f"Scenario {scenario.name}: {period}.\n{certificate.schedulability}"
    for kind in dict.fromkeys(scenario._kinds):
        loop, copies = certificate.loops[kind], scenario._kinds.count(kind)
        table, others = loop.table, f" and {copies - 1} like it" if copies > 1 else ""
        lines = [
            f"Loop {loop.name}{others}: period {table.period}, epsilon {figure(loop.epsilon)}.",
            loop.statement,
        ]
        reasons: dict[str, list[str]] = {}
        for wait, reason in loop.refused_periods.items():
            reasons.setdefault(reason, []).append(str(wait))
        yield "\n".join(
            lines + [f"Period {', '.join(waits)} is refused: {why}." for why, waits in reasons.items()]
        )
        rows = [
            [str(wait), figure(loop.alpha / wait), _matrix(L), _matrix(P)]
            for wait, L, P in zip(table.waits, table.L, table.P, strict=True)
        ]
        yield Sheet(["wait", "alpha/wait", "L", "P"], rows, labels=4)
    yield SCOPE
    yield f"Long-run lower bound: {figure(certificate.lower_bound)}.\n{ASSUMPTIONS}"


def _matrix(matrix: FloatArray) -> str:
    if matrix.size == 1:
        return figure(matrix.item())
    if matrix.size > 8:
        return f"{len(matrix)} x {matrix.shape[1]}, norm {figure(float(np.linalg.norm(matrix, 2)))}"
    return "[" + "; ".join(" ".join(figure(value) for value in row) for row in matrix) + "]"


def _entries(certificate: "Certificate") -> Iterator[list[object]]:
    for loop in certificate.loops:
        table = loop.table
        for name, stack in (("L", table.L), ("P", table.P)):
            for (index, row, column), value in np.ndenumerate(stack):
                yield [
                    loop.name,
                    table.period,
                    loop.epsilon,
                    table.waits[index],
                    name,
                    row + 1,
                    column + 1,
                    float(value),
                ]
