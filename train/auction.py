"""The challenge's reference learner: Q-learning for each loop, and an auction that prices the slots.

stmpc-gym challenge train/auction.py

A loop's cost depends on its own waits alone, and the loops meet only in the calendar. So two networks learn
the two parts of what a wait costs, and a loop takes the free slot for which their sum is least:

- Its own cost from now on. Each loop's decisions form a trajectory of their own, so the other loops' noise
  stays out of it.
- The slot's price, which is what the later decisions lose if the slot is taken. The next loop to decide bids
  for the slot that it likes best: the price, plus what its second choice would cost it more. A slot that
  passes unused is worth nothing. Each price learns from the next decision's bids, as a value does.

It takes action a to be the wait a + 1, and any rhythm in the losses to repeat with the longest wait.
"""

import copy
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import one_hot

from stmpc_gym.benchmark import WithEnv

TRACK = "model-free"
ENVS, BATCH = 64, 256  # each step of all environments is followed by one update
WARM_UP = 20  # steps of random play, which set the scales
WIDTH = 64
LEARNING_RATE = 3e-3  # it falls to 0 in a straight line
AVERAGING = 0.02  # per update. The averaged networks act, and give the targets
MEMORY = 0.4  # the share of all decisions so far, the latest, that are replayed
GAMMA = 0.96  # per slot, so that short waits hide no cost
DEGREE = 4  # of the polynomials in the wait, through which each wait learns from the others
CAP = 20.0  # on a target over its estimate, so that one gust or fall does not swamp a batch
HOT, COLD = 0.008, 0.001  # the first and the last temperature of exploring, as shares of the least cost
RANDOM = 0.02  # the share of random actions at first

State = dict[str, Tensor]  # a row per decision


def state_of(layout: Any, observations: np.ndarray, infos: dict[str, Any]) -> State:
    seen, waits = layout.decode(observations), infos["action_mask"].shape[1]
    # Per loop: how old its last sample will be when it decides, and its two surprises.
    ages = 3 * np.log1p((seen.ages + seen.countdowns) / waits)
    status = np.dstack([ages, np.log(0.1 + seen.surprises) / 2])
    is_own = np.arange(status.shape[1])[:, None] == seen.loop[:, None, None]
    others = np.where(is_own, status.min(axis=1, keepdims=True), status)[..., 1:]
    state = {
        "loop": seen.loop,
        "sample": seen.sample,
        # Its own status, and the largest and the mean of the others' surprises, which bear on later prices.
        "own": np.hstack([(status * is_own).sum(axis=1), others.max(axis=1), others.mean(axis=1)]),
        "status": status,
        "countdowns": seen.countdowns,
        "phase": infos["time"] % waits * bool(seen.delivery.size),  # 0 unless the losses have a rhythm
        "delivery": seen.delivery,
        "mask": seen.mask,
    }
    return {key: torch.tensor(x.astype(np.float32) if x.dtype == float else x) for key, x in state.items()}


def mlp(inputs: int, outputs: int) -> nn.Sequential:
    last = nn.Linear(WIDTH, outputs)
    nn.init.normal_(last.weight, std=1e-3)
    nn.init.zeros_(last.bias)
    return nn.Sequential(nn.Linear(inputs, WIDTH), nn.SiLU(), nn.Linear(WIDTH, WIDTH), nn.SiLU(), last)


class Bidder(nn.Module):
    """Costs span orders of magnitude, so both networks give logarithms."""

    def __init__(self, state: State) -> None:
        super().__init__()
        _, loops, marks = state["status"].shape
        waits, size = state["mask"].shape[1], state["sample"].shape[1]
        self.loops, self.waits = loops, torch.arange(1, waits + 1)
        self.unit, self.scales = 1.0, torch.ones(loops, size)  # of a loop's cost per slot, and of its sample
        polynomials = np.polynomial.legendre.legvander(np.linspace(-1, 1, waits), DEGREE)
        self.basis = torch.tensor(polynomials / np.arange(1, DEGREE + 2), dtype=torch.float32).T
        self.forms = nn.Parameter(torch.randn(loops, size, 16) / 2)  # four quadratic forms of each sample
        self.own = mlp(loops + 4 + state["own"].shape[1], 3 * (DEGREE + 1))
        self.by_loop = nn.Parameter(torch.zeros(loops, 3 * (DEGREE + 1)))
        self.by_landing = nn.Parameter(torch.zeros(loops, waits, 2))  # by the phase of the next sample
        self.market = mlp((waits + 1) * (loops + marks) + loops * marks + waits, waits)
        self.premiums = nn.Parameter(torch.zeros(waits))  # by the phase of the slot

    def costs(self, state: State) -> Tensor:
        """(rows, waits): the loop's cost during each wait and after it, with the prices it pays later."""
        loop = state["loop"]
        mixed = ((state["sample"] / self.scales[loop])[..., None] * self.forms[loop]).sum(dim=1)
        sizes = mixed.square().view(-1, 4, 4).mean(dim=2).log1p()
        weights = self.own(torch.cat([one_hot(loop, self.loops), sizes, state["own"]], dim=1))
        logs = ((weights + self.by_loop[loop]).view(-1, 3, DEGREE + 1) @ self.basis).mT
        during, after = logs[..., 0].exp(), logs[..., 1].exp()
        if (chance := state["delivery"]).numel():  # the next sample arrives, or is lost
            both = (logs[..., 1:] + self.by_landing[loop[:, None], self.phases(state)]).exp()
            after = chance * both[..., 0] + (1 - chance) * both[..., 1]
        return self.unit * (self.waits * during + GAMMA**self.waits * after / (1 - GAMMA))

    def prices(self, state: State) -> Tensor:
        """(rows, waits): of each wait's slot, from who has booked which slot, and how they are doing."""
        calendar, status = one_hot(state["countdowns"], len(self.waits) + 1).float(), state["status"]
        parts = calendar, calendar.mT @ status, status, one_hot(state["phase"], len(self.waits))
        logs = self.market(torch.cat([part.flatten(1) for part in parts], dim=1))
        if state["delivery"].numel():
            logs = logs + self.premiums[self.phases(state)]
        return self.unit * self.loops * logs.exp()

    def phases(self, state: State) -> Tensor:
        return (state["phase"][:, None] + self.waits) % len(self.waits)

    @torch.no_grad()
    def forward(self, state: State) -> tuple[Tensor, Tensor]:
        """What each wait costs in all, which is infinite if it is masked; and the prices."""
        prices = self.prices(state)
        return (self.costs(state) + prices).masked_fill(~state["mask"], torch.inf), prices


class Memory:
    """All decisions. An environment's next one lies ENVS rows further on."""

    def __init__(self, state: State, rows: int) -> None:
        self.states = {key: x.new_zeros((rows, *x.shape[1:])) for key, x in state.items()}
        self.actions = torch.zeros(rows, dtype=torch.long)
        self.elapsed = torch.zeros(rows, dtype=torch.long)  # slots since the decision before
        self.earlier = torch.zeros(rows, dtype=torch.long)  # the row of this loop's last decision, or -1
        self.spent = torch.zeros(rows)  # by this loop since then

    def __getitem__(self, rows: Tensor) -> State:
        return {key: x[rows] for key, x in self.states.items()}

    def scales(self, rows: int, loops: int) -> tuple[float, Tensor]:
        """Medians: of a loop's cost per slot, and of the size of each entry of each loop's sample."""
        known = torch.nonzero(self.earlier[:rows] >= 0)[:, 0]
        unit = (self.spent[known] / (1 + self.actions[self.earlier[known]])).median()
        state = self[torch.arange(rows)]
        samples = [state["sample"][state["loop"] == loop] for loop in range(loops)]
        sizes = torch.stack([each.abs().quantile(0.5, dim=0) for each in samples])
        return float(unit), torch.where(sizes > 0, sizes, 1)


def loss_of(learner: Bidder, average: Bidder, memory: Memory, rows: Tensor) -> Tensor:
    """Each row gives a target for the cost of its loop's last decision, and for the prices a step before."""
    totals, prices = average(memory[rows])
    least, choices = totals.topk(2, largest=False)

    earlier = memory.earlier[rows]
    action = memory.actions[earlier]
    cost = learner.costs(memory[earlier]).gather(1, action[:, None])[:, 0]
    target = memory.spent[rows] + GAMMA ** (action + 1) * least[:, 0]

    before, elapsed, actions = memory[rows - ENVS], memory.elapsed[rows, None], learner.waits - 1
    # The bids, moved back to the waits of the step before. The slots between the two went unused.
    bids = prices.scatter_add(1, choices[:, :1], least[:, 1:] - least[:, :1])
    worth = GAMMA**elapsed * bids.gather(1, (actions - elapsed).clamp(min=0)) * (actions >= elapsed)
    price, left_free = learner.prices(before), before["mask"] & (actions != memory.actions[rows - ENVS, None])
    level = (price * left_free).sum(dim=1, keepdim=True) / left_free.sum(dim=1, keepdim=True)

    # Each logarithm moves by its relative error. Up to the cap, that leads to the target's mean.
    cost_error = ((cost - target) / cost).clamp(min=-CAP).detach()
    price_error = ((price - worth) / level).clamp(min=-CAP).detach()
    return (cost_error * cost.log()).mean() + (price_error * price.log())[left_free].mean()


def train(env_id: str, steps: int, seed: int) -> WithEnv:
    torch.set_num_threads(1)  # faster for networks this small
    torch.manual_seed(seed)
    env: Any = gym.make_vec(env_id, ENVS, loop_costs=True)
    observations, infos = env.reset(seed=seed)
    rounds, state = steps // ENVS, state_of(env.layout, observations, infos)
    learner, memory = Bidder(state), Memory(state, rounds * ENVS)
    average = copy.deepcopy(learner).requires_grad_(False)
    optimizer = torch.optim.Adam(learner.parameters(), fused=True)
    last = np.full((ENVS, learner.loops), -1)  # each loop's last decision, as a row of the memory
    spent = np.zeros(last.shape)  # by that loop since then
    envs, ended = np.arange(ENVS), np.zeros(ENVS, dtype=bool)

    for done in range(rounds):
        now, left = slice(done * ENVS, (done + 1) * ENVS), 1 - done / rounds
        state, own = state_of(env.layout, observations, infos), (envs, infos["loop"])
        last[ended] = -1  # an episode's last observation is no decision, and the next step resets it
        for key, x in state.items():
            memory.states[key][now] = x
        memory.earlier[now], memory.spent[now] = torch.tensor(last[own]), torch.tensor(spent[own])
        memory.elapsed[now] = torch.tensor(infos["elapsed"])
        last[own], spent[own] = np.where(ended, -1, now.start + envs), 0

        # Draw each wait from a softmax of its cost. At a thousand times the heat, that is a random one.
        totals = average(state)[0]
        heat = COLD * (HOT / COLD) ** left * totals.amin(dim=1, keepdim=True)
        heat = torch.where(torch.rand(ENVS, 1) < (RANDOM * left if done >= WARM_UP else 1), 1e3 * heat, heat)
        memory.actions[now] = (totals / heat + torch.empty_like(totals).exponential_().log()).argmin(dim=1)
        observations, _, ended, _, infos = env.step(memory.actions[now].numpy())
        spent += infos["loop_costs"]

        if done == WARM_UP - 1:
            learner.unit, learner.scales = memory.scales(now.stop, learner.loops)
            average.unit, average.scales = learner.unit, learner.scales
        elif done >= WARM_UP:
            rows = torch.randint(int((1 - MEMORY) * now.stop), now.stop, (BATCH,))
            optimizer.param_groups[0]["lr"] = LEARNING_RATE * left
            optimizer.zero_grad()
            loss_of(learner, average, memory, rows[memory.earlier[rows] >= 0]).backward()
            optimizer.step()
            for mean, new in zip(average.parameters(), learner.parameters(), strict=True):
                mean.lerp_(new.detach(), AVERAGING * max(left, 0.2))

    def policy(observations: np.ndarray, infos: dict[str, Any]) -> np.ndarray:
        return average(state_of(env.layout, observations, infos))[0].argmin(dim=1).numpy()

    return WithEnv(policy, lambda: gym.make_vec(env_id, 250))
