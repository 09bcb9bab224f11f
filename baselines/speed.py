"""Speed, as ratios measured in one run: python baselines/speed.py (needs the `train` extra)."""

import time
import tracemalloc
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from sb3_contrib import MaskablePPO
from sb3_contrib.ppo_mask import ppo_mask

from stmpc_gym import Scenario
from stmpc_gym.benchmark import compare
from stmpc_gym.policies import SelfTriggeredMPC
from stmpc_gym.sb3 import make_vec_env

Task = Callable[[], object]
TWO_LOOP = Scenario.load("two-loop")


def time_ratio(task: Task, beside: Task, rounds: int = 15) -> float:
    """The median ratio of their times. They take turns, so a busy machine slows both."""
    ratios = []
    for _ in range(1 + rounds):
        start = time.perf_counter()
        task()
        middle = time.perf_counter()
        beside()
        ratios.append((middle - start) / (time.perf_counter() - middle))
    return float(np.median(ratios[1:]))  # the first round compiles


def single_steps(env_id: str) -> Task:
    env: Any = gym.make(env_id)
    actions = np.random.default_rng(0).integers(env.action_space.n, size=20_000).tolist()

    def task() -> None:
        env.reset(seed=0)
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    return task


def vector_steps(env_id: str) -> Task:
    env: Any = gym.make_vec(env_id, 1024)
    actions = np.random.default_rng(0).integers(env.single_action_space.n, size=(1000, 1024))
    env.reset(seed=0)

    def task() -> None:
        for row in actions:
            env.step(row)

    return task


def mpc(horizon: int = 10_000, episodes: int = 100, size: int = 1, jobs: int | None = 1) -> Task:
    """The whole of `compare`, statistics included, on `size` times the loops and channels."""
    loops = [replace(loop, count=size) for loop in TWO_LOOP.loops]
    scenario = replace(TWO_LOOP, loops=tuple(loops), channels=size, horizon=horizon)
    policies = {"mpc": SelfTriggeredMPC(scenario)}
    return lambda: compare(scenario, policies, episodes=episodes, jobs=jobs)


def normals() -> object:
    return np.random.default_rng(0).standard_normal(2_000_000)


def environment_share() -> float:
    """The share of MaskablePPO's training time that goes to stepping and to fetching the masks."""
    spent = 0.0

    def timed(function: Callable[..., Any]) -> Any:
        def wrapper(*arguments: Any) -> Any:
            nonlocal spent
            start = time.perf_counter()
            result = function(*arguments)
            spent += time.perf_counter() - start
            return result

        return wrapper

    env: Any = make_vec_env(TWO_LOOP, 64)
    env.step, ppo_mask.get_action_masks = timed(env.step), timed(ppo_mask.get_action_masks)
    model = MaskablePPO("MlpPolicy", env, n_steps=64, batch_size=512, n_epochs=5, seed=0).learn(4096)
    spent, start = 0.0, time.perf_counter()
    model.learn(100_000)
    return spent / (time.perf_counter() - start)


def peak_memory(task: Task) -> int:
    """The kernel allocates nothing itself, so tracemalloc sees all of it."""
    task()
    tracemalloc.start()
    task()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main() -> None:
    torch.set_num_threads(1)
    ours, theirs = "stmpc/TwoLoop-v0", "CartPole-v1"
    rows = [
        (
            "`gym.make(...).step`",
            "steps per second, over CartPole's",
            "at least 1",
            time_ratio(single_steps(theirs), single_steps(ours)),
        ),
        (
            "`make_vec`, 1,024 environments",
            "steps per second, over CartPole's",
            "at least 0.5, aim 1",
            time_ratio(vector_steps(theirs), vector_steps(ours)),
        ),
        (
            "MPC, 100 x 10,000 slots, one thread",
            "time, over 2 million NumPy normals",
            "at most 2.5",
            time_ratio(mpc(), normals),
        ),
        (
            "the same on all cores",
            "time, over 2 million NumPy normals",
            "aim 1",
            time_ratio(mpc(jobs=None), normals),
        ),
        ("MaskablePPO, 64 environments", "environment's share of the time", "under 0.1", environment_share()),
        (
            "10 x the loops and channels",
            "time, over the usual size",
            "at most 12",
            time_ratio(mpc(size=10), mpc(), 7),
        ),
        (
            "10 x the horizon",
            "time, over the usual size",
            "at most 12",
            time_ratio(mpc(horizon=100_000), mpc(), 7),
        ),
        (
            "10 x the episodes",
            "time, over the usual size",
            "at most 12",
            time_ratio(mpc(episodes=1000), mpc(), 7),
        ),
        (
            "10 x the horizon",
            "peak memory, over the usual size",
            "about 1 or less",
            peak_memory(mpc(horizon=100_000)) / peak_memory(mpc()),
        ),
    ]
    print("| path | ratio | target | measured |\n| --- | --- | --- | ---: |")
    for path, meaning, target, ratio in rows:
        print(f"| {path} | {meaning} | {target} | {ratio:.2f} |")


if __name__ == "__main__":
    main()
