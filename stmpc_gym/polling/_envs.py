"""The environments. They are those that book, with other arguments, actions and infos."""

from typing import Any

from stmpc_gym._catalog.ids import task_of
from stmpc_gym._support.errors import InputError, one_of
from stmpc_gym._support.values import flag
from stmpc_gym.envs import NetworkEnv, NetworkVectorEnv, Setup, refuse_unknown
from stmpc_gym.policies import Setting
from stmpc_gym.polling._gains import gains_for
from stmpc_gym.scenario import Scenario, ScenarioLike
from stmpc_gym.simulation import Outcome, PollingMode, PollingSimulator, Simulator, senders_space, slot_reader

_ARGUMENTS = (
    "scenario",
    "actuator",
    "observation",
    "control",
    "alpha",
    "horizon",
    "channels",
    "loop_costs",
    "render_mode",
)
_FOR_BOOKING = {  # and why each is so
    "max_wait": "no wait is chosen here, and none is too long",
    "shield": "the stability proof rests on a reserved slot",
    "on_infeasible": "every action is feasible here",
    "action": "an action names the senders here, and the inputs follow from the gains",
    "reward": "the advantage is that of a wait, so the reward here is always minus the cost",
    "version": "there is no -v0 of this id",
}


class _PollingSetup(Setup):
    version, shield, action = 1, False, "wait"  # as where an agent books, and chooses no inputs
    _repairs, _reward, _features = True, "cost", None
    layout: Any

    def _set_up(self, scenario: ScenarioLike, **options: Any) -> tuple[Simulator, Any, Any]:
        if options.get("reward") == "cost":
            del options["reward"]
        for name in options.keys() & _FOR_BOOKING:
            raise InputError(f"{name} makes sense only where slots are booked: {_FOR_BOOKING[name]}.")
        if options.get("observation") == "features":
            raise InputError(
                'observation="features" makes sense only where slots are booked: they describe the waits. '
                'Use "raw" or "errors".'
            )
        refuse_unknown(options.keys() - _ARGUMENTS, _ARGUMENTS)

        task = task_of(scenario)
        loaded = Scenario.load(task.scenario, channels=options.get("channels"))
        self.scenario = loaded.override(alpha=options.get("alpha"), horizon=options.get("horizon"))
        self.actuator = options.get("actuator", "hold")
        observation = one_of("observation", options.get("observation", "raw"), ("raw", "errors"))
        control = options.get("control")
        if control is None and self.actuator == "hold":
            control = task.control
        self.control = gains_for(self.scenario, self.actuator, control)
        self._tells_costs = flag("loop_costs", options.get("loop_costs", False))
        self._mode = PollingMode(self.actuator, observation)
        simulator = PollingSimulator(self.scenario, self.control, self._mode)
        self.layout = simulator.layout
        return simulator, self.layout.space(), senders_space(self.scenario)

    def _arguments_in(self, setting: Setting) -> dict[str, Any]:
        return self._mode._asdict() | {"control": setting.control, "loop_costs": self._tells_costs}

    def _stmpc_setting(self) -> Setting:
        return super()._stmpc_setting()._replace(polling=self._mode)


class PollingEnv(_PollingSetup, NetworkEnv):
    """Control loops on a network where nothing is booked. A step is a slot, and names its senders.

    This is what `gym.make("stmpc/Polling-v1")` builds. docs/polling.md describes it. Its methods are those of
    `NetworkEnv`.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        render_mode: "rgb_array", "human" or "ansi".
        **options: `actuator` is "hold" (default) or "predict". `observation` is "raw" (default) or "errors".
            `control` names the gains of actuators that hold. It, `alpha`, `horizon`, `channels` and
            `loop_costs` are as in `NetworkEnv`.

    Example:
        >>> import gymnasium as gym
        >>> env = gym.make("stmpc_gym:stmpc/Polling-v1", scenario="two-loop", actuator="predict")
        >>> observation, info = env.reset(seed=0)
        >>> observation, reward, terminated, truncated, info = env.step(1)  # loop 1 sends in slot 1
        >>> info["time"], env.unwrapped.layout.decode(observation)["ages"].tolist()
        (2, [2.0, 1.0])
    """

    _reader = staticmethod(slot_reader)


class PollingVectorEnv(_PollingSetup, NetworkVectorEnv):
    """Many of `PollingEnv` that step in one compiled call. Its methods are those of `NetworkVectorEnv`.

    Args:
        num_envs: How many.
        scenario: A built-in name, a path or a `Scenario`.
        autoreset_mode: Any of Gymnasium's three.
        render_mode: It must be None.
        max_episode_steps: Truncate an episode after so many steps.
        **options: Those of `PollingEnv`.
    """

    _shared = (*NetworkVectorEnv._shared, "actuator")  # noqa: SLF001

    def _turn(self, out: Outcome) -> dict[str, Any]:
        return {"time": out.time}

    def _step_infos(self, out: Outcome) -> dict[str, Any]:
        return {
            "control_cost": out.control_cost,
            "sampling_cost": out.sampling_cost,
            "diverged": out.diverged,
        }
