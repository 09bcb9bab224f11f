"""How the world differs from the scenario that a controller was built for."""

import numpy as np

from stmpc_gym.scenario._keys import Effect
from stmpc_gym.scenario._loop import Loop, differences, tracking_of
from stmpc_gym.scenario._scenario import Scenario

_PREDICTS_BY = {"A", "B", "input_limit", "C", "measurement_variance", "dynamics", "function", "angles"}


def misfit(believed: Scenario, world: Scenario) -> str | None:
    """Say why a controller that was built for one scenario cannot run in the other. None if it can."""
    sizes = [[(loop.states, loop.inputs, loop.delay) for loop in each.loops] for each in (believed, world)]
    if sizes[0] != sizes[1]:
        return "the number, the sizes or the delays of the loops differ"
    if believed.first_slots != world.first_slots:
        return "the first slots differ"
    if believed.wait_sets != world.wait_sets:
        return "the waits differ"
    pairs = [(tracking_of(own), tracking_of(true)) for own, true in _distinct_pairs(believed, world)]
    if any((own and len(own.C)) != (true and len(true.C)) for own, true in pairs):
        return "other loops or outputs have setpoints"
    return None


def differing_keys(believed: Scenario, world: Scenario) -> list[str]:
    """List the loop keys in which two scenarios that fit each other differ, apart from the initial states."""
    found: list[str] = []
    for own, true in _distinct_pairs(believed, world):
        keys = differences(own, true, Effect.SHIPPED, literally=True)
        is_stored = own.function and not own.dynamics  # a file keeps only the function's name
        found += [key for key in keys if not (key == "dynamics" and is_stored)]
    return list(dict.fromkeys(found))


def observes_alike(believed: Scenario, world: Scenario) -> bool:
    """Whether a controller predicts and observes the same, whichever of the two it was built for."""
    if believed is world:
        return True
    if believed.is_mismatched != world.is_mismatched or _PREDICTS_BY & set(differing_keys(believed, world)):
        return False
    for own, true in _distinct_pairs(believed, world):
        if (own.by_slot is not None or true.by_slot is not None) and own.loss != true.loss:
            return False
        if not _aims_alike(own, true):
            return False
        weighs_noise = world.is_mismatched or own.C is not None  # in its surprises, or in its filter
        if weighs_noise and not np.allclose(own.W, true.W, rtol=1e-8, atol=0):
            return False
        if (world.is_mismatched or world.loss_depends_on_slot) and own.link.rate != true.link.rate:
            return False
    return True


def _aims_alike(believed: Loop, world: Loop) -> bool:
    own, true = tracking_of(believed), tracking_of(world)
    if own is None or true is None:
        return True
    parts = (own.C, true.C), (own.X, true.X), (own.U, true.U), (own.max_error, true.max_error)
    return all(np.allclose(first, second, rtol=1e-8, atol=0) for first, second in parts)


def _distinct_pairs(believed: Scenario, world: Scenario) -> list[tuple[Loop, Loop]]:
    kinds = dict.fromkeys(zip(believed.kinds, world.kinds, strict=True))
    return [(believed.loops[own], world.loops[true]) for own, true in kinds]
