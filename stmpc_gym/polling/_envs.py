"""The environments in which a step is a slot, and names its senders."""

from typing import Any, Self

from stmpc_gym._support.errors import InputError, one_of
from stmpc_gym._support.values import flag
from stmpc_gym._support.watch import own_use
from stmpc_gym.envs import (
    Access,
    BaseEnv,
    NativeVectorEnv,
    Reader,
    SingleEnv,
    gains_asked_for,
    refuse_unknown,
)
from stmpc_gym.policies import Setting
from stmpc_gym.polling._gains import gains_for
from stmpc_gym.scenario import ScenarioLike, load_task
from stmpc_gym.simulation import Batch, Outcome, PollingMode, slot_reader

_FOR_BOOKING = {  # and why each is so
    "max_wait": "no wait is chosen here, and none is too long",
    "shield": "the stability proof rests on a reserved slot",
    "on_infeasible": "every action is feasible here",
    "action": "an action names the senders here, and the inputs follow from the gains",
    "reward": "the advantage is that of a wait, so the reward here is always minus the cost",
}


class Polling(Access):
    ARGUMENTS = (
        *("scenario", "actuator", "observation", "control", "alpha", "horizon", "channels", "loop_costs"),
        "render_mode",
    )
    ADVICE = 'Make that policy\'s environment: gym.make("stmpc/Polling-v2", **policy.env_arguments)'

    def __init__(self, setting: Setting, gains_are_named: bool, tells_costs: bool) -> None:
        super().__init__(setting, gains_are_named, tells_costs)
        self.simulator = setting.simulator()

    @classmethod
    @own_use()
    def from_arguments(
        cls,
        scenario: ScenarioLike,
        *,
        actuator: str = "hold",
        observation: str = "raw",
        control: Any = None,
        alpha: float | None = None,
        horizon: int | None = None,
        channels: int | None = None,
        loop_costs: bool = False,
        **others: Any,
    ) -> Self:
        if others.get("reward") == "cost":
            del others["reward"]
        for name in others.keys() & _FOR_BOOKING:
            raise InputError(f"{name} makes sense only where slots are booked: {_FOR_BOOKING[name]}.")
        refuse_unknown(others, cls.ARGUMENTS)
        if observation == "features":
            raise InputError(
                'observation="features" makes sense only where slots are booked: they describe the waits. '
                'Use "raw" or "errors".'
            )
        mode = PollingMode(actuator, one_of("observation", observation, ("raw", "errors")))
        task = load_task(scenario, channels=channels, alpha=alpha, horizon=horizon)
        control, is_named = gains_asked_for(scenario, control)
        if not is_named:  # an id's gains are those of actuators that hold
            control = (control or task.control) if actuator == "hold" else None
        law = gains_for(task.scenario, actuator, control)
        return cls(Setting(task.scenario, law, polling=mode), is_named, flag("loop_costs", loop_costs))

    def for_scoring(self, setting: Setting, always_repairs: bool) -> Self:
        return type(self)(setting, self.gains_are_named, self.tells_costs)

    def reader(self, batch: Batch, out: Outcome) -> Reader:
        return slot_reader(out)

    def turn_infos(self, batch: Batch, out: Outcome) -> dict[str, Any]:
        return {"time": out.time}


class _Polled(BaseEnv):
    _access_class = Polling

    @property
    def actuator(self) -> str:
        """Whether the actuators "hold" or "predict"."""
        mode = self._stmpc_setting().polling
        assert mode is not None
        return mode.actuator


class PollingEnv(_Polled, SingleEnv):
    """Control loops on a network where nothing is booked. A step is a slot, and names its senders.

    This is what `gym.make("stmpc/Polling-v2")` builds. docs/polling.md describes it. Its methods are those of
    `NetworkEnv`.

    In slot 0 the controller knows every state, free of charge, so the first step is slot 1 and reports both
    slots' cost. A loop with a later first slot starts unseen, at an age of one longest wait. A loop that is
    named twice sends once. The waits only limit the periods that a held gain can be designed for. An actuator
    that predicts needs the sample itself, so for it a lost command is a lost sample. `info` has `time`,
    `control_cost`, `sampling_cost` and `diverged`. In `Polling-v1`, `control` defaults to "mpc".

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        render_mode: "rgb_array", "human" or "ansi".
        **options: `actuator` is "hold" (default) or "predict". `observation` is "raw" (default) or "errors".
            `control` names the gains of actuators that hold, by default those of "polled". `alpha`,
            `horizon`, `channels` and `loop_costs` are as in `NetworkEnv`.

    Example:
        >>> import gymnasium as gym
        >>> env = gym.make("stmpc_gym:stmpc/Polling-v2", scenario="two-loop", actuator="predict")
        >>> observation, info = env.reset(seed=0)
        >>> observation, reward, terminated, truncated, info = env.step(1)  # loop 1 sends in slot 1
        >>> info["time"], env.unwrapped.layout.decode(observation)["ages"].tolist()
        (2, [2.0, 1.0])
    """


class PollingVectorEnv(_Polled, NativeVectorEnv):
    """Many of `PollingEnv` that step in one compiled call. Its methods are those of `NetworkVectorEnv`.

    Args:
        num_envs: How many.
        scenario: A built-in name, a path or a `Scenario`.
        autoreset_mode: Any of Gymnasium's three.
        render_mode: It must be None.
        max_episode_steps: Truncate an episode after so many steps.
        **options: Those of `PollingEnv`.
    """

    _shared = (*NativeVectorEnv._shared, "actuator")  # noqa: SLF001
