"""The manual's picture of each task, and the README's animation: python baselines/pictures.py [FOLDER]"""

import sys
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from PIL import Image

from stmpc_gym import Scenario
from stmpc_gym._catalog.ids import TASKS
from stmpc_gym._plots.style import png
from stmpc_gym._support.storage import write_bytes
from stmpc_gym.benchmark import simulate
from stmpc_gym.policies import by_name

SLOTS = {
    "gusty": 460,
    "balance": 200,
    "swing-up": 16,
    "tracking": 1880,
}  # when the picture is taken; otherwise in slot 80
ANIMATED = range(60, 300, 2)  # every other slot, in real time


def frames(scenario: str, slots: Iterable[int]) -> list[Image.Image]:
    """Of the episode of seed 0, under a good policy."""
    policy = by_name(scenario, "value-iteration" if scenario == "swing-up" else "learned")
    env: Any = gym.make("stmpc/Network-v2", scenario=scenario, control=policy, render_mode="rgb_array")
    (observation, info), pixels = env.reset(seed=0), []
    for slot in slots:
        while info["time"] < slot:
            observation, _, _, _, info = env.step(policy.predict(observation)[0])
        pixels.append(env.render())
    return [Image.fromarray(each) for each in pixels]


def tank() -> Scenario:
    """The example of the page on setpoints."""
    page = (Path(__file__).parents[1] / "docs/setpoints.md").read_text(encoding="utf-8")
    return Scenario.load({"name": "tank"} | tomllib.loads(page.split("```toml")[1].partition("```")[0]))


def animate(images: list[Image.Image], path: Path) -> None:
    """One palette of few colours keeps the file small."""
    palette = Image.fromarray(np.vstack(list(map(np.array, images[::5])))).quantize(
        32, Image.Quantize.MAXCOVERAGE
    )
    first, *others = (image.quantize(palette=palette, dither=Image.Dither.NONE) for image in images)
    first.save(path, save_all=True, append_images=others, duration=40, loop=0, optimize=True)


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parents[1] / "docs" / "images"
    for name in (task.scenario for task in TASKS.values()):
        frames(name, [SLOTS.get(name, 80)])[0].save(folder / f"{name}.png", optimize=True)
    write_bytes(folder / "tank.png", png(simulate(tank(), "mpc", seed=29).plot(), dpi=80))
    animate(frames("balance", ANIMATED), folder / "balance.gif")
