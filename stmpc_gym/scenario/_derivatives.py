"""The Jacobian of a user's function, in any units and any precision, with a check on its own error.

No step size suits every function: too long a step meets its curvature, and too short a one its rounding. So
each slope is taken at every power of two, each with the error that rounding allows it. From the shortest step
upward, they count for as long as they all agree, and the most precise of those is kept (Lepski's rule).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from stmpc_gym._support.types import FloatArray

_TOLERANCE = 3e-3  # of a slope's error bound, which is about three times its usual error
_FINE = 1e-3  # stairs narrower than this share of the variable are rounding, and wider ones are meant


class _Slope(NamedTuple):
    value: float
    error: float
    spread: float  # between neighbouring steps
    reach: float  # the step at which agreement ended; 0 if it never did

    @property
    def margin(self) -> float:
        return 3 * self.error + 4 * self.spread


def jacobian(
    f: Callable[[FloatArray], FloatArray], point: FloatArray, rows: Sequence[str], columns: Sequence[str]
) -> tuple[FloatArray, list[str]]:
    """The slopes of f at `point`, and in words each entry that has none. f gives NaN where it fails."""
    centre, matrix, complaints = f(point), np.zeros((len(rows), len(point))), []
    for j, unit in enumerate(np.eye(len(point))):
        size, scale = abs(point[j]), max(abs(point[j]), 1.0)
        steps = 2.0 ** np.arange(np.floor(np.log2(max(size * 2.0**-44, 2.0**-64))), np.log2(scale) + 17)
        up, down = (np.array([f(point + side * step * unit) for step in steps]) for side in (1, -1))
        for i in np.flatnonzero(((up != centre) | (down != centre)).any(axis=0)).tolist():
            line = _Line(lambda t: f(point + t * unit)[i], size, steps, up[:, i], down[:, i])  # noqa: B023
            with np.errstate(all="ignore"):
                matrix[i, j], complaint = line.slope(centre[i])
            if complaint:
                complaints.append(f"{rows[i]} {complaint.format(columns[j])}")
    return matrix + 0.0, complaints


class _Line:
    """One output along one variable: at plus and minus each step, and anywhere else through `along`."""

    def __init__(
        self,
        along: Callable[[float], float],
        size: float,
        steps: FloatArray,
        up: FloatArray,
        down: FloatArray,
    ) -> None:
        self._along, self._size, self._steps, self._up, self._down = along, size, steps, up, down
        known = np.append(up, down)[np.isfinite(np.append(up, down))]
        with np.errstate(over="ignore"):
            self._eps = 2.0**-23 if np.array_equal(known, known.astype(np.float32)) else 2.0**-52
        self._hidden = 0.0  # rounding that the values do not show, as in (300 + x) - 300
        self._stair = 0.0  # the width of stairs that are meant, as in int(x)

    def slope(self, centre: float) -> tuple[float, str]:
        """The slope, and what is wrong with it, with {} for the variable."""
        h, up, down = self._steps, self._up, self._down
        if not np.isfinite([up[:5], down[:5]]).all():
            return np.nan, ""
        right, left = (
            self._agreed(side * (8 * np.diff(f)[:-1] - 2 * np.diff(f)[1:]) / (4 * h[:-2]), 5, f)
            for side, f in ((1, up), (-1, down))
        )
        near = np.searchsorted(h, 1e-4 * max(self._size, 1.0))
        least = 100 * self._rounding(up)[0] + 1e-9 * np.nan_to_num(abs(up[near] - down[near]))
        if any(abs(f[0] - centre) > max(least, 1.5 / 16 * abs(f[4] - centre)) for f in (up, down)):
            if all(
                side.margin <= 0.1 * abs(side.value) or abs(side.value) * h[0] < least / 100
                for side in (left, right)
            ):
                return (_or_zero(left) + _or_zero(right)) / 2, "jumps with {}"
            return (up[near] - down[near]) / (2 * h[near]), "has an infinite slope in {}"
        if abs(right.value - left.value) > max(right.margin + left.margin, 1e-3 * abs(right.value)):
            sides = _or_zero(left), _or_zero(right)
            return sum(sides) / 2, f"has a corner in {{}}, with the slopes {sides[0]:.4g} and {sides[1]:.4g}"
        rise = up - down
        central = self._agreed((8 * rise[:-2] - rise[1:-1]) / (12 * h[:-2]), 1.5, np.fmax(abs(up), abs(down)))
        if not _or_zero(central):
            return (
                0.0,
                f"moves with {{}} only in stairs, about {self._stair:.1g} apart" if self._stair else "",
            )
        if (share := (central.error + central.spread / 4) / abs(central.value)) > _TOLERANCE:
            return central.value, f"has a slope in {{}} that rounding leaves {share:.1%} uncertain"
        return central.value, ""

    def _rounding(self, values: FloatArray) -> FloatArray:
        """Per step: of the values, and of the variable."""
        secants = np.nan_to_num(np.abs(np.diff(values, prepend=values[0])) / (self._steps / 2))
        return self._eps * (np.abs(values) + secants * (self._size + self._steps)) + self._hidden

    def _agreed(self, slopes: FloatArray, gain: float, values: FloatArray) -> _Slope:
        """`gain` is how much an estimate magnifies the rounding of the values."""
        for _ in range(8):
            errors = gain * np.fmax.accumulate(self._rounding(values))[2:] / self._steps[:-2]
            agree = np.maximum.accumulate(slopes - errors) <= np.minimum.accumulate(slopes + errors)
            end = len(slopes) if agree.all() else int(agree.argmin())
            best = max(end - 2, 0) - int(errors[max(end - 2, 0) :: -1].argmin())
            reach = 4 * self._steps[end] if end < len(slopes) else 0.0
            result = _Slope(slopes[best], errors[best], abs(slopes[best + 1] - slopes[best]), reach)
            if not reach:
                break
            # Agreement also ends where rounding is worse than was thought. The function then has stairs.
            jump, height = self._jump(2 * reach, 4.5 * reach)
            if not jump > self._hidden + 2 * self._eps * height:
                break
            if jump < 2.0**-21 * height:
                self._eps = 2 * jump / height
            elif reach <= 4 * _FINE * max(self._size, 1.0):
                self._hidden = 1.5 * jump
            else:
                self._stair = reach / 4
                break
        return result

    def _jump(self, start: float, stop: float) -> tuple[float, float]:
        """The jump that following the steepest rise or fall ends at, and the size of the values there."""
        jumps = []
        for sign in (1, -1):
            (a, low), (b, high) = ((t, sign * self._along(t)) for t in (start, stop))
            slope = (high - low) / (b - a)
            while b - a > 2.0**-48 * stop + 2.0**-51 * self._size:
                middle = (a + b) / 2
                value = sign * self._along(middle)
                a, low, b, high = (
                    (a, low, middle, value) if value - low > high - value else (middle, value, b, high)
                )
            jumps.append((abs(high - low - slope * (b - a)), max(abs(low), abs(high))))
        return max(jumps)


def _or_zero(slope: _Slope) -> float:
    return slope.value if abs(slope.value) > slope.margin else 0.0
