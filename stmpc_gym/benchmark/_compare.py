"""The benchmark: every policy on the same episodes."""

from collections.abc import Callable, Iterable, Mapping
from os import PathLike, fspath
from typing import Any

from stmpc_gym._errors import InputError, shown
from stmpc_gym._types import FloatArray
from stmpc_gym.benchmark._evaluation import Contender, evaluate
from stmpc_gym.benchmark._jobs import check_workers, progress_bar
from stmpc_gym.benchmark._names import by_name, default_policies
from stmpc_gym.benchmark._report import Report
from stmpc_gym.benchmark._result import Result, comparison, costs_of, interval, loop_results, over_seeds
from stmpc_gym.design import lower_bound
from stmpc_gym.design._bound import horizon_is_long
from stmpc_gym.policies import Agent, Policy, SelfTriggeredMPC
from stmpc_gym.policies._tuning import slot_work
from stmpc_gym.scenario import Scenario
from stmpc_gym.scenario._scenario import ScenarioLike
from stmpc_gym.scenario._values import text, whole
from stmpc_gym.simulation._batch import Totals
from stmpc_gym.simulation._seeds import report_seed


def compare(
    scenario: ScenarioLike,
    policies: Mapping[str, Any] | Iterable[str] | None = None,
    *,
    episodes: int | None = None,
    seed: int = 0,
    baselines: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> Report:
    """Run each policy on the episodes of `env.reset(seed=seed + k)`, k < episodes, and report the true cost.

    Args:
        scenario: a name, a path or a Scenario.
        policies: command-line names, or a mapping from a row's name to any of: such a name; an object with
            Stable-Baselines3's `predict`; a function from one observation to an action; a list of those,
            one per training seed. Default: the standard table.
        episodes: by default from 20 to 2,000, fewer for a larger scenario.
        seed: of the first episode.
        baselines: add the standard table to `policies`.
        jobs: worker processes (-1: one per core). By default the built-in policies use a thread per core.
        scheduler: the address of a Dask scheduler to run on.
        progress: show a bar on a terminal.
    """
    scenario = Scenario.load(scenario)
    seeds = episode_seeds(scenario, episodes, seed)
    check_workers(jobs, scheduler)
    with progress_bar(progress, "compiling and designing") as update:
        rows = _rows(scenario, policies, baselines, update)
        everyone = [contender for row in rows.values() for contender in row]
        mpc = next(
            (c for c in everyone if type(c.policy) is SelfTriggeredMPC and c.policy.scenario == scenario),
            None,
        )
        if mpc is None:
            everyone.append(mpc := Contender("mpc", SelfTriggeredMPC(scenario), scenario))
        totals = dict(zip(everyone, evaluate(everyone, seeds, jobs, scheduler, update), strict=True))

    reference = totals[mpc].cost
    classical = {c.name: totals[c].cost for c in everyone if _is_baseline(c.policy)}
    best = min(classical.items(), key=lambda item: item[1].mean())
    results = [_result(scenario, row, [totals[c] for c in row], reference, best) for row in rows.values()]
    return Report(
        scenario, len(seeds), seeds.start, lower_bound(scenario), horizon_is_long(scenario), tuple(results)
    )


def episode_seeds(scenario: Scenario, episodes: int | None, seed: int) -> range:
    if episodes is None:
        episodes = min(max(int(4e7 / (slot_work(scenario) * scenario.horizon)), 20), 2000)
    episodes = whole("episodes", episodes, 1, 10**8 // len(scenario.loops))
    first = report_seed(seed, episodes)
    return range(first, first + episodes)


def _rows(
    scenario: Scenario, policies: Any, baselines: bool, update: Callable[..., None]
) -> dict[str, list[Contender]]:
    def row(name: str, policy: Any) -> list[Contender]:
        members = []
        for entry in policy if isinstance(policy, list | tuple) else [policy]:
            built = by_name(fspath(entry), scenario) if isinstance(entry, str | PathLike) else entry
            members += built if isinstance(built, list) else [built]
        if not members:
            raise InputError(f"policy {shown(name)} is an empty list.")
        return [Contender(name, member, scenario) for member in members]

    rows = {}
    for name, policy in _named(policies).items():
        update(description=f"building {name}")
        rows[name] = row(name, policy)
    if policies is None or baselines:
        standard = default_policies(scenario, update)
        return {name: row(name, policy) for name, policy in standard.items() if name not in rows} | rows
    if not rows:
        raise InputError("there is no policy to compare. Leave `policies` out for the standard table.")
    return rows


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


def _is_baseline(policy: Any) -> bool:
    ours = isinstance(policy, Policy) and type(policy).__module__.startswith("stmpc_gym.")
    return ours and not isinstance(policy, Agent)


def _result(
    scenario: Scenario,
    row: list[Contender],
    runs: list[Totals],
    mpc: FloatArray,
    best: tuple[str, FloatArray],
) -> Result:
    costs, totals = costs_of(runs), Totals.join(runs)
    descriptions = dict.fromkeys(c.policy.description for c in row if isinstance(c.policy, Policy))
    return Result(
        policy=row[0].name,
        control=", ".join(dict.fromkeys(contender.control.name for contender in row)),
        shield=any(contender.shield for contender in row),
        description="; ".join(descriptions),
        cost=float(costs.mean()),
        cost_ci=interval(scenario, costs),
        control_cost=float(totals.control_cost.sum(axis=1).mean()),
        sampling_cost=float(totals.sampling_cost.sum(axis=1).mean()),
        mean_interval=float(totals.waited.sum() / totals.decisions.sum()),
        repaired=float(totals.repairs.sum() / totals.decisions.sum()),
        diverged=float(totals.diverged.mean()),
        vs_mpc=comparison(scenario, costs, "mpc", mpc),
        vs_best_baseline=None if _is_baseline(row[0].policy) else comparison(scenario, costs, *best),
        training_seeds=over_seeds(costs),
        loops=loop_results(scenario, runs),
        episode_costs=costs,
    )
