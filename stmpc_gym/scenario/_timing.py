"""Checks for the keys that speak of particular slots: `first_slot` and `loss.by_slot`."""

import math
from typing import Any

from stmpc_gym._support.errors import InputError, warn
from stmpc_gym.scenario._limits import MAX_TIMED_HORIZON


def check_timing(scenario: Any) -> None:
    if (any(scenario.first_slots) or scenario.loss_depends_on_slot) and scenario.horizon > MAX_TIMED_HORIZON:
        raise InputError(
            f"horizon is {scenario.horizon:,}, but with first slots or loss.by_slot the limit is "
            f"{MAX_TIMED_HORIZON:,}, since the observation must tell the slot."
        )
    if min(scenario.first_slots) >= scenario.horizon:
        raise InputError(f"no loop is sampled within the horizon of {scenario.horizon}. Lower a first_slot.")
    unheard = []
    for loop, waits, first in zip(scenario.loops, scenario.wait_sets, scenario.first_slots, strict=True):
        if (losses := loop.by_slot) is not None:
            stride = math.gcd(len(losses), *waits)  # no wait leads off these slots
            unheard += [f'"{loop.name}"'] * bool(losses[first % stride :: stride].min() == 1)
    if unheard:
        warn(
            f"loop {', '.join(unheard[:8])} can never be heard: every slot that its waits reach loses its "
            "sample. Check loss.by_slot, which holds the chances of a loss, or change its waits or "
            "first_slot."
        )
