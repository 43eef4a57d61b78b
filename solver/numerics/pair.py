"""Two doubles in one vector register: a node's value in the lower and in the upper sub-model."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import models, overload, register_model

from subreach.runtime.intrinsics import call_llvm, define, pointer_to

_VECTOR = ir.VectorType(ir.DoubleType(), 2)
_I32 = ir.IntType(32)


class _PairType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("subreach_pair")


_PAIR = _PairType()
register_model(_PairType)(lambda manager, type_: models.PrimitiveModel(manager, type_, _VECTOR))

pairs_at = pointer_to(_PAIR)


def _join(builder: Any, low: Any, high: Any) -> Any:
    return builder.insert_element(builder.insert_element(_VECTOR(ir.Undefined), low, _I32(0)), high, _I32(1))


@define
def pair(_context: Any, low: Any, high: Any) -> Any:
    return _PAIR(types.float64, types.float64), lambda _c, builder, _s, args: _join(builder, *args)


@define
def lane(_context: Any, value: Any, index: Any) -> Any:
    return types.float64(_PAIR, types.int64), lambda _c, builder, _s, args: builder.extract_element(*args)


@define
def add_scaled(_context: Any, total: Any, factor: Any, value: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return call_llvm(builder, "llvm.fmuladd.v2f64", _VECTOR, _join(builder, args[1], args[1]), args[2], args[0])

    return _PAIR(_PAIR, types.float64, _PAIR), emit


def _lane_by_lane(emit: Callable[[Any, Any, Any], Any]) -> Any:
    def typer(_context: Any, left: Any, right: Any) -> Any:
        return _PAIR(_PAIR, _PAIR), lambda _c, builder, _s, args: emit(builder, *args)

    return define(typer)


larger = _lane_by_lane(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


def _overload(operation: Any, implementation: Any) -> None:
    def choose(left: Any, right: Any) -> Any:
        def apply(left: Any, right: Any) -> Any:
            return implementation(left, right)

        return apply if left == right == _PAIR else None

    overload(operation, jit_options={"forceinline": True})(choose)


_overload(operator.add, _lane_by_lane(lambda builder, a, b: builder.fadd(a, b)))
_overload(operator.sub, _lane_by_lane(lambda builder, a, b: builder.fsub(a, b)))
_overload(operator.mul, _lane_by_lane(lambda builder, a, b: builder.fmul(a, b)))
