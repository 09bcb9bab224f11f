"""A lookup policy as C, with a self-test and a check of whether float is enough."""

import copy
import re
import textwrap
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stmpc_gym._support.errors import InputError, shown, warn
from stmpc_gym._support.folders import write_folder
from stmpc_gym._support.types import FloatArray, Observation, StrPath
from stmpc_gym._support.values import flag
from stmpc_gym.benchmark import faults_of
from stmpc_gym.design import designers, typical_sizes
from stmpc_gym.policies import Lookup, is_table
from stmpc_gym.runtime._manager import NetworkManager
from stmpc_gym.scenario import tracking_of
from stmpc_gym.simulation import calendar_of

EXPORTABLE = "mpc, noise-aware, best-periodic, round-robin, periodic:T, and a Lookup of your own"
_EPS = 2.0**-24
_DECISIONS, _TRIES = 64, 20
_STEP_CHANCE = 0.3  # per longest wait, of a new setpoint in the self-test


def export_c(
    policy: Lookup,
    folder: StrPath,
    *,
    prefix: str = "stmpc",
    single: bool = False,
    overwrite: bool = False,
    force: bool = False,
) -> list[Path]:
    """Write a lookup policy as C99: a header, the rule with its constants, and a self-test.

    It tries the policy first, and refuses it if a plant runs away or diverges. A warning says if it is
    unstable under loss, or if its plants trip.

    The C also compiles as C++, and works under -Ofast and with a 16-bit int. It clips its inputs. In double
    it makes Python's decisions. In float it may choose otherwise between two waits of nearly equal cost, and
    is refused if that may change the cost by over 0.1 %. A decision takes about w n^2 multiplications, for w
    feasible waits and n states.

    Args:
        policy: The MPC, `NoiseAware`, a periodic policy or any other `Lookup`.
        folder: Where the three files go.
        prefix: Of the files and of every name in them, so that several exports can share a program.
        single: Compute in float, not in double. It is refused if that is not enough for a plant.
        overwrite: Replace files of these names.
        force: Write it even if a plant runs away or diverges, or if float is not enough.

    Returns:
        The paths of the files.
    """
    _require_exportable(policy)
    if not isinstance(prefix, str) or not re.fullmatch("[a-z][a-z0-9_]{0,19}", prefix):
        raise InputError(
            f"prefix is {shown(prefix)}, but must be up to 20 small letters, digits and underscores, the "
            "first a letter."
        )
    single, force = flag("single", single), flag("force", force)
    if single and not force and (names := beyond_float(policy)):
        raise InputError(
            f"float is not enough for this plant: rounding may raise the cost of {', '.join(names[:8])} by "
            "over 0.1 %. Export it in double, or count the states from their equilibrium and in units of "
            "their own size. To write it all the same, add --force (force=True)."
        )
    faults = faults_of(policy)
    if faults.are_fatal and not force:
        raise InputError(f"{faults.description} To write it all the same, add --force (force=True).")
    if faults.description:
        warn(faults.description)
    generated = {
        ".h": ("sizes", sizes(policy, prefix, single)),
        ".c": ("constants", constants(policy, prefix, single)),
        "_test.c": ("decisions", decisions(policy, single)),
    }
    files = {}
    for ending, (mark, text) in generated.items():
        source = (Path(__file__).with_name("c") / f"stmpc{ending}").read_text(encoding="ascii")
        source = re.sub(r"\bstmpc(?=[_.])", prefix, source).replace("STMPC_", f"{prefix.upper()}_")
        files[prefix + ending] = source.replace(f"/* @{mark} */", text).encode("ascii")
    write_folder(folder, files, overwrite)
    return [Path(folder, name) for name in files]


def _require_exportable(policy: Any) -> None:
    if not is_table(policy):
        raise InputError(
            f"{type(policy).__name__} is not a lookup table, so it cannot be exported. These can: "
            f"{EXPORTABLE}. Any policy that books runs in Python, in stmpc_gym.runtime.NetworkManager."
        )
    if policy.shield or policy.scenario.uses("angles"):
        what = (
            "has no shield"
            if policy.shield
            else "predicts by the linear model, which does not hold where angles wrap"
        )
        raise InputError(f"the C code {what}. Run this policy in stmpc_gym.runtime.NetworkManager.")
    policy.control.check_fit(policy.scenario)


def beyond_float(policy: Lookup) -> list[str]:
    """The loops whose cost rounding to float could raise by over 0.03 %, by a first-order estimate."""
    scenario = policy.scenario
    names: dict[str, None] = {}
    for index, (designer, gains, scores) in enumerate(
        zip(designers(scenario), policy.control.tables, policy.scores, strict=True)
    ):
        loop = designer.loop
        lifted = designer.lifted
        waits = gains.waits
        sizes = typical_sizes(scenario, index)
        (rest, steady), P = loop.operating_point, designer.riccati(designer.period)
        # A sample is rounded with its equilibrium. A filter's estimate gathers that rounding over many slots.
        x = _EPS * (np.pad(np.abs(rest), (0, len(sizes) - len(rest))) + sizes) * (1 if loop.C is None else 4)
        u = np.abs(gains.L) @ x + _EPS * np.abs(steady)
        by_input = np.einsum(
            "wi,wij,wj->w", u, np.abs(lifted.R[waits] + lifted.B[waits].mT @ P @ lifted.B[waits]), u
        )
        # Rounding the scores can only turn a near tie, and that costs no more than the tie is wide.
        width = np.abs(scores.P) @ sizes @ x
        cost = min(designer.rates.values()) + np.vdot(P, loop.model.initial_moment) / scenario.horizon
        excess = (by_input + width * np.minimum(width / (cost or 1.0), 1)) / waits
        squares = np.append(sizes[sizes > 0] ** 2, np.abs(scores.P).max() or 1.0)
        if excess.max() > 3e-4 * cost or not 1e-28 < squares.min() <= squares.max() < 1e28:
            names[loop.name] = None
    return list(names)


class _Watched:
    """A policy that notes the size of each state's rounding, and whether two waits were nearly tied."""

    def __init__(self, policy: Lookup) -> None:
        self.policy, self.control, self.tied = policy, policy.control, False
        self.seen: dict[int, tuple[FloatArray, int]] = {}  # by loop: what its x is rounded against, its wait
        self.steady_inputs: dict[int, FloatArray] = {}

    def __call__(self, observation: Observation) -> Any:
        policy, seen = self.policy, self.policy.layout.decode(observation)
        index, table = int(seen.loop), policy.scores[seen.loop]
        loop, waits = policy.scenario.loops[index], policy.control.tables[index].waits
        x = seen.sample[: table.P.shape[1]]
        size = np.abs(x) + np.pad(np.abs(loop.operating_point[0]), (0, len(x) - loop.states)) / 20
        if loop.setpoint:  # x is a difference, and the steady input is rounded too
            size += np.abs(seen.steady_states[policy.layout.states_of[index]])
            self.steady_inputs[index] = seen.steady_inputs[policy.layout.inputs_of[index]]
        if seen.ages[index] and index in self.seen:  # a prediction may be a small difference of large terms
            before, wait = self.seen[index]
            size += np.abs(np.linalg.matrix_power(loop.model.A, wait)) @ before + before
        offset = table.offset if index in self.seen or table.first_offset is None else table.first_offset
        stale = np.zeros(waits[-1] + 1) if table.staleness is None else table.staleness
        stale = stale[min(seen.ages[index], len(stale) - 1 - waits[-1]) + waits]
        free = np.flatnonzero(seen.mask[np.searchsorted(policy.scenario.waits, waits)])
        scores = (offset + stale + table.P @ x @ x)[free]
        errors = (np.abs(offset) + np.abs(stale) + np.abs(table.P) @ np.abs(x) @ size)[free]
        best = scores.argmin()
        self.tied |= int(np.sum(scores - scores[best] <= 2e-5 * (errors + errors[best]))) > 1
        self.seen[index] = size, int(waits[free[best]])
        return np.searchsorted(policy.scenario.waits, waits[free[best]])

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Watched":
        return self


def decisions(policy: Lookup, single: bool) -> str:
    """Random samples of the usual size, some of them lost, and random setpoints, with Python's decisions.

    Near ties are drawn again.
    """
    scenario, generator, watched = policy.scenario, np.random.default_rng(0), _Watched(policy)
    manager, rows = NetworkManager(watched, scenario=scenario), list[str]()

    def drawn(index: int) -> FloatArray:
        loop = scenario.loops[index]
        sizes = typical_sizes(scenario, index)[: loop.states]
        sample = (
            loop.operating_point[0] + np.where(sizes > 0, sizes, 1) * generator.normal(size=loop.states) / 4
        )
        return sample.astype(np.float32).astype(float) if single else sample

    steps = []
    while len(rows) < _DECISIONS + len(scenario.loops):
        slot, before = manager.slot, dict(watched.seen)
        for index, tracking in enumerate(map(tracking_of, scenario.loops)):
            if tracking and generator.random() < _STEP_CHANCE / scenario.waits[-1]:
                value = tracking.C @ drawn(index)
                value = value.astype(np.float32).astype(float) if single else value
                manager.set_setpoint(index, value)
                steps.append(f"{{{slot}, {index}, {{{reals(value, single)}}}}},")
        for _ in range(_TRIES):
            trial = copy.copy(manager) if manager.due else manager
            watched.seen = dict(before)
            watched.tied = False
            samples = {loop: drawn(loop) for loop in manager.due if not slot or generator.random() > 0.15}
            commands = trial.step(samples)
            if not watched.tied:
                break
        if watched.tied and rows:
            break
        manager = trial
        for index, (u, wait) in commands.items():
            gain, steady = policy.control.tables[index].at(wait)[0], scenario.loops[index].operating_point[1]
            tolerance = (1e-4 if single else 1e-9) * (
                np.abs(gain) @ watched.seen[index][0]
                + np.abs(steady) / 20
                + np.abs(watched.steady_inputs.get(index, 0))
            )
            parts = (f"{{{reals(part, single)}}}" for part in (samples.get(index, 0), u, tolerance))
            rows.append(
                f"{{{slot}, {index}, {int(index in samples)}, {wait}, {len(u)}, {', '.join(parts)}}},"
            )
    steps.append("{-1, 0, {0}},")
    return (
        f"static const decision decisions[] = {block(rows)};\n\n"
        f"static const setpoint setpoints[] = {block(steps)};"
    )


def reals(values: ArrayLike, single: bool) -> str:
    """Constants that raise no warning in a compiler: within range, and not so small that they round to 0."""
    kind: type[np.floating] = np.float32 if single else np.float64
    limits = np.finfo(kind)
    numbers = np.clip(np.ravel(values), -float(limits.max) / 4, float(limits.max) / 4).astype(kind)
    shortest = (float(np.format_float_scientific(x)) if abs(x) >= limits.tiny else 0.0 for x in numbers)
    return ", ".join(f"{number!r}{'f' * single}" for number in shortest)


def literal(text: str) -> str:
    """A string literal that is also safe inside a comment: all but the plainest characters are escaped."""
    escaped = (
        chr(b) if (chr(b).isalnum() and b < 128) or chr(b) in " _-.,:()" else f"\\{b:03o}"
        for b in text.encode()
    )
    return f'"{"".join(escaped)}"'


def block(lines: Iterable[str]) -> str:
    """The inside of an initialiser. Lines of numbers are wrapped; those that end in a comment are not."""
    wrapped = (
        f"    {line}"
        if line.endswith("*/")
        else textwrap.fill(line, 110, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False)
        for line in lines
    )
    return "{\n" + "\n".join(wrapped) + "\n}"


def sizes(policy: Lookup, prefix: str, single: bool) -> str:
    scenario, loops = policy.scenario, policy.scenario.loops
    numbers = {
        "LOOPS": len(loops),
        "CHANNELS": scenario.channels,
        "MOST_STATES": max(loop.states for loop in loops),
        "MOST_INPUTS": max(loop.inputs for loop in loops),
        "MOST_OUTPUTS": max(1 if loop.C is None else len(loop.C) for loop in loops),
        "WIDEST": max(loop.model.states for loop in loops),
        "ALL_STATES": sum(loop.model.states for loop in loops),
        "ALL_INPUTS": sum(loop.inputs for loop in loops),
        "CELLS": calendar_of(scenario).cells,
        "SETPOINTS": int(scenario.uses("setpoint")),
        **({"SLOT_SECONDS": reals(scenario.slot_seconds, single)} if scenario.slot_seconds else {}),
    }
    lines = [f"/* The scenario {literal(scenario.name)}, under the gains of {literal(policy.control.name)}."]
    for index, loop in enumerate(loops):
        states, inputs = (", ".join(map(literal, names)) for names in loop.labels)
        tracking = tracking_of(loop)
        setpoint = f"; setpoint {', '.join(map(literal, tracking.names))}" if tracking else ""
        lines.append(f" * Loop {index}, {literal(loop.name)}: sample {states}; input {inputs}{setpoint}.")
    lines += [" */", f"typedef {'float' if single else 'double'} {prefix}_real;", ""]
    return "\n".join(lines + [f"#define {prefix.upper()}_{name} {value}" for name, value in numbers.items()])


def constants(policy: Lookup, prefix: str, single: bool) -> str:
    scenario, calendar, tables = policy.scenario, calendar_of(policy.scenario), policy.to_dict()["loops"]
    numbers = list[str]()
    rows = list[str]()
    waits = list[int]()
    shifts = list[int]()
    starts = dict[Any, Any]()
    size = states = inputs = 0
    for index, (loop, table) in enumerate(zip(scenario.loops, tables, strict=True)):
        # The search for a start counts tries among all the network's waits, so it needs the others' too.
        own = scenario.waits if calendar.search_budget else scenario.wait_sets[index]
        places, cycle = np.searchsorted(own, table["waits"]), calendar.cycles[index]
        if (
            key := (scenario.kinds[index], policy.control.tables[index], policy.scores[index], cycle)
        ) not in starts:
            starts[key] = {"wait_at": len(waits)}
            waits += [wait * (wait in table["waits"]) for wait in own]
            shifts += calendar.distinct_shifts[index].tolist()
            for name, values in _arrays(loop, table, places, len(own)).items():
                numbers += [f"/* loop {index}: {name} */", f"{reals(values, single)},"]
                starts[key][name], size = size, size + np.size(values)
        row = starts[key] | {
            "states": loop.model.states,
            "plant_states": loop.states,
            "inputs": loop.inputs,
            "outputs": len(table.get("C", ())),
            "tracked": len(table.get("setpoint_C", ())),
            "state_at": states,
            "input_at": inputs,
            "first_slot": table["first_slot"],
            "cycle": cycle,
            "actions": len(own),
            "oldest": min(len(table["staleness"]) - 1 - table["waits"][-1], 2**16 - 1),
            "start_action": own.index(scenario.first_waits[index]),
            "search_order": calendar.order[index],
        }
        rows.append("{" + ", ".join(str(row.get(name, 0)) for name in _fields()) + "},")
        states, inputs = states + loop.model.states, inputs + loop.inputs
    names = "".join(f"    case {i}: return {literal(loop.name)};\n" for i, loop in enumerate(scenario.loops))
    parts = [
        f"#define SEARCH_BUDGET {calendar.search_budget}L\n#define WAKES {int(scenario.wake)}",
        f"static const real numbers[] = {block(numbers)};",
        f"static const constants loops[{prefix.upper()}_LOOPS] = {block(rows)};",
        "/* 0 stands for a wait that only other loops have. */\nstatic const uint16_t waits[] = "
        f"{block([str(waits)[1:-1]])};",
    ]
    if calendar.search_budget:
        parts.append("/* Each wait modulo its loop's cycle; -1 where a shorter one gives the same. */")
        parts[-1] += f"\nstatic const int16_t shifts[] = {block([str(shifts)[1:-1]])};"
    parts.append(
        f"const char *{prefix}_name(int loop) "
        f"{{\n    switch (loop) {{\n{names}    default: return NULL;\n    }}\n}}"
    )
    return "\n\n".join(parts)


@cache
def _fields() -> list[str]:
    """Those of the C struct `constants`, in order. C++ takes no initialiser that names them out of order."""
    source = (Path(__file__).with_name("c") / "stmpc.c").read_text(encoding="ascii")
    struct = source[source.index("typedef struct {") : source.index("} constants;")]
    return [name for names in re.findall(r"int32_t ([\w, ]+);", struct) for name in names.split(", ")]


def _arrays(loop: Any, table: dict[str, Any], places: np.ndarray, actions: int) -> dict[str, Any]:
    arrays = {name: table[name] for name in ("A", "B", "staleness")}
    for name in ("L", "P", "offset", "first_offset"):
        arrays[name] = np.zeros((actions, *np.shape(table[name])[1:]))
        arrays[name][places] = table[name]
    arrays |= dict(
        zip(("low", "high", "x_rest", "u_rest"), (*loop.input_bounds, *loop.operating_point), strict=True)
    )
    arrays |= {
        name: table[name]
        for name in ("setpoint_C", "steady_state", "steady_input", "max_error")
        if name in table
    }
    return arrays | ({"C": table["C"], "J": table["filter_gain"]} if "C" in table else {})
