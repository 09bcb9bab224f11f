"""The leaderboard: python baselines/leaderboard.py [FOLDER [WORK]] (needs the `train` extra).

Run train/swing_up.py first, for its row. This takes under an hour on two cores. Each finished piece is kept
in WORK, by default runs/leaderboard, so the same command goes on after an interruption. Delete that folder to
start anew.
"""

import pickle
import runpy
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from learners import AIDS, BOXED, STOCK, Learner

from stmpc_gym import Scenario
from stmpc_gym._support.catalog import POLICIES
from stmpc_gym._support.storage import write_bytes
from stmpc_gym._support.tables import Table, format_number, percent, with_interval
from stmpc_gym.benchmark import Result, Suite, WithEnv, compare
from stmpc_gym.benchmark._statistics import mean_interval
from stmpc_gym.benchmark._suite import EPISODES, FIRST_SEEDS
from stmpc_gym.design import lower_bound, tight_bound

ROOT = Path(__file__).parents[1]
STRONG = [name for name, policy in POLICIES.items() if policy.strong]
ROWS = (
    [name for name in POLICIES if name not in STRONG and name not in ("learned", "value-iteration")]
    + STRONG
    + ["learned"]
)
LONG_RUN = 10_000  # slots
LONG_EPISODES = {"integrator": 400, "two-loop": 200, "congested": 60, "lossy": 60, "factory": 6}
LONG_EPISODES |= {"gusty": 100, "balance": 100}
LEARNING = {name: EPISODES[name] for name in ("two-loop", "gusty")}  # where each learner is scored
OTHERS = {  # tasks outside the score: their episodes, their first seed and their baselines
    "hopping": (
        500,
        8 * 10**6,
        ["mpc", "round-robin", "noise-aware", "best-periodic", "lookahead", "general", "learned"],
    ),
    "fragile": (
        1000,
        9 * 10**6,
        ["mpc", "round-robin", "whittle", *STRONG, "general", "learned"],
    ),
    "swing-up": (1000, 7 * 10**6, ["mpc", "round-robin", "pumping", "value-iteration"]),
}
SWING_UP_WEIGHTS = Path("runs/swing-up.pt")  # from train/swing_up.py
STEPS, SEEDS = 200_000, 5
GIVEN = (
    "`learned` is one agent per id: MaskablePPO on the features and the advantage reward, under the gains "
    "of `noise-aware`, or on `gusty` those of `periodic:5`. On the first five ids it began by imitating "
    "`lookahead`; on `gusty` and `balance` it imitated nothing. `general` is one agent for all: the same "
    "with imitation, on random networks alone, and it ignores surprises. `adaptive` is told the gusts' "
    "parameters, and `reactive` is not. Both are `lookahead` where there are no surprises."
)

ABOUT = {
    "hopping": "`noise-aware` and `mpc` are blind to the frequency. `learned` began by imitating "
    "`lookahead`.",
    "fragile": "`learned` imitated nothing. `general` follows `lookahead` here.",
    "swing-up": "`mpc` and `round-robin` use the linear gains, and `pumping` is "
    "[the manual's example](../../docs/own-controller.md#write-a-control-law). The stock learners see the "
    f"features and the plain cost, for {STEPS:,} steps, over {SEEDS} training seeds. The script's row is one "
    "run, with its defaults.",
}

Results = dict[str, dict[str, Result]]  # by scenario and policy


def kept(work: Path, name: str, compute: Callable[[], Any]) -> Any:
    if not (path := work / f"{name}.pickle").exists():
        print(name, file=sys.stderr, flush=True)
        write_bytes(path, pickle.dumps(compute()))
    return pickle.loads(path.read_bytes())


def scored(name: str, policy: Any, episodes: int, horizon: int | None = None) -> Result:
    scenario = Scenario.load(name).override(horizon=horizon)
    seed = OTHERS[name][1] if name in OTHERS else FIRST_SEEDS[name]
    return compare(scenario, {"policy": policy}, episodes=episodes, seed=seed)["policy"]


def learner_costs(
    work: Path, learner: Learner, name: str, steps: int, seed: int, episodes: int
) -> np.ndarray:
    def compute() -> np.ndarray:
        return scored(name, learner.trained(name, steps, seed), episodes).episode_costs[0]

    return kept(work, f"{name} {learner.algorithm} {learner.given} {steps} {seed}", compute)


def cost(costs: np.ndarray) -> str:
    return with_interval(float(costs.mean()), mean_interval(costs))


def costs(results: Results) -> Table:
    rows = [
        [
            policy,
            *(
                ("! " if own[policy].diverged else "") + cost(own[policy].episode_costs)
                for own in results.values()
            ),
        ]
        for policy in next(iter(results.values()))
    ]
    return Table(["policy", *results], rows)


def scores(results: Results) -> Table:
    """Short enough for the README."""
    rows = []
    for policy in next(iter(results.values())):
        suite = Suite.of(policy, {name: (own[policy], own["best-periodic"]) for name, own in results.items()})
        rows.append(
            [policy, *(f"{each.ratio:.2f}" for each in suite.ids), with_interval(suite.score, suite.score_ci)]
        )
    return Table(["policy", *results, "score"], rows)


def margins(results: Results) -> Table:
    def margin(own: dict[str, Result], baseline: str) -> str:
        shares = 100 * (own["learned"].episode_costs - own[baseline].episode_costs) / own[baseline].cost
        return f"{shares.mean():+.2f} ± {(mean_interval(shares)[1] or 0) - shares.mean():.2f}"

    return Table(
        ["learned minus (%)", *results], [[b, *(margin(own, b) for own in results.values())] for b in STRONG]
    )


def what_is_left(results: Results) -> Table:
    rows = []
    for name, own in results.items():
        best, bound = min(own, key=lambda policy: own[policy].cost), tight_bound(name)
        simple = format_number(lower_bound(name)) if Scenario.load(name).lower_bound_holds else "none"
        tight = [format_number(bound), percent(1 - bound / own[best].cost)] if bound else ["none", "unknown"]
        rows.append([name, best, cost(own[best].episode_costs), simple, *tight])
    header = ["scenario", "best policy", "its cost", "lower bound", "tight bound", "left to win, at most"]
    return Table(header, rows, labels=2)


def learning(work: Path, learners: list[Learner], results: Results) -> Table:
    rows = []
    for learner in learners:
        cells = []
        for name, episodes in LEARNING.items():
            jobs = (
                delayed(learner_costs)(work, learner, name, STEPS, seed, episodes) for seed in range(SEEDS)
            )
            cells.append(cost(np.array(Parallel(-1)(jobs))))
        rows.append([learner.algorithm, learner.given, *cells])
    for policy in ("mpc", "best-periodic", "learned"):
        rows.append(
            [
                policy,
                "as above",
                *(cost(results[name][policy].episode_costs) for name in LEARNING),
            ]
        )
    return Table(["policy", "given", *LEARNING], rows, labels=2)


def other_task(work: Path, name: str) -> Table:
    episodes, _, names = OTHERS[name]
    policies: dict[str, Any] = {each: pumping() if each == "pumping" else each for each in names}
    if name == "swing-up" and SWING_UP_WEIGHTS.exists():
        script = runpy.run_path(str(ROOT / "train/swing_up.py"))
        policies["train/swing_up.py"] = WithEnv(script["Learned"](SWING_UP_WEIGHTS), script["make_env"])
    rows = {
        label: kept(
            work, f"{name} {Path(label).stem} {episodes}", partial(scored, name, policy, episodes)
        ).episode_costs
        for label, policy in policies.items()
    }
    for learner in BOXED if name == "swing-up" else ():
        jobs = (delayed(learner_costs)(work, learner, name, STEPS, seed, episodes) for seed in range(SEEDS))
        rows[f"stock {learner.algorithm}"] = np.array(Parallel(-1)(jobs))
    ranked = sorted(rows.items(), key=lambda row: -row[1].mean())
    above = [(own - ranked[-1][1].mean(axis=0)) for _, own in ranked]
    cells = [
        [label, cost(own), cost(gap) if gap.any() else ""]
        for (label, own), gap in zip(ranked, above, strict=True)
    ]
    return Table(["policy", "cost per slot", "above the best"], cells)


def pumping() -> Any:
    """The manual's example of a control law."""
    page = (ROOT / "docs/own-controller.md").read_text(encoding="utf-8")
    code, namespace = page.split("```python")[1].partition("\nprint(")[0], dict[str, Any]()
    exec(code, namespace)
    return namespace["Pumping"]


def main(folder: Path, work: Path) -> None:
    def table(policies: list[str], episodes: dict[str, int], horizon: int | None) -> Results:
        return {
            name: {
                p: kept(work, f"{name} {p} {count} {horizon}", partial(scored, name, p, count, horizon))
                for p in policies
            }
            for name, count in episodes.items()
        }

    def counts(episodes: dict[str, int]) -> str:
        return "Episodes: " + ", ".join(f"{name} {count:,}" for name, count in episodes.items()) + "."

    results = table(ROWS, EPISODES, None)
    long = table([*STRONG, "learned"], LONG_EPISODES, LONG_RUN)
    trips = ", ".join(f"{policy} {result.trips:.1f}" for policy, result in results["balance"].items())
    page = [
        "# Leaderboard",
        "`python baselines/leaderboard.py` writes this page. All policies meet the same episodes, those of "
        "`stmpc-gym suite`; no tuning or training used them. ± is a 95 % interval, and ! marks "
        "diverged episodes.",
        GIVEN,
        "## Cost over best-periodic's",
        "Lower is better. The score is the geometric mean.",
        scores(results).markdown(),
        "## Cost per slot",
        counts(EPISODES),
        costs(results).markdown(),
        f"Trips per episode on `balance`: {trips}.",
        "The shipped agents against each strong baseline, in the same episodes. Above 0 is a loss "
        "for the agent.",
        margins(results).markdown(),
        f"## Long run: {LONG_RUN:,} slots",
        counts(LONG_EPISODES) + " [Lower bounds](../../docs/bounds.md) says how much is left to win.",
        costs(long).markdown(),
        "## Stock learners",
        "Each row names its observation and its reward. None imitates.",
        f"Cost per slot after {STEPS:,} steps, over {SEEDS} training seeds, under the gains of "
        "`noise-aware`. The settings are in baselines/learners.py. The episodes are those above.",
        learning(work, STOCK, results).markdown(),
        "## What each aid adds",
        "The same budget. Each row adds one thing: the advantage reward; the features; `train`, which "
        "scales the reward, lowers the learning rate, keeps the best checkpoint and on `gusty` shares "
        "weights among the waits; and imitating `lookahead` for the first tenth of the steps.",
        Table(
            ["policy", "given", *LEARNING], learning(work, AIDS, results).rows[: len(AIDS)], labels=2
        ).markdown(),
    ]
    for name, (episodes, _, _) in OTHERS.items():
        page += [
            f"## {name.capitalize()}",
            f"This task is outside the score. {counts({name: episodes})} {ABOUT[name]}",
        ]
        page.append(other_task(work, name).markdown())
    write_bytes(folder / "leaderboard.md", ("\n\n".join(page) + "\n").encode())
    print(what_is_left(long).markdown())  # for docs/bounds.md


if __name__ == "__main__":
    given = [Path(argument) for argument in sys.argv[1:]]
    main(
        given[0] if given else Path(__file__).parent / "results",
        given[1] if given[1:] else Path("runs/leaderboard"),
    )
