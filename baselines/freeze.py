"""Draw the networks of the unseen round, and write them as data: python baselines/freeze.py FOLDER

The package's own copies never change. They have these plants, and state terminal periods of their own, which
were tuned for `adaptive`.
"""

import json
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

from stmpc_gym.policies import BestPeriodic, RoundRobin, tuning_cost
from stmpc_gym.scenario import Scenario, hard_scenario

FIRST_SEEDS = {"unseen": 1000, "practice": 2000}  # of `hard_scenario`
NETWORKS = 20


def drawn(name: str) -> Scenario:
    """Draw the network of a name such as "unseen-07"."""
    group, number = name.split("-")
    return replace(hard_scenario(FIRST_SEEDS[group] + int(number)), name=name)


def frozen(scenario: Scenario) -> dict[str, Any]:
    """Settle an id's periodic schedule, on tuning episodes."""
    schedule = min(BestPeriodic(scenario), RoundRobin(scenario), key=tuning_cost)
    return {"periods": schedule.periods, "offsets": schedule.offsets}


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    lines = []
    for name in (f"{group}-{number:02}" for group in FIRST_SEEDS for number in range(NETWORKS)):
        scenario = drawn(name)
        scenario.save(folder / f"{name}.toml")
        lines.append(f"{json.dumps(name)}: {json.dumps(frozen(scenario))}")
    networks = ",\n".join(lines)
    (folder / "unseen.json").write_text(
        f'{{"format_version": 2, "networks": {{\n{networks}\n}}}}\n', encoding="utf-8"
    )
