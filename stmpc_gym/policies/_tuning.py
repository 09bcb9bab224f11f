"""What the tuned policies share: a sample of episodes that no report uses."""

from stmpc_gym.scenario import Scenario
from stmpc_gym.simulation._seeds import TUNING

_LONGEST = 20_000  # slots; by then the transient no longer matters


def tuning_sample(scenario: Scenario, work: float) -> tuple[Scenario, range]:
    """The scenario and seeds that one candidate is tried on, at about `work` multiplications.

    The budget is counted in work, never in time, so that the result is the same on a slow machine.
    """
    per_slot = slot_work(scenario)
    horizon = min(scenario.horizon, _LONGEST, max(200, 4 * scenario.waits[-1], int(work / per_slot)))
    episodes = min(max(1, round(work / (per_slot * horizon))), 2000)
    return scenario.override(horizon=horizon), range(TUNING, TUNING + episodes)


def slot_work(scenario: Scenario) -> float:
    """Roughly the multiplications that one slot takes: the plants, and the scoring of every wait."""
    squares = [loop.states**2 + 4 for loop in scenario.loops]
    decisions = min(scenario.channels, len(squares) / 2)
    return 3 * sum(squares) + decisions * len(scenario.waits) * sum(squares) / len(squares)
