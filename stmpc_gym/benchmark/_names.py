"""Policies by name, as the command line and `compare` take them."""

import importlib
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np

from stmpc_gym._errors import InputError, unknown
from stmpc_gym.benchmark._runs import load_run
from stmpc_gym.design._schedule import common_periods
from stmpc_gym.policies import (
    Agent,
    BestPeriodic,
    Lookahead,
    NoiseAware,
    Periodic,
    Policy,
    Random,
    RoundRobin,
    SelfTriggeredMPC,
    learned,
)
from stmpc_gym.policies._agent import shipped_agent
from stmpc_gym.scenario import Scenario
from stmpc_gym.scenario._values import whole

_BUILDERS: dict[str, Callable[[Scenario], Policy]] = {
    "mpc": SelfTriggeredMPC,
    "round-robin": RoundRobin,
    "random": Random,
    "best-periodic": BestPeriodic,
    "noise-aware": NoiseAware,
    "lookahead": Lookahead,
    "learned": learned,
}
_IMPORT = re.compile(r"[^\W\d][\w.]*:[^\W\d][\w.]*")


def by_name(name: str, scenario: Scenario) -> Any:
    """The policy that a name stands for; for a training run, a list with an agent per seed."""
    if name in _BUILDERS:
        return _BUILDERS[name](scenario)
    if name.startswith("periodic:"):
        periods = [whole("the T of periodic:T", part, 1, 10**9) for part in name.partition(":")[2].split(",")]
        return Periodic(scenario, periods if len(periods) > 1 else periods[0])
    if is_stored(name):
        return _from_path(Path(name))
    if _IMPORT.fullmatch(name):
        return _imported(name, scenario)
    raise unknown("policy", name, [*_BUILDERS, "periodic:T", "a path", "module:attribute"])


def is_stored(name: str) -> bool:
    """Whether the name is the path of a trained agent."""
    path = Path(name)
    return name not in _BUILDERS and (path.suffix in (".npz", ".zip") or len(path.parts) > 1 or path.exists())


def default_policies(scenario: Scenario, update: Callable[..., None] = lambda **_: None) -> dict[str, Any]:
    """The standard table: the MPC, up to four common periods, and every stronger policy there is."""
    policies = {"mpc": by_name("mpc", scenario)}
    common = common_periods(scenario)
    picks = np.geomspace(1, len(common), 4).round().astype(int) - 1 if len(common) > 4 else range(len(common))
    for name in ("round-robin", *(f"periodic:{common[pick]}" for pick in picks)):
        with suppress(InputError):  # not every network carries every common period
            policies[name] = by_name(name, scenario)
    for name in ("random", "best-periodic", "noise-aware", "lookahead", "learned"):
        if name != "learned" or shipped_agent(scenario):
            update(description=f"building {name}")
            policies[name] = by_name(name, scenario)
    return policies


def _from_path(path: Path) -> Any:
    if path.is_dir():
        return load_run(path)
    if path.suffix == ".zip":  # it holds pickles, so only a file that the user names is ever loaded
        return importlib.import_module("stmpc_gym.sb3._models").load_model(path)
    return Agent.load(path)


def _imported(name: str, scenario: Scenario) -> Any:
    """A policy, a function of the observation, or a class, which is called with the scenario."""
    module, attribute = name.split(":")
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        found = attrgetter(attribute)(importlib.import_module(module))
    except (ImportError, AttributeError, SyntaxError) as error:
        raise InputError(f"cannot import {module}:{attribute}: {error}.") from None
    return found(scenario) if isinstance(found, type) else found
