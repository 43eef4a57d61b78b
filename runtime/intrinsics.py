"""Machine operations that Numba does not offer: raw pointers, calls by address, bit scans and prefetching."""

from collections.abc import Callable
from typing import Any

from .symbols import Deferred, Intrinsic

ir, types, cgutils = Deferred("llvmlite.ir"), Deferred("numba.core.types"), Deferred("numba.core.cgutils")


def define(typer: Callable[..., Any]) -> Any:
    """An intrinsic. `typer` returns its signature and a function that emits its code."""
    return Intrinsic(typer)


def call_llvm(builder: Any, name: str, result: Any, *args: Any) -> Any:
    signature = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args)


def element(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    """A pointer to a contiguous array's element, by flat index."""
    return builder.gep(context.make_array(array_type)(context, builder, array).data, [index])


def pointer_to(dtype: str) -> Any:
    def typer(address: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.inttoptr(args[0], context.get_value_type(signature.return_type))

        return types.CPointer(getattr(types, dtype))(types.int64), emit

    return define(typer)


int8_at, int32_at = pointer_to("int8"), pointer_to("int32")
int64_at, float64_at = pointer_to("int64"), pointer_to("float64")


@define
def address_of(array: Any) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.ptrtoint(element(context, builder, array, args[0], ir.IntType(64)(0)), ir.IntType(64))

    return types.int64(array), emit


def _emit_call(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
    function = builder.inttoptr(
        args[0], ir.FunctionType(ir.IntType(64), [ir.IntType(64)] * (len(args) - 1)).as_pointer()
    )
    return builder.call(function, args[1:])


@define
def call2(function: Any, first: Any, second: Any) -> Any:
    return types.int64(types.int64, types.int64, types.int64), _emit_call


@define
def call3(function: Any, first: Any, second: Any, third: Any) -> Any:
    return types.int64(types.int64, types.int64, types.int64, types.int64), _emit_call


@define
def bits_of(number: Any) -> Any:
    return types.int64(types.float64), lambda _c, builder, _s, args: builder.bitcast(args[0], ir.IntType(64))


@define
def trailing_zeros(word: Any) -> Any:
    return types.int64(types.int64), lambda _c, builder, _s, args: builder.cttz(args[0], ir.IntType(1)(1))


@define
def prefetch(address: Any) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        pointer = builder.inttoptr(args[0], ir.IntType(8).as_pointer())
        call_llvm(
            builder, "llvm.prefetch.p0", ir.VoidType(), pointer, ir.IntType(32)(0), ir.IntType(32)(3), ir.IntType(32)(1)
        )
        return context.get_dummy_value()

    return types.none(types.int64), emit
