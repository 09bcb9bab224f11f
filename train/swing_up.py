"""Learn swing-up, the waits and the torques, by PPO from scratch: python train/swing_up.py [ROUNDS] [SEED]

One reward for all eight pendulums makes it hard to tell which decision did well. So each loop's decisions
form a trajectory of their own, rewarded with that loop's cost, and all loops share one small network.

It takes about 9 minutes on one core, and writes runs/swing-up.pt. To score that again:

    stmpc-gym benchmark swing-up --policy train.swing_up:Learned
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Categorical, Normal

from stmpc_gym import Scenario
from stmpc_gym.benchmark import compare
from stmpc_gym.design import control_law
from stmpc_gym.policies import Policy
from stmpc_gym.simulation import Simulator

WEIGHTS = Path("runs/swing-up.pt")
EPISODES = 128  # per round, each of about 200 decisions
EPOCHS, BATCH = 4, 2048
LEARNING_RATE = 2e-3  # it falls to 0 in a straight line
GAMMA = 0.99  # per slot, so that short waits hide no cost
LAMBDA = 0.8  # per decision
CLIP, ENTROPY = 0.2, 0.003
PRICE = 0.3  # of a sample, for the slot that it takes from the others
COST_SCALE = 100.0  # a swing-up costs a few hundred


def mlp(inputs: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(
        nn.Linear(inputs, 96), nn.SiLU(), nn.Linear(96, 96), nn.SiLU(), nn.Linear(96, outputs)
    )


class Learned(Policy):
    """The actor gives each wait a score, and a torque to hold for it, as a share of the limit."""

    def __init__(self, scenario: Scenario, weights: Path | None = WEIGHTS) -> None:
        super().__init__(scenario)
        self.limits = np.array([loop.input_bounds[1, 0] for loop in self.scenario.loops])
        self.kinds = np.array(self.scenario.kinds)[:, None] == sorted(set(self.scenario.kinds))
        self.size = 7 + self.kinds.shape[1]
        self.actor = mlp(self.size, 3 * len(self.scenario.waits))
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

    @torch.no_grad()
    def choose(self, observations: np.ndarray, masks: np.ndarray) -> np.ndarray:
        return (
            self.distributions(self.features(observations), torch.tensor(masks))[0].logits.argmax(1).numpy()
        )

    @torch.no_grad()
    def inputs(self, observations: np.ndarray, actions: np.ndarray) -> np.ndarray:
        means = self.actor(self.features(observations)).chunk(3, dim=1)[1].numpy()
        limits = self.limits[self.layout.decode(observations).loop]
        return (means[np.arange(len(actions)), actions] * limits)[:, None]


def act(policy: Learned, features: Tensor, masks: Tensor, taken: Any = None) -> tuple[Tensor, ...]:
    """A wait and a torque, drawn or as `taken`, with their log-probability and the wait's entropy."""
    waits, means, spreads = policy.distributions(features, masks)
    wait = waits.sample() if taken is None else taken[0]
    mean, spread = (part.gather(1, wait[:, None])[:, 0] for part in (means, spreads))
    torques = Normal(mean, spread, validate_args=False)
    torque = torques.sample() if taken is None else taken[1]
    return wait, torque, waits.log_prob(wait) + torques.log_prob(torque), waits.entropy()


@torch.no_grad()
def collect(policy: Learned, critic: nn.Module, batch: Any) -> tuple[list[Tensor], float]:
    """Play an episode in each environment. Returns its decisions with their advantages, and the mean cost."""
    scenario, rows, steps = policy.scenario, np.arange(EPISODES), []
    out, spent = batch.reset(), np.zeros((EPISODES, len(scenario.loops)))
    while (running := ~(out.finished | out.diverged)).any():
        features, masks = policy.features(out.observations), torch.tensor(out.masks).bool()
        wait, torque, log_p, _ = act(policy, features, masks)
        steps.append(
            ((features, masks, wait, torque, log_p, critic(features)[:, 0]), out.loop, spent, running)
        )
        out = batch.step(wait.numpy(), inputs=(torque.numpy() * policy.limits[out.loop])[:, None])
        totals = batch.totals()
        spent = (totals.control_cost + totals.sampling_cost) * scenario.horizon
    # Generalised advantage estimation, backwards along each loop's own decisions.
    later_spent, later_value, later_advantage, kept = spent.copy(), 0 * spent, 0 * spent, []
    for (*decision, value), loop, before, running in reversed(steps):
        own, discount = (rows[running], loop[running]), GAMMA ** np.take(scenario.waits, decision[2][running])
        reward, value = (before[own] - later_spent[own] - PRICE) / COST_SCALE, value[running].numpy()
        advantage = reward - value + discount * (later_value[own] + LAMBDA * later_advantage[own])
        later_spent[own], later_value[own], later_advantage[own] = before[own], value, advantage
        estimates = torch.tensor(np.array([advantage, advantage + value]), dtype=torch.float32)
        kept.append([*(part[running] for part in decision), *estimates])
    return [torch.cat(column) for column in zip(*kept, strict=True)], float(totals.cost.mean())


def learn(rounds: int, seed: int) -> Learned:
    torch.manual_seed(seed)
    policy = Learned(Scenario.load("swing-up"), weights=None)
    critic = mlp(policy.size, 1)
    optimizer = torch.optim.Adam([*policy.actor.parameters(), *critic.parameters()])
    batch = Simulator(policy.scenario, control_law(policy.scenario)).start(EPISODES)
    batch.reset([2**56 + (seed << 32) + row for row in range(EPISODES)])  # far from any benchmark's seeds
    for done in range(rounds):
        optimizer.param_groups[0]["lr"] = LEARNING_RATE * (1 - done / rounds)
        decisions, cost = collect(policy, critic, batch)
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
    print(compare("swing-up", {"swing-up": policy, "value-iteration": "value-iteration"}, episodes=1000))
