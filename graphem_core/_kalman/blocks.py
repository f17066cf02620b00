"""Compiled arithmetic on small blocks of matrices, whose rows are contiguous.

At these sizes a call to BLAS takes longer than its arithmetic, and so does the preamble of a loop
that the compiler has vectorised. So the vectors are spelt out, and LLVM fits them to any processor.
"""

from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from graphem_core._checks import Array
from graphem_core._kalman.jit import helper

LANES = 8
_IR = ir.VectorType(ir.DoubleType(), LANES)
_LOOSE = ("contract",)


class _VectorType(numba.types.Type):  # type: ignore[misc]
    """LANES numbers in registers."""


_VECTOR = _VectorType("graphem_vector")
register_model(_VectorType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _IR))


def _instruction(result: Any) -> Any:
    """Make an intrinsic of a function that takes a context, a builder, types and values."""

    def decorate(build: Any) -> Any:
        def typer(_: Any, *kinds: Any) -> Any:
            packed = numba.types.StarArgTuple.from_types(kinds)
            return result(packed), lambda context, builder, _, values: build(
                context, builder, kinds, *cgutils.unpack_tuple(builder, values[0])
            )

        typer.__name__ = build.__name__
        return intrinsic(typer)

    return decorate


def _address(context: Any, builder: Any, kind: Any, matrix: Any, i: Any, j: Any) -> Any:
    array = context.make_array(kind)(context, builder, matrix)
    return cgutils.get_item_pointer(context, builder, kind, array, [i, j])


def _repeat(builder: Any, value: Any) -> Any:
    first = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
    vector = ir.Constant(ir.VectorType(value.type, LANES), None)
    vector = builder.insert_element(vector, value, ir.IntType(32)(0))
    return builder.shuffle_vector(vector, vector, first)


def _whole_or_part(builder: Any, count: Any) -> Any:
    """Whole vectors go without a mask, which some processors must apply number by number."""
    return builder.if_else(builder.icmp_signed(">=", count, count.type(LANES)), likely=True)


def _masked(builder: Any, name: str, result: Any, count: Any, before: Any, after: Any) -> Any:
    lanes = ir.Constant(ir.VectorType(count.type, LANES), list(range(LANES)))
    mask = builder.icmp_signed("<", lanes, _repeat(builder, count))
    arguments = [*before, ir.IntType(32)(8), mask, *after]
    kind = ir.FunctionType(result, [each.type for each in arguments])
    name = f"llvm.masked.{name}.v{LANES}f64.p0"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


@_instruction(_VECTOR)  # type: ignore[untyped-decorator]
def load(context: Any, builder: Any, kinds: Any, matrix: Any, i: Any, j: Any, count: Any) -> Any:
    """matrix[i, j : j + LANES], with zeros after the first `count`."""
    at = builder.bitcast(_address(context, builder, kinds[0], matrix, i, j), _IR.as_pointer())
    vector = cgutils.alloca_once(builder, _IR)
    with _whole_or_part(builder, count) as (whole, part):
        with whole:
            builder.store(builder.load(at, align=8), vector)
        with part:
            builder.store(_masked(builder, "load", _IR, count, [at], [_IR(None)]), vector)
    return builder.load(vector)


@_instruction(numba.void)  # type: ignore[untyped-decorator]
def store(
    context: Any, builder: Any, kinds: Any, matrix: Any, i: Any, j: Any, count: Any, vector: Any
) -> Any:
    """Write at most `count` numbers, from matrix[i, j] on."""
    at = builder.bitcast(_address(context, builder, kinds[0], matrix, i, j), _IR.as_pointer())
    with _whole_or_part(builder, count) as (whole, part):
        with whole:
            builder.store(vector, at, align=8)
        with part:
            _masked(builder, "store", ir.VoidType(), count, [vector, at], [])
    return context.get_dummy_value()


@_instruction(numba.float64)  # type: ignore[untyped-decorator]
def item(context: Any, builder: Any, kinds: Any, matrix: Any, i: Any, j: Any) -> Any:
    """matrix[i, j], without the test for negative indices."""
    return builder.load(_address(context, builder, kinds[0], matrix, i, j))


@_instruction(_VECTOR)  # type: ignore[untyped-decorator]
def fma(context: Any, builder: Any, kinds: Any, *terms: Any) -> Any:
    """a * b + c, for vectors or numbers."""
    a, b, c = (each if each.type == _IR else _repeat(builder, each) for each in terms)
    return builder.fadd(builder.fmul(a, b, flags=_LOOSE), c, flags=_LOOSE)


@helper
def product(out: Array, keep: bool, sign: float, A: Array, B: Array, upper: bool) -> None:
    """out = sign * A B, plus out if `keep`; if `upper`, only from the diagonal on. A may be a .T"""
    rows, columns = out.shape
    for i in range(0, rows, 4):
        # Four rows at a time keep the processor busy. Past the end, the last is done again.
        i1, i2, i3 = min(i + 1, rows - 1), min(i + 2, rows - 1), min(i + 3, rows - 1)
        for j in range(i - i % LANES if upper else 0, columns, LANES):
            count = columns - j
            s0 = s1 = s2 = s3 = fma(0.0, 0.0, 0.0)
            for k in range(len(B)):
                b = load(B, k, j, count)
                s0, s1 = fma(item(A, i, k), b, s0), fma(item(A, i1, k), b, s1)
                s2, s3 = fma(item(A, i2, k), b, s2), fma(item(A, i3, k), b, s3)
            kept = count if keep else 0
            s0, s1 = fma(sign, s0, load(out, i, j, kept)), fma(sign, s1, load(out, i1, j, kept))
            s2, s3 = fma(sign, s2, load(out, i2, j, kept)), fma(sign, s3, load(out, i3, j, kept))
            store(out, i, j, count, s0)
            store(out, i1, j, count, s1)
            store(out, i2, j, count, s2)
            store(out, i3, j, count, s3)


@helper
def combine(out: Array, left: Array, factor: float, right: Array, upper: bool) -> None:
    """out = left + factor * right. A smaller `left` counts as filled up with zeros."""
    for i in range(out.shape[0]):
        width = left.shape[1] if i < len(left) else 0
        for j in range(i - i % LANES if upper else 0, out.shape[1], LANES):
            count = out.shape[1] - j
            store(
                out, i, j, count, fma(factor, load(right, i, j, count), load(left, i, j, width - j))
            )
