"""The result of a challenge: its file, its score, its tables and its figure."""

import json
import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import msgspec
import numpy as np

from stmpc_gym._catalog.ids import IDS, periodic_name
from stmpc_gym._support.errors import InputError, counted, one_of, within
from stmpc_gym._support.storage import parsing, require_file, require_version
from stmpc_gym._support.tables import Blocks, Table
from stmpc_gym._support.types import FloatArray, StrPath
from stmpc_gym.benchmark._challenge.rounds import STORED_ROUNDS, TRACKS
from stmpc_gym.benchmark._challenge.standings import REFERENCE, Budget, Row, Standings, difference
from stmpc_gym.benchmark._columns import Column, constants, csv_of, table_of
from stmpc_gym.benchmark._flags import Flag, in_words
from stmpc_gym.benchmark._scoreboard import Scoreboard
from stmpc_gym.benchmark._statistics import Interval
from stmpc_gym.benchmark._study import Findings
from stmpc_gym.design import terminal_periods

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 4
Costs = tuple[Annotated[float, msgspec.Meta(gt=0, le=1e300)], ...]  # per slot, in each episode


def rounded_costs(costs: FloatArray) -> Costs:
    """Keep five digits, which are far more than any interval needs, and make a small file."""
    return tuple(float(f"{cost:.5g}") for cost in costs)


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
    steps: int  # its budget
    flags: tuple[str, ...] = ()  # as in `Result`
    notes: tuple[str, ...] = ()
    files: tuple[str, ...] = ()  # of its saved agent, relative to the result's folder

    @property
    def key(self) -> tuple[str, int, int]:
        return self.id, self.steps, self.seed


@dataclass(frozen=True, repr=False)
class Entry(Findings):
    """What `challenge` found, as `entry.json` holds it. Print it for the table.

    Where there are several budgets, `score` and `costs` are those of the largest, and `at` gives another's.

    The file also has what is worked out anew on loading: `standard`, `score` and `score_ci`; `ids`, with a
    row per budget and id; and `budgets`, with the same over all ids. A row has `steps`, `decisions`, `cost`,
    `ratio`, the `best_baseline`, and the percentages `vs_reactive`, `vs_adaptive` and `vs_best_baseline`.
    Episode costs have five digits.

    The round "known" had four tasks, five seeds and 1,000,000 decisions, and its results rank among
    themselves. A model-free result of a format before 4 saw the predictions, and opens as model-aided.

    Attributes:
        name: That of the entry's file, without its ending.
        track: "model-free" or "model-aided".
        digest: The SHA-256 of that file with Unix line ends, and of any files beside it that it imports.
        steps: The largest budget of a run, in decisions.
        tuning: Whether the networks, the training seeds and the episodes were those for tuning.
        runs: Per budget, id and training seed: `steps`, `id`, `seed`, `decisions`, `seconds`, `gains`, the
            share of episodes that `diverged`, `cost`, `episode_costs`, `flags`, `notes`, and the agent's
            `files`.
        baselines: By id and name, each baseline's costs in the same episodes.
        versions: Of Python, and of the packages that were used.
        round: "unseen" or "zero-shot". A stored result may also be of the round "known".
        settings: The keyword arguments that `train` was given.
    """

    name: str
    track: str
    digest: str
    steps: int
    tuning: bool
    runs: tuple[Run, ...]
    baselines: dict[str, dict[str, Costs]]
    versions: dict[str, str]
    round: str = "unseen"
    settings: dict[str, Any] = field(default_factory=dict)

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
        needed = set(STORED_ROUNDS[entry.round].baselines)
        has_baselines = all(needed <= entry.baselines.get(env_id, {}).keys() for env_id in entry.ids)
        if not entry.runs or not has_baselines:
            raise InputError(
                f"{file}: it lacks runs or baselines. Finish it with stmpc-gym challenge --resume."
            )
        return entry

    @staticmethod
    def files() -> Sequence[str]:
        """The names that `challenge` writes, beside the folder `agents`."""
        return ["entry.json", "entry.csv", "entry.md", "entry.png"]

    @property
    def ids(self) -> list[str]:
        """Those that were run."""
        used = {run.id for run in self.runs}
        return [env_id for env_id in IDS if env_id in used]

    @property
    def budgets(self) -> list[int]:
        """The decisions that its runs were allowed, in ascending order."""
        return sorted({run.steps for run in self.runs})

    @property
    def score(self) -> float:
        """The geometric mean over the ids of the cost over the periodic schedule's. Lower is better."""
        return self._standings.board.score((self.name, budget_of(self, self.steps))).value

    @property
    def score_ci(self) -> Interval:
        """The ends of its 95 % interval: over the networks, or on a single one over seeds and episodes."""
        return self._standings.board.score((self.name, budget_of(self, self.steps))).interval

    @property
    def standard(self) -> bool:
        """Whether it followed the protocol in full, so that its score can be compared with others."""
        return not self._departures()

    def at(self, steps: int) -> "Entry":
        """Pick out one budget.

        Args:
            steps: One of `budgets`.

        Returns:
            The result of those runs alone.
        """
        if steps not in self.budgets:
            raise InputError(f"steps is {steps}, but must be one of the budgets {self.budgets}.")
        return replace(self, steps=steps, runs=tuple(run for run in self.runs if run.steps == steps))

    def costs(self, env_id: str) -> FloatArray:
        """Get the costs on one id, for a paired comparison with another entry.

        Args:
            env_id: One of `ids`.

        Returns:
            (training seeds, episodes), the cost per slot.
        """
        return self._costs(self.steps)[one_of("id", env_id, self.ids)]

    def plot(self) -> "Figure":
        """Its costs beside the baselines', as a matplotlib figure."""
        return self._standings.figure(self.standard)

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"format_version": FORMAT_VERSION, "versions": self.versions}

    def to_json(self) -> str:
        """`to_dict`, as text. Each list of numbers is on one line."""
        return re.sub(r"\[\n[-+.,\de\s]*\]", lambda found: "".join(found[0].split()), super().to_json())

    def to_csv(self) -> str:
        columns = [
            *constants(entry=self.name, track=self.track, standard=self.standard),
            Column("id"),
            *(Column(name, ends=f"{name}_ci") for name in ("cost", "ratio", "vs_reactive")),
            Column("best_baseline"),
            *(Column(name, ends=f"{name}_ci") for name in ("vs_best_baseline", "vs_adaptive")),
            Column("steps"),
            Column("decisions"),
            *constants(round=self.round),
        ]
        rows = [self._row(steps, env_id) for steps in self.budgets for env_id in (*self.ids, None)]
        return csv_of(columns, rows, FORMAT_VERSION)

    def _costs(self, steps: int) -> dict[str, FloatArray]:
        return {
            env_id: np.array([run.episode_costs for run in self._runs(steps, env_id)]) for env_id in self.ids
        }

    def _runs(self, steps: int, env_id: str | None = None) -> list[Run]:
        return [run for run in self.runs if run.steps == steps and env_id in (None, run.id)]

    @cached_property
    def _standings(self) -> Standings:
        episodes = {env_id: self.costs(env_id).shape[1] for env_id in self.ids}
        return standings_of({self.name: self}, episodes, [budget_of(self, steps) for steps in self.budgets])

    def _row(self, steps: int, env_id: str | None = None) -> Row:
        decisions = float(np.mean([run.decisions for run in self._runs(steps, env_id)]))
        return self._standings.row(self.name, budget_of(self, steps), env_id, decisions)

    def _content(self) -> dict[str, Any]:
        head: dict[str, Any] = {"name": self.name, "track": self.track}
        if self.baselines:  # an unfinished result has none, and so no score
            head |= {"standard": self.standard, "score": self.score, "score_ci": self.score_ci}
            head["ids"] = [
                self._row(steps, env_id)._asdict() for steps in self.budgets for env_id in self.ids
            ]
            totals = [self._row(steps)._asdict() for steps in self.budgets]
            head["budgets"] = [
                {key: value for key, value in total.items() if value != ""} for total in totals
            ]
        return head | asdict(self)

    def _departures(self) -> list[str]:
        rules = STORED_ROUNDS[self.round]
        tasks = rules.tasks_for(self.tuning)
        found = []
        if len(self.ids) < len(tasks):
            found.append(f"{len(self.ids)} of the {len(tasks)} ids")
        if self.budgets != list(rules.budgets):
            found += [counted(steps, "step") for steps in self.budgets]
        if self.tuning:
            found.append("the networks, seeds and episodes for tuning")
        shapes: list[Any] = [
            (env_id, *costs.shape) for steps in self.budgets for env_id, costs in self._costs(steps).items()
        ]
        found += [counted(seeds, "seed") for _, seeds, _ in shapes if seeds != rules.seeds]
        found += [counted(n, "episode") for env_id, _, n in shapes if n != len(tasks[env_id].episodes or ())]
        return list(dict.fromkeys(found))

    def _blocks(self, details: bool = False) -> Blocks:
        blocks: list[str | Table] = [
            f"{label_of(self)}, {self.track}. The ratio is the cost per slot over {REFERENCE}, and the score "
            "is its geometric mean. The differences are in percent, in the same episodes. Lower is better. "
            + self._standings.coverage(),
            self._table_by_network(),
            self._table_by_budget(),
            *self._notes(),
        ]
        if details:
            columns = [Column("id"), Column("gains"), Column("seed", show=str)]
            columns += [Column(name, show="{:,.0f}".format) for name in ("steps", "decisions", "seconds")]
            blocks.append(table_of([*columns, Column("cost")], self.runs, labels=2))
        return blocks

    def _table_by_network(self) -> Table:
        board = self._standings.board
        keys: dict[str, Hashable] = {
            f"{steps:,} steps": (self.name, budget_of(self, steps)) for steps in self.budgets
        }
        keys |= {name: name for name in ("sample-rule", "reactive", "adaptive") if name in board.costs}
        rows = [
            [IDS[env_id].scenario, *(f"{board.score(key, env_id).value:.2f}" for key in keys.values())]
            for env_id in self.ids
        ]
        return Table(["network", *keys], rows)

    def _table_by_budget(self) -> Table:
        columns = [
            Column("steps", show="{:,}".format),
            Column("score", "ratio", "ratio_ci"),
            difference("reactive"),
            difference("adaptive"),
            Column("decisions taken", "decisions", show="{:,.0f}".format),
        ]
        return table_of(columns, [self._row(steps) for steps in self.budgets])

    def _notes(self) -> Iterator[str]:
        flags: dict[str, list[str]] = {}
        names_by_note: dict[str, dict[str, None]] = {}
        for run in self.runs:
            name = IDS[run.id].scenario
            flags.setdefault(name, []).extend(run.flags)
            for note in run.notes:
                names_by_note.setdefault(note, {})[name] = None
        yield from in_words(flags)
        for note, names in names_by_note.items():
            yield f"On {', '.join(names)}: {note}"
        if departures := self._departures():
            yield f"Not standard: {', '.join(departures)}."


def label_of(entry: Entry) -> str:
    """Name a result after its file and its settings, on one line."""
    words = [entry.name, *(f"{key}={value}" for key, value in entry.settings.items())]
    return " ".join(" ".join(words).split())


def budget_of(entry: Entry, steps: int) -> Budget:
    return Budget(STORED_ROUNDS[entry.round].trains_on is None, steps)


def standings_of(
    entries: Mapping[str, Entry], episodes: Mapping[str, int], budgets: Sequence[Budget]
) -> Standings:
    """Put results on a scoreboard, with so many of their first `episodes` by id."""
    rules = STORED_ROUNDS[next(iter(entries.values())).round]
    costs: dict[Hashable, dict[str, FloatArray]] = {}
    holders = {
        name: entry for entry in [*entries.values()][::-1] for name in STORED_ROUNDS[entry.round].baselines
    }
    for name, entry in holders.items():
        costs[name] = {i: np.array([entry.baselines[i][name][:count]]) for i, count in episodes.items()}
    for name, entry in entries.items():
        for budget in budgets:
            if budget == budget_of(entry, budget.steps):
                own = entry._costs(budget.steps)  # noqa: SLF001
                costs[name, budget] = {i: own[i][:, :count] for i, count in episodes.items()}
    board = Scoreboard(costs, rules.baselines[0], rules.errors)
    return Standings(board, {name: entry.track for name, entry in entries.items()}, budgets, list(holders))


def contents_of(entry: Entry) -> dict[str, bytes]:
    """Make the files of a result."""
    from stmpc_gym._plots.style import png

    files = entry._files() | {".png": png(entry.plot(), dpi=200)}  # noqa: SLF001
    return {f"entry{end}": content for end, content in files.items()}


def read_entry(path: Path) -> Entry:
    """Read entry.json or unfinished.json."""
    with within(str(path)):
        require_file(path, 2**30)
        with parsing("the result of a challenge"):
            content = json.loads(path.read_bytes())
            require_version(content["format_version"], FORMAT_VERSION)
            entry = msgspec.convert(_upgraded(content), Entry)
        one_of("track", entry.track, TRACKS)
        tasks = STORED_ROUNDS[one_of("round", entry.round, STORED_ROUNDS)].tasks_for(entry.tuning)
        for env_id in {run.id for run in entry.runs}:
            one_of("id", env_id, tasks)
            lengths = {len(run.episode_costs) for run in entry.runs if run.id == env_id}
            lengths |= {len(costs) for costs in entry.baselines.get(env_id, {}).values()}
            if len(lengths) > 1 or 0 in lengths:
                raise InputError(f"the runs and baselines of {env_id} must all have the same episodes.")
        is_finished = bool(entry.baselines)
        pairs = {(run.id, run.steps) for run in entry.runs}
        if is_finished and pairs != {
            (i, steps) for i in entry.ids for steps in {*entry.budgets, entry.steps}
        }:
            raise InputError("each id must have a run at each budget.")
        return entry


def _upgraded(content: dict[str, Any]) -> dict[str, Any]:
    """Bring a result of an earlier format up to date.

    Version 1 has one budget, and only the known round. That round had ids of its own, which are its tasks'
    -v2. Up to version 3 every agent saw the predictions, which give the model away.
    """
    if content["format_version"] == FORMAT_VERSION:
        return content
    if content["track"] == "model-free":
        content = content | {"track": "model-aided"}
    if content["format_version"] == 3:
        return content

    def renamed(env_id: str) -> str:
        return re.sub(r"Challenge(\w+)-v1", r"\1-v2", env_id)

    runs = []
    for run in content["runs"]:
        env_id = one_of("id", renamed(run["id"]), IDS)
        flags = [] if run["gains"] == periodic_name(terminal_periods(env_id)) else [Flag.OWN_GAINS.value]
        flags += [Flag.DIVERGED.value] if run["diverged"] else []
        runs.append(run | {"id": env_id, "steps": run.get("steps") or content["steps"], "flags": flags})
    baselines = {renamed(env_id): costs for env_id, costs in content["baselines"].items()}
    return {"round": "known"} | content | {"runs": runs, "baselines": baselines}
