"""A lookup policy as C."""

import re
from pathlib import Path
from typing import Any

from stmpc_gym._support.errors import InputError, shown, warn
from stmpc_gym._support.storage import write_folder
from stmpc_gym._support.types import StrPath
from stmpc_gym._support.values import flag
from stmpc_gym.policies import Lookup
from stmpc_gym.runtime._c_checks import beyond_float, decisions
from stmpc_gym.runtime._c_constants import constants, sizes

EXPORTABLE = "mpc, noise-aware, best-periodic, round-robin, periodic:T, and a Lookup of your own"


def export_c(
    policy: Lookup, folder: StrPath, *, prefix: str = "stmpc", single: bool = False, overwrite: bool = False
) -> list[Path]:
    """Write a lookup policy as C99: a header, the rule with its constants, and a self-test.

    Args:
        policy: The MPC, `NoiseAware`, a periodic policy or any other `Lookup`.
        folder: Where the three files go.
        prefix: Of the files and of every name in them, so that several exports can share a program.
        single: Compute in float, not in double. A warning says if that is not enough for a plant.
        overwrite: Replace files of these names.

    Returns:
        The paths of the files.
    """
    _require_exportable(policy)
    if not isinstance(prefix, str) or not re.fullmatch("[a-z][a-z0-9_]{0,19}", prefix):
        raise InputError(
            f"prefix is {shown(prefix)}, but must be up to 20 small letters, digits and underscores, the "
            "first a letter."
        )
    if (single := flag("single", single)) and (names := beyond_float(policy)):
        warn(
            f"float is not enough for this plant: rounding may raise the cost of {', '.join(names[:8])} by "
            "over 0.1 %. Export it in double, or count the states from their equilibrium and in units of "
            "their own size."
        )
    generated = {
        ".h": ("sizes", sizes(policy, prefix, single)),
        ".c": ("constants", constants(policy, prefix, single)),
        "_test.c": ("decisions", decisions(policy, single)),
    }
    files = {}
    for ending, (mark, text) in generated.items():
        source = (Path(__file__).with_name("c") / f"stmpc{ending}").read_text(encoding="ascii")
        source = re.sub(r"\bstmpc(?=[_.])", prefix, source).replace("STMPC_", f"{prefix.upper()}_")
        files[prefix + ending] = source.replace(f"/* @{mark} */", text).encode("ascii")
    write_folder(folder, files, overwrite)
    return [Path(folder, name) for name in files]


def _require_exportable(policy: Any) -> None:
    if not isinstance(policy, Lookup) or policy.overrides(Lookup) or policy.control.inputs:
        raise InputError(
            f"{type(policy).__name__} is not a lookup table, so it cannot be exported. These can: "
            f"{EXPORTABLE}. Any policy runs in Python, in stmpc_gym.runtime.NetworkManager."
        )
    if policy.shield or policy.scenario.uses("angles"):
        what = (
            "has no shield"
            if policy.shield
            else "predicts by the linear model, which does not hold where angles wrap"
        )
        raise InputError(f"the C code {what}. Run this policy in stmpc_gym.runtime.NetworkManager.")
    policy.control.check_fit(policy.scenario)
