"""The benchmark: every policy on the same episodes."""

from collections.abc import Iterable, Mapping
from os import PathLike, fspath
from typing import Any

from stmpc_gym._catalog.policies import POLICIES
from stmpc_gym._catalog.seeds import report_seed
from stmpc_gym._support.errors import InputError
from stmpc_gym._support.progress import showing, stage
from stmpc_gym._support.threads import one_blas_thread
from stmpc_gym._support.values import integer, text
from stmpc_gym._support.workers import check_workers
from stmpc_gym.benchmark._report import Report
from stmpc_gym.benchmark._result import BOOKED, Result, kind_of, result_of
from stmpc_gym.benchmark._running import Contender, contenders, evaluate, notes_on_unused
from stmpc_gym.benchmark._standard import (
    announce,
    default_episodes,
    default_policies,
    has_limits,
    is_far_from_linear,
)
from stmpc_gym.benchmark._verdicts import is_long_run
from stmpc_gym.design import loops_on_a_grid, lower_bound, tight_bound
from stmpc_gym.policies import Evaluation, Overrides, SelfTriggeredMPC
from stmpc_gym.scenario import Scenario, ScenarioLike, differing_keys

_Rows = dict[str, list[Contender]]  # by name, one contender per training seed
_FAR_FROM_LINEAR = (
    "The baselines that plan by the linear model are left out, since it fails this far from the equilibrium."
)
_LIMITS_HARDLY_MATTER = (
    "constrained is left out, since planning for the limits saved little in a trial. Ask with "
    "--policy constrained."
)


def compare(
    scenario: ScenarioLike,
    policies: Mapping[str, Any] | Iterable[str] | None = None,
    *,
    episodes: int | None = None,
    seed: int = 0,
    baselines: bool = False,
    control: Any = None,
    shield: bool | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> Report:
    """Benchmark policies on the same episodes: those of `env.reset(seed=seed + k)`, for k < episodes.

    The standard table's rows are chosen by estimates of time, so they are the same on every machine. Two runs
    share episodes if their seeds differ by less than the number of episodes. A model or a function can name
    its own gains, in the attribute `control`.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        policies: A list of command-line names, or a mapping from a row's name to a policy. That is a name; an
            object with Stable-Baselines3's `predict`; a function from one observation to an action; a class,
            which is called with the scenario; or a list of those, one per training seed. By default the
            standard table.
        episodes: By default from 20 to 2,000, fewer for a larger scenario.
        seed: Of the first episode.
        baselines: Add the standard table to `policies`.
        control: Replaces the scenario's gains, for functions and for schedulers that are given by name or as
            a class. It also applies to `periodic:T`, `round-robin`, `random`, and models that do not record
            their gains. Other policies keep their own, and the report says so.
        shield: Run those, and all policies with the MPC's gains, behind the shield. It needs the MPC's gains,
            so they are then the default of `control`.
        jobs: The number of worker processes; -1 is one per core. By default the built-in policies use a
            thread per core.
        scheduler: The address of a Dask scheduler to run on.
        progress: Show a progress bar on a terminal.

    Returns:
        Each policy's true cost per slot, with intervals. It prints as a table.

    Example:
        >>> from stmpc_gym.benchmark import compare
        >>> report = compare("two-loop", ["mpc", "periodic:2"], episodes=1000)
        >>> [round(result.cost, 1) for result in report.results]
        [3.8, 2.5]
    """
    scenario = Scenario.load(scenario)
    seeds = episode_seeds(scenario, episodes, seed)
    check_workers(jobs, scheduler)
    has_standard_table = policies is None or baselines

    with showing(progress), one_blas_thread():
        overrides = Overrides.of(scenario, control, shield)
        rows, left_out = _rows(scenario, _named(policies), has_standard_table, overrides, len(seeds))
        results, notes = _run(scenario, rows, seeds, jobs, scheduler)
        long_run = scenario.can_book and is_long_run(scenario)
        lower = lower_bound(scenario) if scenario.can_book and scenario.lower_bound_holds else None
        is_tighter = loops_on_a_grid(scenario) > 0 or lower is None  # or it would be the same bound again
        tight = tight_bound(scenario) if long_run and is_tighter else None
        if has_standard_table and is_far_from_linear(scenario):
            notes.append(_FAR_FROM_LINEAR)
        elif has_standard_table and has_limits(scenario) and "constrained" not in (*rows, *left_out):
            notes.append(_LIMITS_HARDLY_MATTER)

    return Report(
        scenario=scenario,
        episodes=len(seeds),
        seed=seeds.start,
        lower_bound=lower,
        long_run=long_run,
        results=results,
        tight_bound=tight,
        left_out=tuple(left_out),
        notes=tuple(notes),
    )


def results_of(
    scenario: Scenario,
    policies: Mapping[str, Any],
    seeds: range,
    overrides: Overrides | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> tuple[Result, ...]:
    """Do `compare`, without the bounds and the report around its results."""
    with one_blas_thread():
        rows, _ = _rows(scenario, dict(policies), False, overrides or Overrides(), len(seeds))
        return _run(scenario, rows, seeds, jobs, scheduler)[0]


def _run(
    scenario: Scenario, rows: _Rows, seeds: range, jobs: int | None, scheduler: str | None
) -> tuple[tuple[Result, ...], list[str]]:
    """Run the rows. Returns their results, and the notes on how they were run."""
    everyone = [each for row in rows.values() for each in row]
    mpc = _reference_among(everyone)
    if mpc is None and scenario.can_book:  # every row is measured against it
        (mpc,) = contenders("mpc", "mpc", scenario)
        everyone.append(mpc)
    runs = dict(zip(everyone, evaluate(everyone, seeds, jobs, scheduler), strict=True))
    return _results(rows, runs, mpc), _notes_on_arguments(rows, runs) + _notes_on_variants(everyone)


def episode_seeds(scenario: Scenario, episodes: int | None, seed: int) -> range:
    if episodes is None:
        episodes = default_episodes(scenario)
    episodes = integer("episodes", episodes, 1, 10**8 // len(scenario.loops))
    first = report_seed(seed, episodes)
    return range(first, first + episodes)


def _named(policies: Any) -> dict[str, Any]:
    """Give each policy the name of its row."""
    if policies is None:
        return {}
    if isinstance(policies, Mapping):
        named = {text("a policy's name", name): policy for name, policy in policies.items()}
        if len(named) < len(policies):
            raise InputError("two policies' names differ only in blanks. Rename one.")
        return named
    is_several = isinstance(policies, Iterable) and not isinstance(policies, str)
    names = list(policies) if is_several else [policies]
    if not all(isinstance(name, str | PathLike) for name in names):
        raise InputError('policies must be a list of names, or a mapping such as {"mine": policy}.')
    return {text("a policy's name", fspath(name)): name for name in names}


def _rows(
    scenario: Scenario, named: dict[str, Any], has_standard_table: bool, overrides: Overrides, episodes: int
) -> tuple[_Rows, list[str]]:
    """Build the rows. Also returns the names that the standard table leaves out as slow."""
    if not named and not has_standard_table:
        raise InputError("there is no policy to compare. Leave `policies` out for the standard table.")
    rows = {}
    for name, policy in named.items():
        announce(scenario, [POLICIES["mpc"]], episodes)
        with stage(f"building {name}"):
            rows[name] = contenders(name, policy, scenario, overrides)
    if not has_standard_table:
        return rows, []

    standard, left_out = default_policies(scenario, episodes)
    if named:  # the arguments were meant for those, and the standard table stays as it is
        overrides = Overrides()
    added = {
        name: contenders(name, each, scenario, overrides)
        for name, each in standard.items()
        if name not in rows
    }
    return added | rows, [name for name in left_out if name not in rows]


def _reference_among(everyone: list[Contender]) -> Contender | None:
    """Find the paper's MPC, built for the very scenario that it runs on."""
    for each in everyone:
        policy = each.evaluator.policy
        if not (isinstance(policy, SelfTriggeredMPC) and each.evaluator.listing.baseline):
            continue
        if policy.scenario.digest == each.evaluator.scenario.digest:
            return each
    return None


def _results(rows: _Rows, runs: dict[Contender, Evaluation], mpc: Contender | None) -> tuple[Result, ...]:
    baselines = [each for each in runs if each.evaluator.listing.baseline]
    results = []
    for row in rows.values():
        rivals = [
            each for each in baselines if kind_of(each.evaluator) in (BOOKED, kind_of(row[0].evaluator))
        ]
        best = min(rivals, key=lambda each: runs[each].cost.mean(), default=None)
        against = None if best is None or row[0] in baselines else (best.name, runs[best].cost)
        results.append(result_of(row, [runs[each] for each in row], runs[mpc].cost if mpc else None, against))
    return tuple(results)


def _notes_on_arguments(rows: _Rows, runs: dict[Contender, Evaluation]) -> list[str]:
    """Say which rows do not follow `control` or `shield`. An argument that none follows is refused."""
    everyone = [each for row in rows.values() for each in row]
    unused = {each: each.unused_arguments(runs[each].chose_inputs) for each in everyone}
    addressed = [each for each in everyone if each.overrides != Overrides()]
    for argument in ("control", "shield"):
        if addressed and all(argument in unused[each] for each in addressed):
            raise InputError(*notes_on_unused((each.name, [argument]) for each in addressed))
    return notes_on_unused((each.name, arguments) for each, arguments in unused.items())


def _notes_on_variants(everyone: list[Contender]) -> list[str]:
    """Say how the world differs from the scenario that each policy was built for."""
    names_by_keys: dict[str, list[str]] = {}
    for name, evaluator, _ in everyone:
        believed = evaluator.setting.believed
        if keys := differing_keys(believed, evaluator.scenario):
            names_by_keys.setdefault(", ".join(keys), []).append(name)
    return [
        f"The world differs in {keys} from the scenario that these were built for, and still believe: "
        f"{', '.join(dict.fromkeys(names))}."
        for keys, names in names_by_keys.items()
    ]
