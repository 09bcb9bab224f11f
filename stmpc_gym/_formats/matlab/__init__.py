"""A MATLAB or Octave workspace as plain data.

A matrix is a two-dimensional array, a string is a str, a cell array is a list of rows, and a struct is a
dict. An object is a dict of its properties, with its class under CLASS. Whatever is left is an Other.
"""

from typing import Any, NamedTuple

CLASS = "#class"
SYSTEMS = ("ss", "tf", "zpk", "idss", "idtf", "idproc")  # the classes that can be read
# Classes that MATLAB's ss(...) converts, and classes that have no linear state-space form.
CONVERTIBLE = ("idgrey", "idpoly", "pid", "pidstd", "pid2", "pidstd2", "genss", "uss", "sparss", "mechss")
MODELS = (*SYSTEMS, *CONVERTIBLE, "frd", "idfrd", "genfrd", "ufrd", "idnlarx", "idnlhw", "idnlgrey")


class Other(NamedTuple):
    kind: str
    shape: tuple[int, ...] = ()  # of a matrix that is too large, or has too many dimensions
    problem: str = ""  # why it could not be read


def kind_of(value: Any) -> str:
    if isinstance(value, Other):
        return value.kind
    if isinstance(value, dict):
        return str(value.get(CLASS, "struct"))
    return "cell" if isinstance(value, list) else "string" if isinstance(value, str) else "matrix"
