"""What the tuned policies share: a sample of episodes that no report uses."""

from stmpc_gym._support.seeds import TUNING
from stmpc_gym._support.values import whole
from stmpc_gym.policies._base import Policy
from stmpc_gym.policies._runner import Runner
from stmpc_gym.scenario import Scenario

_LONGEST = 20_000  # slots; by then the transient no longer matters


def tuning_sample(scenario: Scenario, work: float) -> tuple[Scenario, range]:
    """The scenario and seeds that one candidate is tried on, at about `work` multiplications.

    The budget is counted in work, never in time, so that the result is the same on a slow machine.
    """
    per_slot = scenario.slot_work
    horizon = min(scenario.horizon, _LONGEST, max(200, 4 * scenario.waits[-1], int(work / per_slot)))
    episodes = min(max(1, round(work / (per_slot * horizon))), 2000)
    return scenario.override(horizon=horizon), range(TUNING, TUNING + episodes)


def tuning_cost(policy: Policy, episodes: int | None = None) -> float:
    """The policy's mean cost per slot on episodes that no report uses, the same ones in every call.

    By default there are as many as suit the size of its scenario, over at most 20,000 slots.
    """
    scenario, seeds = tuning_sample(policy.scenario, 1e7)
    if episodes is not None:
        scenario, seeds = policy.scenario, range(TUNING, TUNING + whole("episodes", episodes, 1, 10**7))
    return Runner(policy, scenario).mean_cost(seeds)
