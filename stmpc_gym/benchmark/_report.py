"""The benchmark's report."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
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
)
from stmpc_gym.benchmark._result import Result
from stmpc_gym.benchmark._statistics import Interval, mean_interval
from stmpc_gym.benchmark._study import Column, Study, constants, csv_of, table_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PARTS = [Column("control", "control_cost"), Column("sampling", "sampling_cost")]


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
        notes: Which policies do not follow `control` or `shield`, and what `design.arrange` would save.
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
        scenario, best = self.scenario, "vs_best_baseline"
        columns = [
            *map(Column, ("policy", "control", "shield")),
            Column("cost", ends="cost_ci"),
            Column("vs_mpc", "vs_mpc.difference", "vs_mpc.difference_ci"),
            Column(best, f"{best}.difference", f"{best}.difference_ci"),
            Column("iqm", "training_seeds.iqm", "training_seeds.iqm_ci"),
            *map(Column, ("control_cost", "sampling_cost", "mean_interval", "repaired", "diverged")),
            Column("p_beats_mpc", "vs_mpc.probability_of_improvement"),
            Column("p_beats_best_baseline", f"{best}.probability_of_improvement"),
            Column("best_baseline", f"{best}.against"),
            Column("gap", lambda result: self._gap(result, self.lower_bound)),
            *constants(lower_bound=self.lower_bound, scenario=scenario.name, horizon=scenario.horizon),
            *constants(episodes=self.episodes, seed=self.seed),
            Column("trips", optional=not scenario.uses("trip")),
            *(Column(name, optional=True) for name in ("caveat", "assumption", "follows")),
        ]
        return csv_of(columns, self.results)

    def plot(self) -> "Figure":
        """A matplotlib figure of each policy's cost, and of how far it lies above the best."""
        from stmpc_gym._plots.results import report_figure  # matplotlib is slow to import

        bars = [
            Bar(r.policy, r.control_cost, r.cost, r.cost_ci, *self._above_best(r), r.diverged, _remark(r))
            for r in self._ranked()
        ]
        return report_figure(
            self._title(), bars, (self.tight_bound or self.lower_bound) if self.long_run else None
        )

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

    def _blocks(self, details: bool = False) -> Blocks:
        ranked = self._ranked()
        blocks: list[str | Table] = [
            f"{self._heading()}\nCost per slot, best first, ± its 95 % interval.",
            self._main_table(ranked),
        ]
        notes = [f"Policy {result.policy} is {result.assumption}." for result in ranked if result.assumption]
        notes += [
            f"Policy {r.policy} follows {r.follows} here, which was cheaper in tuning."
            for r in ranked
            if r.follows
        ]
        if blind := [r.policy for r in ranked if r.ignores]:
            notes.append(
                f"These ignore loss.by_slot, and take a bad slot as soon as a good one: {', '.join(blind)}."
            )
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
        ranked = _without_twins(ranked)
        above = {result.policy: self._above_best(result) for result in ranked}
        columns = [
            Column("policy"),
            Column("cost", ends="cost_ci", flagged=True),
            Column(
                "above the best",
                lambda r: "" if r is ranked[0] else above[r.policy][0],
                lambda r: above[r.policy][1],
                sign="+",
                optional=True,
            ),
            Column("gap", lambda r: self._gap(r, self.lower_bound), show=_share, optional=True),
            Column("tight gap", lambda r: self._gap(r, self.tight_bound), show=_share, optional=True),
            *_PARTS * (any(r.control_cost for r in ranked) and any(r.sampling_cost for r in ranked)),
            Column("mean wait", "mean_interval", show="{:.2f}".format),
            Column("trips", show=lambda trips: format_number(trips, 3), optional=True),
            *(Column(name, show=percent, optional=True) for name in ("repaired", "diverged")),
        ]
        table = table_of(columns, ranked)
        unbroken = min(max(len(result.policy) for result in self.results) + 1, 24)
        wrappable = max(0, max(len(result.policy) for result in ranked) - unbroken)
        for spare in ("control,sampling", "mean wait", "repaired", "gap", "tight gap", "above the best"):
            if table.width() - wrappable > min(terminal_width(), 80):
                table = table.without(*spare.split(","))
        return table


def _without_twins(ranked: list[Result]) -> list[Result]:
    """Baselines that are alike in every episode share a row."""
    twins: dict[object, list[Result]] = {}
    for r in ranked:
        alike = r.episode_costs.tobytes(), r.control_cost, r.mean_interval, r.repaired, r.caveat
        twins.setdefault(r.policy if r.vs_best_baseline else alike, []).append(r)
    return [replace(same[0], policy=", ".join(r.policy for r in same)) for same in twins.values()]


def _remark(result: Result) -> str:
    remarks = {"mean not to be trusted": result.caveat, "gains of mpc assumed": result.assumption}
    remarks[f"follows {result.follows}"] = result.follows
    remarks[f"ignores {result.ignores}"] = result.ignores
    return ", ".join(remark for remark, holds in remarks.items() if holds)


def _share(share: float | None) -> str:
    return "n/a" if share is None else f"{share:+.1%}" if share < 100 else f"{share:+.1e}"


def _details(ranked: list[Result]) -> Iterator[str | Table]:
    columns = [Column("policy"), Column("gains", "control"), *_PARTS]
    columns.append(Column("wait", "mean_interval", show="{:.2f}".format))
    columns.append(Column("minus mpc", "vs_mpc.difference", "vs_mpc.difference_ci", sign="+"))
    yield table_of(columns, ranked, labels=2)
    if agents := {r.policy: r.vs_best_baseline for r in ranked if r.vs_best_baseline}:
        yield f"Against the best baseline, {next(iter(agents.values())).against}:"
        columns = [
            Column("policy"),
            Column("difference", "vs_best_baseline.difference", "vs_best_baseline.difference_ci", sign="+"),
            Column("episodes won", "vs_best_baseline.probability_of_improvement", show="{:.0%}".format),
            Column("seeds", lambda r: str(len(r.episode_costs))),
            Column(
                "interquartile mean",
                lambda r: r.training_seeds.iqm if r.training_seeds else "",
                "training_seeds.iqm_ci",
            ),
        ]
        pooled = any(r.training_seeds for r in ranked)
        yield table_of(columns if pooled else columns[:3], [r for r in ranked if r.policy in agents])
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
