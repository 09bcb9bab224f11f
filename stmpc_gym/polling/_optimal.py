"""The best polling rule for actuators that predict, by relative value iteration over the samples' ages."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from stmpc_gym._support.errors import InputError
from stmpc_gym._support.threads import stop_if_abandoned
from stmpc_gym._support.types import FloatArray, IntArray
from stmpc_gym.design import Designer, clearing_price, designers
from stmpc_gym.polling._indices import arrival_chance, by_age, cycle_costs, error_weight, growth_per_loss
from stmpc_gym.scenario import Scenario, derived
from stmpc_gym.simulation import Rule

MOST_STATES = 2_000_000
_MOST_LOOPS = 20  # each has at least two ages
_MOST_VALUES = 20_000_000  # states times actions
_AGES = 512  # that are looked at first
_MOST_AGES = 2**15
_NEGLIGIBLE = 1e-5  # the share of the cost that may lie beyond the oldest age
_TOLERANCE = 1e-7
_DAMPING = 0.7  # calms the values of a periodic rule, which go round with its period
_WINDOW = 100  # sweeps that are averaged: damping alone needs the square of a long period to settle
_SWEEPS = 5000
_INSTEAD = 'Use "polled:predict".'


class Optimum(NamedTuple):
    rule: Rule
    cost: float  # per slot, in the long run
    ages: tuple[int, ...]  # per loop, the oldest that is told apart


class _Chain(NamedTuple):
    """One loop's states, which are its age and, if that matters, the slots since it last sent."""

    states: IntArray  # (ages + 1, silences), the number of each
    chance: float  # that a sample arrives
    idle_cost: FloatArray  # (states,)
    sending_cost: FloatArray
    after_idling: IntArray  # (states,), the next state
    after_loss: IntArray


def optimum(scenario: Scenario, ages: int | None) -> Optimum:
    """Solve the network. `ages` replaces the oldest age of every loop."""
    _require_solvable(scenario)
    return _solved(scenario, _oldest_ages(scenario) if ages is None else (ages,) * len(scenario.loops))


def _require_solvable(scenario: Scenario) -> None:
    if len(scenario.loops) > _MOST_LOOPS:
        raise _too_large(f"{len(scenario.loops):,} loops have more than {MOST_STATES:,} states")
    if scenario.departures:
        ways = ", ".join(scenario.departures)
        raise InputError(f"optimal-polling needs linear loops, but this network has {ways}. {_INSTEAD}")
    for loop in scenario.loops:
        if loop.link.to_bad or loop.by_slot is not None:
            raise InputError(
                f'optimal-polling needs independent loss, which loop "{loop.name}" has not. {_INSTEAD}'
            )
        if growth_per_loss(loop) >= 1:
            raise InputError(
                f'loop "{loop.name}" loses so much that no rule gives it a finite cost. {_INSTEAD}'
            )


def _too_large(reason: str) -> InputError:
    return InputError(f"this network is too large for optimal-polling: {reason}. {_INSTEAD}")


def _oldest_ages(scenario: Scenario) -> tuple[int, ...]:
    """Give each loop room for twice its usual wait, and then for a run of losses."""
    loops = designers(scenario)
    ages = _AGES
    while True:
        waits = _usual_waits(scenario, ages)
        settled = [_settled_age(designer, ages) for designer in loops]
        if all(wait < ages - 1 or age for wait, age in zip(waits, settled, strict=True)):
            break
        if ages >= _MOST_AGES:
            raise _too_large(f"a loop would wait for over {ages:,} slots")
        ages *= 2

    growth = max(max(growth_per_loss(loop), 1 - arrival_chance(loop)) for loop in scenario.loops)
    losses = math.log(_NEGLIGIBLE) / math.log(growth) if 0 < growth < 1 else 0
    wanted = [2 * wait + len(waits) + math.ceil(losses) for wait in waits]
    return tuple(min(room, age or room) for room, age in zip(wanted, settled, strict=True))


def _usual_waits(scenario: Scenario, ages: int) -> list[int]:
    """Find what each loop would wait at the price of a slot, up to `ages` - 1."""
    options = []  # per loop and for each wait, the cost and the samples per slot
    for designer in designers(scenario):
        costs, slots = (part[1:] for part in cycle_costs(designer, ages))
        samples = slots[0] / slots
        options.append(np.array([(costs + designer.loop.alpha / np.arange(1, ages)) / slots, samples]))
    price = clearing_price(options, scenario.channels)
    return [1 + int(np.argmin(costs + price * samples)) for costs, samples in options]


def _settled_age(designer: Designer, ages: int) -> int | None:
    """From this age on, nothing changes for a loop. None unless that shows well within `ages`."""
    costs = by_age(designer.model, error_weight(designer), ages)
    if costs[-1] > 0 and np.abs(np.linalg.eigvals(designer.model.A)).max() >= 1:
        return None
    left = np.abs(costs[-1] - costs[1:]) + designer.loop.alpha / np.arange(1, ages) ** 3
    settled = np.flatnonzero(left[: ages // 2] <= 10 * _NEGLIGIBLE * designer.rate(designer.period))
    return 2 + int(settled[0]) if settled.size else None


def _counts_silence(designer: Designer) -> bool:
    """The sampling cost goes by the last sample sent, which under loss need not be the last received."""
    return designer.loop.alpha > 0 and arrival_chance(designer.loop) < 1


@derived(by_horizon=False)
def _solved(scenario: Scenario, ages: tuple[int, ...]) -> Optimum:
    pairs = list(zip(designers(scenario), ages, strict=True))
    sizes = [
        oldest * (oldest + 1) // 2 if _counts_silence(designer) else oldest for designer, oldest in pairs
    ]
    states = math.prod(sizes)
    actions = sum(math.comb(len(sizes), senders) for senders in range(scenario.channels + 1))
    if states > MOST_STATES:
        raise _too_large(f"its ages give {states:,} states, and {MOST_STATES:,} is the most")
    if states * actions > _MOST_VALUES:
        raise _too_large(f"it has {actions:,} actions in each of {states:,} states")

    chains = [_chain(*pair) for pair in pairs]
    values, cost = _iterate(chains, scenario.channels)
    senders = np.full((*sizes, scenario.channels), len(chains))
    least = np.full(sizes, np.inf)
    for chosen, costs in _actions(chains, values, scenario.channels):
        senders[costs < least] = chosen + (len(chains),) * (scenario.channels - len(chosen))
        np.minimum(least, costs, out=least)

    rows = [chain.states * math.prod(sizes[place + 1 :]) for place, chain in enumerate(chains)]
    always_seen = sum(np.vdot(each.riccati(1), each.model.W) + each.model.floor for each, _ in pairs)
    return Optimum(Rule(senders=senders.reshape(states, -1), rows=rows), float(cost + always_seen), ages)


def _chain(designer: Designer, oldest: int) -> _Chain:
    if _counts_silence(designer):
        age, silence = np.add(np.tril_indices(oldest), 1)
        states = np.zeros((oldest + 1, oldest + 1), dtype=np.int64)
        states[age, silence] = np.arange(len(age))
        states = np.maximum.accumulate(states, axis=1)  # no silence is longer than the age
    else:
        age = silence = np.arange(1, oldest + 1)
        states = np.arange(-1, oldest).clip(0)[:, None]
    older = np.minimum(age + 1, oldest)
    longest = states.shape[1] - 1
    chance = arrival_chance(designer.loop)
    error_cost = by_age(designer.model, error_weight(designer), oldest + 1)[age]
    return _Chain(
        states=states,
        chance=chance,
        idle_cost=error_cost,
        sending_cost=(1 - chance) * error_cost + designer.loop.alpha / silence,
        after_idling=states[older, np.minimum(silence + 1, longest)],
        after_loss=states[older, min(1, longest)],
    )


def _iterate(chains: list[_Chain], channels: int) -> tuple[FloatArray, float]:
    """Returns the states' relative values, and what errors and samples cost per slot."""
    values = np.zeros([len(chain.idle_cost) for chain in chains])
    total = np.zeros_like(values)
    for sweep in range(1, _SWEEPS + 1):
        change = np.full_like(values, np.inf)
        for _, costs in _actions(chains, values, channels):
            np.minimum(change, costs, out=change)
        change -= values
        cost = float(change.flat[0])
        if (np.abs(change - cost) <= _TOLERANCE * (abs(cost) + np.abs(values))).all():
            return values, cost
        values += _DAMPING * (change - cost)
        total += values
        if sweep % _WINDOW == 0:
            values = total / _WINDOW
            total.fill(0)
        stop_if_abandoned()
    raise InputError(f"optimal-polling has not converged in {_SWEEPS:,} sweeps. {_INSTEAD}")


def _actions(
    chains: list[_Chain], values: FloatArray, channels: int, loop: int = 0
) -> Iterator[tuple[tuple[int, ...], FloatArray]]:
    """Each set of senders from this loop on, with every state's cost now and value after."""
    if loop == len(chains):
        yield (), values
        return
    chain = chains[loop]
    along = (-1,) + (1,) * (len(chains) - loop - 1)
    idling = values.take(chain.after_idling, axis=loop) + chain.idle_cost.reshape(along)
    yield from _actions(chains, idling, channels, loop + 1)
    if channels:
        sending = chain.chance * values.take([0], axis=loop) + chain.sending_cost.reshape(along)
        if chain.chance < 1:
            sending += (1 - chain.chance) * values.take(chain.after_loss, axis=loop)
        for others, costs in _actions(chains, sending, channels - 1, loop + 1):
            yield (loop, *others), costs
