"""Policies by name, as the command line and `compare` take them."""

import importlib
import re
import sys
from operator import attrgetter
from os import PathLike, fspath
from pathlib import Path
from typing import Any

from stmpc_gym._support.errors import InputError, unknown
from stmpc_gym.benchmark._models import load_model
from stmpc_gym.policies import (
    NAMES,
    Agent,
    by_name,
)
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


def _imported(name: str) -> Any:
    """A policy, a function of the observation, or a class, which is called with the scenario."""
    module, attribute = name.split(":")
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        return attrgetter(attribute)(importlib.import_module(module))
    except (ImportError, AttributeError, SyntaxError) as error:
        raise InputError(f"cannot import {module}:{attribute}: {error}.") from None
