"""Independent learners: each loop is an agent that sees only itself, and pays only its own cost.

python train/independent.py [EPISODES]

Each runs PPO of its own on PettingZoo's local view. Copy it and edit it.
"""

import sys
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Categorical

from stmpc_gym import pettingzoo
from stmpc_gym.benchmark import WithEnv, compare

ENV_ID = "stmpc/TwoLoop-v2"
EPISODES = int(sys.argv[1]) if sys.argv[1:] else 1600
PER_UPDATE, EPOCHS = 8, 10  # episodes between two updates, and the passes over them
LEARNING_RATE = 3e-3  # it falls to 0 in a straight line
GAMMA = 0.9  # per slot, so that short waits hide no cost
LAMBDA = 0.5  # per decision
CLIP, ENTROPY = 0.2, 0.003
PRICE = 0.3  # of a sample. Without it, an agent would not care what its slots cost the others
SEED = 10**9  # far from the benchmark's seeds, which start at 0


def make_env() -> Any:
    return pettingzoo.env(ENV_ID)


class Learner:
    def __init__(self, inputs: int, waits: int) -> None:
        self.network = nn.Sequential(nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, waits + 1))
        self.optimizer = torch.optim.Adam(self.network.parameters())
        self.decisions: list[tuple[Any, ...]] = []

    def outputs(self, seen: Tensor, masks: Tensor) -> tuple[Tensor, Tensor]:
        """The feasible waits' logits, and the value."""
        outputs = self.network(seen)
        return outputs[..., 1:].masked_fill(masks == 0, -1e8), outputs[..., 0]

    @torch.no_grad()
    def __call__(self, seen: dict[str, np.ndarray], info: Any, noise: Any = 0.0) -> int:
        """The best wait; with Gumbel noise, one that is drawn by its probability."""
        logits, _ = self.outputs(torch.from_numpy(seen["observation"]), torch.from_numpy(seen["action_mask"]))
        return int((logits.numpy() + noise).argmax())

    def learn(self, rate: float) -> None:
        seen, masks, actions, rewards, discounts = (
            torch.tensor(np.array(part)) for part in zip(*self.decisions, strict=True)
        )
        self.decisions, self.optimizer.param_groups[0]["lr"] = [], rate
        with torch.no_grad():
            logits, values = self.outputs(seen, masks)
            old_log_p = Categorical(logits=logits).log_prob(actions)
        # Generalised advantage estimation. The discount is 0 at an episode's end.
        estimates = (rewards - values + discounts * values.roll(-1)).numpy()
        for t in reversed(range(len(estimates) - 1)):
            estimates[t] += LAMBDA * float(discounts[t]) * estimates[t + 1]
        advantages = torch.tensor(estimates, dtype=torch.float32)
        targets, advantages = advantages + values, (advantages - advantages.mean()) / advantages.std()
        for _ in range(EPOCHS):
            logits, values = self.outputs(seen, masks)
            choices = Categorical(logits=logits)
            ratio = (choices.log_prob(actions) - old_log_p).exp()
            gain = torch.min(ratio * advantages, ratio.clamp(1 - CLIP, 1 + CLIP) * advantages).mean()
            self.optimizer.zero_grad()
            (nn.functional.huber_loss(values, targets) - gain - ENTROPY * choices.entropy().mean()).backward()
            self.optimizer.step()


torch.manual_seed(SEED)
torch.set_num_threads(1)  # faster for so small a network
env, generator = make_env(), np.random.default_rng(SEED)
learners = {
    name: Learner(env.observation_space(name)["observation"].shape[0], env.action_space(name).n)
    for name in env.possible_agents
}
for episode in range(EPISODES):
    env.reset(seed=SEED + episode)
    last: dict[str, Any] = {}  # each agent's last decision, whose reward is known only at its next turn
    for name in env.agent_iter():
        seen, reward, ended, _, info = env.last()
        if name in last:
            before, action, slot = last[name]
            discount = 0.0 if ended else GAMMA ** (info["time"] - slot)
            scaled = (reward - PRICE) / 10  # values near 1 are easier to learn
            learners[name].decisions.append(
                (before["observation"], before["action_mask"], action, scaled, discount)
            )
        action = (
            None if ended else learners[name](seen, info, generator.gumbel(size=len(seen["action_mask"])))
        )
        last[name] = seen, action, info["time"]
        env.step(action)
    for learner in learners.values() if (episode + 1) % PER_UPDATE == 0 else ():
        learner.learn(LEARNING_RATE * (1 - episode / EPISODES))

print(compare(ENV_ID, {"independent": WithEnv(learners, make_env)}, baselines=True, episodes=200))
