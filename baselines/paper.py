"""The table and every simulation figure of the paper, at full size: python baselines/paper.py [FOLDER]"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from stmpc_gym import Scenario
from stmpc_gym._plots.picture import BLUE, COLOURS, ORANGE, Dot
from stmpc_gym._plots.results import draw_sweep
from stmpc_gym._plots.style import new_figure, png, tidy
from stmpc_gym._support.folders import write_folder
from stmpc_gym._support.tables import Table
from stmpc_gym.benchmark import Sweep, simulate, sweep
from stmpc_gym.design import certify, control_law, designers

RUNS, SLOTS = 100, 10_000
ALPHAS = [0, 0.005, 0.05, 0.13, 0.25, 0.5, 1, 1.3, 2.5, 5, 10, 25, 50, 250, 500, 2500, 1.3e4, 2.5e4, 5e4]
ALPHAS += [1e6, 1e9]
SINGLE, PAIR = Scenario.load("paper-single"), Scenario.load("paper-two-loop")


def gain_table() -> Table:
    lifted, (table,) = designers(SINGLE)[0].lifted, control_law(SINGLE).tables
    stacks = lifted.A, lifted.B, lifted.Q, lifted.R, lifted.N
    rows = [
        [str(wait), *(f"{stack[wait].item():g}" for stack in stacks), f"{L.item():.4f}", f"{P.item():.4f}"]
        for wait, L, P in zip(table.waits, table.L, table.P, strict=True)
    ]
    return Table(["wait", "A", "B", "Q", "R", "N", "L", "P"], rows)


def partition() -> Figure:
    (table,), x = control_law(SINGLE).tables, np.linspace(-2.2, 2.2, 2001)
    values = SINGLE.loops[0].alpha / table.waits[:, None] + table.P[:, 0] * x**2
    figure = new_figure(10, 3.6)
    left, right = (tidy(figure.add_subplot(1, 2, place)) for place in (1, 2))
    for wait, value, colour in zip(table.waits, values, COLOURS, strict=False):
        left.plot(x, value, "--", color=colour, linewidth=1, label=f"wait {wait}")
    left.set(xlabel="x", ylabel="value of the wait", xlim=(-0.7, 0.7), ylim=(0, 1))
    left.legend(frameon=False)
    right.plot(x, table.waits[values.argmin(axis=0)], color=BLUE)
    right.set(xlabel="x", ylabel="wait of least value", yticks=table.waits)
    return figure


def single_responses() -> Figure:
    figure = new_figure(10, 4.2)
    panels = figure.subplots(2, 3, sharex=True, sharey="row")
    for (states, inputs), policy in zip(panels.T, ("mpc", "periodic:5", "periodic:1"), strict=True):
        trace = simulate(SINGLE.override(horizon=20), policy)
        x, sampled = trace.states[0][:, 0], [decision.slot for decision in trace.decisions]
        tidy(states).plot(x, "o-", color=BLUE, markevery=sampled, markersize=4)
        tidy(inputs).stairs(trace.inputs[0][:, 0], baseline=None, color=ORANGE, linewidth=1.5)
        states.set_title(
            f"{policy}: {len(sampled)} samples, cost {trace.control_costs[0].sum():.2f}", fontsize=10
        )
        inputs.set(xlabel="slot", xticks=range(0, 21, 5))
    panels[0, 0].set_ylabel("x")
    panels[1, 0].set_ylabel("u")
    return figure


def interval_against_alpha(study: Sweep) -> Figure:
    figure = new_figure(6, 3.6)
    axes = tidy(figure.add_subplot(xlabel="alpha", ylabel="mean sampling interval (slots)"))
    axes.plot(
        *np.transpose([(p.alpha, p.mean_interval) for p in study.points if p.alpha is not None]),
        "o-",
        color=BLUE,
        markersize=4,
    )
    axes.set_xscale("symlog", linthresh=0.01)
    axes.set(xlim=(0, 1e6), ylim=(0, 16))
    return figure


def trade_off(studies: list[Sweep]) -> Figure:
    """A row per loop; on the left as in the paper, on the right without the initial transient."""
    loops = studies[0].scenario.loops
    figure = new_figure(10, 0.4 + 3.6 * len(loops))
    for index, row in enumerate(figure.subplots(len(loops), 2, squeeze=False)):
        for axes, study, start in zip(row, studies, ("with the transient", "from rest"), strict=True):
            parts = [(point.alpha, point.loops[index]) for point in study.points]
            dots = [
                Dot(alpha, own.mean_interval, own.control_cost, own.control_cost_ci, alpha is None)
                for alpha, own in parts
            ]
            draw_sweep(axes, f"{loops[index].name}, p = {study.scenario.periods[0]}, {start}", dots, 0)
    return figure


def numbers(single: Sweep, at_rest: Sweep, five: Sweep, fifteen: Sweep) -> Table:
    """Each number that the paper states, beside ours."""

    def intervals(study: Sweep, alpha: float) -> list[str]:
        return [f"{loop.mean_interval:.2f}" for loop in study.points[ALPHAS.index(alpha)].loops]

    def cheaper(study: Sweep) -> str:
        """Where the MPC's curve lies below the periodic one, at whole intervals."""
        curve = sorted((p.mean_interval, p.control_cost) for p in study.points if p.period is None)
        x, y = np.transpose(curve)
        wins = [
            p.period for p in study.points if p.period and np.interp(p.period, x, y) < 0.99 * p.control_cost
        ]
        return ", ".join(map(str, wins)) or "nowhere"

    (short,), (long,) = control_law(SINGLE).tables, control_law(SINGLE.override(max_wait=15)).tables
    first, pair = simulate(SINGLE).decisions, simulate(PAIR).decisions
    rows = [
        [
            "L for waits 1 to 5",
            "0.70, 0.46, 0.35, 0.28, 0.23",
            ", ".join(f"{L:.2f}" for L in short.L.ravel()),
        ],
        [
            "P for waits 1 to 5",
            "1.70, 1.73, 1.89, 2.08, 2.30",
            ", ".join(f"{P:.2f}" for P in short.P.ravel()),
        ],
        ["P for waits 1 and 2, at p = 15", "1.83, 1.74", ", ".join(f"{P:.2f}" for P in long.P.ravel()[:2])],
        ["reservation period of both examples", "5, 5", f"{certify(SINGLE).period}, {certify(PAIR).period}"],
        ["single loop: waits", "1 first, 5 in the end", ", ".join(str(d.wait) for d in first[:5])],
        ["two loops: first waits", "1, 2", f"{pair[0].wait}, {pair[1].wait}"],
        ["two loops: loop 2's first feasible set", "2, 3, 4, 5", ", ".join(map(str, pair[1].feasible))],
        ["two loops: last waits", "5, 5", f"{pair[-2].wait}, {pair[-1].wait}"],
        ["noisy integrator: interval at alpha 0", "1", intervals(single, 0)[0]],
        ["noisy integrator: interval at alpha 1e6", "close to 15", intervals(single, 1e6)[0]],
        [
            "noisy integrator: intervals where the MPC is 1 % cheaper",
            "medium to long, not 2 and 3",
            cheaper(single),
        ],
        ["the same from rest", "not studied", cheaper(at_rest)],
        ["two noisy loops, p = 5: intervals at alpha 0", "1.8, 2.2", ", ".join(intervals(five, 0))],
        ["p = 15: loop 2's interval at alpha 0", "3.6", intervals(fifteen, 0)[1]],
        ["p = 15: loop 2's interval at alpha 0.05", "not stated", intervals(fifteen, 0.05)[1]],
    ]
    return Table(["quantity", "paper", "ours"], rows, labels=3)


def main(folder: Path) -> None:
    integrator = Scenario.load("integrator")
    integrator = replace(integrator, loops=(replace(integrator.loops[0], initial_variance=2500),))
    scenarios = [integrator, *(Scenario.load("two-loop").override(max_wait=p) for p in (5, 15))]
    single, five, fifteen = (
        [
            sweep(s.override(horizon=SLOTS), ALPHAS, transient=on, episodes=RUNS, progress=True)
            for on in (True, False)
        ]
        for s in scenarios
    )
    figures = {
        "partition": partition(),
        "single-responses": single_responses(),
        "interval-against-alpha": interval_against_alpha(single[0]),
        "single-trade-off": trade_off(single),
        "two-loop-response": simulate(PAIR).plot(title="Two loops: responses and feasible sets"),
        "two-loop-trade-off-5": trade_off(five),
        "two-loop-trade-off-15": trade_off(fifteen),
    }
    write_folder(folder, {f"{name}.png": png(figure) for name, figure in figures.items()}, overwrite=True)
    print(gain_table().markdown(), numbers(single[0], single[1], five[0], fifteen[0]).markdown(), sep="\n\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent / "results" / "paper")
