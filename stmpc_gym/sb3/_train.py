"""A training run: its folder and its seeds."""

import os
import shutil
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from stmpc_gym._formats.runs import Curve, Settings, read, seed_folder, write
from stmpc_gym._plots.learning import learning_curve
from stmpc_gym._plots.style import png
from stmpc_gym._support.errors import InputError
from stmpc_gym._support.jobs import check_workers, run_jobs
from stmpc_gym._support.policy_names import POLICIES, builder
from stmpc_gym._support.progress import Stage, showing, stage
from stmpc_gym._support.storage import require_free, write_bytes
from stmpc_gym._support.tables import format_number
from stmpc_gym._support.types import StrPath
from stmpc_gym.benchmark import is_far_from_linear
from stmpc_gym.policies import Agent, Lookahead
from stmpc_gym.sb3._learner import Gains, Learner, alone, exclusively, train_seed, validation_cost
from stmpc_gym.sb3._settings import fresh_settings, given_settings, resumed_settings
from stmpc_gym.scenario import Scenario, ScenarioLike

_LONG_RUN = 1_000_000  # steps, from which tuning the baselines for the learning curve is in proportion


def train(
    scenario: ScenarioLike | Sequence[ScenarioLike],
    out: StrPath,
    *,
    algo: str | None = None,
    steps: int | None = None,
    seeds: int | Sequence[int] | None = None,
    control: str | None = None,
    shield: bool | None = None,
    hyperparameters: Mapping[str, Any] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> list[Agent]:
    """Train a scheduler with Stable-Baselines3, on the features and the advantage reward.

    Args:
        scenario: A built-in name, a path or a `Scenario`. A list of several gives an agent for any network.
        out: The run's folder. With `scheduler`, the workers must see it under the same path.
        algo: "maskable-ppo" (default), "ppo" or "dqn".
        steps: Decisions per seed, at most. The default follows the scenario's size.
        seeds: The training seeds. By default 0.
        control: The gains, by a name from a report: "mpc" (default), "noise-aware", "periodic:4".
        shield: Train behind the shield.
        hyperparameters: They replace the defaults that docs/training.md lists.
        resume: Go on from the last checkpoints. Settings that are left out are the run's, and `steps` may be
            raised.
        overwrite: Replace the run in `out`.
        jobs: The number of processes to spread the seeds over.
        scheduler: The address of a Dask scheduler to spread them over.
        progress: Report progress on stderr.

    Returns:
        Each seed's best checkpoint.

    Example:
        >>> from stmpc_gym.sb3 import train
        >>> (agent,) = train("two-loop", "runs/short", steps=4096, control="noise-aware")
        >>> agent.control.name
        'noise-aware'
    """
    sources: Any = scenario if isinstance(scenario, list | tuple) else [scenario]
    scenarios = [Scenario.load(source) for source in sources]
    if not scenarios:
        raise InputError("there is no scenario to train on.")
    if far := [each.name for each in scenarios if is_far_from_linear(each)]:
        raise InputError(
            f'train learns waits under linear gains, and those cannot swing up the loops of "{far[0]}". To '
            "learn "
            "the inputs too, run or copy the script train/swing_up.py."
        )
    run = Path(out)
    check_workers(jobs, scheduler)
    if resume and overwrite:
        raise InputError("resume and overwrite contradict each other. Keep one.")
    given = given_settings(algo, steps, seeds, control, shield)
    if resume:
        settings = resumed_settings(run, scenarios, given, hyperparameters or {})
    else:
        settings = fresh_settings(scenarios, given, hyperparameters or {})
        if not overwrite and _run_files(run):
            raise InputError(
                f"{run} holds a training run. Go on with it by --resume (resume=True), replace it by "
                "--overwrite (overwrite=True), or choose another folder."
            )
    require_free([run / "run.json"], overwrite=True)
    with showing(progress), stage("designing"), alone():
        # Whatever is wrong with the settings shows before the folder is touched.
        gains = _stored_gains(run, settings) if resume else settings.control
        Learner(scenarios, settings, gains, 0)
    for folder in filter(Path.is_dir, _run_files(run)):
        with exclusively(folder):
            pass  # nobody else is at work here
    for path in _run_files(run) if overwrite else ():
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    write(run / "run.json", settings)
    tasks = [
        partial(train_seed, run.absolute(), scenarios, settings, gains, seed, os.getpid())
        for seed in settings.seeds
    ]
    with _watching(run, settings, progress):
        list(run_jobs(tasks, jobs, scheduler))
    curves = [read(seed_folder(run, seed) / "curve.json", Curve) for seed in settings.seeds]
    title = scenarios[0].name if len(scenarios) == 1 else f"{len(scenarios)} scenarios, geometric mean"
    with showing(progress), stage("scoring the baselines"):
        baselines = _baselines(scenarios, settings)
    write_bytes(run / "learning-curve.png", png(learning_curve(title, settings, curves, baselines)))
    return Agent.load_run(run)


def _stored_gains(run: Path, settings: Settings) -> Gains:
    """Those that the run has learned under. Tuning them again may give others, as in another release."""
    for seed in settings.seeds:
        with suppress(InputError):  # this seed has no agent yet
            return Agent.load(seed_folder(run, seed) / "agent.npz").control
    return settings.control


def _baselines(scenarios: Sequence[Scenario], settings: Settings) -> dict[str, float]:
    """The MPC, and those strong baselines whose tuning is in proportion to the run."""
    small = len(scenarios) == 1 and len(scenarios[0].loops) <= 100
    tuned = small and (settings.control != "mpc" or settings.steps >= _LONG_RUN)
    surprises = len(scenarios) == 1 and scenarios[0].is_mismatched
    builders = {
        name: builder(name)
        for name, policy in POLICIES.items()
        if name == "mpc"
        or (name == "best-periodic" and small)
        or (policy.strong and (surprises if policy.standard == "mismatch" else tuned))
    }
    if not tuned:
        builders["lookahead, untuned"] = partial(Lookahead, width=8)
    return {
        name: validation_cost([*map(build, scenarios)], scenarios, settings)[0]
        for name, build in builders.items()
    }


def _run_files(run: Path) -> list[Path]:
    seeds = [path for path in run.glob("seed-*") if path.name[5:].isdigit()]
    return [path for path in (*seeds, run / "learning-curve.png", run / "run.json") if path.exists()]


@contextmanager
def _watching(run: Path, settings: Settings, show: bool) -> Iterator[None]:
    """Follow the seeds through their files, which works wherever they run."""
    stop = threading.Event()

    def watch(training: Stage) -> None:
        while not stop.wait(0.5):
            paths = [seed_folder(run, seed) / "curve.json" for seed in settings.seeds]
            if curves := [read(path, Curve) for path in paths if path.is_file()]:
                training.done = sum(curve.steps[-1] for curve in curves)
                best = min(min(curve.costs) for curve in curves)
                training.description = f"training; best validation cost {format_number(best)}"

    with showing(show), stage("training", settings.steps * len(settings.seeds)) as training:
        if show:
            threading.Thread(target=watch, args=(training,), daemon=True).start()
        try:
            yield
        finally:
            stop.set()
