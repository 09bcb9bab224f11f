"""The Gymnasium ids."""

import gymnasium as gym

SCENARIO_OF_ID = {
    "stmpc/Integrator-v0": "integrator",
    "stmpc/TwoLoop-v0": "two-loop",
    "stmpc/Congested-v0": "congested",
    "stmpc/Lossy-v0": "lossy",
    "stmpc/Factory-v0": "factory",
}


def register() -> None:
    """Register every id. None has `max_episode_steps`: an episode's length is counted in slots."""
    for env_id, scenario in {**SCENARIO_OF_ID, "stmpc/Network-v0": "two-loop"}.items():
        gym.register(
            env_id,
            entry_point="stmpc_gym.envs:NetworkEnv",
            vector_entry_point="stmpc_gym.envs:NetworkVectorEnv",
            kwargs={"scenario": scenario},
        )
