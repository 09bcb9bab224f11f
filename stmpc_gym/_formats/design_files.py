"""Design tables as JSON, CSV, .npz and .mat; docs/formats.md describes each."""

import io
import json
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from stmpc_gym._formats.mat_writer import mat_bytes
from stmpc_gym._support.tables import as_csv

Document = dict[str, Any]


def as_json(document: Document) -> bytes:
    return (json.dumps(document, allow_nan=False) + "\n").encode()


def as_table(document: Document) -> bytes:
    header = ["loop", "period", "epsilon", "wait", "matrix", "row", "column", "value"]
    return as_csv(header, _entries(document), document["format_version"]).encode()


def as_npz(document: Document) -> bytes:
    arrays = _plain(document)
    for index, loop in enumerate(document["loops"]):
        arrays |= {f"{key}_{index}": value for key, value in _plain(loop).items()}
    np.savez(buffer := io.BytesIO(), **arrays)
    return buffer.getvalue()


def as_mat(document: Document) -> bytes:

    def matlab(table: Document) -> Document:
        """Numbers are doubles, and the wait is the last index: L(:, :, k)."""
        values = {
            key: v if isinstance(v, str) or key.endswith("_names") else np.asarray(v, dtype=float)
            for key, v in _plain(table).items()
        }
        return {key: np.moveaxis(np.asarray(v), 0, -1) if np.ndim(v) == 3 else v for key, v in values.items()}

    return mat_bytes(matlab(document) | {"loops": [matlab(loop) for loop in document["loops"]]})


WRITERS: dict[str, Callable[[Document], bytes]] = {
    ".json": as_json,
    ".csv": as_table,
    ".npz": as_npz,
    ".mat": as_mat,
}


def _plain(table: Document) -> Document:
    """The entries that an array can hold. A missing number becomes NaN."""
    kept = {key: value for key, value in table.items() if key != "loops" and not isinstance(value, dict)}
    return {
        key: np.array(v, dtype=float) if v is None or key == "value_bounds" else v for key, v in kept.items()
    }


def _entries(document: Document) -> Iterator[list[object]]:
    """The MPC's offsets are alpha / wait and its staleness is 0, so its table has L and P alone."""
    for loop in document["loops"]:
        head = [loop["name"], loop["period"], loop.get("epsilon", "")]
        for name in ("L", "P") if "epsilon" in loop else ("L", "P", "offset", "first_offset", "staleness"):
            stack = np.array(loop[name])
            stack = stack if stack.ndim == 3 else stack[:, None, None]
            for (index, row, column), value in np.ndenumerate(stack):
                wait = index if name == "staleness" else loop["waits"][index]
                yield [*head, wait, name, row + 1, column + 1, float(value)]
