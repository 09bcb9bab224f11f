"""The benchmark's report."""

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

from stmpc_gym._errors import one_of
from stmpc_gym._sheets import Blocks, Sheet, as_csv, figure, percent, with_interval
from stmpc_gym.benchmark._result import Comparison, Result
from stmpc_gym.benchmark._study import FORMAT_VERSION, Study
from stmpc_gym.design._bound import ASSUMPTIONS

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Report(Study):
    """What `compare` found. Print it for the table; `report["mpc"]` is one policy's Result."""

    lower_bound: float  # on the long-run cost
    long_run: bool  # whether the horizon is long enough to measure a gap to that bound
    results: tuple[Result, ...]

    _STEM = "report"

    def __getitem__(self, policy: str) -> Result:
        results = {result.policy: result for result in self.results}
        return results[one_of("policy", policy, results)]

    def to_csv(self) -> str:
        rows = [self._flat(result) for result in self.results]
        return as_csv(list(rows[0]), [list(row.values()) for row in rows], FORMAT_VERSION)

    def plot(self) -> "Figure":
        from stmpc_gym.benchmark._plots import report_figure

        return report_figure(self)

    def _gap(self, result: Result) -> float | None:
        return result.cost / self.lower_bound - 1 if self.long_run and not result.diverged else None

    def _content(self) -> dict[str, Any]:
        results = [
            {key: value for key, value in asdict(result).items() if key != "episode_costs"}
            | {"gap": self._gap(result)}
            for result in self.results
        ]
        return {"lower_bound": self.lower_bound, "long_run": self.long_run, "results": results}

    def _flat(self, result: Result) -> dict[str, object]:
        best, seeds = result.vs_best_baseline, result.training_seeds
        row: dict[str, object] = {"policy": result.policy, "control": result.control, "shield": result.shield}
        for name, value, ends in (
            ("cost", result.cost, result.cost_ci),
            ("vs_mpc", result.vs_mpc.difference, result.vs_mpc.difference_ci),
            ("vs_best_baseline", best and best.difference, best.difference_ci if best else (None, None)),
            ("iqm", seeds and seeds.iqm, seeds.iqm_ci if seeds else (None, None)),
        ):
            row |= {name: value, f"{name}_low": ends[0], f"{name}_high": ends[1]}
        plain = ("control_cost", "sampling_cost", "mean_interval", "repaired", "diverged")
        return (
            row
            | {name: getattr(result, name) for name in plain}
            | {
                "p_beats_mpc": result.vs_mpc.probability_of_improvement,
                "p_beats_best_baseline": best and best.probability_of_improvement,
                "best_baseline": best and best.against,
                "gap": self._gap(result),
                "lower_bound": self.lower_bound,
                "scenario": self.scenario.name,
                "horizon": self.scenario.horizon,
                "episodes": self.episodes,
                "seed": self.seed,
            }
        )

    def _blocks(self) -> Blocks:
        blocks: list[str | Sheet] = [
            f"{self._heading()}\nCost per slot, control plus sampling, ± its 95 % interval. Lower is better.",
            self._main_sheet(),
        ]
        if any(result.diverged for result in self.results):
            blocks.append("! Episodes diverged. The cost includes the charge for their remaining slots.")
        fairness = (
            "" if self.long_run else f" {self.scenario.horizon:,} slots are too few to measure a gap to it."
        )
        if not self.lower_bound:
            fairness = ""
        blocks.append(f"Long-run lower bound: {figure(self.lower_bound)}.{fairness}\n{ASSUMPTIONS}")
        if agents := [(r, r.vs_best_baseline) for r in self.results if r.vs_best_baseline]:
            blocks.append(_agent_sheet(agents))
        if notes := [
            f"Policy {result.policy}: {result.description}." for result in self.results if result.description
        ]:
            blocks.append("\n".join(notes))
        return blocks

    def _main_sheet(self) -> Sheet:
        header = [
            "policy",
            "gains",
            "cost",
            "minus mpc",
            "control",
            "sampling",
            "interval",
            "repaired",
            "diverged",
        ]
        rows = []
        for result in self.results:
            gap = self._gap(result)
            rows.append(
                [
                    result.policy,
                    result.control + (" + shield" if result.shield else ""),
                    ("! " if result.diverged else "") + with_interval(result.cost, result.cost_ci),
                    _difference(result.vs_mpc),
                    figure(result.control_cost),
                    figure(result.sampling_cost),
                    f"{result.mean_interval:.2f}",
                    percent(result.repaired),
                    percent(result.diverged),
                    *(["n/a" if gap is None else f"{gap:+.1%}"] if self.long_run else []),
                ]
            )
        return Sheet([*header, "gap"] if self.long_run else header, rows, labels=2)


def _difference(comparison: Comparison) -> str:
    return with_interval(comparison.difference, comparison.difference_ci, sign="+")


def _agent_sheet(agents: list[tuple[Result, Comparison]]) -> Sheet:
    best = agents[0][1].against
    rows = []
    for result, against_best in agents:
        seeds = result.training_seeds
        rows.append(
            [
                result.policy,
                str(len(result.episode_costs)),
                f"{figure(seeds.iqm)} ({' to '.join(map(figure, seeds.iqm_ci))})" if seeds else "n/a",
                _difference(against_best),
                f"{result.vs_mpc.probability_of_improvement:.2f}",
                f"{against_best.probability_of_improvement:.2f}",
            ]
        )
    return Sheet(
        ["agent", "seeds", "interquartile mean", f"minus {best}", "P(beats mpc)", f"P(beats {best})"], rows
    )
