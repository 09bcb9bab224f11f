"""The benchmark: every policy on the same episodes."""

from collections.abc import Iterable, Mapping
from os import PathLike, fspath
from typing import Any

import numpy as np

from stmpc_gym._support.errors import InputError, shown, warn
from stmpc_gym._support.jobs import check_workers
from stmpc_gym._support.progress import showing, stage
from stmpc_gym._support.seeds import report_seed
from stmpc_gym._support.threads import one_blas_thread
from stmpc_gym._support.values import integer, text
from stmpc_gym.benchmark._contenders import Contender, evaluate, unused_arguments
from stmpc_gym.benchmark._models import Assumed, Function, Model
from stmpc_gym.benchmark._names import resolve
from stmpc_gym.benchmark._report import Report
from stmpc_gym.benchmark._result import is_ours, result
from stmpc_gym.benchmark._standard import announce, default_episodes, default_policies, is_far_from_linear
from stmpc_gym.design import designers, lower_bound, tight_bound
from stmpc_gym.policies import Agent, SelfTriggeredMPC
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
            `round-robin` and `random`. Other policies keep their own, and the report says so.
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
    scenario = Scenario.load(scenario)
    seeds = episode_seeds(scenario, episodes, seed)
    check_workers(jobs, scheduler)
    with showing(progress), one_blas_thread():
        rows, left_out = _rows(
            scenario, policies, baselines, Assumed.of(scenario, control, shield), len(seeds)
        )
        everyone = [contender for row in rows.values() for contender in row]
        mpcs = (c for c in everyone if type(c.policy) is SelfTriggeredMPC and c.policy.scenario == scenario)
        mpc = next(mpcs, None)
        if mpc is None:
            everyone.append(mpc := Contender("mpc", SelfTriggeredMPC(scenario), scenario))
        totals = dict(zip(everyone, evaluate(everyone, seeds, jobs, scheduler), strict=True))
        bounds = _bounds(scenario)

    for contender in everyone:
        if control is not None and totals[contender].chose_inputs.any():
            contender.unused.append("control")
    notes = unused_arguments(everyone)
    # Where a model or a function follows the arguments, they were meant for it, and a note will do.
    if not any(isinstance(c.policy, Function | Model) for c in everyone) or any(
        isinstance(c.policy, Function | Model) and c.unused for c in everyone
    ):
        for note in notes:
            warn(note)
    reference = totals[mpc].cost
    classical = {c.name: totals[c].cost for c in everyone if _is_baseline(c.policy)}
    best = min(classical.items(), key=lambda item: item[1].mean())
    results = [
        result(row, [totals[c] for c in row], reference, None if _is_baseline(row[0].policy) else best)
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
        tuple(notes),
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
    def row(name: str, policy: Any, assumed: Assumed | None) -> list[Contender]:
        members = resolve(policy, scenario)
        if not members:
            raise InputError(f"policy {shown(name)} is an empty list.")
        return [Contender(name, member, scenario, assumed) for member in members]

    rows = {}
    for name, policy in _named(policies).items():
        announce(scenario, [SelfTriggeredMPC], episodes)
        with stage(f"building {name}"):
            rows[name] = row(name, policy, assumed)
    if policies is None or baselines:
        standard, left_out = default_policies(scenario, episodes)
        beside = None if rows else assumed  # beside named policies, the standard table stays as it is
        added = {name: row(name, policy, beside) for name, policy in standard.items() if name not in rows}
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


def _is_baseline(policy: Any) -> bool:
    return is_ours(policy) and not isinstance(policy, Agent)


def _bounds(scenario: Scenario) -> tuple[float | None, bool, float | None]:
    """The lower bound if it holds, whether the horizon is long enough for a gap, and then the tight bound.

    It is long enough if an episode's start and end move its cost per slot by less than 2 % of the bound.
    """
    bound = lower_bound(scenario)
    start = sum(
        np.vdot(designer.free.riccati(1), designer.model.initial_moment) for designer in designers(scenario)
    )
    spells = [1 / (loop.gusts.to_calm + loop.gusts.to_rough) for loop in scenario.loops if loop.gusts]
    long_run = bool((start + max([scenario.waits[-1], *spells]) * bound) / scenario.horizon < 0.02 * bound)
    return (
        bound if scenario.lower_bound_holds else None,
        long_run,
        tight_bound(scenario) if long_run else None,
    )
