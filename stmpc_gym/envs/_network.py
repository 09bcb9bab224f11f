"""The environments in which slots are booked."""

from stmpc_gym.envs._base import BaseEnv
from stmpc_gym.envs._booking import Booking
from stmpc_gym.envs._single import SingleEnv
from stmpc_gym.envs._vector import NativeVectorEnv


class _Booked(BaseEnv):
    _access_class = Booking

    @property
    def shield(self) -> bool:
        """Whether the waits that would break the stability proof are masked."""
        return self._stmpc_setting().shield

    @property
    def action(self) -> str:
        """The form of an action: "wait", "hybrid" or "box"."""
        return self._stmpc_setting().action


class NetworkEnv(_Booked, SingleEnv):
    """Control loops on a shared network. A step chooses how long one loop waits for its next sample.

    This is what `gym.make` builds. docs/environment.md describes its actions, observations and rewards.

    `reset` gives the same keys in `info` as `step`, with zeros for those of a step. If no loop starts in slot
    0, the first step also reports the slots before it. A step before `reset` or after the end raises
    `ResetNeeded`. With setpoints, the observation and a chosen input count from the steady state that the
    controller aims at.

    A frame shows up to 16 pendulums and cart-poles as moving rigs. Otherwise it charts the last 50 slots of
    up to eight loops, with at most four states and two inputs of each. `spec.to_json()` describes the
    environment in full. TorchRL's `GymEnv` and Minari's `DataCollector` take the ids as they are.

    The shield never empties the mask. If the reservation period is taken in slot 0, the next shorter free
    wait stays in its place, or else the shortest.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        render_mode: "rgb_array", "human" or "ansi".
        **options: `alpha`, `horizon`, `max_wait` and `channels` replace the scenario's. `control` replaces
            its gains: a name from a report, a policy or a `ControlLaw`. `reward` is "cost"
            (default) or "advantage". `observation` is "raw" (default), "samples" or "features". `action` is
            "wait" (default), or else "hybrid" or "box" to choose the input too. `shield=True` also masks the
            waits that would break the stability proof, and takes the paper's gains. `on_infeasible` is
            "repair" (default) or "raise". `loop_costs=True` puts each loop's cost in the step into `info`.

    Example:
        >>> import gymnasium as gym
        >>> env = gym.make("stmpc_gym:stmpc/TwoLoop-v2")
        >>> observation, info = env.reset(seed=0)
        >>> observation, reward, terminated, truncated, info = env.step(1)  # loop 0 waits 2 slots
        >>> info["loop"], info["action_mask"].tolist()  # so loop 1 cannot
        (1, [1, 0, 1, 1, 1])
    """


class NetworkVectorEnv(_Booked, NativeVectorEnv):
    """Many environments that step in one compiled call. This is what `gym.make_vec` builds.

    Seeded with s, sub-environment i gives exactly the episodes of a single environment seeded with s + i.

    A large batch is spread over all cores, with the same results. An array that was returned is never
    overwritten. You can call methods and get attributes in the usual ways, but not set the environment's own.

    Args:
        num_envs: How many.
        scenario: A built-in name, a path or a `Scenario`.
        autoreset_mode: Any of Gymnasium's three.
        render_mode: It must be None.
        max_episode_steps: Truncate an episode after so many decisions.
        **options: Those of `NetworkEnv`.
    """

    _shared = (*NativeVectorEnv._shared, "shield", "action")  # noqa: SLF001
