"""YAML as plain dicts, lists and strings.

The document is built from the parser's events. No tag can run code, nesting and aliases are counted as they
come, and every scalar stays text until its key says what it is: 1e-3 is a number, and `name: no` a name.
"""

from collections.abc import Iterator
from typing import Any

import yaml

from stmpc_gym._support.errors import InputError, within
from stmpc_gym._support.values import MAX_NESTING, TOO_DEEP, folded_key, unique

MAX_YAML_VALUES = 2_000_000  # with every alias expanded
_PLAIN_TAGS = {f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "seq", "map")}


def parse_yaml(text: str) -> Any:
    try:
        events = yaml.parse(text, Loader=getattr(yaml, "CSafeLoader", yaml.SafeLoader))
        builder = _Builder(events)
        documents = [builder.value(next(events), 0) for e in events if isinstance(e, yaml.DocumentStartEvent)]
    except yaml.MarkedYAMLError as error:
        line = f" at line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise ValueError(f"{error.problem}{line}") from None
    except yaml.YAMLError as error:
        raise ValueError(" ".join(str(error).split())) from None
    documents = [document for document in documents if document is not None]
    if len(documents) != 1:
        raise InputError(f"the file holds {len(documents)} YAML documents, but a scenario is one.")
    return documents[0]


class _Builder:
    def __init__(self, events: Iterator[Any]) -> None:
        self._events = events
        self._anchors: dict[str, tuple[Any, int]] = {}  # the value, and how many values it stands for
        self._count = 0

    def value(self, event: Any, depth: int) -> Any:
        line = f"line {event.start_mark.line + 1}"
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise InputError(f"{line}: the alias *{event.anchor} has no complete anchor before it.")
            value, size = self._anchors[str(event.anchor)]
            self._add(size)
            return value
        if event.tag is not None and event.tag not in _PLAIN_TAGS:
            raise InputError(f"{line}: the tag {event.tag} is not allowed. A scenario holds plain data only.")
        if depth > MAX_NESTING:
            raise InputError(TOO_DEEP)
        before = self._count
        self._add(1)
        if isinstance(event, yaml.ScalarEvent):
            value = None if not event.style and event.value in ("", "~", "null") else event.value
        else:
            value = []
            while not isinstance(inner := next(self._events), yaml.CollectionEndEvent):
                value.append(self.value(inner, depth + 1))
            if isinstance(event, yaml.MappingStartEvent):
                with within(f"the table from {line}"):
                    value = _mapping(value[::2], value[1::2])
        if event.anchor:
            self._anchors[event.anchor] = value, self._count - before
        return value

    def _add(self, values: int) -> None:
        self._count += values
        if self._count > MAX_YAML_VALUES:
            raise InputError(
                f"with its aliases expanded, the file has more than the limit of {MAX_YAML_VALUES:,} values."
            )


def _mapping(keys: list[Any], values: list[Any]) -> dict[str, Any]:
    if not all(isinstance(key, str) for key in keys):
        raise InputError("every key must be plain text.")
    table = unique(zip(keys, values, strict=True))
    merged = table.pop("<<", [])
    for defaults in merged if isinstance(merged, list) else [merged]:
        if not isinstance(defaults, dict):
            raise InputError("<< merges tables only.")
        own = set(map(folded_key, table))
        table = {key: value for key, value in defaults.items() if folded_key(key) not in own} | table
    return table
