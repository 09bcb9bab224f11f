"""Random real plants, and a plain NumPy simulation of them."""

from dataclasses import replace

import control
import numpy as np
from hypothesis import assume
from hypothesis import strategies as st
from scipy.linalg import block_diag

from stmpc_gym import GilbertElliott, InputError, Loop, Scenario
from stmpc_gym.benchmark import simulate
from stmpc_gym.design import ControlLaw, GainTable, control_law
from tests.support import random_loop

KEYS = {
    "input_limit": 0.4,
    "delay": 2,
    "measurement_variance": 0.05,
    "gusts": {"to_rough": 0.1, "to_calm": 0.2, "ratio": 20},
    "trip": {"limits": 1.5, "cost": 7},
    "uncertainty": {"gain": 0.3},
    "loss": GilbertElliott(0.2, 0.4, 0.05, 0.9),
    "impulse_variance": 0.5,
    "initial_range": 0.7,
    "angles": [0],
    "first_slot": 2,
    "command_loss": 0.3,
}


def swing(x, u):
    return np.array([x[1], 3 * np.sin(x[0]) - x[1] ** 3 / 5 + 2 * u[0]])


SWING = Loop.from_function(swing, 2, noise_variance=0.02, initial_variance=0.1)


def random_setpoint(generator, loop):
    count = generator.integers(1, min(loop.inputs, loop.states) + 1)
    keys = (
        {"outputs": list(range(count))}
        if generator.uniform() < 0.7
        else {"C": 1 + generator.random((count, loop.states))}
    )
    if generator.uniform() < 0.5:
        keys["steps"] = [[slot, *generator.normal(0, 0.05, count)] for slot in (0, 3, 4, 13)]
    else:
        keys |= {"probability": 0.2, "variance": 0.5}
    return keys | ({"max_error": 0.3} if generator.uniform() < 0.4 else {})


@st.composite
def real_scenarios(
    draw, keys=tuple(KEYS), plants=("linear", "pendulum", "function"), horizon=25, setpoints=False
):
    generator, loops = np.random.default_rng(draw(st.integers(0, 10**6))), []
    for _ in range(draw(st.integers(1, 3))):
        own, plant = {key: KEYS[key] for key in keys if draw(st.booleans())}, draw(st.sampled_from(plants))
        own |= {"impulse_probability": 0.1} if "impulse_variance" in own else {}
        loop = {"linear": random_loop(generator), "function": SWING}.get(plant)
        if plant == "pendulum":
            loop = Loop(plant="pendulum", parameters={"length": 2}, noise_variance=0.02, initial_variance=0.1)
            own |= {"uncertainty": {"gain": 0.1, "length": 0.2}} if "uncertainty" in own else {}
        if "loss" in own and draw(st.booleans()):
            own["loss"] = {"by_slot": [0, 0.5, 1, 0.2]}
        own |= {"initial_variance": None} if "initial_range" in own else {}
        if "angles" in own and "initial_range" in own:
            own["initial_range"] = [4] + [0.7] * (loop.states - 1)
        if "input_limit" in own and draw(st.booleans()):
            own["input_limit"] = {"low": draw(st.sampled_from([0, -0.1, -np.inf])), "high": 0.5}
        if "trip" in own and generator.uniform() < 0.5:
            own["trip"] = {"limits": {"low": -0.8, "high": [np.inf, 1.5][loop.states % 2]}, "cost": 7}
        if "measurement_variance" in own:
            own["C"] = generator.normal(size=(generator.integers(1, 3), loop.states))
        if setpoints and "angles" not in own and (not loops or draw(st.booleans())):
            own["setpoint"] = random_setpoint(generator, loop)
        loops.append(replace(loop, state_limit=1e15, **own))
    assume(not setpoints or any(loop.setpoint for loop in loops))
    try:
        network = {"channels": draw(st.integers(1, 2)), "wake": setpoints and draw(st.booleans())}
        scenario = Scenario(loops, max_wait=5, horizon=horizon, slot_seconds=0.05, **network)
        if setpoints and draw(st.booleans()):
            K = control_law(scenario).tables[0].L[-1]
            scenario = replace(scenario, loops=[replace(scenario.loops[0], K=0.9 * K), *scenario.loops[1:]])
        scenario.require_booking()
        control_law(scenario)
    except InputError:
        assume(False)
    return scenario


def derive(key, index):
    """SplitMix64."""
    z = (key + 0x9E3779B97F4A7C15 * (index + 1)) % 2**64
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
    return z ^ z >> 31


def loses_command(loop, index, seed, slot):
    stream = derive(derive(seed, 0), 2**41 + index)
    return slot > 0 and derive(stream, slot) % 2**53 / 2**53 < loop.command_loss


def draws(scenario, seed):
    """Each loop's x(0) and E w(k), its sensor's noise, and the samples that would arrive.

    They are read off plants with no dynamics, so they depend neither on the plants nor on the actions.
    """

    def run(loops, **options):
        count = len(loops)
        return simulate(
            Scenario(loops, max_wait=1, channels=count, horizon=scenario.horizon + 1), seed=seed, **options
        )

    kept = (
        "E",
        "noise_variance",
        "impulse_probability",
        "impulse_variance",
        "initial_variance",
        "initial_range",
        "gusts",
        "loss",
    )
    noise = run(
        [Loop(0 * loop.A, 0 * loop.B, **{key: getattr(loop, key) for key in kept}) for loop in scenario.loops]
    )
    variances = [np.eye(1) if loop.C is None else loop.measurement_variance for loop in scenario.loops]
    # With u = the estimate (I + V)^-1 (x + v), the inputs show v.
    law = ControlLaw("probe", [GainTable([1], [-np.eye(len(V))], [V], 1) for V in variances])
    read = run(
        [Loop(0 * V, 0 * V, noise_variance=1, measurement_variance=V) for V in variances],
        policy=lambda _: 0,
        control=law,
    )
    sensors = [
        u @ (np.eye(len(V)) + V) - x for x, u, V in zip(read.states, read.inputs, variances, strict=True)
    ]
    return noise.states, sensors, {(d.loop, d.slot): d.received for d in noise.decisions}


def true_plant(scenario, index, seed, nominal=False):
    """x+ as a function of x and the acting input."""
    loop, stream = scenario.loops[index], derive(derive(seed, 0), 2**40 + 3 * index + 2)
    gain, length = (
        1
        + (loop.uncertainty or {}).get(name, 0)
        * (not nominal)
        * (2 * (derive(stream, draw) % 2**53) / 2**53 - 1)
        for draw, name in enumerate(("gain", "length"))
    )
    if loop.dynamics is None:
        return lambda x, u: loop.A @ x + gain * loop.B @ u

    def pendulum(x, u):
        return np.array([x[1], 3 * 10 * np.sin(x[0]) / (2 * 2 * length) + 3 * u[0] / (2 * length) ** 2])

    def step(x, u, f=swing if loop.function else pendulum):
        substeps = 40 if loop.function else loop.dynamics.substeps  # a user's function has error control
        h = scenario.slot_seconds / substeps
        for _ in range(substeps):
            k1 = f(x, gain * u)
            k2 = f(x + h / 2 * k1, gain * u)
            k3 = f(x + h / 2 * k2, gain * u)
            x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + f(x + h * k3, gain * u))
        return x

    return step


def output_matrix(loop):
    return np.array(loop.setpoint.C) if loop.setpoint.C else np.eye(loop.states)[list(loop.setpoint.outputs)]


def setpoints_of(scenario, seed):
    """Each loop's setpoint in each slot, read off plants with no dynamics."""
    probes = []
    for loop in scenario.loops:
        count = len(output_matrix(loop)) if loop.setpoint else 1
        own = loop.setpoint and replace(loop.setpoint, outputs=None, C=np.eye(count))
        probes.append(Loop(np.zeros((count, count)), np.eye(count), setpoint=own))
    probe = Scenario(probes, max_wait=1, channels=len(probes), horizon=scenario.horizon)
    return simulate(probe, seed=seed).setpoints


def steady_state(loop, r):
    """By the conditions of optimality."""
    n, m = loop.B.shape
    if not loop.setpoint:
        return np.zeros(n), np.zeros(m)
    C = output_matrix(loop)
    G = np.block([[loop.A - np.eye(n), loop.B], [C, np.zeros((len(C), m))]])
    conditions = np.block([[block_diag(loop.Q, loop.R), G.T], [G, np.zeros((len(G), len(G)))]])
    solution = np.linalg.solve(conditions, np.concatenate([np.zeros(2 * n + m), r]))
    return solution[:n], solution[n : n + m]


def loop_cost(
    scenario, index, table, seed, waits, noise, sensor, arrives, actuator=None, setpoints=None, slots=()
):
    """With an `actuator` the loop is polled, and `waits` is the slots after 0 in which it sends.

    It also decides in `slots`, to which waking has moved its bookings.
    """
    loop, plant = scenario.loops[index], true_plant(scenario, index, seed)
    waits, last = waits if actuator else iter(waits), -scenario.waits[-1] * bool(scenario.first_slots[index])
    nominal = true_plant(scenario, index, seed, True) if loop.angles else lambda x, u: loop.A @ x + loop.B @ u

    def wrapped(x):
        return np.where(np.isin(np.arange(len(x)), loop.angles or ()), (x + np.pi) % (2 * np.pi) - np.pi, x)

    x = estimate = predicted = wrapped(noise[0])
    u, due, total, trips = np.zeros(loop.inputs), scenario.first_slots[index], 0.0, 0
    on_the_way, predicted = [u] * loop.delay, predicted * (due == 0)
    if loop.C is not None:
        X = control.dlqe(
            loop.A, np.eye(loop.states), loop.C, (loop.W + loop.W.T) / 2, loop.measurement_variance
        )[1]
        J = X @ loop.C.T @ np.linalg.inv(loop.C @ X @ loop.C.T + loop.measurement_variance)
    for slot in range(scenario.horizon):
        r = setpoints[slot] if loop.setpoint else None
        if actuator:
            sends, lost = slot in waits or slot == due == 0, loses_command(loop, index, seed, slot)
            if sends and arrives[index, slot] and not (lost and actuator == "predict"):
                predicted = estimate
            if actuator == "predict" or (sends and not lost):
                L = table.at(table.period)[0]
                u = (-L @ np.concatenate([predicted, *on_the_way])).clip(*loop.input_bounds)
            if slot in waits:
                total, last = total + loop.alpha / (slot - last), slot
        elif slot == due or slot in slots:
            wait, predicted = next(waits), estimate if arrives[index, slot] else predicted
            if loop.setpoint and loop.setpoint.max_error:
                y = output_matrix(loop) @ predicted
                x_s, u_s = steady_state(
                    loop, y + np.clip(r - y, -loop.setpoint.max_error[0], loop.setpoint.max_error[0])
                )
            else:
                x_s, u_s = steady_state(loop, r)
            if not loses_command(loop, index, seed, slot):
                error = np.concatenate([predicted - x_s, *(each - u_s for each in on_the_way)])
                u = (u_s - table.at(wait)[0] @ error).clip(*loop.input_bounds)
            due, total = slot + wait, total + loop.alpha / wait
        x_s, u_s = steady_state(loop, r)
        total += (x - x_s) @ loop.Q @ (x - x_s) + (u - u_s) @ loop.R @ (u - u_s)
        acting, *on_the_way = *on_the_way, u
        x, predicted = wrapped(plant(x, acting) + noise[slot + 1]), wrapped(nominal(predicted, acting))
        estimate = loop.A @ estimate + loop.B @ acting
        estimate = (
            x
            if loop.C is None
            else wrapped(estimate + J @ (loop.C @ wrapped(x - estimate) + sensor[slot + 1]))
        )
        limits = loop.trip.limits if loop.trip else np.inf
        low, high = limits.values() if isinstance(limits, dict) else (np.negative(limits), limits)
        if (x < low).any() or (x > high).any():
            x = estimate = predicted = 0 * x
            u, on_the_way, total, trips = 0 * u, [0 * u] * loop.delay, total + loop.trip.cost, trips + 1
    return total, trips
