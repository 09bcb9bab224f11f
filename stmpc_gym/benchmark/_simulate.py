"""One episode, recorded slot by slot."""

from os import PathLike, fspath
from typing import Any

from stmpc_gym._support.errors import InputError, shown, warn, within
from stmpc_gym._support.seeds import report_seed
from stmpc_gym.benchmark._contenders import NOT_APPLIED, Contender
from stmpc_gym.benchmark._models import Assumed
from stmpc_gym.benchmark._names import resolve
from stmpc_gym.policies import Runner
from stmpc_gym.scenario import Scenario, ScenarioLike
from stmpc_gym.simulation import Trace

_MAX_VALUES = 50_000_000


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
    scenario, seed = Scenario.load(scenario), report_seed(seed, 1)
    longest = _MAX_VALUES // sum(loop.states + loop.inputs + 10 for loop in scenario.loops)
    if scenario.horizon > longest:
        raise InputError(f"a trace of this scenario holds at most {longest:,} slots. Shorten the horizon.")
    name = fspath(policy) if isinstance(policy, str | PathLike) else type(policy).__name__
    contender = _contender(name, policy, scenario, Assumed.of(scenario, control, shield or None))
    with within(f"policy {shown(name)}"):
        trace = (runner := Runner(contender.policy, scenario, shield)).trace(seed)
    if not runner.chose_inputs and (assumption := getattr(contender.policy, "assumption", "")):
        warn(f"policy {shown(name)} is {assumption}.")
    if "control" in contender.unused or (runner.chose_inputs and control is not None):
        warn(NOT_APPLIED["control"].format(name))
    return trace


def runner_of(policy: Any, scenario: Scenario, control: Any = None) -> Runner:
    """Of one policy, given in any way that `compare` takes."""
    name = fspath(policy) if isinstance(policy, str | PathLike) else type(policy).__name__
    contender = _contender(name, policy, scenario, Assumed.of(scenario, control, None))
    if contender.unused:
        warn(NOT_APPLIED["control"].format(name))
    return contender.runner


def _contender(name: str, policy: Any, scenario: Scenario, assumed: Assumed) -> Contender:
    if not (policies := resolve(policy, scenario)):
        raise InputError("policy is an empty list.")
    if len(policies) > 1:
        warn(f"policy {shown(name)} has {len(policies)} training seeds, and only the first is run.")
    return Contender(name, policies[0], scenario, assumed)
