"""Tune the built-in tasks, and write the choices that ship: python baselines/tune.py [FILE]

It takes about a quarter of an hour on two cores.
"""

import json
import sys
from pathlib import Path

from stmpc_gym.policies._designed import Choice

from stmpc_gym import Scenario
from stmpc_gym._catalog.ids import FROZEN
from stmpc_gym.policies import Adaptive, Lookahead, NoiseAware, Reactive
from stmpc_gym.policies._tuning import SHIPPED
from stmpc_gym.polling import EventTriggered, OldestFirst, Polled
from stmpc_gym.scenario import BUILTIN_SCENARIOS

LONG_RUN = 10_000  # slots of the leaderboard's second table
# Programs rely on the gains of control="lookahead", which here are those of noise-aware.
KEPT = {("lossy", 200)}


def choices(scenario: Scenario, effort: str = "thorough") -> dict[str, Choice | None]:
    aware = NoiseAware(scenario, effort=effort)
    policies = {"noise-aware": aware, "lookahead": Lookahead(scenario, effort=effort)}
    if scenario.uses("gusts"):
        policies |= {
            "reactive": Reactive(scenario, effort=effort),
            "adaptive": Adaptive(scenario, effort=effort),
        }
    found = {name: policy._stored_choice for name, policy in policies.items()}  # noqa: SLF001
    if (scenario.name, scenario.horizon) in KEPT:
        found["lookahead"] = Choice(aware.periods)
    return {f"{scenario.name} {scenario.horizon} {name}": choice for name, choice in found.items()}


def held_gains(scenario: Scenario) -> dict[str, Choice | None]:
    """Those of the policies for polling."""
    found = [kind(scenario, effort="thorough") for kind in (OldestFirst, Polled, EventTriggered)]
    return {
        f"{scenario.name} {scenario.horizon} {each.control.name}": Choice(
            each.control.periods, each.fairness or None
        )
        for each in found
    }


def write(path: Path, found: dict[str, Choice | None]) -> None:
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(choice)}" for key, choice in found.items())
    path.write_text(f'{{"format_version": 1, "choices": {{\n{lines}\n}}}}\n', encoding="utf-8")


if __name__ == "__main__":
    everything: dict[str, Choice | None] = {}
    for name in BUILTIN_SCENARIOS:
        for horizon in (None, LONG_RUN):
            task = Scenario.load(name).override(horizon=horizon)
            everything |= choices(task) | held_gains(task)
    for name in FROZEN:  # as any network of their size is tuned
        network = Scenario.load(name)
        everything |= choices(network, "quick" if len(network.loops) > 4 else "thorough")
    write(Path(sys.argv[1]) if sys.argv[1:] else SHIPPED, everything)
