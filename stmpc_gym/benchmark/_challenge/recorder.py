"""Noting what an entry does, in its process and in that process's children. It is no sandbox."""

import hashlib
import os
import secrets
from collections.abc import Iterable
from pathlib import Path
from threading import Lock
from typing import Any

from stmpc_gym._catalog.ids import ANY_NETWORK, UNSEEN
from stmpc_gym.benchmark._challenge.logbook import VARIABLE, Logbook
from stmpc_gym.design import SHARED, ControlLaw
from stmpc_gym.policies import Setting, control_of
from stmpc_gym.scenario import Scenario, built_in_name, other_episodes

_ASK_FOR_SAMPLES = (
    'Make the environment with observation="samples". If train returns a plain function, add: '
    'policy.observation = "samples". Or set TRACK = "model-aided".'
)


class Recorder:
    """A `Watcher`."""

    _count: Any  # of this process's decisions, from its first one on

    def __init__(self) -> None:
        self._logbook = Logbook(Path(os.environ[VARIABLE]))
        self._order = self._logbook.order()
        self._checked: set[tuple[Setting, str]] = set()
        self._listed: set[Scenario] = set()
        self._has_aid = False
        self._start_counting()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._start_counting)

    def started(self, setting: Setting, reward: str) -> None:
        if (setting, reward) in self._checked:
            return
        self._checked.add((setting, reward))
        if reward != "cost":
            self.aid("the advantage reward")
        if self._logbook.has("scoring"):  # the run checks what the agent is scored in
            return
        env_id = self._order.env_id
        self.check(setting, env_id)
        self.listed([setting.scenario])
        if setting.action == "wait" and env_id != ANY_NETWORK:
            name = self.name_of(setting.control, env_id)
            self._logbook.write(f"gains-{hashlib.sha256(name.encode()).hexdigest()}", name)

    def listed(self, scenarios: Iterable[Scenario]) -> None:
        if self._logbook.has("scoring"):
            return
        unseen = {task.scenario for task in UNSEEN.values()}
        for scenario in set(scenarios) - self._listed:
            self._listed.add(scenario)
            if self._order.env_id != ANY_NETWORK:
                self._check_scenario(scenario, self._order.env_id)
            elif scenario.name in unseen and built_in_name(scenario):
                self._logbook.write("violation", f'it trains on "{scenario.name}", which is to stay unseen.')

    def stepped(self, decisions: int, for_scoring: bool) -> None:
        if for_scoring and self._logbook.has("scoring"):
            return
        with self._lock:
            if self._count is None:
                self._count = self._logbook.new_counter(secrets.token_hex(8))
            self._count[0] += decisions

    def designed(self) -> None:
        if not self._has_aid:
            self.aid("the package's design tables or baselines, which compare uses too")

    def revealed(self) -> None:
        if self._logbook.has("scoring"):
            self._logbook.write("violation", "an agent may not see the true states when it decides.")
        self.aid("the true states")

    def check(self, setting: Setting, env_id: str) -> None:
        """Note each way in which a setting is not that of an id, with its samples."""
        if setting.observation != "samples" and not setting.polling:
            self._has_aid = True
            what = "the features" if setting.observation == "features" else "the predictions"
            self._logbook.write("aid", f"the model-free track may not use {what}. {_ASK_FOR_SAMPLES}")
        if env_id == ANY_NETWORK:
            if not setting.sizes:
                self.aid(f"another environment than {env_id}")
            return
        self._check_scenario(setting.scenario, env_id)
        if setting.action == "wait" and not setting.control.has_gains_of(control_of(env_id, SHARED)):
            self.aid(f'the gains "{setting.control.name}", but only those that {env_id} brings')
        if setting.control.is_misled_in(setting.scenario):
            self.aid("a model of its own for the predictions")
        if setting.polling:
            self.aid("a network without booking")
        if setting.shield:
            self.aid("the shield")

    def _check_scenario(self, used: Scenario, env_id: str) -> None:
        scenario = Scenario.load(env_id)
        if other_episodes(scenario, used) or scenario.horizon != used.horizon:
            self.aid(f"another scenario than that of {env_id}, nor another horizon")

    def aid(self, what: str) -> None:
        self._has_aid = True
        advice = 'Do without, or set TRACK = "model-aided".'
        self._logbook.write("aid", f"the model-free track may not use {what}. {advice}")

    def name_of(self, control: ControlLaw, env_id: str) -> str:
        """Name gains. Those of the id have one name, however they were asked for."""
        own = control_of(env_id, SHARED)
        return own.name if control.has_gains_of(own) else control.name

    def _start_counting(self) -> None:
        self._lock = Lock()
        self._count = None
