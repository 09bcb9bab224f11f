"""A run's settings, from the arguments, the defaults and a run that is resumed."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from stmpc_gym._formats.runs import Settings, read
from stmpc_gym._support.errors import InputError, one_of, shown
from stmpc_gym._support.storage import versions
from stmpc_gym._support.values import flag, integer, text
from stmpc_gym.sb3 import _hyperparameters
from stmpc_gym.scenario import Scenario

_MAX_STEPS = 2**32 - 1


def rollout_steps(settings: Settings) -> int:
    """The steps between two updates. A run takes a whole number of these."""
    own = settings.hyperparameters
    return int(own["n_envs"] * own["train_freq" if settings.algo == "dqn" else "n_steps"])


def given_settings(algo: Any, steps: Any, seeds: Any, control: Any, shield: Any) -> dict[str, Any]:
    """The settings that the caller gave, checked."""
    given: dict[str, Any] = {}
    if algo is not None:
        given["algo"] = one_of("algorithm", algo, _hyperparameters.ALGORITHMS)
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
    chosen: dict[str, Any] = defaults | {"steps": _hyperparameters.default_steps(scenarios)} | given
    decisions = sum(s.horizon * min(s.channels, len(s.loops) / 2) for s in scenarios)  # per episode, roughly
    own = _hyperparameters.hyperparameters(scenarios, chosen["algo"], chosen["steps"], overrides)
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
        validation_episodes=_validation_episodes(scenarios, chosen["steps"], decisions),
        versions=versions("torch", "stable-baselines3", "sb3-contrib"),
    )
    if settings.steps < rollout_steps(settings):
        # A short run gets fewer environments rather than more steps than it asked for.
        if "n_envs" in overrides or settings.hyperparameters["n_envs"] == len(scenarios):
            raise InputError(
                f"steps is {settings.steps}, but one update takes {rollout_steps(settings):,}. Raise it."
            )
        fewer = len(scenarios) * max(
            1, own["n_envs"] * settings.steps // (rollout_steps(settings) * len(scenarios))
        )
        batch = {} if settings.algo == "dqn" else {"batch_size": settings.hyperparameters["n_steps"]}
        return fresh_settings(scenarios, given, {"n_envs": fewer, **batch, **overrides})
    if settings.hyperparameters.get("imitation_steps", 0) > settings.steps - rollout_steps(settings):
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


def resumed_settings(
    run: Path, scenarios: Sequence[Scenario], given: dict[str, Any], overrides: Mapping[str, Any]
) -> Settings:
    if not (run / "run.json").is_file():
        raise InputError(f"{run} holds no training run to resume. Start one without --resume.")
    settings = read(run / "run.json", Settings)
    stored = [settings.scenario, *settings.others]
    if [Scenario.load(each) for each in stored] != [
        Scenario.load(scenario.to_dict()) for scenario in scenarios
    ]:
        raise InputError(
            f'{run} was trained on another scenario, "{settings.scenario["name"]}", or before a change to it.'
        )
    settings = replace(settings, steps=max(settings.steps, given.get("steps", 0)))
    checked = _hyperparameters.hyperparameters(scenarios, settings.algo, settings.steps, overrides)
    pairs = [(key, value, getattr(settings, key)) for key, value in given.items()]
    for key, value, before in pairs + [
        (key, checked[key], settings.hyperparameters.get(key)) for key in overrides
    ]:
        if value != before:
            raise InputError(
                f"{run} was started with {key} {before}, not {value}. Leave it out, or start a new run."
            )
    return settings
