"""The least long-run cost of one loop that pays a price per sample, and is told its noise's regime.

With P the cost-to-go of a sample in every slot, the relative value of a sample x is x'Px + r(x). What is
left, r, varies slowly, and is found by value iteration on a grid. Beyond the grid it is taken to stop
growing.
"""

from typing import NamedTuple

import numpy as np
import scipy  # which loads its parts when they are first used
from scipy.linalg import solve_discrete_lyapunov

from stmpc_gym._support.types import FloatArray, IntArray
from stmpc_gym.design._designer import Designer
from stmpc_gym.design._riccati import inner

_REACH = 5.0  # of the grid, in standard deviations of a sample
_ITERATIONS, _TOLERANCE = 200, 1e-4


class Regimes(NamedTuple):
    """A loop's noise as a Markov chain: one regime, or calm and rough."""

    shares: FloatArray  # (regimes,) in the long run
    chain: FloatArray  # (longest wait + 1, regimes, regimes) from one to another over so many slots
    W: FloatArray  # (regimes, longest wait + 1, states, states) expected, from each regime

    @classmethod
    def of(cls, designer: Designer) -> "Regimes":
        gusts, model, longest = designer.loop.gusts, designer.model, int(designer.waits[-1])
        if not gusts:
            return cls(np.ones(1), np.ones((longest + 1, 1, 1)), designer.lifted.W[None])
        step = np.array([[1 - gusts.to_rough, gusts.to_rough], [gusts.to_calm, 1 - gusts.to_calm]])
        chain = np.array([np.linalg.matrix_power(step, slots) for slots in range(longest + 1)])
        W = np.zeros((2, longest + 1, model.states, model.states))
        gusty = _covariance(designer, designer.loop.noise_variance)
        for slots, levels in enumerate(chain[:-1] @ gusts.levels):
            W[:, slots + 1] = (
                model.A @ W[:, slots] @ model.A.T + model.W + (levels - 1)[:, None, None] * gusty
            )
        return cls(np.array([1 - gusts.rough_share, gusts.rough_share]), chain, W)


class Relaxed:
    """As if the input could change in every slot, which is what `lower_bound` assumes."""

    def __init__(self, designer: Designer) -> None:
        regimes, model, waits, P = Regimes.of(designer), designer.model, designer.waits, designer.riccati(1)
        self.costs = designer.loop.alpha / waits + designer.estimation_cost(regimes.W)  # (regimes, waits)
        self._waits = waits
        self.floor, self._chain = float(inner(P, model.W)) + model.floor, regimes.chain[waits]

    def rate(self, price: float) -> float:
        costs, waits = self.costs + price, self._waits
        if len(costs) == 1:
            return self.floor + float((costs / waits).min())
        # With one wait for each regime, its share of the decisions is the chance of leaving the other.
        calm, rough = self._chain[None, :, 1, 0], self._chain[:, None, 0, 1]
        slots = calm * waits[:, None] + rough * waits + 1e-300
        return self.floor + float(((calm * costs[0, :, None] + rough * costs[1]) / slots).min())


class HeldInputs:
    """With any held input, for a plant of one or two states. Each regime has a grid that fits its samples."""

    def __init__(self, designer: Designer, price: float, points: int) -> None:
        regimes, lifted, waits, P = Regimes.of(designer), designer.lifted, designer.waits, designer.riccati(1)
        noise = np.cumsum(inner(designer.model.Q, regimes.W), axis=1)[:, waits - 1] + inner(
            P, regimes.W[:, waits]
        )
        at_rest = designer.loop.alpha / waits + noise + waits * designer.model.floor  # (regimes, waits)
        rates = (at_rest + 2 * price) / waits
        count = np.flatnonzero((rates <= 1.5 * rates.min(axis=1, keepdims=True)).any(axis=0))[-1] + 2
        period = designer.best_period(price)
        count = max(count, np.searchsorted(waits, period) + 2)
        self._waits, at_rest = waits[:count], at_rest[:, :count]  # longer ones are never chosen
        L, values = designer.gains(self._waits, 1)
        closed = lifted.closed_loop(self._waits, L)
        B = lifted.B[self._waits]
        self._chain = regimes.chain[self._waits]
        # Inputs other than -L x cost the square of their distance from it, in these directions.
        root = np.linalg.cholesky(lifted.R[self._waits] + B.mT @ P @ B).mT
        directions, lengths, turn = np.linalg.svd(B @ np.linalg.inv(root), full_matrices=False)
        self._grids = [
            _Grid(designer, regimes.W[r], self._waits, at_rest[r] + price, points)
            for r in range(len(at_rest))
        ]
        self._noise = [
            grid.noise_spectra(designer, self._waits, regime) for regime, grid in enumerate(self._grids)
        ]
        self._costs = [
            rest[:, None] + np.einsum("ip,wij,jp->wp", g.states, values - P, g.states)
            for rest, g in zip(at_rest, self._grids, strict=True)
        ]
        self._means = [closed @ grid.states for grid in self._grids]  # (waits, states, points)
        self._pushes = directions * lengths[:, None]  # (waits, states, directions)
        self._shifts = [np.zeros((len(self._waits), lengths.shape[1], grid.size)) for grid in self._grids]
        # L counts on a sample in every slot. Where none comes that soon, the best input can lie beyond a
        # ridge from it, so the search may also start from the gains of the best period.
        towards = turn @ root @ (L - designer.gains(self._waits, period)[0])
        self._periodic = [towards @ grid.states for grid in self._grids]
        self._r = [np.zeros(grid.size) for grid in self._grids]
        self._rate = float(regimes.shares @ rates.min(axis=1))

    def rate(self, price: float) -> float:
        """The least cost per slot. The values of the last call are its start."""
        for _ in range(_ITERATIONS):
            ahead = [
                grid.smoothed(r, spectra)
                for grid, r, spectra in zip(self._grids, self._r, self._noise, strict=True)
            ]
            equations, changes, unrest = np.zeros((len(ahead), len(ahead))), np.zeros(len(ahead)), 0.0
            for regime, grid in enumerate(self._grids):
                values = (
                    self._improved(regime, ahead)
                    + self._costs[regime]
                    + price
                    - self._rate * self._waits[:, None]
                )
                best, change = values.argmin(axis=0), values.min(axis=0) - self._r[regime]
                changes[regime] = grid.weights @ change
                equations[regime, 0] = grid.weights @ self._waits[best]
                if len(ahead) == 2:  # the regimes mix slowly, so the gap between them is solved for
                    equations[regime, 1] = (regime == 1) - grid.weights @ self._chain[best, regime, 1]
                unrest += grid.weights @ np.abs(change) / equations[regime, 0]
                self._r[regime] += change - changes[regime]
            step = np.linalg.lstsq(equations, changes)[0]
            self._rate += float(step[0])
            self._r[-1] += step[1:].sum()
            if unrest <= _TOLERANCE * abs(self._rate):
                break
        return self._rate

    def _improved(self, regime: int, ahead: list[FloatArray]) -> FloatArray:
        """What each wait's input costs from each point. The inputs then take a Newton step."""
        shifts, pushes = self._shifts[regime], self._pushes

        def future(states: FloatArray) -> FloatArray:
            return sum(
                grid.look_up(own[regime], states) for grid, own in zip(self._grids, ahead, strict=True)
            )  # type: ignore[return-value]

        starts = shifts, self._periodic[regime]
        futures = [future(self._means[regime] + pushes @ start) for start in starts]
        own, other = (f + (start**2).sum(axis=1) for f, start in zip(futures, starts, strict=True))
        shifts[:], here = (
            np.where((other < own)[:, None], *starts[::-1]),
            np.where(other < own, *futures[::-1]),
        )
        means = self._means[regime] + pushes @ shifts
        value = here + (shifts**2).sum(axis=1)
        for direction in range(shifts.shape[1]):
            push = pushes[:, :, direction, None]
            h = 1 / (np.abs(self._grids[regime].to_cells @ push).max(axis=1) + 1e-12)  # one cell
            up, down = future(means + h[:, None] * push), future(means - h[:, None] * push)
            slope = (up - down) / (2 * h) + 2 * shifts[:, direction]
            bend = np.maximum(up - 2 * here + down, 0) / h**2 + 2
            shifts[:, direction] -= np.clip(0.8 * slope / bend, -3 * h, 3 * h)
        return value


class _Grid:
    def __init__(
        self, designer: Designer, W: FloatArray, waits: np.ndarray, costs: FloatArray, points: int
    ) -> None:
        period = min(
            (p for p in designer.rates if p <= max(waits[-1], min(designer.rates))),
            key=lambda p: abs(p - waits[(costs / waits).argmin()]),
        )
        closed = designer.lifted.closed_loop(period, designer.table(period).at(period)[0])
        spread = solve_discrete_lyapunov(closed, (W[period] + W[min(period + 1, len(W) - 1)]) / 2)
        sizes = np.sqrt(spread.diagonal() + 1e-12 * spread.diagonal().max())
        self._shape, n = (points,) * 2 if len(W[0]) == 2 else (8 * points + 1, 1), len(W[0])
        cell = 2 * _REACH * (2 if n == 1 else 1) / (self._shape[0] - 1)
        root = sizes[:, None] * np.linalg.cholesky(spread / np.outer(sizes, sizes) + 1e-3 * np.eye(n)) * cell
        cells = np.indices(self._shape).reshape(2, -1)[:n] - (self._shape[0] - 1) / 2
        self.states, self.to_cells, self.size = root @ cells, np.linalg.inv(root), cells.shape[1]
        self.weights = np.exp(-((cell * cells) ** 2).sum(axis=0) / 2)
        self.weights /= self.weights.sum()
        self._padded = tuple(
            scipy.fft.next_fast_len(3 * size // 2, real=True) if size > 1 else 1 for size in self._shape
        )

    def noise_spectra(self, designer: Designer, waits: np.ndarray, into: int) -> FloatArray:
        """(regimes, waits, ...): the characteristic function of a wait's noise that ends in `into`."""
        loop, model, gusts = designer.loop, designer.model, designer.loop.gusts
        frequencies = np.fft.fftfreq(self._padded[0]), np.fft.rfftfreq(self._padded[1])
        angles = 2 * np.pi * np.array(np.meshgrid(*frequencies, indexing="ij"))[: model.states]
        omega, levels = np.tensordot(self.to_cells.T, angles, 1), np.array(gusts.levels if gusts else [1.0])
        step = Regimes.of(designer).chain[1]
        spectra = [np.eye(len(levels))[into][:, None, None] + 0 * angles[0]]
        for _ in range(waits[-1]):  # back from the wait's last slot
            if model.J is None:
                usual, struck = (
                    np.einsum("i...,ij,j...->...", omega, _covariance(designer, variance), omega) / 2
                    for variance in (loop.noise_variance, loop.impulse_variance)
                )
                slot = np.exp(-levels[:, None, None] * usual) * (
                    1 + loop.impulse_probability * np.expm1(-struck)
                )
            else:
                slot = np.exp(-np.einsum("i...,ij,j...->...", omega, model.W, omega) / 2)
            spectra.append(slot * np.tensordot(step, spectra[-1], 1))
            omega = np.tensordot(model.A.T, omega, 1)
        spectra = np.array(spectra)[waits].swapaxes(0, 1)
        # Interpolation blurs as noise of a sixth of a cell squared would; that is taken off where there is
        # room.
        return np.minimum(spectra * np.exp((angles**2).sum(axis=0) / 12), spectra[..., :1, :1])

    def smoothed(self, r: FloatArray, spectra: FloatArray) -> FloatArray:
        """The expectation of r at each point plus the noise."""
        before = [(padded - size) // 2 for padded, size in zip(self._padded, self._shape, strict=True)]
        widths = [
            (b, padded - size - b) for b, padded, size in zip(before, self._padded, self._shape, strict=True)
        ]
        whole = scipy.fft.irfft2(
            scipy.fft.rfft2(np.pad(r.reshape(self._shape), widths, mode="edge")) * spectra, self._padded
        )
        return np.ascontiguousarray(
            whole[..., before[0] : before[0] + self._shape[0], before[1] : before[1] + self._shape[1]]
        )

    def look_up(self, tables: FloatArray, states: FloatArray) -> FloatArray:
        """Linear interpolation in a table per wait, at (waits, states, points)."""
        cells = np.moveaxis(self.to_cells @ states + (self._shape[0] - 1) / 2, 1, 0)
        places, weights = corners(cells, self._shape)
        return (tables.ravel()[places + self.size * np.arange(len(tables))[:, None]] * weights).sum(axis=0)


def _covariance(designer: Designer, variance: float | FloatArray) -> FloatArray:
    """Of E w, where the entries of w have this variance."""
    return np.pad(
        variance * designer.loop.E @ designer.loop.E.T, (0, designer.model.states - designer.loop.states)
    )


def corners(cells: FloatArray, shape: tuple[int, ...]) -> tuple[IntArray, FloatArray]:
    """The flat indices of the grid points around each position, and their weights: (corners, ...) each.

    `cells`, (axes, ...), counts positions in grid points. Beyond the grid, its edge stands in.
    """
    places, weights = np.zeros((1, *cells.shape[1:]), np.intp), np.ones((1, *cells.shape[1:]), cells.dtype)
    for along, size in zip(cells, shape, strict=False):
        along = np.clip(along, 0, size - 1)
        low = np.minimum(along.astype(np.intp), size - 2)
        share, places = along - low.astype(cells.dtype), places * size + low
        places = np.concatenate([places, places + 1])
        weights = np.concatenate([weights * (1 - share), weights * share])
    return places, weights
