"""The ranges of episode seeds. They keep reports apart from whatever was tuned or trained."""

from stmpc_gym._support.values import integer

TUNING = 2**48  # reports use seeds below this
VALIDATION = 2**49
TRAINING = 2**56


def report_seed(seed: object, episodes: int) -> int:
    """Check the first seed of a report with so many episodes."""
    return integer("seed", seed, 0, TUNING - episodes)


def chunks(seeds: range, size: int) -> list[range]:
    return [seeds[start : start + size] for start in range(0, len(seeds), size)]
