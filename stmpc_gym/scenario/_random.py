"""Random networks, to train and to test on."""

import math

import numpy as np

from stmpc_gym._support.values import integer
from stmpc_gym.scenario._limits import MAX_LOOPS
from stmpc_gym.scenario._loop import Loop
from stmpc_gym.scenario._scenario import Scenario


def random_scenario(seed: int, loops: int | None = None, channels: int | None = None) -> Scenario:
    """Draw a network of random plants with 1 to 5 states: stable and unstable, slow and oscillating.

    The longest wait is 6 to 20 slots, or as much more as the loops need.

    Args:
        seed: The same seed gives the same network.
        loops: The number of loops. By default it is drawn from 2 to 40.
        channels: Transmissions per slot. By default they are drawn to suit the loops.

    Returns:
        A scenario whose loops are normalised, and can all be stabilised.
    """
    generator = np.random.default_rng(integer("seed", seed, 0, 2**64))
    longest, size, width = int(generator.integers(6, 21)), generator.uniform(), generator.uniform()
    if channels is not None:
        channels = integer("channels", channels, 1, MAX_LOOPS)
    if loops is None:
        channels = channels or 1 + int(5 * width**2)
        fewest = channels + 1
        loops = round(fewest * (max(min(40, 0.8 * channels * longest), fewest) / fewest) ** size**0.6)
    loops = integer("loops", loops, 1, MAX_LOOPS)
    channels = channels or max(math.ceil(loops / (0.8 * longest)), round(loops / (2 + 6 * width)), 1)
    longest = max(longest, math.ceil(loops / channels))
    alpha, pace = generator.choice([0, 0.3, 1, 1, 3]), generator.uniform(0.3, 1.5)
    plants = [
        _random_loop(generator, longest, alpha, pace * min(1.0, 3 * channels / loops)) for _ in range(loops)
    ]
    return Scenario(plants, name=f"random-{seed}", max_wait=longest, channels=channels, normalize=True)


def _random_loop(generator: np.random.Generator, longest: int, alpha: float, pace: float) -> Loop:
    from scipy.linalg import expm

    while True:
        n, noise = int(generator.integers(1, 6)), 10 ** generator.uniform(-2.5, -1)
        A = generator.normal(size=(n, n)) / math.sqrt(n)
        B = generator.normal(size=(n, 1 + int(n > 2 and generator.uniform() < 0.5)))
        if generator.uniform() < 0.75:  # a continuous plant, sampled; else any discrete one
            A, B = expm(A * pace * 10 ** generator.uniform(-1.2, -0.2)), B * generator.uniform(0.1, 0.6)
        growth = math.exp(generator.uniform(-0.15, 0.15) * min(pace, 20 / longest))
        A *= growth / np.abs(np.linalg.eigvals(A)).max()
        start = noise * 10 ** generator.uniform(0, 1.3)
        loop = Loop(
            A, B, R=10 ** generator.uniform(-2, 0), alpha=alpha, noise_variance=noise, initial_variance=start
        )
        if _is_sound(loop, longest):
            return loop


def _is_sound(loop: Loop, longest: int) -> bool:
    """Whether it is easy to control, in every slot and at the longest wait."""
    from scipy.linalg import solve_discrete_are

    powers = [np.linalg.matrix_power(loop.A, slot) for slot in range(longest + 1)]
    try:
        pairs = (loop.A, loop.B), (powers[-1], sum(powers[:-1]) @ loop.B)
        return all(np.trace(solve_discrete_are(A, B, loop.Q, loop.R)) < 300 * loop.states for A, B in pairs)
    except (np.linalg.LinAlgError, ValueError):
        return False
