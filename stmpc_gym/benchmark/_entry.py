"""The result of a challenge: its file, its score, its tables and its figure."""

import json
import math
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import msgspec
import numpy as np

from stmpc_gym._catalog.ids import CHALLENGE, SEEDS, STEPS
from stmpc_gym._plots.picture import Standing
from stmpc_gym._support.errors import InputError, counted, one_of, within
from stmpc_gym._support.referee import TRACKS
from stmpc_gym._support.storage import parsing, require_file, require_version
from stmpc_gym._support.tables import Blocks, Table, percent, with_interval
from stmpc_gym._support.types import FloatArray, StrPath
from stmpc_gym.benchmark._columns import FORMAT_VERSION, Column, constants, csv_of, table_of
from stmpc_gym.benchmark._score import ratio_of, score_of
from stmpc_gym.benchmark._statistics import Interval, mean_interval
from stmpc_gym.benchmark._study import Findings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BASELINES = ("mpc", "best-periodic", "noise-aware", "lookahead", "reactive", "adaptive")
Costs = tuple[Annotated[float, msgspec.Meta(gt=0, le=1e300)], ...]  # per slot, in each episode


@dataclass(frozen=True)
class Run:
    """One agent, trained and scored."""

    id: str
    seed: int
    decisions: int
    seconds: float  # of training
    gains: str
    diverged: float  # the share of its episodes
    cost: float
    episode_costs: Costs


class Row(NamedTuple):
    """A policy on one id. The differences are in percent, and paired."""

    id: str
    cost: float
    cost_ci: Interval
    ratio: float
    ratio_ci: Interval
    vs_reactive: float
    vs_reactive_ci: Interval
    best_baseline: str
    vs_best_baseline: float
    vs_best_baseline_ci: Interval


@dataclass(frozen=True, repr=False)
class Entry(Findings):
    """What `challenge` found, as `entry.json` holds it. Print it for the table.

    Attributes:
        name: That of the entry's file, without its ending.
        track: "model-free" or "model-aided".
        digest: The SHA-256 of that file, with Unix line ends.
        steps: The budget of each run, in decisions.
        tuning: Whether the training seeds and the episodes were those for tuning.
        runs: Per id and training seed: `id`, `seed`, `decisions`, `seconds`, `gains`, the share of episodes
            that `diverged`, `cost` and `episode_costs`.
        baselines: By id and name, each baseline's costs in the same episodes.
        versions: Of Python, and of the packages that were used.
    """

    name: str
    track: str
    digest: str
    steps: int
    tuning: bool
    runs: tuple[Run, ...]
    baselines: dict[str, dict[str, Costs]]
    versions: dict[str, str]

    @classmethod
    def load(cls, path: StrPath) -> "Entry":
        """Read a result. Its score and intervals are worked out anew from its episodes.

        Args:
            path: An `entry.json`, or its folder.

        Returns:
            The result.
        """
        file = Path(path, "entry.json") if Path(path).is_dir() else Path(path)
        entry = read_entry(file)
        if not entry.runs or not all(set(BASELINES) <= set(entry.baselines.get(i, ())) for i in entry.ids):
            raise InputError(
                f"{file}: it lacks runs or baselines. Finish it with stmpc-gym challenge --resume."
            )
        return entry

    @staticmethod
    def files() -> Sequence[str]:
        """The names that `challenge` writes."""
        return ["entry.json", "entry.csv", "entry.md", "entry.png"]

    @property
    def ids(self) -> list[str]:
        """Those that were run."""
        return [env_id for env_id in CHALLENGE if any(run.id == env_id for run in self.runs)]

    @property
    def score(self) -> float:
        """The geometric mean over the ids of the cost over `best-periodic`'s. Lower is better."""
        return standing(self).score

    @property
    def score_ci(self) -> Interval:
        """The two ends of its 95 % interval, over training seeds and episodes."""
        return standing(self).score_interval

    @property
    def standard(self) -> bool:
        """Whether it followed the protocol in full, so that its score can be compared with others."""
        return not self._departures()

    def costs(self, env_id: str) -> FloatArray:
        """Get the costs on one id, for a paired comparison with another entry.

        Args:
            env_id: One of `ids`.

        Returns:
            (training seeds, episodes), the cost per slot.
        """
        one_of("id", env_id, self.ids)
        return np.array([run.episode_costs for run in self.runs if run.id == env_id])

    def plot(self) -> "Figure":
        """Each id's cost beside the baselines', as a matplotlib figure."""
        return figure([self], "" if self.standard else "Not the standard protocol")

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"versions": self.versions}

    def to_json(self) -> str:
        """`to_dict`, as text. Each list of numbers is on one line."""
        return re.sub(r"\[\n[-+.,\de\s]*\]", lambda found: "".join(found[0].split()), super().to_json())

    def to_csv(self) -> str:
        columns = [*constants(entry=self.name, track=self.track, standard=self.standard), Column("id")]
        columns += [Column(name, ends=f"{name}_ci") for name in ("cost", "ratio", "vs_reactive")]
        columns += [Column("best_baseline"), Column("vs_best_baseline", ends="vs_best_baseline_ci")]
        return csv_of(columns, self._rows("score"))

    def _rows(self, last: str = "") -> list[Row]:
        rows = [row(env_id, self.costs(env_id), self.baselines[env_id]) for env_id in self.ids]
        blank = Row._make([""] * len(Row._fields))
        return rows + [blank._replace(id=last, ratio=self.score, ratio_ci=self.score_ci)] * bool(last)

    def _content(self) -> dict[str, Any]:
        head: dict[str, Any] = {"name": self.name, "track": self.track}
        if self.baselines:  # which come last
            head |= {"standard": self.standard, "score": self.score, "score_ci": self.score_ci}
            head |= {"ids": [each._asdict() for each in self._rows()]}
        return head | asdict(self)

    def _departures(self) -> list[str]:
        shapes = {env_id: self.costs(env_id).shape for env_id in self.ids}
        found = {
            f"{len(shapes)} of the {len(CHALLENGE)} ids": len(shapes) < len(CHALLENGE),
            counted(self.steps, "step"): self.steps != STEPS,
            "the seeds and episodes for tuning": self.tuning,
        }
        found |= {counted(seeds, "seed"): seeds != SEEDS for seeds, _ in shapes.values()}
        found |= {
            counted(n, "episode"): True
            for i, (_, n) in shapes.items()
            if n != len(CHALLENGE[i].episodes or ())
        }
        return [what for what, departs in found.items() if departs]

    def _blocks(self, details: bool = False) -> Blocks:
        columns = [
            Column("task", lambda row: CHALLENGE[row.id].scenario if row.id in CHALLENGE else row.id),
            Column("cost", ends="cost_ci"),
            Column("ratio", ends="ratio_ci"),
            Column("vs reactive", "vs_reactive", "vs_reactive_ci", sign="+"),
            Column("vs best", "vs_best_baseline", "vs_best_baseline_ci", sign="+"),
            Column("best baseline", "best_baseline"),
        ]
        blocks: list[str | Table] = [
            f"{self.name}, {self.track}. The ratio is the cost per slot over best-periodic's, and the score "
            "is its geometric mean. The differences are in percent, in the same episodes. Lower is better, "
            "and ± is a 95 % interval over seeds and episodes.",
            table_of(columns, self._rows("score")),
        ]
        for env_id in self.ids:
            runs = [run for run in self.runs if run.id == env_id]
            if gains := sorted({run.gains for run in runs} - {CHALLENGE[env_id].control}):
                blocks.append(f"On {env_id}, it brings its own gains: {', '.join(gains)}.")
            if share := float(np.mean([run.diverged for run in runs])):
                blocks.append(f"On {env_id}, {percent(share)} of the episodes diverged.")
        if departures := self._departures():
            blocks.append(f"Not standard: {', '.join(departures)}.")
        if details:
            columns = [Column("id"), Column("gains"), Column("seed", show=str)]
            columns += [Column(name, show="{:,.0f}".format) for name in ("decisions", "seconds")]
            blocks.append(table_of([*columns, Column("cost")], self.runs, labels=2))
        return blocks


def read_entry(path: Path) -> Entry:
    """It may be unfinished."""
    with within(str(path)):
        require_file(path, 2**30)
        with parsing("the result of a challenge"):
            content = json.loads(path.read_bytes())
            require_version(content["format_version"], FORMAT_VERSION)
            entry = msgspec.convert(content, Entry)
        one_of("track", entry.track, TRACKS)
        for env_id in {run.id for run in entry.runs}:
            own = [run.episode_costs for run in entry.runs if run.id == one_of("id", env_id, CHALLENGE)]
            if len({*map(len, own), *map(len, entry.baselines.get(env_id, {}).values())}) > 1 or not own[0]:
                raise InputError(f"the runs and baselines of {env_id} must all have the same episodes.")
        return entry


def row(env_id: str, costs: FloatArray, baselines: dict[str, Costs]) -> Row:
    others = {name: np.array([baselines[name]]) for name in BASELINES}  # the first wins a tie

    def above(name: str) -> tuple[float, Interval]:
        scale = 100 / others[name].mean()
        return float(scale * costs.mean() - 100), mean_interval(scale * costs, scale * others[name])

    best, ratio = min(others, key=lambda name: others[name].mean()), ratio_of(costs, others["best-periodic"])
    return Row(
        env_id, float(costs.mean()), mean_interval(costs), *ratio, *above("reactive"), best, *above(best)
    )


def standing(entry: Entry, baseline: str = "") -> Standing:
    """Of the entry, or of one of its baselines."""
    costs = {i: np.array([entry.baselines[i][baseline]]) if baseline else entry.costs(i) for i in entry.ids}
    pairs = [(own, np.array([entry.baselines[i]["best-periodic"]])) for i, own in costs.items()]
    ratios, score, interval = score_of(pairs, "independent")
    seeds = [
        (own.mean(axis=1) / own.mean() * r).tolist()
        for own, (r, _) in zip(costs.values(), ratios, strict=True)
    ]
    name, track = (baseline, "baseline") if baseline else (entry.name, entry.track)
    return Standing(name, track, ratios, seeds, score, interval)


def standings(entries: Sequence[Entry]) -> list[Standing]:
    """By track, and within it by score. The baselines are those of the first entry."""
    found = [*map(standing, entries), *(standing(entries[0], name) for name in BASELINES)]
    return sorted(found, key=lambda each: ([*TRACKS, "baseline"].index(each.track), each.score))


def ranking(entries: Sequence[Entry]) -> Table:
    def cell(ratio: float) -> str:
        return f"{ratio:.{max(0, min(2, 2 - math.floor(math.log10(ratio))))}f}"

    rows = [
        [s.name, s.track, *(cell(ratio) for ratio, _ in s.ratios), with_interval(s.score, s.score_interval)]
        for s in standings(entries)
    ]
    return Table(
        ["policy", "track", *(CHALLENGE[i].scenario for i in entries[0].ids), "score"], rows, labels=2
    )


def figure(entries: Sequence[Entry], title: str = "") -> "Figure":
    from stmpc_gym._plots.results import challenge_figure

    return challenge_figure(title, [CHALLENGE[i].scenario for i in entries[0].ids], standings(entries))
