"""A training run: its folder and its seeds."""

import shutil
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

from stmpc_gym._catalog.policies import POLICIES, builder
from stmpc_gym._formats.runs import (
    Curve,
    Settings,
    checkpoint_name,
    files_of_run,
    read,
    recorded_settings,
    seed_folder,
    write,
)
from stmpc_gym._plots.results import learning_curve
from stmpc_gym._plots.style import png
from stmpc_gym._support.errors import InputError
from stmpc_gym._support.folders import exclusively, publish
from stmpc_gym._support.progress import following, showing, stage
from stmpc_gym._support.storage import (
    SCRATCH,
    delete_partial_files,
    require_free,
    write_bytes,
)
from stmpc_gym._support.tables import format_number
from stmpc_gym._support.types import StrPath
from stmpc_gym._support.workers import check_workers, run_jobs
from stmpc_gym.benchmark import is_far_from_linear
from stmpc_gym.learning._learner import Gains, learner_of, validation_cost
from stmpc_gym.learning._settings import fresh_settings, given_settings, resumed_settings
from stmpc_gym.policies import Agent, Lookahead
from stmpc_gym.scenario import Scenario, ScenarioLike, load_task

_LONG_RUN = 1_000_000  # steps, from which tuning the baselines for the learning curve is in proportion
_ORPHANS = 10.0  # seconds, within which the workers of a killed run let go of their seeds
_NEXT_STEP = (
    "Its agent.npz can still be used. To train this seed anew, move its folder away and resume again."
)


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
    """Train a scheduler.

    Args:
        scenario: A built-in name, a path or a `Scenario`. A list of several gives an agent for any network.
        out: The run's folder. With `scheduler`, the workers must see it under the same path.
        algo: "maskable-ppo" (default), "ppo" or "dqn" are those of Stable-Baselines3, on the features and the
            advantage reward. "auction" uses only the observation and the costs, and needs no torch.
        steps: Decisions per seed, at most. The default follows the scenario's size.
        seeds: The training seeds. By default 0.
        control: The gains, by a name from a report: "mpc", "noise-aware", "periodic:4". By default those of
            the id, or else "mpc".
        shield: Train behind the shield.
        hyperparameters: They replace the defaults that docs/training.md lists.
        resume: Go on from the last checkpoints. Settings that are left out are the run's, and `steps` may be
            raised.
        overwrite: Replace the run in `out`, once the new one is finished. With `resume`, go on with such a
            replacement.
        jobs: The number of processes to spread the seeds over.
        scheduler: The address of a Dask scheduler to spread them over.
        progress: Report progress on stderr.

    Returns:
        Each seed's best checkpoint.

    Example:
        >>> from stmpc_gym.learning import train
        >>> (agent,) = train("two-loop", "runs/short", steps=4096, control="noise-aware")
        >>> agent.control.name
        'noise-aware'
    """
    sources: Any = scenario if isinstance(scenario, list | tuple) else [scenario]
    tasks = [load_task(source) for source in sources]
    scenarios = [task.scenario for task in tasks]
    if control is None and len(tasks) == 1:
        control = tasks[0].control
    if not scenarios:
        raise InputError("there is no scenario to train on.")
    if far := [each.name for each in scenarios if is_far_from_linear(each)]:
        raise InputError(
            f'train learns waits under linear gains, and those cannot swing up the loops of "{far[0]}". To '
            "learn the inputs too, run or copy the script train/swing_up.py."
        )
    check_workers(jobs, scheduler)
    given, own = given_settings(algo, steps, seeds, control, shield), hyperparameters or {}
    require_free([(home := Path(out)) / "run.json"], overwrite=True)
    with ExitStack() as locks:
        if is_held := home.is_dir():
            locks.enter_context(exclusively(home))
        run = _working_folder(home, resume, overwrite)
        settings = (
            resumed_settings(run, scenarios, given, own) if resume else fresh_settings(scenarios, given, own)
        )
        for seed in settings.seeds if resume else ():
            _require_checkpoint(seed_folder(run, seed) / checkpoint_name(settings))
        learner_class = learner_of(settings.algo)
        with showing(progress), stage("designing"), learner_class.alone():
            # Whatever is wrong with the settings shows before the folder is touched.
            gains = _stored_gains(run, settings) if resume else settings.control
            learner_class(scenarios, settings, gains, 0)
        if not is_held:
            locks.enter_context(exclusively(home))
            run = _working_folder(home, resume, overwrite)  # another writer may have come first
        replaced = _recorded_files(home)
        _require_no_other_files(home, settings, replaced)
        earlier = recorded_settings(run)
        for seed in earlier.seeds if earlier else ():
            with exclusively(seed_folder(run, seed), _ORPHANS):
                pass
        if run != home and not resume:
            shutil.rmtree(run, ignore_errors=True)
        write(run / "run.json", settings)
        _train_seeds(run, scenarios, settings, gains, jobs, scheduler, progress)
        if run != home:
            publish(run, [path.relative_to(home).as_posix() for path in replaced])
        return Agent.load_run(home)


def _working_folder(home: Path, resume: bool, overwrite: bool) -> Path:
    """A run that replaces another is trained beside it, so that the old one is whole until the new one is."""
    beside = home / f"{SCRATCH}new-run"
    holds_a_run = (home / "run.json").exists()
    if resume and overwrite and not (beside / "run.json").exists():
        raise InputError(f"no run that would replace {home} is under way. Leave out resume or overwrite.")
    if holds_a_run and not (resume or overwrite):
        raise InputError(
            f"{home} holds a training run. Go on with it by --resume (resume=True), replace it by "
            "--overwrite (overwrite=True), or choose another folder."
        )
    return beside if overwrite and (resume or holds_a_run) else home


def _recorded_files(run: Path) -> list[Path]:
    """List the files of the run that run.json describes. No others are ever replaced or deleted."""
    try:
        settings = recorded_settings(run)
    except InputError as error:
        raise InputError(f"{error} It is not replaced. Move it away, or choose another folder.") from None
    return files_of_run(run, settings) if settings else []


def _require_no_other_files(home: Path, settings: Settings, recorded: list[Path]) -> None:
    for path in files_of_run(home, settings):
        if path not in recorded:
            raise InputError(
                f"{path} is in the way, and no run.json there lists it. Move it, or choose another folder."
            )


def _require_checkpoint(checkpoint: Path) -> None:
    """The checkpoint is written first, so these files without it mean that it was deleted."""
    folder = checkpoint.parent
    trained = any((folder / name).exists() for name in ("agent.npz", "curve.json", "model.zip"))
    if trained and not checkpoint.exists():
        raise InputError(f"{folder} holds an agent, but no {checkpoint.name} to go on from. {_NEXT_STEP}")


def _train_seeds(
    run: Path,
    scenarios: Sequence[Scenario],
    settings: Settings,
    gains: Gains,
    jobs: int | None,
    scheduler: str | None,
    progress: bool,
) -> None:
    tasks = [
        partial(_train_seed, run.absolute(), scenarios, settings, gains, seed) for seed in settings.seeds
    ]
    with showing(progress), following(partial(_state, run, settings), settings.steps * len(settings.seeds)):
        list(run_jobs(tasks, jobs, scheduler))
    if not settings.validation_episodes:
        return
    curves = [read(seed_folder(run, seed) / "curve.json", Curve) for seed in settings.seeds]
    title = scenarios[0].name if len(scenarios) == 1 else f"{len(scenarios)} scenarios, geometric mean"
    with showing(progress), stage("scoring the baselines"):
        baselines = _baselines(scenarios, settings)
    write_bytes(run / "learning-curve.png", png(learning_curve(title, settings, curves, baselines)))


def _stored_gains(run: Path, settings: Settings) -> Gains:
    """Those that the run has learned under. Tuning them again may give others, as in another release."""
    for seed in settings.seeds:
        with suppress(InputError):  # this seed has no agent yet
            return Agent.load(seed_folder(run, seed) / "agent.npz")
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


def _state(run: Path, settings: Settings) -> tuple[float, str]:
    """Follow the seeds through their files, which works wherever they run."""
    curves = []
    for seed in settings.seeds:
        with suppress(InputError):  # it has yet to be written; or, on Windows, is being replaced
            curves.append(read(seed_folder(run, seed) / "curve.json", Curve))
    costs = [cost for curve in curves for cost in curve.costs]
    best = f"; best validation cost {format_number(min(costs))}" if costs else ""
    return sum(curve.steps[-1] for curve in curves), f"training{best}"


def _train_seed(
    run: Path, scenarios: Sequence[Scenario], settings: Settings, gains: Gains, seed: int
) -> None:
    """Train one seed to its end, from its checkpoint if it has one."""
    folder = seed_folder(run, seed)
    learner_class = learner_of(settings.algo)
    with learner_class.alone(), exclusively(folder, _ORPHANS):
        learner = learner_class(scenarios, settings, gains, seed)
        checkpoint = folder / checkpoint_name(settings)
        if checkpoint.exists():
            try:
                learner.restore(checkpoint)
            except InputError as error:
                raise InputError(f"{error} {_NEXT_STEP}") from None
            delete_partial_files(folder)
        learner.run(folder)
