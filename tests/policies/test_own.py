"""A user's scheduler can do all that ours do."""

import json
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings

from stmpc_gym import InputError, Scenario
from stmpc_gym.benchmark import compare, simulate
from stmpc_gym.design import ScoreTable
from stmpc_gym.policies import Lookup, NoiseAware, Policy, SelfTriggeredMPC, WaitCosts, by_name
from tests.support import any_action, make, play, scenarios


class Greedy(Policy):
    def __init__(self, scenario):
        super().__init__(scenario)
        self.costs = WaitCosts(self.scenario, self.control)

    def choose(self, observations, masks):
        return np.where(masks, self.costs(observations), np.inf).argmin(axis=1)


class Alternating(Policy):
    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        count = np.zeros(len(observation)) if state is None else state
        return (count + (self.layout.decode(observation).sample[:, 0] > 0)).astype(int) % 3, count + 1


def test_greedy_runs_from_python_and_the_command_line(cli):
    cost = compare("two-loop", {"greedy": Greedy("two-loop")})["greedy"].cost
    (row,) = json.loads(cli("benchmark", f"--policy={__name__}:Greedy", "--format=json")[1])["results"]
    assert (row["cost"], row["control"]) == (cost, "scenario")
    assert cost <= 2.45


def test_a_memory_depends_neither_on_batches_nor_on_workers():
    def costs(**options):
        return compare("two-loop", {"mine": Alternating}, **options)["mine"].episode_costs[0]

    together = costs(episodes=300)
    np.testing.assert_array_equal(together, costs(episodes=300, jobs=2))
    np.testing.assert_array_equal(together[270:272], costs(episodes=2, seed=270))


def test_an_override_of_a_lookup_policy_is_not_bypassed():
    def longest(*arguments):
        return np.full(len(arguments[-1]), 14)

    patched = SelfTriggeredMPC("integrator")
    patched.choose = longest
    for sleepy in (type("Sleepy", (SelfTriggeredMPC,), {"choose": longest}), patched):
        assert compare("integrator", {"sleepy": sleepy}, episodes=2)["sleepy"].mean_interval == 15


@given(scenarios())
def test_wait_costs_are_the_advantage_reward(scenario):
    env, costs = make(scenario, reward="advantage"), WaitCosts(scenario, "mpc")
    for observation, _, _, reward, after in play(env, any_action(env, 0))[0]:
        own = costs(observation)
        assert np.isfinite(own).sum() == len(
            scenario.wait_sets[env.unwrapped.layout.decode(observation).loop]
        )
        if not after["elapsed"] or not costs.price:  # otherwise idle slots are charged too
            size = np.abs(own[np.isfinite(own)]).max()
            assert own[scenario.waits.index(after["wait"])] == pytest.approx(-reward, abs=1e-4 * (1 + size))


def test_true_states_are_those_of_the_trace():
    env, policy, trace = make("lossy"), SelfTriggeredMPC("lossy"), simulate("lossy")

    def choose(observation, info):
        for state, recorded in zip(env.unwrapped.true_states(), trace.states, strict=True):
            np.testing.assert_array_equal(state, recorded[info["time"]])
            state[:] = 0  # a copy
        return policy.predict(observation)[0]

    assert len(play(env, choose)[0]) == len(trace.decisions)


@pytest.mark.slow
def test_control_takes_a_policy_and_every_name_in_a_report():
    scenario = Scenario.load("lossy")
    for result in compare(scenario, episodes=2).results:
        policy = by_name(scenario, result.policy)
        for control in (policy, result.control, result.policy):
            tables = gym.make("stmpc/Lossy-v1", control=control).unwrapped.control.tables
            for ours, theirs in zip(tables, policy.control.tables, strict=True):
                np.testing.assert_allclose(ours.L, theirs.L, rtol=1e-6, atol=1e-9)


@pytest.mark.slow
@pytest.mark.usefixtures("rough_tuning")
@settings(max_examples=5)
@given(scenario=scenarios())
@pytest.mark.parametrize("name", ["mpc", "noise-aware", "best-periodic"])
def test_the_exported_file_alone_decides_as_the_policy_does(cli, name, scenario):
    scenario.save("network.toml")
    assert cli("design", "network.toml", "--control", name, "--out", "t.json", "--overwrite")[0] == 0
    loops, trace, heard = json.loads(Path("t.json").read_text())["loops"], simulate(scenario, name), {}
    for decision in trace.decisions:
        table = {key: np.array(value) for key, value in loops[decision.loop].items()}
        states, inputs = trace.states[decision.loop], trace.inputs[decision.loop]
        heard[decision.loop] = last = decision.slot if decision.received else heard[decision.loop]
        x, waits, stale = states[last], table["waits"], table["staleness"]
        for u in inputs[last : decision.slot]:
            x = table["A"] @ x + table["B"] @ u
        age = min(decision.slot - last, len(stale) - 1 - waits[-1])
        scores = (
            table["offset" if decision.slot else "first_offset"] + table["P"] @ x @ x + stale[age + waits]
        )
        best = np.where(np.isin(waits, decision.feasible), scores, np.inf).argmin()
        assert waits[best] == decision.wait
        np.testing.assert_allclose(-table["L"][best] @ x, inputs[decision.slot], atol=1e-8)


def test_a_users_table_runs_like_ours_and_is_checked():
    ours = NoiseAware("two-loop")
    report = compare("two-loop", {"ours": ours, "copy": Lookup("two-loop", ours, ours.scores)}, episodes=20)
    assert report["copy"].cost == report["ours"].cost
    with pytest.raises(InputError, match=r"needs offsets of shape \(5,\)"):
        compare(
            "two-loop", {"x": Lookup("two-loop", "mpc", [ScoreTable(np.zeros(3), np.zeros((3, 1, 1)))] * 2)}
        )


def test_mistakes_in_a_subclass_are_named():
    wide = type("Wide", (Policy,), {"choose": lambda self, observations, masks: masks})
    for policy, message in ((Policy, "must define choose"), (wide, "one action per row")):
        with pytest.raises(InputError, match=message):
            compare("two-loop", {"mine": policy}, episodes=2)


@pytest.mark.skipif(sys.version_info < (3, 14), reason="annotations are evaluated at once before 3.14")
def test_an_annotation_may_name_what_only_a_type_checker_imports():
    namespace = {}
    exec("class Model:\n  def predict(self, seen: Unknown): return seen[:, 0].astype(int)", namespace)
    assert compare("two-loop", {"model": namespace["Model"]()}, episodes=2)["model"].cost > 0
