"""Reads PRISM models: `ctmc`, `ctmdp` and Storm's `ma`."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, partial

from subreach.model.definition import ModelDefinition, ParsedModel, Scope, network_model, ready
from subreach.model.language import expressions as ex
from subreach.model.language.constants import Constants, Given
from subreach.model.language.expressions import Expr, Variable
from subreach.model.language.network import Assignment, Destination, Edge, ModelType, Network, Sync
from subreach.model.language.rewards import NOTHING, Reward, carrier_of, total
from subreach.runtime.errors import InputError, UnsupportedError, located, unknown

from .syntax import Node, Origin, Resolver, without_comments
from .system import system_syncs

_TYPES: dict[str, ModelType] = {"ctmc": "ctmc", "stochastic": "ctmc", "ctmdp": "ctmdp", "ma": "ma"}
_DISCRETE = ("dtmc", "mdp", "probabilistic", "nondeterministic", "pomdp", "smg", "idtmc", "imdp", "lts")
_CLOCKED = ("pta", "popta")


@dataclass(frozen=True)
class _Module:
    name: str
    items: list[Node]
    renaming: Mapping[str, str]

    def of(self, kind: str) -> list[Node]:
        return [item for item in self.items if item.data == kind]


def _refuse_other_type(name: str, place: str) -> None:
    if name in _DISCRETE or name in _CLOCKED:
        kind = "a discrete-time model" if name in _DISCRETE else "a model with clocks"
        raise UnsupportedError(f"'{name}' is {kind}, which is unsupported; subreach reads ctmc, ctmdp and ma", place)


class _Reader:
    def __init__(self, text: str, name: str, given: Given) -> None:
        self.origin = Origin(name)
        try:
            self.declarations = self.origin.parse(text, "model").children
        except InputError:
            first_word = re.match(r"\s*(\w+)", without_comments(text))
            _refuse_other_type(first_word[1] if first_word else "", name)
            raise
        self.type = self._model_type()
        self.scope = Scope(Constants(given))
        self.resolver = Resolver(self.scope, self.origin)
        for statement in self._all("constant", "formula", "label"):
            self.resolver.declare(statement)
        self.formulas = {str(formula.children[0]): formula.children[1] for formula in self._all("formula")}
        self.modules = self._modules()
        self.network: Network | None = None
        for number, (title, *items) in enumerate((block.children for block in self._all("rewards")), 1):
            name = title[1:-1] if title and title != '""' else str(number)
            if name in self.scope.rewards:
                raise InputError(f"reward structure '{name}' is declared twice", self.origin.place(title))
            self.scope.rewards[name] = cache(partial(self._reward, name, items))

    def _all(self, *kinds: str) -> list[Node]:
        return [declaration for declaration in self.declarations if declaration.data in kinds]

    def _at_most_one(self, kind: str, what: str) -> Node:
        found = self._all(kind)
        if len(found) > 1:
            raise InputError(f"a model can have only one {what}", self.origin.place(found[1]))
        return found[0] if found else None

    def _model_type(self) -> ModelType:
        for header in self._all("header"):
            word = str(header.children[0])
            _refuse_other_type(word, self.origin.place(header))
            if word not in _TYPES:
                raise unknown("model type or keyword", word, [*_TYPES, "module", "const"], self.origin.place(header))
        header = self._at_most_one("header", "model type")
        if header is None:
            message = "the model names no type, which makes it a discrete-time mdp; begin it with ctmc, ctmdp or ma"
            raise UnsupportedError(message, self.origin.name)
        return _TYPES[header.children[0]]

    def _modules(self) -> list[_Module]:
        written = {str(module.children[0]): module.children[1:] for module in self._all("module")}
        modules: dict[str, _Module] = {}
        for declaration in self._all("module", "renamed"):
            name, *rest = declaration.children
            if name in modules:
                raise InputError(f"module '{name}' is declared twice", self.origin.place(name))
            if declaration.data == "module":
                modules[name] = _Module(str(name), rest, {})
                continue
            base, *pairs = rest
            renaming = {str(pair.children[0]): str(pair.children[1]) for pair in pairs}
            if len(renaming) < len(pairs):
                raise InputError(f"module '{name}' renames one name twice", self.origin.place(name))
            for old in (pair.children[0] for pair in pairs if pair.children[0] in self.formulas):
                message = f"formula {old} cannot be renamed, since formulas are expanded first; rename what it uses"
                raise InputError(message, self.origin.place(old))
            if base not in written and base not in modules:
                raise unknown("module", base, written, self.origin.place(base))
            earlier = modules[base].renaming if base in modules else {}
            renaming |= {old: renaming.get(new, new) for old, new in earlier.items()}
            modules[name] = _Module(str(name), modules[base].items if base in modules else written[base], renaming)
        if not modules:
            raise InputError("the model has no module; is the file truncated?", self.origin.name)
        return list(modules.values())

    def variable_declarations(self) -> list[tuple[str, Node, int | None]]:
        """Each variable's name and syntax, and its module unless it is global."""
        found: list[tuple[str, Node, int | None]] = []
        found += [(str(node.children[0].children[0]), node.children[0], None) for node in self._all("global")]
        for index, module in enumerate(self.modules):
            for node in module.of("variable"):
                found.append((module.renaming.get(node.children[0], str(node.children[0])), node, index))
        return found

    def _variable(self, name: str, node: Node, resolver: Resolver, open_start: bool) -> Variable:
        _, domain, initial = node.children
        if open_start and initial is not None:
            raise InputError(f"variable {name} cannot have an initial value beside an init...endinit block")
        if domain == "double":
            raise UnsupportedError(f"variable {name} is real-valued, which is unsupported")
        type_: ex.Type = "bool" if domain == "bool" else "int"
        start = None if initial is None else resolver.constant(initial, type_, f"the initial value of {name}")
        if type_ == "bool":
            return Variable(name, "bool", initial=None if open_start else bool(start))
        low, high, default = ex.INT_MIN, ex.INT_MAX, 0
        if domain != "int":
            low, high = (resolver.constant(bound, "int", f"a bound of {name}") for bound in domain.children)
            default = low
        return ex.int_variable(name, low, high, default if start is None and not open_start else start)

    def _destination(self, branch: Node, resolver: Resolver, module: int, owners: dict[str, int | None]) -> Destination:
        weight = ex.const(1.0)
        if branch.data == "weighted":
            weight, branch = resolver.typed(branch.children[0], "real", "a rate or probability"), branch.children[1]
        assignments: dict[str, Assignment] = {}
        for primed, value in (assignment.children for assignment in branch.children):
            name, place = resolver.renamed(primed[:-1].strip()), self.origin.place(primed)
            if name not in owners:
                raise unknown("variable", name, owners, place)
            if owners[name] not in (None, module):
                raise InputError(
                    f"module {self.modules[module].name} cannot update {name}, which is not its own", place
                )
            if name in assignments:
                raise InputError(f"an update sets {name} twice", place)
            variable = self.scope.terms[name]().value
            assignments[name] = Assignment(variable, resolver.typed(value, variable.type, f"the new value of {name}"))
        return Destination(weight, tuple(assignments.values()))

    def _edges(self, module: int, resolver: Resolver, owners: dict[str, int | None]) -> list[Edge]:
        edges = []
        for number, command in enumerate(self.modules[module].of("command"), 1):
            bracket, action, guard, *branches = command.children
            place = self.origin.place(bracket)
            edge = Edge(
                automaton=module,
                action=None if action is None else resolver.renamed(action),
                guard=resolver.typed(guard, "bool", "a guard"),
                timed=bracket == "<" or self.type != "ma",
                rate=None,
                destinations=tuple(self._destination(branch, resolver, module, owners) for branch in branches),
                name=f"{self.modules[module].name}#{number}",
                place=place,
            )
            edges.append(edge)
        return edges

    def _syncs(self, edges: list[Edge]) -> list[Sync]:
        actions: dict[str, list[str]] = {module.name: [] for module in self.modules}
        for module, action in dict.fromkeys((e.automaton, e.action) for e in edges if e.action is not None):
            actions[self.modules[module].name].append(action)
        return system_syncs(self._all("system"), actions, self.origin)

    def _reward(self, name: str, items: list[Node]) -> Reward:
        of_state: list[Expr] = []
        by_action: dict[str | None, list[Expr]] = {}
        for earning, guard, target, value in (item.children for item in items):
            if target is not None:
                raise UnsupportedError(
                    "rewards that depend on a target state are unsupported", self.origin.place(target)
                )
            amount = self.resolver.typed(value, "real", "a reward")
            term = ex.ite(self.resolver.typed(guard, "bool", "the guard of a reward"), amount, NOTHING)
            (of_state if earning is None else by_action.setdefault(earning.children[1], [])).append(term)
        if self.network is None:  # the model is only being described
            return Reward(name, total(of_state))
        actions = {edge.action for edge in self.network.edges} | {sync.name for sync in self.network.syncs}
        for action in by_action.keys() - actions - {None}:
            raise unknown("action", str(action), filter(None, actions), self.origin.place(action))
        return Reward(name, total(of_state), carrier_of(self.network, lambda _, at: total(by_action.get(at, ())), 0))

    def instantiate(self) -> ModelDefinition:
        resolvers = [
            Resolver(self.scope, self.origin, self.formulas, module.renaming) if module.renaming else self.resolver
            for module in self.modules
        ]
        initial = self._at_most_one("initial", "init...endinit block")
        variables, owners = [], {}
        for name, node, module in self.variable_declarations():
            self.resolver.claim(name, node)
            with located(self.origin.place(node)):
                resolver = self.resolver if module is None else resolvers[module]
                variables.append(self._variable(name, node, resolver, open_start=initial is not None))
            owners[name] = module
            self.scope.terms.update(ready({name: ex.var(variables[-1])}))
        edges = [edge for module, resolver in enumerate(resolvers) for edge in self._edges(module, resolver, owners)]
        condition: Expr = ex.TRUE
        if initial is not None:
            condition = self.resolver.typed(initial.children[1], "bool", "the initial condition")
        for label in self._all("label"):
            with located(self.origin.place(label)):
                self.scope.labels[label.children[0].strip('"')]()
        names = tuple(module.name for module in self.modules)
        self.network = Network(self.type, tuple(variables), names, tuple(edges), tuple(self._syncs(edges)), condition)
        model = network_model(self.origin.name, self.network, self.scope)
        model.advice_on_sums = "; in an ma, a command with rates begins with <>, and one with [] is instant"
        return model


def read_prism(text: str, name: str, given: Given) -> ParsedModel:
    reader = _Reader(text, name, given)
    sizes = {"modules": len(reader.modules), "commands": sum(len(module.of("command")) for module in reader.modules)}
    variables = [variable for variable, _, _ in reader.variable_declarations()]
    return ParsedModel("PRISM", reader.type, reader.scope, variables, reader.instantiate, sizes)
