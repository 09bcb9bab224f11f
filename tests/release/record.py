"""Record what a release promises. At its commit: python tests/release/record.py tests/release/COMMIT"""

import dataclasses
import importlib
import inspect
import json
import pickle
import re
import shutil
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import typer.main

from stmpc_gym import GilbertElliott, Loop, Scenario, pettingzoo
from stmpc_gym.benchmark import WithEnv, challenge, compare, suite, sweep
from stmpc_gym.cli._app import app
from stmpc_gym.design import arrange, control_law
from stmpc_gym.policies import by_name
from stmpc_gym.runtime import NetworkManager, SensorFilter, export_c
from stmpc_gym.sb3 import make_vec_env, train
from stmpc_gym.scenario import BUILTIN_SCENARIOS

PACKAGES = ["", ".scenario", ".design", ".simulation", ".policies", ".envs", ".benchmark", ".sb3", ".cli"]
PACKAGES += [".runtime", ".pettingzoo"]
SUITE = ("integrator", "two-loop", "congested", "lossy", "factory", "gusty", "balance", "hopping")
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
        Loop(-1.05, 1, count=2, noise_variance=0.1, impulse_probability=0.1, impulse_variance=1, loss=0.1),
        Loop([[1, 0], [1, 1]], [1, 0.5], E=[1, 1], Q=[1, 2], noise_variance=0.1, initial_state=[1, 2]),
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
        Loop(0.9, 1, noise_variance=0.1, loss=0.1, alpha=1, state_names=["level"], input_names=["valve"]),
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
        Loop(0.9, 1, noise_variance=0.1, loss={"by_slot": [0, 0.5, 0.1]}, first_slot=2, alpha=1),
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
SPARSE = Scenario([Loop(a, 1, noise_variance=1) for a in (1, 1.05, 0.8)], waits=[4, 8, 16], horizon=60)
ENTRY = """TRACK = "model-free"
def train(env_id, steps, seed):
    return lambda observation: 5 + seed // 2_000_000 % 2
"""
ENTERED = {"steps": 100, "seeds": 2, "episodes": 3, "ids": ["hopping", "fragile"]}


def arguments(function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return []
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters]


def surface():
    """Every public name, with the arguments of what can be called, and every command's flags."""
    names = {}
    for package in (importlib.import_module(f"stmpc_gym{part}") for part in PACKAGES):
        for name in package.__all__:
            path, value = f"{package.__name__}.{name}", getattr(package, name)
            names[path] = arguments(value) if callable(value) else []
            if inspect.isclass(value):
                own = [vars(base) for base in value.__mro__ if base.__module__.startswith("stmpc_gym")]
                fields = (
                    [f.name for f in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
                )
                for member in sorted(m for m in set(fields).union(*own) if not m.startswith("_")):
                    found = getattr(value, member, None)
                    names[f"{path}.{member}"] = (
                        arguments(found) if inspect.isroutine(found) and callable(found) else []
                    )
    commands = typer.main.get_command(app).commands
    flags = {
        name: sorted(o for p in c.params for o in p.opts + p.secondary_opts) for name, c in commands.items()
    }
    return {"names": names, "flags": flags}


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
    env, generator, rows = pettingzoo.env(scenario), np.random.default_rng(1), []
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


def studies():
    """Each kind of result but the report."""
    return {
        "sweep": sweep(RIG, [0, 5], [6], episodes=4),
        "sizing": sweep(RIG, [1], [6], episodes=4, channels=[1, 2]),
        "suite": suite("round-robin", ids=["two-loop", "lossy"], episodes=4),
    }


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


def tuned(name):
    """What the baselines choose for a built-in scenario."""
    periodic, aware, lookahead = (
        by_name(name, each) for each in ("best-periodic", "noise-aware", "lookahead")
    )
    return {
        "best-periodic": [list(periodic.periods), list(periodic.offsets)],
        "noise-aware": [list(aware.periods), aware.price],
        "lookahead": [list(lookahead.control.periods), lookahead.costs.price],
    }


def record(folder):
    folder.mkdir()
    for suffix in ("toml", "json", "yaml"):
        RIG.save(folder / f"scenario.{suffix}")
    own = {"net_arch": [8], "n_envs": 4, "batch_size": 256, "imitation_steps": 4096}
    train(RIG, folder / "run", steps=4608, control="noise-aware", hyperparameters=own)
    shutil.rmtree(folder / "run/seed-0/tensorboard")
    policies = ["mpc", "random", "periodic:5", "noise-aware", "reactive", "adaptive", "whittle", "lyapunov"]
    compare(RIG, policies, episodes=8).save(folder / "report")
    export_c(by_name(EXPORTED, "noise-aware"), folder / "export")
    for path in (folder / "export").glob("stmpc.[ch]"):  # the self-test is what a later export must pass
        path.unlink()
    # A .zip of Stable-Baselines3 holds these, and with them the paths of their modules.
    scenarios = [STORED, REAL, RIG, Scenario.load("balance")]
    spaces = [pettingzoo.env("swing-up", action=mode).action_space("short-1") for mode in ("box", "hybrid")]
    (folder / "objects.pickle").write_bytes(pickle.dumps((scenarios, control_law(RIG), spaces)))
    (folder / "entry.txt").write_text(ENTRY)
    challenge(folder / "entry.txt", folder / "challenge", **ENTERED)
    by_name("fragile", "general").save(folder / "follower.npz")  # version 2: it follows a baseline
    for path in [*folder.rglob("*.png"), *folder.rglob(".*lock")]:
        path.unlink()

    arrays, costs = {}, {"run": cost(RIG, folder / "run")}
    for env_id in (name for name in gym.registry if re.fullmatch("stmpc/.*-v1", name)):
        for label, options in OPTIONS.items():
            if "SwingUp" in env_id and options.keys() & {"shield", "reward"}:
                continue  # those hold for waits alone
            if "control" in gym.spec(env_id).kwargs and label != "plain":
                continue  # the id brings its gains, and is otherwise one of the tasks
            key = f"{env_id.removeprefix('stmpc/')} {label}"
            arrays[f"{key} observations"], arrays[f"{key} end"] = episode(gym.make(env_id, **options), 1)
    for name in SUITE:
        costs |= {name: cost(name, "learned"), f"{name} general": cost(name, "general")}
    np.savez_compressed(folder / "episodes.npz", **arrays)
    (folder / "costs.json").write_text(json.dumps(costs, indent=1) + "\n")
    for name, content in (
        ("tuned", {name: tuned(name) for name in BUILTIN_SCENARIOS}),
        ("surface", surface()),
        ("pettingzoo", {name: turns(name) for name in ("two-loop", "balance", "hopping", "swing-up")}),
        ("runtime", {name: commands(name) for name in ("mpc", "periodic:6", "noise-aware", "reactive")}),
        ("tables", by_name(RIG, "noise-aware").to_dict()),
        ("own-envs", in_own_envs()),
        ("arranged", arranged()),
        ("follower", cost("fragile", folder / "follower.npz")),
        ("studies", {name: [each.to_dict(), each.to_csv()] for name, each in studies().items()}),
    ):
        (folder / f"{name}.json").write_text(re.sub(r'([]}]), "', r'\1,\n"', json.dumps(content)) + "\n")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
