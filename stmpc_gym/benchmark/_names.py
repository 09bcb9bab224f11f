"""Policies by name, as the command line and `compare` take them."""

import importlib
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from operator import attrgetter
from os import PathLike, fspath
from pathlib import Path
from typing import Any

import numpy as np

from stmpc_gym._support.errors import InputError, unknown
from stmpc_gym.benchmark._models import load_model
from stmpc_gym.policies import NAMES, Agent, by_name
from stmpc_gym.scenario import Scenario

_IMPORT = re.compile(r"[^\W\d][\w.]*:[^\W\d][\w.]*")


def resolve(entry: Any, scenario: Scenario) -> list[Any]:
    """The policies that a name, a path or a list stands for: for a training run, an agent per seed."""
    if isinstance(entry, list | tuple):
        return [policy for member in entry for policy in resolve(member, scenario)]
    if not isinstance(entry, str | PathLike):
        return [entry]
    name = fspath(entry)
    if name in NAMES or name.startswith("periodic:"):
        return [by_name(scenario, name)]
    if _is_stored(name):
        if (path := Path(name)).is_dir():
            return Agent.load_run(path)
        # A .zip holds pickles, so only a file that the user names is ever loaded.
        return [load_model(path) if path.suffix == ".zip" else Agent.load(path)]
    if _IMPORT.fullmatch(name):
        return [_imported(name)]
    raise unknown("policy", name, [*NAMES, "periodic:T", "a path", "module:attribute"])


def _is_stored(name: str) -> bool:
    """Whether the name is the path of a trained agent."""
    path = Path(name)
    return path.suffix in (".npz", ".zip") or len(path.parts) > 1 or path.exists()


def default_policies(scenario: Scenario, update: Callable[..., None] = lambda **_: None) -> dict[str, Any]:
    """The standard table: the MPC, up to four common periods, and every stronger policy there is."""
    policies = {"mpc": by_name(scenario, "mpc")}
    common = scenario.common_periods
    picks = np.geomspace(1, len(common), 4).round().astype(int) - 1 if len(common) > 4 else range(len(common))
    for name in ("round-robin", *(f"periodic:{common[pick]}" for pick in picks)):
        with suppress(InputError):  # not every network carries every common period
            policies[name] = by_name(scenario, name)
    for name in ("random", "best-periodic", "noise-aware", "lookahead"):
        update(description=f"building {name}")
        policies[name] = by_name(scenario, name)
    with suppress(InputError):  # agents ship for the built-in scenarios alone
        policies["learned"] = by_name(scenario, "learned")
    return policies


def _imported(name: str) -> Any:
    """A policy, a function of the observation, or a class, which is called with the scenario."""
    module, attribute = name.split(":")
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        return attrgetter(attribute)(importlib.import_module(module))
    except (ImportError, AttributeError, SyntaxError) as error:
        raise InputError(f"cannot import {module}:{attribute}: {error}.") from None
