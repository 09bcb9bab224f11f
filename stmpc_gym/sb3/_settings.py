"""A run's settings: from the arguments, the defaults for a scenario's size, or a run that is resumed."""

import inspect
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from msgspec.structs import replace
from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN, PPO

from stmpc_gym._formats.runs import Settings, read
from stmpc_gym._support.errors import InputError, one_of, shown
from stmpc_gym._support.storage import versions
from stmpc_gym._support.values import flag, integer, number, positive, text
from stmpc_gym.scenario import Scenario, other_episodes

ALGORITHMS: dict[str, Any] = {"maskable-ppo": MaskablePPO, "ppo": PPO, "dqn": DQN}
# The other hyperparameters go to the algorithm's constructor.
OWN = ("n_envs", "net_arch", "imitation_steps", "per_wait", "validation_episodes")
_FIXED = ("policy", "env", "seed", "device", "tensorboard_log", "policy_kwargs", "_init_setup_model")
_MAX_STEPS = 2**32 - 1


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
            own["net_arch"] = [32, 32] if len(scenarios) == 1 else [24, 16]
    if len(scenarios) > 1:
        if not own.get("per_wait"):
            raise InputError("an agent for several scenarios needs maskable-ppo, with per_wait.")
        own["n_envs"] = len(scenarios) * -(-256 // len(scenarios))
        # Each scenario has few episodes in an update, and large steps undo what was imitated.
        own |= {"imitation_steps": 5 * own["imitation_steps"], "learning_rate": 2e-4}
    accepted = [name for name in inspect.signature(ALGORITHMS[algo]).parameters if name not in _FIXED]
    known = [name for name in OWN if name in (*shared, *own, "validation_episodes")] + accepted
    given = {one_of(f"{algo} hyperparameter", key, known): _checked(key, overrides[key]) for key in overrides}
    return shared | own | given


def _checked(key: str, value: Any) -> Any:
    """Stable-Baselines3 checks few of its arguments, and a bad one would fail halfway through a run."""
    if key == "per_wait":
        return flag(key, value)
    if key == "validation_episodes":  # one episode would give no interval
        return 0 if value == 0 else integer(f"{key} (or 0 for none)", value, 2, 10**6)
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


def rollout_steps(settings: Settings) -> int:
    """The steps between two updates. A run takes a whole number of these."""
    own = settings.hyperparameters
    return int(own["n_envs"] * own["train_freq" if settings.algo == "dqn" else "n_steps"])


def given_settings(algo: Any, steps: Any, seeds: Any, control: Any, shield: Any) -> dict[str, Any]:
    """The settings that the caller gave, checked."""
    given: dict[str, Any] = {}
    if algo is not None:
        given["algo"] = one_of("algorithm", algo, ALGORITHMS)
    if steps is not None:
        given["steps"] = integer("steps", steps, 1, _MAX_STEPS)
    if seeds is not None:
        given["seeds"] = [
            integer("seed", s, 0, 2**31) for s in (seeds if isinstance(seeds, Iterable) else [seeds])
        ]
        if not given["seeds"] or len(set(given["seeds"])) < len(given["seeds"]):
            raise InputError(f"seeds is {shown(seeds)}, but must list at least one seed, each once.")
    if control is not None:
        given["control"] = text("control", control)  # a name, which run.json can hold
    if shield is not None:
        given["shield"] = flag("shield", shield)
    return given


def fresh_settings(
    scenarios: Sequence[Scenario], given: dict[str, Any], overrides: Mapping[str, Any]
) -> Settings:
    if len(scenarios) > 1 and (given.get("shield") or "control" in given):
        raise InputError(
            "an agent for several scenarios chooses its own gains. Leave out control and shield."
        )
    control = "mpc" if len(scenarios) == 1 else "general"
    defaults = {"algo": "maskable-ppo", "seeds": [0], "control": control, "shield": False}
    chosen: dict[str, Any] = defaults | {"steps": default_steps(scenarios)} | given
    decisions = sum(s.horizon * min(s.channels, len(s.loops) / 2) for s in scenarios)  # per episode, roughly
    own = hyperparameters(scenarios, chosen["algo"], chosen["steps"], overrides)
    if own["n_envs"] % len(scenarios):
        raise InputError(
            f"n_envs is {own['n_envs']}, but must be a multiple of the {len(scenarios)} scenarios."
        )
    settings = Settings(
        **chosen,
        scenario=scenarios[0].to_dict(),
        others=[scenario.to_dict() for scenario in scenarios[1:]],
        features=2,
        hyperparameters=own,
        validation_episodes=own.get(
            "validation_episodes", _validation_episodes(scenarios, chosen["steps"], decisions)
        ),
        versions=versions("torch", "stable-baselines3", "sb3-contrib"),
    )
    steps, unit, imitated = settings.steps, rollout_steps(settings), own.get("imitation_steps", 0)
    no_update = steps // unit * unit < imitated + unit  # imitation is rounded up to whole rollouts
    if no_update and "n_envs" not in overrides and own["n_envs"] > len(scenarios):
        # A short run gets fewer environments rather than more steps than it asked for.
        room = (steps - imitated) // 2 if imitated else steps
        fewer = len(scenarios) * max(1, own["n_envs"] * room // (unit * len(scenarios)))
        batch = {} if settings.algo == "dqn" else {"batch_size": own["n_steps"]}
        return fresh_settings(scenarios, given, {"n_envs": fewer, **batch, **overrides})
    if steps < unit:
        raise InputError(f"steps is {steps}, but one update takes {unit:,}. Raise it.")
    if imitated > steps - unit:
        raise InputError(
            "imitation_steps count as steps, and leave none for an update. Lower them or raise steps."
        )
    return settings


def _validation_episodes(scenarios: Sequence[Scenario], steps: int, decisions: float) -> int:
    """In proportion to the run, but enough to choose a checkpoint by.

    Gusts and trips make costs vary widely.
    """
    fewest = 200 if any(scenario.is_mismatched for scenario in scenarios) else 32
    affordable = min(3 * steps, 300_000) / decisions
    return max(4, int(min(fewest, affordable)), int(min(steps / 40, 200_000) / decisions))


def _is_stored_as(scenario: Scenario, stored: dict[str, Any]) -> bool:
    """Up to rounding, which differs between machines and releases."""
    now, then = Scenario.load(scenario.to_dict()), Scenario.load(stored)
    return now.horizon == then.horizon and not other_episodes(now, then)


def resumed_settings(
    run: Path, scenarios: Sequence[Scenario], given: dict[str, Any], overrides: Mapping[str, Any]
) -> Settings:
    if not (run / "run.json").is_file():
        raise InputError(f"{run} holds no training run to resume. Start one without --resume.")
    settings = read(run / "run.json", Settings)
    stored = [settings.scenario, *settings.others]
    if len(stored) != len(scenarios) or not all(map(_is_stored_as, scenarios, stored)):
        raise InputError(
            f'{run} was trained on another scenario, "{settings.scenario["name"]}", or before a change to it.'
        )
    settings = replace(settings, steps=max(settings.steps, given.get("steps", 0)))
    checked = hyperparameters(scenarios, settings.algo, settings.steps, overrides)
    pairs = [(key, value, getattr(settings, key)) for key, value in given.items()]
    for key, value, before in pairs + [
        (key, checked[key], settings.hyperparameters.get(key)) for key in overrides
    ]:
        if value != before:
            raise InputError(
                f"{run} was started with {key} {before}, not {value}. Leave it out, or start a new run."
            )
    return settings
