"""What is proven: the paper's theorems for a scenario, and mean-square stability under packet loss."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from stmpc_gym._support.errors import counted
from stmpc_gym.design._bounds import lower_bound
from stmpc_gym.design._control import GainTable
from stmpc_gym.design._designer import Designer, checked_periods, control_law, designers, per_kind
from stmpc_gym.design._periodic_cost import is_stable
from stmpc_gym.design._schedule import periodic_offsets
from stmpc_gym.scenario import Scenario, ScenarioLike

FORMAT_VERSION = 1
SCOPE = (
    "These guarantees are for the MPC's own choices on an exact model. Noise and packet loss are outside "
    "the proof."
)


@dataclass(frozen=True)
class LoopCertificate:
    """What is proven for one loop under the MPC.

    V is the value function: the least of alpha / i + x' P_i x over the feasible waits i.

    Attributes:
        name: The loop's.
        alpha: Its cost of sampling.
        table: Its gains.
        refused_periods: For each wait above its period, why that cannot be the period.
        epsilon: With each sample, V's distance above its upper bound shrinks by at least this share.
        value_bounds: V ends up between these.
        state_bound: The norm of the sampled state ends up below this.
        stability: "asymptotic", "practical" or "unproven".
        verdict: In words, what holds under its loss, noise and true plant if it is sampled at its period.
        mean_square_stable: Whether it is so in the design model, when it is sampled at its period.
        own_gain: Where it has K: how rarely that may be sampled, and what our gains would save.
    """

    name: str
    alpha: float
    table: GainTable
    refused_periods: dict[int, str]
    epsilon: float
    value_bounds: tuple[float, float]
    state_bound: float
    stability: Literal["asymptotic", "practical", "unproven"]
    verdict: str = ""
    mean_square_stable: bool = True
    own_gain: str = ""

    @property
    def statement(self) -> str:
        """The guarantee in one sentence. Unlike `verdict`, it leaves out loss, noise and the true plant."""
        low, high = self.value_bounds
        if self.stability == "asymptotic":
            return f"Asymptotically stable: the state goes to zero, and the value function to {low:.4g}."
        if self.stability == "unproven":
            return "No bound is proven: Q leaves a state free of cost, so epsilon is 0."
        state = f", and the sampled state's norm below {self.state_bound:.4g}"
        return (
            "Practically stable only, as the period is below the longest wait: the value function ends up "
            f"between {low:.4g} and {high:.4g}{state if math.isfinite(self.state_bound) else ''}."
        )


@dataclass(frozen=True)
class Certificate:
    """The lookup tables of the paper's MPC, and what is proven about them.

    Attributes:
        scenario: Its name.
        period: The reservation period, in slots. None where the loops' periods differ.
        schedulability_assumption: Whether the paper's sufficient condition for a free slot holds.
        schedulability: The same in words.
        lower_bound: On the long-run cost per slot.
        loops: The guarantee for each loop.
        scope: What the proofs leave out.
    """

    scenario: str
    period: int | None
    schedulability_assumption: bool
    schedulability: str
    lower_bound: float
    loops: tuple[LoopCertificate, ...]
    scope: str = SCOPE

    def to_dict(self) -> dict[str, Any]:
        """The JSON document that `stmpc-gym design` writes. A bound that is not proven is null."""
        return {
            "format_version": FORMAT_VERSION,
            **vars(self),
            "loops": [
                {
                    "name": loop.name,
                    "period": loop.table.period,
                    "refused_periods": {str(wait): why for wait, why in loop.refused_periods.items()},
                    "alpha": loop.alpha,
                    "epsilon": loop.epsilon,
                    "stability": loop.stability,
                    "value_bounds": [_finite(bound) for bound in loop.value_bounds],
                    "state_bound": _finite(loop.state_bound),
                    "statement": loop.statement,
                    "verdict": loop.verdict,
                    "mean_square_stable": loop.mean_square_stable,
                    "own_gain": loop.own_gain,
                    "waits": loop.table.waits.tolist(),
                    "L": loop.table.L.tolist(),
                    "P": loop.table.P.tolist(),
                }
                for loop in self.loops
            ],
        }


def certify(scenario: ScenarioLike) -> Certificate:
    """Design the paper's MPC for a scenario, and state its guarantees.

    Args:
        scenario: A built-in name, a path or a `Scenario`.

    Returns:
        Each loop's gains, and what is proven about them.
    """
    scenario = Scenario.load(scenario)
    scenario.require_booking()
    kinds = per_kind(scenario, lambda _, designer: _certify_loop(scenario, designer))
    violation = _violation(scenario)
    outcome = "every loop always has a free wait, and no two transmissions collide."
    return Certificate(
        scenario=scenario.name,
        period=scenario.periods[0] if len(set(scenario.periods)) == 1 else None,
        schedulability_assumption=violation is None,
        schedulability=(
            f"The paper's schedulability assumption holds: {outcome}"
            if violation is None
            else f"The paper's schedulability assumption does not hold ({violation}). A conflict-free start "
            f"exists all the same, and each loop's period stays reserved from then on: {outcome}"
        ),
        lower_bound=lower_bound(scenario),
        loops=tuple(replace(kind, name=loop.name) for loop, kind in zip(scenario.loops, kinds, strict=True)),
        scope=SCOPE + _out_of_force(scenario),
    )


def _out_of_force(scenario: Scenario) -> str:
    ways = ", ".join(scenario.departures)
    scope = f" They and the lower bound are for the design model alone, and this world has {ways}." * bool(
        ways
    )
    if scenario.uses("setpoint"):
        scope += " They hold between the steps of a setpoint, once the error is within any max_error."
    return scope


def _certify_loop(scenario: Scenario, designer: Designer) -> LoopCertificate:
    """By the paper's Theorems 2 and 5 (practical stability) and Corollaries 1 and 2 (asymptotic)."""
    table, alpha, period = designer.table(designer.period), designer.loop.alpha, designer.period
    longest, epsilon = int(table.waits[-1]), _epsilon(designer, table)
    low = alpha / longest
    if period == longest or alpha == 0:
        high, state_bound, stability = low, 0.0, "asymptotic"
    elif epsilon == 0:
        high, state_bound, stability = math.inf, math.inf, "unproven"
    else:
        high, stability = alpha / epsilon * (1 / period - (1 - epsilon) / longest), "practical"
        flattest = np.linalg.eigvalsh(table.P).min()
        state_bound = math.sqrt((high - low) / flattest) if flattest > 0 else math.inf
    refused = {int(wait): _refusal(scenario, designer, int(wait)) for wait in table.waits if wait > period}
    proven = LoopCertificate("", alpha, table, refused, epsilon, (low, high), state_bound, stability)  # type: ignore[arg-type]
    stable = is_stable(designer.loop, period)
    if (text := verdict(designer, period)) and len(table.waits) > 1:
        text += " The MPC's own waits vary, so this is no verdict on the MPC."
    return replace(proven, verdict=text, mean_square_stable=stable, own_gain=own_gain(designer))


def own_gain(designer: Designer) -> str:
    """In words, at which periods a loop's own gain K works, and how it compares with ours.

    Empty without K.
    """
    if designer.loop.K is None:
        return ""
    failing = [period for period in range(1, designer.waits[-1] + 1) if designer.loop.obstacle(period)]
    if not failing:
        text = f"Its own gain K is stable at every period up to {designer.waits[-1]}."
    elif len(failing) == designer.waits[-1] + 1 - failing[0]:
        every = counted(failing[0] - 1, "slot")
        text = f"Its own gain K needs a sample at least every {every}: from period {failing[0]} on it fails."
    else:
        text = f"Its own gain K is unstable at the periods {', '.join(map(str, failing))}."
    free, period = designer.free, designer.best_period(0)
    if period not in free.rates or not designer.rates[period]:
        return text
    own, ours = designer.rates[period], free.rates[period]
    longest = max(each for each in free.rates if free.rates[each] <= own * (1 + 1e-9))
    rarer = f" They would match K's cost with a sample every {longest} slots."
    return (
        f"{text} At its best period, {period}, it costs {own:.4g} per slot without loss. Our gains would "
        f"cost {ours:.4g}, which is {max(1 - ours / own, 0):.1%} less.{rarer * (longest > period)}"
    )


def _epsilon(designer: Designer, table: GainTable) -> float:
    """The largest epsilon with F_i' P_p F_i <= (1 - epsilon) P_i for every wait; F_i is the closed loop.

    That is one minus the largest generalised eigenvalue of the two sides, taken on the range of P_i.
    """
    closed = designer.lifted.closed_loop(table.waits, table.L)
    largest = 0.0
    for after, before in zip(closed.mT @ designer.riccati(table.period) @ closed, table.P, strict=True):
        sizes = np.sqrt(np.where(before.diagonal() > 0, before.diagonal(), np.inf))
        values, vectors = np.linalg.eigh(before / np.outer(sizes, sizes))
        keep = values > 1e-14 * values[-1]
        basis = vectors[:, keep] / np.sqrt(values[keep]) / sizes[:, None]
        largest = max(largest, float(np.linalg.eigvalsh(basis.T @ after @ basis).max(initial=0.0)))
    return 1 - largest if largest < 1 - 1e-12 else 0.0


def _refusal(scenario: Scenario, designer: Designer, wait: int) -> str:
    if reason := designer.loop.obstacle(wait):
        return (
            f"the plant cannot be stabilised: {reason}"
            if designer.free.loop.obstacle(wait)
            else "its own gain K is unstable"
        )
    if designer.loop.K is not None and not (designer.loop.period or scenario.period):
        return "the loops' periods need a common factor for a conflict-free start"
    if designer.loop.period or scenario.period:
        return f"the scenario sets the period to {designer.period}"
    for other in dict.fromkeys(designers(scenario)):
        if np.array_equal(other.waits, designer.waits) and (reason := other.loop.obstacle(wait)):
            return f'loop "{other.loop.name}", which shares the period, cannot be stabilised: {reason}'
    return "the loops need a common period for a conflict-free start"


def _violation(scenario: Scenario) -> str | None:
    """Which part of the paper's Assumption 2 fails. M channels take M loops per slot."""
    if len(set(scenario.wait_sets)) > 1:
        return "the loops' waits differ"
    if len(set(scenario.periods)) > 1:
        return "the loops' periods differ"
    if any(scenario.first_slots):
        return "not all loops start in slot 0"
    needed = math.ceil(len(scenario.loops) / scenario.channels)
    if missing := sorted(set(range(1, needed + 1)) - set(scenario.waits)):
        return f"it needs the waits 1 to {needed}, and {missing[0]} is missing"
    return None


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def mean_square_stable(
    scenario: ScenarioLike, periods: int | Sequence[int], offsets: int | Sequence[int] | None = None
) -> tuple[bool, ...]:
    """Check whether each loop survives its lost samples and commands when it is sampled periodically.

    This is exact for the design model, with each loop under its own period's gain. After a lost sample, that
    gain acts on the prediction. A controller that holds its input instead may be unstable.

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


def verdict(designer: Designer, period: int, slot: int | None = None) -> str:
    """In words, what holds for a loop that is sampled at this period.

    Empty where its model is all there is.
    """
    loop, parts = designer.loop, []
    is_lossy = loop.link.rate or loop.command_loss
    if is_lossy or loop.model.W.any():
        under = f"under its {'loss' if is_lossy else 'noise'} when sampled every {counted(period, 'slot')}"
        if loop.by_slot is not None and not is_stable(loop, period):
            under += " in its worst slots" if slot is None else " in these slots"
        if is_stable(loop, period, slot):
            proviso = ", if the gain acts on the prediction after a loss" * bool(loop.link.rate)
            parts.append(f"Mean-square stable {under}{proviso}.")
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
