"""The few primitives that numba lacks. Helpers take pointers, since arrays are slow to compile."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic

from stmpc_gym._kernel import checked

Pointer: TypeAlias = Any  # indexed like a flat array, without bounds
Record: TypeAlias = Any  # one entry of a structured array, with its fields as attributes
Array: TypeAlias = Any

CHECKED = bool(config.DISABLE_JIT)
# int64(1) is 1, but numba compiles a helper once more for each literal that it is called with.
int64: Any = np.int64


def _primitive(definition: Callable[..., Any]) -> Any:
    return getattr(checked, definition.__name__) if CHECKED else intrinsic(definition)


@_primitive
def at(_: Any, base: Any, offset: Any) -> Any:
    """A pointer to the entry `offset` of a contiguous array, or `offset` entries beyond a pointer."""
    if isinstance(base, types.Array) and base.layout != "C":
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = arguments[0]
        if isinstance(base, types.Array):
            start = context.make_array(base)(context, builder, start).data
        return builder.gep(start, [arguments[1]])

    return types.CPointer(base.dtype)(base, types.intp), generate


@_primitive
def record(_: Any, records: Any, index: Any) -> Any:
    """records[index], for a pointer to records."""
    return records.dtype(records, types.intp), lambda _, builder, __, given: builder.gep(given[0], [given[1]])


@_primitive
def shift(_: Any, records: Any, index: Any) -> Any:
    """records[index] = records[index - 1], in one move and not field by field."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        target = builder.gep(arguments[0], [arguments[1]])
        one = arguments[1].type(1)
        cgutils.raw_memcpy(builder, target, builder.gep(target, [builder.neg(one)]), one, records.dtype.size)
        return context.get_dummy_value()

    return types.none(records, types.intp), generate


@_primitive
def view(_: Any, kind: Any, members: Any, index: Any) -> Any:
    """The named tuple `kind`, with a pointer in place of each array among `members`. None stays None.

    Unless `index` is None, they point to that entry of each array's first axis: one episode of a batch. A
    lone record is given as such, not as a pointer.
    """
    if members == types.none:
        return members(kind, members, index), lambda context, *_: context.get_dummy_value()
    if any(isinstance(member, types.Array) and member.layout != "C" for member in members):
        return None
    batched = index != types.none

    def viewed(member: Any) -> Any:
        if not isinstance(member, types.Array):
            return member
        is_lone = isinstance(member.dtype, types.Record) and member.ndim == batched
        return member.dtype if is_lone else types.CPointer(member.dtype)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = [builder.extract_value(arguments[1], place) for place in range(len(members))]
        for place, member in enumerate(members):
            if isinstance(member, types.Array):
                array, offset = context.make_array(member)(context, builder, values[place]), arguments[2]
                for axis in range(1, member.ndim if batched else 0):
                    offset = builder.mul(offset, builder.extract_value(array.shape, axis))
                values[place] = builder.gep(array.data, [offset]) if batched else array.data
        return context.make_tuple(builder, signature.return_type, values)

    result = types.BaseTuple.from_types([*map(viewed, members)], kind.instance_class)
    return result(kind, members, types.intp if batched else index), generate


@_primitive
def split(_: Any, kind: Any, base: Any, width: Any) -> Any:
    """The named tuple `kind` of buffers that lie one after the other from `base`, each of this width."""
    count = len(kind.instance_class._fields)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        starts = (builder.mul(arguments[2], arguments[2].type(place)) for place in range(count))
        return context.make_tuple(
            builder, signature.return_type, [builder.gep(arguments[1], [s]) for s in starts]
        )

    return types.NamedUniTuple(base, count, kind.instance_class)(kind, base, types.intp), generate


@_primitive
def call(_: Any, address: Any, x: Any, u: Any, parameters: Any, out: Any) -> Any:
    """Call the C function at this address with four pointers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments[1:]])
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), arguments[1:])
        return context.get_dummy_value()

    return types.none(types.int64, x, u, parameters, out), generate


@_primitive
def no_vectorize(_: Any) -> Any:
    """For a loop of few rounds, which vectorising would only slow. It is an empty line of assembly."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], side_effect=True)
        return context.get_dummy_value()

    return types.none(), generate
