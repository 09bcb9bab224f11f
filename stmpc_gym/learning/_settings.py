"""A run's settings: from the arguments, the algorithm's defaults, or a run that is resumed."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from stmpc_gym._formats.runs import Settings, read
from stmpc_gym._support.errors import InputError, one_of, shown, within
from stmpc_gym._support.storage import versions
from stmpc_gym._support.values import flag, integer, text
from stmpc_gym.design import SHARED, with_gains_stated
from stmpc_gym.learning._learner import ALGORITHMS, learner_of, validated
from stmpc_gym.scenario import Scenario, other_episodes

_MAX_STEPS = 2**32 - 1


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
        raise InputError("an agent for several scenarios has each one's gains. Leave out control and shield.")
    control = "mpc" if given.get("shield") else SHARED
    defaults = {"algo": "maskable-ppo", "seeds": [0], "control": control, "shield": False}
    chosen: dict[str, Any] = defaults | given
    learner = learner_of(chosen["algo"])
    steps = chosen.setdefault("steps", learner.default_steps(scenarios))
    overrides, validation = _split(overrides)
    hyperparameters = learner.hyperparameters_for_new_run(scenarios, chosen["algo"], steps, overrides)
    return Settings(
        **chosen,
        scenario=with_gains_stated(scenarios[0]).to_dict(),
        others=[with_gains_stated(scenario).to_dict() for scenario in scenarios[1:]],
        hyperparameters=hyperparameters | validation,
        validation_episodes=validation.get(
            "validation_episodes", _validation_episodes(validated(scenarios), steps)
        ),
        versions=versions(*learner.PACKAGES),
    )


def _split(overrides: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, int]]:
    """Set the algorithm's hyperparameters apart from the one that belongs to the run."""
    others = dict(overrides)
    if "validation_episodes" not in others:
        return others, {}
    episodes = others.pop("validation_episodes")
    if episodes != 0:  # one episode would give no interval
        episodes = integer("validation_episodes (or 0 for none)", episodes, 2, 10**6)
    return others, {"validation_episodes": int(episodes)}


def _validation_episodes(scenarios: Sequence[Scenario], steps: int) -> int:
    """In proportion to the run, but enough to choose a checkpoint by.

    Gusts and trips make costs vary widely.
    """
    decisions = sum(s.horizon * min(s.channels, len(s.loops) / 2) for s in scenarios)  # per episode, roughly
    fewest = 200 if any(scenario.is_mismatched for scenario in scenarios) else 32
    affordable = min(3 * steps, 300_000) / decisions
    return max(4, int(min(fewest, affordable)), int(min(steps / 40, 200_000) / decisions))


def _is_stored_as(scenario: Scenario, stored: dict[str, Any]) -> bool:
    """Up to rounding, which differs between machines and releases."""
    now, then = Scenario.load(scenario.to_dict()), Scenario.load(stored)
    if now.horizon != then.horizon or other_episodes(now, then):
        return False
    periods = [(a.terminal_period, b.terminal_period) for a, b in zip(now.loops, then.loops, strict=True)]
    return all(a == b for a, b in periods if a and b)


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
    with within(str(run / "run.json")):
        learner = learner_of(one_of("algorithm", settings.algo, ALGORITHMS))
    others, validation = _split(overrides)
    checked = learner.hyperparameters(scenarios, settings.algo, settings.steps, others) | validation
    pairs = [(key, value, getattr(settings, key)) for key, value in given.items()]
    pairs += [(key, checked[key], settings.hyperparameters.get(key)) for key in overrides]
    for key, value, before in pairs:
        if value != before:
            raise InputError(
                f"{run} was started with {key} {before}, not {value}. Leave it out, or start a new run."
            )
    return settings
