"""The compiled kernel, with its slot calendar and noise, and the layout of the observation."""

from stmpc_gym.simulation._layout import DecodedObservation, ObservationLayout

__all__ = ["DecodedObservation", "ObservationLayout"]
