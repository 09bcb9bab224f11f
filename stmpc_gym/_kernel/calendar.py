"""The reservation rule: which waits leave every slot, now and ever after, with at most M transmissions."""

from stmpc_gym._kernel.compiler import Record, at, called, few, inlined, int64, record
from stmpc_gym._kernel.structures import Episode


@inlined
def shifted(loop: Record, phase: int, shift: int) -> int:
    phase += shift
    return phase - loop.cycle if phase >= loop.cycle else phase


@inlined
def book(episode: Episode, loop: Record, phase: int, change: int) -> None:
    while phase < episode.network.cells:
        episode.calendar[phase] += change
        phase += loop.cycle


@inlined
def _is_free(episode: Episode, loop: Record, phase: int) -> bool:
    free = episode.calendar[phase] < episode.network.channels
    phase += loop.cycle
    while phase < episode.network.cells:
        free &= episode.calendar[phase] < episode.network.channels
        phase += loop.cycle
    return free


@inlined
def offer_waits(episode: Episode) -> None:
    """Release the deciding loop's reservation and write its feasible set to the mask."""
    index, network = episode.clock.loop, episode.network
    loop, progress = record(episode.loops, index), record(episode.progress, index)
    shifts, phase = at(episode.shifts, index * network.actions), progress.phase
    if progress.next > 0:
        book(episode, loop, phase, int64(-1))
    for action in range(network.actions):
        few()
        shift = shifts[action]
        episode.mask[action] = (shift >= 0) & _is_free(episode, loop, shifted(loop, phase, max(shift, 0)))
    if network.search_budget and progress.next == 0:
        _mask_dead_ends(episode)


@called
def _mask_dead_ends(episode: Episode) -> None:
    """At slot 0, mask the waits that would leave a later loop with none."""
    index = episode.clock.loop
    loop = record(episode.loops, index)
    for action in range(episode.network.actions):
        if episode.mask[action]:
            phase = episode.shifts[index * episode.network.actions + action]
            book(episode, loop, phase, int64(1))
            episode.mask[action] = complete_start(episode, int64(0))
            book(episode, loop, phase, int64(-1))


@called
def complete_start(episode: Episode, adopt: int) -> bool:
    """Whether the loops after the deciding one can all still start; if so, `adopt` makes that the plan.

    This backtracks, trying each loop's planned action first. The problem is NP-hard, so the search gives up
    after a budget of tries. The planned choice needs one try per loop, so the mask is never empty.
    """
    network, decided = episode.network, episode.clock.loop
    distinct = at(episode.shifts, network.loops * network.actions)
    position, direction, budget = 0, 1, network.search_budget
    while 0 <= position < network.loops:
        index = record(episode.loops, position).search_order
        if index > decided:
            loop, progress = record(episode.loops, index), record(episode.progress, index)
            shifts = at(distinct, index * network.actions)
            if direction > 0:
                progress.tried = 0
            else:
                book(episode, loop, shifts[progress.trial], int64(-1))
            direction = -1
            while direction < 0 and progress.tried < network.actions and budget > 0:
                action = (progress.planned + progress.tried) % network.actions
                progress.tried += 1
                budget -= 1
                if shifts[action] >= 0 and _is_free(episode, loop, shifts[action]):
                    book(episode, loop, shifts[action], int64(1))
                    progress.trial, direction = action, 1
        position += direction
    if position < 0:
        return False
    for index in range(decided + 1, network.loops):
        progress = record(episode.progress, index)
        book(
            episode,
            record(episode.loops, index),
            distinct[index * network.actions + progress.trial],
            int64(-1),
        )
        if adopt:
            progress.planned = progress.trial
    return True


@inlined
def nearest_feasible(episode: Episode, action: int) -> int:
    """The feasible action whose wait is nearest to this one's; of two, the shorter."""
    best, distance = action, 1 << 62
    for other in range(episode.network.actions):
        few()
        gap = abs(episode.waits[other] - episode.waits[action]) + ((1 - episode.mask[other]) << 32)
        best, distance = (other if gap < distance else best), min(gap, distance)
    return best
