"""Every public name says what it is for, what it takes and what it returns, and its examples run."""

import doctest
import importlib
import inspect
import re
from functools import cached_property
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGES = [
    "stmpc_gym",
    *sorted(f"stmpc_gym.{p.parent.name}" for p in ROOT.glob("stmpc_gym/[a-z]*/__init__.py")),
]
ENTRANCES = {"Scenario", "Loop", "NetworkEnv", "Policy", "compare", "simulate", "train", "NetworkManager"}


def public():
    """By name: what the packages export, and the methods and properties that we give those classes."""
    found = {}
    for package in map(importlib.import_module, PACKAGES):
        for name in package.__all__:
            if callable(value := getattr(package, name)):
                found[name] = value
            for base in value.__mro__ if inspect.isclass(value) else ():
                for key, member in vars(base).items() if base.__module__.startswith("stmpc_gym") else ():
                    is_code = isinstance(member, property | cached_property | classmethod) or callable(member)
                    if is_code and (not key.startswith("_") or key == "__call__"):
                        found[f"{base.__name__}.{key}"] = getattr(base, key)
    return found


def entries(text, *sections):
    bodies = re.findall(rf"^(?:{'|'.join(sections)}):\n((?:    .*\n?)+)", text, re.MULTILINE)
    return set(re.findall(r"^    \**(\w+): \S", "".join(bodies), re.MULTILINE))


def faults(value):
    text = (
        (value.__doc__ and inspect.cleandoc(value.__doc__))
        if inspect.isclass(value)
        else inspect.getdoc(value)
    )
    if not text:
        return ["no docstring"]
    if not callable(value) or (inspect.isclass(value) and issubclass(value, Exception)):
        return []
    signature = inspect.signature(value)
    taken, described = set(signature.parameters) - {"self"}, entries(text, "Args")
    found = [f"{name} is not described" for name in sorted(taken - entries(text, "Args", "Attributes"))]
    found += [f"{name} is no argument" for name in sorted(described - taken)]
    # Without arguments, a method's summary says what it returns, as a property's does.
    if taken and not inspect.isclass(value) and signature.return_annotation is not None:
        found += [] if "\nReturns:\n" in text else ["the result is not described"]
    return found


PUBLIC = public()


def test_every_public_name_is_described_in_full():
    assert len(PUBLIC) > 200
    assert {name: found for name, value in PUBLIC.items() if (found := faults(value))} == {}


def test_a_gap_is_noticed():
    def function(a, b) -> int:
        """Adds.

        Args:
            a: One number.
            c: Another.
        """

    assert faults(function) == ["b is not described", "c is no argument", "the result is not described"]


EXAMPLES = [name for name, value in PUBLIC.items() if ">>>" in (value.__doc__ or "")]


def test_the_main_entrances_have_an_example():
    assert set(EXAMPLES) >= ENTRANCES


@pytest.mark.slow
@pytest.mark.parametrize("name", EXAMPLES)
def test_the_example_gives_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, None)
    assert doctest.DocTestRunner().run(example).failed == 0
