"""`export`: a model as JANI, DRN or UMB.

Other tools have no CTMDPs, so one is written as the Markov automaton that means the same. A property comes along
in JANI; the other formats hold its two sides as the labels `goal` and `safe`.
"""

import contextlib
import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple, TypeVar, Unpack

import numpy as np

from subreach.explore.graph import Graph
from subreach.model.definition import INIT_COPY, Model, ModelDefinition
from subreach.model.explicit import unused_name
from subreach.model.formats.jani import writer as jani_writer
from subreach.model.formats.jani.expression_writer import fits_as_trees
from subreach.model.formats.reading import find_property
from subreach.model.generator.next_state import NextStateGenerator
from subreach.model.generator.program import compile_model
from subreach.model.language.expressions import FALSE, TRUE, Expr, all_of, negation
from subreach.model.language.measures import Next
from subreach.model.language.network import Network
from subreach.model.language.properties import Formula, Property
from subreach.model.language.rewards import EXIT, Reward
from subreach.model.rows import ABSORBING
from subreach.runtime.arrays import Mask
from subreach.runtime.cancellation import Stop, interruptible
from subreach.runtime.errors import InputError, StoppedError, UnsupportedError
from subreach.solver.submodel.automaton import ROOT, Semantics
from subreach.storage.loading import PathLike, load_under_policy
from subreach.storage.stored_model import readable

from .explaining import showing_the_way
from .listing import listing_of
from .model_files import model_file, write_jani, write_listing
from .options import (
    SEMANTICS_NAMES,
    JobKeywords,
    JobOptions,
    from_keywords,
    load_within_limits,
    require_count,
    require_one_of,
)

T = TypeVar("T")

_LARGEST_COMBINATION = 10_000  # terms of an expression over results, written out
_NO_STATE_LIMIT = 1 << 62


class _Extras(NamedTuple):
    """What is exported beside the transitions, each by name."""

    labels: dict[str, Expr]
    properties: dict[str, Formula]
    rewards: dict[str, Reward]


def _readable_with_warnings(what: str, named: Mapping[str, Callable[[], T]]) -> dict[str, T]:
    """Reads the labels or rewards that can be read. A warning names each of the others, and the reason."""
    kept = {}
    for name, read in named.items():
        try:
            kept[name] = read()
        except InputError as error:
            warnings.warn(f'the {what} "{name}" is left out of the export: {error.message}', stacklevel=3)
    return kept


def _labels(model: ModelDefinition) -> dict[str, Expr]:
    """Reads the labels to evaluate. A network's built-in ones are left to `_labels_by_state`."""
    source = model.source
    has_copies = model.policy is not None and model.policy.drawn is not None  # "init" holds in those too
    built_in = (source.is_initial, source.is_deadlock) if isinstance(source, Network) and not has_copies else ()
    declared = {name: label for name, label in model.scope.labels.items() if label not in built_in}
    standard: dict[str, Callable[[], Expr]] = {
        name: declared.pop(name) for name in ("init", "deadlock") if name in declared
    }
    return _readable_with_warnings("label", declared) | readable(standard)


def _labels_by_state(graph: Graph, names: Iterable[str]) -> dict[str, Mask]:
    """Tells where each label holds, "init" and "deadlock" included. The graph's generator tests those in `names`."""
    automaton = graph.automaton
    _, _, *tests = graph.generator.test(graph.keys[1:])  # goal and safe come first
    # The root is no state, and has no label.
    holds = {name: np.insert(test, ROOT, values=False) for name, test in zip(names, tests, strict=True)}
    is_initial = np.zeros(len(automaton.kind), bool)
    is_initial[automaton.target[: automaton.end[ROOT]]] = True
    holds.setdefault("init", is_initial)
    holds.setdefault("deadlock", automaton.kind == ABSORBING)
    return holds


def _refuse_beyond_jani(model: ModelDefinition, formula: Formula) -> None:
    """Refuses a property that is too large as a tree, or that would count the states which are added for a CTMDP."""
    if not isinstance(formula, Property) and not fits_as_trees([formula.expr], _LARGEST_COMBINATION):
        raise UnsupportedError("the property is too large for JANI, which repeats another property at each use")
    if model.type != "ctmdp":
        return
    for prop in formula.operators:
        reward = prop.measure.reward
        if reward and EXIT in reward.accumulates:
            raise UnsupportedError("exit rewards cannot be written for a CTMDP, whose states each become several")
        if prop.filter and prop.filter.states is not None:
            raise UnsupportedError(
                'a filter over other states than "init" cannot be written for a CTMDP, whose states each become several'
            )


def _refuse_what_would_change(model: ModelDefinition, formula: Formula, *, for_jani: bool) -> None:
    """Refuses a property that the file could not hold, or that would mean something else there."""
    is_ctmdp = model.type == "ctmdp" or (model.policy is not None and model.policy.drawn is not None)
    is_nested = any(prop.parts for prop in formula.operators)
    if is_ctmdp and (is_nested or any(isinstance(prop.measure, Next) for prop in formula.operators)):
        raise UnsupportedError("X and nested operators cannot be written for a CTMDP, whose states each become several")
    if for_jani:
        _refuse_beyond_jani(model, formula)
    elif is_nested:
        raise UnsupportedError("nested operators can be written only in JANI")


def _is_portable(formula: Formula) -> bool:
    """Whether a property goes into JANI without being asked for: it is about runs, and needs only conditions."""
    if any(expr.type != "bool" for expr in jani_writer.expressions_of(formula)):
        return False
    operators = [operator for outer in formula.operators for operator in outer.with_all_inner]
    return all(prop.measure.needs_runs and prop.filter_function not in ("first", "range") for prop in operators)


def _to_write(model: ModelDefinition, name: str | int) -> Formula:
    """Finds a property. No format has `print`, and JANI's `values` has its result only over the initial states."""
    formula = find_property(model, name)
    if isinstance(formula, Property) and formula.filter and formula.filter.states is not None:
        return formula.without_table()
    return formula


def _properties(model: ModelDefinition, asked: str | int | None, *, for_jani: bool) -> dict[str, Formula]:
    """Picks the property that is asked for; or else, for JANI, all that it can hold."""
    if asked is not None:
        formula = _to_write(model, asked)
        _refuse_what_would_change(model, formula, for_jani=for_jani)
        return {str(asked) if asked in model.properties else "default": formula}
    if not for_jani:
        return {}
    found = {}
    for name in model.properties:
        with contextlib.suppress(InputError):
            formula = _to_write(model, name)
            _refuse_what_would_change(model, formula, for_jani=True)
            if _is_portable(formula):
                found[name] = formula
    return found


def _as_jani_network(model: ModelDefinition, extras: _Extras, semantics: Semantics) -> dict[str, Any] | None:
    """Writes the model as JANI automata, without exploring it. Gives None for one that has to be listed instead."""
    source = model.source
    if not isinstance(source, Network) or model.policy is not None:
        return None
    variables = jani_writer.reward_variables(extras.rewards, extras.labels)
    reward_by_variable = {variable: extras.rewards[name] for name, variable in variables.items()}
    network = jani_writer.with_step_rewards(source, reward_by_variable)
    if not network:
        return None
    labels = {name: label for name, label in extras.labels.items() if name != "init"}
    if network.type == "ctmdp" and semantics == "early" and not network.syncs:
        network = jani_writer.with_instant_decisions(network)
        labels[INIT_COPY] = all_of([source.is_initial(), negation(network.is_initial())])
    conditions = [expr for formula in extras.properties.values() for expr in jani_writer.expressions_of(formula)]
    state_rewards = [reward.of_state for reward in extras.rewards.values() if reward.of_state]
    if not jani_writer.can_be_written(network, [*labels.values(), *conditions, *state_rewards]):
        return None
    document: dict[str, Any] = jani_writer.network_jani(
        model.name, network, labels, reward_by_variable, extras.properties
    )
    return document


def _add_labels_for_conditions(extras: _Extras) -> dict[Expr, Any]:
    """Adds a label for each condition in the properties, since a listing has no variables.

    Returns each condition as JANI then writes it. The labels are "goal" and "safe", or near names if those are taken.
    """
    in_jani: dict[Expr, Any] = {TRUE: True}
    for formula in extras.properties.values():
        safe = formula.safe if isinstance(formula, Property) else TRUE
        for expr in reversed(jani_writer.expressions_of(formula)):
            if expr in in_jani:
                continue
            if expr.type != "bool":
                raise UnsupportedError("a filter over a number cannot be written for a model that is listed")
            name = "safe" if expr is safe else "goal"
            if extras.labels.get(name) is not expr:
                name = unused_name(name, extras.labels)
            extras.labels[name] = expr
            in_jani[expr] = name
    return in_jani


def _whole_graph(model: ModelDefinition, labels: Mapping[str, Expr], max_states: int | None) -> Graph:
    """Explores every reachable state, with a generator that tests these labels. Raises Stop at the state limit."""
    graph = Graph(NextStateGenerator(compile_model(model, FALSE, TRUE, list(labels.values()))), model.initial)
    graph.expand_breadth_first(max_states or _NO_STATE_LIMIT)
    if graph.fringe:
        raise Stop("state limit")
    return graph


def export(
    model: Model | PathLike,
    out: PathLike,
    property: str | int | None = None,
    *,
    constants: Mapping[str, Any] | None = None,
    properties: PathLike | None = None,
    semantics: Semantics = "early",
    policy: PathLike | None = None,
    max_states: int | None = None,
    **options: Unpack[JobKeywords],
) -> None:
    """Writes the model as JANI, DRN or UMB. Raises StoppedError, and writes nothing, if a limit stops it.

    A label or reward that is faulty, or needs a missing constant, is left out with a warning.

    Args:
        model: A Model, or anything that `load` reads.
        constants, properties: As for `load`.
        out: Ends in .jani, .drn or .umb, and is packed if .gz or .xz follows.
        property: One to take along. JANI takes all of the model's unless one is given.
        semantics: "early" or "late": the Markov automaton that stands for a CTMDP.
        policy: As for `check`. The states that it reaches are listed, also in JANI.
        max_states: Stop beyond this many states.
        options: time_limit, memory_limit and progress, as for `check`.

    >>> subreach.export("erlang", "erlang.drn")
    >>> subreach.info("erlang.drn")["format"]
    'DRN'
    """
    require_one_of("semantics", semantics, SEMANTICS_NAMES)
    require_count("the state limit", max_states, least=1)
    monitor = from_keywords(JobOptions, options).new_monitor()
    model_file(out)  # a bad name is refused before the model is read
    load = partial(load_under_policy, model, constants, properties, [property], policy=policy, semantics=semantics)
    loaded = load_within_limits(monitor, out, load)
    file = model_file(out, inputs=loaded.files)
    is_jani = file.format == ".jani"
    extras = _Extras(
        labels=_labels(loaded),
        properties=_properties(loaded, property, for_jani=is_jani),
        rewards=_readable_with_warnings("reward", loaded.scope.rewards),
    )

    document = _as_jani_network(loaded, extras, semantics) if is_jani else None
    if document is not None:
        write_jani(document, file.path)
        return

    in_jani = _add_labels_for_conditions(extras)
    try:
        with showing_the_way(loaded, None, monitor), monitor.running():
            monitor.enter("exploring")
            graph = _whole_graph(loaded, extras.labels, max_states)
            monitor.enter("writing")
            labels = _labels_by_state(graph, extras.labels)
            kind = graph.automaton.kind
            listing = interruptible(lambda: listing_of(loaded, graph, kind, labels, semantics, extras.rewards.values()))
            write_listing(listing, out, extras.properties, in_jani.__getitem__)
    except Stop as stop:
        raise StoppedError(stop.reason, str(out)) from None
