"""Compiles a kernel with Numba, to an object file that needs only the C library.

Numba would optimise each helper and generate code for it, and again within each caller. Here they stay LLVM text
until the kernel is whole.
"""

import re
from collections.abc import Callable, Iterator
from functools import cache
from itertools import count
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir
from numba.core import cgutils, compiler, types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate
from numba.np.numpy_support import from_dtype

from .machine_code import ENTRY

_I64 = ir.IntType(64)
_SCALARS = {"int": types.int64, "float": types.float64, "bool": types.boolean}
_DATA, _SHAPE, _STRIDES = (object.__basicsize__ // 8 + field for field in (0, 2, 3))  # words of a NumPy array object
_FOREIGN = re.compile("numba_|NRT_|_?Py|_ZN5numba")
# What kernels need of Numba's runtime. An allocation begins with its count of references; word 3 points to its data.
_RUNTIME = """
declare ptr @malloc(i64)
declare void @free(ptr)
declare double @ldexp(double, i32)
declare double @frexp(double, ptr)
define ptr @NRT_MemInfo_alloc_aligned(i64 %size, i32 %alignment) {
  %whole = add i64 %size, 64
  %header = call ptr @malloc(i64 %whole)
  %failed = icmp eq ptr %header, null
  br i1 %failed, label %end, label %fill
fill:
  store i64 1, ptr %header
  %far = getelementptr i8, ptr %header, i64 64
  %address = ptrtoint ptr %far to i64
  %aligned = and i64 %address, -32
  %field = getelementptr i8, ptr %header, i64 24
  store i64 %aligned, ptr %field
  br label %end
end:
  ret ptr %header
}
define void @NRT_MemInfo_call_dtor(ptr %header) {
  call void @free(ptr %header)
  ret void
}
define double @numba_ldexp(double %x, i32 %power) {
  %result = call double @ldexp(double %x, i32 %power)
  ret double %result
}
define double @numba_frexp(double %x, ptr %power) {
  %result = call double @frexp(double %x, ptr %power)
  ret double %result
}
"""


class _Unoptimised(JITCodeLibrary):  # type: ignore[misc]
    """A library that is only linked into others."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        return None

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Standalone(_Unoptimised):
    def _optimize_final_module(self) -> None:
        for symbol in (*self._final_module.functions, *self._final_module.global_variables):
            if not symbol.is_declaration and symbol.name != ENTRY and not symbol.name.startswith("llvm."):
                symbol.linkage = "internal"
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)

    def object_code(self) -> bytes:
        self.finalize()
        foreign = [f.name for f in self._final_module.functions if f.is_declaration and _FOREIGN.match(f.name)]
        if foreign:
            raise NotImplementedError(f"the kernel {self.name} needs {foreign} from Numba's runtime")
        code: bytes = self._codegen._tm.emit_object(self._final_module)
        return code


@cache
def _lowered(function: Callable[..., Any], arguments: tuple[Any, ...], is_inlined: bool, may_allocate: bool) -> Any:
    flags, context = compiler.Flags(), cpu_target.target_context
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.error_model, flags.forceinline, flags.nrt = "numpy", is_inlined, may_allocate
    library = _Unoptimised(context.codegen(), function.__name__)
    return compiler.compile_extra(cpu_target.typing_context, context, function, arguments, None, flags, {}, library)


def helper_call(function: Callable[..., Any], arguments: tuple[Any, ...], is_inlined: bool) -> tuple[Any, Any]:
    lowered = _lowered(function, arguments, is_inlined, False)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        context.add_linking_libs([lowered.library])
        return context.call_internal(builder, lowered.fndesc, signature, args)

    return lowered.signature, emit


def callable_type(name: str, implementation: Callable[..., Any]) -> Any:
    """Numba's type for a function that kernels call. `implementation` gives its signature and its code."""
    chosen = {}

    def generic(_template: Any, arguments: tuple[Any, ...], _keywords: Any) -> Any:
        signature, emit = implementation(*map(types.unliteral, arguments))
        chosen[signature.args] = emit
        return signature

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return chosen[signature.args](context, builder, signature, args)

    cpu_target.target_context.insert_func_defn([(lower, lower, (types.VarArg(types.Any),))])
    return types.Function(type(name, (AbstractTemplate,), {"key": staticmethod(lower), "generic": generic}))


def _type_of(kind: Any) -> Any:
    if isinstance(kind, str):
        return _SCALARS[kind]
    if len(kind) == 2:
        return types.BaseTuple.from_types([_type_of(member) for member in kind[1]], kind[0])
    return types.Array(from_dtype(kind[0]), kind[1], "C" if kind[2] else "A")


def _word(builder: Any, address: Any, index: int) -> Any:
    return builder.load(builder.gep(builder.inttoptr(address, _I64.as_pointer()), [_I64(index)]))


def _argument(context: Any, builder: Any, type_: Any, words: Iterator[Any]) -> Any:
    if isinstance(type_, types.BaseTuple):
        return context.make_tuple(builder, type_, [_argument(context, builder, member, words) for member in type_])
    word = next(words)
    if not isinstance(type_, types.Array):
        if type_ == types.boolean:
            return builder.trunc(word, ir.IntType(1))
        return builder.bitcast(word, context.get_value_type(type_))
    array, size = (
        context.make_array(type_)(context, builder),
        context.get_abi_sizeof(context.get_data_type(type_.dtype)),
    )
    shape, strides = (
        [_word(builder, _word(builder, word, field), axis) for axis in range(type_.ndim)]
        for field in (_SHAPE, _STRIDES)
    )
    data = builder.inttoptr(_word(builder, word, _DATA), array.data.type)
    context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=_I64(size), meminfo=None)
    return array._getvalue()


def _write_results(context: Any, builder: Any, type_: Any, result: Any, address: Any) -> str:
    """Returns their `struct` format."""
    if isinstance(type_, types.BaseTuple):
        results = list(zip(type_, cgutils.unpack_tuple(builder, result), strict=True))
    else:
        results = [] if type_ == types.none else [(type_, result)]
    formats = ""
    for index, (member, value) in enumerate(results):
        wide = types.float64 if isinstance(member, types.Float) else types.int64
        word = builder.bitcast(context.cast(builder, value, member, wide), _I64)
        builder.store(word, builder.gep(builder.inttoptr(address, _I64.as_pointer()), [_I64(index)]))
        formats += "d" if wide == types.float64 else "?7x" if member == types.boolean else "q"
    return formats


def compile_entry(function: Callable[..., Any], kinds: tuple[Any, ...] | None) -> tuple[str, bytes]:
    """The format of its results, and an object file whose ENTRY takes two words.

    They are the addresses of a kernel's arguments and of its results; or, without `kinds`, a callback's arguments.
    """
    with global_compiler_lock:
        context, arguments = cpu_target.target_context, tuple(map(_type_of, ("int", "int") if kinds is None else kinds))
        lowered = _lowered(function, arguments, True, kinds is not None)
        library, returned = _Standalone(context.codegen(), function.__name__), lowered.signature.return_type
        module = library.create_ir_module(ENTRY)
        entry = ir.Function(module, ir.FunctionType(_I64, [_I64, _I64]), ENTRY)
        builder, (first, second) = ir.IRBuilder(entry.append_basic_block()), entry.args
        words = iter(entry.args) if kinds is None else (_word(builder, first, index) for index in count())
        values = [_argument(context, builder, type_, words) for type_ in arguments]
        callee = context.declare_function(module, lowered.fndesc)
        status, result = context.call_conv.call_function(builder, callee, returned, arguments, values)
        formats = "" if kinds is None else _write_results(context, builder, returned, result, second)
        builder.ret(result if kinds is None else builder.zext(status.is_error, _I64))
        library.add_ir_module(module)
        library.add_llvm_module(llvm.parse_assembly(_RUNTIME))
        library.add_linking_library(lowered.library)
        return formats, library.object_code()
