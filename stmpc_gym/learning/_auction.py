"""The learner `auction`. It is given an environment and nothing else.

A loop's cost depends on its own waits alone, and the loops meet only in the calendar. So what a wait costs
has two parts, which are learned in turn:

1. The loop's own cost. Random waits give the data for a model of each loop, and policy evaluation on that
   model gives the loop's Q-values. A regression gives the level of noise that follows each surprise.
2. The slot's price, which is what the other loops lose if the slot is taken. From then on, each loop takes
   the wait whose cost plus price is least. Each slot's price is regressed on the bid that the slot fetches
   later, which is 0 if it passes unwanted.

`policies/_auction.py` turns the tables into decisions.
"""

from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

from stmpc_gym._support.errors import InputError
from stmpc_gym._support.types import BoolArray, FloatArray, IntArray, Observation
from stmpc_gym.learning._identification import LoopModel, Steps, identify
from stmpc_gym.policies import auction as tables
from stmpc_gym.simulation import ObservationLayout

UPDATES = 50  # of the prices, in a run of any length
DEGREE = 3  # of the polynomials in the wait, through which each slot's price learns from the others'
TERMINAL = 0.9  # the period that values the state after a wait, as a share of the loop's mean wait
PRIOR_SAMPLES = 5  # the weight of all loops' mean, in each loop's level of noise
LARGEST_SURPRISE = 300.0  # that counts toward such a level
LARGEST_SURPLUS = 100.0  # of a bid over its price, in price units
LARGEST_ERROR = 20.0  # of one target, relative to its price, so that one gust does not swamp an update
LONGEST_RHYTHM = 256  # of the losses, in slots
ROWS = 3000  # decisions that one update uses at most


class NotFiniteError(FloatingPointError):
    """Learning has broken down."""


class Step(NamedTuple):
    """One decision in each environment, and what came of it. All have a row per environment."""

    observations: Observation
    slots: IntArray
    actions: IntArray
    next_observations: Observation
    elapsed: IntArray
    loop_costs: FloatArray  # (environments, loops)
    sampling_costs: FloatArray
    goes_on: BoolArray  # false where an episode has ended, or was reset in this step


@dataclass
class Statistics:
    """What the learner remembers beside its tables and its models."""

    turn: FloatArray  # (): the mean of the random waits
    price_unit: FloatArray  # ()
    offered: BoolArray  # (loops, waits): whether the loop has ever had this wait to choose
    turn_costs: FloatArray  # (loops, waits): of the noise, for a wait after a fresh sample
    surprise_sums: FloatArray  # (loops, surprises): of the surprises that followed each surprise
    surprise_counts: FloatArray
    coefficients: FloatArray  # (features, polynomials), of the logarithm of a price in price units
    curvature: FloatArray  # of the prices' loss in those, as a running mean


class AuctionLearning:
    """Learns from a vector environment that tells each loop's cost, and resets in the step after an end.

    Args:
        env: That environment.
        seed: Of its first episode, and of the random waits.
        discount: By which a bid counts less for each turn that lies before it.
        learning_rate: The share of a Newton step that an update of the prices takes.
    """

    auction: tables.Auction
    models: list[LoopModel]
    statistics: Statistics

    def __init__(self, env: Any, seed: int, discount: float, learning_rate: float) -> None:
        self._env = env
        self._discount = discount
        self._learning_rate = learning_rate
        self._generator = np.random.default_rng(seed)
        self._layout: ObservationLayout = env.layout
        self._loops = len(self._layout.states_of)
        self._waits = np.array(self._layout.waits)
        self._polynomials = _polynomials_in(self._waits)
        self._observations, self._infos = env.reset(seed=seed)
        self._ended = np.zeros(env.num_envs, dtype=bool)

    def explore(self, rounds: int) -> None:
        """Take random waits for so many steps of all environments, and start the tables from what is seen."""
        steps = []
        for _ in range(rounds):
            preferences = self._generator.gumbel(size=self._masks().shape) - np.log(self._waits) / 2
            steps.append(self._step(np.where(self._masks(), preferences, -np.inf).argmax(axis=1)))
        seen = Step(*map(np.concatenate, zip(*steps, strict=True)))
        seen = Step._make(column[seen.goes_on] for column in seen)
        if not seen.elapsed.any():
            raise InputError("no wait ended within an episode, so nothing can be learned. Raise the horizon.")
        ages = tables.ages_of(self._layout)
        self.models = [
            identify(self._steps_of(loop, seen), self._waits, ages, self._generator)
            for loop in range(self._loops)
        ]
        self._start_tables(seen)

    def learn(self, rounds: int, done: int = 0) -> Iterator[int]:
        """Take the cheapest waits for so many steps of all environments. Yields the count at updates."""
        interval = max(rounds // UPDATES, 1)
        # An update needs to see slots from when they can first be booked until they pass.
        recent: deque[tuple[Step, tables.Quote]] = deque(maxlen=max(2 * interval, 6 * self._loops))
        for taken in range(done + 1, rounds + 1):
            quote = tables.quote(self.auction, self._layout, self._observations, self._infos["time"])
            totals = np.where(self._masks(), quote.costs + quote.prices, np.inf)
            step = self._step(totals.argmin(axis=1))
            self._count(step)
            recent.append((step, quote))
            updates_left, rest = divmod(rounds - taken, interval)
            if rest:
                continue
            self._fit_levels()
            if len(recent) >= 3 * self._loops:
                steps, quotes = zip(*recent, strict=True)
                history = Step(*map(np.stack, zip(*steps, strict=True)))
                quoted = tables.Quote(*map(np.stack, zip(*quotes, strict=True)))
                settling = np.clip(updates_left / (0.3 * UPDATES), 0.2, 1)
                self._fit_prices(history, quoted, self._learning_rate * settling)
                self._fit_rates(history, quoted, reevaluate=updates_left % 5 == 4)
            if not all(np.isfinite(table).all() for table in vars(self.auction).values()):
                raise NotFiniteError("what it has learned is no longer finite")
            yield taken

    def state(self) -> dict[str, np.ndarray]:
        """Gather all that has been learned, by name."""
        arrays = vars(self.auction) | vars(self.statistics)
        for loop, model in enumerate(self.models):
            arrays |= {f"{name}_{loop}": array for name, array in model._asdict().items()}
        return arrays

    def load_state(self, arrays: Mapping[str, np.ndarray]) -> None:
        """Take up what `state` gave."""
        self.auction = tables.Auction(*(arrays[name] for name in tables.TABLES))
        self.auction.check(self._layout)
        self.statistics = Statistics(*(arrays[field.name] for field in fields(Statistics)))
        self.models = [
            LoopModel(*(arrays[f"{name}_{loop}"] for name in LoopModel._fields))
            for loop in range(self._loops)
        ]

    # Acting.

    def _masks(self) -> BoolArray:
        return self._layout.masks(self._observations)

    def _step(self, actions: IntArray) -> Step:
        observations, slots, was_reset = self._observations, self._infos["time"], self._ended
        self._observations, _, terminated, truncated, self._infos = self._env.step(actions)
        self._ended = terminated | truncated
        return Step(
            observations=observations,
            slots=slots,
            actions=actions,
            next_observations=self._observations,
            elapsed=self._infos["elapsed"],
            loop_costs=self._infos["loop_costs"],
            sampling_costs=self._infos["sampling_cost"],
            goes_on=~(was_reset | self._ended),
        )

    def _deciding(self, observations: Observation) -> IntArray:
        return observations[..., self._layout.loop].argmax(axis=-1)

    # 1. Each loop's own cost.

    def _steps_of(self, loop: int, seen: Step) -> Steps:
        """Pick one loop's part out of the observations."""
        layout, before, after = self._layout, seen.observations, seen.next_observations
        states, inputs = layout.states_of[loop], layout.inputs_of[loop]
        decides = before[:, layout.loop.start + loop] == 1
        surprise = level = np.ones(len(before))
        if layout.surprises.stop > layout.surprises.start:
            surprise = layout.unsquash(after[:, layout.surprises.start + 2 * loop])
            level = layout.unsquash(before[:, layout.surprises.start + 2 * loop + 1])
        return Steps(
            x=layout.unsquash(before[:, layout.predictions][:, states]),
            u=layout.unsquash(after[:, layout.inputs][:, inputs]),
            next_x=layout.unsquash(after[:, layout.predictions][:, states]),
            elapsed=seen.elapsed,
            age=np.rint(layout.unsquash(before[:, layout.ages.start + loop]) * self._waits[-1]).astype(int),
            heard=(after[:, layout.ages.start + loop] == 0) & (seen.elapsed > 0),
            surprise=surprise,
            level=level,
            cost=seen.loop_costs[:, loop] - decides * seen.sampling_costs,
            wait=decides * self._waits[seen.actions],
        )

    def _start_tables(self, seen: Step) -> None:
        """Value the states as if the loops took turns, and give every slot the same price."""
        layout, loops, waits = self._layout, self._loops, self._waits
        states, ages = layout.sample.stop - layout.sample.start, tables.ages_of(layout)
        by_surprise = loops, len(tables.SURPRISES)
        deciding = self._deciding(seen.observations)
        was_lost = seen.observations[np.arange(len(deciding)), layout.ages.start + deciding] > 0
        alphas = _means_by(deciding, seen.sampling_costs * waits[seen.actions], loops)
        self.auction = auction = tables.Auction(
            state_costs=np.zeros((loops, len(waits), states, states)),
            error_costs=np.zeros((loops, ages)),
            loss_costs=np.zeros((loops, ages)),
            sampling_costs=alphas[:, None] / waits,
            loss_rates=_means_by(deciding[seen.slots > 0], was_lost[seen.slots > 0], loops),
            log_levels=np.zeros(by_surprise),
            log_rates=np.zeros(by_surprise),
            log_sizes=np.zeros(loops),
            price_weights=np.zeros((tables.FEATURES, len(waits))),
            premiums=np.zeros(self._rhythm(seen)),
            mean_price=np.zeros(()),
        )
        coefficients = np.zeros((tables.FEATURES, DEGREE + 1))
        self.statistics = statistics = Statistics(
            turn=np.array(waits[seen.actions].mean()),
            price_unit=np.zeros(()),
            offered=np.zeros((loops, len(waits)), dtype=bool),
            turn_costs=np.zeros((loops, len(waits))),
            surprise_sums=np.zeros(by_surprise),
            surprise_counts=np.zeros(by_surprise),
            coefficients=coefficients,
            curvature=np.zeros((coefficients.size, coefficients.size)),
        )
        self._count(seen)
        self._fit_levels()
        turns = np.array([self._evaluate(loop, loops / layout.channels) for loop in range(loops)])

        sizes = (statistics.turn_costs + auction.sampling_costs)[np.arange(loops), turns]
        least = 1e-6 * np.median(seen.loop_costs) + 1e-30  # without noise and alpha, the sizes are 0
        usual = max(np.median(sizes), least)
        auction.log_sizes = np.log(np.maximum(sizes, least) / usual)
        statistics.price_unit = np.array(0.3 * usual)
        auction.mean_price = statistics.price_unit.copy()
        auction.price_weights[0] = np.log(statistics.price_unit)
        auction.log_rates = np.log(((self._costs_at_rest() + statistics.price_unit) / waits).min(axis=2))

    def _evaluate(self, loop: int, period: float) -> int:
        """Work out a loop's Q-values, if it is later sampled at about this period. Returns that action."""
        auction, model, waits = self.auction, self.models[loop], self._waits
        M, Phi = model.stage_costs, model.transitions
        # Of the two nearest waits, take the one with the lower value. A plant may not bear the other at all.
        nearest = np.lexsort((np.abs(waits - period), ~self.statistics.offered[loop]))[:2]
        nearest = nearest[: max(self.statistics.offered[loop].sum(), 1)]
        values = M[nearest]
        for _ in range(30):
            values = (M[nearest] + Phi[nearest].transpose(0, 2, 1) @ values @ Phi[nearest]).clip(-1e60, 1e60)
        lower = np.abs(np.einsum("kij,ij->k", values, model.covariances[waits[nearest[0]]])).argmin()
        action, P = int(nearest[lower]), values[lower]  # x' P x is the value of the state x
        auction.state_costs[loop, :, : len(P), : len(P)] = M + Phi.transpose(0, 2, 1) @ P @ Phi
        heard = model.error_costs + np.einsum("ij,kij->k", P, model.covariances)

        # After a loss, the loop tries again half a period later. Two such retries are counted.
        loss, retry = auction.loss_rates[loop], max(waits[action] // 2, 1)
        later = np.minimum(np.arange(len(heard)) + retry, len(heard) - 1)
        credit = retry * heard[waits[action]] / waits[action]  # what those slots would have cost anyway
        lost_once = heard[later] - credit
        lost = ((1 - loss) * heard + loss * lost_once)[later] - credit
        auction.error_costs[loop] = heard
        auction.loss_costs[loop] = np.maximum(lost - heard, 0)
        self.statistics.turn_costs[loop] = (heard + loss * auction.loss_costs[loop])[waits].clip(min=0)
        return action

    def _count(self, step: Step) -> None:
        """Note which waits were offered, and which surprise followed which."""
        layout, statistics = self._layout, self.statistics
        rows, actions = np.nonzero(layout.masks(step.observations))
        statistics.offered[self._deciding(step.observations)[rows], actions] = True
        if layout.surprises.stop == layout.surprises.start:
            return
        has_moved = step.goes_on & (step.elapsed > 0)
        rows, loops = np.nonzero((step.next_observations[:, layout.ages] == 0) & has_moved[:, None])
        places = tables.surprise_places(layout, step.observations)[rows, loops]
        followed = layout.unsquash(step.next_observations[rows, layout.surprises.start + 2 * loops])
        below = places.astype(int)
        for place, share in ((below, 1 - places % 1), (below + 1, places % 1)):
            np.add.at(statistics.surprise_sums, (loops, place), share * followed.clip(max=LARGEST_SURPRISE))
            np.add.at(statistics.surprise_counts, (loops, place), share)

    def _fit_levels(self) -> None:
        """The level of a loop's noise is the mean of the surprises that have followed such a surprise."""
        sums, counts = self.statistics.surprise_sums, self.statistics.surprise_counts
        if counts.any():
            pooled = (sums.sum(axis=0) + tables.SURPRISES.clip(0.3, 100)) / (counts.sum(axis=0) + 1)
            levels = (sums + PRIOR_SAMPLES * pooled) / (counts + PRIOR_SAMPLES)
            self.auction.log_levels = np.log(np.maximum.accumulate(levels, axis=1))

    def _costs_at_rest(self) -> FloatArray:
        """(loops, surprises, waits): what a wait costs after a fresh sample at the origin."""
        noise = np.exp(self.auction.log_levels)[:, :, None] * self.statistics.turn_costs[:, None]
        return noise + self.auction.sampling_costs[:, None]

    def _fit_rates(self, history: Step, quoted: tables.Quote, reevaluate: bool) -> None:
        """Find each loop's average cost per slot at each level of noise, if it meets the recent calendars."""
        auction, waits = self.auction, self._waits
        when, where = self._some_decisions(history)
        observations, prices = history.observations[when, where], quoted.prices[when, where]
        deciding, actions = self._deciding(observations), history.actions[when, where]
        if not len(deciding):
            return
        paid = prices[np.arange(len(actions)), actions].mean()
        auction.mean_price = np.array((auction.mean_price + paid) / 2)
        if reevaluate:
            mean_waits = _means_by(deciding, waits[actions], self._loops)
            for loop in np.unique(deciding):
                self._evaluate(loop, TERMINAL * mean_waits[loop])

        # One step of policy iteration: the best waits at the present rates, and then the rates of those.
        prices = np.where(self._layout.masks(observations), prices, np.inf)
        totals = self._costs_at_rest()[deciding] + prices[:, None]  # (decisions, surprises, waits)
        best = (totals - np.exp(auction.log_rates)[deciding, :, None] * waits).argmin(axis=2)
        spent, waited = np.zeros((2, *auction.log_rates.shape))
        np.add.at(spent, deciding, np.take_along_axis(totals, best[..., None], axis=2)[..., 0])
        np.add.at(waited, deciding, waits[best])
        met = spent > 0
        auction.log_rates[met] = (auction.log_rates[met] + np.log(spent[met] / waited[met])) / 2

    # 2. Each slot's price.

    def _rhythm(self, seen: Step) -> int:
        """Find the slots after which all loops' chances of delivery repeat."""
        delivery = seen.observations[:, self._layout.delivery]
        if not delivery.size:
            return 1
        slots = seen.slots[:, None] + self._waits
        deciding = self._deciding(seen.observations)[:, None]
        for cycle in range(1, LONGEST_RHYTHM + 1):
            by_phase = np.zeros((self._loops, cycle), delivery.dtype)
            by_phase[deciding, slots % cycle] = delivery
            if (by_phase[deciding, slots % cycle] == delivery).all():
                return cycle
        return 1

    def _bids(self, history: Step, quoted: tables.Quote) -> FloatArray:
        """(rounds, environments, waits): what each decision offers for the last seat of each slot.

        That is the price at which the loop would as soon take another slot. It bids for full slots too. If it
        did not, no price would learn what the others lose by the slot that is taken.
        """
        masks = history.observations[..., self._layout.mask] > 0.5
        totals = np.where(masks, quoted.costs + quoted.prices, np.inf)
        is_chosen = np.arange(len(self._waits)) == history.actions[..., None]
        best = totals.min(axis=2, keepdims=True)
        second_best = np.where(is_chosen, np.inf, totals).min(axis=2, keepdims=True)
        surplus = np.where(is_chosen, second_best, best) - (quoted.costs + quoted.prices)
        bids = quoted.prices + np.minimum(surplus, LARGEST_SURPLUS * self.statistics.price_unit)
        can_bid = quoted.is_last_seat & self.statistics.offered[self._deciding(history.observations)]
        return np.where(can_bid & (surplus >= 0), bids, np.nan)

    def _price_targets(self, history: Step, quoted: tables.Quote) -> FloatArray:
        """(rounds, environments, waits): the next bid for each slot. NaN if the slot has not passed yet."""
        bids, deciding = self._bids(history, quoted), self._deciding(history.observations)
        rounds, envs, _ = bids.shape
        waits, rows = self._waits, np.arange(envs)[:, None]
        ahead = np.arange(waits[-1] + 1)
        fading = self._discount ** (history.elapsed / self.statistics.turn)
        targets = np.empty_like(bids)
        # Going back in time, for each slot ahead: its next bid, the price at that time, and the bidder.
        bid, price, bidder = np.zeros((3, envs, len(ahead)))
        slots_seen = np.zeros(envs)
        for now in reversed(range(rounds)):
            later = np.maximum(ahead - history.elapsed[now, :, None], 0)  # slots that have passed are at 0
            bid = fading[now, :, None] * bid[rows, later]
            price = fading[now, :, None] * price[rows, later]
            bidder = bidder[rows, later]
            is_own = bidder[:, waits] == deciding[now, :, None]  # a loop takes nothing away from itself
            slots_seen = history.goes_on[now] * (slots_seen + history.elapsed[now])
            fetched = np.where(is_own, price[:, waits], bid[:, waits])
            targets[now] = np.where(waits <= slots_seen[:, None], fetched, np.nan)
            where, actions = np.nonzero(~np.isnan(bids[now]))
            bid[where, waits[actions]] = bids[now, where, actions]
            price[where, waits[actions]] = quoted.prices[now, where, actions]
            bidder[where, waits[actions]] = deciding[now, where]
        return targets

    def _fit_prices(self, history: Step, quoted: tables.Quote, step_size: float) -> None:
        """Take a damped Newton step of a log-linear regression of free slots' prices on their targets."""
        auction, statistics = self.auction, self.statistics
        when, where = self._some_decisions(history)
        targets = self._price_targets(history, quoted)[when, where] / statistics.price_unit
        rows, actions = np.nonzero(self._layout.masks(history.observations[when, where]) & ~np.isnan(targets))
        if not len(rows):
            return
        targets, when, where = targets[rows, actions], when[rows], where[rows]
        features = quoted.features[when, :, where, actions]
        X = (features[:, :, None] * self._polynomials[actions, None, :]).reshape(len(rows), -1)
        phases = (history.slots[when, where] + self._waits[actions]) % len(auction.premiums)

        coefficients = statistics.coefficients.ravel()
        log_prices = (X @ coefficients + auction.premiums[phases]).clip(-20, 20)
        prices = np.exp(log_prices)
        weights = 1 / (prices + prices.mean() / 2 + 0.02)  # errors count relative to the price
        if not np.isfinite(np.mean(weights * (prices - targets * log_prices))):  # the Poisson loss
            raise NotFiniteError("the loss of its prices is not finite")
        errors = np.minimum(weights * (targets - prices), LARGEST_ERROR)

        curvature = (X * (weights * prices)[:, None]).T @ X
        is_first = not statistics.curvature.any()
        statistics.curvature = curvature if is_first else 0.7 * statistics.curvature + 0.3 * curvature
        damping = 3 + len(rows) / 1000
        decay = 0.3 * coefficients * (np.arange(coefficients.size) > 0)
        step = np.linalg.solve(
            statistics.curvature + damping * np.eye(coefficients.size), X.T @ errors - decay
        )
        step *= step_size / max(np.abs(step).max(), 1)
        statistics.coefficients = (coefficients + step).reshape(statistics.coefficients.shape)
        auction.price_weights = statistics.coefficients @ self._polynomials.T
        auction.price_weights[0] += np.log(statistics.price_unit)
        if len(auction.premiums) > 1:
            slopes = np.bincount(phases, errors, len(auction.premiums))
            step = slopes / (np.bincount(phases, weights * prices, len(auction.premiums)) + damping)
            auction.premiums += step_size * (step - step.mean()).clip(-1, 1)

    def _some_decisions(self, history: Step) -> tuple[IntArray, IntArray]:
        """Draw the decisions for an update, as their rounds and their environments."""
        when, where = np.nonzero(history.goes_on)
        chosen = self._generator.permutation(len(when))[:ROWS]
        return when[chosen], where[chosen]


def _polynomials_in(waits: IntArray) -> FloatArray:
    """(waits, polynomials): Legendre's, in the root of the wait, since short waits differ most."""
    roots = np.sqrt(waits)
    scaled = 2 * (roots - roots[0]) / max(roots[-1] - roots[0], 1e-9) - 1
    polynomials: FloatArray = legvander(scaled, DEGREE) / np.maximum(np.arange(DEGREE + 1), 1)
    return polynomials


def _means_by(groups: IntArray, values: np.ndarray, count: int) -> FloatArray:
    """Average the values of each group. That of an empty group is 0."""
    return np.bincount(groups, values, count) / np.maximum(np.bincount(groups, minlength=count), 1)
