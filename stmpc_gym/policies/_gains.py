"""What a `control=` argument stands for."""

from dataclasses import replace
from typing import Any

from stmpc_gym._catalog.policies import NAMED, builder
from stmpc_gym._support.errors import InputError, shown
from stmpc_gym._support.values import integer
from stmpc_gym._support.watch import own_use
from stmpc_gym.design import SHARED, ControlLaw, control_law, shared_gains
from stmpc_gym.scenario import Scenario, ScenarioLike, differing_keys, misfit


@own_use()
def control_of(scenario: ScenarioLike, control: Any) -> ControlLaw:
    """Resolve a `control=` argument.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        control: "scenario", a name from a report, a policy, a `ControlLaw`, or what its `to_dict` returned.

    Returns:
        The gains that it stands for. Those of a policy for a variant of the scenario name it as `believed`.
    """
    # A `Policy` has its `_law`. A model may name its gains as `control`.
    gains = getattr(control, "_law", None) or getattr(control, "control", control)
    if isinstance(gains, ControlLaw):
        built_for = getattr(control, "scenario", None)
        is_known = isinstance(built_for, Scenario)
        return believing(gains, built_for, Scenario.load(scenario)) if is_known else gains
    if isinstance(gains, dict):
        return ControlLaw.from_dict(gains)
    if isinstance(gains, str):
        return _by_name(Scenario.load(scenario), gains)
    raise InputError(
        f'control is {shown(control)}, but must be a name such as "mpc", a policy or a ControlLaw.'
    )


def believing(law: ControlLaw, built_for: Any, world: Scenario) -> ControlLaw:
    """Let a controller keep the scenario that it was built for, if the world is a variant of that."""
    if built_for is world or misfit(built_for, world) or not differing_keys(built_for, world):
        return law
    return replace(law, believed=built_for)


def periods_in(name: str) -> int | list[int]:
    """Read the periods of "periodic:T" or "periodic:T1,T2,..."."""
    parts = name.removeprefix("periodic:").split(",")
    periods = [integer("the T of periodic:T", part, 1, 10**9) for part in parts]
    return periods if len(periods) > 1 else periods[0]


def _by_name(scenario: Scenario, name: str) -> ControlLaw:
    if name == "mpc" or name.startswith("periodic:"):
        return control_law(scenario, None if name == "mpc" else periods_in(name))
    if name == SHARED or (name in NAMED and not NAMED[name].own_gains):
        return shared_gains(scenario)
    if name == "periodic":  # as reports call these gains where the list of periods is long
        name = "best-periodic"
    return control_of(scenario, builder(name, "control")(scenario))
