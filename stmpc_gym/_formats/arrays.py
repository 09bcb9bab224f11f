"""Vectors and matrices from lists, .npz files and MATLAB's literals, which are parsed and never run."""

import math
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from stmpc_gym._support.errors import InputError, counted, shown
from stmpc_gym._support.storage import parsing, require_file
from stmpc_gym._support.types import FloatArray
from stmpc_gym._support.values import MAX_MAGNITUDE, real

_COMMENT = re.compile(r"\.\.\.[^\n]*\n?|[%#][^\n]*")  # a continuation ignores the rest of its line too
_NUMBER = r"(?:\d[\d_]*+(?:\.(?![*/^'])\d*+)?|\.\d++)(?:[eEdD][-+]?\d++)?"
_TOKEN = re.compile(rf"([^\S\n]*+)({_NUMBER}|[^\W\d]\w*+|\.[*/^']|[\s\S])")
_BARE_ROWS = rf"[-+]?{_NUMBER}(?:[\s,;]++[-+]?{_NUMBER})++"
_CONSTANTS = {"pi": math.pi, "inf": math.inf, "nan": math.nan, "infinity": math.inf}
_DEEPEST, _WORK = 24, 20_000_000  # nesting; numbers made or multiplied, in all
_END = ""
MAX_STATES = 500  # also inputs and disturbances, per loop


def parse_literal(field: str, literal: str, longest: int) -> FloatArray:
    """A number, a single row as a flat array, or a matrix of at most `longest` rows and columns."""
    text = literal.replace("\N{MINUS SIGN}", "-").replace("\N{RIGHT SINGLE QUOTATION MARK}", "'")
    text = _COMMENT.sub(" ", text.replace("\r\n", "\n").replace("\r", "\n")).strip()
    text = re.sub(r"^\w++\s*+=", "", text).strip().rstrip("; \n")
    if len(text) > 40 * longest**2:
        raise InputError(
            f"{field} is too long for a matrix within the limit of {longest:,} rows and columns."
        )
    _refuse_decimal_commas(field, text)
    if re.fullmatch(_BARE_ROWS, text):
        raise InputError(f"{field} has rows of numbers without brackets. Put [ before them and ] after them.")
    parser = _Parser(field, text, longest)
    with np.errstate(all="ignore"):
        value = parser.whole()
    return np.array(value[0] if np.ndim(value) and len(value) == 1 else value, dtype=float)


def _refuse_decimal_commas(field: str, text: str) -> None:
    """ "1,0" separates entries, unless the row also separates by blanks or the digits read as decimals."""
    for line in re.split(r"[;\n\[\]]", re.sub(r"\([^()\[\]]*+\)", "()", text)):
        if re.search(r"\d,\d", line) and ("[" not in text or re.search(r"\d,?\s++[-+]?[.\d]|\d,0\d", line)):
            raise InputError(
                f"{field} has the row {shown(line.strip())}, where a comma may be a decimal comma. "
                "Write decimals with a point, and separate all entries in the same way."
            )


class _Parser:
    """Recursive descent. A value is a float or a two-dimensional array. In a row, blanks separate entries."""

    def __init__(self, field: str, text: str, longest: int) -> None:
        self._field, self._longest, self._work, self._depth = field, longest, 0, 0
        self._tokens, self._place = [*_TOKEN.findall(text), ("", _END), ("", _END)], 0

    def whole(self) -> Any:
        value = self._range(in_row=False)
        self._expect(_END)
        return value

    def _range(self, in_row: bool) -> Any:
        parts = [self._sum(in_row)]
        while len(parts) < 3 and self._accept(":"):
            parts.append(self._sum(in_row))
        if len(parts) == 1:
            return parts[0]
        first, *step, last = map(self._scalar, parts)
        stride = np.float64(step[0] if step else 1)
        return first + stride * np.arange(self._size(np.floor((last - first) / stride + 1e-10) + 1))[None]

    def _sum(self, in_row: bool) -> Any:
        value = self._product(in_row)
        while self._peek() in ("+", "-"):
            if in_row and self._tokens[self._place][0] and not self._tokens[self._place + 1][0]:
                break  # [1 -2] has two entries
            value = self._combine(self._take(), value, self._product(in_row))
        return value

    def _product(self, in_row: bool) -> Any:
        value = self._signed(self._power, in_row)
        while self._peek() in ("*", "/", ".*", "./"):
            value = self._combine(self._take(), value, self._signed(self._power, in_row))
        return value

    def _signed(self, rest: Callable[[bool], Any], in_row: bool) -> Any:
        negative = False
        while self._peek() in ("+", "-"):
            negative ^= self._take() == "-"
        return self._made(-rest(in_row)) if negative else rest(in_row)

    def _power(self, in_row: bool) -> Any:
        value = self._atom(in_row)
        while (symbol := self._peek()) in ("'", ".'", "^", ".^"):
            self._take()
            if "'" in symbol:
                value = np.transpose(value)
            else:
                value = self._combine(symbol, value, self._signed(self._atom, in_row))
        return value

    def _atom(self, in_row: bool) -> Any:
        token = self._take()
        if token[:1].isdecimal() or (token[:1] == "." and token[1:2].isdecimal()):
            try:
                return np.float64(float(token.lower().replace("d", "e")))
            except ValueError:
                raise self._unexpected(token) from None
        if token.lower() in _CONSTANTS:
            return np.float64(_CONSTANTS[token.lower()])
        if token not in ("(", "[", *_FUNCTIONS):
            raise self._unexpected(token)
        self._depth += 1
        if self._depth > _DEEPEST:
            raise InputError(f"{self._field} is nested deeper than the limit of {_DEEPEST} levels.")
        if token == "[":
            value = self._rows()
        elif token == "(":
            value = self._range(in_row=False)
            self._expect(")")
        else:
            value = self._call(token)
        self._depth -= 1
        return value

    def _rows(self) -> Any:
        rows: list[list[Any]] = [[]]
        while not self._accept("]"):
            if self._accept(";") or self._accept("\n"):
                rows += [[]] if rows[-1] else []
                continue
            rows[-1].append(self._range(in_row=True))
            self._size(max(len(rows), len(rows[-1])))
            if not (self._accept(",") or self._tokens[self._place][0] or self._peek() in ("]", ";", "\n")):
                raise self._unexpected(self._peek())
        blocks = [self._side_by_side(row) for row in rows if any(map(np.size, row))]
        for number, block in enumerate(blocks):
            if block.shape[1] != blocks[0].shape[1]:
                raise InputError(
                    f"{self._field} has {counted(blocks[0].shape[1], 'number')} in row 1, but "
                    f"{block.shape[1]} in "
                    f"row {number + 1}. Rows must be equally long, and decimals take a point, not a comma."
                )
        self._size(sum(map(len, blocks)))
        return self._made(np.vstack(blocks)) if blocks else np.empty((0, 0))

    def _side_by_side(self, row: list[Any]) -> FloatArray:
        if all(isinstance(entry, float) for entry in row):
            return np.array([row])
        blocks = [np.atleast_2d(entry) for entry in row if np.size(entry)]
        if len(set(map(len, blocks))) > 1:
            raise InputError(f"{self._field} sets blocks of different heights side by side.")
        self._size(sum(block.shape[1] for block in blocks))
        return np.hstack(blocks)

    def _call(self, name: str) -> Any:
        self._expect("(")
        arguments = [np.atleast_2d(self._range(in_row=False))]
        while self._accept(","):
            arguments.append(np.atleast_2d(self._range(in_row=False)))
        self._expect(")")
        first, count = arguments[0], len(arguments)
        if name in _FILLED and (count == 2 or (count == 1 and first.size <= 2)) and first.size:
            sizes = [self._size(self._scalar(size)) for size in (first.ravel() if count == 1 else arguments)]
            return self._made(_FILLED[name]((sizes[0], sizes[-1])))
        if name in _PER_ENTRY and count == 1:
            return self._made(_PER_ENTRY[name](first))
        if name == "diag" and count <= 2:
            shift = self._scalar(arguments[1]) if count == 2 else 0
            shift = self._size(abs(shift)) * (-1 if shift < 0 else 1)
            return self._made(
                np.diag(first.ravel(), shift) if 1 in first.shape else np.diag(first, shift)[:, None]
            )
        if name == "blkdiag":
            from scipy.linalg import block_diag

            self._size(np.sum([block.shape for block in arguments], axis=0).max())
            return self._made(block_diag(*arguments))
        raise InputError(
            f"{self._field} calls {name} with {counted(count, 'argument')} that it does not take."
        )

    def _combine(self, symbol: str, left: Any, right: Any) -> Any:
        scalars = np.size(left) == 1, np.size(right) == 1
        if (symbol == "/" and not scalars[1]) or (symbol == "^" and not all(scalars)):
            raise InputError(
                f"{self._field} applies {symbol} to a matrix. Write the result out, or use .{symbol}"
            )
        try:
            if symbol == "*" and not any(scalars):
                self._work += np.size(left) * right.shape[1] // 100
                return self._made(left @ right)
            return self._made(_OPERATORS[symbol[-1]](left, right))
        except InputError:
            raise
        except ValueError:
            sizes = (" x ".join(map(str, np.shape(side))) for side in (left, right))
            raise InputError(
                f"{self._field} applies {symbol} to matrices of sizes {' and '.join(sizes)}."
            ) from None

    def _made(self, value: Any) -> Any:
        self._work += np.size(value) + 20
        self._size(max(np.shape(value), default=1))
        if self._work > _WORK:
            raise InputError(f"{self._field} takes too much arithmetic. Write the result out.")
        return value

    def _size(self, size: float) -> int:
        if not 0 <= size <= self._longest or size % 1:
            raise InputError(
                f"{self._field} has a size of {size:g}; the limit is {self._longest:,} whole rows and "
                "columns."
            )
        return int(size)

    def _scalar(self, value: Any) -> float:
        if np.size(value) != 1:
            raise InputError(f"{self._field} has a matrix where a single number belongs.")
        return float(np.ravel(value)[0])

    def _peek(self) -> str:
        return str(self._tokens[self._place][1])

    def _take(self) -> str:
        token = self._peek()
        self._place += token != _END
        return token

    def _accept(self, token: str) -> bool:
        return self._peek() == token and self._take() == token

    def _expect(self, token: str) -> None:
        if not self._accept(token):
            raise self._unexpected(self._peek())

    def _unexpected(self, token: str) -> InputError:
        if token == _END:
            return InputError(f"{self._field} ends too early. Is a number or a bracket missing?")
        return InputError(
            f"an entry of {self._field} is {shown(token)}, but must be a real number. Variables are not "
            f"known here, and the functions are {', '.join(_FUNCTIONS)}."
        )


_OPERATORS: dict[str, Any] = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_FILLED: dict[str, Any] = {"eye": lambda shape: np.eye(*shape), "zeros": np.zeros, "ones": np.ones}
_PER_ENTRY: dict[str, Any] = {"sqrt": np.sqrt, "exp": np.exp, "sin": np.sin, "cos": np.cos}
_FUNCTIONS = (*_FILLED, "diag", "blkdiag", *_PER_ENTRY)


def array(field: str, value: Any, longest: int = MAX_STATES, *, infinite: bool = False) -> FloatArray:
    """A finite real number, vector or matrix, from lists, an array, a sparse matrix or a MATLAB literal."""
    if isinstance(value, str):
        value = parse_literal(field, value, longest)
    if hasattr(value, "shape"):
        check_shape(field, value.shape, longest)
        result = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
        if result.dtype.kind == "c" and not result.imag.any():
            result = result.real
        if result.dtype.kind not in "biuf":
            raise InputError(f"{field} holds {result.dtype} values, but must hold real numbers.")
    else:
        result = _from_lists(field, value, longest)
    result = np.array(result, dtype=np.float64, order="C")
    if result.size == 0:
        raise InputError(f"{field} is empty.")
    bounded = np.where(np.isinf(result), 0.0, result) if infinite else result
    if not np.isfinite(bounded).all():
        raise InputError(f"{field} holds NaN or infinity. Every entry must be finite.")
    if np.abs(bounded).max() > MAX_MAGNITUDE:
        raise InputError(f"{field} has an entry beyond the limit of {MAX_MAGNITUDE:g}. Use other units.")
    result += 0.0  # -0.0 becomes 0.0, so that equal arrays have equal bytes
    return result


def check_shape(field: str, shape: tuple[int, ...], longest: int = MAX_STATES) -> None:
    if len(shape) > 2:
        raise InputError(f"{field} has {len(shape)} dimensions, but a matrix has two.")
    if max(shape, default=0) > longest:
        raise InputError(f"{field} is {size(shape)}; the limit is {longest:,} rows and columns.")


def size(shape: tuple[int, ...]) -> str:
    if len(shape) == 2:
        return f"{shape[0]} x {shape[1]}"
    return f"a flat list of {counted(shape[0], 'number')}" if shape else "a single number"


def _from_lists(field: str, value: Any, longest: int) -> FloatArray:
    sequences: Any = list | tuple | range | np.ndarray
    if not isinstance(value, sequences):
        return np.array(real(field, value))
    check_shape(field, (len(value),), longest)
    entry = f"an entry of {field}"
    if not any(isinstance(row, sequences) for row in value):
        return np.array([real(entry, item) for item in value])
    for index, row in enumerate(value):
        if not isinstance(row, sequences):
            raise InputError(f"{field} mixes rows and bare numbers. Write each row as a list.")
        if len(row) != len(value[0]):
            raise InputError(
                f"{field} has {counted(len(value[0]), 'number')} in row 1, but {len(row)} in row "
                f"{index + 1}. Rows must be equally long, and decimals take a point, not a comma."
            )
    check_shape(field, (len(value), len(value[0])), longest)
    return np.array([[real(entry, item) for item in row] for row in value])


@contextmanager
def open_npz(path: Path, max_bytes: int) -> Iterator[np.lib.npyio.NpzFile]:
    """Open a .npz file that unpacks to at most `max_bytes`. Pickles in it are never loaded."""
    require_file(path, max_bytes)
    with parsing("a .npz file of plain arrays"):
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > max_bytes:
                raise InputError(f"the file unpacks to more than the limit of {max_bytes >> 20} MiB.")
        with np.load(path, allow_pickle=False) as arrays:
            yield arrays
