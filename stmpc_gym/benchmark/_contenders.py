"""Policies under their rows' names, and running them all on the same seeds."""

import copy
from collections.abc import Sequence
from functools import partial
from typing import Any

from stmpc_gym._support.errors import shown, within
from stmpc_gym._support.jobs import run_jobs
from stmpc_gym._support.progress import Stage, stage
from stmpc_gym.benchmark._effort import slot_seconds
from stmpc_gym.benchmark._models import Assumed, adapted
from stmpc_gym.design import control_law
from stmpc_gym.policies import Periodic, Policy, Random, RoundRobin, Runner, control_of
from stmpc_gym.scenario import Scenario
from stmpc_gym.simulation import Totals

NOT_APPLIED = {
    "control": "--control (control=) is not applied to {}, whose gains or inputs are their own.",
    "shield": "--shield (shield=) is not applied to {}: the shield needs the gains of mpc, and a trained "
    "agent keeps its own setting.",
}


class Contender:
    """A policy under the caller's `control` and `shield`, where those have a meaning for it."""

    def __init__(self, name: str, policy: Any, scenario: Scenario, assumed: Assumed | None = None) -> None:
        assumed = assumed or Assumed()
        with within(f"policy {shown(name)}"):
            built = adapted(policy(scenario) if isinstance(policy, type) else policy, scenario, assumed)
            if isinstance(built, Policy):
                built = _under(built.for_scenario(scenario), scenario, assumed)
            self.name, self.runner = name, Runner(built, scenario)
        self.policy, simulator = self.runner.policy, self.runner.simulator
        self.slot_seconds = slot_seconds(scenario, type(self.policy))  # its weight in the progress bar
        self.unused = []  # those of the caller's arguments that it does not follow
        if assumed.control is not None and not simulator.control.has_gains_of(assumed.control):
            self.unused.append("control")
        if assumed.shield is not None and simulator.shield != assumed.shield:
            self.unused.append("shield")

    def run(self, seeds: range, progress: Stage | None = None) -> Totals:
        def report(slots: int) -> None:
            if progress:
                progress.description = f"running {self.name}"
                progress.advance(slots * self.slot_seconds)

        with within(f"policy {shown(self.name)}"):
            return self.runner.run(seeds, report)


def _under(policy: Policy, scenario: Scenario, assumed: Assumed) -> Policy:
    """A fixed or random schedule runs under any gains. The others decide by their own, and keep them."""
    is_schedule = type(policy) in (Periodic, RoundRobin, Random)
    if assumed.control is not None and is_schedule and not policy.control.has_gains_of(assumed.control):
        policy = copy.copy(policy)
        policy.control = assumed.control
    if (
        assumed.shield
        and not policy.shield
        and control_of(scenario, policy).has_gains_of(control_law(scenario))
    ):
        policy = copy.copy(policy)
        policy.shield = True
    return policy


def unused_arguments(contenders: Sequence[Contender]) -> list[str]:
    """In words, who does not follow the caller's `control` or `shield`, and why."""
    names = {
        key: dict.fromkeys(each.name for each in contenders if key in each.unused) for key in NOT_APPLIED
    }
    return [NOT_APPLIED[key].format(", ".join(names[key])) for key in NOT_APPLIED if names[key]]


def evaluate(
    contenders: Sequence[Contender], seeds: range, jobs: int | None, scheduler: str | None
) -> list[Totals]:
    """Each contender's episodes, in the order of the seeds."""
    work = [(contender, part) for contender in contenders for part in contender.runner.parts(seeds)]
    parts: dict[Contender, list[Totals]] = {contender: [] for contender in contenders}
    in_process, horizon = jobs is None and scheduler is None, contenders[0].runner.simulator.scenario.horizon
    with stage("running", horizon * len(seeds) * sum(c.slot_seconds for c in contenders)) as progress:
        for threads in (True, False):  # other people's code is not assumed to be thread-safe
            group = [(c, part) for c, part in work if (c.runner.thread_safe and in_process) == threads]
            tasks = [partial(c.run, part, progress if in_process else None) for c, part in group]
            for (contender, part), totals in zip(
                group, run_jobs(tasks, jobs, scheduler, threads=threads), strict=True
            ):
                parts[contender].append(totals)
                if not in_process:
                    progress.description = f"running {contender.name}"
                    progress.advance(horizon * len(part) * contender.slot_seconds)
    return [Totals.join(parts[contender]) for contender in contenders]
