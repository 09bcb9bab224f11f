"""A model-free entry of the zero-shot round: a short history and one encoder for all loops.

stmpc-gym challenge train/history.py --round zero-shot

Each loop's samples, inputs and losses are kept as running means, and the encoder turns those into an
urgency. A loop that is twice as urgent as the others waits half as long, and a last layer corrects that.

One wait hardly shows in the next rewards, beside the noise. So it learns by evolution strategies: two
opposite changes of the weights meet the same network and noise, and the weights move toward the cheaper.
"""

from typing import Any

import gymnasium as gym
import numpy as np

from stmpc_gym.benchmark import WithEnv

TRACK = "model-free"

FADING = np.array([1, 0.5, 0.1])  # the weight of the newest value in each of a loop's running means
USUAL_SQUARE = 0.3  # of a state or an input
FEATURES, HIDDEN = 3 * len(FADING) + 5, 4
SHAPES = {"hidden": (FEATURES, HIDDEN), "urgency": (FEATURES + HIDDEN, 1), "wait": (FEATURES + HIDDEN + 3, 1)}
SIZES = [rows * columns for rows, columns in SHAPES.values()]

PAIRS = 32  # of changes in a generation
DECISIONS = 500  # on which a change is judged
SPREAD = 0.08  # of a change
CLIP = 0.05  # of the difference of two log costs, which a single trip would dominate
RATE, DECAY = 0.02, 0.1


class History:
    """What each environment has shown since its episode began."""

    def __init__(self, envs: int, loops: int) -> None:
        self._means = np.zeros((envs, loops, 3, len(FADING)))
        self._longest = np.zeros(envs)
        self.usual_wait = np.zeros(envs)
        self.features = np.zeros((envs, loops, FEATURES))

    def update(self, seen: Any, waits: np.ndarray) -> None:
        """Take in the deciding loop's sample, or its loss."""
        own = np.arange(len(seen.loop)), seen.loop
        is_first, is_lost = seen.remaining == 1, seen.ages[own] > 0
        is_new = is_first & (seen.loop == 0)
        self._means[is_new] = np.array([[USUAL_SQUARE], [USUAL_SQUARE], [0]])
        self.features[is_new] = 0

        # Waits that are much longer than a turn are offered where samples are dear.
        self._longest = np.maximum(self._longest * ~is_new, (seen.mask * waits).max(axis=1))
        self.usual_wait = np.maximum(self._longest - seen.turn, seen.turn)

        states = np.count_nonzero(seen.samples[own], axis=1).clip(1)
        size = (seen.samples[own] ** 2).sum(axis=1) / states
        news = np.column_stack([size, (seen.inputs[own] ** 2).sum(axis=1), is_lost])
        has_news = np.column_stack([~is_lost, ~is_first, ~is_first])
        self._means[own] += FADING * has_news[..., None] * (news[..., None] - self._means[own])

        sizes, inputs, losses = self._means[own].swapaxes(0, 1)
        self.features[own] = np.column_stack(  # each is scaled to vary by about 1
            [
                np.log(np.hstack([sizes, inputs]) / USUAL_SQUARE + 0.01) / 3,
                losses * [5, 2, 4],
                np.log(np.maximum(seen.waits[own] / self.usual_wait, 0.3)) * ~is_first,
                np.log(self.usual_wait / seen.turn),
                np.log(seen.turn / 6),
                np.log(states / 2),
                np.ones(len(size)),
            ]
        )


class Agent:
    def __init__(self, layout: Any, weights: np.ndarray) -> None:
        """`weights` has a row for each environment, or one for all."""
        self._layout, self._weights = layout, weights
        parts = np.split(weights, np.cumsum(SIZES)[:-1], axis=1)
        self._layers = {key: part.reshape(-1, *SHAPES[key]) for key, part in zip(SHAPES, parts, strict=True)}

    def predict(self, observations: np.ndarray, state: History | None = None) -> tuple[np.ndarray, History]:
        seen, waits = self._layout.decode(observations), np.array(self._layout.waits)
        own = np.arange(len(seen.loop)), seen.loop
        history = state or History(*seen.present.shape)
        history.update(seen, waits)

        hidden = np.tanh(history.features @ self._layers["hidden"])
        encoded = np.concatenate([history.features, hidden], axis=2)
        urgencies = (encoded @ self._layers["urgency"])[..., 0]  # as logarithms
        crowd = np.log(np.exp(urgencies).mean(axis=1, where=seen.present))

        soonest = np.log(waits[seen.mask.argmax(axis=1)] / seen.turn)
        free = (seen.mask & (waits <= seen.turn[:, None])).sum(axis=1) / seen.turn
        joint = np.column_stack([encoded[own], crowd, soonest / 2, 2 * free])
        correction = (joint[:, None] @ self._layers["wait"])[:, 0, 0]
        stretch = (crowd - urgencies[own] + correction) * seen.turn / history.usual_wait

        distances = np.abs(np.log(waits / history.usual_wait[:, None]) - stretch[:, None])
        return np.where(seen.mask, distances, np.inf).argmin(axis=1), history

    def save(self, path: str) -> None:
        np.save(path, self._weights)


def log_costs(env: Any, agent: Agent, seeds: list[int]) -> np.ndarray:
    """Start an episode in each environment, and give the logarithm of its cost over the time that passed."""
    observations, _ = env.reset(seed=seeds)
    history, running = None, np.ones(env.num_envs, dtype=bool)
    costs = np.zeros(env.num_envs)
    for _ in range(DECISIONS):
        actions, history = agent.predict(observations, history)
        observations, rewards, ended, _, _ = env.step(actions)
        costs -= rewards * running
        running &= ~ended
    passed = np.where(running, 1 - env.layout.decode(observations).remaining, 1)
    return np.log(costs / passed)


def train(env_id: str, steps: int, seed: int) -> WithEnv:
    pairs = min(PAIRS, max(1, steps // (8 * DECISIONS)))
    env: Any = gym.make_vec(env_id, 2 * pairs, observation="samples")
    generator = np.random.default_rng(seed)
    weights = 0.4 * generator.normal(size=sum(SIZES))
    weights[SIZES[0] :] = 0  # at first each loop gets its usual wait

    generations = steps // (2 * pairs * DECISIONS)
    for generation in range(generations):
        changes = generator.normal(size=(pairs, len(weights)))
        agent = Agent(env.layout, weights + SPREAD * np.vstack([changes, -changes]))
        seeds = [seed + generation * pairs + pair for pair in range(pairs)]
        plus, minus = log_costs(env, agent, 2 * seeds).reshape(2, pairs)
        gains = np.clip((minus - plus) / CLIP, -1, 1)
        direction = gains @ changes / np.sqrt(pairs) - DECAY * weights
        weights += RATE * (1 - generation / generations) * direction
    return WithEnv(Agent(env.layout, weights[None]), lambda: env)
