"""Building Stable-Baselines3 models, and turning them into agents."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from gymnasium.spaces import Box
from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.vec_env import VecEnv

from stmpc_gym._support.errors import InputError
from stmpc_gym._support.types import StrPath
from stmpc_gym.policies import Agent, control_of, features_of, first_feature_periods
from stmpc_gym.sb3._per_wait import PerWaitPolicy
from stmpc_gym.sb3._settings import ALGORITHMS, OWN
from stmpc_gym.sb3._vec_env import NetworkVecEnv
from stmpc_gym.scenario import Scenario


class FeatureExtractor(BaseFeaturesExtractor):
    """Lets a model take the environment's own observations. Saved models name this class: keep its path."""

    def __init__(self, observation_space: Box, **stored: Any) -> None:
        self._features = features_of(**_loaded(**stored))
        super().__init__(observation_space, self._features.size)

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        return torch.from_numpy(self._features(observations.cpu().numpy())).to(observations.device)


def _loaded(
    scenario: Any, control: Any, periods: Any = None, general: bool = False, surprises: bool | None = None
) -> dict[str, Any]:
    """Read the arguments of a `FeatureExtractor`. Runs up to format version 2 have objects there."""
    scenario = Scenario.load(scenario)
    periods = first_feature_periods(scenario) if periods is None else periods
    return {
        "scenario": scenario,
        "control": control_of(scenario, control),
        "periods": periods,
        "general": general,
        "surprises": not general if surprises is None else surprises,
    }


def build(
    algo: str, env: VecEnv, hyperparameters: Mapping[str, Any], blocks: int, seed: int | None, **policy: Any
) -> Any:
    arguments = {key: value for key, value in hyperparameters.items() if key not in OWN}
    policy |= {"net_arch": hyperparameters["net_arch"], "activation_fn": torch.nn.ReLU}
    kind: Any = "MlpPolicy"
    if hyperparameters.get("per_wait"):
        kind, policy["blocks"] = PerWaitPolicy, blocks
    try:
        return ALGORITHMS[algo](kind, env, policy_kwargs=policy, seed=seed, device="cpu", **arguments)
    except (AssertionError, TypeError, ValueError) as error:
        raise InputError(f"{algo} refuses its hyperparameters: {error}") from None


def standalone(
    algo: str,
    hyperparameters: Mapping[str, Any],
    agent: Agent,
    extractor: dict[str, Any],
    weights: Mapping[str, Any],
) -> Any:
    """A model with these weights for the plain environment. It names the gains and shield that it needs."""
    env = NetworkVecEnv(agent.scenario, hyperparameters["n_envs"], control=agent.control)
    plain = extractor | {
        "scenario": extractor["scenario"].to_dict(),
        "control": extractor["control"].to_dict(),
    }
    policy = {"features_extractor_class": FeatureExtractor, "features_extractor_kwargs": plain}
    with torch.random.fork_rng():  # building a network draws numbers, which must not change the training
        model = build(algo, env, hyperparameters, agent.features.per_wait, None, **policy)
    model.policy.load_state_dict(weights)
    model.control = replace(agent.control, believed=agent.scenario).to_dict()
    model.shield = agent.shield
    return model


def to_agent(model: Any, extractor: dict[str, Any], shield: bool, description: str) -> Agent:
    """`extractor` holds the arguments of the model's FeatureExtractor."""
    policy = model.policy
    modules = (
        policy.q_net.q_net
        if isinstance(model, DQN)
        else [*policy.mlp_extractor.policy_net, policy.action_net]
    )
    layers = [
        (module.weight.numpy(force=True).copy(), module.bias.numpy(force=True).copy())
        for module in modules
        if isinstance(module, torch.nn.Linear)
    ]
    masked, per_wait = isinstance(model, MaskablePPO), isinstance(policy, PerWaitPolicy)
    arguments: dict[str, Any] = extractor | {"shield": shield, "description": description}
    return Agent(layers=layers, masked=masked, per_wait=per_wait, **arguments)


def export(model: Any, path: StrPath) -> Agent:
    """Write a model as an agent that needs no torch.

    Args:
        model: The `model.zip` of a run of `train`, loaded, and perhaps trained further.
        path: An .npz file.

    Returns:
        The agent.
    """
    given = getattr(model, "policy_kwargs", {})
    if given.get("features_extractor_class") is not FeatureExtractor:
        raise InputError(
            "export takes a model that train made (a run's model.zip). Any other goes into compare as it is."
        )
    agent = to_agent(
        model, _loaded(**given["features_extractor_kwargs"]), model.shield, f"exported {type(model).__name__}"
    )
    agent.save(path)
    return agent
