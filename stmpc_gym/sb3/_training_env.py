"""The environment as the learner meets it: features in, a well-scaled advantage out."""

import numpy as np
from gymnasium.spaces import Box
from stable_baselines3.common.vec_env import VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from stmpc_gym._support.types import Observation
from stmpc_gym.sb3._vec_env import NetworkVecEnv
from stmpc_gym.simulation import Features, ObservationLayout


class TrainingEnv(VecEnvWrapper):
    """Works out the features once per step. A features extractor would do so again in every epoch."""

    def __init__(self, env: NetworkVecEnv) -> None:
        self.features = Features(env.scenario, env.control)
        super().__init__(env, Box(-np.inf, np.inf, (self.features.size,), np.float32))

    def reset(self) -> Observation:
        self.raw_observations = np.asarray(self.venv.reset())
        return self.features(self.raw_observations)

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        self.raw_observations = np.asarray(observations)
        for index in np.flatnonzero(dones):
            del infos[index]["terminal_observation"]
        # Usual rewards pass unchanged. A rare disaster stays the worst, without swamping the gradient.
        scaled = 4 * ObservationLayout.squash(rewards.astype(np.float64) / (4 * self.features.scale))
        return self.features(self.raw_observations), scaled.astype(np.float32), dones, infos
