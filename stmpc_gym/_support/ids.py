"""The Gymnasium ids."""

import gymnasium as gym

_FIRST = {
    "Integrator": "integrator",
    "TwoLoop": "two-loop",
    "Congested": "congested",
    "Lossy": "lossy",
    "Factory": "factory",
}
_ALL = _FIRST | {"Gusty": "gusty", "Balance": "balance", "SwingUp": "swing-up", "Hopping": "hopping"}
ARGUMENTS_OF_SCENARIO = {"swing-up": {"action": "box"}}  # where its id has other defaults
SCENARIO_OF_ID = {f"stmpc/{name}-v1": scenario for name, scenario in _ALL.items()}


def register() -> None:
    """Register every id. None has `max_episode_steps`: an episode's length is counted in slots."""
    arguments: dict[str, dict[str, object]] = {
        f"stmpc/{name}-v0": {"scenario": s} for name, s in (_FIRST | {"Network": "two-loop"}).items()
    }
    for env_id, scenario in (SCENARIO_OF_ID | {"stmpc/Network-v1": "two-loop"}).items():
        arguments[env_id] = {"scenario": scenario, "version": 1} | ARGUMENTS_OF_SCENARIO.get(scenario, {})
    for env_id, kwargs in arguments.items():
        gym.register(
            env_id,
            entry_point="stmpc_gym.envs:NetworkEnv",
            vector_entry_point="stmpc_gym.envs:NetworkVectorEnv",
            kwargs=kwargs,
        )
