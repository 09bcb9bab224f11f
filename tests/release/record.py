"""Store one file of each format. At a release: python tests/release/record.py tests/release/COMMIT"""

import dataclasses
import json
import shutil
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np

from stmpc_gym import GilbertElliott, Loop, Scenario, pettingzoo
from stmpc_gym.benchmark import WithEnv, challenge, compare
from stmpc_gym.design import arrange
from stmpc_gym.learning import train
from stmpc_gym.runtime import NetworkManager, SensorFilter
from stmpc_gym.sb3 import make_vec_env

OPTIONS = {
    "plain": {},
    "shielded": {"shield": True},
    "shaped": {"reward": "advantage", "control": "noise-aware"},
    "featured": {"observation": "features"},
    "featured-shaped": {"observation": "features", "reward": "advantage", "control": "noise-aware"},
    "hybrid": {"action": "hybrid"},
}
STORED = Scenario(
    [
        Loop(plant="servo", name="Kühlung", noise_variance=0.01, loss=GilbertElliott(0.05, 0.3), alpha=1),
        Loop(
            -1.05,
            1,
            continuous=False,
            count=2,
            noise_variance=0.1,
            impulse_probability=0.1,
            impulse_variance=1,
            loss=0.1,
        ),
        Loop(
            [[1, 0], [1, 1]],
            [1, 0.5],
            continuous=False,
            E=[1, 1],
            Q=[1, 2],
            noise_variance=0.1,
            initial_state=[1, 2],
        ),
    ],
    name="stored",
    max_wait=7,
    horizon=40,
    slot_seconds=0.05,
    normalize=True,
)


REAL = Scenario(
    [
        Loop(
            plant="pendulum",
            parameters={"length": 0.8},
            noise_variance=0.01,
            initial_variance=0.02,
            input_limit=6,
            gusts={"to_rough": 0.05, "to_calm": 0.2, "ratio": 10},
            trip={"limits": [1, np.inf], "cost": 50},
            uncertainty={"length": 0.1, "gain": 0.05},
        ),
        Loop(
            plant="servo", name="Kühlung", noise_variance=0.01, C=[1, 0], measurement_variance=0.01, delay=1
        ),
        Loop(
            0.9,
            1,
            continuous=False,
            noise_variance=0.1,
            loss=0.1,
            alpha=1,
            state_names=["level"],
            input_names=["valve"],
        ),
    ],
    name="real",
    max_wait=6,
    horizon=40,
    slot_seconds=0.05,
    normalize=True,
)


RIG = Scenario(
    [
        Loop(
            plant="servo",
            K=[0.5, 0.1],
            noise_variance=[0.01, 0.02],
            initial_range=[1, 0.5],
            equilibrium={"x": [3, 0], "u": [0.5]},
            input_limit={"low": -1, "high": 4},
        ),
        Loop(
            0.9,
            1,
            continuous=False,
            noise_variance=0.1,
            loss={"by_slot": [0, 0.5, 0.1]},
            first_slot=2,
            alpha=1,
        ),
        Loop(plant="servo", name="Kühlung", noise_variance=0.01, C=[1, 0], measurement_variance=0.01),
        Loop(
            plant="pendulum",
            angles=[0],
            noise_variance=0.01,
            initial_variance=[0.02, 0.01],
            gusts={"to_rough": 0.05, "to_calm": 0.2, "ratio": 10},
            trip={"limits": [1, np.inf], "cost": 50},
        ),
    ],
    name="rig",
    max_wait=6,
    horizon=40,
    slot_seconds=0.05,
)
EXPORTED = dataclasses.replace(RIG, loops=RIG.loops[:3])  # the C code has no angles
SPARSE = Scenario(
    [Loop(a, 1, noise_variance=1) for a in (1, 1.05, 0.8)], waits=[4, 8, 16], horizon=60, same_start=True
)
ENTRY = """TRACK = "model-free"
def train(env_id, steps, seed):
    return lambda observation: 5 + seed // 2_000_000 % 2
"""
ENTERED = {"steps": 100, "seeds": 1, "episodes": 3, "ids": ["unseen-04", "unseen-06"]}


def action(space, generator):
    if isinstance(space, gym.spaces.Tuple):
        return tuple(action(part, generator) for part in space)
    return generator.integers(space.n) if space.shape == () else generator.uniform(-1, 1, space.shape)


def episode(env, seed):
    """Under seeded actions: about eight of the observations, and the return with the last flags."""
    generator, observations = np.random.default_rng(seed), [env.reset(seed=seed)[0]]
    total, terminated, truncated = 0.0, False, False
    while not (terminated or truncated):
        observation, reward, terminated, truncated, _ = env.step(action(env.action_space, generator))
        observations.append(observation)
        total += reward
    kept = np.array(observations[:: -(len(observations) // 8 + 1)])
    return kept, np.array([total, len(observations), terminated, truncated])


def turns(scenario):
    """Of PettingZoo's first agents to act: the index, the reward and the local observation."""
    env, generator, rows = pettingzoo.env(scenario, control="mpc"), np.random.default_rng(1), []
    env.reset(seed=1)
    for agent in env.agent_iter(24):
        seen, reward, *_ = env.last()
        rows.append([env.possible_agents.index(agent), reward, *seen["observation"].tolist()])
        env.step(action(env.action_space(agent), generator))
    return rows[::3]


def commands(policy):
    """What the runtime answers to seeded samples, some of them lost."""
    manager, generator, rows = NetworkManager(policy, scenario=RIG), np.random.default_rng(1), []
    sensor = SensorFilter(RIG, 2)
    for slot in range(60):
        samples = {i: generator.normal(RIG.loops[i].operating_point[0], 0.2) for i in manager.due}
        sensor.update(generator.normal(size=1), [0.1])
        samples |= {2: sensor.estimate} if 2 in samples else {}
        answers = manager.step({i: x for i, x in samples.items() if (slot + i) % 5 < 4})
        rows += [[slot, i, wait, *u.tolist()] for i, (u, wait) in answers.items()]
    return rows


def cost(scenario, policy):
    return compare(scenario, {"policy": policy}, episodes=8)["policy"].cost


def in_own_envs():
    """What an agent costs behind each library's normaliser, whose statistics must stay as they are."""
    from stable_baselines3.common.vec_env import VecNormalize

    def policy(observations, infos):
        return (np.abs(observations).sum(axis=-1) // 3 % 6).astype(int)

    options = {"scenario": RIG, "control": "periodic:6"}
    envs = {
        "single": gym.wrappers.NormalizeObservation(gym.make("stmpc/Network-v1", **options)),
        "vector": gym.wrappers.vector.NormalizeObservation(gym.make_vec("stmpc/Network-v1", 3, **options)),
        "VecEnv": VecNormalize(make_vec_env(n_envs=3, seed=1, **options)),
    }
    for name, env in envs.items():
        env.reset() if name == "VecEnv" else env.reset(seed=1)
        for wait in range(12):
            env.step(wait % 6 if name == "single" else np.full(3, wait % 6))
    return {name: cost(RIG, WithEnv(policy, lambda env=env: env)) for name, env in envs.items()}


def arranged():
    scenario = arrange(SPARSE)
    return [list(scenario.periods), list(scenario.first_slots), cost(scenario, "best-periodic")]


def record(folder):
    folder.mkdir()
    for suffix in ("toml", "json", "yaml"):
        RIG.save(folder / f"scenario.{suffix}")

    own = {"net_arch": [8], "n_envs": 4, "batch_size": 256, "imitation_steps": 4096}
    train(RIG, folder / "run", steps=4608, hyperparameters=own)
    shutil.rmtree(folder / "run/seed-0/tensorboard")
    train(RIG, folder / "auction", algo="auction", steps=4608)
    costs = {name: cost(RIG, folder / name) for name in ("run", "auction")}
    (folder / "costs.json").write_text(json.dumps(costs, indent=1) + "\n")

    compare(RIG, ["mpc", "periodic:5", "noise-aware", "lookahead"], episodes=8).save(folder / "report")
    (folder / "entry.txt").write_text(ENTRY)
    challenge(folder / "entry.txt", folder / "challenge", **ENTERED)
    for path in [*folder.rglob("*.png"), *folder.rglob(".*lock")]:
        path.unlink()


if __name__ == "__main__":
    record(Path(sys.argv[1]))
