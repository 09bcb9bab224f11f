"""Stable-Baselines3: a native VecEnv, and the export of models. Needs the `train` extra."""

from importlib.util import find_spec as _find_spec

if not all(map(_find_spec, ("torch", "stable_baselines3", "sb3_contrib", "tensorboard"))):
    raise ModuleNotFoundError(
        "training needs Stable-Baselines3, which comes with the extra stmpc-gym[train]. "
        'In the source folder, run: pip install ".[train]"',
        name="stable_baselines3",
    )

from stmpc_gym.sb3._models import export
from stmpc_gym.sb3._vec_env import make_vec_env

__all__ = ["export", "make_vec_env"]
