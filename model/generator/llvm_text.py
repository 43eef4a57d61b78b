"""Translates expressions to LLVM IR.

Every generated function is `i64 (ptr state, ptr out, ptr fault)` and returns 0 unless it reports a fault.
Expressions become straight-line code. Each yields a value and a fault code, and `and`, `or` and `ite` discard
the codes of operands that short-circuit evaluation would skip. No text of the model enters the IR.
"""

import struct
from collections import ChainMap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from subreach.model.language import expressions as ex
from subreach.model.language.expressions import Expr, Variable
from subreach.model.layout import Layout

from .frame import FIRST_MODEL_FAULT

_TYPES = {"bool": "i1", "int": "i64", "real": "double"}
_INT_COMPARE = {"=": "eq", "!=": "ne", "<": "slt", "<=": "sle"}
_REAL_COMPARE = {"=": "oeq", "!=": "une", "<": "olt", "<=": "ole"}
_ARITHMETIC = {"+": "add", "-": "sub", "*": "mul", "/": "div"}
_TWO_TO_63 = float(2**63)

_PRELUDE = """
define internal {i64, i1} @integer_power(i64 %base, i64 %exponent) {
entry:
  br label %loop
loop:
  %result = phi i64 [1, %entry], [%next, %step]
  %square = phi i64 [%base, %entry], [%squared, %step]
  %left = phi i64 [%exponent, %entry], [%half, %step]
  %over = phi i1 [false, %entry], [%over2, %step]
  %more = icmp sgt i64 %left, 0
  br i1 %more, label %step, label %done
step:
  %odd = trunc i64 %left to i1
  %factor = select i1 %odd, i64 %square, i64 1
  %product = call {i64, i1} @llvm.smul.with.overflow.i64(i64 %result, i64 %factor)
  %next = extractvalue {i64, i1} %product, 0
  %productOver = extractvalue {i64, i1} %product, 1
  %half = lshr i64 %left, 1
  %needed = icmp ne i64 %half, 0
  %other = select i1 %needed, i64 %square, i64 1
  %pair = call {i64, i1} @llvm.smul.with.overflow.i64(i64 %square, i64 %other)
  %squared = extractvalue {i64, i1} %pair, 0
  %squareOver = extractvalue {i64, i1} %pair, 1
  %over1 = or i1 %over, %productOver
  %over2 = or i1 %over1, %squareOver
  br label %loop
done:
  %first = insertvalue {i64, i1} undef, i64 %result, 0
  %both = insertvalue {i64, i1} %first, i1 %over, 1
  ret {i64, i1} %both
}
"""
_DECLARATIONS = [
    *(f"declare {{i64, i1}} @llvm.s{op}.with.overflow.i64(i64, i64)" for op in ("add", "sub", "mul")),
    *(f"declare double @llvm.{op}.f64(double)" for op in ex.ROUNDINGS),
    *(f"declare double @{op}(double)" for op in ex.REAL_FUNCTIONS),
    "declare double @pow(double, double)",
]


class Computed(NamedTuple):
    value: str
    fault: str | None = None  # an i64 that is 0 when all is well; None if it always is


def literal(value: ex.Value) -> str:
    if isinstance(value, float):
        return "0x" + struct.pack(">d", value).hex().upper()
    return str(value).lower()


class Module:
    """Generated functions, numbered from 1, and the messages of their fault codes."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self._messages: dict[str, int] = {}
        self._bodies: dict[str, int] = {}

    def fault_code(self, message: str) -> int:
        return self._messages.setdefault(message, FIRST_MODEL_FAULT + len(self._messages))

    @property
    def messages(self) -> dict[int, str]:
        return {code: message for message, code in self._messages.items()}

    @property
    def function_count(self) -> int:
        return len(self._bodies)

    def add(self, function: "Function") -> int:
        """The function's number. Equal functions share one."""
        return self._bodies.setdefault("\n".join(function.lines), len(self._bodies) + 1)

    def text(self) -> str:
        functions = [
            f"define i64 @f{number}(ptr noalias %state, ptr noalias %out, ptr noalias %fault) nounwind {{\n"
            f"{body}\nret i64 0\n}}"
            for body, number in self._bodies.items()
        ]
        prelude = [_PRELUDE] if any("@integer_power" in body for body in self._bodies) else []
        return "\n".join([*_DECLARATIONS, *prelude, *functions])


class Function:
    def __init__(self, module: Module) -> None:
        self.module = module
        self.lines: list[str] = []
        self._known: ChainMap[Any, Computed] = ChainMap()
        self._names = 0

    def label(self) -> str:
        self._names += 1
        return f"v{self._names}"

    def emit(self, instruction: str) -> str:
        name = "%" + self.label()
        self.lines.append(f"{name} = {instruction}")
        return name

    def new_block(self) -> str:
        """Starts a block here, so that a `phi` can name this place."""
        label = self.label()
        self.lines += [f"br label %{label}", f"{label}:"]
        return label

    @contextmanager
    def block(self, label: str, then: str) -> Iterator[None]:
        """A block that not every path runs, so that values computed in it are forgotten after it."""
        self.lines.append(f"{label}:")
        self._known = self._known.new_child()
        yield
        self._known = self._known.parents
        self.lines.append(f"br label %{then}")

    @contextmanager
    def only_if(self, condition: str) -> Iterator[None]:
        inside, after = self.label(), self.label()
        self.lines.append(f"br i1 {condition}, label %{inside}, label %{after}")
        with self.block(inside, after):
            yield
        self.lines.append(f"{after}:")

    def slot(self, base: str, index: int) -> str:
        return self.emit(f"getelementptr i64, ptr {base}, i64 {index}") if index else base

    def store(self, index: int, type_: str, value: str, base: str = "%out") -> None:
        self.lines.append(f"store {type_} {value}, ptr {self.slot(base, index)}")

    def change_word(self, index: int, keep: int, bits: str) -> None:
        """out[index] = (out[index] & keep) | bits"""
        pointer = self.slot("%out", index)
        word = self.emit(f"load i64, ptr {pointer}")
        kept = word if keep == -1 else self.emit(f"and i64 {word}, {keep}")
        self.lines.append(f"store i64 {self.emit(f'or i64 {kept}, {bits}')}, ptr {pointer}")

    def return_if(self, condition: str, result: int, fault: Sequence[tuple[int, str]] = ()) -> None:
        leave, after = self.label(), self.label()
        self.lines += [f"br i1 {condition}, label %{leave}, label %{after}", f"{leave}:"]
        for index, value in fault:
            self.store(index, "i64", value, "%fault")
        self.lines += [f"ret i64 {result}", f"{after}:"]

    def value(self, expr: Expr, edge: int | None = None) -> str:
        """The value of `expr`; the function returns with a fault if it has none."""
        for node in ex.walk([expr], self._known):
            self._known[node] = self._compute(node, [self._known[arg] for arg in node.args])
        value, fault = self._known[expr]
        if fault is not None:
            blame = [] if edge is None else [(2, str(edge))]
            self.return_if(self.emit(f"icmp ne i64 {fault}, 0"), 1, [(0, fault), *blame])
        return value

    def is_outside(self, variable: Variable, value: str) -> str:
        above_low = self.emit(f"sub i64 {value}, {variable.low}")  # a value below wraps round to a large one
        return self.emit(f"icmp ugt i64 {above_low}, {variable.high - variable.low}")

    def encoded(self, variable: Variable, value: str) -> str:
        """The bits of a value within the variable's word."""
        field = self.module.layout.fields[variable]
        if variable.type == "int":
            value = self.emit(f"sub i64 {value}, {field.offset}")
        else:
            value = self.emit(
                f"zext i1 {value} to i64" if variable.type == "bool" else f"bitcast double {value} to i64"
            )
        return self.emit(f"shl i64 {value}, {field.shift}")

    def state_word(self, index: int) -> str:
        if index not in self._known:
            self._known[index] = Computed(self.emit(f"load i64, ptr {self.slot('%state', index)}"))
        return self._known[index].value

    def _read(self, variable: Variable) -> str:
        field = self.module.layout.fields[variable]
        if not field.bits:
            return str(field.offset)
        value = self.state_word(field.word)
        if variable.type == "real":
            return self.emit(f"bitcast i64 {value} to double")
        if field.shift:
            value = self.emit(f"lshr i64 {value}, {field.shift}")
        if variable.type == "bool":
            return self.emit(f"trunc i64 {value} to i1")
        value = self.emit(f"and i64 {value}, {field.mask}")
        return self.emit(f"add i64 {value}, {field.offset}") if field.offset else value

    def _select(self, condition: str, type_: str, then: str, otherwise: str) -> str:
        return self.emit(f"select i1 {condition}, {type_} {then}, {type_} {otherwise}")

    def _first_fault(self, first: str | None, second: str | None) -> str | None:
        if first is None or second is None:
            return first or second
        return self._select(self.emit(f"icmp ne i64 {first}, 0"), "i64", first, second)

    def _fault_if(self, condition: str, message: str) -> str:
        return self._select(condition, "i64", str(self.module.fault_code(message)), "0")

    def _compute(self, node: Expr, args: list[Computed]) -> Computed:
        if node.op == "const":
            return Computed(literal(node.value))
        if node.op == "var":
            return Computed(self._read(node.value))
        if node.op == "fail":
            return Computed("zeroinitializer", str(self.module.fault_code(node.value)))
        if node.op in ("and", "or"):
            return self._junction(node.op, args)
        if node.op == "ite":
            condition, then, otherwise = args
            taken = None
            if then.fault or otherwise.fault:
                taken = self._select(condition.value, "i64", then.fault or "0", otherwise.fault or "0")
            value = self._select(condition.value, _TYPES[node.type], then.value, otherwise.value)
            return Computed(value, self._first_fault(condition.fault, taken))
        operands = [arg.value for arg in args]
        value, fault = (self._real if node.args[0].type == "real" else self._integer)(node, *operands)
        for arg in reversed(args):
            fault = self._first_fault(arg.fault, fault)
        return Computed(value, fault)

    def _junction(self, op: str, args: list[Computed]) -> Computed:
        value, fault = args[0]
        for arg in args[1:]:
            if arg.fault is not None:
                branches = (arg.fault, "0") if op == "and" else ("0", arg.fault)
                fault = self._first_fault(fault, self._select(value, "i64", *branches))
            value = self.emit(f"{op} i1 {value}, {arg.value}")
        return Computed(value, fault)

    def _overflowing(self, function: str, a: str, b: str) -> Computed:
        pair = self.emit(f"call {{i64, i1}} @{function}(i64 {a}, i64 {b})")
        value, overflow = (self.emit(f"extractvalue {{i64, i1}} {pair}, {index}") for index in (0, 1))
        return Computed(value, self._fault_if(overflow, ex.OVERFLOW))

    def _integer(self, node: Expr, a: str, b: str = "") -> Computed:
        """An operator on integers or Booleans."""
        op = node.op
        if op == "not":
            return Computed(self.emit(f"xor i1 {a}, true"))
        if op == "real":
            return Computed(self.emit(f"sitofp i64 {a} to double"))
        if op in _INT_COMPARE:
            return Computed(self.emit(f"icmp {_INT_COMPARE[op]} {_TYPES[node.args[0].type]} {a}, {b}"))
        if op in ("min", "max"):
            wins = self.emit(f"icmp {'slt' if op == 'min' else 'sgt'} i64 {a}, {b}")
            return Computed(self._select(wins, "i64", a, b))
        if op == "pow":
            value, overflow = self._overflowing("integer_power", a, b)
            negative = self._fault_if(self.emit(f"icmp slt i64 {b}, 0"), ex.NEGATIVE_POWER)
            return Computed(value, self._first_fault(negative, overflow))
        if op == "mod":
            zero = self.emit(f"icmp eq i64 {b}, 0")
            size = self._select(self.emit(f"icmp slt i64 {b}, 0"), "i64", self.emit(f"sub i64 0, {b}"), b)
            size = self._select(zero, "i64", "1", size)
            rest = self.emit(f"srem i64 {a}, {size}")
            value = self._select(
                self.emit(f"icmp slt i64 {rest}, 0"), "i64", self.emit(f"add i64 {rest}, {size}"), rest
            )
            return Computed(value, self._fault_if(zero, ex.MODULO_ZERO) if node.checked else None)
        if node.checked:
            return self._overflowing(f"llvm.s{_ARITHMETIC[op]}.with.overflow.i64", a, b)
        return Computed(self.emit(f"{_ARITHMETIC[op]} i64 {a}, {b}"))

    def _real(self, node: Expr, a: str, b: str = "") -> Computed:
        """An operator on reals."""
        op = node.op
        if op in _REAL_COMPARE:
            return Computed(self.emit(f"fcmp {_REAL_COMPARE[op]} double {a}, {b}"))
        if op in ("min", "max"):
            # A NaN in either operand must reach the check on rates.
            wins = self.emit(f"fcmp {'olt' if op == 'min' else 'ogt'} double {a}, {b}")
            wins = self.emit(f"or i1 {wins}, {self.emit(f'fcmp uno double {a}, {a}')}")
            return Computed(self._select(wins, "double", a, b))
        if op in ex.ROUNDINGS:
            whole = self.emit(f"call double @llvm.{op}.f64(double {a})")
            low = self.emit(f"fcmp ult double {whole}, {literal(-_TWO_TO_63)}")
            outside = self.emit(f"or i1 {low}, {self.emit(f'fcmp uge double {whole}, {literal(_TWO_TO_63)}')}")
            value = self.emit(f"fptosi double {self._select(outside, 'double', '0.0', whole)} to i64")
            return Computed(value, self._fault_if(outside, ex.NOT_INTEGER))
        if op == "pow":
            if node.args[1] is ex.const(2.0):
                return Computed(self.emit(f"fmul double {a}, {a}"))
            return Computed(self.emit(f"call double @pow(double {a}, double {b})"))
        if op in ex.REAL_FUNCTIONS:
            return Computed(self.emit(f"call double @{op}(double {a})"))
        return Computed(self.emit(f"f{_ARITHMETIC[op]} double {a}, {b}"))
