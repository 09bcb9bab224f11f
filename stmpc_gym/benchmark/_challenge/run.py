"""The program of one run's process: import the entry, train its agent, and score that."""

import os
import sys
import time
import traceback
from dataclasses import replace
from importlib.machinery import SourceFileLoader
from importlib.metadata import packages_distributions
from importlib.util import module_from_spec, spec_from_loader
from pathlib import Path
from typing import Any, cast

import cloudpickle
import msgspec

from stmpc_gym._catalog.ids import ANY_NETWORK
from stmpc_gym._support.errors import InputError, shown
from stmpc_gym._support.storage import versions
from stmpc_gym._support.values import signature_of
from stmpc_gym._support.watch import own_use, watcher
from stmpc_gym._support.workers import end_with
from stmpc_gym.benchmark._challenge.entry import Run, rounded_costs
from stmpc_gym.benchmark._challenge.logbook import VARIABLE, Logbook, Order, Outcome
from stmpc_gym.benchmark._challenge.recorder import Recorder
from stmpc_gym.benchmark._challenge.rounds import TRACKS, Plan
from stmpc_gym.benchmark._challenge.source import files_of_module
from stmpc_gym.benchmark._running import contenders, evaluate
from stmpc_gym.benchmark._verdicts import verdict_on
from stmpc_gym.policies import Agent, Evaluation, Evaluator, WithEnv
from stmpc_gym.scenario import Scenario

_LEARNING_LIBRARIES = {"torch", "jax", "tensorflow", "stable_baselines3", "sb3_contrib"}


class _BrokenRuleError(Exception):
    pass


def main() -> None:
    logbook = Logbook(Path(os.environ[VARIABLE]))
    order = logbook.order()
    end_with(order.referee, whole_group=True)
    try:
        logbook.write("outcome", msgspec.json.encode(_train_and_score(order, logbook)).decode())
    except _BrokenRuleError as error:
        logbook.write("violation", str(error))
    except (Exception, SystemExit) as error:
        logbook.write("error", _traceback_from_the_entry(error, order))


def _train_and_score(order: Order, logbook: Logbook) -> Outcome:
    steps, seed = order.plans[0].steps, order.plans[0].seed
    module = _import(Path(order.entry))
    track = _track_of(module)
    logbook.write("track", track)
    _require_arguments(module.train, order.settings)

    start = time.monotonic()
    policy = module.train(order.env_id, steps, seed, **order.settings)
    seconds = round(time.monotonic() - start, 1)

    logbook.write("scoring", "")
    runs = [_run(policy, plan, order, logbook, seconds) for plan in order.plans]
    _require_known_files(order)
    notes = tuple(_save(policy, logbook.folder / "agent"))
    return Outcome([replace(run, notes=notes) for run in runs], track, _versions(order))


def _run(policy: Any, plan: Plan, order: Order, logbook: Logbook, seconds: float) -> Run:
    """Score the agent on one id."""
    evaluator, evaluation = _score(policy, plan, order)
    gains = _gains(evaluator, evaluation, plan.id)
    trained_under = logbook.gains()
    says_its_gains = isinstance(policy, WithEnv) or hasattr(policy, "control") or evaluator.policy
    if trained_under and gains not in {*trained_under, "own inputs"} and not says_its_gains:
        raise _BrokenRuleError(
            f"it was trained under the gains {', '.join(sorted(trained_under))}, but would be scored under "
            f"{gains}. Return WithEnv(policy, lambda: env), or set the policy's attribute control."
        )
    with own_use():
        flags = verdict_on(evaluator, evaluation).flags

    costs = rounded_costs(evaluation.cost)
    return Run(
        id=plan.id,
        seed=plan.seed,
        decisions=logbook.decisions(),
        seconds=seconds,
        gains=gains,
        diverged=float(evaluation.totals.diverged.mean()),
        cost=sum(costs) / len(costs),
        episode_costs=costs,
        steps=plan.steps,
        flags=flags,
    )


def _import(path: Path) -> Any:
    """Import the entry as a module that the processes which it starts can import too."""
    sys.path.insert(0, str(path.parent))
    is_importable = path.suffix == ".py" and "." not in path.stem and path.stem not in sys.modules
    name = path.stem if is_importable else "stmpc_gym_entry"
    loader = SourceFileLoader(name, str(path))
    spec = spec_from_loader(name, loader)
    assert spec is not None
    module = sys.modules[name] = module_from_spec(spec)
    module.__file__ = str(path)
    if not is_importable:
        cloudpickle.register_pickle_by_value(module)
    exec(loader.source_to_code(path.read_bytes(), str(path)), vars(module))
    return module


def _track_of(module: Any) -> str:
    if not callable(getattr(module, "train", None)):
        raise _BrokenRuleError("an entry must define train(env_id, steps, seed).")
    track = getattr(module, "TRACK", None)
    if track not in TRACKS:
        now = "not set" if track is None else shown(track)
        raise _BrokenRuleError(f'TRACK is {now}, but must be "model-free" or "model-aided".')
    return str(track)


def _require_arguments(train: Any, settings: dict[str, Any]) -> None:
    signature = signature_of(train)
    try:
        signature.bind("env_id", "steps", "seed", **settings)
    except TypeError as error:
        names = ", ".join(["env_id", "steps", "seed", *settings])
        raise _BrokenRuleError(
            f"train({', '.join(signature.parameters)}) cannot take {names}: {error}."
        ) from None


def _score(policy: Any, plan: Plan, order: Order) -> tuple[Evaluator, Evaluation]:
    if policy is None:
        raise _BrokenRuleError("train returned nothing, but must return the policy.")
    agent, *others = contenders(Path(order.entry).stem, policy, Scenario.load(plan.id))
    if others:
        raise _BrokenRuleError(f"train returned {1 + len(others)} policies, but must return one.")
    if agent.evaluator.setting.polling:
        raise _BrokenRuleError("train returned a policy for polling, but the challenge is to book slots.")
    if order.env_id == ANY_NETWORK and not (agent.evaluator.setting.sizes or agent.evaluator.policy):
        raise _BrokenRuleError(
            f"nothing says that its policy takes the observations of {ANY_NETWORK}. Return "
            "WithEnv(policy, lambda: env)."
        )
    recorder = cast(Recorder, watcher())
    recorder.check(agent.evaluator.setting, plan.id)
    (evaluation,) = evaluate([agent], plan.episode_seeds)
    return agent.evaluator, evaluation


def _gains(evaluator: Evaluator, evaluation: Evaluation, env_id: str) -> str:
    """Name the gains that the agent was scored under."""
    recorder = cast(Recorder, watcher())
    return "own inputs" if evaluation.chose_inputs else recorder.name_of(evaluator.setting.control, env_id)


def _require_known_files(order: Order) -> None:
    """A module beside the entry counts toward its digest, which was made from the import statements."""
    folder = Path(order.entry).parent
    known = {folder / name for name in order.files}
    for name, module in list(sys.modules.items()):
        source = str(getattr(module, "__dict__", {}).get("__file__"))
        if not source.startswith(str(folder)):
            continue
        file = Path(source)
        if file in files_of_module(folder, name.partition(".")[0]) and file not in known:
            raise _BrokenRuleError(
                f"it uses {file.name}, which no import statement names, so the digest lacks it. "
                f"Add: import {name}"
            )


def _save(policy: Any, folder: Path) -> list[str]:
    """Keep an agent that can save itself. Returns a note if that fails, which does not void its score."""
    agent = policy.policy if isinstance(policy, WithEnv) else policy
    if isinstance(agent, type) or not callable(getattr(agent, "save", None)):
        return []
    folder.mkdir()
    try:
        # Other libraries add their own ending.
        agent.save(str(folder / ("agent.npz" if isinstance(agent, Agent) else "agent")))
    except Exception as error:
        return [f"The agent could not be saved: {shown(error)}."]
    return []


def _versions(order: Order) -> dict[str, str]:
    """List our versions, and those of the packages that the entry imports or that do its training."""
    loaded = (set(order.packages) | _LEARNING_LIBRARIES) & sys.modules.keys()
    others = loaded - sys.stdlib_module_names - {"stmpc_gym", "numpy", "gymnasium"}
    owners = packages_distributions() if others else {}  # which is slow
    return versions(*sorted({owner.replace("_", "-") for name in others for owner in owners.get(name, ())}))


def _traceback_from_the_entry(error: BaseException, order: Order) -> str:
    """Leave out our own frames, unless the fault may be ours."""
    report = traceback.TracebackException.from_exception(error)
    entry_frames = [index for index, frame in enumerate(report.stack) if frame.filename == order.entry]
    if entry_frames:
        del report.stack[: entry_frames[0]]
    elif isinstance(error, SyntaxError | InputError):
        report.stack.clear()
    return "".join(report.format()).rstrip()


if __name__ == "__main__":
    main()
