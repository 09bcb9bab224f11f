"""Episodes that each start on another network: their batch, their simulator and the features' layout."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box

from stmpc_gym._kernel.controller.samples import Sizes
from stmpc_gym._kernel.mixed import MixedEpisodes
from stmpc_gym._kernel.outputs import Outcome
from stmpc_gym._kernel.schedulers.features import FEASIBLE
from stmpc_gym._support.errors import InputError
from stmpc_gym._support.types import BoolArray, IntArray, Observation
from stmpc_gym._support.values import integer
from stmpc_gym.scenario import Scenario
from stmpc_gym.simulation._actions import Actions
from stmpc_gym.simulation._booking import BookingBatch
from stmpc_gym.simulation._features import Features, general_sizes
from stmpc_gym.simulation._layout import MaskedLayout
from stmpc_gym.simulation._networks import Network, Networks, View
from stmpc_gym.simulation._samples import SampleLayout
from stmpc_gym.simulation._simulator import Simulator


class FeatureLayout(MaskedLayout):
    """Says what `observation="features"` holds on `AnyNetwork-v1`: features per wait, and then the others.

    Args:
        sizes: Those of the environment.
        surprises: As in `Features`.

    Attributes:
        size: The length of an observation.
        waits: The wait that each action stands for, in slots.
        per_wait: The features that each wait has.
        mask: The slice of the mask.
        overall: The slice of the features that belong to no wait.
    """

    _BOUND = Features.BOUND

    def __init__(self, sizes: Sizes, surprises: bool = True) -> None:
        self.waits = tuple(range(1, sizes.waits + 1))
        self.per_wait, others = general_sizes(surprises)
        self.size = self.per_wait * sizes.waits + others
        self.mask = slice(FEASIBLE * sizes.waits, (FEASIBLE + 1) * sizes.waits)
        self.overall = slice(self.size - others, self.size)

    def space(self) -> Any:
        """The observation space, a Box."""
        return Box(-Features.BOUND, Features.BOUND, (self.size,), np.float32)

    def rows(self, observation: Any) -> Any:
        """View an observation as a row per wait, for an encoder that all waits share.

        Args:
            observation: (..., size), an array of NumPy or a tensor of torch.

        Returns:
            (..., waits, `per_wait`), of the same kind.
        """
        shape = *observation.shape[:-1], self.per_wait, len(self.waits)
        return observation[..., : self.overall.start].reshape(shape).swapaxes(-1, -2)


def layout_of(view: View) -> SampleLayout | FeatureLayout:
    return FeatureLayout(view.sizes, view.surprises) if view.features else SampleLayout(view.sizes)


class AnyBatch(BookingBatch):
    """Action a is the wait a + 1."""

    _episodes: Any  # MixedEpisodes

    def __init__(self, networks: Networks, episodes: Any, recorded: int, repairs: bool) -> None:
        super().__init__(networks[0].scenario, episodes, recorded, repairs, None)
        self._networks = networks
        self._waits = tuple(range(1, networks.view.sizes.waits + 1))
        self._most_inputs = networks.view.sizes.inputs

    def reset(self, seeds: Any = None, which: BoolArray | None = None, initial_states: Any = None) -> Outcome:
        if initial_states is not None:
            raise InputError("initial_states cannot be set, since the episode's network is not yet known.")
        return super().reset(seeds, which)

    def networks(self) -> IntArray:
        """(episodes,): the index of each one's network."""
        return np.array(self._episodes.networks)

    def network_of(self, episode: int) -> Network:
        return self._networks[int(self._episodes.networks[episode])]

    def raw_observation(self, episode: int) -> Observation:
        """(1, size): that of its own network, from which the last features were made."""
        observation: Observation = self._episodes.raw[episode]
        return observation

    def scenario_of(self, episode: int) -> Scenario:
        return self.network_of(episode).scenario


class AnySimulator(Simulator):
    """With `hybrid` actions, each comes with its inputs."""

    def __init__(self, networks: Networks, hybrid: bool = False) -> None:
        self.networks = networks
        self.layout = layout_of(networks.view)
        self.scenario, self.control = networks[0].scenario, networks[0].control
        self.actions = Actions(networks.view.sizes, "hybrid" if hybrid else "wait")

    def start(self, size: int, *, recorded: int = 0, repairs: bool = True) -> AnyBatch:
        size = integer("the number of environments", size, 1, 10**5)
        return AnyBatch(self.networks, self._episodes(size, recorded), recorded, repairs)

    def _episodes(self, size: int, recorded: int) -> Any:
        return MixedEpisodes(
            self.networks.packed,
            len(self.networks),
            self.networks.view.sizes,
            size=size,
            observation_size=self.layout.size,
            recorded=recorded,
            takes_inputs=self.actions.mode == "hybrid",
        )

    def _step(self, batch: AnyBatch, actions: Any) -> Outcome:
        waits, inputs = self.actions.decode(actions, batch.deciding())
        return batch.step(waits, inputs=inputs)
