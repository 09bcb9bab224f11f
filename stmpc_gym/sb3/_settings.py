"""The hyperparameters of Stable-Baselines3's algorithms: the defaults for a scenario's size, and checks."""

from collections.abc import Mapping, Sequence
from typing import Any

from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN, PPO

from stmpc_gym._support.errors import InputError, one_of, shown
from stmpc_gym._support.values import flag, integer, number, positive, signature_of
from stmpc_gym.scenario import Scenario

ALGORITHMS: dict[str, Any] = {"maskable-ppo": MaskablePPO, "ppo": PPO, "dqn": DQN}
# The other hyperparameters go to the algorithm's constructor.
OWN = ("n_envs", "net_arch", "imitation_steps", "per_wait", "validation_episodes")
_FIXED = ("policy", "env", "seed", "device", "tensorboard_log", "policy_kwargs", "_init_setup_model")


def default_steps(scenarios: Sequence[Scenario]) -> int:
    return 400_000 if len(scenarios) == 1 and len(scenarios[0].loops) <= 3 else 2_000_000


def hyperparameters(
    scenarios: Sequence[Scenario], algo: str, steps: int, overrides: Mapping[str, Any]
) -> dict[str, Any]:
    loops = round(sum(len(scenario.loops) for scenario in scenarios) / len(scenarios))
    real = any(s.is_mismatched for s in scenarios)
    small = loops <= 3 and len(scenarios) == 1
    # A decision's effect on the others lasts for a few rounds of all loops.
    gamma = round(1 - 1 / min(max(10, 4 * loops), 100), 4)
    shared = {"n_envs": 64 if small else 128, "net_arch": [64, 64] if small else [128, 128], "gamma": gamma}
    if algo == "dqn":
        own: dict[str, Any] = {"learning_rate": 1e-3, "batch_size": 256, "buffer_size": 200_000}
        own |= {"learning_starts": 4096, "train_freq": 1, "gradient_steps": 1, "target_update_interval": 4096}
        own |= {"exploration_fraction": 0.2, "exploration_final_eps": 0.02}
    else:
        # The lookahead ignores surprises, so it is no teacher where there are any.
        own = {"imitation_steps": steps // 10 if steps >= 50_000 and not real else 0}
        own |= {"learning_rate": 1e-3, "n_steps": 64, "batch_size": 512 if small else 1024}
        own |= {"n_epochs": 5 if small else 3, "gae_lambda": 0.7 if small else 0.85}
    if algo == "maskable-ppo":
        own["per_wait"] = flag("per_wait", overrides.get("per_wait", real or len(scenarios) > 1))
        if own["per_wait"]:
            own["net_arch"] = [32, 32]
    if len(scenarios) > 1:
        if not own.get("per_wait"):
            raise InputError("an agent for several scenarios needs maskable-ppo, with per_wait.")
        own |= {"n_envs": 256, "batch_size": 2048, "n_epochs": 2, "learning_rate": 3e-4}
        own["imitation_steps"] = min(steps // 2, 600_000) if steps >= 50_000 else 0
    accepted = [name for name in signature_of(ALGORITHMS[algo]).parameters if name not in _FIXED]
    known = [name for name in OWN if name in (*shared, *own, "validation_episodes")] + accepted
    given = {one_of(f"{algo} hyperparameter", key, known): _checked(key, overrides[key]) for key in overrides}
    return shared | own | given


def _checked(key: str, value: Any) -> Any:
    """Stable-Baselines3 checks few of its arguments, and a bad one would fail halfway through a run."""
    if key == "per_wait":
        return flag(key, value)
    if key == "net_arch":
        if not isinstance(value, list | tuple):
            raise InputError(f"net_arch is {shown(value)}, but must list the layers' widths, as in [64, 64].")
        return [integer("a width in net_arch", width, 1, 4096) for width in value]
    if key in ("n_envs", "n_steps", "n_epochs", "buffer_size", "train_freq", "target_update_interval"):
        return integer(key, value, 1, 10**7)
    if key in ("batch_size", "imitation_steps", "learning_starts"):
        return integer(key, value, 2 if key == "batch_size" else 0, 10**9)
    if key in ("gamma", "gae_lambda", "tau") or key.startswith("exploration_"):
        return number(key, value, high=1.0)
    if key in ("learning_rate", "clip_range", "max_grad_norm"):
        return positive(key, value)
    if value is None or isinstance(value, bool | int):
        return value
    return number(key, value)


def rollout_steps(algo: str, hyperparameters: Mapping[str, Any]) -> int:
    """Count the steps between two updates. A run takes a whole number of these."""
    return int(hyperparameters["n_envs"] * hyperparameters["train_freq" if algo == "dqn" else "n_steps"])


def hyperparameters_for_new_run(
    scenarios: Sequence[Scenario], algo: str, steps: int, overrides: Mapping[str, Any]
) -> dict[str, Any]:
    chosen = hyperparameters(scenarios, algo, steps, overrides)
    envs = chosen["n_envs"]
    unit = rollout_steps(algo, chosen)
    imitated = chosen.get("imitation_steps", 0)
    no_update = steps // unit * unit < imitated + unit  # imitation is rounded up to whole rollouts
    if no_update and "n_envs" not in overrides and envs > 1:
        # A short run gets fewer environments rather than more steps than it asked for.
        room = (steps - imitated) // 2 if imitated else steps
        fewer = max(1, envs * room // unit)
        batch = {} if algo == "dqn" else {"batch_size": chosen["n_steps"]}
        return hyperparameters_for_new_run(scenarios, algo, steps, {"n_envs": fewer, **batch, **overrides})
    if steps < unit:
        raise InputError(f"steps is {steps}, but one update takes {unit:,}. Raise it.")
    if imitated > steps - unit:
        raise InputError(
            "imitation_steps count as steps, and leave none for an update. Lower them or raise steps."
        )
    return chosen
