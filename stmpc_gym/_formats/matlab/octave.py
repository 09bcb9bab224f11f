"""Octave's text format, which is what its `save` writes by default."""

import math
import re
from typing import Any

import numpy as np

from stmpc_gym._formats.arrays import MAX_STATES
from stmpc_gym._formats.matlab import CLASS, Other
from stmpc_gym._support.errors import InputError, shown
from stmpc_gym._support.values import MAX_NESTING, TOO_DEEP

_NAME = re.compile(r"^[#%] name: *(.*)\n[#%] type: *(?:global )?(.*)\n?", re.MULTILINE)
_KEY = re.compile(r"[#%] ([\w ,]++)(?:: *(.*))?\n?")
_NUMERIC = re.compile(r"(float |u?int\d+ |sparse |bool |null_|diagonal |permutation )*(matrix|scalar|bool)")
_FLAT = re.compile(r".*complex.*|inline function|onCleanup|object|octave_java|<unknown type>")
_MOST_NUMBERS = 2**25  # in all matrices together, zeros included


def parse_octave(text: str) -> dict[str, Any]:
    reader, workspace = _Reader(text.replace("\r\n", "\n").replace("\r", "\n")), {}
    while reader.has_more():
        name, value = reader.variable(0)
        workspace[name] = value
    return workspace


class _Reader:
    def __init__(self, text: str) -> None:
        self._text, self._place, self._numbers = text, 0, 0

    def has_more(self) -> bool:
        return _NAME.search(self._text, self._place) is not None

    def variable(self, depth: int) -> tuple[str, Any]:
        if depth > 4 * MAX_NESTING:
            raise InputError(TOO_DEEP)
        if not (head := _NAME.search(self._text, self._place)):
            raise InputError("the file is damaged: it ends in the middle of a struct or a cell array.")
        name, kind, self._place = head[1].strip(), head[2].strip(), head.end()
        try:
            return name, self._value(kind, depth)
        except InputError:
            raise
        except (ValueError, KeyError, IndexError, OverflowError) as error:
            line = self._text.count("\n", 0, head.start()) + 1
            raise InputError(
                f"the file is damaged in the {shown(kind)} {shown(name)} at line {line} ({error})."
            ) from None

    def _value(self, kind: str, depth: int) -> Any:
        if kind.endswith("string"):
            return self._string()
        if kind == "function handle":
            return self._handle(depth)
        if kind == "lazy_index":  # what find returns
            return self.variable(depth + 1)[1]
        keys = self._keys()
        if "ndims" in keys:
            shape = tuple(map(int, self._line().split()))
            keys |= self._keys()
        else:
            shape = (int(keys.get("rows", 1)), int(keys.get("columns", 1)))
        if not 2 <= len(shape) <= 64 or min(shape) < 0:
            raise ValueError("its size makes no sense")
        if kind == "cell":
            items = [self.variable(depth + 1)[1] for _ in range(math.prod(shape))]
            return [items[row :: shape[0]] for row in range(min(shape[0], len(items)))]
        if kind in ("scalar struct", "struct", "class"):
            fields = dict(self.variable(depth + 1) for _ in range(int(keys["length"])))
            if kind != "scalar struct":  # each field is a cell array, with an entry per element
                if any(not isinstance(f, list) or [*map(len, f)] != [1] for f in fields.values()):
                    return Other(f"{keys.get('classname', 'struct')} array")
                fields = {name: field[0][0] for name, field in fields.items()}
            return fields | {CLASS: keys["classname"]} if kind == "class" else fields
        following = _NAME.search(self._text, self._place)
        start, self._place = self._place, following.start() if following else len(self._text)
        if not (_NUMERIC.fullmatch(kind) or kind.endswith("range")):
            if not _FLAT.fullmatch(kind):  # the variables that follow may be parts of it
                raise InputError(
                    f"it holds an Octave {shown(kind)}, whose layout is not known here. Save the plant "
                    "without it, or with -v7."
                )
            return Other(kind)
        if len(shape) > 2 or max(shape) > MAX_STATES or self._numbers > _MOST_NUMBERS:
            return Other("matrix", shape, "the file holds too many matrices before it")
        words = re.sub(r"(?m)^[#%].*", "", self._text[start : self._place]).replace("NA", "nan").split()
        matrix = _matrix(kind, keys, shape, np.array(words, dtype=float))
        self._numbers += np.size(matrix) if isinstance(matrix, np.ndarray) else 0
        return matrix

    def _keys(self) -> dict[str, str]:
        keys = {}
        while (key := _KEY.match(self._text, self._place)) and key[1] != "name":
            keys[key[1]], self._place = (key[2] or "").strip(), key.end()
        return keys

    def _line(self) -> str:
        end = self._text.find("\n", self._place) + 1 or len(self._text)
        line, self._place = self._text[self._place : end], end
        return line

    def _string(self) -> Any:
        """Its lengths are heeded, since its text may look like the start of a variable."""
        rows = []
        while (key := _KEY.match(self._text, self._place)) and key[1] in ("elements", "length"):
            length = max(int(key[2] or ""), 0) if key[1] == "length" else -1
            self._place = key.end() + length + 1
            rows += [self._text[key.end() : key.end() + length]] * (length >= 0)
        return "".join(rows) if len(rows) < 2 else Other("char matrix")

    def _handle(self, depth: int) -> Other:
        """The variables that a function has captured are not the workspace's."""
        self._keys()
        if self._line().strip() == "@<anonymous>":
            self._line()
            for _ in range(int(self._keys().get("length", 0))):
                self.variable(depth + 1)
        else:  # the handle of a local function lists the functions around it
            keys = self._keys()
            for _ in range(int(keys.get("rows", 0)) * int(keys.get("columns", 0))):
                self.variable(depth + 1)
        return Other("function handle")


def _matrix(kind: str, keys: dict[str, str], shape: tuple[int, ...], numbers: np.ndarray) -> Any:
    if kind.endswith("range"):
        first, last, step = numbers[:3].tolist()
        count = max(math.floor((last - first) / step + 1e-10) + 1, 0) if step else 0
        return first + step * np.arange(count)[None] if count <= MAX_STATES else Other("matrix", (1, count))
    matrix = np.zeros(shape)
    if "sparse" in kind:
        rows, columns, values = numbers.reshape(int(keys["nnz"]), 3).T
        matrix[_indices(rows), _indices(columns)] = values
    elif "diagonal" in kind:
        matrix[np.diag_indices(min(shape))] = numbers.reshape(min(shape))
    elif "permutation" in kind:
        if len(numbers) > MAX_STATES:
            return Other("matrix", (len(numbers),) * 2)
        matrix = np.eye(len(numbers))[_indices(numbers)]
        return matrix.T if keys["orient"] == "c" else matrix
    else:
        matrix = numbers.reshape(shape, order="F" if "ndims" in keys else "C")
    return matrix


def _indices(numbers: np.ndarray) -> np.ndarray:
    if not ((numbers >= 1) & (numbers <= MAX_STATES)).all():
        raise ValueError("an index is out of range")
    return numbers.astype(int) - 1
