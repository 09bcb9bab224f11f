"""The flags that a result may carry, and their words. A flag is for what no argument can cure."""

from collections.abc import Iterable, Iterator, Mapping
from enum import StrEnum


class Flag(StrEnum):
    OWN_GAINS = "own-gains"
    DIVERGED = "diverged"
    UNSTABLE = "unstable"
    MAYBE_UNSTABLE = "maybe-unstable"
    RAN_AWAY = "ran-away"
    FAR_FROM_EXACT = "far-from-exact"
    HEAVY_TAIL = "heavy-tail"
    NOT_REPEATABLE = "not-repeatable"
    SOLVER_FAILED = "solver-failed"
    IGNORES_SLOT_LOSS = "ignores-slot-loss"
    IGNORES_COMMAND_LOSS = "ignores-command-loss"


# With these, the true mean may lie far outside the interval.
DOUBTS = frozenset({Flag.UNSTABLE, Flag.MAYBE_UNSTABLE, Flag.RAN_AWAY, Flag.FAR_FROM_EXACT, Flag.HEAVY_TAIL})

MEANINGS = {
    Flag.OWN_GAINS: "Has gains or inputs of its own, in place of the scenario's",
    Flag.DIVERGED: "! Episodes diverged, and the cost includes the charge for their remaining slots",
    Flag.UNSTABLE: "? A loop is not mean-square stable under its loss",
    Flag.MAYBE_UNSTABLE: "? A loop may not be mean-square stable under its loss",
    Flag.RAN_AWAY: "? A plant ran away, with its input at its limit",
    Flag.FAR_FROM_EXACT: "? The exact cost lies far from the mean of the episodes",
    Flag.HEAVY_TAIL: "? A few episodes carry much of the cost",
    Flag.NOT_REPEATABLE: "Costs something else when run again, so it is random or still learns",
    Flag.SOLVER_FAILED: "Its solver gave up in some decisions, which followed a shorter plan",
    Flag.IGNORES_SLOT_LOSS: "Ignores loss.by_slot, and takes a bad slot as soon as a good one",
    Flag.IGNORES_COMMAND_LOSS: "Ignores command_loss, and plans as if every command arrived",
}


def sign_of(flags: Iterable[str]) -> str:
    """Give the sign that stands before a cost in a table, with its space."""
    if Flag.DIVERGED in flags:
        return "! "
    return "? " if DOUBTS.intersection(flags) else ""


def in_words(flags_by_name: Mapping[str, Iterable[str]], apart_from: Iterable[Flag] = ()) -> Iterator[str]:
    """Yield a sentence for each flag that occurs, with the names of the rows that carry it."""
    for flag, meaning in MEANINGS.items():
        names = [name for name, flags in flags_by_name.items() if flag in flags]
        if names and flag not in apart_from:
            yield f"{meaning}: {', '.join(names)}."
