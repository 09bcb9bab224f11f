"""What polling adds to a `Model`: the actuator, the observation's slices, and a rule to choose senders by."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from stmpc_gym._kernel.controller import observation as booked
from stmpc_gym._kernel.memory import Numbers, Table, array, as_records, end_to_end, integer, real, record_type
from stmpc_gym._kernel.pointers import Array
from stmpc_gym._support.types import FloatArray, IntArray
from stmpc_gym.scenario import Scenario

SLICES: dict[str, Callable[[Scenario], int]] = {  # the one definition of the layout: each slice's length
    "predictions": booked.SLICES["predictions"],
    "inputs": booked.SLICES["inputs"],
    "ages": booked.SLICES["ages"],
    "silences": lambda s: len(s.loops),
    "remaining": booked.SLICES["remaining"],
    "surprises": booked.SLICES["surprises"],
    "delivery": lambda s: len(s.loops) if s.loss_depends_on_slot else 0,
    "errors": booked.SLICES["predictions"],
}


def observation_slices(scenario: Scenario, errors: bool) -> dict[str, slice]:
    lengths = [length(scenario) if errors or name != "errors" else 0 for name, length in SLICES.items()]
    return dict(zip(SLICES, end_to_end(lengths), strict=True))


class Index(NamedTuple):
    """What a sample of one loop is worth. The loops of the largest worth above 0 send.

    With z the prediction and the held input, and e the sensor's error, it is

        chance (level by_age[age] + e' on_error e) + z' on_held z - what alpha adds - threshold.

    Where errors are observed, z has the sensor's estimate, and so counts only with the chance of arriving.
    """

    by_age: FloatArray  # (ages,); beyond the last, it grows in proportion to the age
    chances: FloatArray  # (2, silences) of a sample's arriving, after one that has and one that has not
    by_slot: bool = False  # whether the observed chance of delivery multiplies those
    on_held: FloatArray | None = None  # (states + inputs, states + inputs)
    on_error: FloatArray | None = None  # (states, states)
    on_input: FloatArray | None = None
    trust: float = 0.0  # in the surprises: the level of the noise is 1 + trust (their fading mean - 1)
    alpha: float = 0.0
    threshold: float = 0.0


class Rule(NamedTuple):
    """It has an index for each loop, or else a table of senders.

    The table's row is the sum of each loop's `rows[age, silence]`. Without those, the rows take turns.
    """

    indices: Sequence[Index] = ()
    senders: IntArray | None = None  # (rows, channels)
    rows: Sequence[IntArray] = ()  # per loop, (ages, silences); the last of each stands for all beyond it


class Polling(NamedTuple):
    """What never changes."""

    setup: Array  # () SETUP
    loops: Array  # (loops,) RULE
    numbers: Array
    senders: Array  # (rows, channels)


class _Setup(NamedTuple):
    observed: dict[str, slice]
    predicts: bool
    rule: Rule


_SETUP = Table(
    predicts=integer("predicts"),  # whether the actuators do
    **{f"{name}_at": integer(partial(lambda name, s: s.observed[name].start, name)) for name in SLICES},
    observation_size=integer(lambda s: s.observed["errors"].stop),
    shows_errors=integer(lambda s: s.observed["errors"].stop > s.observed["errors"].start),
    rows=integer(lambda s: 0 if s.rule.senders is None else len(s.rule.senders)),  # 0 for indices
    takes_turns=integer(lambda s: not s.rule.rows),
)
_INDEX = Table(
    **{name: array(name) for name in ("by_age", "chances", "on_held", "on_error", "on_input")},
    oldest=integer(lambda s: len(s.by_age) - 1),
    silences=integer(lambda s: s.chances.shape[1]),
    by_slot=integer("by_slot"),
    weighs_held=integer(lambda s: s.on_held is not None),
    weighs_error=integer(lambda s: s.on_error is not None),
    weighs_input=integer(lambda s: s.on_input is not None),
    **{name: real(name) for name in ("trust", "alpha", "threshold")},
)
_ROWS = Table(rows=array(lambda s: s), row_ages=integer(len), row_silences=integer(lambda s: s.shape[1]))
SETUP, RULE = record_type(_SETUP), record_type(_INDEX, _ROWS)


def pack_polling(believed: Scenario, predicts: bool, errors: bool, rule: Rule) -> Polling:
    numbers = Numbers()
    rows = [numbers.pack(id(index), _INDEX, index) for index in rule.indices]
    rows += [numbers.pack(id(table), _ROWS, table) for table in rule.rows]
    setup = _SETUP(_Setup(observation_slices(believed, errors), predicts, rule))
    senders = np.zeros((0, 0)) if rule.senders is None else rule.senders
    return Polling(
        as_records([setup], SETUP).reshape(()),
        as_records(rows, RULE),
        numbers.joined() if rows else np.zeros(0),
        np.array(senders, dtype=np.int32),
    )
