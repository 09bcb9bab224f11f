"""Scheduling control loops on a shared network, as a Gymnasium benchmark.

Importing this package registers the `stmpc/...` environment ids.
"""

from importlib.metadata import version as _version

from stmpc_gym._catalog.ids import register as _register
from stmpc_gym._support.errors import InputError
from stmpc_gym.scenario import GilbertElliott, Loop, Scenario

__all__ = ["GilbertElliott", "InputError", "Loop", "Scenario", "__version__"]
__version__ = _version("stmpc-gym")

_register()
