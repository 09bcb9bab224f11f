"""How a policy is to be run, and the record of it that an environment's spaces carry into a saved model."""

import json
from dataclasses import replace
from typing import Any, NamedTuple, Self

import msgspec

from stmpc_gym._support.errors import InputError, within
from stmpc_gym._support.storage import parsing, require_version
from stmpc_gym._support.values import flag
from stmpc_gym._support.watch import own_use
from stmpc_gym.design import ControlLaw, control_law, follows_from_periods, shared_gains, with_gains_stated
from stmpc_gym.policies._gains import believing, control_of
from stmpc_gym.scenario import Scenario, with_terminal_periods
from stmpc_gym.simulation import (
    Actions,
    AnySimulator,
    BookingSimulator,
    Networks,
    ObservationLayout,
    PollingLayout,
    PollingMode,
    PollingSimulator,
    Rule,
    SampleLayout,
    Simulator,
    Sizes,
    View,
    features_for,
    layout_of,
    require_fit,
    senders_space,
)

_ATTRIBUTE = "stmpc_gym_setting"  # of a space
_FORMAT_VERSION = 1


class Setting(NamedTuple):
    """The arguments of an environment that a policy's decisions rest on."""

    scenario: Scenario
    control: ControlLaw
    shield: bool = False
    action: str = "wait"
    observation: str = "raw"
    polling: PollingMode | None = None  # None where slots are booked
    sizes: Sizes | None = None  # of AnyNetwork-v1, where it is that. The gains are then the scenario's

    @property
    def believed(self) -> Scenario:
        return self.control.model_in(self.scenario)

    def simulator(self, rule: Rule | None = None) -> Simulator:
        if self.sizes:
            return AnySimulator(Networks([self.scenario], self._view()), hybrid=self.action == "hybrid")
        if self.polling is None:
            return BookingSimulator(
                self.scenario, self.control, shield=self.shield, samples=self.sample_layout()
            )
        if self.shield:
            raise InputError("the shield makes sense only where slots are booked, and this policy polls.")
        return PollingSimulator(self.scenario, self.control, self.polling, rule)

    def layout(self) -> Any:
        """Get the layout of the observation, or the features that take its place."""
        if self.polling:
            return PollingLayout(self.believed, self.polling.observation == "errors")
        if self.sizes:
            return layout_of(self._view())
        return self.features() or self.sample_layout() or ObservationLayout(self.believed)

    def features(self) -> Any:
        """Get the features that its simulator's observations are yet to be turned into, if there are any."""
        if self.observation == "features" and not self.sizes:
            return features_for(self.believed, self.control, self.action)
        return None

    def sample_layout(self) -> SampleLayout | None:
        return SampleLayout(self.believed) if self.observation == "samples" else None

    def action_space(self) -> Any:
        if self.polling:
            return senders_space(self.scenario)
        return Actions(self.sizes or self.scenario, self.action).space()

    @own_use()
    def on(self, world: Scenario) -> Self:
        """Move a setting of AnyNetwork-v1 to another network, which must fit its sizes."""
        assert self.sizes is not None
        require_fit(world, self.sizes)
        return self._replace(scenario=world, control=shared_gains(world))

    def _view(self) -> View:
        assert self.sizes is not None
        return View(self.sizes, self.observation == "features")

    def law_in(self, world: Scenario) -> ControlLaw:
        """Get its gains for a variant of its scenario. The controller goes on believing what it did."""
        return believing(replace(self.control, believed=None), self.control.believed or self.scenario, world)

    def has_rules_of(self, other: "Setting") -> bool:
        """Whether the same actions lead to the same inputs under both."""
        is_alike = (self.shield, self.polling) == (other.shield, other.polling) and self.sizes == other.sizes
        return is_alike and (
            self.action != "wait" or bool(self.sizes) or self.control.has_gains_of(other.control)
        )


class Overrides(NamedTuple):
    """The caller's `control=` and `shield=`. None leaves each to the policy."""

    control: ControlLaw | None = None
    shield: bool | None = None
    insist_on_shield: bool = False  # even on a policy with other gains than the MPC's, which is an error

    @classmethod
    def of(cls, scenario: Scenario, control: Any, shield: Any) -> Self:
        """Check the two arguments as the user gave them."""
        law = None if control is None else control_of(scenario, control)
        if law is not None:
            law.check_fit(scenario)
        return cls(law, None if shield is None else flag("shield", shield))

    def applied_to(self, scenario: Scenario) -> Scenario:
        """Give a scenario these gains, for the schedulers that are built from it. A shield needs mpc's."""
        if self.control is not None and follows_from_periods(self.control, scenario):
            return with_gains_stated(scenario, self.control)
        return with_terminal_periods(scenario, scenario.periods) if self.shield else scenario


class _Record(msgspec.Struct):
    """A `Setting` as plain data."""

    format_version: int
    scenario: dict[str, Any]  # the one that the controller believes
    control: str
    gains: list[int] | dict[str, Any] | None  # the terminal periods, or tables; None for inputs of its own
    shield: bool
    action: str
    observation: str
    polling: PollingMode | None
    sizes: Sizes | None


@own_use()
def record_in(spaces: list[Any], setting: Setting) -> None:
    """Let spaces carry their environment's setting, as JSON. Stable-Baselines3 saves them with a model."""
    law = setting.control
    gains: list[int] | dict[str, Any] | None = None
    if follows_from_periods(law, setting.believed):
        gains = list(law.periods)
    elif not law.inputs:
        gains = replace(law, believed=None).to_dict()
    record = _Record(_FORMAT_VERSION, setting.believed.to_dict(), law.name, gains, *setting[2:])
    text = json.dumps(msgspec.to_builtins(record))
    for space in spaces:
        setattr(space, _ATTRIBUTE, text)


@own_use()
def recorded_setting(model: Any) -> Setting | None:
    """Read the setting that a model's spaces carry, if they carry one with its gains."""
    spaces = [getattr(model, name, None) for name in ("observation_space", "action_space")]
    text = next((getattr(space, _ATTRIBUTE) for space in spaces if hasattr(space, _ATTRIBUTE)), None)
    if text is None:
        return None
    with within("the setting in its spaces"), parsing("such a record"):
        content = json.loads(text)
        require_version(content["format_version"], _FORMAT_VERSION)
        record = msgspec.convert(content, _Record)
    if record.gains is None:
        return None
    scenario = Scenario.load(record.scenario)
    if isinstance(record.gains, dict):
        law = ControlLaw.from_dict(record.gains)
    else:
        law = control_law(scenario, record.gains, name=record.control)
    return Setting(
        scenario, law, record.shield, record.action, record.observation, record.polling, record.sizes
    )
