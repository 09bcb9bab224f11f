"""Policies under their rows' names, and running them all on the same seeds."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from stmpc_gym._support.errors import shown, within
from stmpc_gym._support.jobs import run_jobs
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

    def run(self, seeds: range) -> Totals:
        with within(f"policy {shown(self.name)}"):
            return self.runner.run(seeds)


def evaluate(
    contenders: Sequence[Contender],
    seeds: range,
    jobs: int | None,
    scheduler: str | None,
    update: Callable[..., None],
) -> list[Totals]:
    """Each contender's episodes, in the order of the seeds."""
    update(total=len(contenders) * len(seeds), completed=0)
    work = [(contender, part) for contender in contenders for part in contender.runner.parts(seeds)]
    parts: dict[Contender, list[Totals]] = {contender: [] for contender in contenders}
    in_process = jobs is None and scheduler is None
    for threads in (True, False):  # other people's code is not assumed to be thread-safe
        group = [(c, part) for c, part in work if (c.runner.thread_safe and in_process) == threads]
        results = run_jobs([partial(c.run, part) for c, part in group], jobs, scheduler, threads=threads)
        for (contender, part), totals in zip(group, results, strict=True):
            parts[contender].append(totals)
            update(advance=len(part), description=f"running {contender.name}")
    return [Totals.join(parts[contender]) for contender in contenders]
