"""What a name stands for: a built-in policy, a shipped agent, a stored one, or `module:attribute`."""

import copy
import importlib
import re
import sys
from operator import attrgetter
from os import PathLike, fspath
from pathlib import Path
from typing import Any

from stmpc_gym._catalog.ids import TASKS
from stmpc_gym._catalog.policies import NAMED, POLICIES, builder
from stmpc_gym._support.errors import InputError, unknown
from stmpc_gym.design import terminal_periods
from stmpc_gym.policies._agent import Agent
from stmpc_gym.policies._base import Policy
from stmpc_gym.policies._gains import periods_in
from stmpc_gym.policies._model_file import load_model
from stmpc_gym.policies._schedules import Periodic
from stmpc_gym.scenario import Scenario, ScenarioLike, built_in_name, derived

NAMES = tuple(POLICIES)
_IMPORT = re.compile(r"[^\W\d][\w.]*:[^\W\d][\w.]*")
_FOLDER = Path(__file__).with_name("agents")


def by_name(scenario: ScenarioLike, name: str) -> Policy:
    """Build a built-in policy.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        name: One of `NAMES` or of `polling.NAMES`, "periodic:T" or "periodic:T1,T2,...".

    Returns:
        The policy, tuned for the scenario where it needs that.
    """
    if name.startswith("periodic:"):
        return Periodic(scenario, periods_in(name))
    return builder(name)(Scenario.load(scenario))


def resolve(entry: Any, scenario: Scenario) -> list[Any]:
    """List the policies that a name, a path or a list stands for. A training run has an agent per seed."""
    if isinstance(entry, list | tuple):
        return [policy for member in entry for policy in resolve(member, scenario)]
    if not isinstance(entry, str | PathLike):
        return [entry]
    name = fspath(entry)
    if name in NAMED or name.startswith("periodic:"):
        return [by_name(scenario, name)]
    if is_stored(name):
        path = Path(name)
        if path.is_dir():
            return Agent.load_run(path, scenario)
        # A .zip holds pickles, so only a file that the user names is ever loaded.
        return [load_model(path) if path.suffix == ".zip" else Agent.load(path, scenario)]
    if _IMPORT.fullmatch(name):
        return [_imported(name)]
    raise unknown("policy", name, [*NAMED, "periodic:T", "a path", "module:attribute"])


def is_stored(name: str) -> bool:
    """Whether the name is the path of a trained agent."""
    path = Path(name)
    return path.suffix in (".npz", ".zip") or len(path.parts) > 1 or path.exists()


def _imported(name: str) -> Any:
    """Import a policy, a function of the observation, or a class."""
    module, attribute = name.split(":")
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        return attrgetter(attribute)(importlib.import_module(module))
    except (ImportError, AttributeError, SyntaxError) as error:
        raise InputError(f"cannot import {module}:{attribute}: {error}.") from None


def learned(scenario: ScenarioLike) -> Agent:
    """Load the trained agent that ships for a built-in task.

    It is seed 0 of `stmpc-gym train SCENARIO`, with these options. The weights depend on the CPU and the
    packages, so the same command gives an agent of similar cost. On balance, runs differ by a few percent.

    - integrator, two-loop, tracking: none. On two-loop the best checkpoint comes straight after imitation.
    - congested, lossy, factory: 8,000,000 steps, n_envs=256, batch_size=2048, imitation_steps=600000.
    - gusty: 8,000,000 steps, n_envs=256, batch_size=2048, learning_rate=0.002.
    - balance: 4,000,000 steps. fragile: 5,000,000 steps.
    - hopping: 4,000,000 steps, per_wait=false, n_envs=256, batch_size=2048, imitation_steps=1000000,
      learning_rate=0.0003.

    Args:
        scenario: That task's scenario, at any horizon.

    Returns:
        The agent.
    """
    scenario = Scenario.load(scenario)
    names = [task.scenario for task in TASKS.values() if (_FOLDER / f"{task.scenario}.npz").exists()]
    if (name := built_in_name(scenario)) in names:
        return copy.copy(_loaded(scenario, name))
    raise InputError(
        f'no agent ships for this "{scenario.name}". There is one for each of {", ".join(names)}, '
        'unchanged but for the horizon. Run stmpc-gym train, or try the policy "general".'
    )


def general(scenario: ScenarioLike) -> Agent:
    """Load the one agent that ships for any network. It was trained on random ones.

    Args:
        scenario: A built-in name, a path or a `Scenario`.

    Returns:
        The agent, under this scenario's gains.
    """
    scenario = Scenario.load(scenario)
    return copy.copy(_loaded(scenario, "general", terminal_periods(scenario)))


@derived(by_horizon=True)
def _loaded(scenario: Scenario, name: str, periods: tuple[int, ...] = ()) -> Agent:
    """The scenario's terminal `periods` tell the results apart, where those matter."""
    agent: Agent = Agent.load(_FOLDER / f"{name}.npz", scenario)
    return agent


def whittle(scenario: Scenario) -> Policy:
    return copy.deepcopy(_tuned_example(scenario, "whittle", terminal_periods(scenario)))


def lyapunov(scenario: Scenario) -> Policy:
    return copy.deepcopy(_tuned_example(scenario, "lyapunov", terminal_periods(scenario)))


@derived(by_horizon=True)
def _tuned_example(scenario: Scenario, name: str, periods: tuple[int, ...]) -> Policy:
    """These two import the package as a user's policy does, so they cannot be imported before it is whole."""
    policy: Policy = importlib.import_module(f"stmpc_gym.policies._{name}").tuned(scenario)
    return policy
