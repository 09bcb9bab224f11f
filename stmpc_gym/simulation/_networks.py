"""A list of networks, each built when it is first met, and kept on disk too."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from stmpc_gym._kernel.controller.samples import Sizes, sizes_of
from stmpc_gym._kernel.mixed import Packed
from stmpc_gym._support.errors import InputError, shown
from stmpc_gym._support.progress import track
from stmpc_gym._support.threads import one_blas_thread
from stmpc_gym._support.watch import own_use
from stmpc_gym.design import Advantage, ControlLaw, shared_gains, with_gains_stated
from stmpc_gym.scenario import Scenario, hard_scenario, kept_object
from stmpc_gym.simulation._booking import BookingSimulator
from stmpc_gym.simulation._features import Features, advantage_behind, packed_features
from stmpc_gym.simulation._samples import SampleLayout
from stmpc_gym.simulation._simulator import require_functions

DRAWS = range(3000, 3512)  # the seeds of `hard_scenario` that are the default list
HARD = Sizes(loops=16, states=4, inputs=1, waits=27)  # they hold every draw
_KEPT = 1024  # networks, in memory


class View(NamedTuple):
    """How all networks of a list are shown."""

    sizes: Sizes
    features: bool  # or else the samples
    shaped: bool = False  # whether the reward is the advantage
    surprises: bool = True  # whether the features have them


class Network(NamedTuple):
    scenario: Scenario  # with its gains stated
    control: ControlLaw
    packed: Packed
    scale: float  # of its advantages; 0 unless they are worked out


class Networks:
    """`sources` are scenarios, or seeds of `hard_scenario`."""

    def __init__(self, sources: Sequence[Scenario | int], view: View) -> None:
        self._sources = sources
        self.view = view
        self.names = [each.name if isinstance(each, Scenario) else f"hard-{each}" for each in sources]
        for source in sources:
            if isinstance(source, Scenario):
                require_fit(source, view.sizes)

    @property
    def listed(self) -> list[Scenario]:
        """Those that the user has named."""
        return [source for source in self._sources if isinstance(source, Scenario)]

    def __len__(self) -> int:
        return len(self._sources)

    def __getitem__(self, index: int) -> Network:
        return _network(self._sources[index], self.view)

    def packed(self, index: int) -> Packed:
        return self[index].packed

    def __deepcopy__(self, memo: dict[int, Any]) -> "Networks":
        return self


def loaded(networks: Any) -> Sequence[Scenario | int]:
    """Read the argument `networks`."""
    if networks is None:
        return DRAWS
    if not isinstance(networks, list | tuple) or not networks:
        raise InputError(
            f"networks is {shown(networks)}, but must list at least one name, id, path or Scenario."
        )
    return [Scenario.load(each) for each in networks]


def default_networks() -> list[Scenario]:
    """Draw all of the default list, with their gains stated."""
    return [
        _network(seed, View(HARD, features=False)).scenario for seed in track(DRAWS, "drawing the networks")
    ]


def sizes_for(sources: Sequence[Scenario | int], least: Sizes = HARD) -> Sizes:
    """Find the least sizes that hold all these networks, and what `least` holds."""
    own = [sizes_of(each) for each in sources if isinstance(each, Scenario)]
    return Sizes(*map(max, zip(least, *own, strict=True)))


def require_fit(scenario: Scenario, sizes: Sizes) -> None:
    scenario.require_booking()
    for name, needed, room in zip(Sizes._fields, sizes_of(scenario), sizes, strict=True):
        if needed > room:
            raise InputError(
                f'the network "{scenario.name}" does not fit: it needs room for {needed} {name}, and there '
                f"is room for {room}. Train with it among the networks, so that the sizes hold it."
            )


@lru_cache(maxsize=_KEPT)
@own_use()
def _network(source: Scenario | int, view: View) -> Network:
    def build() -> Network:
        with one_blas_thread():
            return _built(hard_scenario(source) if isinstance(source, int) else source, view)

    if isinstance(source, int):
        return kept_object(f"hard {source} {view}", build)
    if any(loop.function for loop in source.loops):  # no other process has these
        return build()
    return kept_object(f"{source.to_dict()} {view}", build)


def _built(scenario: Scenario, view: View) -> Network:
    """Tables for each slot near an episode's end would take megabytes per network, so these have none."""
    scenario = with_gains_stated(scenario)
    require_functions(scenario)
    control = shared_gains(scenario)
    if view.features:
        features = Features(scenario, control, general=True, surprises=view.surprises)
        shaping = advantage_behind(features) if view.shaped else None
        simulator = BookingSimulator(scenario, control, advantage=shaping)
        packed = Packed(simulator.model, simulator.plants, packed_features(features))
        return Network(scenario, control, packed, features.scale)
    advantage = Advantage(scenario, control, long_run=True) if view.shaped else None
    simulator = BookingSimulator(scenario, control, advantage=advantage, samples=SampleLayout(view.sizes))
    return Network(
        scenario,
        control,
        Packed(simulator.model, simulator.plants, None),
        advantage.scale if advantage else 0,
    )
