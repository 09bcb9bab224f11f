"""One agent per loop, with PettingZoo's interface. Needs the `pettingzoo` extra."""

from importlib.util import find_spec as _find_spec

if not _find_spec("pettingzoo"):
    raise ModuleNotFoundError(
        'this needs the extra stmpc-gym[pettingzoo]. In the source folder, run: pip install ".[pettingzoo]"',
        name="pettingzoo",
    )

from stmpc_gym.pettingzoo._env import env

__all__ = ["env"]
