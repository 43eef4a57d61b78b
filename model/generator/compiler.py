"""Compiles a network to the generated functions and tables that the composer runs."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from subreach.model import limits
from subreach.model.language.expressions import FALSE, TRUE, var
from subreach.model.language.network import Assignment, Edge, Network, Port, Sync
from subreach.model.layout import Layout
from subreach.model.rows import SMALLEST_WEIGHT
from subreach.runtime.arrays import Array
from subreach.runtime.errors import UnsupportedError

from . import composer as co
from . import frame as fr
from .dispatch import emit_dispatch
from .llvm_text import Function, Module

_MANY_EDGES, _MANY_SYNCS = 48, 8


@dataclass(frozen=True)
class Composition:
    """A successor function's input, by frame slot. Generated functions are given by number, first in their record."""

    callbacks: Mapping[int, Callable[[int, int], int]]
    tables: Mapping[int, Array]
    numbers: Mapping[int, int]
    action_names: Sequence[str]
    edge_places: Sequence[str]
    widest_state: int
    is_costly: bool  # a state takes long enough to be worth handing to a thread


def _emit_assignment(function: Function, assignment: Assignment) -> None:
    variable = assignment.variable
    field = function.module.layout.fields[variable]
    value = function.value(assignment.value)
    if not assignment.stays_in_range:
        message = f"an update sets {variable.name} to {{value}}, outside its range {variable.low}..{variable.high}"
        fault = [(0, str(function.module.fault_code(message))), (1, value)]
        function.return_if(function.is_outside(variable, value), 1, fault)
    function.change_word(field.word, ~(field.mask << field.shift), function.encoded(variable, value))


def _steps(module: Module, assignments: Sequence[Assignment]) -> list[tuple[int, int, int, int]]:
    """One level of one destination: constants as masks, and one function for the rest."""
    masks: dict[int, tuple[int, int]] = {}
    function = Function(module)
    for assignment in assignments:
        variable, value = assignment.variable, assignment.value
        if assignment.when is not TRUE:
            with function.only_if(function.value(assignment.when)):
                _emit_assignment(function, assignment)
        elif value.is_constant and assignment.stays_in_range:
            field = module.layout.fields[variable]
            keep, bits = masks.get(field.word, (-1, 0))
            masks[field.word] = (keep & ~(field.mask << field.shift), bits | field.encode(value.value))
        elif value is not var(variable):
            _emit_assignment(function, assignment)
    steps = [(0, word, keep, bits) for word, (keep, bits) in masks.items()]
    return [*steps, (module.add(function), 0, 0, 0)] if function.lines else steps


def constant_weights(edge: Edge) -> list[float] | None:
    """The final weights, if they are constant and valid. Faulty ones are left to fail where they are used."""
    terms = [destination.weight for destination in edge.destinations] + ([edge.rate] if edge.rate else [])
    if not all(term.is_constant and 0 <= term.value < math.inf for term in terms):
        return None
    weights: list[float] = [destination.weight.value for destination in edge.destinations]
    if not edge.has_distribution:
        return weights
    total, rate = sum(weights), edge.rate.value if edge.rate else 1.0
    if abs(total - 1) > limits.SUM_TOLERANCE:
        return None
    return [max(weight * (rate / total), SMALLEST_WEIGHT) if weight and rate else 0.0 for weight in weights]


def _weight_function(module: Module, edge: Edge) -> int:
    function = Function(module)
    if edge.rate is not None:
        rate = function.value(edge.rate)
        function.store(0, "double", rate)
        # Converters write probabilities as rate/total, which is undefined where the total is 0.
        function.return_if(function.emit(f"fcmp oeq double {rate}, 0.0"), 0)
    for index, destination in enumerate(edge.destinations, 1):
        function.store(index, "double", function.value(destination.weight))
    return module.add(function)


def _may_conflict(ports: Sequence[Sequence[Edge]]) -> bool:
    written = Counter(
        place for edges in ports for place in {(a.variable.name, a.level) for edge in edges for a in edge.assignments()}
    )
    return any(count > 1 for count in written.values())


def records(rows: Sequence[Sequence[int]], size: int) -> Array:
    return np.array(rows, np.int64).reshape(len(rows), size)


class _Wiring:
    """Which edges fire alone and which through ports, in the composer's numbering."""

    def __init__(self, network: Network) -> None:
        live = [edge for edge in network.edges if edge.guard is not FALSE]
        self.at_port: dict[Port, list[Edge]] = defaultdict(list)
        for edge in live:
            if edge.action is not None:
                self.at_port[edge.automaton, edge.action].append(edge)
        syncs = [sync for sync in network.syncs if all(port in self.at_port for port in sync.ports)]
        uses = Counter(port for sync in syncs for port in sync.ports)
        private = {sync.ports[0]: sync.name for sync in syncs if len(sync.ports) == uses[sync.ports[0]] == 1}
        self.ports = {port: i for i, port in enumerate(p for p in self.at_port if p in uses and p not in private)}
        self.syncs = [sync for sync in syncs if sync.ports[0] not in private]
        self.syncs.sort(key=lambda sync: self.ports[sync.ports[0]])
        for sync in self.syncs:
            self._refuse_mixed_timing(sync)
        # Each entry is an edge, its port or -1, and its name if it fires alone.
        self.edges: list[tuple[Edge, int, str]] = []
        for edge in live:
            if edge.action is None:
                self.edges.append((edge, -1, edge.name))
            elif (edge.automaton, edge.action) in private:
                self.edges.append((edge, -1, private[edge.automaton, edge.action]))
        self.edges += [(edge, index, "") for port, index in self.ports.items() for edge in self.at_port[port]]
        self.edges.sort(key=lambda entry: entry[0].timed)

    def _refuse_mixed_timing(self, sync: Sync) -> None:
        edges = [edge for port in sync.ports for edge in self.at_port[port]]
        if len(sync.ports) > 1 and len({edge.timed for edge in edges}) > 1:
            message = f"synchronising timed with instant edges, as action '{sync.name}' does, is unsupported"
            raise UnsupportedError(message, edges[0].place)

    def widest_state(self) -> int:
        width = {port: sum(len(edge.destinations) for edge in edges) for port, edges in self.at_port.items()}
        alone = sum(len(edge.destinations) for edge, port, _ in self.edges if port < 0)
        together = sum(math.prod(width[port] for port in sync.ports) for sync in self.syncs)
        return min(alone + together, limits.BRANCHES_PER_STATE)


def _sync_tables(wiring: _Wiring, actions: dict[str, int]) -> dict[int, Array]:
    ports = np.zeros((len(wiring.ports), co.PORT_SIZE), np.int64)
    led = np.bincount([wiring.ports[sync.ports[0]] for sync in wiring.syncs] or np.zeros(0, int), minlength=len(ports))
    ports[:, co.PORT_END_SYNC] = np.cumsum(led)
    ports[:, co.PORT_FIRST_SYNC] = ports[:, co.PORT_END_SYNC] - led
    syncs: list[tuple[int, int, int, int]] = []
    members: list[int] = []
    for sync in wiring.syncs:
        conflict = _may_conflict([wiring.at_port[port] for port in sync.ports])
        action = actions.setdefault(sync.name, len(actions))
        syncs.append((len(members), len(members) + len(sync.ports), action, conflict))
        members += [wiring.ports[port] for port in sync.ports]
    widest = max((len(sync.ports) for sync in wiring.syncs), default=1)
    return {
        co.PORTS: ports,
        co.SYNCS: records(syncs, co.SYNC_SIZE),
        co.SYNC_PORTS: np.array(members, np.int64),
        co.PICKS: np.zeros((widest, co.PICK_SIZE), np.int64),
    }


def _transient_defaults(layout: Layout) -> Array:
    words = np.zeros(layout.wide_words, np.int64)
    for variable in layout.transients:
        assert variable.initial is not None
        words[layout.fields[variable].word] |= layout.fields[variable].encode(variable.initial)
    return words


def compile_network(network: Network, module: Module) -> Composition:
    wiring, layout = _Wiring(network), module.layout
    levels = sorted({assignment.level for edge, _, _ in wiring.edges for assignment in edge.assignments()}) or [0]
    actions: dict[str, int] = {}
    edges: list[tuple[int, ...]] = []
    steps: list[tuple[int, ...]] = []
    weights: list[float] = []
    step_start = [0]
    for edge, port, name in wiring.edges:
        constant = constant_weights(edge)
        function = 0 if constant is not None else _weight_function(module, edge)
        first = len(weights) + 1
        weights += [1.0, *(constant or [0.0] * len(edge.destinations))]
        action = actions.setdefault(name, len(actions)) if port < 0 else -1
        edges.append((function, first, len(weights), edge.has_distribution, port, action))
        step_start += [len(steps)] * len(levels)  # the rate's slot
        for destination in edge.destinations:
            for level in levels:
                steps += _steps(module, [a for a in destination.assignments if a.level == level])
                step_start.append(len(steps))

    layers, first = [], 0
    for timed in (False, True):
        guards = [edge.guard for edge, _, _ in wiring.edges if edge.timed == timed]
        layers.append((emit_dispatch(module, guards, first), first, -(-len(guards) // 64)))
        first += len(guards)

    tables = _sync_tables(wiring, actions) | {
        co.LAYERS: records(layers, co.LAYER_SIZE),
        co.EDGES: records(edges, co.EDGE_SIZE),
        co.STEPS: records(steps, co.STEP_SIZE),
        co.STEP_START: np.array(step_start, np.int64),
        co.EDGE_WEIGHTS: np.array(weights),
        co.TRANSIENT_DEFAULTS: _transient_defaults(layout),
        co.ENABLED: np.zeros(len(edges) // 64 + 1, np.int64),
        co.OFFERS: np.zeros(len(edges), np.int64),
        co.SCRATCH: np.zeros(3 * layout.wide_words, np.int64),
    }
    numbers = {co.LEVELS: len(levels), co.WIDE_WORDS: layout.wide_words, co.IS_CTMDP: network.type == "ctmdp"}
    places = [edge.place for edge, _, _ in wiring.edges]
    callbacks, is_costly = {fr.SUCCESSORS: co.compose}, len(edges) > _MANY_EDGES or len(wiring.syncs) > _MANY_SYNCS
    return Composition(callbacks, tables, numbers, list(actions), places, wiring.widest_state(), is_costly)
