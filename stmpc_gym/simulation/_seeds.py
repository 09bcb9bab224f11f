"""Ranges of episode seeds that keep reports apart from whatever was fitted."""

from stmpc_gym.scenario._values import whole

TUNING = 2**48  # reports use seeds below this
VALIDATION = 2**49
TRAINING = 2**56


def report_seed(seed: object, episodes: int) -> int:
    return whole("seed", seed, 0, TUNING - episodes)
