"""How an agent of the algorithm `auction` decides. `learning/_auction.py` says where its tables come from.

The deciding loop takes the free slot for which its own cost, plus the slot's price, is least.
"""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stmpc_gym._support.errors import InputError
from stmpc_gym._support.types import FloatArray, IntArray, Observation
from stmpc_gym.simulation import ObservationLayout

# Whatever depends on a loop's surprise is a table over these values, and is interpolated between them.
SURPRISES = np.geomspace(0.03, 1000, 10)
FEATURES = 7  # of a slot, for its price
_LAST_SURPRISE = 0.25  # its weight beside the fading mean
_PRESSURE_POWER = 0.6  # a noisier loop bids more, but less than in proportion


@dataclass
class Auction:
    """All that is learned. The costs are for a noise of the level 1."""

    state_costs: FloatArray  # (loops, waits, states, states): x' this x is what the sample x leads to
    error_costs: FloatArray  # (loops, ages): what the noise costs if the next sample arrives at this age
    loss_costs: FloatArray  # (loops, ages): what it costs more if that sample is lost
    sampling_costs: FloatArray  # (loops, waits)
    loss_rates: FloatArray  # (loops,): the chance of a loss, unless the observation has it
    log_levels: FloatArray  # (loops, surprises): of the noise to expect
    log_rates: FloatArray  # (loops, surprises): of the loop's average cost per slot, with the prices it pays
    log_sizes: FloatArray  # (loops,): of its usual cost of one turn, beside the other loops'
    price_weights: FloatArray  # (features, waits): the logarithm of a price is linear in the features
    premiums: FloatArray  # (cycle,): added to that logarithm, by the slot's place in a rhythm of the losses
    mean_price: FloatArray  # (): what a retry is expected to pay

    def check(self, layout: ObservationLayout) -> None:
        """Raise `InputError` unless the tables are finite, and have the shapes that this network needs."""
        loops, waits = len(layout.states_of), len(layout.waits)
        states = layout.sample.stop - layout.sample.start
        shapes = {
            "state_costs": (loops, waits, states, states),
            "error_costs": (loops, ages_of(layout)),
            "loss_costs": (loops, ages_of(layout)),
            "sampling_costs": (loops, waits),
            "loss_rates": (loops,),
            "log_levels": (loops, len(SURPRISES)),
            "log_rates": (loops, len(SURPRISES)),
            "log_sizes": (loops,),
            "price_weights": (FEATURES, waits),
            "premiums": (max(self.premiums.size, 1),),
            "mean_price": (),
        }
        for name, table in vars(self).items():
            if table.shape != shapes[name]:
                raise InputError(f"{name} has shape {table.shape}, but needs {shapes[name]}.")
            if not np.isfinite(table).all():
                raise InputError(f"{name} holds NaN or infinity.")


TABLES = tuple(field.name for field in fields(Auction))


class Quote(NamedTuple):
    """What each wait would cost the deciding loop. Both are (batch, waits), also where a wait is masked."""

    costs: FloatArray
    prices: FloatArray
    features: NDArray[np.float32]  # (features, batch, waits), behind the prices
    is_last_seat: NDArray[np.bool_]  # whether booking the slot would leave it full


def ages_of(layout: ObservationLayout) -> int:
    """Count the ages that the tables have. An older sample costs as much as the oldest of these."""
    return 4 * layout.waits[-1] + 1


def quote(auction: Auction, layout: ObservationLayout, observations: Observation, slots: IntArray) -> Quote:
    """Work out the cost and the price of each wait. `slots` is the present slot of each row."""
    rows = np.arange(len(observations))
    deciding = observations[:, layout.loop].argmax(axis=1)
    places = surprise_places(layout, observations)
    log_levels = interpolate(auction.log_levels, np.arange(places.shape[1]), places)
    level = np.exp(log_levels[rows, deciding])
    rate = np.exp(interpolate(auction.log_rates, deciding, places[rows, deciding]))
    costs = _own_costs(auction, layout, observations, deciding, level, rate)

    pressures = np.exp(_PRESSURE_POWER * (log_levels + auction.log_sizes))
    features, is_last_seat = _slot_features(layout, observations, deciding, pressures)
    log_prices = np.einsum("fbw,fw->bw", features, auction.price_weights.astype(np.float32))
    log_prices = log_prices.astype(np.float64)
    if len(auction.premiums) > 1:
        log_prices += auction.premiums[(slots[:, None] + layout.waits) % len(auction.premiums)]
    return Quote(costs, np.exp(log_prices.clip(max=300)), features, is_last_seat)


def surprise_places(layout: ObservationLayout, observations: Observation) -> FloatArray:
    """Find where each loop's surprise lies among `SURPRISES`, as a fractional index: (batch, loops)."""
    surprises = layout.unsquash(observations[:, layout.surprises])
    if not surprises.size:
        return np.zeros((len(observations), len(layout.states_of)))
    blend = _LAST_SURPRISE * surprises[:, 0::2] + (1 - _LAST_SURPRISE) * surprises[:, 1::2]
    inside = blend.clip(SURPRISES[0], 0.999 * SURPRISES[-1])
    return np.log(inside / SURPRISES[0]) / np.log(SURPRISES[1] / SURPRISES[0])


def interpolate(table: FloatArray, loops: IntArray, places: FloatArray) -> FloatArray:
    """Read a table of (loops, surprises) at fractional indices."""
    below = places.astype(np.intp)
    cells = loops * table.shape[1] + below
    low = table.take(cells)
    return low + (places - below) * (table.take(cells + 1) - low)


def _own_costs(
    auction: Auction,
    layout: ObservationLayout,
    observations: Observation,
    deciding: IntArray,
    level: FloatArray,
    rate: FloatArray,
) -> FloatArray:
    """Work out the loop's Q-values: its cost during and after each wait, above its average for that time."""
    rows, waits = np.arange(len(observations)), np.array(layout.waits)
    x = layout.unsquash(observations[:, layout.sample])
    products = (x[:, :, None] * x[:, None, :]).reshape(len(x), -1)
    forms = auction.state_costs.reshape(len(auction.state_costs), len(waits), -1)
    costs = np.einsum("bwk,bk->bw", forms[deciding], products)

    age = np.rint(layout.unsquash(observations[rows, layout.ages.start + deciding]) * waits[-1])
    age = np.minimum(age, 2 * waits[-1]).astype(np.intp)
    cells = (deciding * auction.error_costs.shape[1] + age)[:, None] + waits
    delivery = observations[:, layout.delivery]
    loss = 1 - delivery if delivery.size else auction.loss_rates[deciding, None]
    costs += level[:, None] * (auction.error_costs.take(cells) + loss * auction.loss_costs.take(cells))
    costs += loss * auction.mean_price + auction.sampling_costs[deciding]
    return costs - rate[:, None] * waits


def _slot_features(
    layout: ObservationLayout, observations: Observation, deciding: IntArray, pressures: FloatArray
) -> tuple[NDArray[np.float32], NDArray[np.bool_]]:
    """Describe the demand for each wait's slot. Only the loops that decide before that slot can take it."""
    batch, loops = pressures.shape
    waits, seats = np.array(layout.waits), layout.channels
    rows, span = np.arange(batch), waits[-1] + 1
    countdowns = np.rint(observations[:, layout.countdowns] * waits[-1]).astype(np.intp)
    cells = (rows[:, None] * span + countdowns).ravel()
    pressures[rows, deciding] = 0
    bookings = np.bincount(cells, minlength=batch * span).reshape(batch, span).astype(np.float32)
    bookings[:, 0] = seats  # the present slot is no longer to be had
    pressure = np.bincount(cells, pressures.ravel(), batch * span).reshape(batch, span).astype(np.float32)
    pressure = pressure.cumsum(axis=1) / loops
    free_before = (seats - bookings).cumsum(axis=1)[:, waits - 1]
    is_last_seat = bookings[:, waits] + 1 >= seats

    features = np.empty((FEATURES, batch, len(waits)), np.float32)
    features[0] = 1
    features[1] = np.log(pressure[:, waits - 1] + 0.02) + 1
    features[2] = np.log(pressure[:, -1:] + 0.02) + 1
    features[3] = np.log1p(free_before) - 1
    features[4] = free_before == 0
    features[5] = bookings[:, waits - 1] / seats
    features[6] = np.log(np.maximum(seats - bookings[:, waits], 1))
    return features, is_last_seat
