"""The leaderboard's learners: stock algorithms, and what each of our aids adds to one of them."""

import tempfile
from dataclasses import dataclass
from typing import Any

import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN, PPO, SAC

from stmpc_gym.sb3 import make_vec_env, train

_PPO = {"n_steps": 64, "batch_size": 512, "n_epochs": 5, "learning_rate": 1e-3, "gae_lambda": 0.7}
_DQN = {
    "learning_rate": 5e-4,
    "batch_size": 256,
    "learning_starts": 2000,
    "train_freq": 2,
    "target_update_interval": 2000,
}
_STOCK: dict[str, tuple[Any, int, dict[str, Any]]] = {  # with the number of environments
    "PPO": (PPO, 64, _PPO),
    "MaskablePPO": (MaskablePPO, 64, _PPO),
    "DQN": (DQN, 16, _DQN | {"buffer_size": 100_000, "exploration_fraction": 0.3}),
    "SAC": (SAC, 32, {"learning_rate": 1e-3, "learning_starts": 2000}),
}


@dataclass(frozen=True)
class Learner:
    """Those that choose only waits run under the gains of noise-aware."""

    algorithm: str
    observation: str = "raw"
    reward: str = "cost"
    imitation: bool | None = None  # None: the stock algorithm alone. Otherwise `train` runs it

    @property
    def given(self) -> str:
        aids = {None: [], False: ["train"], True: ["train", "imitation"]}[self.imitation]
        return ", ".join([self.observation, self.reward, *aids])

    def trained(self, scenario: str, steps: int, seed: int) -> Any:
        torch.set_num_threads(1)
        if self.imitation is not None:
            own = {"imitation_steps": self.imitation * steps // 10}
            with tempfile.TemporaryDirectory() as folder:
                return train(
                    scenario, folder, steps=steps, seeds=seed, control="noise-aware", hyperparameters=own
                )
        algorithm, count, settings = _STOCK[self.algorithm]
        gains: dict[str, Any] = {} if scenario == "swing-up" else {"control": "noise-aware"}
        env = make_vec_env(scenario, count, observation=self.observation, reward=self.reward, **gains)
        gamma = 1 - 1 / max(10, 4 * len(env.scenario.loops))
        # The seed also starts the episodes, so it lies far from the benchmark's.
        return algorithm(
            "MlpPolicy", env, gamma=gamma, seed=10**9 + 1000 * seed, device="cpu", **settings
        ).learn(steps)


STOCK = [Learner(name) for name in ("PPO", "MaskablePPO", "DQN")]
BOXED = [Learner(name, "features") for name in ("PPO", "SAC")]
AIDS = [
    Learner("MaskablePPO"),
    Learner("MaskablePPO", reward="advantage"),
    Learner("MaskablePPO", "features", "advantage"),
    Learner("MaskablePPO", "features", "advantage", imitation=False),
    Learner("MaskablePPO", "features", "advantage", imitation=True),
]
