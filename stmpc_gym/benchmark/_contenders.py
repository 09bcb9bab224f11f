"""Policies under their rows' names, and running them all on the same seeds."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from stmpc_gym._support.errors import shown, within
from stmpc_gym._support.jobs import run_jobs
from stmpc_gym._support.progress import Stage, stage
from stmpc_gym.benchmark._effort import slot_seconds
from stmpc_gym.benchmark._models import Assumed, adapted
from stmpc_gym.policies import Runner
from stmpc_gym.scenario import Scenario
from stmpc_gym.simulation import Totals


class Contender:
    def __init__(self, name: str, policy: Any, scenario: Scenario, assumed: Assumed | None = None) -> None:
        assumed = assumed or Assumed()
        with within(f"policy {shown(name)}"):
            built = policy(scenario) if isinstance(policy, type) else policy
            self.name, self.runner = name, Runner(adapted(built, scenario, assumed), scenario)
        self.policy = self.runner.policy
        self.slot_seconds = slot_seconds(scenario, type(self.policy))  # its weight in the progress bar

    def run(self, seeds: range, progress: Stage | None = None) -> Totals:
        def report(slots: int) -> None:
            if progress:
                progress.description = f"running {self.name}"
                progress.advance(slots * self.slot_seconds)

        with within(f"policy {shown(self.name)}"):
            return self.runner.run(seeds, report)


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
