"""The leaderboard: python baselines/leaderboard.py [--only SECTION ...] (needs the `train` extra).

`--only challenge` takes seconds, since its tables are made from the entries' files. The page takes
under an hour on two cores; run train/swing_up.py first, for its row. Each finished piece is kept in
runs/leaderboard, so the same command goes on after an interruption. Delete that folder to start anew.
"""

import argparse
import pickle
import runpy
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from scipy.stats import gmean

from stmpc_gym import Scenario
from stmpc_gym._catalog.ids import SUITE, TASKS, UNSEEN
from stmpc_gym._catalog.policies import POLICIES
from stmpc_gym._plots.style import png
from stmpc_gym._support.errors import one_of
from stmpc_gym._support.storage import write_bytes
from stmpc_gym._support.tables import Table, format_number, percent, with_interval
from stmpc_gym.benchmark import Entry, Result, Suites, WithEnv, challenge, compare, rank
from stmpc_gym.benchmark._statistics import mean_interval
from stmpc_gym.design import lower_bound, tight_bound

ROOT = Path(__file__).parents[1]
STRONG = [name for name, policy in POLICIES.items() if policy.strong]
ELSEWHERE = ("value-iteration", "constrained", "constrained-mpc")  # they are for few of the tasks
ROWS = [name for name in POLICIES if name not in (*STRONG, *ELSEWHERE, "learned")] + STRONG + ["learned"]
STANDARD = {task.scenario: task.episodes or range(0) for task in TASKS.values()}  # the seeds of the episodes
EPISODES = {task.scenario: len(STANDARD[task.scenario]) for task in SUITE.values()}
LONG_RUN = 10_000  # slots
LONG_EPISODES = {"integrator": 400, "two-loop": 200, "congested": 60, "lossy": 60, "factory": 6}
LONG_EPISODES |= {"gusty": 100, "balance": 100}
RESULTS = ROOT / "baselines/results"  # with a folder for each round, and in that for each entry
AIDED = list(UNSEEN)[:5]
AIDED_STEPS = 100_000
ASKED = 'observation="samples"'  # in train/maskable_ppo.py
AIDS = {  # each adds to the one before. It is an entry, with a text of its file replaced by another
    "none": ("maskable_ppo", "", ""),
    "the predictions": ("maskable_ppo", ASKED, 'observation="raw"'),
    "the advantage reward": ("maskable_ppo", ASKED, 'observation="raw", reward="advantage"'),
    "the features": ("maskable_ppo", ASKED, 'observation="features", reward="advantage"'),
    "train's network and settings": ("aided", "", ""),
    "imitation": (
        "aided",
        '"validation_episodes": 0',
        '"validation_episodes": 0, "imitation_steps": steps // 10',
    ),
}
OTHERS = {  # tasks outside the suite: their episodes and their baselines
    "hopping": (
        len(STANDARD["hopping"]),
        ["mpc", "round-robin", "noise-aware", "best-periodic", "lookahead", "general", "learned"],
    ),
    "fragile": (
        len(STANDARD["fragile"]),
        ["mpc", "round-robin", "whittle", *STRONG, "general", "learned"],
    ),
    "swing-up": (len(STANDARD["swing-up"]), ["mpc", "round-robin", "pumping", "value-iteration"]),
}
SWING_UP_WEIGHTS = Path("runs/swing-up.pt")  # from train/swing_up.py
STEPS, SEEDS = 200_000, 5  # of the stock learners on swing-up
STOCK: dict[str, tuple[int, dict[str, Any]]] = {  # with the number of environments
    "PPO": (64, {"n_steps": 64, "batch_size": 512, "n_epochs": 5, "gae_lambda": 0.7}),
    "SAC": (32, {"learning_starts": 2000}),
}
GIVEN = (
    "`learned` is one agent per id: MaskablePPO on the features and the advantage reward. "
    "On the first five ids it began by imitating "
    "`lookahead`; on `gusty` and `balance` it imitated nothing. `general` is one agent for all: the same "
    "after imitating `adaptive`, on random networks alone. `adaptive` is told the gusts' "
    "parameters, and `reactive` is not. Both are `lookahead` where there are no surprises."
)

ABOUT = {
    "hopping": "`noise-aware` and `mpc` are blind to the frequency. `learned` began by imitating "
    "`lookahead`.",
    "fragile": "`learned` imitated nothing.",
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
    seed = STANDARD[name].start
    return compare(scenario, {"policy": policy}, episodes=episodes, seed=seed)["policy"]


def stock_costs(work: Path, algorithm: str, seed: int, episodes: int) -> np.ndarray:
    def compute() -> np.ndarray:
        import stable_baselines3
        import torch

        from stmpc_gym.sb3 import make_vec_env

        torch.set_num_threads(1)
        count, settings = STOCK[algorithm]
        env = make_vec_env("swing-up", count, observation="features")
        shared = {"learning_rate": 1e-3, "gamma": 1 - 1 / 32, "seed": 10**9 + 1000 * seed, "device": "cpu"}
        model = getattr(stable_baselines3, algorithm)("MlpPolicy", env, **shared, **settings).learn(STEPS)
        return scored("swing-up", model, episodes).episode_costs[0]

    return kept(work, f"swing-up {algorithm} {STEPS} {seed}", compute)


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
    policies = next(iter(results.values()))
    by_policy = {policy: {name: own[policy] for name, own in results.items()} for policy in policies}
    rows = [
        [
            suite.policy,
            *(f"{each.ratio:.2f}" for each in suite.ids),
            with_interval(suite.score, suite.score_ci),
        ]
        for suite in Suites.of(by_policy, by_policy["best-periodic"]).results
    ]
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


def challenge_section(folder: Path) -> list[str]:
    ranking = rank(sorted(RESULTS.glob("*/*/entry.json")))
    figure = ranking.plot()
    write_bytes(folder / "challenge.png", png(figure, dpi=200))
    figure.savefig(folder / "challenge.pdf", metadata={"CreationDate": None})
    return [
        "[The challenge](../../docs/challenge.md) has the rules, and describes the entries. These tables are "
        "those of `stmpc-gym rank baselines/results/*/*/entry.json`.",
        ranking.to_markdown().strip(),
        "![The first table, with intervals](challenge.png)",
        "The figure is also a [PDF](challenge.pdf).",
    ]


def aids_section(work: Path) -> list[str]:
    entries = {}
    for place, (aid, (name, text, other)) in enumerate(AIDS.items()):
        if not other:
            entries[aid] = Entry.load(RESULTS / "unseen" / name)
            continue
        source = (ROOT / f"train/{name}.py").read_text(encoding="utf-8")
        assert source.count(text) == 1, f"train/{name}.py no longer has {text}"
        source = source.replace(text, other).replace('"model-free"', '"model-aided"')
        write_bytes(path := work / f"aid-{place}.py", source.encode())
        out = path.with_suffix("")
        resume = any(out.glob("*.json"))
        entries[aid] = challenge(path, out, ids=AIDED, steps=AIDED_STEPS, jobs=-1, resume=resume)

    rows = []
    for aid, entry in entries.items():
        ratios = [entry.costs(i).mean() / np.mean(entry.baselines[i]["periodic"]) for i in AIDED]
        rows.append([aid, *(f"{ratio:.2f}" for ratio in (*ratios, gmean(ratios)))])
    return [
        f"MaskablePPO on the first {len(AIDED)} unseen networks, with {AIDED_STEPS:,} decisions and one "
        "training seed on each. A number is a cost over the periodic schedule's. Each row adds one aid to "
        "the row above. The first row is the entry `maskable_ppo`, and the fifth is `aided`, whose network "
        "shares its weights among the waits. The last imitates `lookahead` for a tenth of the steps, though "
        "that policy ignores surprises.",
        Table(["aid", *(UNSEEN[i].scenario for i in AIDED), "geometric mean"], rows).markdown(),
    ]


def other_task(work: Path, name: str) -> Table:
    episodes, names = OTHERS[name]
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
    for algorithm in STOCK if name == "swing-up" else ():
        jobs = (delayed(stock_costs)(work, algorithm, seed, episodes) for seed in range(SEEDS))
        rows[f"stock {algorithm}"] = np.array(Parallel(-1)(jobs))
    ranked = sorted(rows.items(), key=lambda row: -row[1].mean())
    above = [(own - ranked[-1][1].mean(axis=0)) for _, own in ranked]
    cells = [
        [label, cost(own), cost(gap) if gap.any() else ""]
        for (label, own), gap in zip(ranked, above, strict=True)
    ]
    return Table(["policy", "cost per slot", "above the best"], cells)


def tracking_section(work: Path) -> list[str]:
    task = Scenario.load("tracking")
    noisy = [
        replace(loop, noise_variance=100 * loop.noise_variance, terminal_period=None) for loop in task.loops
    ]
    untuned = [replace(loop, terminal_period=None) for loop in task.loops]
    variants = {
        "tracking": task,
        "without waking": replace(task, name="asleep", wake=False, loops=tuple(untuned)),
        "ten times the noise": replace(task, name="noisy", loops=tuple(noisy)),
    }
    seeds = STANDARD["tracking"]
    names = ["round-robin", "best-periodic", "mpc", "noise-aware", "lookahead", "general", "learned"]
    rows: dict[str, list[str]] = {name: [name] for name in names}
    for label, scenario in variants.items():
        own = names if scenario is task else names[:-1]
        run = partial(compare, scenario, own, episodes=len(seeds), seed=seeds.start)
        report = kept(work, f"tracking {label}", run)
        reference = report["best-periodic"]
        for name in names:
            rows[name].append(ratio(report[name], reference) if name in own else "")
        if scenario is task:
            for name in names:
                rows[name].insert(1, cost(report[name].episode_costs))
    return [
        f"This task is outside the suite. {len(seeds)} episodes. The last three columns are costs over "
        "`best-periodic`'s: on the task, and on two variants of it. The last has ten times the noise's "
        "standard deviation. `learned` began by imitating `lookahead`.",
        Table(["policy", "cost per slot", *variants], list(rows.values())).markdown(),
    ]


def ratio(result: Result, reference: Result) -> str:
    """A ratio of means in the same episodes. Its interval comes from linearising it."""
    share = result.cost / reference.cost
    linearised = share + (result.episode_costs - share * reference.episode_costs) / reference.cost
    return "1" if result is reference else cost(linearised)


def pumping() -> Any:
    """The manual's example of a control law."""
    page = (ROOT / "docs/own-controller.md").read_text(encoding="utf-8")
    code, namespace = page.split("```python")[1].partition("\nprint(")[0], dict[str, Any]()
    exec(code, namespace)
    return namespace["Pumping"]


def polling_section(folder: Path, work: Path) -> list[str]:
    section = runpy.run_path(str(ROOT / "baselines/polling.py"))["section"]
    return list(section(folder, partial(kept, work), cost))


def main(folder: Path, work: Path, only: list[str] | None = None) -> None:
    @cache
    def table(long: bool) -> Results:
        policies, horizon = ([*STRONG, "learned"], LONG_RUN) if long else (ROWS, None)
        return {
            name: {
                p: kept(work, f"{name} {p} {count} {horizon}", partial(scored, name, p, count, horizon))
                for p in policies
            }
            for name, count in (LONG_EPISODES if long else EPISODES).items()
        }

    def counts(episodes: dict[str, int]) -> str:
        return "Episodes: " + ", ".join(f"{name} {count:,}" for name, count in episodes.items()) + "."

    def suite_section() -> list[str]:
        lead = "The seven tasks of `stmpc-gym suite`. Each number is a cost over `best-periodic`'s, and the "
        return [lead + "score is their geometric mean.", scores(table(False)).markdown(), GIVEN]

    def costs_section() -> list[str]:
        results = table(False)
        trips = ", ".join(f"{policy} {result.trips:.1f}" for policy, result in results["balance"].items())
        return [
            counts(EPISODES),
            costs(results).markdown(),
            f"Trips per episode on `balance`: {trips}.",
            "The shipped agents against each strong baseline, in the same episodes. Above 0 is a loss "
            "for the agent.",
            margins(results).markdown(),
        ]

    def long_section() -> list[str]:
        return [
            f"Each episode has {LONG_RUN:,} slots. {counts(LONG_EPISODES)}",
            costs(table(True)).markdown(),
            "The last column says how far the [tight bound](../../docs/bounds.md) lies below the best cost.",
            what_is_left(table(True)).markdown(),
        ]

    def task_section(name: str) -> list[str]:
        lead = f"This task is outside the suite. {counts({name: OTHERS[name][0]})} {ABOUT[name]}"
        return [lead, other_task(work, name).markdown()]

    sections: dict[str, Callable[[], list[str]]] = {
        "Challenge": partial(challenge_section, folder),
        "What each aid adds": partial(aids_section, work),
        "Suite": suite_section,
        "Cost per slot": costs_section,
        "Long run": long_section,
    }
    sections |= {name.capitalize(): partial(task_section, name) for name in OTHERS}
    sections["Tracking"] = partial(tracking_section, work)
    sections["Polling"] = partial(polling_section, folder, work)
    asked = [one_of("section", name.capitalize(), sections) for name in only or sections]
    old = (folder / "leaderboard.md").read_text(encoding="utf-8").split("\n## ")[1:] if only else []
    texts = {heading: text.strip() for heading, _, text in (part.partition("\n") for part in old)}
    texts |= {heading: "\n\n".join(sections[heading]()) for heading in asked}
    page = [
        "# Leaderboard",
        "`python baselines/leaderboard.py` writes this page. On each task, all policies meet the same "
        "[episodes](../../docs/recipes.md#reproduce-one-cell-of-the-leaderboard), which no tuning or "
        "training used. ± is a 95 % interval, and ! marks diverged episodes.",
        *(f"## {heading}\n\n{texts[heading]}" for heading in sections),
    ]
    write_bytes(folder / "leaderboard.md", ("\n\n".join(page) + "\n").encode())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path(__file__).parent / "results")
    parser.add_argument("work", nargs="?", type=Path, default=Path("runs/leaderboard"))
    parser.add_argument(
        "--only", nargs="+", metavar="SECTION", help="By heading. The others stay as they are."
    )
    main(**vars(parser.parse_args()))
