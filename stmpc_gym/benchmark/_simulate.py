"""One episode, recorded slot by slot."""

from os import PathLike, fspath
from typing import Any

import numpy as np

from stmpc_gym._errors import InputError
from stmpc_gym.benchmark._evaluation import Contender
from stmpc_gym.benchmark._names import by_name
from stmpc_gym.envs import Trace
from stmpc_gym.envs._trace import Recorder
from stmpc_gym.scenario import Scenario
from stmpc_gym.scenario._scenario import ScenarioLike
from stmpc_gym.simulation._batch import Batch
from stmpc_gym.simulation._entries import RESET
from stmpc_gym.simulation._seeds import report_seed

_MAX_VALUES = 50_000_000


def simulate(scenario: ScenarioLike, policy: Any = "mpc", *, seed: int = 0, shield: bool = False) -> Trace:
    """The episode of `env.reset(seed=seed)` under a policy, which is anything that `compare` takes."""
    scenario, seed = Scenario.load(scenario), report_seed(seed, 1)
    longest = _MAX_VALUES // sum(loop.states + loop.inputs + 10 for loop in scenario.loops)
    if scenario.horizon > longest:
        raise InputError(f"a trace of this scenario holds at most {longest:,} slots. Shorten the horizon.")
    name = type(policy).__name__
    if isinstance(policy, str | PathLike):
        policy = by_name(name := fspath(policy), scenario)
    contender = Contender(name, policy[0] if isinstance(policy, list) else policy, scenario, shield)
    seeds = range(seed, seed + 1)
    batch, predict = Batch.seeded(contender.model, seeds, scenario.horizon), contender.predictor(seeds)
    outcome = batch.step(np.array([RESET]))
    recorder = Recorder(scenario, batch, outcome)
    while not outcome.flags[:2].any():
        outcome = batch.step(predict(outcome, np.array([True])))
        recorder.follow(batch, outcome)
    return recorder.trace(batch)
