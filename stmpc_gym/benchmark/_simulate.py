"""Running one policy alone: for a recorded episode, or for the runtime."""

from os import PathLike, fspath
from typing import Any

from stmpc_gym._catalog.seeds import report_seed
from stmpc_gym._support.errors import InputError, shown, within
from stmpc_gym._support.progress import stage
from stmpc_gym.benchmark._running import Contender, contenders, notes_on_unused
from stmpc_gym.policies import Evaluator, Overrides
from stmpc_gym.scenario import Scenario, ScenarioLike
from stmpc_gym.simulation import Trace

_MAX_VALUES = 50_000_000  # of a trace


def simulate(
    scenario: ScenarioLike, policy: Any = "mpc", *, seed: int = 0, shield: bool = False, control: Any = None
) -> Trace:
    """Run one episode, and record it slot by slot.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        policy: Any one policy that `compare` takes.
        seed: As for `env.reset`.
        shield: Run it behind the shield.
        control: As in `compare`.

    Returns:
        The states, inputs and decisions. `plot()` draws them.

    Example:
        >>> from stmpc_gym.benchmark import simulate
        >>> [decision.wait for decision in simulate("paper-single", "mpc").decisions[:4]]
        [1, 2, 5, 5]
    """
    scenario = Scenario.load(scenario)
    seed = report_seed(seed, 1)
    values_per_slot = sum(loop.states + loop.inputs + 10 for loop in scenario.loops)
    longest = _MAX_VALUES // values_per_slot
    if scenario.horizon > longest:
        raise InputError(f"a trace of this scenario holds at most {longest:,} slots. Shorten the horizon.")

    overrides = Overrides.of(scenario, control, shield or None)
    only = _only(policy, scenario, overrides._replace(insist_on_shield=bool(overrides.shield)))
    with within(f"policy {shown(only.name)}"), stage("running the episode", scenario.horizon) as running:
        trace, chose_inputs = only.evaluator.trace(seed, running.advance)
    _refuse_unused_arguments(only, chose_inputs)
    return trace


def evaluator_of(policy: Any, scenario: ScenarioLike, control: Any = None) -> Evaluator:
    """Adapt one policy, given in any way that `compare` takes."""
    scenario = Scenario.load(scenario)
    only = _only(policy, scenario, Overrides.of(scenario, control, None))
    _refuse_unused_arguments(only, chose_inputs=False)
    return only.evaluator


def _only(policy: Any, scenario: Scenario, overrides: Overrides) -> Contender:
    name = fspath(policy) if isinstance(policy, str | PathLike) else type(policy).__name__
    first, *others = contenders(name, policy, scenario, overrides)
    if others:
        raise InputError(
            f"policy {shown(name)} has {1 + len(others)} training seeds. Name one, such as its folder seed-0."
        )
    return first


def _refuse_unused_arguments(only: Contender, chose_inputs: bool) -> None:
    for note in notes_on_unused([(only.name, only.unused_arguments(chose_inputs))]):
        raise InputError(note)
