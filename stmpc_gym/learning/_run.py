"""A training run: its folder and its seeds."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

from stmpc_gym._catalog.ids import ANY_NETWORK
from stmpc_gym._formats.runs import (
    Curve,
    Settings,
    checkpoint_name,
    read,
    seed_folder,
)
from stmpc_gym._support.errors import InputError
from stmpc_gym._support.folders import exclusively, publish
from stmpc_gym._support.progress import following, showing, stage
from stmpc_gym._support.storage import (
    delete_partial_files,
    require_free,
)
from stmpc_gym._support.tables import format_number
from stmpc_gym._support.types import StrPath
from stmpc_gym._support.workers import check_workers, run_jobs
from stmpc_gym.benchmark import is_far_from_linear
from stmpc_gym.learning._folder import NEXT_STEP, ORPHANS, begin, require_checkpoints, working_folder
from stmpc_gym.learning._learner import Gains, learner_of, validated
from stmpc_gym.learning._review import review
from stmpc_gym.learning._settings import fresh_settings, given_settings, resumed_settings
from stmpc_gym.policies import Agent
from stmpc_gym.scenario import Scenario, ScenarioLike
from stmpc_gym.simulation import default_networks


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

    These are the default hyperparameters for up to 3 loops, and in brackets for more. `hyperparameters` also
    takes the algorithm's other numeric arguments.

    - `steps` 400,000 (2,000,000); `n_envs` 64 (128); `net_arch` [64, 64] ([128, 128]), with ReLU.
    - `gamma` 1 - 1 / (4 x loops), from 0.9 to 0.99; `learning_rate` 1e-3, falling linearly to a twentieth.
    - PPO: `n_steps` 64, `batch_size` 512 (1,024), `n_epochs` 5 (3), `gae_lambda` 0.7 (0.85).
      `imitation_steps` is a tenth of the steps, and none under 50,000 steps or with surprises.
    - MaskablePPO: with surprises, `per_wait` is true, and one network of [32, 32] scores each wait in turn.
    - DQN: `batch_size` 256, `buffer_size` 200,000, `target_update_interval` 4,096.
    - Several scenarios: it imitates `adaptive` for half of the steps, up to 600,000, and learns at 3e-4. It
      validates on up to 16 of them.
    - "auction": `steps` 100,000, or 2,000 per loop, and at least 50 per loop. `n_envs` is up to 256, as many
      as leave each 600 steps. `exploration_steps` are the random waits before the first checkpoint: 4,000 to
      20,000 or more, and at most 40 % of the steps. By the `discount` 0.75, a bid counts less for each mean
      wait before it. The `learning_rate` 0.5 is the share of a Newton step in each of the 50 updates of the
      prices.
    - `validation_episodes` is about 200 where gusts or trips make costs vary widely. They are not counted in
      `steps`, and can take several times as many decisions. With 0 there is no curve, and the last checkpoint
      is kept.

    The advantage reward is scaled, and its rare extreme values are compressed. A resumed run meets fresh
    episodes, and DQN refills its replay buffer, so it differs from an unbroken one. A seed whose checkpoint
    is damaged is refused, and keeps its agent. A replacement lies in the subfolder `.stmpc-gym-new-run` until
    it is finished.

    Args:
        scenario: A built-in name, a path or a `Scenario`. A list of several gives an agent for any network,
            and so does "stmpc/AnyNetwork-v1", which stands for its default list.
        out: The run's folder. With `scheduler`, the workers must see it under the same path.
        algo: "maskable-ppo" (default), "ppo" or "dqn" are those of Stable-Baselines3, on the features and the
            advantage reward. "auction" uses only the observation and the costs, and needs no torch.
        steps: Decisions per seed, at most. The default follows the scenario's size.
        seeds: The training seeds. By default 0.
        control: Other gains than the scenario's, by a name from a report, such as "mpc" or "periodic:4".
        shield: Train behind the shield, which needs the gains of "mpc".
        hyperparameters: They replace the defaults above.
        resume: Go on from the last checkpoints. Settings that are left out are the run's, and `steps` may be
            raised.
        overwrite: Replace the run in `out`, once the new one is finished. With `resume`, go on with such a
            replacement.
        jobs: The number of processes to spread the seeds over.
        scheduler: The address of a Dask scheduler to spread them over.
        progress: Report progress on stderr.

    Returns:
        Each seed's best checkpoint. A warning says if its plants run away or diverge in the validation.

    Example:
        >>> from stmpc_gym.learning import train
        >>> (agent,) = train("two-loop", "runs/short", steps=4096)
        >>> agent.control.periods
        (3, 1)
    """
    scenarios = _trainable(scenario)
    check_workers(jobs, scheduler)
    given = given_settings(algo, steps, seeds, control, shield)
    home = Path(out)
    require_free([home / "run.json"], overwrite=True)

    with showing(progress), ExitStack() as lock:
        # Whatever is wrong with the settings shows before a new folder is made.
        is_locked = home.is_dir()
        if is_locked:
            lock.enter_context(exclusively(home))
        run = working_folder(home, resume, overwrite)
        settings, gains = _plan(run, scenarios, given, hyperparameters or {}, resume)
        if not is_locked:
            lock.enter_context(exclusively(home))
            run = working_folder(home, resume, overwrite)  # another writer may have come first

        replaced = begin(home, run, settings, resume)
        _train_seeds(run, scenarios, settings, gains, jobs, scheduler)
        if settings.validation_episodes:
            review(run, validated(scenarios), settings)
        if run != home:
            publish(run, replaced)
        return Agent.load_run(home)


def _trainable(given: Any) -> list[Scenario]:
    sources = given if isinstance(given, list | tuple) else [given]
    if any(isinstance(each, str) and each.removeprefix("stmpc_gym:") == ANY_NETWORK for each in sources[:1]):
        sources = [*default_networks(), *sources[1:]]
    if not sources:
        raise InputError("there is no scenario to train on.")
    scenarios = [Scenario.load(source) for source in sources]
    for scenario in filter(is_far_from_linear, scenarios):
        raise InputError(
            "train learns waits under linear gains, and those cannot swing up the loops of "
            f'"{scenario.name}". '
            "To learn the inputs too, run or copy the script train/swing_up.py."
        )
    return scenarios


def _plan(
    run: Path,
    scenarios: Sequence[Scenario],
    given: dict[str, Any],
    hyperparameters: Mapping[str, Any],
    resume: bool,
) -> tuple[Settings, Gains]:
    """Settle the run's settings and its gains, and build a learner to see that they work."""
    with stage("designing"):
        if resume:
            settings = resumed_settings(run, scenarios, given, hyperparameters)
            require_checkpoints(run, settings)
        else:
            settings = fresh_settings(scenarios, given, hyperparameters)
        learner_class = learner_of(settings.algo)
        with learner_class.alone():
            gains = _stored_gains(run, settings) if resume else settings.control
            learner_class(scenarios, settings, gains, 0)
    return settings, gains


def _train_seeds(
    run: Path,
    scenarios: Sequence[Scenario],
    settings: Settings,
    gains: Gains,
    jobs: int | None,
    scheduler: str | None,
) -> None:
    tasks = [
        partial(_train_seed, run.absolute(), scenarios, settings, gains, seed) for seed in settings.seeds
    ]
    with following(partial(_state, run, settings), settings.steps * len(settings.seeds)):
        list(run_jobs(tasks, jobs, scheduler))


def _stored_gains(run: Path, settings: Settings) -> Gains:
    """Those that the run has learned under. Another release may choose others for its name."""
    for seed in settings.seeds:
        with suppress(InputError):  # this seed has no agent yet
            agent: Agent = Agent.load(seed_folder(run, seed) / "agent.npz")
            return agent
    return settings.control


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
    with learner_class.alone(), exclusively(folder, ORPHANS):
        learner = learner_class(scenarios, settings, gains, seed)
        checkpoint = folder / checkpoint_name(settings)
        if checkpoint.exists():
            try:
                learner.restore(checkpoint)
            except InputError as error:
                raise InputError(f"{error} {NEXT_STEP}") from None
            delete_partial_files(folder)
        learner.run(folder)
