"""Emits the whole successor function of a small network whose edges all fire alone.

The composer spends most of such a state's time on its tables and on calls by address; this code needs neither.
It gives the composer's results in the composer's order, bit for bit. Where a state may be faulty it gives up, and
the composer then decides and names the cause.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from subreach.model.language.expressions import TRUE, Expr
from subreach.model.language.network import Destination, Edge
from subreach.model.layout import Layout
from subreach.model.limits import SUM_TOLERANCE
from subreach.model.rows import ABSORBING, CONTROLLED, INSTANT, TIMED

from . import frame as fr
from .llvm_text import Function, Module, literal

_MOST_EDGES = 48  # every guard is tested in turn, whereas the composer's dispatch skips most
_MOST_TARGET_WORDS = 256  # bounds LLVM's time
_INFINITY_BITS = 0x7FF << 52  # read as unsigned, NaN and every negative number lie above
_GIVE_UP = 1


class LoneEdge(NamedTuple):
    edge: Edge
    action: int
    constant_weights: Sequence[float] | None


def suits_shortcut(edges: Sequence[Edge], layout: Layout) -> bool:
    """Whether the edges are few, and each destination is one set of unconditional, simultaneous assignments."""
    destinations = [destination for edge in edges for destination in edge.destinations]
    assignments = [assignment for edge in edges for assignment in edge.assignments()]
    return (
        len(edges) <= _MOST_EDGES
        and len(destinations) * layout.words <= _MOST_TARGET_WORDS
        and not layout.transients
        and len({assignment.level for assignment in assignments}) <= 1
        and all(assignment.when is TRUE for assignment in assignments)
        and all(len({a.variable for a in d.assignments}) == len(d.assignments) for d in destinations)
    )


def _checked_weight(function: Function, expr: Expr) -> str:
    weight = function.value(expr)
    bits = function.emit(f"bitcast double {weight} to i64")
    function.return_if(function.emit(f"icmp uge i64 {bits}, {_INFINITY_BITS}"), _GIVE_UP)
    return weight


def _final_weights(function: Function, edge: Edge) -> list[str]:
    weights = [_checked_weight(function, destination.weight) for destination in edge.destinations]
    if not edge.has_distribution:
        return weights
    rate, total = "1.0" if edge.rate is None else _checked_weight(function, edge.rate), "0.0"
    for weight in weights:
        total = function.emit(f"fadd double {total}, {weight}")
    excess = function.emit(f"fsub double {total}, 1.0")
    function.return_if(function.emit(f"fcmp ogt double {excess}, {literal(SUM_TOLERANCE)}"), _GIVE_UP)
    function.return_if(function.emit(f"fcmp olt double {excess}, {literal(-SUM_TOLERANCE)}"), _GIVE_UP)
    scale = function.emit(f"fdiv double {rate}, {total}")
    products = [function.emit(f"fmul double {weight}, {scale}") for weight in weights]
    for weight, product in zip(weights, products, strict=True) if edge.rate else ():
        vanishes, *are_positive = (
            function.emit(f"fcmp {test} double {value}, 0.0")
            for test, value in (("oeq", product), ("ogt", weight), ("ogt", rate))
        )
        underflows = function.emit(f"and i1 {vanishes}, {function.emit('and i1 ' + ', '.join(are_positive))}")
        function.return_if(underflows, _GIVE_UP)
    return products


def _target(function: Function, destination: Destination) -> list[str]:
    """The words of the state after the assignments."""
    layout = function.module.layout
    keep, constant = [-1] * layout.words, [0] * layout.words
    computed: list[tuple[int, str | int]] = []
    for assignment in destination.assignments:
        variable, field = assignment.variable, layout.fields[assignment.variable]
        keep[field.word] &= ~(field.mask << field.shift)
        if assignment.value.is_constant and assignment.stays_in_range:
            constant[field.word] |= field.encode(assignment.value.value)
            continue
        value = function.value(assignment.value)
        if not assignment.stays_in_range:
            function.return_if(function.is_outside(variable, value), _GIVE_UP)
        computed.append((field.word, function.encoded(variable, value)))
    words = [function.emit(f"and i64 {function.state_word(word)}, {keep[word]}") for word in range(layout.words)]
    for word, bits in (*computed, *enumerate(constant)):
        words[word] = function.emit(f"or i64 {words[word]}, {bits}") if bits else words[word]
    return words


class _Choices:
    """Writes choices to the frame, which is the function's `out`."""

    def __init__(self, function: Function) -> None:
        self._function, self._emit = function, function.emit
        self._buffers = {
            slot: self._emit(f"load ptr, ptr {function.slot('%out', slot)}")
            for slot in (fr.BRANCH_START, fr.ACTIONS, fr.TARGETS, fr.WEIGHTS)
        }
        self._branches = self._choices = "0"

    def _store(self, buffer: int, type_: str, index: str, value: str) -> str:
        pointer = self._emit(f"getelementptr {type_}, ptr {self._buffers[buffer]}, i64 {index}")
        self._function.store(0, type_, value, pointer)
        return pointer

    @contextmanager
    def _only_if(self, condition: str) -> Iterator[None]:
        """A conditional block, after which the counts are those of the way taken."""
        before, skipped = (self._branches, self._choices), self._function.new_block()
        with self._function.only_if(condition):
            yield
            entered = self._function.new_block()
        self._branches, self._choices = (
            self._emit(f"phi i64 [{old}, %{skipped}], [{new}, %{entered}]")
            for old, new in zip(before, (self._branches, self._choices), strict=True)
        )

    def _add_branch(self, destination: Destination, weight: str) -> None:
        words = _target(self._function, destination)
        pointer = self._store(fr.TARGETS, "i64", self._emit(f"mul i64 {self._branches}, {len(words)}"), words[0])
        for offset, word in enumerate(words[1:], 1):
            self._function.store(offset, "i64", word, pointer)
        self._store(fr.WEIGHTS, "double", self._branches, weight)
        self._branches = self._emit(f"add i64 {self._branches}, 1")

    def _add_branches(self, lone: LoneEdge) -> None:
        destinations = lone.edge.destinations
        if lone.constant_weights is None:
            for destination, weight in zip(destinations, _final_weights(self._function, lone.edge), strict=True):
                with self._only_if(self._emit(f"fcmp ogt double {weight}, 0.0")):
                    self._add_branch(destination, weight)
        else:
            for destination, constant in zip(destinations, lone.constant_weights, strict=True):
                if constant > 0:
                    self._add_branch(destination, literal(float(constant)))

    def add(self, lone: LoneEdge, merge: bool) -> None:
        """With `merge`, rates race in a single choice, which has the first action that fires."""
        with self._only_if(self._function.value(lone.edge.guard)):
            start = "0" if merge else self._branches
            self._add_branches(lone)
            self._store(fr.ACTIONS, "i32", self._choices, str(lone.action))
            earlier = "0" if merge else self._choices
            self._store(fr.BRANCH_START, "i64", self._emit(f"add i64 {earlier}, 1"), self._branches)
            is_filled = self._emit(f"icmp ne i64 {self._branches}, {start}")
            self._choices = self._emit(f"add i64 {earlier}, {self._emit(f'zext i1 {is_filled} to i64')}")

    def return_if_any(self, kind_of_one: int, kind_of_several: int) -> None:
        is_one = self._emit(f"icmp eq i64 {self._choices}, 1")
        self._function.store(fr.CHOICES, "i64", self._choices)
        kind = self._emit(f"select i1 {is_one}, i64 {kind_of_one}, i64 {kind_of_several}")
        self._function.store(fr.SHORTCUT_KIND, "i64", kind)
        self._function.return_if(self._emit(f"icmp ne i64 {self._choices}, 0"), 0)
        self._branches = self._choices = "0"


def emit_shortcut(module: Module, edges: Sequence[LoneEdge], is_ctmdp: bool) -> int:
    """The number of a function that fills the frame given as `out`, or returns 1."""
    function = Function(module)
    choices = _Choices(function)
    for timed, kinds in ((False, (INSTANT, INSTANT)), (True, (TIMED, CONTROLLED))):  # maximal progress
        for lone in edges:
            if lone.edge.timed == timed:
                choices.add(lone, merge=timed and not is_ctmdp)
        choices.return_if_any(*kinds)
    function.store(fr.SHORTCUT_KIND, "i64", str(ABSORBING))
    return module.add(function)
