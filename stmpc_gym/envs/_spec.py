"""An environment's spec, in a form that `to_json` can write."""

from dataclasses import fields, replace
from enum import Enum
from os import PathLike, fspath
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec

from stmpc_gym.design import ControlLaw
from stmpc_gym.scenario import Scenario


class PortableSpec(EnvSpec):
    def to_json(self) -> str:
        return EnvSpec.to_json(
            replace(self, kwargs={key: _plain(value) for key, value in self.kwargs.items()})
        )


def portable(spec: EnvSpec, control: ControlLaw) -> EnvSpec:
    if all(value is None or type(value) in (str, int, float, bool, dict) for value in spec.kwargs.values()):
        return spec
    given = {field.name: getattr(spec, field.name) for field in fields(spec) if field.init}
    if not isinstance(spec.kwargs.get("control") or "", str | dict):  # of a policy, only the gains count
        given["kwargs"] = spec.kwargs | {"control": control}
    return PortableSpec(**given)


def _plain(value: Any) -> Any:
    if isinstance(value, Scenario | ControlLaw):
        return value.to_dict()
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, Enum):
        return value.value
    if isinstance(value, PathLike):
        return fspath(value)
    return value.item() if isinstance(value, np.generic) else value
