"""What the single and the vector environments share: their attributes, and being lent out for scoring."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from gymnasium.envs.registration import EnvSpec

from stmpc_gym._support.errors import one_of
from stmpc_gym._support.types import FloatArray
from stmpc_gym.design import ControlLaw
from stmpc_gym.envs._access import Access
from stmpc_gym.envs._spec import portable
from stmpc_gym.policies import Setting
from stmpc_gym.scenario import Scenario
from stmpc_gym.simulation import Batch, Scores


@dataclass
class Session:
    """All that an environment's episodes rest on, and that they change."""

    access: Access
    batch: Batch
    told: FloatArray  # (episodes, loops): each loop's cost, as `info` has told it


class BaseEnv:
    _access_class: ClassVar[type[Access]]
    _session: Any  # a `Session`
    _lent: tuple[Session, Any, Any] | None = None  # meanwhile, its own session and its random state
    _spec: EnvSpec | None = None
    _np_random: Any
    _np_random_seed: Any

    @property
    def scenario(self) -> Scenario:
        """The network. A scheduler that is built from it has this environment's gains."""
        return self._stmpc_setting().scenario

    @property
    def control(self) -> ControlLaw:
        """The gains."""
        return self._stmpc_setting().control

    @property
    def layout(self) -> Any:
        """It decodes the observation. Where that is the features of one network, it decodes the raw one."""
        return self._session.access.simulator.layout

    @property
    def spec(self) -> Any:
        """Gymnasium's `EnvSpec`, with the arguments in a form that `to_json` can write."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = spec and portable(spec, self.control)

    def fork(self, seed: int) -> Self:
        """Make a copy with the same present and other future noise, for a planner that rolls out.

        A plain copy would replay the very noise that is to come. A fork still has the true states, and so
        knows more than any policy can.

        Args:
            seed: Of the noise, the losses and the setpoints from now on.

        Returns:
            The copy, without wrappers.
        """
        other = copy.deepcopy(self)
        other._session.batch.reseed(seed)  # noqa: SLF001
        return other

    def __copy__(self) -> Self:
        """Two environments cannot share an episode."""
        return copy.deepcopy(self)

    def _session_for_scoring(self, access: Access, traced: bool, whole_episodes: bool) -> Session:
        raise NotImplementedError

    # `EnvStack` calls the next four by their names, through any wrappers and in any process.

    def _stmpc_setting(self) -> Setting:
        setting: Setting = self._session.access.setting
        return setting

    def _stmpc_lend(self, setting: Setting, traced: bool, whole_episodes: bool) -> None:
        """Run other episodes, in this setting, until `_stmpc_return`."""
        access = self._session.access.for_scoring(setting, always_repairs=whole_episodes)
        session = self._session_for_scoring(access, traced, whole_episodes)
        session.batch.keep_scores(traced)
        self._lent = self._session, self._np_random, self._np_random_seed
        self._session = session

    def _stmpc_scores(self) -> Scores:
        scores: Scores = self._session.batch.scores()
        return scores

    def _stmpc_return(self) -> None:
        if self._lent:
            self._session, self._np_random, self._np_random_seed = self._lent
            self._lent = None


def no_costs(access: Access, episodes: int) -> FloatArray:
    """Start `Session.told`. It has no columns unless the costs were asked for."""
    return np.zeros((episodes, access.loops if access.tells_costs else 0))


def initial_states(options: Mapping[str, Any] | None) -> Any:
    for key in options or ():
        one_of("reset option", key, ("initial_states",))
    return (options or {}).get("initial_states")
