"""A policy whose actor scores each wait with the same weights. Saved models name its class: keep its path."""

from typing import Any

import torch
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3.common.torch_layers import create_mlp
from torch import nn

from stmpc_gym.simulation import FEASIBLE

_CRITIC = [64, 64]


class PerWaitPolicy(MaskableActorCriticPolicy):
    def __init__(self, *arguments: Any, blocks: int, **options: Any) -> None:
        self._blocks = blocks
        super().__init__(*arguments, **options)

    def _build_mlp_extractor(self) -> None:
        own: Any = self  # the parent's annotations allow for spaces and layers that we never have
        own.mlp_extractor = _Extractor(own.features_dim, self._blocks, int(own.action_space.n), own.net_arch)

    def _build(self, lr_schedule: Any) -> None:
        super()._build(lr_schedule)
        self.action_net = nn.Identity()  # the actor's outputs are the logits
        self.init_weights(self.mlp_extractor.policy_net[-1], gain=0.01)
        self.optimizer = self.optimizer_class(self.parameters(), lr=lr_schedule(1), **self.optimizer_kwargs)  # type: ignore[call-arg]


class _Extractor(nn.Module):
    def __init__(self, size: int, blocks: int, actions: int, widths: list[int]) -> None:
        super().__init__()
        self._blocks, self.latent_dim_pi, self.latent_dim_vf = blocks, actions, _CRITIC[-1]
        self.policy_net = nn.Sequential(*create_mlp(size - blocks * (actions - 1), 1, widths))
        self.value_net = nn.Sequential(*create_mlp(size, -1, _CRITIC))

    def forward(self, features: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        return self.forward_actor(features), self.forward_critic(features)

    def forward_actor(self, features: torch.Tensor) -> torch.Tensor:
        """Only the feasible waits are scored."""
        split = self._blocks * self.latent_dim_pi
        own = features[:, :split].reshape(len(features), self._blocks, -1)
        rows, actions = torch.nonzero(own[:, FEASIBLE], as_tuple=True)
        scores = self.policy_net(torch.cat([own[rows, :, actions], features[rows, split:]], dim=1))
        return torch.full_like(own[:, 0], -1e8).index_put((rows, actions), scores[:, 0])

    def forward_critic(self, features: torch.Tensor) -> torch.Tensor:
        return self.value_net(features)
