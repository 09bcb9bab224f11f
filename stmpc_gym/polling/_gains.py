"""The one gain that each loop has under polling."""

from dataclasses import replace
from typing import Any

import numpy as np

from stmpc_gym._support.errors import InputError, one_of, within
from stmpc_gym.design import ControlLaw, Designer, GainTable, designers
from stmpc_gym.policies import control_of
from stmpc_gym.scenario import Scenario, derived
from stmpc_gym.simulation import require_no_setpoints

ACTUATORS = ("hold", "predict")


def gains_for(scenario: Scenario, actuator: str, control: Any) -> ControlLaw:
    """Resolve `control=` for this actuator. None is the gains of `polled`, or those that predict."""
    require_no_setpoints(scenario)
    if one_of("actuator", actuator, ACTUATORS) == "hold":
        if getattr(control, "actuator", "hold") != "hold":
            raise InputError('control is a policy for actuator="predict". Pass its env_arguments.')
        return control_of(scenario, "polled" if control is None else control)
    if control is None:
        return lqr(scenario)
    given = control_of(scenario, control)
    own = lqr(given.model_in(scenario))
    if not given.has_gains_of(own):
        raise InputError(
            f'with actuator="predict" each loop has its LQR gain, or its K, so the gains of "{given.name}" '
            'do not apply. Leave control out, or pass actuator="hold".'
        )
    return replace(own, believed=given.believed)


@derived(by_horizon=False)
def lqr(scenario: Scenario) -> ControlLaw:
    """The gains for an input that changes in every slot."""
    tables = {designer: _every_slot(designer) for designer in set(designers(scenario))}
    return ControlLaw("lqr", tuple(tables[designer] for designer in designers(scenario)))


def _every_slot(designer: Designer) -> GainTable:
    with within(f'loop "{designer.loop.name}"'):
        L, P = designer.gains(np.array([1]), 1)
    waits = len(designer.waits)
    return GainTable(designer.waits, L.repeat(waits, axis=0), P.repeat(waits, axis=0), designer.period)
