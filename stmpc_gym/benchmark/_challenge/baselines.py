"""The baselines' costs in the episodes that score an entry."""

from stmpc_gym._catalog.ids import FROZEN
from stmpc_gym.benchmark._challenge.entry import Costs, rounded_costs
from stmpc_gym.benchmark._running import contenders, evaluate
from stmpc_gym.policies import Periodic
from stmpc_gym.scenario import Scenario, remembered


def baseline_costs(env_id: str, name: str, episodes: range) -> Costs:
    """Score a baseline. "periodic" is the schedule that is frozen with an unseen network."""
    scenario = Scenario.load(env_id)

    def compute() -> list[float]:
        policy: Periodic | str = name
        if name == "periodic":
            policy = Periodic(scenario, FROZEN[scenario.name]["periods"], FROZEN[scenario.name]["offsets"])
        (evaluation,) = evaluate(contenders(name, policy, scenario), episodes)
        return list(rounded_costs(evaluation.cost))

    return tuple(remembered(f"{name} on {episodes}", scenario, list[float], compute))
