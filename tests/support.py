"""Random scenarios, and slow but plain answers to hold the package against."""

import itertools
import math
import os
import re
import warnings
from dataclasses import replace

import gymnasium as gym
import numpy as np
from hypothesis import assume
from hypothesis import strategies as st

from stmpc_gym import GilbertElliott, InputError, Loop, Scenario
from stmpc_gym.benchmark import simulate
from stmpc_gym.design import control_law

# The unseen round's 40 networks have tests of their own. One of them, with sparse waits, stands for all here.
IDS = [
    env_id for env_id in gym.registry if re.match("stmpc/(Unseen07|(?!Unseen|Practice|Polling|Any))", env_id)
]
FRAGILE = {"A": [[-1.3, 0.5], [-0.7, 0.6]], "B": [0, 1]}  # diverges when it always waits 4
ALIASED = {"A": [[1.1, 0], [0, -1.1]], "B": [1, 1]}  # cannot be stabilised at an even period


def examples(count):
    """Fewer where the kernel runs as Python, with its bounds checked."""
    return max(count // 8, 3) if "NUMBA_DISABLE_JIT" in os.environ else count


def make(scenario, **options):
    return gym.make("stmpc/Network-v1", scenario=scenario, **options)


def random_loop(generator, radius=1.1, **keys):
    n, m = generator.integers(1, 6), generator.integers(1, 3)
    A, root = generator.normal(size=(2, n, n))
    A *= generator.uniform(0.5, radius) / np.abs(np.linalg.eigvals(A)).max()
    defaults = {
        "continuous": False,
        "Q": root @ root.T + 0.1 * np.eye(n),
        "R": generator.uniform(0.1, 2, m),
        "E": generator.normal(size=(n, generator.integers(1, 4))),
        "alpha": generator.uniform(0, 3),
        "noise_variance": generator.uniform(0.01, 0.3),
    }
    return Loop(A, generator.normal(size=(n, m)), **defaults | keys)


wait_sets = st.sets(st.integers(1, 8), min_size=1, max_size=6).map(sorted)


@st.composite
def scenarios(draw, lossy=True, horizon=30):
    """Up to four loops of any size, with common or their own waits and periods, on one or two channels."""
    generator = np.random.default_rng(draw(st.integers(0, 10**6)))
    mixed, loops = draw(st.booleans()), []
    for _ in range(draw(st.integers(1, 4))):
        keys = {}
        if mixed:
            period = draw(st.sampled_from([2, 4, 4, 6, 8]))
            keys |= {"waits": sorted({period, *draw(wait_sets)}), "period": period}
        if lossy:
            keys["loss"] = draw(st.sampled_from([0, 0, 0.3, GilbertElliott(0.2, 0.4, 0.05, 0.9)]))
            keys |= draw(st.sampled_from([{}, {"impulse_probability": 0.1, "impulse_variance": 2}]))
        loops.append(random_loop(generator, state_limit=1e15, **keys))
    waits = draw(wait_sets)
    period = None if mixed else draw(st.sampled_from([None, *waits]))
    try:
        scenario = Scenario(
            loops,
            waits=waits,
            period=period,
            same_start=True,
            channels=draw(st.integers(1, 2)),
            horizon=horizon,
        )
        scenario.require_booking()
        control_law(scenario)
    except InputError:
        assume(False)
    assume(not any(scenario.first_slots))  # those are among the radios
    return scenario


@st.composite
def radios(draw, horizon=30):
    """Networks with sparse waits, late starts and loss by slot, some behind a delay or a filter."""
    generator, loops = np.random.default_rng(draw(st.integers(0, 10**6))), []
    waits = draw(st.sampled_from([[4, 8], [1, 2, 4, 8], [1, 2, 3, 4, 5, 6], [3, 6, 9]]))
    for _ in range(draw(st.integers(1, 4))):
        keys = draw(st.sampled_from([{}, {}, {"delay": 1}, {"measurement_variance": 0.1}]))
        by_slot = {"by_slot": [0.1, *generator.choice([0, 0.3, 1], generator.integers(6))]}
        keys = keys | {"loss": draw(st.sampled_from([0, 0.2, by_slot, by_slot]))}
        keys |= {"first_slot": draw(st.sampled_from([0, 0, 1, 2, 3, 6])), "state_limit": 1e15}
        loops.append(random_loop(generator, radius=1.02, **keys))
    try:
        with warnings.catch_warnings(action="ignore"):
            scenario = Scenario(loops, waits=waits, channels=draw(st.integers(1, 2)), horizon=horizon)
        scenario.require_booking()
        control_law(scenario)
    except InputError:
        assume(False)
    return scenario


def play(env, choose, seed=0, **options):
    """One episode as a list of (observation, info, action, reward, next info), and whether it diverged."""
    observation, info = env.reset(seed=seed, **options)
    steps, terminated, truncated = [], False, False
    while not (terminated or truncated):
        action = choose(observation, info)
        following, reward, terminated, truncated, after = env.step(action)
        steps.append((observation, info, action, reward, after))
        observation, info = following, after
    return steps, after["diverged"]


def any_action(env, seed):
    """A chooser that ignores the mask."""
    generator = np.random.default_rng(seed)
    return lambda *_: generator.integers(env.action_space.n)


def world(scenario, seed):
    """Each loop's x(0) followed by its E w(k), and whether a sample in each slot would arrive.

    They are read off plants with A = 0 and B = 0 that are sampled in every slot, so an agreement with
    them also shows that the world does not depend on the actions.
    """
    probes = [
        replace(loop, A=0 * loop.A, B=0 * loop.B, waits=None, period=None, terminal_period=None)
        for loop in scenario.loops
    ]
    trace = simulate(Scenario(probes, max_wait=1, channels=len(probes), horizon=scenario.horizon), seed=seed)
    return trace.states, {(d.loop, d.slot): d.received for d in trace.decisions}


def reference_cost(scenario, control, seed, waits):
    """The cost of a slot-by-slot NumPy simulation that applies `waits` in the order of the decisions."""
    noise, arrives = world(scenario, seed)
    loops, waits, total = scenario.loops, iter(waits), 0.0
    x = [draws[0] for draws in noise]
    predicted, u, due = list(x), [None] * len(loops), [0] * len(loops)
    for slot in range(scenario.horizon):
        for i, loop in enumerate(loops):
            if due[i] == slot:
                wait, table = next(waits), control.tables[i]
                predicted[i] = x[i] if arrives[i, slot] else predicted[i]
                u[i] = -table.L[list(table.waits).index(wait)] @ predicted[i]
                due[i], total = slot + wait, total + loop.alpha / wait
            total += x[i] @ loop.Q @ x[i] + u[i] @ loop.R @ u[i]
            if slot + 1 < scenario.horizon:
                x[i] = loop.A @ x[i] + loop.B @ u[i] + noise[i][slot + 1]
                predicted[i] = loop.A @ predicted[i] + loop.B @ u[i]
    assert next(waits, None) is None
    return total


def fits(reservations, channels):
    """Whether (first slot, period) reservations never overfill a slot, by listing their slots."""
    end = max(first for first, _ in reservations) + math.lcm(*(period for _, period in reservations))
    slots = [slot for first, period in reservations for slot in range(first, end + 1, period)]
    return np.bincount(slots).max() <= channels


def feasible_waits(scenario, booked, loop, slot):
    """The paper's feasible set, less the waits at slot 0 after which a later loop could not start."""
    others = [(booked[q], scenario.periods[q]) for q in booked if q != loop]
    later = [q for q in range(len(scenario.loops)) if q != loop and q not in booked]
    starts = list(
        itertools.product(*([(w, scenario.periods[q]) for w in scenario.wait_sets[q]] for q in later))
    )
    return [
        wait
        for wait in scenario.wait_sets[loop]
        if any(
            fits([*others, (slot + wait, scenario.periods[loop]), *rest], scenario.channels)
            for rest in starts
        )
    ]
