"""The compiled costs, features and beam search, against plain NumPy and an exhaustive search."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stmpc_gym.design import Advantage, control_law, designers, with_retries
from stmpc_gym.policies import WaitCosts
from stmpc_gym.simulation import Features, ObservationLayout
from tests.real import real_scenarios
from tests.support import any_action, examples, fits, make, play, scenarios

pytestmark = pytest.mark.checked
seeds = st.integers(0, 10**6)


class Plain:
    """What the controller can work out from one observation."""

    def __init__(self, scenario, observation):
        self.scenario, self.layout = scenario, ObservationLayout(scenario)
        self.seen = self.layout.decode(observation)
        self.advantage = Advantage(scenario, control_law(scenario))
        self.left = round(float(self.seen.remaining) * scenario.horizon)

    def by_wait(self, loop, values):
        return dict(zip(self.scenario.wait_sets[loop], values, strict=True))

    def forecast(self, loop, planned=()):
        """The expectation of x x', the age and the slots left, after the loop's `planned` waits."""
        lifted, seen = designers(self.scenario)[loop].lifted, self.seen
        ahead, age = seen.countdowns[loop], seen.ages[loop]
        x = lifted.A[ahead] @ seen.predictions[self.layout.states_of[loop]]
        x += lifted.B[ahead] @ seen.inputs[self.layout.inputs_of[loop]]
        moment = np.outer(x, x)
        if ahead:
            moment, age = moment + lifted.W[min(age + ahead, self.scenario.wait_sets[loop][-1])], 0
        for wait in planned:
            closed = lifted.closed_loop(wait, control_law(self.scenario).tables[loop].at(wait)[0])
            moment, age = closed @ moment @ closed.T + lifted.W[wait], 0
        return moment, age, max(self.left - ahead - sum(planned), 0)

    def expected(self, loop, planned=()):
        """Each wait's advantage at that decision."""
        moment, age, left = self.forecast(loop, planned)
        table, waits = self.advantage.tables[loop], np.array(self.scenario.wait_sets[loop])
        slots = np.minimum(waits, left)
        noise = table.staleness[left - slots, age + slots] - table.staleness[left, age]
        return self.by_wait(loop, table.offset[left] + noise + (table.P[left] * moment).sum(axis=(1, 2)))

    def with_loss(self, loop, own, costs, free, left, is_next):
        """The planned wait holds if this decision's sample arrives. Otherwise the best free one is taken."""
        waits, longest, ahead = np.array(list(costs)), self.scenario.waits[-1], self.seen.countdowns[loop]
        ages = np.arange(6 * longest).clip(max=len(own.lost) - 1)
        lost, stale, lossless = own.lost[ages], own.stale[ages], np.array(list(costs.values()))
        arrives = own.shift + own.chances[0] * lost[waits]
        best = (self.advantage.tables[loop].usual[self.left] + arrives).argmin()
        age, is_known = self.seen.ages[loop] + ahead if is_next else waits[best], is_next and not ahead
        risk = own.chances[0, best]
        if is_next:
            since = max(np.searchsorted(waits, age, "right") - 1, 0)
            risk = (
                float(age > 0)
                if is_known
                else own.chances[0, since]
                if age <= longest
                else own.chances[1, best]
            )
        age = min(age, 5 * longest - 1)
        retry = own.shift + own.chances[1] * lost[age + waits] - lost[age]
        retry += 0 if is_known else np.maximum(stale[age + waits] - stale[age] - stale[waits], 0)
        recourse = (lossless + retry)[np.isin(waits, free)].min(initial=1e300) - lossless
        added = retry if risk == 1 else (1 - risk) * arrives + risk * recourse
        return self.by_wait(loop, lossless + np.clip((left - waits) / longest, 0, 1) * added)

    def plan_costs(self, depth, charge, usual_load):
        """The least cost of `depth` decisions after each first wait, by trying every plan."""
        scenario, seen = self.scenario, self.seen
        price, retries = with_retries(scenario, self.advantage)

        def options(slots, undecided, loop, planned):
            now, left = slots[loop], self.left - slots[loop]
            others = [slot - now for other, slot in enumerate(slots) if other != loop]
            costs = self.expected(loop, planned)
            if retries:
                free = [wait for wait in costs if others.count(wait) < scenario.channels]
                costs = self.with_loss(loop, retries[loop], costs, free, left, not planned)
            for wait, cost in costs.items():
                booked = [
                    (slots[q], scenario.periods[q]) for q in range(len(slots)) if q not in {loop, *undecided}
                ]
                if fits([*booked, (now + wait, scenario.periods[loop])], scenario.channels):
                    passing = min([wait, *others])
                    idle = min(passing, left - 1) * scenario.channels
                    idle -= [wait, *others].count(passing) if 0 < passing < left else 0
                    fullness = charge * (others.count(wait) - usual_load[wait]) if wait < left else 0
                    yield wait, cost + price * idle + fullness

        def search(plan):
            """`plan` has the loop and the wait of each decision so far."""
            planned = [[wait for q, wait in plan if q == loop] for loop in range(len(scenario.loops))]
            slots = [
                ahead + sum(waits) for ahead, waits in zip(seen.countdowns.tolist(), planned, strict=True)
            ]
            loop = min(range(len(slots)), key=lambda loop: (slots[loop], loop))
            if len(plan) == depth or slots[loop] >= self.left:
                return {0: 0.0}
            undecided = [q for q, slot in enumerate(slots) if slot == 0 and seen.remaining == 1]
            return {
                wait: cost + min(search([*plan, (loop, wait)]).values(), default=np.inf)
                for wait, cost in options(slots, undecided, loop, planned[loop])
            }

        return search([])


def observations(scenario, seed):
    env = make(scenario)
    return [step[0] for step in play(env, any_action(env, seed), seed)[0]][:: 3 + seed % 3]


@settings(max_examples=examples(24))
@given(scenarios(horizon=20), seeds)
def test_the_costs_and_features_are_what_numpy_gives(scenario, seed):
    features, costs = Features(scenario, control_law(scenario)), WaitCosts(scenario, "mpc")
    waits, channels, longest = np.array(scenario.waits), scenario.channels, scenario.waits[-1]
    for observation in observations(scenario, seed):
        plain = Plain(scenario, observation)
        seen, load = plain.seen, np.bincount(plain.seen.countdowns, minlength=2 * longest + 1)
        own = np.array([plain.expected(int(seen.loop)).get(wait, np.inf) for wait in waits])
        np.testing.assert_allclose(
            costs(observation), own, rtol=1e-8, atol=1e-8 * np.abs(own[seen.mask]).max()
        )
        externality, others = np.zeros(len(load)), [q for q in range(len(scenario.loops)) if q != seen.loop]
        for rival in sorted(others, key=lambda q: seen.countdowns[q])[:3]:
            ahead = seen.countdowns[rival]
            free = sorted(
                (cost, ahead + w) for w, cost in plain.expected(rival).items() if load[ahead + w] < channels
            )
            if len(free) > 1 and load[free[0][1]] == channels - 1 and ahead < plain.left:
                externality[free[0][1]] += free[1][0] - free[0][0]
        demand, visits = usual_demand(plain, others, load < channels, features.scale)

        def compressed(cost):
            return np.arcsinh(np.clip(cost / features.scale, -100, 100))

        joint = own + externality[waits]
        joint_excess = compressed(joint - joint[seen.mask].min())
        expected = [
            compressed(own - own[seen.mask].min()) / 2,
            joint_excess / 2,
            np.exp(-4 * np.abs(joint_excess)),
            compressed(externality[waits]),
            seen.mask,
            2 * load[waits] / channels - 1,
            np.arcsinh(2 * demand[waits] / channels),
            visits[waits] / channels,
            np.array(list(dict.fromkeys(scenario.kinds))) == scenario.kinds[seen.loop],
            [compressed(own[seen.mask].min()), np.log1p(seen.ages[seen.loop] / 4), seen.remaining],
            np.minimum(np.array([plain.left, scenario.horizon - plain.left]) / (2 * longest), 1),
            [load[0] / max(channels, len(scenario.loops) / 4)],
        ]
        np.testing.assert_allclose(features(observation)[0], np.concatenate(expected), atol=2e-4, rtol=1e-3)


def usual_demand(plain, others, free, scale):
    """By slot from now: the other loops' chances of taking it at their next decision, and at later ones."""
    scenario, longest = plain.scenario, plain.scenario.waits[-1]
    demand, visits = np.zeros((2, 2 * longest + 1))
    for loop in (q for q in others if plain.seen.countdowns[q] < longest):
        usual, ahead = plain.advantage.tables[loop].usual[scenario.horizon // 2], plain.seen.countdowns[loop]
        chance = np.zeros(longest + 1)
        chance[list(scenario.wait_sets[loop])] = np.exp(-np.minimum(4 * (usual - usual.min()) / scale, 20))
        chance /= chance.sum()
        slots = slice(ahead, ahead + longest + 1)
        demand[slots] += chance / (1e-12 + chance @ free[slots])
        reached = chance
        for _ in range(longest):
            reached = np.convolve(reached, chance)[: longest + 1]
            visits[slots] += reached
    return demand, visits


@settings(max_examples=examples(24))
@given(scenarios(horizon=20), seeds, st.integers(1, 3))
def test_a_beam_that_drops_nothing_finds_the_best_of_all_plans(scenario, seed, depth):
    costs = WaitCosts(scenario, "mpc")
    costs._terms = costs._terms._replace(margin=np.inf)
    for observation in observations(scenario, seed):
        plain = Plain(scenario, observation)
        # Plans with equal calendars are merged. If one loop has decided twice, they differ in its state.
        soonest = np.sort(np.append(plain.seen.countdowns, np.inf))[1]
        if depth == 3 and scenario.wait_sets[plain.seen.loop][0] <= soonest:
            continue
        everything = plain.plan_costs(depth, costs._terms.charge, costs._terms.usual_load)
        allowed = {wait: everything[wait] for wait in np.compress(plain.seen.mask, scenario.waits)}
        (action,) = costs.plan(observation, plain.seen.mask, depth, 1000)
        assert allowed[scenario.waits[action]] == pytest.approx(min(allowed.values()), rel=1e-7, abs=1e-7)


@settings(max_examples=examples(9))
@given(real_scenarios(horizon=12), seeds)
def test_they_stay_finite_and_within_the_mask_under_any_keys(scenario, seed):
    env = make(scenario, reward="advantage", shield=True)
    steps, _ = play(env, any_action(env, seed), seed)
    batch, costs = np.array([step[0] for step in steps]), WaitCosts(scenario)
    masks = env.unwrapped.layout.masks(batch)
    assert np.isfinite([step[3] for step in steps]).all()
    assert np.isfinite(Features(scenario, control_law(scenario))(batch)).all()
    assert masks[np.arange(len(batch)), costs.plan(batch, masks, 3, 4, levels=2)].all()
