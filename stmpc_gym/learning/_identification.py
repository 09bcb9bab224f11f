"""System identification: one loop's model, by robust least squares on what the observations show of it.

Between samples, a loop's prediction follows x' = A x + B u without any noise. So A and B are read off the
predictions, the noise off the samples' distance from them, the weights off the costs, and the gains off the
inputs. Trips and clipped inputs follow none of these laws, and count as outliers.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares

from stmpc_gym._support.types import BoolArray, FloatArray, IntArray

_ROWS = 3000  # that one regression uses at most
MOST_STATES = 24  # of a loop. The time of its fit grows with about their fifth power
_FEW_STATES = 4  # up to which the dynamics are fitted to the steps themselves
_LENGTHS = 6  # of steps, the commonest, to which those of a larger plant are fitted
_HUGE = 1e12  # the powers of an unstable plant stop growing here


class Steps(NamedTuple):
    """What each step of the environments showed of one loop. All have a row per step."""

    x: FloatArray  # (steps, states), its prediction before the step
    u: FloatArray  # (steps, inputs), as held during the step
    next_x: FloatArray
    elapsed: IntArray  # the slots that the step took
    age: IntArray  # of its last sample, before the step
    heard: BoolArray  # whether a sample arrived at the step's end, so that `next_x` is that sample
    surprise: FloatArray  # of that sample
    level: FloatArray  # its mean surprise before the step
    cost: FloatArray  # without the sampling cost
    wait: IntArray  # that it chose in this step; 0 if another loop decided


class LoopModel(NamedTuple):
    """What follows from a sample x, for each wait, and from the noise, for each age of the last sample."""

    stage_costs: FloatArray  # (waits, states, states): x' this x is the cost during the wait
    transitions: FloatArray  # (waits, states, states): this x is the prediction at its end
    covariances: FloatArray  # (ages, states, states), of the prediction's error
    error_costs: FloatArray  # (ages,), what that error has cost so far


def identify(steps: Steps, waits: IntArray, ages: int, generator: np.random.Generator) -> LoopModel:
    """Fit a loop's model, for these waits and so many ages."""
    # Where all that happens falls on every k-th slot, the slots between cannot be known, and need not be.
    tick = int(np.gcd.reduce(np.concatenate([waits, steps.elapsed, steps.age])))
    in_ticks = steps._replace(elapsed=steps.elapsed // tick, age=steps.age // tick, wait=steps.wait // tick)
    model = _identify(in_ticks, waits // tick, (ages - 1) // tick + 1, tick > 1, generator)
    ticks = np.arange(ages) // tick
    return model._replace(covariances=model.covariances[ticks], error_costs=model.error_costs[ticks])


def _identify(
    steps: Steps, waits: IntArray, ages: int, is_coarse: bool, generator: np.random.Generator
) -> LoopModel:
    """If it `is_coarse`, what is called a slot here is several, and noise acts within it."""
    shuffled = generator.permutation(len(steps.x))
    steps = Steps._make(column[shuffled] for column in steps)
    unit = _usual_sizes(steps.x)  # the fits are well conditioned in these units
    steps = steps._replace(x=steps.x / unit, next_x=steps.next_x / unit, u=steps.u / _usual_sizes(steps.u))
    n = len(unit)

    F = _powers(_dynamics(steps), ages)  # F[k] moves the state and the held input on by k slots
    A = F[:, :n, :n]
    W = _noise(steps, F)
    covariances = _sums_before(A @ W @ A.transpose(0, 2, 1))
    summed_covariances = _sums_before(covariances)
    Q = _weights(steps, F[1], summed_covariances, is_coarse * np.trace(W))
    held = np.array([np.vstack([np.eye(n), -_gain(steps, wait)]) for wait in waits])  # from x to (x, u)
    lifted_Q = _sums_before(F.transpose(0, 2, 1) @ Q @ F)[waits]
    return LoopModel(
        stage_costs=held.transpose(0, 2, 1) @ lifted_Q @ held / np.outer(unit, unit),
        transitions=unit[:, None] * (F[waits, :n] @ held) / unit,
        covariances=covariances * np.outer(unit, unit),
        error_costs=np.einsum("ij,kij->k", Q[:n, :n], summed_covariances),
    )


def _dynamics(steps: Steps) -> FloatArray:
    """Fit [A B]."""
    z = np.hstack([steps.x, steps.u])
    n, width = steps.x.shape[1], z.shape[1]
    sizes = np.linalg.norm(z, axis=1) + 0.1
    usable = (steps.elapsed > 0) & ~steps.heard
    is_exact = usable.sum() >= 10 * width
    if not is_exact:  # a loop that is alone is seen only at its samples, which are noisy
        usable = steps.elapsed > 0
        sizes += np.median(sizes)
    counts = np.bincount(steps.elapsed[usable])
    shortest = np.argmax(counts >= min(counts.max(), 5 * width))
    rows = _some(usable & (steps.elapsed == shortest))
    lifted = _robust_least_squares(z[rows], steps.next_x[rows], 1 / sizes[rows]).T
    if is_exact and shortest == 1:
        return lifted

    # Fit the steps of all lengths, from a root of the first fit. The plant's modes may change sign.
    rows = _some(usable)[: _ROWS // 3 if n <= _FEW_STATES else None]
    elapsed = steps.elapsed[rows]
    before, after = z[rows] / sizes[rows, None], steps.next_x[rows] / sizes[rows, None]
    loss: dict[str, Any] = {"loss": "soft_l1", "f_scale": 0.1}
    if n > _FEW_STATES:
        elapsed, before, after = _condensed(elapsed, before, after)
        loss = {"ftol": 1e-3}

    def residuals(AB: FloatArray) -> FloatArray:
        F = _powers(AB.reshape(n, width), elapsed.max() + 1)
        return (np.einsum("bij,bj->bi", F[elapsed, :n], before) - after).ravel()

    root = np.eye(n, width) + (lifted - np.eye(n, width)) / shortest
    guesses = [np.hstack([A, root[:, n:]]) for A in (root[:, :n], np.eye(n), -np.eye(n))]
    fits = [least_squares(residuals, AB.ravel(), max_nfev=30, **loss) for AB in guesses]
    best: FloatArray = min(fits, key=lambda fit: fit.cost).x
    return best.reshape(n, width)


def _condensed(elapsed: IntArray, before: FloatArray, after: FloatArray) -> tuple[np.ndarray, ...]:
    """Replace the steps of each length by a few that give the same least squares, with outliers damped."""
    parts = []
    for length in np.argsort(-np.bincount(elapsed))[: min(_LENGTHS, len(np.unique(elapsed)))]:
        X, Y = before[elapsed == length], after[elapsed == length]
        errors = np.linalg.norm(Y - X @ _robust_least_squares(X, Y, np.ones(len(X))), axis=1, keepdims=True)
        trust = _trust(errors)
        Q, R = np.linalg.qr(X * trust)
        parts.append((np.full(len(R), length), R, Q.T @ (Y * trust)))
    return tuple(map(np.concatenate, zip(*parts, strict=True)))


def _noise(steps: Steps, F: FloatArray) -> FloatArray:
    """Fit W. A prediction's error has the covariance W + A W A' + ..., which is linear in W."""
    n = steps.x.shape[1]
    ages = steps.age + steps.elapsed
    rows = np.flatnonzero(steps.heard & (ages < len(F)) & (steps.surprise > 0))
    if not len(rows):
        return np.zeros((n, n))
    predicted = np.einsum("bij,bj->bi", F[steps.elapsed[rows], :n], np.hstack([steps.x, steps.u])[rows])
    # Dividing by the surprise takes out the level of the noise, with which gusts would swamp the fit.
    errors = (steps.next_x[rows] - predicted) / np.sqrt(steps.surprise[rows, None])
    squares = (errors**2).sum(axis=1)
    counts = np.bincount(ages[rows])
    maps, covariances = [], []
    for age in np.argsort(-counts)[: min(12, np.count_nonzero(counts))]:
        of_age = ages[rows] == age
        inliers = errors[of_age & (squares <= 30 * np.median(squares[of_age]))]
        A = F[:age, :n, :n]
        from_W = np.einsum("kij,klm->iljm", A, A).reshape(n * n, n * n)
        weight = np.sqrt(len(inliers)) / np.linalg.norm(from_W @ np.eye(n).ravel())
        maps.append(weight * from_W)
        covariances.append(weight * (inliers.T @ inliers).ravel() / len(inliers))
    W = np.linalg.lstsq(np.vstack(maps), np.concatenate(covariances), rcond=1e-4)[0]
    return _nearest_semidefinite(W.reshape(n, n))


def _weights(steps: Steps, F: FloatArray, summed_covariances: FloatArray, unseen: float) -> FloatArray:
    """Fit the matrix Q of a slot's cost z' Q z, where z is the state and the input.

    `unseen` is the variance of any noise that acts within a slot.
    """
    n, width = steps.x.shape[1], len(F)
    ages = steps.age + steps.elapsed
    usable = (steps.elapsed > 0) & (ages < len(summed_covariances))
    if not usable.any():
        return np.zeros((width, width))
    rows = _some(usable & (steps.age <= np.quantile(steps.age[usable], 0.4)))  # the best known states
    z, elapsed = np.hstack([steps.x, steps.u])[rows], steps.elapsed[rows]
    moments = np.zeros((len(rows), width, width))  # the sum of z z' over the step's slots
    for slot in range(elapsed.max()):
        running = elapsed > slot
        moments[running] += z[running, :, None] * z[running, None, :]
        z[running] = z[running] @ F.T
    errors = summed_covariances[ages[rows]] - summed_covariances[steps.age[rows]]
    errors *= steps.level[rows, None, None]
    known, unknown = np.einsum("bii->b", moments), np.einsum("bii->b", errors).clip(min=0)
    unknown += unseen * elapsed
    moments[:, :n, :n] += errors
    spreads = np.sqrt(unknown * (unknown + known)) + 0.01 * (known + 1)  # of each cost about its mean
    upper = np.triu_indices(width)
    regressors = np.column_stack(
        [moments[:, *upper], elapsed]
    )  # a sensor's error costs the same in each slot
    Q = np.zeros((width, width))
    Q[upper] = _robust_least_squares(regressors, steps.cost[rows, None], 1 / spreads)[:-1, 0]
    # Q is barely known in directions that z seldom takes. In these coordinates they do not spoil the others.
    usual = (moments / (known + unknown + 1)[:, None, None]).mean(axis=0)
    T = np.linalg.cholesky(_nearest_semidefinite(usual) + 1e-6 * np.eye(width))
    inverse = np.linalg.inv(T)
    return inverse.T @ _nearest_semidefinite(T.T @ Q @ T) @ inverse


def _gain(steps: Steps, wait: int) -> FloatArray:
    """Fit L of u = -L x. A wait that was seldom tried borrows the decisions of the nearest ones."""
    decisions = np.flatnonzero(steps.wait)
    distances = np.abs(steps.wait[decisions] - wait)
    count = np.clip(np.count_nonzero(distances == 0), 2 * steps.x.shape[1], 100)
    rows = decisions[np.argsort(distances, kind="stable")[:count]]
    x = steps.x[rows]
    return -_robust_least_squares(x, steps.u[rows], 1 / (np.linalg.norm(x, axis=1) + 0.1)).T


def _robust_least_squares(X: FloatArray, Y: FloatArray, weights: FloatArray) -> FloatArray:
    """Solve Y = X C for C, by iteratively reweighted least squares with Cauchy's weights."""
    C = np.zeros((X.shape[1], Y.shape[1]))
    X, Y = X * weights[:, None], Y * weights[:, None]
    trust = np.ones((len(X), 1))
    for _ in range(8 if len(X) else 0):
        norms = np.linalg.norm(X * trust, axis=0)
        norms[norms == 0] = 1
        C = np.linalg.lstsq(X * trust / norms, Y * trust, rcond=1e-6)[0] / norms[:, None]
        residuals = np.linalg.norm(Y - X @ C, axis=1, keepdims=True)
        trust = _trust(residuals)
    return C


def _trust(residuals: FloatArray) -> FloatArray:
    trust: FloatArray = 1 / np.hypot(1, residuals / (5 * np.median(residuals) + 1e-7))
    return trust


def _some(which: BoolArray) -> IntArray:
    return np.flatnonzero(which)[:_ROWS]


def _usual_sizes(values: FloatArray) -> FloatArray:
    """Find the median size of each column's entries, apart from those that are practically zero."""
    sizes = np.ones(values.shape[1])
    for index, column in enumerate(np.abs(values).T):
        if (column > 1e-20).any():
            sizes[index] = np.median(column[column > 1e-20])
    return sizes


def _powers(AB: FloatArray, count: int) -> FloatArray:
    """List the first powers of the matrix that moves the state and the held input on by one slot."""
    n, width = AB.shape
    F = np.vstack([AB, np.eye(width - n, width, n)])
    powers = np.eye(width)[None]
    while len(powers) < count:  # each pass doubles the list
        powers = np.concatenate([powers, powers @ (powers[-1] @ F)]).clip(-_HUGE, _HUGE)
    return powers[:count]


def _sums_before(terms: FloatArray) -> FloatArray:
    """Sum the terms before each index."""
    return np.concatenate([np.zeros_like(terms[:1]), terms[:-1].cumsum(axis=0)])


def _nearest_semidefinite(M: FloatArray) -> FloatArray:
    values, vectors = np.linalg.eigh((M + M.T) / 2)
    nearest: FloatArray = vectors * values.clip(min=0) @ vectors.T
    return nearest
