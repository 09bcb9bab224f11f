"""A loop's matrices from a MATLAB, Octave or NumPy file."""

import math
from collections.abc import Iterator, Mapping
from itertools import chain
from pathlib import Path
from typing import Any, TypeGuard

import numpy as np

from stmpc_gym._formats.arrays import check_shape, open_npz
from stmpc_gym._formats.matlab import CONVERTIBLE, MODELS, SYSTEMS, Other, kind_of
from stmpc_gym._formats.matlab.mat import MAX_PLANT_FILE_BYTES, read_mat
from stmpc_gym._formats.matlab.systems import read_system
from stmpc_gym._support.errors import InputError, one_of, within
from stmpc_gym._support.storage import parsing, require_file
from stmpc_gym._support.values import flag, positive, real, text

VARIABLES = ("A", "B", "C", "E", "Q", "R", "K", "initial_state", "measurement_variance", "system")
_SAMPLE_TIMES = ("Ts", "ts", "TS", "T_s", "dt", "dT", "DT", "tsam", "sample_time")


def read_plant(
    path: Path, variables: Mapping[str, str], given: Mapping[str, Any]
) -> tuple[dict[str, Any], float | None]:
    """The loop's `given` keys with what the file adds, and a continuous system's delay in seconds."""
    for key in variables:
        if one_of("key in variables", key, VARIABLES) in given:
            raise InputError(f"{key} is given both directly and in variables. Keep one of them.")
    names = {key: text(f"variables.{key}", name) for key, name in variables.items()}
    if "system" in names and {"A", "B"} & {*names, *given}:
        raise InputError("a system brings its own A and B. Leave them out, or leave out system.")
    unasked = not {"system", "A", "B"} & {*names, *given}
    with within(str(path)):
        wanted = {name.partition(".")[0] for name in names.values()} | {"A", "B", "C", *_SAMPLE_TIMES}
        workspace = _workspace(path, wanted)
        if unasked:
            holders = {
                name for name, value in workspace.items() if kind_of(value) in ("struct", "cell", *SYSTEMS)
            }
            workspace = _workspace(path, wanted | holders) if holders else workspace
            names |= _only_model(workspace)
        system = names.pop("system", None)
        found = _at(workspace, "system", system) if system else None
        keys: dict[str, Any] = {}
        if system and kind_of(found) != "struct":
            own = {key: _matrix(name, _at(workspace, key, name)) for key, name in names.items()}
            own |= {"Q": own["Q"].item()} if "Q" in own and own["Q"].size == 1 else {}
            keys = own | _system_keys(system, found, {**given, **own})
        else:
            needed = ["A", "B"] + ["C"] * ("measurement_variance" in {*given, *names} and system is not None)
            names = {key: f"{system}.{key}" if system else key for key in needed if key not in given} | names
            keys = {key: _matrix(name, _at(workspace, key, name)) for key, name in names.items()}
        prefix = names.get("A", "").rpartition(".")[0]
        beside = _at(workspace, "A", prefix) if prefix else workspace
        _require_all_read(beside.keys() - names.values(), prefix, {*given, *names}, "C" in keys)
        if "A" in names:
            keys |= _timing([beside, workspace], given)
    delay_seconds = keys.pop("delay_seconds", None)
    return {**given, **keys}, delay_seconds


def _require_all_read(unread: set[str], prefix: str, stated: set[str], has_sensor: bool) -> None:
    """Refuse to guess what a variable with a key's name is: Q may be a covariance, and E a descriptor."""
    wanted = {"E", "Q", "R"} | ({"C"} if "measurement_variance" in stated and not has_sensor else set())
    if unclear := sorted(unread & wanted - stated):
        path = f"{prefix}." if prefix else ""
        line = ", ".join(f'{key} = "{path}{key}"' for key in unclear)
        raise InputError(
            f"it also holds {' and '.join(unclear)}, which may or may not be the loop's. If so, add "
            f"{{ {line} }} to variables. If not, give the loop its own {' and '.join(unclear)}."
        )


def _timing(tables: list[dict[str, Any]], given: Mapping[str, Any]) -> dict[str, Any]:
    """Give the keys that follow from a sample time beside A and B. As in MATLAB, 0 is continuous."""
    times = ((name, table.get(name)) for table in tables for name in _SAMPLE_TIMES)
    found = next(((name, float(time.item())) for name, time in times if _is_number(time)), None)
    if found is None or "sample_seconds" in given:
        return {}
    name, seconds = found
    stated = None if given.get("continuous") is None else flag("continuous", given["continuous"])
    if seconds == 0:
        if stated is False:
            raise InputError(f"{name} = 0 says that A and B are continuous. Leave out continuous.")
        return {"continuous": True}
    if stated is None and seconds > 0:
        raise InputError(
            f"it has {name} = {seconds:g}. If A and B are discrete with that sample time, set continuous to "
            "false. If they are yet to be discretised, set it to true."
        )
    if stated:
        return {}
    return {"continuous": False, "sample_seconds": seconds if seconds > 0 else None}


def _is_number(value: Any) -> TypeGuard[np.ndarray]:
    return isinstance(value, np.ndarray) and value.size == 1 and value.dtype.kind in "iuf"


def _workspace(path: Path, wanted: set[str]) -> dict[str, Any]:
    require_file(path, MAX_PLANT_FILE_BYTES)
    if path.suffix.lower() == ".mat":
        return read_mat(path, wanted)
    if path.suffix.lower() != ".npz":
        raise InputError("a plant file must end in .mat or .npz.")
    with open_npz(path, MAX_PLANT_FILE_BYTES) as arrays:
        return {name: _from_npz(arrays, name, wanted) for name in arrays.files}


def _from_npz(arrays: Any, name: str, wanted: set[str]) -> Any:
    try:
        return arrays[name] if name.partition(".")[0] in wanted else Other("matrix")
    except ValueError as error:  # such as a pickle, which matters only if the loop needs it
        return Other("matrix", (), f"the file is damaged or is not a .npz file of plain arrays ({error})")


def _only_model(workspace: dict[str, Any]) -> dict[str, str]:
    """The `variables` for the model that is taken unasked, if there is only one."""
    models = dict(_models(workspace, ""))
    listing = ", ".join(f"{name} ({kind})" for name, kind in list(models.items())[:50])
    choose = 'Say which with variables = { system = "..." }'
    if {"A", "B"} <= workspace.keys():
        if models:
            raise InputError(f'it holds A and B, and also {listing}. {choose}, or {{ A = "A" }}.')
        return {}
    if len(models) > 1:
        raise InputError(f"it holds several systems: {listing}. {choose}.")
    structs = [name for name, value in workspace.items() if kind_of(value) == "struct"]
    only = [*models, *(structs if len(workspace) == 1 else ())]
    return {"system": only[0]} if only else {}


def _models(value: Any, name: str) -> Iterator[tuple[str, str]]:
    """The name and kind of each system object, and of each struct with A and B, however deep it lies."""
    if (kind := kind_of(value)) in MODELS or kind.removesuffix(" array") in MODELS:
        yield name, kind
    elif isinstance(value, list):
        for place, item in enumerate(chain.from_iterable(value), 1):
            yield from _models(item, f"{name}{{{place}}}")
    elif isinstance(value, dict) and kind == "struct":
        if name and {"A", "B"} <= value.keys():
            yield name, "struct with A and B"
        for key, item in value.items():
            yield from _models(item, f"{name}.{key}".lstrip("."))


def _at(workspace: dict[str, Any], key: str, name: str) -> Any:
    """The variable, or the field of a struct, that a name such as plant.A stands for."""
    value: Any = workspace
    parts = [name] if name in workspace else name.split(".")
    for depth, part in enumerate(parts):
        where = ".".join(parts[:depth])
        if kind_of(value) != "struct":
            raise _not_a("struct", where, value)
        if part not in value:
            held = [
                n if kind_of(v) == "matrix" else f"{n} ({kind_of(v)})" for n, v in list(value.items())[:60]
            ]
            raise InputError(
                f'there is no variable "{name}". {where or "The file"} holds: '
                f"{', '.join(held) or 'nothing'}. "
                f'Say which one is {key} with variables = {{ {key} = "..." }}; a struct\'s field is '
                '"name.field".'
            )
        value = value[part]
    return value


def _matrix(name: str, value: Any) -> np.ndarray:
    if not isinstance(value, np.ndarray):
        raise _not_a("matrix", name, value)
    return value


def _not_a(expected: str, name: str, value: Any) -> InputError:
    if isinstance(value, Other):
        check_shape(name, value.shape)
        if value.problem:
            return InputError(f"{name} cannot be read: {value.problem}.")
    if kind_of(value) in MODELS and kind_of(value) not in SYSTEMS:
        how = f"ss({name})" if kind_of(value) in CONVERTIBLE else "a linear model that is fitted to it"
        return InputError(
            f"{name} is a MATLAB {kind_of(value)}, which cannot be read. In MATLAB, save {how}."
        )
    hint = f' Use it whole, with variables = {{ system = "{name}" }}.' if kind_of(value) in SYSTEMS else ""
    return InputError(f"{name} is a MATLAB {kind_of(value)}, not a {expected}.{hint}")


def _system_keys(name: str, found: Any, given: Mapping[str, Any]) -> dict[str, Any]:
    if not isinstance(found, dict) or kind_of(found) not in SYSTEMS:
        raise _not_a(f"system of one of the classes {', '.join(SYSTEMS)}", name, found)
    with within(name), parsing(f"one with a sound {kind_of(found)} object"):
        system = read_system(found, given)
        continuous = system.sample_seconds == 0
        keys: dict[str, Any] = {"A": system.A, "B": system.B, **system.keys}
        if flag("continuous", given.get("continuous", continuous)) != continuous:
            raise InputError(
                f"it is {'continuous' if continuous else 'discrete'}. Leave out the key continuous."
            )
        if system.sample_seconds > 0:
            stated = positive("sample_seconds", given.get("sample_seconds") or system.sample_seconds)
            if not math.isclose(stated, system.sample_seconds, rel_tol=1e-6):
                raise InputError(f"its sample time is {system.sample_seconds:g} s. Leave out sample_seconds.")
            keys["sample_seconds"] = system.sample_seconds
        if "measurement_variance" in given and "C" not in given:
            keys["C"] = system.C
        if system.delay is None:
            raise InputError(
                "its delays are internal, or differ between paths. Turn them into states with "
                "absorbDelay or pade."
            )
        if system.delay and "delay" not in given:
            if continuous:
                raise InputError(
                    f"it has a delay of {system.delay:g} s. Say how many whole slots that is, with "
                    "the key delay."
                )
            keys["delay"] = system.delay
        elif system.delay and continuous:
            keys["delay_seconds"] = system.delay
        elif system.delay and real("delay", given["delay"]) < system.delay:
            raise InputError(f"it alone has a delay of {system.delay:g} samples. Give the whole delay.")
        return keys | {"continuous": continuous}
