"""The benchmark's report."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import product
from typing import TYPE_CHECKING, Any

from stmpc_gym._plots.picture import Bar
from stmpc_gym._support.errors import counted, one_of
from stmpc_gym._support.tables import (
    Blocks,
    Table,
    format_number,
    percent,
    terminal_width,
)
from stmpc_gym.benchmark._columns import FLAGS, Column, constants, csv_of, table_of
from stmpc_gym.benchmark._flags import DOUBTS, Flag, in_words, sign_of
from stmpc_gym.benchmark._result import ANOTHER_KIND, LoopResult, Result
from stmpc_gym.benchmark._statistics import Interval, mean_interval
from stmpc_gym.benchmark._study import Study
from stmpc_gym.benchmark._verdicts import tail_of
from stmpc_gym.scenario import Scenario

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PARTS = [Column("control", "control_cost"), Column("sampling", "sampling_cost")]
_FIRST_TO_GO = [
    ("control", "sampling"),
    ("mean wait",),
    ("repaired",),
    ("gap",),
    ("tight gap",),
    ("above the best",),
]


@dataclass(frozen=True, repr=False)
class Report(Study):
    """What `compare` found. Print it for the table; `report["mpc"]` is one policy's `Result`.

    The run is long if max(E x(0)'P x(0), tr P S) + m b is below 0.02 b x horizon, for the bound b. S is the
    covariance that the noise builds up under LQR. m is the longest wait, or under gusts 1 / (to_rough +
    to_calm) if that is more. A sensor's filter adds what its error costs over its settling time. In JSON,
    `scenario` is its name, beside its `horizon`.

    Attributes:
        scenario: What was run.
        episodes: How many each policy ran.
        seed: Of the first episode.
        lower_bound: On the long-run cost per slot. None where it does not hold.
        long_run: Whether the horizon is long enough to measure a gap to the bounds.
        results: One per policy, in the order given.
        tight_bound: The numerical bound. It is worked out only for a long run.
        left_out: The policies of the standard table that would have been too slow.
        notes: Which policies do not follow `control` or `shield`, and which believe another scenario.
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
        scenario = self.scenario
        best = "vs_best_baseline"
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
            FLAGS,
            *map(Column, ("network", "actuator") if self._polls else ()),
        ]
        return csv_of(columns, self.results)

    def plot(self) -> "Figure":
        """A matplotlib figure of each policy's cost, and of how far it lies above the best."""
        from stmpc_gym._plots.results import report_figure  # matplotlib is slow to import

        bars = [
            Bar(r.policy, r.control_cost, r.cost, r.cost_ci, *self._above_best(r), r.diverged, _remark(r))
            for r in self._ranked()
        ]
        bound = self.tight_bound or self.lower_bound
        return report_figure(self._title(), bars, bound if self.long_run and not self._polls else None)

    @property
    def _polls(self) -> bool:
        return any(result.network != "booked" for result in self.results)

    def _ranked(self) -> list[Result]:
        return sorted(self.results, key=lambda result: result.cost)

    def _above_best(self, result: Result) -> tuple[float, Interval]:
        best = self._ranked()[0]
        interval = (None, None) if result is best else mean_interval(result.episode_costs, best.episode_costs)
        return result.cost - best.cost, interval

    def _gap(self, result: Result, bound: float | None) -> float | None:
        if not bound or not self.long_run or result.diverged or result.network != "booked":
            return None
        return result.cost / bound - 1

    def _content(self) -> dict[str, Any]:
        results = []
        for result in self.results:
            entries = {key: value for key, value in asdict(result).items() if not key.startswith("episode_")}
            entries["gap"] = self._gap(result, self.lower_bound)
            entries["tight_gap"] = self._gap(result, self.tight_bound)
            results.append(entries)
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
        notes = list(self._notes(ranked))
        if notes:
            blocks.append("\n".join(notes))
        if details:
            blocks += _details(ranked, self.scenario.slot_seconds)
        return blocks

    def _notes(self, ranked: list[Result]) -> Iterator[str]:
        flags = {result.policy: result.flags for result in ranked}
        if any(Flag.OWN_GAINS in each for each in flags.values()):
            yield "* has gains of its own, and not the scenario's."
        yield from in_words(flags, apart_from={Flag.OWN_GAINS, *DOUBTS})
        if self._polls:
            yield ANOTHER_KIND
        yield from self.notes
        doubts = {r.policy: "; ".join(doubts_about(r, self.scenario)) for r in ranked}
        for doubt in filter(None, dict.fromkeys(doubts.values())):
            names = [name for name in doubts if doubts[name] == doubt]
            means = "means" if len(names) > 1 else "mean"
            yield f"? The {means} of {', '.join(names)} cannot be trusted: {doubt}."
        bounds = {"the long-run lower bound": self.lower_bound, "the tight bound": self.tight_bound}
        known = [f"{name}, {format_number(bound)}" for name, bound in bounds.items() if bound]
        if known and self.long_run and any(result.network == "booked" for result in ranked):
            scope = " They hold only where slots are booked." if self._polls else ""
            yield f"Gaps are to {', and to '.join(known)}.{scope}"
        if self.left_out:
            options = " ".join(f"--policy {name}" for name in self.left_out)
            yield f"Left out as slow on this scenario: {', '.join(self.left_out)}. Ask with {options}."

    def _main_table(self, ranked: list[Result]) -> Table:
        """Leave out the columns that are all zero or that repeat another, and then those that do not fit."""
        ranked = _without_twins(ranked)
        above = {result.policy: self._above_best(result) for result in ranked}
        has_both_parts = any(r.control_cost for r in ranked) and any(r.sampling_cost for r in ranked)
        columns = [
            Column("policy"),
            *([Column("network", "kind")] if self._polls else ()),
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
            *(_PARTS if has_both_parts else ()),
            Column("mean wait", "mean_interval", show="{:.2f}".format),
            Column("trips", show=lambda trips: format_number(trips, 3), optional=True),
            Column("repaired", show=percent, optional=True),
            Column("diverged", show=percent, optional=True),
        ]
        table = table_of(columns, ranked, labels=2 if self._polls else 1)
        # Long names and lists of twins can be wrapped, which makes room before any column has to go.
        unbroken = min(max(len(_marked(result)) for result in self.results) + 1, 24)
        wrappable = max(0, max(len(result.policy) for result in ranked) - unbroken)
        for spare in _FIRST_TO_GO:
            if table.width() - wrappable > min(terminal_width(), 80):
                table = table.without(*spare)
        return table


def _without_twins(ranked: list[Result]) -> list[Result]:
    """Merge the rows of baselines that are alike in every episode."""
    twins: dict[object, list[Result]] = {}
    for r in ranked:
        is_baseline = r.vs_best_baseline is None
        behaviour = (
            r.episode_costs.tobytes(),
            r.control_cost,
            r.mean_interval,
            r.repaired,
            sign_of(r.flags),
            r.kind,
        )
        twins.setdefault(behaviour if is_baseline else r.policy, []).append(r)
    return [replace(same[0], policy=", ".join(map(_marked, same))) for same in twins.values()]


def _marked(result: Result) -> str:
    return f"{result.policy}*" if Flag.OWN_GAINS in result.flags else result.policy


def doubts_about(result: Result, scenario: Scenario) -> Iterator[str]:
    """Word the flags that cast doubt on a result's mean, with its numbers."""
    flags = result.flags
    pairs = zip(result.loops, scenario.loops, strict=True)
    unstable = some_loops([each for each, loop in pairs if each.unstable and not loop.trip])
    episodes = result.episode_costs.size
    if Flag.UNSTABLE in flags:
        scope = "" if scenario.periodic_cost_is_exact else " in the design model"
        yield (
            f"{unstable} is not mean-square stable under its loss{scope}, so its true mean grows with the "
            "horizon"
        )
    if Flag.MAYBE_UNSTABLE in flags:
        yield (
            f"{unstable} may not be mean-square stable under its loss, as a schedule with its mean wait is "
            "not"
        )
    if Flag.RAN_AWAY in flags:
        who = some_loops([loop for loop in result.loops if loop.ran_away])
        share = f"{round(result.ran_away * episodes):,} of {counted(episodes, 'episode')}"
        yield f"{who} ran away in {share}, with its input at its limit"
    if Flag.FAR_FROM_EXACT in flags:
        exact = "beyond any number" if result.exact_cost is None else format_number(result.exact_cost)
        yield f"its exact cost is {exact}"
    if Flag.HEAVY_TAIL in flags:
        count, part = max(map(tail_of, result.episode_costs), key=lambda tail: tail[1])
        yield f"{count:,} of its {result.episode_costs.shape[1]:,} episodes carry {part:.0%} of the cost"


def some_loops(loops: Sequence[LoopResult]) -> str:
    others = f" (and {len(loops) - 1} more)" if len(loops) > 1 else ""
    return f'loop "{loops[0].name}"{others}' if loops else ""


def _remark(result: Result) -> str:
    """Sum up a row's notes, for the figure."""
    remarks = [] if result.network == "booked" else [result.kind]
    if DOUBTS.intersection(result.flags):
        remarks.append("mean not to be trusted")
    shown = Flag.NOT_REPEATABLE, Flag.SOLVER_FAILED, Flag.IGNORES_SLOT_LOSS, Flag.IGNORES_COMMAND_LOSS
    remarks += [flag.replace("-", " ") for flag in shown if flag in result.flags]
    return ", ".join(remarks)


def _share(share: float | None) -> str:
    if share is None:
        return "n/a"
    return f"{share:+.1%}" if share < 100 else f"{share:+.1e}"


def _details(ranked: list[Result], slot_seconds: float | None) -> Iterator[str | Table]:
    columns = [
        Column("policy"),
        Column("gains", "control"),
        *_PARTS,
        Column("wait", "mean_interval", show="{:.2f}".format),
        Column("minus mpc", "vs_mpc.difference", "vs_mpc.difference_ci", sign="+", optional=True),
    ]
    yield table_of(columns, ranked, labels=2)
    by_baseline: dict[str, list[Result]] = {}
    for result in ranked:
        if result.vs_best_baseline:
            by_baseline.setdefault(result.vs_best_baseline.against, []).append(result)
    for baseline, agents in by_baseline.items():
        yield from _against_the_best_baseline(baseline, agents)
    yield "Each loop's samples, and its RMS error: from its setpoint, or else from its equilibrium:"
    yield _errors_table(ranked, slot_seconds)
    yield "Each state's peak over all episodes, and the share of slots with an input at its limit:"
    yield _limits_table(ranked)
    notes = [f"{r.policy}: {r.description}." for r in ranked if r.description]
    notes += [f"{r.policy} ran with the shield." for r in ranked if r.shield]
    if notes:
        yield "\n".join(notes)


def _against_the_best_baseline(baseline: str, agents: list[Result]) -> Iterator[str | Table]:
    yield f"Against the best baseline, {baseline}:"
    columns = [
        Column("policy"),
        Column("difference", "vs_best_baseline.difference", "vs_best_baseline.difference_ci", sign="+"),
        Column("episodes won", "vs_best_baseline.probability_of_improvement", show="{:.0%}".format),
    ]
    if any(result.training_seeds for result in agents):
        columns += [
            Column("seeds", lambda r: str(len(r.episode_costs))),
            Column(
                "interquartile mean",
                lambda r: r.training_seeds.iqm if r.training_seeds else "",
                "training_seeds.iqm_ci",
            ),
        ]
    yield table_of(columns, agents)


def _errors_table(ranked: list[Result], slot_seconds: float | None) -> Table:
    rows = [
        [
            *labels,
            _named(loop.error_names, loop.rms_errors),
            format_number(loop.samples_per_slot / (slot_seconds or 1), 3),
        ]
        for labels, loop in _by_loop(ranked)
    ]
    return Table(
        ["loop", "policy", "RMS error", f"samples per {'second' if slot_seconds else 'slot'}"], rows, labels=3
    )


def _limits_table(ranked: list[Result]) -> Table:
    rows = [
        [
            *labels,
            _named(loop.state_names, loop.peaks),
            "" if loop.saturation is None else percent(loop.saturation),
        ]
        for labels, loop in _by_loop(ranked)
    ]
    table = Table(["loop", "policy", "peaks", "saturated"], rows, labels=3)
    return table if any(row[3] for row in rows) else table.without("saturated")


def _by_loop(ranked: list[Result]) -> Iterator[tuple[tuple[str, str], LoopResult]]:
    """Go through each loop's results. A loop's name labels only its first row."""
    for index, result in product(range(len(ranked[0].loops)), ranked):
        loop = result.loops[index]
        yield (loop.name if result is ranked[0] else "", result.policy), loop


def _named(names: Sequence[str], values: Sequence[float]) -> str:
    return ", ".join(f"{name} {format_number(x, 3)}" for name, x in zip(names, values, strict=True))
