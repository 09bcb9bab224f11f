"""The text of TOML, JSON and YAML files, to and from plain dicts and lists."""

import json
import math
import re
import tomllib
from typing import Any

from charset_normalizer import from_bytes

from stmpc_gym._support.errors import InputError, shown
from stmpc_gym._support.values import TOO_DEEP, check_depth, unique

SUFFIXES = (".toml", ".json", ".yaml", ".yml")
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]
# tomllib takes quadratic memory on a.b.c.d..., so such a key is refused before it is parsed.
_DEEP_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){1000}""")


def parse(content: bytes, suffix: str) -> Any:
    text = _decode(content).replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff")
    if not text.strip():
        raise InputError("the file is empty.")
    try:
        if suffix == ".toml":
            if _DEEP_KEY.search(text):
                raise InputError(TOO_DEEP)
            document = tomllib.loads(text)
        elif suffix == ".json":
            document = json.loads(text, object_pairs_hook=unique)
        else:
            from stmpc_gym._formats.yaml_tree import parse_yaml  # PyYAML is slow to import

            document = parse_yaml(text)
    except RecursionError:
        raise InputError(TOO_DEEP) from None
    except InputError:
        raise
    except ValueError as error:
        raise InputError(_syntax_message(text, suffix, str(error))) from None
    check_depth(document, 0)
    return document


def unparse(document: dict[str, Any], suffix: str) -> str:
    """A scenario document as text, with one key per line."""
    if suffix in (".yaml", ".yml"):
        import yaml

        return yaml.safe_dump(document, sort_keys=False, allow_unicode=True, default_flow_style=None)
    head = {key: value for key, value in document.items() if key != "loops"}
    if suffix == ".toml":
        return "\n[[loops]]\n".join(
            "".join(f"{key} = {_toml(value)}\n" for key, value in table.items())
            for table in (head, *document["loops"])
        )
    loops = ",\n".join(f"    {{\n{_json_keys(loop, 6)}\n    }}" for loop in document["loops"])
    return f'{{\n{_json_keys(head, 2)},\n  "loops": [\n{loops}\n  ]\n}}\n'


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False)  # numbers, arrays and one-line strings are spelt alike


def _json_keys(table: dict[str, Any], indent: int) -> str:
    return ",\n".join(
        f'{" " * indent}"{key}": {json.dumps(value, ensure_ascii=False)}' for key, value in table.items()
    )


def _decode(content: bytes) -> str:
    # Tables of numbers look like noise to the library, so its own ranking would misread some UTF-8.
    readings = from_bytes(content, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False)
    text = min(map(str, readings), key=len, default="\0")
    if "\0" in text:
        raise InputError(
            "it is none of UTF-8, Windows-1252, and UTF-16 with a byte-order mark. Save the file as UTF-8."
        )
    return text


def _syntax_message(text: str, suffix: str, complaint: str) -> str:
    lines = text.rstrip().split("\n")
    place = re.search(r"line (\d+)", complaint)
    line = lines[min(int(place[1]), len(lines)) - 1 if place else -1].strip()
    message = f"not valid {suffix[1:].upper()}: {complaint}. The line is {shown(line)}."
    if re.search("overwrite|twice|Duplicate", complaint):
        return f"{message} This is a duplicate key: keep one of the two."
    if re.search(r"[=:]\s*[-+]?\d+,\d", line):
        return f"{message} If that is a decimal comma, write a point."
    if re.search(r"(?:[=:]|^)\s*[-+]?[\d.]+[\s;]+[-+]?[\d.]", line):
        return f'{message} A matrix needs brackets: [[0, 1], [2, 3]], or in quotes "[0 1; 2 3]".'
    if odd := re.search("[\u2018\u2019\u201c\u201d\u00a0]", text):
        number = text[: odd.start()].count("\n") + 1
        return f"{message} Line {number} holds curly quotes or a no-break space: type plain ones."
    if suffix.startswith(".y") and re.search(r"^ *\t", text, re.MULTILINE):
        return f"{message} YAML is indented with spaces, not tabs."
    if "\\" in line:
        return f"{message} In a path, write / instead of \\."
    return message
