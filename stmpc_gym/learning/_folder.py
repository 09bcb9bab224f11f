"""The folder of a training run: who may write it, and what may be replaced."""

import shutil
from pathlib import Path

from stmpc_gym._formats.runs import (
    Settings,
    checkpoint_name,
    files_of_run,
    recorded_settings,
    seed_folder,
    write,
)
from stmpc_gym._support.errors import InputError
from stmpc_gym._support.folders import exclusively
from stmpc_gym._support.storage import SCRATCH

ORPHANS = 10.0  # seconds, within which the workers of a killed run let go of their seeds
NEXT_STEP = "Its agent.npz can still be used. To train this seed anew, move its folder away and resume again."


def working_folder(home: Path, resume: bool, overwrite: bool) -> Path:
    """Say where the run is trained.

    One that replaces another is trained beside it, so that the old one is whole until the new one is.
    """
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


def begin(home: Path, run: Path, settings: Settings, resume: bool) -> list[str]:
    """Write run.json in the working folder `run`. Returns the files in `home` that the run replaces."""
    replaced = _recorded_files(home)
    _require_no_other_files(home, settings, replaced)
    earlier = recorded_settings(run)
    for seed in earlier.seeds if earlier else ():
        with exclusively(seed_folder(run, seed), ORPHANS):
            pass
    if run != home and not resume:
        shutil.rmtree(run, ignore_errors=True)
    write(run / "run.json", settings)
    return [path.relative_to(home).as_posix() for path in replaced]


def require_checkpoints(run: Path, settings: Settings) -> None:
    """The checkpoint is written first, so a seed's other files without it mean that it was deleted."""
    name = checkpoint_name(settings)
    for seed in settings.seeds:
        folder = seed_folder(run, seed)
        is_trained = any((folder / each).exists() for each in ("agent.npz", "curve.json", "model.zip"))
        if is_trained and not (folder / name).exists():
            raise InputError(f"{folder} holds an agent, but no {name} to go on from. {NEXT_STEP}")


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
