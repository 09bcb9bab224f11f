"""Looking at a finished run's agents on the validation episodes: their flags, and the learning curve."""

from collections.abc import Sequence
from pathlib import Path

from stmpc_gym._catalog.policies import POLICIES
from stmpc_gym._formats.runs import Curve, Settings, read, seed_folder, write
from stmpc_gym._plots.results import learning_curve
from stmpc_gym._plots.style import png
from stmpc_gym._support.errors import warn
from stmpc_gym._support.progress import stage
from stmpc_gym._support.storage import write_bytes
from stmpc_gym.benchmark import Flag, in_words, verdict_on
from stmpc_gym.learning._learner import validation_cost, validation_seeds
from stmpc_gym.policies import Agent, by_name, evaluator_for
from stmpc_gym.scenario import Scenario

_FEW_LOOPS = 100  # for which the baselines take a small part of a run's time


def review(run: Path, scenarios: Sequence[Scenario], settings: Settings) -> None:
    """Add each seed's flags to its curve.json, warn of them, and draw the learning curve."""
    curves = {}
    with stage("scoring the agents and the baselines"):
        for seed in settings.seeds:
            folder = seed_folder(run, seed)
            curve = curves[f"seed {seed}"] = read(folder / "curve.json", Curve)
            curve.flags = _flags(folder / "agent.npz", scenarios, settings)
            write(folder / "curve.json", curve)
        baselines = {
            name: validation_cost([by_name(each, name) for each in scenarios], scenarios, settings)[0]
            for name in _baselines(scenarios)
        }
    title = scenarios[0].name if len(scenarios) == 1 else f"{len(scenarios)} scenarios, geometric mean"
    write_bytes(
        run / "learning-curve.png", png(learning_curve(title, settings, [*curves.values()], baselines))
    )
    for sentence in in_words({name: curve.flags for name, curve in curves.items()}):
        warn(f"in the validation episodes: {sentence}")


def _flags(agent: Path, scenarios: Sequence[Scenario], settings: Settings) -> list[str]:
    flags: list[str] = []
    for scenario in scenarios:
        evaluator = evaluator_for(Agent.load(agent, scenario), scenario)
        flags += verdict_on(evaluator, evaluator.evaluate(validation_seeds(settings))).flags
    return [str(flag) for flag in dict.fromkeys(flags) if flag != Flag.OWN_GAINS]


def _baselines(scenarios: Sequence[Scenario]) -> list[str]:
    """Name the MPC, and the strong baselines that suit the run."""
    if len(scenarios) > 1 or len(scenarios[0].loops) > _FEW_LOOPS:
        return ["mpc", "lookahead"]
    has_surprises = scenarios[0].is_mismatched
    strong = {name: listing for name, listing in POLICIES.items() if listing.strong}
    return [
        "mpc",
        *(name for name, listing in strong.items() if has_surprises or listing.standard != "mismatch"),
    ]
