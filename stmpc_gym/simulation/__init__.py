"""Batches of episodes, the observation and the features. Names outside `__all__` are for this package."""

from stmpc_gym._kernel.controller.packing import calendar_of as calendar_of
from stmpc_gym._kernel.controller.samples import Sizes
from stmpc_gym._kernel.outputs import Outcome as Outcome
from stmpc_gym._kernel.outputs import Totals as Totals
from stmpc_gym._kernel.outputs import single_reader as single_reader
from stmpc_gym._kernel.outputs import slot_reader as slot_reader
from stmpc_gym._kernel.polling.packing import Index as Index
from stmpc_gym._kernel.polling.packing import Rule as Rule
from stmpc_gym._kernel.schedulers.features import FEASIBLE as FEASIBLE
from stmpc_gym.simulation._actions import MODES as MODES
from stmpc_gym.simulation._actions import Actions as Actions
from stmpc_gym.simulation._actions import mode_of as mode_of
from stmpc_gym.simulation._any_network import AnyBatch as AnyBatch
from stmpc_gym.simulation._any_network import AnySimulator as AnySimulator
from stmpc_gym.simulation._any_network import FeatureLayout
from stmpc_gym.simulation._any_network import layout_of as layout_of
from stmpc_gym.simulation._batch import Batch as Batch
from stmpc_gym.simulation._batch import Scores as Scores
from stmpc_gym.simulation._booking import BookingBatch as BookingBatch
from stmpc_gym.simulation._booking import BookingSimulator as BookingSimulator
from stmpc_gym.simulation._decider import Decider as Decider
from stmpc_gym.simulation._features import HIGHEST_LEVEL as HIGHEST_LEVEL
from stmpc_gym.simulation._features import Features
from stmpc_gym.simulation._features import advantage_behind as advantage_behind
from stmpc_gym.simulation._features import features_for as features_for
from stmpc_gym.simulation._forecast import Forecast as Forecast
from stmpc_gym.simulation._layout import DecodedObservation, ObservationLayout
from stmpc_gym.simulation._networks import Networks as Networks
from stmpc_gym.simulation._networks import View as View
from stmpc_gym.simulation._networks import default_networks as default_networks
from stmpc_gym.simulation._networks import loaded as loaded
from stmpc_gym.simulation._networks import require_fit as require_fit
from stmpc_gym.simulation._networks import sizes_for as sizes_for
from stmpc_gym.simulation._polling import PollingLayout as PollingLayout
from stmpc_gym.simulation._polling import PollingMode as PollingMode
from stmpc_gym.simulation._polling import PollingSimulator as PollingSimulator
from stmpc_gym.simulation._polling import require_no_setpoints as require_no_setpoints
from stmpc_gym.simulation._polling import senders_space as senders_space
from stmpc_gym.simulation._samples import DecodedSamples, SampleLayout
from stmpc_gym.simulation._simulator import Progress as Progress
from stmpc_gym.simulation._simulator import Simulator as Simulator
from stmpc_gym.simulation._simulator import unwatched as unwatched
from stmpc_gym.simulation._trace import Decision, Trace
from stmpc_gym.simulation._trace import unlike_loops as unlike_loops

__all__ = [
    "Decision",
    "DecodedObservation",
    "DecodedSamples",
    "FeatureLayout",
    "Features",
    "ObservationLayout",
    "SampleLayout",
    "Sizes",
    "Trace",
]
