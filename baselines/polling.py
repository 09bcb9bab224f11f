"""The leaderboard's section on polling. Write it with: python baselines/leaderboard.py --only polling"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from matplotlib.figure import Figure

from stmpc_gym import Scenario
from stmpc_gym._catalog.ids import TASKS
from stmpc_gym._plots.style import new_figure, png, spread, tidy
from stmpc_gym._support.storage import write_bytes
from stmpc_gym._support.tables import Table, with_interval
from stmpc_gym.benchmark import Result, compare, simulate
from stmpc_gym.policies import BestPeriodic, tuning_cost
from stmpc_gym.polling import Cycle

NAMES = ("congested", "gusty", "balance", "fragile")
SEEDS = {task.scenario: task.episodes or range(0) for task in TASKS.values() if task.scenario in NAMES}
BOOKING = ("noise-aware", "lookahead", "reactive", "adaptive", "learned")
PPO_TASK, PPO_STEPS, PPO_SEEDS = "fragile", 1_000_000, 5
RADIO = {
    "periodic": "sleeps",
    "booked": "sleeps",
    "polled": "listens",
    "event-triggered": "measures, contends",
}
COLOURS = {"hold": "tab:blue", "predict": "tab:orange"}

Kept = Callable[[str, Callable[[], Any]], Any]  # works a named piece out once
Cells = dict[tuple[str, str], Result]  # of one task, by network and actuator


def scored(name: str, policy: Any) -> Result:
    seeds = SEEDS[name]
    return compare(name, {"policy": policy}, episodes=len(seeds), seed=seeds.start)["policy"]


def booked_order(scenario: Scenario) -> list[int]:
    """The schedule of best-periodic, on one channel."""
    best = BestPeriodic(scenario)
    order = np.full(math.lcm(*best.periods), len(scenario.loops))
    for loop, (period, offset) in enumerate(zip(best.periods, best.offsets, strict=True)):
        order[(offset - 1) % period :: period] = loop
    return list(order)


def settled_order(scenario: Scenario) -> list[int]:
    """The cycle that polled:predict settles into where nothing tells one episode from another."""
    real: dict[str, Any] = dict.fromkeys(("gusts", "trip", "input_limit", "uncertainty", "dynamics"))
    loops = tuple(replace(loop, loss=0, **real) for loop in scenario.loops)
    quiet = replace(scenario, loops=loops, horizon=4000)
    order = np.full(quiet.horizon, len(loops))
    for decision in simulate(quiet, "polled:predict").decisions:
        order[decision.slot] = decision.loop
    tail = order[len(order) // 2 :]
    length = next((k for k in range(1, len(tail) // 2) if (tail[k:] == tail[:-k]).all()), len(tail))
    return list(tail[:length])


def best_cycle(name: str) -> Result:
    scenario = Scenario.load(name)
    orders = list(range(len(scenario.loops))), booked_order(scenario), settled_order(scenario)
    return scored(name, min((Cycle(scenario, order, "predict") for order in orders), key=tuning_cost))


def cells_of(name: str, kept: Kept) -> Cells:
    def row(policy: str) -> Result:
        return replace(kept(f"polling {name} {policy}", partial(scored, name, policy)), policy=policy)

    cells = {
        ("periodic", "hold"): row("best-periodic"),
        ("periodic", "predict"): kept(f"polling {name} cycle", partial(best_cycle, name)),
        ("booked", "hold"): min(map(row, BOOKING), key=lambda result: result.cost),
    }
    for network in ("polled", "event-triggered"):
        cells[network, "hold"] = row(network)
        cells[network, "predict"] = row(f"{network}:predict")
    return cells


def stock_ppo(seed: int) -> Any:
    import torch
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import VecNormalize

    from stmpc_gym.sb3 import make_vec_env

    torch.set_num_threads(1)
    gamma = 1 - 1 / 32
    env = VecNormalize(make_vec_env(PPO_TASK, 64, polling=True, actuator="predict"), gamma=gamma)
    settings: dict[str, Any] = {"n_steps": 64, "batch_size": 512, "n_epochs": 5, "gae_lambda": 0.7}
    model = PPO("MlpPolicy", env, 1e-3, gamma=gamma, seed=10**9 + 1000 * seed, device="cpu", **settings)
    return scored(PPO_TASK, model.learn(PPO_STEPS)).episode_costs[0]


def figure(results: dict[str, Cells]) -> Figure:
    drawn = new_figure(9, 2.8)
    panels = drawn.subplots(1, len(results), sharey=True, squeeze=False)[0]
    for axes, (name, cells) in zip(panels, results.items(), strict=True):
        for shift, actuator in zip((-0.2, 0.2), COLOURS, strict=True):
            own = {row: cells[kind, actuator] for row, kind in enumerate(RADIO) if (kind, actuator) in cells}
            costs = [result.cost for result in own.values()]
            errors = spread(costs, [result.cost_ci for result in own.values()])
            axes.barh(
                np.add(list(own), shift), costs, 0.38, xerr=errors, color=COLOURS[actuator], label=actuator
            )
        tidy(axes).set(title=name, xlabel="cost per slot")
        axes.grid(axis="y", visible=False)
    panels[0].set_yticks(range(len(RADIO)), list(RADIO))
    panels[0].invert_yaxis()
    drawn.legend(
        *panels[0].get_legend_handles_labels(), title="actuator", loc="outside right center", frameon=False
    )
    return drawn


def section(folder: Path, kept: Kept, cost: Callable[[np.ndarray], str]) -> list[str]:
    results = {name: cells_of(name, kept) for name in NAMES}
    write_bytes(folder / "polling.png", png(figure(results), dpi=150))
    rows = [
        [network, actuator, RADIO[network], *(cell(own[network, actuator]) for own in results.values())]
        for network, actuator in results[NAMES[0]]
    ]
    jobs = (
        delayed(kept)(f"polling PPO {PPO_STEPS} {seed}", partial(stock_ppo, seed))
        for seed in range(PPO_SEEDS)
    )
    learned = np.array(Parallel(min(PPO_SEEDS, 2))(jobs))
    rows.append(
        [
            "polled, stock PPO",
            "predict",
            RADIO["polled"],
            *(cost(learned) if name == PPO_TASK else "" for name in NAMES),
        ]
    )
    winners = ", ".join(f"`{own['booked', 'hold'].policy}` on `{name}`" for name, own in results.items())
    index = results[PPO_TASK]["polled", "predict"]
    episodes = ", ".join(f"{name} {len(SEEDS[name]):,}" for name in NAMES)
    return [
        "What booking ahead costs: the same plants and the same episodes on [other kinds of network]"
        "(../../docs/polling.md). A periodic or a booked sensor knows its next slot, and can sleep until "
        "then. A polled one must listen in every slot. An event-triggered one must measure all the time, and "
        "win an arbitration, which is ideal here. An actuator that predicts must run the plant's model.",
        Table(["network", "actuator", "the sensor", *NAMES], rows, labels=3).markdown(),
        "![The table as bars](polling.png)",
        f"Episodes: {episodes}. The periodic schedule that holds is `best-periodic`. The one that predicts "
        "is the best of three cycles in tuning: that schedule, round-robin, and the one that "
        "`polled:predict` settles into on the linear plants without loss. The booked row is the cheapest of "
        f"{', '.join(f'`{name}`' for name in BOOKING)}: {winners}. No booked actuator predicts. The other "
        "rows are the policies of their names.",
        "Stock PPO sees the raw observation and the plain cost through `VecNormalize`, for "
        f"{PPO_STEPS:,} steps, over {PPO_SEEDS} training seeds. In the same episodes, its cost minus that of "
        f"`polled:predict` is {cost(learned - index.episode_costs)}.",
    ]


def cell(result: Result) -> str:
    return ("! " if result.diverged else "") + with_interval(result.cost, result.cost_ci)
