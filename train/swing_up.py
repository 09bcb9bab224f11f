"""Learn swing-up, the waits and the torques, by PPO from scratch: python train/swing_up.py [ROUNDS] [SEED]

One reward for all eight pendulums makes it hard to tell which decision did well. So each loop's decisions
form a trajectory of their own, rewarded with that loop's cost, and all loops share one small network.

It takes about 9 minutes on one core, and writes runs/swing-up.pt.
"""

import sys
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Categorical, Normal

from stmpc_gym.benchmark import WithEnv, compare

WEIGHTS = Path("runs/swing-up.pt")
EPISODES = 128  # per round, each of about 200 decisions
EPOCHS, BATCH = 4, 2048
LEARNING_RATE = 2e-3  # it falls to 0 in a straight line
GAMMA = 0.99  # per slot, so that short waits hide no cost
LAMBDA = 0.8  # per decision
CLIP, ENTROPY = 0.2, 0.003
PRICE = 0.3  # of a sample, for the slot that it takes from the others
COST_SCALE = 100.0  # a swing-up costs a few hundred


def make_env() -> gym.vector.VectorEnv:
    return gym.make_vec("stmpc/SwingUp-v2", EPISODES, loop_costs=True)


def mlp(inputs: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(
        nn.Linear(inputs, 96), nn.SiLU(), nn.Linear(96, 96), nn.SiLU(), nn.Linear(96, outputs)
    )


class Learned:
    """The actor gives each wait a score, and a torque to hold for it, as a share of the limit."""

    def __init__(self, weights: Path | None) -> None:
        env: Any = make_env()
        self.layout, self.waits, loops = env.layout, env.scenario.waits, env.scenario.kinds
        self.kinds = np.array(loops)[:, None] == sorted(set(loops))
        self.size = 7 + self.kinds.shape[1]
        self.actor = mlp(self.size, 3 * len(self.waits))
        if weights:
            self.actor.load_state_dict(torch.load(weights, weights_only=True))

    def features(self, observations: np.ndarray) -> Tensor:
        """The deciding loop's own sample and kind, and the time. tanh brings out small angles and rates."""
        seen = self.layout.decode(observations)
        angle, rate = seen.sample.T
        columns = np.sin(angle), np.cos(angle), rate / 4, np.tanh(4 * np.sin(angle)), np.tanh(rate)
        times = np.minimum(5 * seen.remaining, 1), seen.remaining == 1
        return torch.tensor(np.column_stack([*columns, *times, self.kinds[seen.loop]]), dtype=torch.float32)

    def distributions(self, features: Tensor, masks: Tensor) -> tuple[Categorical, Tensor, Tensor]:
        """Over the feasible waits; and for each wait, the torque's mean and standard deviation."""
        scores, means, spreads = self.actor(features).chunk(3, dim=1)
        waits = Categorical(logits=scores.masked_fill(~masks, -1e8), validate_args=False)
        return waits, means, 0.03 + torch.sigmoid(spreads)

    def boxed(self, wait: Tensor, torque: Tensor) -> np.ndarray:
        """The environment's action: the middle of the wait's stretch of [-1, 1], and the torque."""
        return np.column_stack([(2 * wait.numpy() + 1) / len(self.waits) - 1, torque.numpy()])

    @torch.no_grad()
    def __call__(self, observations: np.ndarray, infos: dict[str, Any]) -> np.ndarray:
        waits, means, _ = self.distributions(
            self.features(observations), torch.tensor(infos["action_mask"]).bool()
        )
        return self.boxed(wait := waits.logits.argmax(1), means.gather(1, wait[:, None])[:, 0])


def act(policy: Learned, features: Tensor, masks: Tensor, taken: Any = None) -> tuple[Tensor, ...]:
    """A wait and a torque, drawn or as `taken`, with their log-probability and the wait's entropy."""
    waits, means, spreads = policy.distributions(features, masks)
    wait = waits.sample() if taken is None else taken[0]
    mean, spread = (part.gather(1, wait[:, None])[:, 0] for part in (means, spreads))
    torques = Normal(mean, spread, validate_args=False)
    torque = torques.sample() if taken is None else taken[1]
    return wait, torque, waits.log_prob(wait) + torques.log_prob(torque), waits.entropy()


@torch.no_grad()
def collect(policy: Learned, critic: nn.Module, env: Any, seed: int) -> tuple[list[Tensor], float]:
    """Play an episode in each environment. Returns its decisions with their advantages, and the mean cost."""
    (observations, infos), rows, steps = env.reset(seed=seed), np.arange(EPISODES), []
    spent, running = np.zeros_like(infos["loop_costs"]), np.ones(EPISODES, dtype=bool)
    while running.any():
        features, masks = policy.features(observations), torch.tensor(infos["action_mask"]).bool()
        wait, torque, log_p, _ = act(policy, features, masks)
        steps.append(
            ((features, masks, wait, torque, log_p, critic(features)[:, 0]), infos["loop"], spent, running)
        )
        observations, _, terminated, _, infos = env.step(policy.boxed(wait, torque))
        spent, running = spent + infos["loop_costs"] * running[:, None], running & ~terminated
    # Generalised advantage estimation, backwards along each loop's own decisions.
    later_spent, later_value, later_advantage, kept = spent.copy(), 0 * spent, 0 * spent, []
    for (*decision, value), loop, before, running in reversed(steps):
        own, discount = (rows[running], loop[running]), GAMMA ** np.take(policy.waits, decision[2][running])
        reward, value = (before[own] - later_spent[own] - PRICE) / COST_SCALE, value[running].numpy()
        advantage = reward - value + discount * (later_value[own] + LAMBDA * later_advantage[own])
        later_spent[own], later_value[own], later_advantage[own] = before[own], value, advantage
        estimates = torch.tensor(np.array([advantage, advantage + value]), dtype=torch.float32)
        kept.append([*(part[running] for part in decision), *estimates])
    return [torch.cat(column) for column in zip(*kept, strict=True)], float(
        spent.sum(axis=1).mean() / env.scenario.horizon
    )


def learn(rounds: int, seed: int) -> Learned:
    torch.manual_seed(seed)
    policy = Learned(weights=None)
    critic = mlp(policy.size, 1)
    optimizer = torch.optim.Adam([*policy.actor.parameters(), *critic.parameters()])
    env = make_env()
    for done in range(rounds):
        optimizer.param_groups[0]["lr"] = LEARNING_RATE * (1 - done / rounds)
        first = 2**56 + (seed << 32) + done * EPISODES  # far from any benchmark's seeds
        decisions, cost = collect(policy, critic, env, first)
        for _ in range(EPOCHS):
            for part in torch.randperm(len(decisions[0])).split(BATCH):
                features, masks, wait, torque, old_log_p, advantage, target = (
                    each[part] for each in decisions
                )
                _, _, log_p, entropy = act(policy, features, masks, (wait, torque))
                ratio, advantage = (log_p - old_log_p).exp(), advantage / (decisions[-2].std() + 1e-8)
                gain = torch.min(ratio * advantage, ratio.clamp(1 - CLIP, 1 + CLIP) * advantage).mean()
                loss = (critic(features)[:, 0] - target).square().mean() - gain - ENTROPY * entropy.mean()
                optimizer.zero_grad()
                loss.backward()
                for network in (policy.actor, critic):
                    nn.utils.clip_grad_norm_(network.parameters(), 1.0)
                optimizer.step()
        if done % 50 == 0:
            print(f"round {done} of {rounds}: cost per slot {cost:.2f}, while exploring", file=sys.stderr)
    return policy


if __name__ == "__main__":
    torch.set_num_threads(1)  # faster for so small a network
    policy = learn(int(sys.argv[1]) if sys.argv[1:] else 600, int(sys.argv[2]) if sys.argv[2:] else 0)
    WEIGHTS.parent.mkdir(exist_ok=True)
    torch.save(policy.actor.state_dict(), WEIGHTS)
    rows = {"swing-up": WithEnv(policy, make_env), "value-iteration": "value-iteration"}
    print(compare("swing-up", rows, episodes=1000))
