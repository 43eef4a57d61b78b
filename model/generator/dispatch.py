"""Emits the function that finds a state's enabled edges, as one bit per edge.

Edges are grouped by the guard terms that they share, such as their location, so that a state tests few guards
however many edges there are. No edge is emitted twice, and large groups become functions of their own: both keep
LLVM's time linear in the model.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from subreach.model.language.expressions import Expr, all_of, conjuncts

from .llvm_text import Function, Module

_GROUP_WORTH_A_BRANCH = 6
_EDGES_PER_FUNCTION = 128
_DEEPEST = 24


class _Guard(NamedTuple):
    bit: int
    edge: int
    terms: tuple[Expr, ...]


def _subject(term: Expr) -> Expr:
    """What to branch on: the variable of `x = constant`, else the term itself."""
    is_case = term.op == "=" and term.args[0].op == "var" and term.args[0].type == "int" and term.args[1].is_constant
    return term.args[0] if is_case else term


def _groups(guards: Sequence[_Guard]) -> tuple[dict[Expr, list[_Guard]], list[_Guard]]:
    """Assigns guards to subjects, the most shared first. Also returns the guards that joined no group."""
    sharing: dict[Expr, dict[int, _Guard]] = defaultdict(dict)
    for guard in guards:
        for term in guard.terms:
            if not term.fallible:  # hoisting would evaluate it where the guard would not
                sharing[_subject(term)][guard.bit] = guard
    left = {guard.bit: guard for guard in guards}
    groups = {}
    for subject in sorted(sharing, key=lambda subject: -len(sharing[subject])):
        members = [bit for bit in sharing[subject] if bit in left]
        if len(members) >= _GROUP_WORTH_A_BRANCH:
            groups[subject] = [left.pop(bit) for bit in members]
    return groups, list(left.values())


def _emit_leaves(function: Function, guards: Sequence[_Guard]) -> None:
    by_word: dict[int, dict[Expr, list[_Guard]]] = defaultdict(lambda: defaultdict(list))
    for guard in guards:
        by_word[guard.bit // 64][all_of(guard.terms)].append(guard)
    for word, by_condition in by_word.items():
        bits = "0"
        for condition, members in by_condition.items():
            mask = str(sum(1 << guard.bit % 64 for guard in members))
            if not (condition.is_constant and condition.value):
                mask = function.emit(f"select i1 {function.value(condition, members[0].edge)}, i64 {mask}, i64 0")
            bits = mask if bits == "0" else function.emit(f"or i64 {bits}, {mask}")
        function.change_word(word, -1, bits)


def _emit_group(function: Function, subject: Expr, guards: Sequence[_Guard], depth: int) -> None:
    cases: dict[Expr, list[_Guard]] = defaultdict(list)
    for guard in guards:
        term = next(term for term in guard.terms if _subject(term) is subject)
        cases[term].append(guard._replace(terms=tuple(other for other in guard.terms if other is not term)))
    value = function.value(subject)
    if subject.type == "bool":
        with function.only_if(value):
            _emit_apart_if_large(function, cases[subject], depth)
        return
    labels, after = {term: function.label() for term in cases}, function.label()
    targets = " ".join(f"i64 {term.args[1].value}, label %{label}" for term, label in labels.items())
    function.lines.append(f"switch i64 {value}, label %{after} [{targets}]")
    for term, members in cases.items():
        with function.block(labels[term], after):
            _emit_apart_if_large(function, members, depth)
    function.lines.append(f"{after}:")


def _call(function: Function, callee: Function) -> None:
    result = function.emit(f"call i64 @f{function.module.add(callee)}(ptr %state, ptr %out, ptr %fault)")
    function.return_if(function.emit(f"icmp ne i64 {result}, 0"), 1)


def _emit_apart_if_large(function: Function, guards: Sequence[_Guard], depth: int) -> None:
    if len(guards) < _EDGES_PER_FUNCTION:
        _emit(function, guards, depth + 1)
    else:
        callee = Function(function.module)
        _emit(callee, guards, depth + 1)
        _call(function, callee)


def _emit(function: Function, guards: Sequence[_Guard], depth: int) -> None:
    groups, rest = _groups(guards) if depth < _DEEPEST else ({}, list(guards))
    for subject, members in groups.items():
        _emit_group(function, subject, members, depth)
    _emit_leaves(function, rest[:_EDGES_PER_FUNCTION])
    for first in range(_EDGES_PER_FUNCTION, len(rest), _EDGES_PER_FUNCTION):
        callee = Function(function.module)
        _emit_leaves(callee, rest[first : first + _EDGES_PER_FUNCTION])
        _call(function, callee)


def emit_dispatch(module: Module, guards: Sequence[Expr], first_edge: int) -> int:
    """The number of a function that sets bit i of `out` if guards[i] holds."""
    function = Function(module)
    _emit(function, [_Guard(bit, first_edge + bit, conjuncts(guard)) for bit, guard in enumerate(guards)], 0)
    return module.add(function)
