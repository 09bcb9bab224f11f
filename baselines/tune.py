"""Tune the rules for polling on the built-in tasks, and write what ships: python baselines/tune.py [FILE]"""

import json
import sys
from pathlib import Path

from stmpc_gym import Scenario
from stmpc_gym.polling import EventTriggered, OldestFirst, Polled
from stmpc_gym.polling._tuning import SHIPPED, Tuning
from stmpc_gym.scenario import BUILTIN_SCENARIOS

LONG_RUN = 10_000  # slots of the leaderboard's second table


def tunings(scenario: Scenario) -> dict[str, Tuning]:
    found = {}
    for rule in (OldestFirst, Polled, EventTriggered):
        policy = rule(scenario, effort="thorough")
        key = f"{scenario.name} {scenario.horizon} {policy.control.name}"
        found[key] = Tuning(policy.control.periods, policy.fairness or None)
    return found


def write(path: Path, found: dict[str, Tuning]) -> None:
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(tuning)}" for key, tuning in found.items())
    path.write_text(f'{{"format_version": 2, "tunings": {{\n{lines}\n}}}}\n', encoding="utf-8")


if __name__ == "__main__":
    everything: dict[str, Tuning] = {}
    for name in (name for name in BUILTIN_SCENARIOS if not Scenario.load(name).uses("setpoint")):
        for horizon in (None, LONG_RUN):
            everything |= tunings(Scenario.load(name).override(horizon=horizon))
    write(Path(sys.argv[1]) if sys.argv[1:] else SHIPPED, everything)
