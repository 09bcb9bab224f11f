"""The benchmark's report."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from itertools import product
from typing import TYPE_CHECKING, Any

from stmpc_gym._plots.picture import Bar
from stmpc_gym._support.errors import one_of
from stmpc_gym._support.tables import (
    Blocks,
    Table,
    format_number,
    percent,
    terminal_width,
    with_interval,
)
from stmpc_gym.benchmark._result import Comparison, Result, flagged
from stmpc_gym.benchmark._statistics import Interval, mean_interval
from stmpc_gym.benchmark._study import Study, csv_of, interval_columns

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Report(Study):
    """What `compare` found. Print it for the table; `report["mpc"]` is one policy's `Result`.

    Attributes:
        scenario: What was run.
        episodes: How many each policy ran.
        seed: Of the first episode.
        lower_bound: On the long-run cost per slot. None where it does not hold.
        long_run: Whether the horizon is long enough to measure a gap to the bounds.
        results: One per policy, in the order given.
        tight_bound: The numerical bound. It is worked out only for a long run.
        left_out: The policies of the standard table that would have been too slow.
        notes: Which policies do not follow `control` or `shield`.
    """

    lower_bound: float | None
    long_run: bool
    results: tuple[Result, ...]
    tight_bound: float | None = None
    left_out: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    _STEM = "report"

    def __getitem__(self, policy: str) -> Result:
        results = {result.policy: result for result in self.results}
        return results[one_of("policy", policy, results)]

    def to_csv(self) -> str:
        return csv_of(list(map(self._flat, self.results)))

    def plot(self) -> "Figure":
        """A matplotlib figure of each policy's cost, and of how far it lies above the best."""
        from stmpc_gym._plots.report import report_figure  # matplotlib is slow to import

        bars = [
            Bar(r.policy, r.control_cost, r.cost, r.cost_ci, *self._above_best(r), r.diverged, _remark(r))
            for r in self._ranked()
        ]
        title = f"{self.scenario.name}, {self.episodes:,} episodes of {self.scenario.horizon:,} slots"
        return report_figure(title, bars, (self.tight_bound or self.lower_bound) if self.long_run else None)

    def _ranked(self) -> list[Result]:
        return sorted(self.results, key=lambda result: result.cost)

    def _above_best(self, result: Result) -> tuple[float, Interval]:
        best = self._ranked()[0]
        interval = (None, None) if result is best else mean_interval(result.episode_costs, best.episode_costs)
        return result.cost - best.cost, interval

    def _gap(self, result: Result, bound: float | None) -> float | None:
        return result.cost / bound - 1 if bound and self.long_run and not result.diverged else None

    def _content(self) -> dict[str, Any]:
        hidden = "episode_costs", "assumption"
        results = [
            {key: value for key, value in asdict(result).items() if key not in hidden}
            | {"gap": self._gap(result, self.lower_bound), "tight_gap": self._gap(result, self.tight_bound)}
            for result in self.results
        ]
        return super()._content() | {
            "lower_bound": self.lower_bound,
            "long_run": self.long_run,
            "results": results,
            "tight_bound": self.tight_bound,
            "left_out": self.left_out,
            "notes": self.notes,
        }

    def _flat(self, result: Result) -> dict[str, object]:
        best, seeds = result.vs_best_baseline, result.training_seeds
        row: dict[str, object] = {"policy": result.policy, "control": result.control, "shield": result.shield}
        for name, value, ends in (
            ("cost", result.cost, result.cost_ci),
            ("vs_mpc", result.vs_mpc.difference, result.vs_mpc.difference_ci),
            ("vs_best_baseline", best and best.difference, best.difference_ci if best else (None, None)),
            ("iqm", seeds and seeds.iqm, seeds.iqm_ci if seeds else (None, None)),
        ):
            row |= interval_columns(name, value, ends)
        plain = ("control_cost", "sampling_cost", "mean_interval", "repaired", "diverged")
        return (
            row
            | {name: getattr(result, name) for name in plain}
            | {
                "p_beats_mpc": result.vs_mpc.probability_of_improvement,
                "p_beats_best_baseline": best and best.probability_of_improvement,
                "best_baseline": best and best.against,
                "gap": self._gap(result, self.lower_bound),
                "lower_bound": self.lower_bound,
                "scenario": self.scenario.name,
                "horizon": self.scenario.horizon,
                "episodes": self.episodes,
                "seed": self.seed,
            }
            | ({"trips": result.trips} if self.scenario.uses("trip") else {})
            | {
                key: getattr(result, key)
                for key in ("caveat", "assumption")
                if any(getattr(r, key) for r in self.results)
            }
        )

    def _blocks(self, details: bool = False) -> Blocks:
        ranked = self._ranked()
        blocks: list[str | Table] = [
            f"{self._heading()}\nCost per slot, best first, ± its 95 % interval.",
            self._main_table(ranked),
        ]
        notes = [f"Policy {result.policy} is {result.assumption}." for result in ranked if result.assumption]
        notes += self.notes
        notes += [f"? The mean of {r.policy} cannot be trusted: {r.caveat}." for r in ranked if r.caveat]
        if any(result.diverged for result in ranked):
            notes.append("! Episodes diverged. The cost includes the charge for their remaining slots.")
        bounds = {"the long-run lower bound": self.lower_bound, "the tight bound": self.tight_bound}
        if known := [
            f"{name}, {format_number(bound)}" for name, bound in bounds.items() if bound and self.long_run
        ]:
            notes.append(f"Gaps are to {', and to '.join(known)}.")
        if self.left_out:
            flags = " ".join(f"--policy {name}" for name in self.left_out)
            notes.append(f"Left out as slow on this scenario: {', '.join(self.left_out)}. Ask with {flags}.")
        if notes:
            blocks.append("\n".join(notes))
        return [*blocks, *_details(ranked)] if details else blocks

    def _main_table(self, ranked: list[Result]) -> Table:
        """Columns that are all zero or that repeat another are left out, and then those that do not fit."""
        above = [self._above_best(result) for result in ranked]
        gaps, tight_gaps = (
            [self._gap(r, bound) for r in ranked] for bound in (self.lower_bound, self.tight_bound)
        )
        split = any(r.control_cost for r in ranked) and any(r.sampling_cost for r in ranked)
        columns = {
            "policy": [r.policy for r in ranked],
            "cost": [flagged(with_interval(r.cost, r.cost_ci), r) for r in ranked],
            "above the best": any(d for d, _ in above)
            and ["", *(with_interval(*pair, sign="+") for pair in above[1:])],
            "gap": any(gaps) and list(map(_share, gaps)),
            "tight gap": any(tight_gaps) and list(map(_share, tight_gaps)),
            "control": split and [format_number(r.control_cost) for r in ranked],
            "sampling": split and [format_number(r.sampling_cost) for r in ranked],
            "mean wait": [f"{r.mean_interval:.2f}" for r in ranked],
            "trips": any(r.trips for r in ranked) and [format_number(r.trips, 3) for r in ranked],
            "repaired": any(r.repaired for r in ranked) and [percent(r.repaired) for r in ranked],
            "diverged": any(r.diverged for r in ranked) and [percent(r.diverged) for r in ranked],
        }
        shown = {name: cells for name, cells in columns.items() if cells}
        table = Table(list(shown), list(zip(*shown.values(), strict=True)))
        wrappable = max(0, max(len(result.policy) for result in ranked) - 24)
        for spare in ("control,sampling", "mean wait", "repaired", "gap", "tight gap", "above the best"):
            if table.width() - wrappable > min(terminal_width(), 80):
                table = table.without(*spare.split(","))
        return table


def _remark(result: Result) -> str:
    remarks = {"mean not to be trusted": result.caveat, "gains of mpc assumed": result.assumption}
    return ", ".join(remark for remark, holds in remarks.items() if holds)


def _share(share: float | None) -> str:
    return "n/a" if share is None else f"{share:+.1%}" if share < 100 else f"{share:+.1e}"


def _difference(comparison: Comparison) -> str:
    return with_interval(comparison.difference, comparison.difference_ci, sign="+")


def _details(ranked: list[Result]) -> Iterator[str | Table]:
    rows = []
    for r in ranked:
        parts = map(format_number, (r.control_cost, r.sampling_cost))
        rows.append([r.policy, r.control, *parts, f"{r.mean_interval:.2f}", _difference(r.vs_mpc)])
    yield Table(["policy", "gains", "control", "sampling", "wait", "minus mpc"], rows, labels=2)
    if agents := [(r, r.vs_best_baseline) for r in ranked if r.vs_best_baseline]:
        yield f"Against the best baseline, {agents[0][1].against}:"
        rows = [
            [
                r.policy,
                _difference(against),
                f"{against.probability_of_improvement:.0%}",
                str(len(r.episode_costs)),
                with_interval(r.training_seeds.iqm, r.training_seeds.iqm_ci) if r.training_seeds else "",
            ]
            for r, against in agents
        ]
        table = Table(["policy", "difference", "episodes won", "seeds", "interquartile mean"], rows)
        yield table if any(r.training_seeds for r in ranked) else table.without("seeds", "interquartile mean")
    yield "Each state's peak over all episodes, and the share of slots with an input at its limit:"
    yield _limits_table(ranked)
    notes = [f"{r.policy}: {r.description}." for r in ranked if r.description and not r.assumption]
    if notes := notes + [f"{r.policy} ran with the shield." for r in ranked if r.shield]:
        yield "\n".join(notes)


def _limits_table(ranked: list[Result]) -> Table:
    rows = []
    for index, result in product(range(len(ranked[0].loops)), ranked):
        loop = result.loops[index]
        peaks = ", ".join(
            f"{name} {format_number(x, 3)}" for name, x in zip(loop.state_names, loop.peaks, strict=True)
        )
        share = "" if loop.saturation is None else percent(loop.saturation)
        rows.append([loop.name if result is ranked[0] else "", result.policy, peaks, share])
    table = Table(["loop", "policy", "peaks", "saturated"], rows, labels=3)
    return table if any(row[3] for row in rows) else table.without("saturated")
