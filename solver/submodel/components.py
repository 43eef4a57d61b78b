"""Strongly connected components of the instant states, by Tarjan's algorithm without recursion."""

from typing import NamedTuple

import numpy as np

from subreach.model.rows import INSTANT
from subreach.runtime.arrays import Indices, Mask
from subreach.runtime.jit import kernel

from .automaton import Automaton

_OPEN = -2


class Components(NamedTuple):
    order: Indices  # the instant states; a component is contiguous and follows all that it can reach
    component: Indices  # per state: where its component begins in `order`, or -1
    cyclic: bool


@kernel
def _tarjan(automaton: Automaton, usable: Mask, order: Indices, component: Indices) -> bool:
    kind, first, end, branch_start, target, _ = automaton
    number = np.empty(len(kind), np.int32)
    path, low = np.empty(len(order), np.int32), np.empty(len(order), np.int32)
    cursor, waiting = np.empty(len(order), np.int64), np.empty(len(order), np.int32)
    done = waiting_count = 0
    cyclic = False
    for start in range(len(kind) - 1, -1, -1):  # successors tend to come later, which keeps the path short
        if kind[start] != INSTANT or component[start] != -1:
            continue
        depth, entering = -1, start
        while entering >= 0 or depth >= 0:
            if entering >= 0:
                depth += 1
                path[depth], cursor[depth] = entering, branch_start[first[entering]]
                number[entering] = low[depth] = waiting_count
                component[entering], waiting[waiting_count] = _OPEN, entering
                waiting_count += 1
                entering = -1
            state = path[depth]
            branch = cursor[depth]
            if branch < branch_start[end[state]]:
                cursor[depth] += 1
                successor = target[branch]
                if kind[successor] == INSTANT and (len(usable) == 0 or usable[branch]):
                    if component[successor] == -1:
                        entering = successor
                    elif component[successor] == _OPEN:
                        low[depth] = min(low[depth], number[successor])
                        cyclic = True
                continue
            if low[depth] == number[state]:
                begin = done
                while waiting_count > low[depth]:
                    waiting_count -= 1
                    order[done], component[waiting[waiting_count]] = waiting[waiting_count], begin
                    done += 1
            else:
                low[depth - 1] = min(low[depth - 1], low[depth])
            depth -= 1
    return cyclic


def strong_components(automaton: Automaton, usable: Mask | None = None) -> Components:
    """Only the branches that are marked in `usable` count, if it is given."""
    order = np.empty(np.count_nonzero(automaton.kind == INSTANT), np.int32)
    component = np.full(len(automaton.kind), -1, np.int32)
    cyclic = _tarjan(automaton, np.empty(0, bool) if usable is None else usable, order, component)
    if cyclic:  # members go by number, wherever the search came in
        order = order[np.lexsort((order, component[order]))]
    return Components(order, component, cyclic)
