"""What a loop's next sample is worth, as the `Index` that the kernel evaluates."""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from itertools import islice
from typing import Any

import numpy as np

from stmpc_gym._support.types import FloatArray
from stmpc_gym.design import Designer, aged_covariances
from stmpc_gym.scenario import DesignModel, Loop
from stmpc_gym.simulation import Index

_LONGEST = 2**17  # ages in a table. Beyond it an index grows in proportion to the age, so no loop starves
_RESERVE = 16  # times the price of a slot, which a table reaches unless its loop settles
_SETTLED = 1e-3  # the share by which an index may still grow over the second half of its table
_FASTEST = 0.99  # the growth per lost sample that an index counts, where no rule has a finite cost
# How far the noise is taken to follow the recent surprises, in a loop with gusts.
_TRUST = {"hold": 0.5, "predict": 0.9}
_LIFE = 0.6  # the share of a loop's period for which an error is expected to stay if it is not sent
_CAUTION = 0.3  # the share of a lost sample's harm that an event trigger sends early to avoid
_HASTE = 0.5  # on the price at which a retry in a burst is as good as one a slot later


def by_age(model: DesignModel, weight: FloatArray, ages: int) -> FloatArray:
    """(ages,), tr(weight W_a), with W_a the covariance of a prediction's error at the age a."""
    return np.array([np.vdot(weight, W) for W in islice(aged_covariances(model), ages)])


def error_weight(designer: Designer) -> FloatArray:
    """With an actuator that predicts, an error e of the prediction costs e' (this) e per slot."""
    model, P = designer.model, designer.riccati(1)
    return model.Q + model.A.T @ P @ model.A - P


def arrival_chance(loop: Loop) -> float:
    """The long-run chance that a sample arrives, and its command too."""
    return (1 - loop.link.rate) * (1 - (loop.command_loss or 0))


def growth_per_loss(loop: Loop) -> float:
    """The factor by which one more lost sample changes the expected cost of an error."""
    return float((1 - arrival_chance(loop)) * np.abs(np.linalg.eigvals(loop.model.A)).max() ** 2)


def cycle_costs(designer: Designer, ages: int) -> tuple[FloatArray, FloatArray]:
    """A loop that predicts sends from the age h on, until a sample arrives.

    Returns what its errors cost from one arrival to the next, and how many slots that takes, for h < ages.
    """
    from scipy.linalg import solve_discrete_lyapunov

    model, weight = designer.model, error_weight(designer)
    costs = by_age(model, weight, ages)
    waiting = np.cumsum(costs) - costs
    loss = 1 - arrival_chance(designer.loop)
    if (growth := max(growth_per_loss(designer.loop), loss)) >= 1:
        loss *= _FASTEST / growth
    if not loss:
        return waiting, np.arange(ages, dtype=np.float64)

    # What an error costs over all retries. Each retry also adds a slot of noise.
    lasting = solve_discrete_lyapunov(math.sqrt(loss) * model.A.T, weight)
    retries = loss / (1 - loss)
    retrying = loss * (by_age(model, lasting, ages) + retries * np.vdot(lasting, model.W))
    return waiting + retrying, np.arange(ages, dtype=np.float64) + retries


def long_enough(tables: Sequence[Callable[[int], Index]], ages: int, channels: int) -> list[Index]:
    """Make each loop's index, with a table that goes well beyond the age at which that loop is sent.

    `tables` has a function per loop from the number of ages to its index. `ages` is the number to begin with.
    """
    indices = {make: make(ages) for make in tables}
    while True:
        worths = {make: _worth_by_age(index) for make, index in indices.items()}
        price = _price(list(map(worths.get, tables)), channels)
        short = [make for make, worth in worths.items() if _is_short(worth, price, indices[make].alpha)]
        if not short:
            return [indices[make] for make in tables]
        indices |= {make: make(2 * len(indices[make].by_age)) for make in short}


def _worth_by_age(index: Index) -> FloatArray:
    return np.maximum.accumulate(index.chances[0, -1] * index.by_age)


def _price(worths: Sequence[Any], channels: int) -> float:
    """Find the least worth at which the loops fit the channels, if each sends once it is worth more."""
    levels = np.unique(np.concatenate(list({id(worth): worth for worth in worths}.values())))

    def fits(level: float) -> bool:
        waits = [np.searchsorted(worth, level, "right") for worth in worths if worth[-1] > level]
        return bool(np.sum(1 / np.maximum(waits, 1)) <= channels)

    return float(levels[bisect_left(levels, True, key=fits)])


def _is_short(worth: FloatArray, price: float, alpha: float) -> bool:
    still_grows = worth[-1] > (1 + _SETTLED) * worth[len(worth) // 2] > 0
    return bool(still_grows and worth[-1] < _RESERVE * (price + alpha / len(worth)) and len(worth) < _LONGEST)


def oldest(ages: int) -> Index:
    return Index(np.arange(ages, dtype=float), np.ones((2, 1)))


def whittle(designer: Designer, ages: int) -> Index:
    """For an actuator that predicts: the price of a sample at which sending now and in the next slot tie."""
    costs, slots = cycle_costs(designer, ages + 1)
    worth = slots[:-1] * np.diff(costs) - costs[:-1]
    return _index(designer.loop, "predict", by_age=np.maximum.accumulate(worth.clip(0)))


def prediction_error(designer: Designer, period: int) -> Index:
    """For an event trigger whose actuator predicts: what the present error will cost if it is not sent."""
    A, weight = designer.model.A, error_weight(designer)
    total = np.zeros_like(weight)
    for _ in range(math.ceil(_LIFE * period - 0.5)):
        total = weight + A.T @ total @ A
    return _index(designer.loop, "predict", by_age=np.zeros(2), on_error=total)._replace(trust=0.0)


def stale_input(designer: Designer, period: int, ages: int, sees_errors: bool) -> Index:
    """For an actuator that holds: what it costs over a period that the input is not a fresh sample's."""
    lifted, P = designer.lifted, designer.riccati(period)
    L, _ = designer.table(period).at(period)
    weight = lifted.R[period] + lifted.B[period].T @ P @ lifted.B[period]
    index = _index(designer.loop, "hold", by_age=np.zeros(2), on_input=weight)
    if not sees_errors:
        return index._replace(by_age=by_age(designer.model, L.T @ weight @ L, ages))
    # After a lost sample the gain acts on the prediction, which must not drift off from a calm state.
    loss = designer.loop.link.rate
    return index._replace(on_error=_CAUTION * loss / (1 - loss) * L.T @ weight @ L) if 0 < loss < 1 else index


def delayed_sample(designer: Designer, period: int, ages: int) -> Index:
    """For an actuator that holds: the cost of putting off periodic sampling by a slot, times the period."""
    model, P = designer.model, designer.riccati(period)
    n = model.states
    step = np.hstack([model.A, model.B])
    weight = step.T @ P @ step  # on the state and the held input
    weight[:n, :n] += model.Q - P
    weight[n:, n:] += model.R
    usual = designer.rate(period) - designer.loop.alpha / period**2  # per slot, without the sampling cost
    noise = np.vdot(P, model.W) + model.floor
    return _index(
        designer.loop,
        "hold",
        by_age=period * by_age(model, weight[:n, :n], ages),
        on_held=period * weight,
        threshold=period * (usual - noise),
    )


def patient(index: Index, period: int) -> Index:
    """Scale down the retries in a burst, which are likelier to arrive if they wait.

    Retrying every k slots takes 1 / p_k samples and k / p_k slots. A slot is worth the index over the period.
    """
    chances = index.chances.copy()
    after_loss = chances[1, 1:].clip(1e-9)
    saved = -np.diff(1 / after_loss)
    delay = np.diff(np.arange(1, len(after_loss) + 1) / after_loss)
    worth_waiting = np.flatnonzero(saved > 1e-9)
    price = _HASTE * delay[worth_waiting] / saved[worth_waiting] / period
    chances[1, 1 + worth_waiting] = np.minimum(after_loss[worth_waiting], price)
    return index._replace(chances=chances)


def evened(index: Index, fairness: float, turn: int) -> Index:
    """Charge a loop for sending within `turn` slots of its last sample, and reward it after them."""
    at_its_turn = fairness * (1 / turn + 1 / (turn + 1))
    return index._replace(alpha=index.alpha + fairness, threshold=index.threshold - at_its_turn)


def _index(loop: Loop, actuator: str, **worth: FloatArray | float) -> Index:
    """Add what does not depend on the kind of index: the link, the gusts and alpha."""
    return Index(
        chances=_chances(loop) * (1 - (loop.command_loss or 0)),
        by_slot=loop.by_slot is not None,
        trust=_TRUST[actuator] if loop.gusts else 0.0,
        alpha=loop.alpha,
        **worth,  # type: ignore[arg-type]
    )


def _chances(loop: Loop) -> FloatArray:
    """(2, silences), of a sample's arriving so many slots after one that has, and after one that has not."""
    link = loop.link
    if loop.by_slot is not None:  # the observation has the chance
        return np.ones((2, 1))
    if not 0 < link.rate < 1 or not link.to_bad:
        return np.full((2, 1), 1 - link.rate)
    bad_then = link.bad_share * np.array([(1 - link.in_bad) / (1 - link.rate), link.in_bad / link.rate])
    decay = 1 - link.to_bad - link.to_good
    silences = math.log(_SETTLED) / math.log(np.clip(abs(decay), 0.9, 1 - 1e-4))  # until the link forgets
    memory = decay ** np.arange(math.ceil(silences))
    bad_now = link.bad_share + np.outer(bad_then - link.bad_share, memory)
    return 1 - link.in_good - bad_now * (link.in_bad - link.in_good)
