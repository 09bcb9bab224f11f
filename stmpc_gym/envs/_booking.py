"""Booking: a step chooses how long one loop waits for its next sample."""

from typing import Any, Self

from stmpc_gym._catalog.ids import task_of
from stmpc_gym._support.errors import InputError, one_of
from stmpc_gym._support.types import BoolArray, Observation
from stmpc_gym._support.values import flag
from stmpc_gym._support.watch import own_use
from stmpc_gym.design import SHARED, Advantage, with_gains_stated
from stmpc_gym.envs._access import Access, Reader, gains_asked_for, refuse_unknown
from stmpc_gym.policies import OBSERVATIONS, Setting, control_of
from stmpc_gym.scenario import ScenarioLike, load_task
from stmpc_gym.simulation import MODES, Actions, Batch, BookingBatch, BookingSimulator, Outcome, single_reader


class Booking(Access):
    ARGUMENTS = (
        *("scenario", "alpha", "horizon", "max_wait", "channels", "control", "reward", "shield"),
        *("on_infeasible", "observation", "action", "loop_costs", "render_mode"),
    )
    ADVICE = "Give the environment that policy's gains: gym.make(..., control=policy)"

    simulator: BookingSimulator

    @own_use()
    def __init__(
        self, setting: Setting, gains_are_named: bool, tells_costs: bool, reward: str, repairs: bool
    ) -> None:
        super().__init__(setting, gains_are_named, tells_costs)
        self.reward = reward
        self._repairs = repairs
        self._actions = Actions(setting.scenario, setting.action)
        self._only_waits = setting.action == "wait"
        advantage = _advantage(setting) if reward == "advantage" else None
        self.simulator = BookingSimulator(
            setting.scenario,
            setting.control,
            shield=setting.shield,
            advantage=advantage,
            samples=setting.sample_layout(),
        )
        self._features = setting.features()

    @classmethod
    def from_arguments(
        cls,
        scenario: ScenarioLike,
        *,
        alpha: float | None = None,
        horizon: int | None = None,
        max_wait: int | None = None,
        channels: int | None = None,
        control: Any = None,
        reward: str = "cost",
        shield: bool = False,
        on_infeasible: str = "repair",
        observation: str = "raw",
        action: str | None = None,
        loop_costs: bool = False,
        **others: Any,
    ) -> Self:
        refuse_unknown(others, cls.ARGUMENTS)
        repairs = one_of("on_infeasible", on_infeasible, ("repair", "raise")) == "repair"
        observation = one_of("observation", observation, OBSERVATIONS)
        reward = one_of("reward", reward, ("cost", "advantage"))
        shield = flag("shield", shield)
        action = one_of("action", task_of(scenario).action if action is None else action, MODES)
        control, is_named = gains_asked_for(scenario, control)
        if action != "wait":
            _require_no_gains(action, reward, shield, control)
        if control is None and shield:
            control = "mpc"

        world = load_task(
            scenario, channels=channels, alpha=alpha, horizon=horizon, max_wait=max_wait
        ).scenario
        world.require_booking()
        law = control_of(world, SHARED if control is None else control)
        law.check_fit(world)
        if control is not None:  # so that a scheduler which is built from it has these gains
            world = with_gains_stated(world, law)
        setting = Setting(world, law, shield, action, observation)
        return cls(setting, is_named, flag("loop_costs", loop_costs), reward, repairs)

    def for_scoring(self, setting: Setting, always_repairs: bool) -> Self:
        setting = setting._replace(action=self.setting.action, observation=self.setting.observation)
        repairs = self._repairs or always_repairs
        reward = "cost" if setting.control.is_misled_in(setting.scenario) else self.reward
        return type(self)(setting, self.gains_are_named, self.tells_costs, reward, repairs)

    def start(self, size: int, recorded: int) -> Batch:
        return self.simulator.start(size, recorded=recorded, repairs=self._repairs)

    def require_gains_of(self, actions: Any) -> None:
        if self._only_waits:
            super().require_gains_of(actions)

    def step(self, batch: BookingBatch, actions: Any, restart: BoolArray) -> Outcome:
        if self._only_waits:
            return batch.step(actions, restart)
        waits, inputs = self._actions.decode(actions, batch.deciding())
        return batch.step(waits, restart, inputs)

    def step_first(self, batch: BookingBatch, action: Any) -> Outcome:
        if self._only_waits:
            return batch.step_first(action)
        wait, inputs = self._actions.decode_one(action, int(batch.deciding()[0]))
        return batch.step([wait], inputs=inputs)

    def observe(self, observations: Observation) -> Observation:
        return self._features(observations) if self._features else observations

    def reader(self, batch: Batch, out: Outcome) -> Reader:
        return single_reader(out)

    def turn_infos(self, batch: Batch, out: Outcome) -> dict[str, Any]:
        return {"loop": out.loop, "time": out.time, "action_mask": out.masks}

    def step_infos(self, out: Outcome) -> dict[str, Any]:
        return {"wait": out.wait, "elapsed": out.elapsed, "repaired": out.repaired} | super().step_infos(out)

    def _observation_space(self) -> Any:
        return (self._features or self.simulator.layout).space()


def _require_no_gains(action: str, reward: str, shield: bool, control: Any) -> None:
    """Check the arguments of an environment whose agent chooses the inputs."""
    if reward == "advantage" or shield:
        what = "shield=True" if reward == "cost" else 'reward="advantage"'
        raise InputError(f'{what} holds only for inputs u = -L x, so it needs action="wait".')
    if not (control is None or (isinstance(control, str) and control == "mpc")):
        raise InputError(
            f'control has no effect, since with action="{action}" the agent chooses the inputs. Pass '
            'action="wait".'
        )


def _advantage(setting: Setting) -> Advantage:
    if setting.control.is_misled_in(setting.scenario):
        raise InputError(
            'reward="advantage" follows the model that the controller believes, so it does not sum to this '
            'world\'s cost. Use reward="cost", or pass control=policy.control to give it the true model.'
        )
    return Advantage(setting.scenario, setting.control)
