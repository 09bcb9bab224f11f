"""Random networks on which scheduling matters. The challenge's unseen round is drawn from these."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np

from stmpc_gym._support.types import FloatArray
from stmpc_gym._support.values import integer
from stmpc_gym.scenario._loop import Loop
from stmpc_gym.scenario._scenario import Scenario

# The seed's last digit gives the family, so that any ten seeds in a row have one network of each rare kind.
_FAMILY_OF_DIGIT = {6: "plain", 7: "sparse", 8: "rhythm", 9: "idle"}
_TRIP_DEVIATIONS = 15
_TRIP_COST = 500  # which bounds what one bad episode can cost


class _Sampled(NamedTuple):
    """A plant under the LQR gain for one period, in the long run."""

    cost: float  # per slot
    state_deviations: FloatArray  # (states,) standard deviations, just before a sample
    input_deviation: float


class _Plant(NamedTuple):
    """It has unit noise in each state, Q = I, and one input."""

    A: FloatArray
    B: FloatArray
    R: float


def hard_scenario(seed: int) -> Scenario:
    """Draw a network on which a good scheduler saves much over any periodic schedule.

    It has 4 to 16 loops of 1 to 4 states, on one or two channels. Each plant suffers if it only gets its
    turn, and survives the longest wait. Most networks mix gusts, loss, input limits and uncertain gains.
    docs/challenge.md describes the rarer families.

    Args:
        seed: The same seed gives the same network.

    Returns:
        A scenario of 1,000 slots, in which each loop would cost about 1 with a sample in every slot.
    """
    seed = integer("seed", seed, 0, 2**64)
    generator = np.random.default_rng(seed)
    family = _FAMILY_OF_DIGIT.get(seed % 10, "mixed")
    channels = 1 if generator.uniform() < 0.7 else 2
    turn = int(generator.integers(4, 10 if channels == 1 else 9))  # loops per channel
    count = turn * channels
    interval = 2 * turn if family == "idle" else turn  # the usual slots between a loop's samples
    waits = _sparse_waits(turn) if family == "sparse" else list(range(1, interval + turn + 1))

    gusty = _some(generator, count, generator.uniform(0.4, 1))
    lossy = _some(generator, count, generator.uniform(0.2, 1))
    rhythm = int(generator.choice([length for length in (5, 7, 11, 13) if math.gcd(length, 2 * turn) == 1]))
    loops = []
    for index in range(count):
        plant = _plant(generator, interval)
        keys = _weights(plant, interval)
        if family != "plain":
            keys |= _hardships(generator, plant, interval, gusty[index])
        if family == "rhythm":
            keys["loss"] = {"by_slot": generator.choice([0.02, 0.02, 0.2, 0.6], rhythm).tolist()}
        elif family != "plain" and lossy[index]:
            keys["loss"] = _loss(generator)
        if family == "idle":
            keys["alpha"] = _alpha_for(plant, interval)
        loops.append(Loop(plant.A, plant.B, **keys))
    return Scenario(
        loops, name=f"hard-{seed}", description=family, waits=waits, channels=channels, horizon=1000
    )


def _sparse_waits(turn: int) -> list[int]:
    return sorted({1, 2, 3, 5, 8, 13, turn, 2 * turn} & set(range(1, 2 * turn + 1)))


def _some(generator: np.random.Generator, count: int, share: float) -> list[bool]:
    """Pick this share of the loops, and at least one."""
    return [bool(place < max(1, round(share * count))) for place in generator.permutation(count)]


def _plant(generator: np.random.Generator, turn: int) -> _Plant:
    """Draw a plant that costs 1.5 to 5 times its least at one sample a turn, and under 60 times at two."""
    from scipy.linalg import expm

    n = int(generator.integers(1, 5))
    while True:
        continuous = np.zeros((n + 1, n + 1))  # [A B; 0 0], per slot
        drift = generator.normal(size=(n, n)) * 10 ** generator.uniform(-0.5, 0.3) / (turn * math.sqrt(n))
        growth = generator.uniform(-0.1, 0.6) / turn
        continuous[:n, :n] = drift + (growth - np.linalg.eigvals(drift).real.max()) * np.eye(n)
        continuous[:n, n] = generator.normal(size=n)
        discrete = _rounded(expm(continuous))
        plant = _Plant(discrete[:n, :n], discrete[:n, n:], _rounded(10 ** generator.uniform(-2, 0)))
        try:
            least, usual, worst = (_sampled(plant, period).cost for period in (1, turn, 2 * turn))
        except (np.linalg.LinAlgError, ValueError):
            continue
        if 1.5 <= usual / least <= 5 and worst / least < 60:
            return plant


def _sampled(plant: _Plant, period: int) -> _Sampled:
    from scipy.linalg import block_diag, solve_discrete_are, solve_discrete_lyapunov

    n = len(plant.A)
    held = np.block([[plant.A, plant.B], [np.zeros((1, n)), np.ones((1, 1))]])  # one slot of (x, u)
    weight = block_diag(np.eye(n), plant.R)
    lifted = np.eye(n + 1)
    stage = np.zeros((n + 1, n + 1))
    W = np.zeros((n, n))
    noise_cost = 0.0
    for _ in range(period):
        stage += lifted.T @ weight @ lifted
        noise_cost += np.trace(W)
        lifted = held @ lifted
        W = plant.A @ W @ plant.A.T + np.eye(n)
    stage = (stage + stage.T) / 2
    A, B = lifted[:n, :n], lifted[:n, n:]
    Q, N, R = stage[:n, :n], stage[:n, n:], stage[n:, n:]
    with warnings.catch_warnings(action="ignore"):  # at an ill-conditioned period the cost is far too high
        P = solve_discrete_are(A, B, Q, R, s=N)
        L = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + N.T)
        covariance = solve_discrete_lyapunov(A - B @ L, W)
        deviations = np.sqrt(covariance.diagonal())
    cost = (noise_cost + np.trace(P @ W)) / period
    return _Sampled(float(cost), deviations, math.sqrt((L @ covariance @ L.T).item()))


def _weights(plant: _Plant, turn: int) -> dict[str, Any]:
    """Scale the noise so that the states are of size 1 in a loop's turn, and the cost as `normalize` does."""
    noise = _noise(plant, turn)
    least = noise * _sampled(plant, 1).cost
    return {
        "noise_variance": noise,
        "initial_variance": noise,
        "Q": _rounded(1 / least),
        "R": _rounded(plant.R / least),
    }


def _noise(plant: _Plant, turn: int) -> float:
    return _rounded(1 / _sampled(plant, turn).state_deviations.max() ** 2)


def _hardships(generator: np.random.Generator, plant: _Plant, turn: int, has_gusts: bool) -> dict[str, Any]:
    usual = _sampled(plant, turn)
    scale = math.sqrt(_noise(plant, turn))
    limits = _rounded(_TRIP_DEVIATIONS * scale * usual.state_deviations)
    keys: dict[str, Any] = {"trip": {"limits": limits.tolist(), "cost": _TRIP_COST}}
    if has_gusts:
        to_calm = 1 / (turn * generator.uniform(6, 14))
        rough_share = generator.uniform(0.08, 0.2)
        keys["gusts"] = {
            "to_rough": _rounded(to_calm * rough_share / (1 - rough_share)),
            "to_calm": _rounded(to_calm),
            "ratio": round(generator.uniform(30, 200)),
        }
    if generator.uniform() < 0.4:
        keys["input_limit"] = _rounded(generator.uniform(3, 6) * scale * usual.input_deviation)
    if generator.uniform() < 0.4:
        keys["uncertainty"] = {"gain": 0.3}
    return keys


def _loss(generator: np.random.Generator) -> Any:
    rate = round(generator.uniform(0.1, 0.3), 2)
    if generator.uniform() < 0.6:
        return rate
    to_good = _rounded(1 / generator.uniform(2, 6))
    return {"to_bad": _rounded(to_good * rate / (1 - rate)), "to_good": to_good}


def _alpha_for(plant: _Plant, period: int) -> float:
    """Find the cost of sampling at which a loop is torn between this period and the next."""
    least, before, after = (_sampled(plant, each).cost for each in (1, period, period + 1))
    return _rounded((after - before) / least / (1 / period**2 - 1 / (period + 1) ** 2))


def _rounded(values: Any) -> Any:
    """Keep five digits, so that a network is the same on any machine and makes a short file."""
    if np.ndim(values):
        return np.array([_rounded(value) for value in values])
    return float(f"{values:.5g}")
