"""The leaderboard of every id, in about six minutes on two cores: python baselines/leaderboard.py [FOLDER]"""

import sys
from pathlib import Path

from stmpc_gym import Scenario
from stmpc_gym._support.sheets import Sheet, figure, with_interval
from stmpc_gym._support.storage import write_folder
from stmpc_gym.benchmark import Report, compare
from stmpc_gym.benchmark._statistics import mean_interval

BASELINES = ["mpc", "round-robin", "best-periodic", "noise-aware", "lookahead"]
EPISODES = {"integrator": 20_000, "two-loop": 20_000, "congested": 5000, "lossy": 5000, "factory": 500}
LONG_RUN = 10_000  # slots, with a fiftieth of the episodes


def costs(reports: list[Report]) -> Sheet:
    rows = [
        [
            name,
            *(
                ("! " if r[name].diverged else "") + with_interval(r[name].cost, r[name].cost_ci)
                for r in reports
            ),
        ]
        for name in [*BASELINES, "learned"]
    ]
    if reports[0].scenario.horizon == LONG_RUN:
        rows.append(["long-run lower bound", *(figure(report.lower_bound) for report in reports)])
    return Sheet(["policy", *(report.scenario.name for report in reports)], rows)


def margins(reports: list[Report]) -> Sheet:
    """The shipped agent's paired difference from each strong baseline, in percent of that baseline."""

    def margin(report: Report, baseline: str) -> str:
        percent = (
            100 * (report["learned"].episode_costs - report[baseline].episode_costs) / report[baseline].cost
        )
        return f"{percent.mean():+.2f} ± {(mean_interval(percent)[1] or 0) - percent.mean():.2f}"

    rows = [[name, *(margin(report, name) for report in reports)] for name in BASELINES[2:]]
    return Sheet(["learned minus (%)", *(report.scenario.name for report in reports)], rows)


def main(folder: Path) -> None:
    def run(name: str, horizon: int | None, episodes: int) -> Report:
        scenario = Scenario.load(name).override(horizon=horizon)
        return compare(scenario, [*BASELINES, "learned"], episodes=episodes, progress=True)

    short = [run(name, None, episodes) for name, episodes in EPISODES.items()]
    long = [run(name, LONG_RUN, episodes // 50) for name, episodes in EPISODES.items()]
    page = [
        "# Leaderboard",
        "`python baselines/leaderboard.py` writes this page. Costs are per slot, control "
        "plus sampling, ± the 95 % "
        "interval. All policies meet the same episodes, from seed 0; no tuning or training used them.",
    ]
    for title, reports in (
        ("The ids as registered: 200 slots", short),
        (f"Long run: {LONG_RUN:,} slots", long),
    ):
        counts = ", ".join(f"{report.scenario.name} {report.episodes:,}" for report in reports)
        page += [
            f"## {title}",
            f"Episodes: {counts}.",
            costs(reports).markdown(),
            margins(reports).markdown(),
        ]
    page.append(
        "A margin above 0 is a loss for the agent. The agents were trained on 200 slots. Over so few "
        "slots a cost can lie below the long-run bound, as slow plants have yet to gather their noise."
    )

    text = "\n\n".join(page) + "\n"
    write_folder(folder, {"leaderboard.md": text.encode()}, overwrite=True)
    print(text)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent / "results")
