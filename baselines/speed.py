"""Speed, as ratios measured in one run: python baselines/speed.py [WORD ...] (needs the `train` extra).

With words, only the rows that hold one of them are measured.
"""

import os
import runpy
import shutil
import subprocess
import sys
import tempfile
import time
import timeit
import tracemalloc
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import Any
from unittest import mock

import daqp
import gymnasium as gym
import numpy as np
import torch
from sb3_contrib import MaskablePPO

from stmpc_gym import Scenario
from stmpc_gym._catalog.ids import ANY_NETWORK
from stmpc_gym.benchmark import WithEnv, compare
from stmpc_gym.learning import train
from stmpc_gym.policies import Agent, by_name, evaluator_for
from stmpc_gym.sb3 import make_vec_env
from stmpc_gym.scenario import hard_scenario, random_scenario

Task = Callable[[], Any]
TABLE = "-m", "stmpc_gym", "benchmark"
PRACTICE = "stmpc/Practice01-v1"
POLLED = ("two-loop", "congested", "gusty", "balance", "fragile")
POLLING_ROWS = ("polled", "polled:predict", "event-triggered", "event-triggered:predict")
MANY = f"""
import gymnasium as gym
env = gym.make_vec("stmpc_gym:{ANY_NETWORK}", 256)
env.reset(seed=0), env.reset(seed=256)  # so it has met all its networks
env.step(env.action_space.sample())
print(int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 2**20)  # ru_maxrss is inherited
"""
STEPS = 500_000  # of a training run


def time_ratio(task: Task, beside: Task, rounds: int, warm_up: bool = True) -> float:
    """The median ratio of their times. They take turns, so a busy machine slows both."""
    ratios = []
    for _ in range(warm_up + rounds):
        start = time.perf_counter()
        task()
        middle = time.perf_counter()
        beside()
        ratios.append((middle - start) / (time.perf_counter() - middle))
    return float(np.median(ratios[warm_up:]))  # warming up compiles, designs and tunes


def python(*arguments: str, cache: Path | None = None) -> Task:
    """A new process, with Python's own bytecode kept as usual. Without a `cache`, it gets an empty one."""

    def task() -> bytes:
        with tempfile.TemporaryDirectory() as empty:
            own = {"NUMBA_CACHE_DIR": str(cache or empty), "PYTHONDONTWRITEBYTECODE": ""}
            command = [sys.executable, *arguments]
            return subprocess.run(command, env=os.environ | own, capture_output=True, check=True).stdout

    return task


def untuned(*arguments: str, cache: Path) -> Task:
    """A new process that finds the kernel compiled, and nothing tuned."""

    def task() -> None:
        shutil.rmtree(cache / "stmpc-gym", ignore_errors=True)
        python(*arguments, cache=cache)()

    return task


def some_actions(space: Any, *shape: int) -> np.ndarray:
    choices = space.nvec if space.shape else space.n
    return np.random.default_rng(0).integers(choices, size=shape + space.shape)


def single_steps(env_id: str, steps: int = 20_000, render_mode: str | None = None, **options: Any) -> Task:
    env: Any = gym.make(env_id, render_mode=render_mode, **options)
    actions = some_actions(env.action_space, steps).tolist()

    def task() -> None:
        env.reset(seed=0)
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if render_mode:
                env.render()
            if terminated or truncated:
                env.reset()

    return task


def frames(task: str) -> Task:
    return single_steps(f"stmpc/{task}-v2", 100, "rgb_array")


def vector_steps(env_id: str, steps: int = 1000, size: int = 1024, **options: Any) -> Task:
    env: Any = gym.make_vec(env_id, size, **options)
    actions = some_actions(env.single_action_space, steps, size)
    env.reset(seed=size)  # with the next line, 256 of AnyNetwork-v1 have met all their networks
    env.reset(seed=0)

    def task() -> None:
        for row in actions:
            env.step(row)

    return task


def on_all_cores() -> float:
    steps = vector_steps("stmpc/Balance-v2", 200)

    def on_one() -> None:
        with mock.patch("stmpc_gym._support.threads.free_cores", lambda: 1):
            steps()

    return time_ratio(on_one, steps, 5)


def polled_steps(steps: Callable[..., Task], names: tuple[str, ...]) -> float:
    """The least ratio of steps per second, over these scenarios and both actuators."""
    ratios = []
    for name, actuator in product(names, ("hold", "predict")):
        polled = steps("stmpc/Polling-v2", scenario=name, actuator=actuator)
        ratios.append(time_ratio(steps("stmpc/Network-v2", scenario=name), polled, 7))
    return min(ratios)


def polled_rows(scenario: Scenario, folder: Path) -> float:
    """What four rows add to a table, tuning included, over what lookahead adds."""

    def seconds(*names: str) -> float:
        flags = [word for name in ("mpc", *names) for word in ("--policy", name)]
        task = untuned(*TABLE, str(source), *flags, cache=folder)
        task()
        return min(timeit.repeat(task, number=1, repeat=3))

    scenario.save(source := folder / "polled.json")
    base = seconds()
    return (seconds(*POLLING_ROWS) - base) / (seconds("lookahead") - base)


def congested(*policies: str) -> Task:
    return lambda: compare("congested", policies, episodes=500)


def on_new_networks(name: str) -> Task:
    policies = [by_name(random_scenario(seed), name) for seed in range(500, 508)]
    return lambda: [compare(policy.scenario, {name: policy}, episodes=100) for policy in policies]


def rollouts(horizon: int = 10_000, size: int = 1) -> Task:
    """The whole of `compare` on one thread, on `size` times the loops and channels of two-loop."""
    usual = Scenario.load("two-loop")
    loops = tuple(replace(loop, count=size) for loop in usual.loops)
    scenario = replace(usual, loops=loops, channels=size, horizon=horizon)
    return lambda: compare(scenario, ["mpc"], episodes=100, jobs=1)


def in_own_env(size: int = 256, episodes: int = 2048) -> float:
    """The whole of `compare`, against stepping the same episodes with a small neural network."""
    env: Any = gym.wrappers.vector.NormalizeObservation(gym.make_vec("stmpc/Congested-v2", size))
    generator = np.random.default_rng(0)
    shapes = (env.single_observation_space.shape[0], 64), (64, env.single_action_space.n)
    first, second = (generator.normal(size=shape).astype(np.float32) for shape in shapes)
    env.reset(seed=0)
    env.update_running_mean = False

    def policy(observations: np.ndarray, infos: dict[str, Any]) -> np.ndarray:
        return np.where(infos["action_mask"], np.maximum(observations @ first, 0) @ second, -np.inf).argmax(
            axis=1
        )

    def by_hand() -> None:
        for seed in range(0, episodes, size):
            (observations, infos), running = env.reset(seed=seed), np.ones(size, dtype=bool)
            while running.any():
                observations, _, terminated, _, infos = env.step(policy(observations, infos))
                running &= ~terminated

    return time_ratio(
        lambda: compare("congested", {"p": WithEnv(policy, lambda: env)}, episodes=episodes), by_hand, 7
    )


def constrained_decision() -> float:
    """The mean decision on the drones from 5 m, over the mean bare solve of the programmes that it poses."""
    scenario = runpy.run_path(str(Path(__file__).with_name("limits.py")))["drones"](5)
    evaluator = evaluator_for(by_name(scenario, "constrained"), scenario)
    with mock.patch("daqp.solve", wraps=daqp.solve) as solve:
        decisions = evaluator.run(range(20)).totals.decisions.sum()
    programmes = [call.args for call in solve.call_args_list]
    ratio = time_ratio(
        lambda: evaluator.run(range(20)), lambda: [daqp.solve(*each) for each in programmes], 5
    )
    return float(ratio * len(programmes) / decisions)


def training(folder: Path) -> float:
    settings = {"n_steps": 64, "batch_size": 1024, "n_epochs": 3, "gae_lambda": 0.85, "gamma": 0.9688}

    def ours() -> None:
        train(
            "congested", folder / "run", steps=STEPS, hyperparameters={"imitation_steps": 0}, overwrite=True
        )

    def bare() -> None:
        network = {"net_arch": [128, 128], "activation_fn": torch.nn.ReLU}
        env = make_vec_env("congested", 128)
        MaskablePPO("MlpPolicy", env, learning_rate=1e-3, policy_kwargs=network, **settings).learn(STEPS)  # type: ignore[arg-type]

    return time_ratio(ours, bare, 1)


def auction(folder: Path) -> Agent:
    settings = {"hyperparameters": {"validation_episodes": 0}, "overwrite": True}
    return train(PRACTICE, folder / "auction", algo="auction", steps=100_000, **settings)[0]  # type: ignore[arg-type]


def auction_scoring(folder: Path) -> float:
    agent = auction(folder)
    return time_ratio(
        lambda: compare(PRACTICE, {"auction": agent}, episodes=200),
        lambda: compare(PRACTICE, ["lookahead"], episodes=200),
        3,
    )


def default_table(scenario: Scenario, folder: Path) -> Task:
    scenario.save(path := folder / f"{scenario.name}-{len(scenario.loops)}.json")
    return untuned(*TABLE, str(path), cache=folder)


def peak_memory(task: Task) -> int:
    """The kernel allocates nothing itself, so tracemalloc sees all of it."""
    task()
    tracemalloc.start()
    task()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def rows(folder: Path) -> dict[str, Callable[[], float]]:
    imports = python("-c", "import numba, scipy.linalg, gymnasium")
    random_scenario(6000, 8, 1).save(network := folder / "network.json")
    make = f"import gymnasium as g; g.make('stmpc_gym:stmpc/Network-v2', scenario={str(network)!r}).reset()"
    compile_all = (
        "import stmpc_gym.benchmark as b, stmpc_gym.policies as p, gymnasium as g; b.compare('congested');"
        "b.compare('balance', episodes=2);"
        "p.SelfTriggeredMPC('two-loop').predict(g.make('stmpc/TwoLoop-v2').reset()[0])"
    )

    def worst(loops: int, channels: int, seeds: range, rounds: int) -> float:
        tables = [default_table(random_scenario(seed, loops, channels), folder) for seed in seeds]
        python("-c", compile_all, cache=folder)()
        return max(time_ratio(table, imports, rounds, warm_up=False) for table in tables)

    @cache
    def on_hard_networks() -> list[float]:
        tables = [default_table(hard_scenario(seed), folder) for seed in range(6000, 6012)]
        python("-c", compile_all, cache=folder)()
        return [time_ratio(table, imports, 1, warm_up=False) for table in tables]

    return {
        "`stmpc-gym benchmark` | time, over the imports": lambda: time_ratio(
            python(*TABLE, cache=folder), imports, 7
        ),
        "the same with an empty cache | time, over the imports": lambda: time_ratio(
            python(*TABLE), imports, 3
        ),
        "untuned: the table, worst of 6 random networks of 8 loops | time, over the imports": lambda: worst(
            8, 1, range(6000, 6006), 3
        ),
        "untuned: the table for `balance` | time, over the imports": lambda: time_ratio(
            untuned(*TABLE, "balance", cache=folder), imports, 3
        ),
        "untuned: the table, median of 12 draws of `hard_scenario` | time, over the imports": lambda: float(
            np.median(on_hard_networks())
        ),
        "untuned: the table, worst of those 12 | time, over the imports": lambda: max(on_hard_networks()),
        "untuned: the table, worst of 3 of 100 loops on 20 channels | time, over the imports": lambda: worst(
            100, 20, range(6000, 6003), 1
        ),
        "untuned: the table for 1,000 loops on 200 channels | time, over the imports": lambda: worst(
            1000, 200, range(6000, 6001), 1
        ),
        "untuned: `gym.make` and `reset` on 8 random loops | time, over the imports": lambda: time_ratio(
            untuned("-c", make, cache=folder), imports, 3
        ),
        "`learned`, 500 episodes of `congested` | time, over `mpc`'s": lambda: time_ratio(
            congested("learned"), congested("mpc"), 9
        ),
        "`lookahead`, the same | time, over `mpc`'s": lambda: time_ratio(
            congested("lookahead"), congested("mpc"), 9
        ),
        "`general`, built, on 8 random networks | time, over `lookahead`'s": lambda: time_ratio(
            on_new_networks("general"), on_new_networks("lookahead"), 3
        ),
        "`WithEnv`, 2,048 episodes in 256 of `Congested-v2` | time, over stepping them by hand": in_own_env,
        "`constrained`, a decision on the drones from 5 m | time, over a bare solve": constrained_decision,
        "`train` on `congested`, no imitation | time, over bare MaskablePPO's": lambda: training(folder),
        "an agent of `auction`, 200 episodes of `Practice01-v1` | time, over `lookahead`'s": lambda: (
            auction_scoring(folder)
        ),
        "`TwoLoop-v2` | steps per second, over CartPole's": lambda: time_ratio(
            single_steps("CartPole-v1"), single_steps("stmpc/TwoLoop-v2"), 15
        ),
        "`Balance-v2` | steps per second, over CartPole's": lambda: time_ratio(
            single_steps("CartPole-v1"), single_steps("stmpc/Balance-v2"), 15
        ),
        "`make_vec`, 1,024 of `TwoLoop-v2` | steps per second, over CartPole's": lambda: time_ratio(
            vector_steps("CartPole-v1"), vector_steps("stmpc/TwoLoop-v2"), 15
        ),
        "`make_vec`, 1,024 of `Balance-v2` | steps per second, over those on one core": on_all_cores,
        "`Practice03-v1` with the features | time of a step, over one without": lambda: time_ratio(
            single_steps("stmpc/Practice03-v1", observation="features"),
            single_steps("stmpc/Practice03-v1"),
            7,
        ),
        "256 of `AnyNetwork-v1` | steps per second, over 256 of `Practice03-v1`": lambda: time_ratio(
            vector_steps("stmpc/Practice03-v1", size=256), vector_steps(ANY_NETWORK, size=256), 7
        ),
        "`AnyNetwork-v1`, a second run that meets all 512 | time, over the imports": lambda: time_ratio(
            python("-c", MANY, cache=folder), imports, 3
        ),
        "`AnyNetwork-v1` with those | peak memory in GiB": lambda: float(python("-c", MANY, cache=folder)()),
        "`Polling-v2`, worst of 5 tasks and both actuators | steps per second, over `Network-v2`'s": lambda: (
            polled_steps(single_steps, POLLED)
        ),
        "`Polling-v2`, the same with 1,024 in `make_vec` | steps per second, over `Network-v2`'s": lambda: (
            polled_steps(partial(vector_steps, steps=200), POLLED)
        ),
        "four rows of polling, 500 episodes of `congested` | time, over `lookahead`'s": lambda: time_ratio(
            congested(*POLLING_ROWS), congested("lookahead"), 9
        ),
        "untuned: four rows of polling on 8 random loops | time added, over `lookahead`'s": lambda: (
            polled_rows(random_scenario(6000, 8, 1), folder)
        ),
        "`Balance-v2`, rendered | frames per second": lambda: (
            100 * time_ratio(lambda: time.sleep(1), frames("Balance"), 3)
        ),
        "`TwoLoop-v2`, rendered | frames per second, over `Balance-v2`'s": lambda: time_ratio(
            frames("Balance"), frames("TwoLoop"), 3
        ),
        "`Gusty-v2`, rendered | frames per second, over `Balance-v2`'s": lambda: time_ratio(
            frames("Balance"), frames("Gusty"), 3
        ),
        "`mpc`, 10 x the loops and channels | time, over the usual size": lambda: time_ratio(
            rollouts(size=10), rollouts(), 7
        ),
        "`mpc`, 10 x the horizon | peak memory, over the usual size": lambda: (
            peak_memory(rollouts(horizon=100_000)) / peak_memory(rollouts())
        ),
    }


if __name__ == "__main__":
    torch.set_num_threads(1)
    print("| path | ratio | measured |\n| --- | --- | ---: |")
    with tempfile.TemporaryDirectory() as scratch:
        for row, measure in rows(Path(scratch)).items():
            if not sys.argv[1:] or any(word in row for word in sys.argv[1:]):
                print(f"| {row} | {measure():.3g} |", flush=True)
