"""Noting what an entry does, in its process and in that process's children. It is no sandbox."""

import hashlib
import os
import secrets
from functools import cached_property
from pathlib import Path
from threading import Lock
from typing import Any

from stmpc_gym.benchmark._challenge.logbook import VARIABLE, Logbook
from stmpc_gym.design import SHARED, ControlLaw
from stmpc_gym.policies import Setting, control_of
from stmpc_gym.scenario import Scenario, other_episodes


class Recorder:
    """A `Watcher`."""

    _count: Any  # of this process's decisions, from its first one on

    def __init__(self) -> None:
        self._logbook = Logbook(Path(os.environ[VARIABLE]))
        self._order = self._logbook.order()
        self._checked: set[tuple[Setting, str]] = set()
        self._has_aid = False
        self._start_counting()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._start_counting)

    def started(self, setting: Setting, reward: str) -> None:
        if (setting, reward) in self._checked:
            return
        self._checked.add((setting, reward))
        self.check(setting)
        if reward != "cost":
            self.aid("the advantage reward")
        if setting.action == "wait" and not self._logbook.has("scoring"):
            name = self.name_of(setting.control)
            self._logbook.write(f"gains-{hashlib.sha256(name.encode()).hexdigest()}", name)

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

    def check(self, setting: Setting) -> None:
        """Note each way in which a setting is not the id's."""
        env_id = self._order.plan.id
        scenario = Scenario.load(env_id)
        if other_episodes(scenario, setting.scenario) or scenario.horizon != setting.scenario.horizon:
            self.aid(f"another scenario than that of {env_id}, nor another horizon")
        if setting.action != "wait" or setting.control.inputs:
            self.aid("inputs of its own")
        if not setting.control.has_gains_of(self._gains):
            self.aid(f'the gains "{setting.control.name}", but only those that {env_id} brings')
        if setting.control.is_misled_in(setting.scenario):
            self.aid("a model of its own for the predictions")
        if setting.polling:
            self.aid("a network without booking")
        if setting.shield:
            self.aid("the shield")
        if setting.features:
            self.aid("the features")

    def aid(self, what: str) -> None:
        self._has_aid = True
        advice = 'Do without, or set TRACK = "model-aided".'
        self._logbook.write("aid", f"the model-free track may not use {what}. {advice}")

    def name_of(self, control: ControlLaw) -> str:
        """Name gains. Those of the id have one name, however they were asked for."""
        return self._gains.name if control.has_gains_of(self._gains) else control.name

    @cached_property
    def _gains(self) -> ControlLaw:
        return control_of(self._order.plan.id, SHARED)

    def _start_counting(self) -> None:
        self._lock = Lock()
        self._count = None
