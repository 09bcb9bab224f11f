"""A training run: its folder and its seeds."""

import copy
import shutil
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.special import stdtrit
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import configure

from stmpc_gym._catalog.policies import POLICIES, builder
from stmpc_gym._catalog.seeds import TRAINING, VALIDATION
from stmpc_gym._formats.runs import (
    FORMAT_VERSION,
    Curve,
    Settings,
    files_of_run,
    read,
    recorded_seeds,
    seed_folder,
    write,
)
from stmpc_gym._plots.results import learning_curve
from stmpc_gym._plots.style import png
from stmpc_gym._support.errors import InputError, within
from stmpc_gym._support.folders import exclusively, publish
from stmpc_gym._support.progress import following, showing, stage
from stmpc_gym._support.storage import (
    SCRATCH,
    atomic,
    delete_partial_files,
    parsing,
    require_free,
    require_version,
    write_bytes,
)
from stmpc_gym._support.tables import format_number
from stmpc_gym._support.threads import one_blas_thread
from stmpc_gym._support.types import StrPath
from stmpc_gym._support.workers import check_workers, run_jobs
from stmpc_gym.benchmark import is_far_from_linear
from stmpc_gym.design import Advantage, control_law
from stmpc_gym.policies import Agent, Lookahead, Policy, Runner, control_of
from stmpc_gym.sb3._models import build, standalone, to_agent
from stmpc_gym.sb3._settings import fresh_settings, given_settings, resumed_settings, rollout_steps
from stmpc_gym.sb3._training_env import Task, TrainingEnv, imitate
from stmpc_gym.scenario import Scenario, ScenarioLike, load_task
from stmpc_gym.simulation import Simulator

_LONG_RUN = 1_000_000  # steps, from which tuning the baselines for the learning curve is in proportion
Gains = Agent | str  # the name of the gains, or a stored agent whose gains and features are to be kept
_CHECKPOINTS = 20
_ORPHANS = 10.0  # seconds, within which the workers of a killed run let go of their seeds
_NEXT_STEP = (
    "Its agent.npz can still be used. To train this seed anew, move its folder away and resume again."
)
_TURN = threading.Lock()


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
        >>> from stmpc_gym.sb3 import train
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
            "learn "
            "the inputs too, run or copy the script train/swing_up.py."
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
            _require_checkpoint(seed_folder(run, seed))
        with showing(progress), stage("designing"), alone():
            # Whatever is wrong with the settings shows before the folder is touched.
            gains = _stored_gains(run, settings) if resume else settings.control
            Learner(scenarios, settings, gains, 0)
        if not is_held:
            locks.enter_context(exclusively(home))
            run = _working_folder(home, resume, overwrite)  # another writer may have come first
        replaced = _recorded_files(home)
        _require_no_other_files(home, settings, replaced)
        for seed in recorded_seeds(run):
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
    if resume and (home / ".new-run/run.json").exists() and not beside.exists():
        beside = home / ".new-run"  # as version 0.2 called it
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
        seeds = recorded_seeds(run)
    except InputError as error:
        raise InputError(f"{error} It is not replaced. Move it away, or choose another folder.") from None
    return files_of_run(run, seeds) if seeds else []


def _require_no_other_files(home: Path, settings: Settings, recorded: list[Path]) -> None:
    for path in files_of_run(home, settings.seeds):
        if path not in recorded:
            raise InputError(
                f"{path} is in the way, and no run.json there lists it. Move it, or choose another folder."
            )


def _require_checkpoint(folder: Path) -> None:
    """The checkpoint is written first, so these files without it mean that it was deleted."""
    trained = any((folder / name).exists() for name in ("agent.npz", "curve.json", "model.zip"))
    if trained and not (folder / "checkpoint.pt").exists():
        raise InputError(f"{folder} holds an agent, but no checkpoint.pt to go on from. {_NEXT_STEP}")


def _train_seeds(
    run: Path,
    scenarios: Sequence[Scenario],
    settings: Settings,
    gains: Gains,
    jobs: int | None,
    scheduler: str | None,
    progress: bool,
) -> None:
    tasks = [partial(train_seed, run.absolute(), scenarios, settings, gains, seed) for seed in settings.seeds]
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


def validation_cost(
    policies: Sequence[Policy], scenarios: Sequence[Scenario], settings: Settings
) -> tuple[float, float]:
    """The true cost on the validation episodes, and half its 95 % interval.

    Over several scenarios it is the geometric mean.
    """
    seeds = range(VALIDATION, VALIDATION + settings.validation_episodes)
    costs = np.array([Runner(*pair).costs(seeds) for pair in zip(policies, scenarios, strict=True)])
    means = np.maximum(costs.mean(axis=1, keepdims=True), 1e-300)
    cost = float(costs.mean() if len(costs) == 1 else np.exp(np.log(means).mean()))
    error = (costs / means).mean(axis=0).std(ddof=1) / np.sqrt(len(seeds))
    return cost, float(cost * stdtrit(len(seeds) - 1, 0.975) * error)


def train_seed(
    run: Path, scenarios: Sequence[Scenario], settings: Settings, control: Gains, seed: int
) -> None:
    """Train one seed to its end, from its checkpoint if it has one."""
    with alone(), exclusively(folder := seed_folder(run, seed), _ORPHANS):
        Learner(scenarios, settings, control, seed).run(folder)


@contextmanager
def alone() -> Iterator[None]:
    """Stable-Baselines3 draws from the process's random numbers, so its threads take turns to train."""
    with _TURN, one_blas_thread():
        threads = torch.get_num_threads()
        torch.set_num_threads(1)  # faster for small networks, and the same result with any number of jobs
        try:
            yield
        finally:
            torch.set_num_threads(threads)


class Learner:
    def __init__(self, scenarios: Sequence[Scenario], settings: Settings, control: Gains, seed: int) -> None:
        self._scenarios, self._settings, self._seed, own = scenarios, settings, seed, settings.hyperparameters
        self._extractors, tasks = [_extractor(scenario, settings, control) for scenario in scenarios], []
        for scenario, extractor in zip(scenarios, self._extractors, strict=True):
            features, law = Agent.features_for(**extractor), extractor["control"]
            costs = Advantage(scenario, law, features.periods)
            tasks.append(Task(Simulator(scenario, law, shield=settings.shield, advantage=costs), features))
        self._env = TrainingEnv(tasks, own["n_envs"])
        # The model's sizes are those of the scenario with the most waits, so it is the one that is stored.
        self._widest = max(self._extractors, key=lambda extractor: len(extractor["scenario"].waits))
        # The learning rate falls in a straight line, to a twentieth.
        schedule = {"learning_rate": lambda left: own["learning_rate"] * max(left, 0.05)}
        self._model = build(settings.algo, self._env, own | schedule, tasks[0].features.per_wait, seed)
        self._curve = Curve(steps=[], costs=[], finished=False)
        self._best: dict[str, torch.Tensor] = {}

    def run(self, folder: Path) -> None:
        model, settings, unit = self._model, self._settings, rollout_steps(self._settings)
        if (folder / "checkpoint.pt").exists():
            try:
                self._restore(folder / "checkpoint.pt")
            except InputError as error:
                raise InputError(f"{error} {_NEXT_STEP}") from None
        model.set_logger(configure(str(folder / "tensorboard"), ["tensorboard"]))
        self._seed_episodes()
        total = settings.steps // unit * unit
        try:
            if not self._curve.steps:
                self._checkpoint(folder)
            if not model.num_timesteps and (steps := settings.hyperparameters.get("imitation_steps", 0)):
                imitate(model, self._env, steps)
                model.num_timesteps = -(-steps // unit) * unit
                self._checkpoint(folder)

            def when_due() -> None:
                if model.num_timesteps - self._curve.steps[-1] >= max(total / _CHECKPOINTS, 4096):
                    self._checkpoint(folder)

            if model.num_timesteps < total:
                model.learn(total - model.num_timesteps, _BetweenUpdates(when_due), reset_num_timesteps=False)
                self._checkpoint(folder)
        finally:
            model.logger.close()
        self._finish(folder)

    def _seed_episodes(self) -> None:
        """Seeds far from any report's, and new ones after a resume."""
        self._env.seed(TRAINING + (self._seed << 32) + self._model.num_timesteps)

    def _agent(self, extractor: dict[str, Any]) -> Agent:
        settings = self._settings
        description = f"{settings.algo}, {settings.steps:,} steps"
        if imitated := settings.hyperparameters.get("imitation_steps"):
            description += f", the first {imitated:,} imitating the lookahead"
        if settings.others:
            description += f", on {len(self._scenarios)} scenarios"
        return to_agent(self._model, extractor, settings.shield, description)

    def _checkpoint(self, folder: Path) -> None:
        model, curve, agent = self._model, self._curve, self._agent(self._widest)
        is_best = True  # without validation, the latest is kept
        if self._settings.validation_episodes:
            agents = [self._agent(extractor) for extractor in self._extractors]
            cost, margin = validation_cost(agents, self._scenarios, self._settings)
            is_best = cost < min(curve.costs, default=np.inf)
            curve.costs.append(cost)
            curve.margins.append(margin)
            model.logger.record("validation/cost", cost)
        if is_best:
            self._best = copy.deepcopy(model.policy.state_dict())
        curve.steps.append(model.num_timesteps)
        model.logger.dump(model.num_timesteps)
        state = {
            "format_version": FORMAT_VERSION,
            "steps": curve.steps,
            "costs": curve.costs,
            "margins": curve.margins,
            "policy": model.policy.state_dict(),
            "optimizer": model.policy.optimizer.state_dict(),
            "best": self._best,
        }
        with atomic(folder / "checkpoint.pt") as draft, draft.open("wb") as file:
            torch.save(state, file)
        if is_best:
            agent.save(folder / "agent.npz")
        write(folder / "curve.json", curve)

    def _restore(self, path: Path) -> None:
        model = self._model
        with within(str(path)), parsing("a checkpoint of this run"):
            state = torch.load(path, weights_only=True)  # tensors and plain data: no code runs
            require_version(state["format_version"], FORMAT_VERSION)
            model.policy.load_state_dict(state["policy"])
            model.policy.optimizer.load_state_dict(state["optimizer"])
            margins = state.get("margins", [0.0] * len(state["costs"]))
            self._curve = Curve(steps=state["steps"], costs=state["costs"], finished=False, margins=margins)
            self._best = state["best"]
        model.num_timesteps = self._curve.steps[-1]
        model.set_random_seed((self._seed + model.num_timesteps) % 2**32)
        if self._settings.algo == "dqn":  # the replay buffer is not stored, so it has to fill again
            model.learning_starts += model.num_timesteps
        delete_partial_files(path.parent)

    def _finish(self, folder: Path) -> None:
        self._model.policy.load_state_dict(self._best)
        agent = self._agent(self._widest)
        agent.save(folder / "agent.npz")
        with atomic(folder / "model.zip") as draft, draft.open("wb") as file:
            standalone(
                self._settings.algo, self._settings.hyperparameters, agent, self._widest, self._best
            ).save(file)
        self._curve.finished = True
        write(folder / "curve.json", self._curve)


def _extractor(scenario: Scenario, settings: Settings, control: Gains) -> dict[str, Any]:
    """The arguments that settle an agent's gains and features."""
    periods = Advantage.usual_periods(scenario, Advantage.usual_price(scenario))
    if isinstance(control, Agent) and not settings.others:
        periods = list(control.features.periods)
    law = control_law(scenario, periods) if settings.others else control_of(scenario, control)
    general, own = bool(settings.others), periods if settings.features > 1 else None
    return {"scenario": scenario, "control": law, "periods": own, "general": general}


class _BetweenUpdates(BaseCallback):
    def __init__(self, action: Callable[[], None]) -> None:
        super().__init__()
        self._action = action

    def _on_rollout_start(self) -> None:
        self._action()

    def _on_step(self) -> bool:
        return True
