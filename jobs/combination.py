"""Arithmetic and logic on results: each part is checked, more finely in turn, until the whole is narrow enough."""

import math
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace

from subreach.distrib.ray.session import ray_session
from subreach.explore.abstraction.boxes import ANY, Box, Effort, NoBoundError, Range, declared_range
from subreach.model.language import expressions as ex
from subreach.model.language.properties import Combination, Property
from subreach.runtime.monitor import RunMonitor, Stop
from subreach.solver.interface import Bounds

from .options import CheckOptions
from .result import Result

_FINEST, _FINEST_FOR_A_VERDICT = 1e-15, 1e-4  # the second is a share of epsilon
_ROUNDED = ("+", "-", "*", "/")


def _node_range(node: ex.Expr, known: Mapping[ex.Expr, Range]) -> Range:
    """Rounded outward, since the parts are real numbers and not doubles."""
    operands = {arg: known[arg] for arg in node.args}
    if node.op in _ROUNDED and node.type == "real" and all(low == high for low, high in operands.values()):
        low = high = ex.apply(node.op, *(ex.const(float(known[arg][0])) for arg in node.args)).value
    else:
        try:
            low, high = Box(operands, Effort(1 << 30)).range(node)
        except (NoBoundError, OverflowError, ValueError):
            return declared_range(node)
    if math.isnan(low + high):
        return ANY
    is_rounded = node.op in _ROUNDED and node.type == "real"
    is_exact = not is_rounded or (low == high and (math.isinf(low) or any(r == (0, 0) for r in operands.values())))
    return (low, high) if is_exact else (math.nextafter(low, -math.inf), math.nextafter(high, math.inf))


def _range(formula: Combination, results: Mapping[ex.Expr, Result]) -> Bounds:
    known: dict[ex.Expr, Range] = {}
    for variable, _ in formula.parts:
        result = results[variable]
        truth = (0, 1) if result.verdict is None else (int(result.verdict),) * 2
        known[variable] = truth if variable.type == "bool" else (result.lower, result.upper)
    for node in ex.walk([formula.expr], known):
        known[node] = _node_range(node, known)
    return Bounds(*map(float, known[formula.expr]))


def _joined(
    formula: Combination, options: CheckOptions, parts: list[Result], answer: Bounds, stopped: str | None
) -> Result:
    last, is_alone = parts[-1], len(parts) == 1
    return replace(
        last,
        lower=answer.lower,
        upper=answer.upper,
        converged=stopped is None,
        verdict=bool(answer.lower) if formula.is_boolean and answer.width == 0 else None,
        stopped=stopped,
        explored=max(part.explored for part in parts),
        rounds=sum(part.rounds for part in parts),
        property=formula.text,
        notes=tuple(dict.fromkeys(note for part in parts for note in part.notes if "epsilon" not in note)),
        _record=replace(
            last._record, formula=formula, options=options, last_solve=last._record.last_solve if is_alone else None
        ),
    )


def check_combination(
    formula: Combination,
    options: CheckOptions,
    monitor: RunMonitor,
    check_part: Callable[[Property, CheckOptions], Result],
) -> Result:
    """A truth value has the bounds 0 and 1."""
    results: dict[ex.Expr, Result] = {}
    epsilon, resume = options.epsilon * (1 if formula.is_boolean else 0.9 / len(formula.parts)), options.resume
    with ExitStack() as stack:
        with suppress(Stop), monitor.running():  # one cluster serves all; the first part then stops as well
            stack.enter_context(ray_session(options.workers, options.address, monitor.poll))
        while True:
            stopped = None
            for number, (variable, part) in enumerate(formula.parts, 1):
                earlier = results.get(variable)
                if earlier is None or not (stopped or earlier.verdict is not None or earlier.lower == earlier.upper):
                    result = check_part(
                        part, replace(options, epsilon=epsilon, resume=resume).in_own_folder([f"part{number}"])
                    )
                    is_worse = (
                        earlier and result.stopped and not result.upper - result.lower < earlier.upper - earlier.lower
                    )
                    results[variable], stopped = earlier if earlier and is_worse else result, stopped or result.stopped
            answer, resume = _range(formula, results), options.store is not None
            aim = 0.0 if formula.is_boolean else options.epsilon * (answer.least_size if options.relative else 1)
            if answer.width <= aim or (
                formula.is_boolean and not stopped and epsilon <= _FINEST_FOR_A_VERDICT * options.epsilon
            ):
                return _joined(formula, options, list(results.values()), answer, None)
            if stopped or epsilon <= _FINEST:
                return _joined(formula, options, list(results.values()), answer, stopped or "precision limit")
            widths = (r.upper - r.lower for r in results.values())
            used = epsilon if options.relative else min(epsilon, max(widths))
            epsilon = max(_FINEST, used * min(0.5, max(1e-3, 0.5 * aim / answer.width)))
