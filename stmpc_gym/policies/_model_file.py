"""Loading a .zip of Stable-Baselines3 or sb3-contrib, which does not say which algorithm wrote it."""

import importlib
import json
import math
import zipfile
from pathlib import Path
from typing import Any

from stmpc_gym._support.errors import InputError, within
from stmpc_gym._support.storage import parsing, require_file
from stmpc_gym._support.values import signature_of


def load_model(path: Path) -> Any:
    """Load a model of any algorithm. This runs whatever code the file holds."""
    with within(str(path)):
        require_file(path, 2**32)
        algorithms = _algorithms()
        with parsing("a Stable-Baselines3 model"), zipfile.ZipFile(path) as archive:
            saved = json.loads(archive.read("data"))
            policy_class = _policy_class(saved)
            algorithm = min(algorithms, key=lambda each: _misfit(each, policy_class, saved))
            return algorithm.load(path, device="cpu")


def _algorithms() -> list[Any]:
    try:
        libraries = [importlib.import_module(name) for name in ("stable_baselines3", "sb3_contrib")]
    except ModuleNotFoundError:
        raise InputError(
            'this needs Stable-Baselines3. In the source folder, run: pip install ".[train]"'
        ) from None
    exported = [getattr(library, name) for library in libraries for name in library.__all__]
    return [each for each in exported if hasattr(each, "policy_aliases")]


def _policy_class(saved: dict[str, Any]) -> type:
    from stable_baselines3.common.save_util import json_to_data

    try:
        return json_to_data(json.dumps({"policy_class": saved["policy_class"]}))["policy_class"]
    except (ImportError, KeyError) as error:
        raise InputError(
            f"its policy's class cannot be imported ({error}). Put its module on PYTHONPATH."
        ) from None


def _misfit(algorithm: Any, policy_class: type, saved: dict[str, Any]) -> tuple[float, int]:
    """Measure how far an algorithm's own policies are from this one, and how many settings the file lacks."""
    parents = policy_class.__mro__
    distances = [parents.index(alias) for alias in algorithm.policy_aliases.values() if alias in parents]
    missing = signature_of(algorithm).parameters.keys() - saved.keys()
    return min(distances, default=math.inf), len(missing)
