"""The agents that come with the package."""

import copy
from functools import lru_cache
from pathlib import Path

from stmpc_gym._support.errors import InputError
from stmpc_gym._support.ids import SCENARIO_OF_ID
from stmpc_gym.policies._agent import Agent
from stmpc_gym.scenario import Scenario, ScenarioLike, built_in_name

_FOLDER = Path(__file__).with_name("agents")


def learned(scenario: ScenarioLike) -> Agent:
    """Load the trained agent that ships for a built-in task.

    Args:
        scenario: That task's scenario, at any horizon.

    Returns:
        The agent.
    """
    scenario = Scenario.load(scenario)
    names = [name for name in SCENARIO_OF_ID.values() if (_FOLDER / f"{name}.npz").exists()]
    if (name := built_in_name(scenario)) in names:
        return copy.copy(_fitted(name, scenario))
    raise InputError(
        f'no agent ships for this "{scenario.name}". There is one for each of '
        f"{', '.join(names)}, "
        'unchanged but for the horizon. Run stmpc-gym train, or try the policy "general".'
    )


def general(scenario: ScenarioLike) -> Agent:
    """Load the one agent that ships for any network. It was trained on random ones, and ignores surprises.

    Args:
        scenario: A built-in name, a path or a `Scenario`.

    Returns:
        The agent, with gains that a short trial has chosen for this scenario.
    """
    return copy.copy(_fitted("general", Scenario.load(scenario)))


@lru_cache(maxsize=8)
def _fitted(name: str, scenario: Scenario) -> Agent:
    return Agent.load(_FOLDER / f"{name}.npz", scenario)
