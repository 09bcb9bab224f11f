"""The README's animation: python baselines/animation.py [FILE]"""

import sys
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from PIL import Image

from stmpc_gym.policies import learned

SEED, SLOTS = 0, range(60, 300, 2)  # every other slot, in real time

policy = learned("balance")
env: Any = gym.make("stmpc/Balance-v1", control=policy, render_mode="rgb_array")
observation, info = env.reset(seed=SEED)
frames = []
for slot in SLOTS:
    while info["time"] < slot:
        observation, _, _, _, info = env.step(policy.predict(observation)[0])
    frames.append(env.render())

palette = Image.fromarray(np.vstack(frames[::5])).quantize(24, Image.Quantize.MAXCOVERAGE)
first, *others = (Image.fromarray(f).quantize(palette=palette, dither=Image.Dither.NONE) for f in frames)
path = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent / "results" / "balance.gif"
first.save(path, save_all=True, append_images=others, duration=40, loop=0, optimize=True)
