"""A model as plain data that any process can turn into machine code."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from subreach.model.definition import ModelDefinition, TransitionTable
from subreach.model.language.expressions import FALSE, TRUE, Expr
from subreach.model.language.network import Network
from subreach.model.layout import Layout
from subreach.model.limits import BRANCHES_PER_STATE
from subreach.model.policy import UNIFORM
from subreach.model.symmetry import Symmetry
from subreach.runtime.arrays import Array
from subreach.runtime.errors import InputError, ModelFaultError, StoreError

from . import frame as fr
from .compiler import Composition, compile_network
from .llvm_text import Function, Module
from .policy_tables import PolicyTables, compile_policy
from .representatives import up_to_symmetry
from .sorting_tables import sorting_tables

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
    """A model's source of transitions, and the LLVM text of the functions that were generated for it."""

    name: str
    layout: Layout
    source: Composition | TransitionTable
    policy: PolicyTables | None
    llvm: str
    function_count: int
    test_function: int  # the number of the function that evaluates the tests
    test_count: int
    distance_function: int  # the number of the function that evaluates the distances
    distance_count: int
    messages: Mapping[int, str]  # of the generated functions' faults, by code
    advice_on_sums: str

    @property
    def action_names(self) -> Sequence[str]:
        """The names of the actions in rows. A uniform choice has one of its own, after those of the source."""
        is_uniform = self.policy is not None and self.policy.is_uniform
        return [*self.source.action_names, UNIFORM] if is_uniform else self.source.action_names

    def _place_of(self, edge: int) -> str:
        """Where an edge or a rule is written."""
        edges = self.source.edge_places if isinstance(self.source, Composition) else ()
        rules = self.policy.rule_places if self.policy else ()
        return [*edges, *rules][edge]

    def portable(self) -> "Program":
        """The same program for a worker that cannot see our files."""
        return self if isinstance(self.source, Composition) else replace(self, source=self.source.portable())

    def explain_fault(self, frame: Array, state: Array) -> InputError:
        """Makes the error for the fault that a kernel has written to `frame`."""
        code = int(frame[fr.FAULT_CODE])
        edge = frame[fr.FAULT_EDGE]
        value = frame[fr.FAULT_VALUE]
        where = f"in state ({self.layout.describe(state)})"
        if code == fr.CORRUPT_ROW:
            return StoreError(f"the store is corrupt: a row is missing or fails its checksum, {where}", self.name)
        if code in _KERNEL_FAULTS:
            message = _KERNEL_FAULTS[code].format(value=value.view("float64"))
        else:
            message = self.messages[code].replace("{value}", str(value))
        if edge != fr.NO_EDGE:
            advice = self.advice_on_sums if code == fr.BAD_SUM else ""
            values = {each.name: self.layout.column(each, state[None]).item() for each in self.layout.variables}
            return ModelFaultError(f"{message}, {where}{advice}", self._place_of(edge), values)
        return InputError(f"{message} in the property or a label, {where}", self.name)


def _compile_values(module: Module, exprs: Sequence[Expr]) -> int:
    """Adds a function that writes each expression to one word of `out`, and returns that function's number."""
    function = Function(module)
    for index, expr in enumerate(exprs):
        value = function.value(expr)
        if expr.type == "bool":
            value = function.emit(f"zext i1 {value} to i64")
        function.store(index, "double" if expr.type == "real" else "i64", value)
    return module.add(function)


def compile_model(
    model: ModelDefinition,
    goal: Expr = FALSE,
    safe: Expr = TRUE,
    labels: Sequence[Expr] = (),
    distances: Sequence[Expr] = (),
    *,
    reduced: Composition | None = None,
    symmetry: Symmetry = (),
) -> Program:
    """Compiles a model with its tests: `goal`, `safe`, then any labels or real numbers. `distances` are integers.

    A `reduced` successor function takes the place of the model's own. With a `symmetry`, all successors are
    the representatives of their orbits.
    """
    module = Module(model.layout)
    source: Composition | TransitionTable
    if reduced is not None:
        source = reduced
    elif isinstance(model.source, Network):
        source = compile_network(model.source, module)
    else:
        source = model.source
    if symmetry:
        assert isinstance(source, Composition)
        source = up_to_symmetry(source, sorting_tables(symmetry, model.layout))
    policy = None if model.policy is None else compile_policy(model.policy, source, module)
    tests = (goal, safe, *labels)
    test_function = _compile_values(module, tests)
    distance_function = _compile_values(module, distances)
    return Program(
        name=model.name,
        layout=model.layout,
        source=source,
        policy=policy,
        llvm=module.text(),
        function_count=module.function_count,
        test_function=test_function,
        test_count=len(tests),
        distance_function=distance_function,
        distance_count=len(distances),
        messages=module.messages,
        advice_on_sums=model.advice_on_sums,
    )
