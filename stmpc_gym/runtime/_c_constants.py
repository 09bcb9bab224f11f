"""What differs between exports: the header's sizes, and the rule's constants."""

from typing import Any

import numpy as np

from stmpc_gym.policies import Lookup
from stmpc_gym.runtime._c_text import block, literal, reals
from stmpc_gym.simulation import calendar_of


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
        **({"SLOT_SECONDS": reals(scenario.slot_seconds, single)} if scenario.slot_seconds else {}),
    }
    lines = [f"/* The scenario {literal(scenario.name)}, under the gains of {literal(policy.control.name)}."]
    for index, loop in enumerate(loops):
        states, inputs = (", ".join(map(literal, names)) for names in loop.labels)
        lines.append(f" * Loop {index}, {literal(loop.name)}: sample {states}; input {inputs}.")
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
            "state_at": states,
            "input_at": inputs,
            "first_slot": table["first_slot"],
            "cycle": cycle,
            "actions": len(own),
            "oldest": min(len(table["staleness"]) - 1 - table["waits"][-1], 2**16 - 1),
            "start_action": own.index(scenario.first_waits[index]),
            "search_order": calendar.order[index],
        }
        rows.append("{" + ", ".join(f".{name}={value}" for name, value in row.items()) + "},")
        states, inputs = states + loop.model.states, inputs + loop.inputs
    names = "".join(f"    case {i}: return {literal(loop.name)};\n" for i, loop in enumerate(scenario.loops))
    parts = [
        f"#define SEARCH_BUDGET {calendar.search_budget}L",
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


def _arrays(loop: Any, table: dict[str, Any], places: np.ndarray, actions: int) -> dict[str, Any]:
    arrays = {name: table[name] for name in ("A", "B", "staleness")}
    for name in ("L", "P", "offset", "first_offset"):
        arrays[name] = np.zeros((actions, *np.shape(table[name])[1:]))
        arrays[name][places] = table[name]
    arrays |= dict(
        zip(("low", "high", "x_rest", "u_rest"), (*loop.input_bounds, *loop.operating_point), strict=True)
    )
    return arrays | ({"C": table["C"], "J": table["filter_gain"]} if "C" in table else {})
