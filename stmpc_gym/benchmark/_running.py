"""Running policies under their rows' names: all on the same seeds, or one for a single recorded episode."""

from collections.abc import Iterable, Sequence
from functools import partial
from os import PathLike, fspath
from typing import Any, NamedTuple

from stmpc_gym._support.catalog import gains_of, report_seed
from stmpc_gym._support.errors import InputError, shown, warn, within
from stmpc_gym._support.parallel import run_jobs
from stmpc_gym._support.progress import Stage, stage
from stmpc_gym.benchmark._standard import slot_seconds
from stmpc_gym.policies import Assumed, Runner, as_policy, resolve
from stmpc_gym.scenario import Scenario, ScenarioLike
from stmpc_gym.simulation import Totals, Trace

_MAX_VALUES = 50_000_000  # of a trace
_NOT_APPLIED = {
    "control": "--control (control=) is not applied to {}, whose gains or inputs are their own.",
    "shield": "--shield (shield=) is not applied to {}: the shield needs the gains of mpc, and a trained "
    "agent keeps its own setting.",
}


class Contender(NamedTuple):
    """A policy in a row, or one of its training seeds."""

    name: str
    runner: Runner
    assumed: Assumed = Assumed()

    def unused(self, chose_inputs: bool = False) -> list[str]:
        """Those of the caller's arguments that it does not follow."""
        (control, shield, _), simulator = self.assumed, self.runner.simulator
        other_gains = control is not None and (chose_inputs or not simulator.control.has_gains_of(control))
        return ["control"] * other_gains + ["shield"] * (shield not in (None, simulator.shield))


def contenders(name: str, entry: Any, scenario: Scenario, assumed: Assumed | None = None) -> list[Contender]:
    """Of anything that `compare` takes for one row."""
    assumed = assumed or Assumed()
    if not (members := resolve(entry, scenario)):
        raise InputError(f"policy {shown(name)} is an empty list.")
    with within(f"policy {shown(name)}"):
        return [Contender(name, Runner(as_policy(m, scenario, assumed), scenario), assumed) for m in members]


def not_applied(unused: Iterable[tuple[str, list[str]]]) -> list[str]:
    """In words, which rows do not follow the caller's `control` or `shield`, and why."""
    pairs = [(key, name) for name, keys in unused for key in keys]
    names = {key: dict.fromkeys(name for each, name in pairs if each == key) for key in _NOT_APPLIED}
    return [_NOT_APPLIED[key].format(", ".join(names[key])) for key in names if names[key]]


def evaluate(
    everyone: Sequence[Contender], seeds: range, jobs: int | None, scheduler: str | None
) -> list[Totals]:
    """Each contender's episodes, in the order of the seeds."""
    work = [(each, part) for each in everyone for part in each.runner.parts(seeds)]
    parts: dict[Contender, list[Totals]] = {each: [] for each in everyone}
    in_process, horizon = jobs is None and scheduler is None, everyone[0].runner.simulator.scenario.horizon
    with stage("running", horizon * len(seeds) * sum(map(_weight, everyone))) as progress:
        for threads in (True, False):  # other people's code is not assumed to be thread-safe
            group = [(c, part) for c, part in work if (c.runner.thread_safe and in_process) == threads]
            tasks = [partial(_run, c, part, progress if in_process else None) for c, part in group]
            for (each, part), totals in zip(
                group, run_jobs(tasks, jobs, scheduler, threads=threads), strict=True
            ):
                parts[each].append(totals)
                if not in_process:
                    progress.description = f"running {each.name}"
                    progress.advance(horizon * len(part) * _weight(each))
    return [Totals.join(parts[each]) for each in everyone]


def _weight(contender: Contender) -> float:
    """Of one of its slots, in the progress bar."""
    return slot_seconds(contender.runner.simulator.scenario, contender.runner.policy._traits)


def _run(contender: Contender, seeds: range, progress: Stage | None) -> Totals:
    weight = _weight(contender)

    def report(slots: int) -> None:
        if progress:
            progress.description = f"running {contender.name}"
            progress.advance(slots * weight)

    with within(f"policy {shown(contender.name)}"):
        return contender.runner.run(seeds, report)


def simulate(
    scenario: ScenarioLike, policy: Any = "mpc", *, seed: int = 0, shield: bool = False, control: Any = None
) -> Trace:
    """Run one episode, and record it slot by slot.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        policy: Any one policy that `compare` takes.
        seed: As for `env.reset`.
        shield: Run it behind the shield.
        control: As in `compare`.

    Returns:
        The states, inputs and decisions. `plot()` draws them.

    Example:
        >>> from stmpc_gym.benchmark import simulate
        >>> [decision.wait for decision in simulate("paper-single", "mpc").decisions[:4]]
        [1, 2, 5, 5]
    """
    control = gains_of(scenario) if control is None else control
    scenario, seed = Scenario.load(scenario), report_seed(seed, 1)
    longest = _MAX_VALUES // sum(loop.states + loop.inputs + 10 for loop in scenario.loops)
    if scenario.horizon > longest:
        raise InputError(f"a trace of this scenario holds at most {longest:,} slots. Shorten the horizon.")
    only = _only(policy, scenario, Assumed.of(scenario, control, shield or None))
    with within(f"policy {shown(only.name)}"):
        trace = (runner := Runner(only.runner.policy, scenario, shield)).trace(seed)
    if runner.policy.assumption and not runner.chose_inputs:
        warn(f"policy {shown(only.name)} is {runner.policy.assumption}.")
    if "control" in only.unused(runner.chose_inputs):
        warn(_NOT_APPLIED["control"].format(only.name))
    return trace


def runner_of(policy: Any, scenario: Scenario, control: Any = None) -> Runner:
    """Of one policy, given in any way that `compare` takes."""
    if (only := _only(policy, scenario, Assumed.of(scenario, control, None))).unused():
        warn(_NOT_APPLIED["control"].format(only.name))
    return only.runner


def _only(policy: Any, scenario: Scenario, assumed: Assumed) -> Contender:
    name = fspath(policy) if isinstance(policy, str | PathLike) else type(policy).__name__
    first, *others = contenders(name, policy, scenario, assumed)
    if others:
        warn(f"policy {shown(name)} has {1 + len(others)} training seeds, and only the first is run.")
    return first
