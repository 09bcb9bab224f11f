"""Tune the built-in tasks thoroughly, and write the choices that ship: python baselines/tune.py [FILE]

It takes about three minutes on two cores.
"""

import json
import sys
from pathlib import Path

from stmpc_gym import Scenario
from stmpc_gym.policies import Lookahead, NoiseAware
from stmpc_gym.policies._designed import Choice
from stmpc_gym.policies._tuning import SHIPPED
from stmpc_gym.scenario import BUILTIN_SCENARIOS

LONG_RUN = 10_000  # slots of the leaderboard's second table
# Programs rely on the gains of control="lookahead", which here are those of noise-aware.
KEPT = {("lossy", 200)}


def choices(scenario: Scenario) -> dict[str, Choice | None]:
    aware, lookahead = NoiseAware(scenario, effort="thorough"), Lookahead(scenario, effort="thorough")
    both = {"noise-aware": aware._stored_choice, "lookahead": lookahead._stored_choice}  # noqa: SLF001
    if (scenario.name, scenario.horizon) in KEPT:
        both["lookahead"] = Choice(aware.periods)
    return {f"{scenario.name} {scenario.horizon} {name}": choice for name, choice in both.items()}


if __name__ == "__main__":
    found: dict[str, Choice | None] = {}
    for name in BUILTIN_SCENARIOS:
        for horizon in (None, LONG_RUN):
            found |= choices(Scenario.load(name).override(horizon=horizon))
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(choice)}" for key, choice in found.items())
    path = Path(sys.argv[1]) if sys.argv[1:] else SHIPPED
    path.write_text(f'{{"format_version": 1, "choices": {{\n{lines}\n}}}}\n', encoding="utf-8")
