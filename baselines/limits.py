"""Constrained MPC against clipped gains: python baselines/limits.py [drone] [random] [figure] [networks]

It prints the tables of docs/studies.md, and draws the figure of docs/limits.md.
The networks take about a quarter of an hour.
"""

import sys
from collections.abc import Sequence
from dataclasses import replace
from itertools import count, islice
from pathlib import Path
from typing import Any

import daqp
import numpy as np
from joblib import Parallel, delayed
from scipy.linalg import block_diag, null_space

from stmpc_gym import Loop, Scenario
from stmpc_gym._catalog.ids import PRACTICE
from stmpc_gym._plots.style import new_figure, png, tidy
from stmpc_gym._support.storage import write_bytes
from stmpc_gym._support.tables import Table, format_number, with_interval
from stmpc_gym._support.types import FloatArray, IntArray, Observation
from stmpc_gym.benchmark import Report, compare, simulate
from stmpc_gym.benchmark._scoreboard import Scoreboard
from stmpc_gym.design import designers
from stmpc_gym.policies import Adaptive, Constrained, NoiseAware, RoundRobin

EPISODES = 20


def drones(position: float, input_limit: float = 1, horizon: int = 500, **keys: Any) -> Scenario:
    """Four drones along one axis, which start within `position` metres. The input is the rate of tilt."""
    drone = Loop(
        A=np.array([[0, 1, 0], [0, 0, 9.81], [0, 0, 0]]),
        B=[0, 0, 1],
        continuous=True,
        Q=[1, 0.1, 1],
        R=0.1,
        E=[0, 1, 0],
        noise_variance=1e-4,
        initial_range=[position, 0, 0],
        input_limit=input_limit,
        count=4,
        name="drone",
        state_names=["position", "speed", "tilt"],
        **keys,
    )
    return Scenario([drone], name="drones", slot_seconds=0.02, max_wait=8, horizon=horizon)


def cases() -> dict[str, Scenario]:
    trip = {"limits": [np.inf, np.inf, 0.35], "cost": 1000}
    tanks = Loop(plant="quadruple-tank", count=4, R=0.01, noise_variance=1e-3, initial_range=5, input_limit=1)
    return {
        "drones from ± 2 m": drones(2),
        "drones from ± 5 m": drones(5),
        "drones from ± 10 m": drones(10),
        "drones from ± 3 m, with the input limit 3 and a trip at the tilt 0.35": drones(3, 3, 250, trip=trip),
        "quadruple tanks": Scenario([tanks], slot_seconds=1, max_wait=8),
    }


class TextbookQP(RoundRobin):
    """The loops take turns, and each input comes from a plain condensed QP over 40 held inputs.

    It shares no code with `Constrained`. Its state limits are soft, and have no margin.
    """

    MOVES = 40

    def inputs(self, observations: Observation, actions: IntArray) -> FloatArray:
        seen = self.layout.decode(observations)
        waits = np.take(self.scenario.waits, actions)
        return np.array([self._solve(wait, x) for wait, x in zip(waits, seen.sample, strict=True)])

    def _solve(self, wait: int, x: FloatArray) -> FloatArray:
        loop = self.scenario.loops[0]  # all are alike
        problems = vars(self).setdefault("_problems", {})
        if wait not in problems:
            problems[wait] = self._condensed(wait)
        cost, limited, room = problems[wait]
        size = self.MOVES * loop.inputs
        low, high = np.tile(loop.input_bounds, self.MOVES)
        shift = limited[:, size:] @ x
        upper, lower = np.append(high, room - shift), np.append(low, -room - shift)
        sense = np.append(np.zeros(size), np.full(len(room), 8)).astype(np.intc)  # 8 marks a soft limit
        H, G = (np.ascontiguousarray(each) for each in (cost[:size, :size], limited[:, :size]))
        u, _, status, _ = daqp.solve(H, cost[:size, size:] @ x, G, upper, lower, sense)
        assert status > 0
        return np.asarray(u[: loop.inputs])

    def _condensed(self, wait: int) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Write the cost and the limited states in terms of (all inputs, x)."""
        loop, period = self.scenario.loops[0], self.periods[0]
        n, m = loop.B.shape
        size = self.MOVES * m
        limits = np.array(loop.trip.limits if loop.trip else [np.inf] * n) * 0.999  # clear of rounding
        x = np.eye(n, size + n, k=size)
        cost = np.zeros((size + n, size + n))
        limited = []
        for move in range(self.MOVES):
            u = np.eye(m, size + n, k=move * m)
            for _ in range(period if move else wait):
                cost += x.T @ loop.Q @ x + u.T @ loop.R @ u
                x = loop.A @ x + loop.B @ u
                limited.append(x[np.isfinite(limits)])
        cost += x.T @ designers(self.scenario)[0].riccati(period) @ x
        return cost, np.vstack(limited), np.tile(limits[np.isfinite(limits)], len(limited))


def drone_table() -> Table:
    rows = []
    for case, scenario in cases().items():
        policies = {name: name for name in ("round-robin", "noise-aware", "constrained", "constrained-mpc")}
        report = compare(scenario, policies | {"textbook QP": TextbookQP}, episodes=EPISODES)
        cells = [
            format_number(r.cost, 3) + (f", {r.trips:.2g} trips" if r.trips else "") for r in report.results
        ]
        rows.append([case, *cells])
    return Table(["case", *(result.policy for result in report.results)], rows)


def random_manoeuvre(seed: int) -> Scenario:
    """A plant without noise, stable or not, whose start would take the linear gain past its limits."""
    generator = np.random.default_rng(seed)
    n, m = int(generator.integers(2, 5)), int(generator.integers(1, 3))
    A = generator.normal(size=(n, n))
    A -= (np.linalg.eigvals(A).real.max() - generator.uniform(-0.3, 0.4)) * np.eye(n)
    B, start = generator.normal(size=(n, m)), generator.normal(size=n)
    loop = Loop(A, B, continuous=True, R=0.05, initial_state=start)
    wait = int(generator.integers(1, 4))
    slot_seconds = float(generator.choice([0.03, 0.1, 0.2])) / wait
    network: dict[str, Any] = {"slot_seconds": slot_seconds, "waits": [wait], "horizon": 400 * wait}
    free = simulate(Scenario([loop], **network))
    loop = replace(loop, input_limit=generator.uniform(0.15, 0.6) * np.abs(free.inputs[0]).max(axis=0))
    if seed % 2:
        peaks = np.abs(free.states[0]).max(axis=0)
        limits = np.maximum(generator.uniform(0.7, 1.5, n) * peaks, 1.5 * np.abs(start))
        loop = replace(loop, trip={"limits": limits, "cost": 1e6})
    return Scenario([loop], **network)


def least_cost(scenario: Scenario) -> float | None:
    """Solve one plain programme over the whole episode, with hard limits. None if no inputs keep them.

    Its variables are each held input and the state at the end of its wait. A plant that cannot be brought to
    rest counts as infeasible too.
    """
    loop, (wait,) = scenario.loops[0], scenario.waits
    n, m = loop.B.shape
    moves = scenario.horizon // wait
    step = np.vstack([np.hstack([loop.A, loop.B]), np.eye(m, n + m, n)])
    powers = np.array([np.linalg.matrix_power(step, slot) for slot in range(wait + 1)])
    stage = (powers[:-1].mT @ block_diag(loop.Q, loop.R) @ powers[:-1]).sum(axis=0)
    H = block_diag(*[stage] * moves, designers(scenario)[0].riccati(wait))
    z = np.eye(len(H))
    pairs = z[:-n].reshape(moves, n + m, -1)  # each move's state and input
    ends = np.concatenate([pairs[1:, :n], z[None, -n:]])
    equalities = np.vstack([z[:n], *(ends - powers[-1, :n] @ pairs)])
    assert loop.initial_state is not None
    targets = np.append(loop.initial_state, np.zeros(moves * n))

    rows, limits = [*pairs[:, n:]], [loop.input_bounds[1]] * moves
    if loop.trip:
        rows += [power[:n] @ pair for pair in pairs for power in powers[1:]]
        limits += [loop.trip.bounds[1]] * (moves * wait)
    G, limit = np.vstack(rows), np.concatenate(limits)
    free, start = null_space(equalities), np.linalg.lstsq(equalities, targets)[0]
    shift = G @ start
    sense = np.zeros(len(G), np.intc)
    weighted = free.T @ H
    w, _, status, _ = daqp.solve(
        weighted @ free, weighted @ start, G @ free, limit - shift, -limit - shift, sense
    )
    episode, end = np.split(start + free @ w, [-n])
    if status <= 0 or np.linalg.norm(end) > np.linalg.norm(loop.initial_state) / 2:
        return None
    return float(episode @ H[:-n, :-n] @ episode) / scenario.horizon


def random_table(plants: int = 40) -> Table:
    """Set `constrained` against that programme, on the first plants for which it has a solution."""
    found: dict[bool, list[tuple[float, float]]] = {False: [], True: []}
    scenarios = map(random_manoeuvre, count())
    solved = ((scenario, least) for scenario in scenarios if (least := least_cost(scenario)))
    for scenario, least in islice(solved, plants):
        (result,) = compare(scenario, ["constrained"], episodes=1).results
        is_unstable = bool(np.abs(np.linalg.eigvals(scenario.loops[0].A)).max() > 1)
        found[is_unstable].append((result.cost / least, result.trips))
        print(f"{result.cost / least:.4f}", result.trips, *result.flags, file=sys.stderr, flush=True)
    rows = []
    for is_unstable, pairs in found.items():
        ratios, trips = np.transpose(pairs)
        numbers = f"{len(pairs)}", f"{ratios.mean():.4f}", f"{ratios.max():.4f}", f"{trips.sum():.0f}"
        rows.append(["unstable" if is_unstable else "stable", *numbers])
    return Table(["plants", "how many", "mean", "worst", "trips"], rows)


def draw(path: Path) -> None:
    scenario = drones(5)
    figure = new_figure(7, 4)
    position, rate = figure.subplots(2, sharex=True)
    traces = {
        label: simulate(scenario, name)
        for label, name in (("clipped", "round-robin"), ("constrained", "constrained"))
    }
    farthest = int(np.argmax([abs(states[0, 0]) for states in traces["clipped"].states]))
    for (label, trace), colour in zip(traces.items(), ("tab:red", "tab:blue"), strict=True):
        seconds = 0.02 * np.array(trace.slots)
        position.plot(seconds, trace.states[farthest][:, 0], color=colour, label=label)
        rate.step(seconds, trace.inputs[farthest][:, 0], color=colour, where="post")
    tidy(position).set_ylabel("position (m)")
    tidy(rate).set(xlabel="time (s)", ylabel="input (rad/s)")
    position.legend(frameon=False)
    write_bytes(path, png(figure))


class AdaptiveWithinLimits(Adaptive):
    """The waits of `adaptive`, and the inputs that `Constrained` plans for them under the same gains."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self._planner = Constrained(scenario, NoiseAware(scenario, price=0))

    def inputs(self, observations: Observation, actions: IntArray) -> FloatArray:
        return self._planner.inputs(observations, actions)


def report_on(source: str, episodes: int) -> Report:
    policies = {name: name for name in ("noise-aware", "constrained", "adaptive")}
    report = compare(source, policies | {"adaptive within limits": AdaptiveWithinLimits}, episodes=episodes)
    print(source, *(format_number(result.cost) for result in report.results), file=sys.stderr, flush=True)
    return report


def ratios(reports: Sequence[Report]) -> list[str]:
    pairs = (
        ("constrained", "noise-aware"),
        ("constrained", "adaptive"),
        ("adaptive within limits", "adaptive"),
    )
    costs: dict[Any, dict[str, FloatArray]] = {
        result.policy: {report.scenario.name: report[result.policy].episode_costs for report in reports}
        for result in reports[0].results
    }
    board = Scoreboard(costs, "adaptive", "sample")
    return [with_interval(*board.score(name, against=other)) for name, other in pairs]


def network_table() -> Table:
    limited = [env_id for env_id in PRACTICE if Scenario.load(env_id).uses("trip")]
    work = [("balance", 100), *((env_id, 10) for env_id in limited)]
    balance, *practice = Parallel(-1)(delayed(report_on)(*each) for each in work)
    header = [
        "",
        "constrained over noise-aware",
        "constrained over adaptive",
        "adaptive within limits over adaptive",
    ]
    return Table(
        header, [["balance", *ratios([balance])], [f"{len(limited)} practice networks", *ratios(practice)]]
    )


if __name__ == "__main__":
    asked = sys.argv[1:] or ["drone", "random", "figure", "networks"]
    if "drone" in asked:
        print(drone_table().markdown(), end="\n\n")
    if "random" in asked:
        print(random_table().markdown(), end="\n\n")
    if "figure" in asked:
        draw(Path(__file__).parents[1] / "docs/images/limits.png")
    if "networks" in asked:
        print(network_table().markdown())
