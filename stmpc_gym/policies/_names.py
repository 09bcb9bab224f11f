"""What a name stands for: a built-in policy, a shipped agent, a stored one, or `module:attribute`."""

import copy
import importlib
import inspect
import json
import re
import sys
import zipfile
from importlib import import_module
from operator import attrgetter
from os import PathLike, fspath
from pathlib import Path
from typing import Any

from stmpc_gym._support.catalog import POLICIES, SCENARIO_OF_ID, builder
from stmpc_gym._support.errors import InputError, unknown, within
from stmpc_gym._support.storage import parsing, require_file
from stmpc_gym.policies._agent import Agent
from stmpc_gym.policies._base import Policy, Traits, periods_in
from stmpc_gym.policies._schedules import Periodic
from stmpc_gym.scenario import Scenario, ScenarioLike, built_in_name, derived

NAMES = tuple(POLICIES)
_IMPORT = re.compile(r"[^\W\d][\w.]*:[^\W\d][\w.]*")
_FOLDER = Path(__file__).with_name("agents")


def by_name(scenario: ScenarioLike, name: str) -> Policy:
    """Build a built-in policy.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        name: One of `NAMES`, "periodic:T" or "periodic:T1,T2,...".

    Returns:
        The policy, tuned for the scenario where it needs that.
    """
    if name.startswith("periodic:"):
        return Periodic(scenario, periods_in(name))
    return builder(name)(Scenario.load(scenario))


def resolve(entry: Any, scenario: Scenario) -> list[Any]:
    """The policies that a name, a path or a list stands for: for a training run, an agent per seed."""
    if isinstance(entry, list | tuple):
        return [policy for member in entry for policy in resolve(member, scenario)]
    if not isinstance(entry, str | PathLike):
        return [entry]
    name = fspath(entry)
    if name in NAMES or name.startswith("periodic:"):
        return [by_name(scenario, name)]
    if is_stored(name):
        if (path := Path(name)).is_dir():
            return Agent.load_run(path)
        # A .zip holds pickles, so only a file that the user names is ever loaded.
        return [load_model(path) if path.suffix == ".zip" else Agent.load(path)]
    if _IMPORT.fullmatch(name):
        return [_imported(name)]
    raise unknown("policy", name, [*NAMES, "periodic:T", "a path", "module:attribute"])


def is_stored(name: str) -> bool:
    """Whether the name is the path of a trained agent."""
    path = Path(name)
    return path.suffix in (".npz", ".zip") or len(path.parts) > 1 or path.exists()


def _imported(name: str) -> Any:
    """A policy, a function of the observation, or a class, which is called with the scenario."""
    module, attribute = name.split(":")
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        return attrgetter(attribute)(importlib.import_module(module))
    except (ImportError, AttributeError, SyntaxError) as error:
        raise InputError(f"cannot import {module}:{attribute}: {error}.") from None


def load_model(path: Path) -> Any:
    """A .zip of any algorithm of Stable-Baselines3 or sb3-contrib. This runs whatever code the file holds."""
    with within(str(path)):
        require_file(path, 2**32)
        try:
            libraries = [importlib.import_module(name) for name in ("stable_baselines3", "sb3_contrib")]
        except ModuleNotFoundError:
            raise InputError(
                'this needs Stable-Baselines3. In the source folder, run: pip install ".[train]"'
            ) from None
        with parsing("a Stable-Baselines3 model"), zipfile.ZipFile(path) as archive:
            saved = json.loads(archive.read("data"))
            policy_class = _unpickled(saved)
            everyone = [getattr(library, name) for library in libraries for name in library.__all__]
            return _algorithm(everyone, policy_class, saved).load(path, device="cpu")


def _unpickled(saved: dict[str, Any]) -> type:
    from stable_baselines3.common.save_util import json_to_data

    try:
        return json_to_data(json.dumps({"policy_class": saved["policy_class"]}))["policy_class"]
    except (ImportError, KeyError) as error:
        raise InputError(
            f"its policy's class cannot be imported ({error}). Put its module on PYTHONPATH."
        ) from None


def _algorithm(everyone: list[Any], policy_class: type, saved: dict[str, Any]) -> Any:
    """Of the algorithms that take this policy, the one with the fewest settings that the file lacks."""

    def misfit(algorithm: Any) -> tuple[int, int]:
        parents = policy_class.__mro__
        own = [parents.index(alias) for alias in algorithm.policy_aliases.values() if alias in parents]
        return min(own, default=10**6), len(inspect.signature(algorithm).parameters.keys() - saved.keys())

    return min((each for each in everyone if hasattr(each, "policy_aliases")), key=misfit)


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
        return copy.copy(_loaded(scenario, name))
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
    return copy.copy(_loaded(Scenario.load(scenario), "general"))


@derived(by_horizon=True)
def _loaded(scenario: Scenario, name: str) -> Agent:
    return Agent.load(_FOLDER / f"{name}.npz", scenario)


def whittle(scenario: Scenario) -> Policy:
    return copy.deepcopy(_tuned_example(scenario, "whittle"))


def lyapunov(scenario: Scenario) -> Policy:
    return copy.deepcopy(_tuned_example(scenario, "lyapunov"))


@derived(by_horizon=True)
def _tuned_example(scenario: Scenario, name: str) -> Policy:
    """These two are written as a user's policy is, so it is here that they become baselines."""
    policy: Policy = import_module(f"stmpc_gym.policies._{name}").tuned(scenario)
    policy._traits = Traits(baseline=True, repeatable=True, ignores_slots=True)
    return policy
