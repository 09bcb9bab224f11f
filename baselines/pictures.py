"""The manual's picture of each task, and the README's animation: python baselines/pictures.py [FOLDER]"""

import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from PIL import Image

from stmpc_gym._support.ids import SCENARIO_OF_ID
from stmpc_gym.policies import by_name

SLOTS = {"gusty": 260, "balance": 200, "swing-up": 50}  # when the picture is taken; otherwise in slot 80
ANIMATED = range(60, 300, 2)  # every other slot, in real time


def frames(scenario: str, slots: Iterable[int]) -> list[Image.Image]:
    """Of the episode of seed 0, under a good policy. Few colours keep the files small."""
    policy = by_name(scenario, "value-iteration" if scenario == "swing-up" else "learned")
    env: Any = gym.make("stmpc/Network-v1", scenario=scenario, control=policy, render_mode="rgb_array")
    (observation, info), pixels = env.reset(seed=0), []
    for slot in slots:
        while info["time"] < slot:
            observation, _, _, _, info = env.step(policy.predict(observation)[0])
        pixels.append(env.render())
    palette = Image.fromarray(np.vstack(pixels[::5])).quantize(32, Image.Quantize.MAXCOVERAGE)
    return [Image.fromarray(each).quantize(palette=palette, dither=Image.Dither.NONE) for each in pixels]


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parents[1] / "docs" / "images"
    for name in SCENARIO_OF_ID.values():
        frames(name, [SLOTS.get(name, 80)])[0].save(folder / f"{name}.png", optimize=True)
    first, *others = frames("balance", ANIMATED)
    first.save(
        folder / "balance.gif", save_all=True, append_images=others, duration=40, loop=0, optimize=True
    )
