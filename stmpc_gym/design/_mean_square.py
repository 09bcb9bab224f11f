"""Whether a periodic schedule keeps the state's moments bounded when samples are lost.

The controller's prediction is stable, and is driven by the prediction's error. A received sample resets that
error, and each lost one lets it grow as the plant does. So all depends on whether long runs of losses become
rare faster than the error grows.
"""

import math
from collections.abc import Sequence

import numpy as np

from stmpc_gym._support.errors import counted
from stmpc_gym._support.units import reach, reachable_basis
from stmpc_gym.design._designer import Designer, checked_periods, control_law
from stmpc_gym.design._schedule import periodic_offsets
from stmpc_gym.scenario import DesignModel, Loop, Scenario, ScenarioLike


def mean_square_stable(
    scenario: ScenarioLike, periods: int | Sequence[int], offsets: int | Sequence[int] | None = None
) -> tuple[bool, ...]:
    """Check whether each loop survives its packet loss when it is sampled periodically.

    This is exact for the design model, with each loop under its own period's gain.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        periods: Slots between samples: one number, or one per loop.
        offsets: Each loop's first wait. It matters only where the loss depends on the slot. By default the
            loops are staggered, as `Periodic` staggers them.

    Returns:
        Per loop, whether its second moments stay bounded.
    """
    scenario = Scenario.load(scenario)
    periods = control_law(scenario, periods).periods  # refuses a period that does not work
    if offsets is None:
        offsets = periodic_offsets(scenario, periods) if scenario.loss_depends_on_slot else periods
    slots = np.add(scenario.first_slots, checked_periods(scenario, offsets, "offset")).tolist()
    return tuple(map(is_stable, scenario.loops, periods, slots))


def is_stable(loop: Loop, period: int, slot: int | None = None) -> bool:
    """When sampled in the slots `slot` + m `period`; by default, whichever slots those are."""
    return max(moment_growth(loop, period, slot)) < 1 - 1e-12


def verdict(designer: Designer, period: int, slot: int | None = None) -> str:
    """In words, what holds for a loop that is sampled at this period.

    Empty where its model is all there is.
    """
    loop, parts = designer.loop, []
    if loop.link.rate or loop.model.W.any():
        under = (
            f"under its {'loss' if loop.link.rate else 'noise'} when sampled every {counted(period, 'slot')}"
        )
        if loop.by_slot is not None and not is_stable(loop, period):
            under += " in its worst slots" if slot is None else " in these slots"
        if is_stable(loop, period, slot):
            parts.append(f"Mean-square stable {under}.")
        else:
            sound = [wait for wait in designer.rates if is_stable(loop, wait)]
            advice = (
                f"The longest period at which it is stable is {max(sound)}." if sound else "No period is."
            )
            parts.append(f"NOT mean-square stable {under}: its expected cost grows without bound. {advice}")
    if loop.departures:
        parts.insert(
            0,
            f"Nothing is proven for the true plant, with its {', '.join(loop.departures)}. What follows is "
            "for its design model.",
        )
    return " ".join(parts)


def moment_growth(loop: Loop, period: int, slot: int | None = None, order: int = 2) -> list[float]:
    """The factor per period by which the error's moments of this order grow in the long run.

    Where the loss depends on the slot and none is given, there is a factor for each choice of slots.
    """
    link, losses = loop.link, loop.by_slot
    if losses is None:
        chain = np.array([[1 - link.to_bad, link.to_bad], [link.to_good, 1 - link.to_good]])
        lost = np.linalg.matrix_power(chain, period) * [link.in_good, link.in_bad]
        rarities = [
            np.abs(np.linalg.eigvals(lost if link.to_bad else lost[:1, :1])).max() if link.rate else 0
        ]
    else:
        stride = math.gcd(period, len(losses))
        met = [losses[each::stride] for each in (range(stride) if slot is None else [slot % stride])]
        rarities = [np.exp(np.log(chances).mean()) if chances.all() else 0 for chances in met]
    with np.errstate(over="ignore"):
        return [float(rarity and rarity * _radius(loop.model) ** (order * period)) for rarity in rarities]


def _radius(model: DesignModel) -> np.float64:
    """The spectral radius of A over the modes that noise reaches. The others are predicted without error."""
    sizes = reach(model.A, np.sqrt(np.abs(model.W.diagonal()))[:, None])
    kept, sizes = np.ix_(sizes > 0, sizes > 0), sizes[sizes > 0]
    A, W = model.A[kept] / sizes[:, None] * sizes, model.W[kept] / np.outer(sizes, sizes)
    values, vectors = np.linalg.eigh(W)
    basis = reachable_basis(A, vectors[:, values > 1e-13 * values.max(initial=0)], 1e-10)
    return np.abs(np.linalg.eigvals(basis.T @ A @ basis)).max(initial=0.0)
