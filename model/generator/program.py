"""A model as plain data that any process can turn into machine code."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from subreach.model.definition import ModelDefinition, TransitionTable
from subreach.model.language.expressions import FALSE, TRUE, Expr
from subreach.model.language.network import Network
from subreach.model.layout import Layout
from subreach.model.limits import BRANCHES_PER_STATE
from subreach.runtime.arrays import Array
from subreach.runtime.errors import InputError, StoreError

from . import frame as fr
from .compiler import Composition, compile_network
from .llvm_text import Function, Module

_KERNEL_FAULTS = {
    fr.BAD_RATE: "a rate is {value:.10g}, but must be finite and not negative",
    fr.BAD_PROBABILITY: "a probability is {value:.10g}, but must be finite and not negative",
    fr.BAD_SUM: "the probabilities of the command sum to {value:.10g}, not 1",
    fr.RATE_UNDERFLOW: "a rate below 2.3e-308 has lost its digits, and a synchronising command scales it up",
    fr.WRITE_CONFLICT: "synchronising commands assign different values to one variable",
    fr.TOO_MANY_BRANCHES: f"a state has more transitions than the limit of {BRANCHES_PER_STATE:,}",
}


@dataclass(frozen=True)
class Program:
    name: str
    layout: Layout
    source: Composition | TransitionTable
    llvm: str
    functions: int
    tests: int  # the number of the function that evaluates the tests
    test_count: int
    distances: int  # the number of the function that evaluates the distances
    distance_count: int
    messages: Mapping[int, str]
    advice_on_sums: str

    def portable(self) -> "Program":
        return self if isinstance(self.source, Composition) else replace(self, source=self.source.portable())

    def explain_fault(self, frame: Array, state: Array) -> InputError:
        code, edge, value = int(frame[fr.FAULT_CODE]), frame[fr.FAULT_EDGE], frame[fr.FAULT_VALUE]
        where = f"in state ({self.layout.describe(state)})"
        if code == fr.CORRUPT_ROW:
            return StoreError(f"the store is corrupt: a row is missing or fails its checksum, {where}", self.name)
        if code in _KERNEL_FAULTS:
            message = _KERNEL_FAULTS[code].format(value=value.view("float64"))
        else:
            message = self.messages[code].replace("{value}", str(value))
        if edge >= 0 and isinstance(self.source, Composition):
            advice = self.advice_on_sums if code == fr.BAD_SUM else ""
            return InputError(f"{message}, {where}{advice}", self.source.edge_places[edge])
        return InputError(f"{message} in the property or a label, {where}", self.name)


def compile_model(
    model: ModelDefinition,
    goal: Expr = FALSE,
    safe: Expr = TRUE,
    labels: Sequence[Expr] = (),
    distances: Sequence[Expr] = (),
    reduced: Composition | None = None,
) -> Program:
    """The model with its tests: `goal`, `safe`, then any labels or real numbers. `distances` are integers.

    A `reduced` successor function takes the place of the model's own.
    """
    module = Module(model.layout)
    source = reduced or (compile_network(model.source, module) if isinstance(model.source, Network) else model.source)
    function = Function(module)
    tests = (goal, safe, *labels)
    for index, test in enumerate(tests):
        if test.type == "real":
            function.store(index, "double", function.value(test))
        else:
            function.store(index, "i64", function.emit(f"zext i1 {function.value(test)} to i64"))
    measuring = Function(module)
    for index, distance in enumerate(distances):
        measuring.store(index, "i64", measuring.value(distance))
    numbers = module.add(function), len(tests), module.add(measuring), len(distances)
    text, count = module.text(), module.function_count
    return Program(model.name, model.layout, source, text, count, *numbers, module.messages, model.advice_on_sums)
