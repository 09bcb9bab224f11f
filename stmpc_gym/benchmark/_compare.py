"""The benchmark: every policy on the same episodes."""

from collections.abc import Iterable, Mapping
from os import PathLike, fspath
from typing import Any

from stmpc_gym._support.catalog import gains_of, report_seed
from stmpc_gym._support.errors import InputError, warn
from stmpc_gym._support.parallel import check_workers, one_blas_thread
from stmpc_gym._support.progress import showing, stage
from stmpc_gym._support.values import integer, text
from stmpc_gym.benchmark._report import Report
from stmpc_gym.benchmark._result import result
from stmpc_gym.benchmark._running import Contender, contenders, evaluate, not_applied
from stmpc_gym.benchmark._standard import announce, default_episodes, default_policies, is_far_from_linear
from stmpc_gym.benchmark._verdicts import arranging, is_long_run
from stmpc_gym.design import lower_bound, tight_bound
from stmpc_gym.policies import Assumed, SelfTriggeredMPC
from stmpc_gym.scenario import Scenario, ScenarioLike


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

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        policies: A list of command-line names, or a mapping from a row's name to a policy. That is a name; an
            object with Stable-Baselines3's `predict`; a function from one observation to an action; a class,
            which is called with the scenario; or a list of those, one per training seed. By default the
            standard table.
        episodes: By default from 20 to 2,000, fewer for a larger scenario.
        seed: Of the first episode.
        baselines: Add the standard table to `policies`.
        control: The gains for models and functions that do not name theirs, and for `periodic:T`,
            `round-robin` and `random`. Other policies keep their own, and the report says so. By default
            those models and functions get the gains of the id, if `scenario` is one of the challenge.
        shield: Run those models and functions, and all policies with the MPC's gains, behind the shield.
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
    scenario, control = Scenario.load(scenario), gains_of(scenario) if control is None else control
    seeds = episode_seeds(scenario, episodes, seed)
    check_workers(jobs, scheduler)
    with showing(progress), one_blas_thread():
        rows, left_out = _rows(
            scenario, policies, baselines, Assumed.of(scenario, control, shield), len(seeds)
        )
        everyone = [contender for row in rows.values() for contender in row]
        policy_of = {contender: contender.runner.policy for contender in everyone}
        mpc = next((c for c, p in policy_of.items() if p._traits.reference and p.scenario == scenario), None)
        if mpc is None:
            everyone.append(mpc := contenders("mpc", "mpc", scenario)[0])
        totals = dict(zip(everyone, evaluate(everyone, seeds, jobs, scheduler), strict=True))
        bounds = _bounds(scenario)
        saving = arranging(scenario) if policies is None or baselines else ""

    traits = {contender: contender.runner.policy._traits for contender in everyone}
    unused = {
        contender: contender.unused(bool(totals[contender].chose_inputs.any())) for contender in everyone
    }
    notes = not_applied((contender.name, keys) for contender, keys in unused.items())
    # Where a model or a function follows the arguments, they were meant for it, and a note will do.
    meant_for = [contender for contender in everyone if traits[contender].foreign]
    if not meant_for or any(map(unused.get, meant_for)):
        for note in notes:
            warn(note)
    classical = {c.name: totals[c].cost for c in everyone if traits[c].baseline}
    best = min(classical.items(), key=lambda item: item[1].mean())
    results = [
        result(row, [totals[c] for c in row], totals[mpc].cost, None if traits[row[0]].baseline else best)
        for row in rows.values()
    ]
    if (policies is None or baselines) and is_far_from_linear(scenario):
        notes.append(
            "The baselines that plan by the linear model are left out, since it fails this far from the "
            "equilibrium."
        )
    lower, long_run, tight = bounds
    return Report(
        scenario,
        len(seeds),
        seeds.start,
        lower,
        long_run,
        tuple(results),
        tight,
        tuple(left_out),
        tuple(filter(None, [*notes, saving])),
    )


def episode_seeds(scenario: Scenario, episodes: int | None, seed: int) -> range:
    if episodes is None:
        episodes = default_episodes(scenario)
    episodes = integer("episodes", episodes, 1, 10**8 // len(scenario.loops))
    first = report_seed(seed, episodes)
    return range(first, first + episodes)


def _rows(
    scenario: Scenario, policies: Any, baselines: bool, assumed: Assumed, episodes: int
) -> tuple[dict[str, list[Contender]], list[str]]:
    rows = {}
    for name, policy in _named(policies).items():
        announce(scenario, [SelfTriggeredMPC._traits], episodes)
        with stage(f"building {name}"):
            rows[name] = contenders(name, policy, scenario, assumed)
    if policies is None or baselines:
        standard, left_out = default_policies(scenario, episodes)
        beside = None if rows else assumed  # beside named policies, the standard table stays as it is
        added = {
            n: contenders(n, policy, scenario, beside) for n, policy in standard.items() if n not in rows
        }
        return added | rows, [name for name in left_out if name not in rows]
    if not rows:
        raise InputError("there is no policy to compare. Leave `policies` out for the standard table.")
    return rows, []


def _named(policies: Any) -> dict[str, Any]:
    if isinstance(policies, Mapping):
        named = {text("a policy's name", name): policy for name, policy in policies.items()}
        if len(named) < len(policies):
            raise InputError("two policies' names differ only in blanks. Rename one.")
        return named
    names = [] if policies is None else [policies] if isinstance(policies, str | PathLike) else policies
    names = list(names) if isinstance(names, Iterable) else [names]
    if not all(isinstance(name, str | PathLike) for name in names):
        raise InputError('policies must be a list of names, or a mapping such as {"mine": policy}.')
    return {text("a policy's name", fspath(name)): name for name in names}


def _bounds(scenario: Scenario) -> tuple[float | None, bool, float | None]:
    """The lower bound if it holds, whether the horizon is long enough for a gap, and then the tight bound."""
    long_run = is_long_run(scenario)
    lower = lower_bound(scenario) if scenario.lower_bound_holds else None
    return lower, long_run, tight_bound(scenario) if long_run else None
