"""The reservation rule: which waits leave every slot, now and ever after, with at most M transmissions.

On one channel it is the paper's Lemma 5, and with one period for all loops its Theorem 4.
"""

from stmpc_gym._kernel.compiler import inline, no_inline
from stmpc_gym._kernel.controller.structures import Controller, Model
from stmpc_gym._kernel.pointers import Pointer, Record, at, int64, no_vectorize, record


@inline
def _shifted(loop: Record, phase: int, shift: int) -> int:
    phase += shift
    return phase - loop.cycle if phase >= loop.cycle else phase


@inline
def book(network: Record, calendar: Pointer, loop: Record, phase: int, change: int) -> None:
    while phase < network.cells:
        calendar[phase] += change
        phase += loop.cycle


@inline
def is_free(network: Record, calendar: Pointer, loop: Record, phase: int) -> bool:
    free = calendar[phase] < network.channels
    phase += loop.cycle
    while phase < network.cells:
        free &= calendar[phase] < network.channels
        phase += loop.cycle
    return free


@inline
def offer_waits(model: Model, controller: Controller) -> None:
    """Release the deciding loop's reservation and write its feasible set to the mask."""
    index, network, calendar = controller.clock.loop, model.network, controller.calendar
    loop, progress = record(model.loops, index), record(controller.progress, index)
    shifts, phase = at(model.shifts, index * network.actions), progress.phase
    if progress.next > 0:
        book(network, calendar, loop, phase, int64(-1))
    for action in range(network.actions):
        no_vectorize()
        shift = shifts[action]
        controller.mask[action] = (shift >= 0) & is_free(
            network, calendar, loop, _shifted(loop, phase, max(shift, 0))
        )
    if network.search_budget and progress.next == 0:
        _mask_dead_ends(model, controller)


@inline
def reserve(model: Model, controller: Controller, action: int) -> None:
    """Book the deciding loop's next slot, and every period's from there on."""
    index, network = controller.clock.loop, model.network
    loop, progress = record(model.loops, index), record(controller.progress, index)
    progress.phase = _shifted(loop, progress.phase, model.shifts[index * network.actions + action])
    book(network, controller.calendar, loop, progress.phase, int64(1))
    if network.search_budget and progress.next == 0:
        _complete_start(model, controller, int64(1))
    progress.next += model.waits[action]


@inline
def book_sooner(model: Model, controller: Controller, index: int) -> bool:
    """Move a loop's booking to the earliest free slot after the clock's. Returns whether that is sooner."""
    network, calendar = model.network, controller.calendar
    loop, progress = record(model.loops, index), record(controller.progress, index)
    booked = progress.next
    book(network, calendar, loop, progress.phase, int64(-1))
    slot = controller.clock.slot + 1
    while slot < booked and not is_free(network, calendar, loop, slot % loop.cycle):
        slot += 1
    progress.next = min(slot, booked)
    progress.phase = progress.next % loop.cycle
    book(network, calendar, loop, progress.phase, int64(1))
    return slot < booked


@no_inline
def _mask_dead_ends(model: Model, controller: Controller) -> None:
    """At slot 0, mask the waits that would leave a later loop with none."""
    index, network = controller.clock.loop, model.network
    for action in range(network.actions):
        if controller.mask[action]:
            loop, phase = record(model.loops, index), model.shifts[index * network.actions + action]
            book(network, controller.calendar, loop, phase, int64(1))
            controller.mask[action] = _complete_start(model, controller, int64(0))
            book(network, controller.calendar, loop, phase, int64(-1))


@no_inline
def _complete_start(model: Model, controller: Controller, adopt: int) -> bool:
    """Whether the loops after the deciding one can all still start; if so, `adopt` makes that the plan.

    This backtracks, trying each loop's planned action first. The problem is NP-hard, so the search gives up
    after a budget of tries. The planned choice needs one try per loop, so the mask is never empty.
    """
    network, calendar, decided = model.network, controller.calendar, controller.clock.loop
    position, direction, budget = 0, 1, network.search_budget
    while 0 <= position < network.loops:
        index = record(model.loops, position).search_order
        if index > decided and not record(model.loops, index).first_slot:
            loop, progress = record(model.loops, index), record(controller.progress, index)
            shifts = at(model.distinct_shifts, index * network.actions)
            if direction > 0:
                progress.tried = 0
            else:
                book(network, calendar, loop, shifts[progress.trial], int64(-1))
            direction = -1
            while direction < 0 and progress.tried < network.actions and budget > 0:
                action = (progress.planned + progress.tried) % network.actions
                progress.tried += 1
                budget -= 1
                if shifts[action] >= 0 and is_free(network, calendar, loop, shifts[action]):
                    book(network, calendar, loop, shifts[action], int64(1))
                    progress.trial, direction = action, 1
        position += direction
    if position < 0:
        return False
    for index in range(decided + 1, network.loops):
        loop, progress = record(model.loops, index), record(controller.progress, index)
        if not loop.first_slot:
            book(
                network,
                calendar,
                loop,
                model.distinct_shifts[index * network.actions + progress.trial],
                int64(-1),
            )
            if adopt:
                progress.planned = progress.trial
    return True


@inline
def nearest_feasible(model: Model, mask: Pointer, action: int) -> int:
    """The feasible action whose wait is nearest to this one's; of two, the shorter."""
    best, distance = action, 1 << 62
    for other in range(model.network.actions):
        no_vectorize()
        gap = abs(model.waits[other] - model.waits[action]) + (int64(1 - mask[other]) << 32)
        best, distance = (other if gap < distance else best), min(gap, distance)
    return best
