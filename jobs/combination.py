"""Arithmetic and logic on results: each part is checked, more finely in turn, until the whole is narrow enough."""

import math
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace

from subreach.distrib.ray.session import ray_session
from subreach.explore.intervals import expression_bounds
from subreach.model.language.expressions import Expr
from subreach.model.language.properties import Combination, Property
from subreach.runtime.cancellation import Stop
from subreach.runtime.errors import InputError
from subreach.runtime.monitor import RunMonitor
from subreach.solver.interface import Bounds

from .options import CheckOptions
from .result import PRECISION_NOTE, Result

CheckPart = Callable[[Property, CheckOptions], Result]
Results = Mapping[Expr, Result]  # by the variable that stands for the part

_PRECISION_LIMIT = "precision limit"
_FINEST_EPSILON = 1e-15
_FINEST_ABSOLUTE_SHARE = 1e-4  # of the epsilon that was asked for, while a part cannot be told from 0
_FIRST_RELATIVE_EPSILON = 1e-2
_FINEST_SHARE_FOR_A_VERDICT = 1e-4  # of the epsilon that was asked for


def _bounds_of(result: Result) -> Bounds:
    return Bounds(result.lower, result.upper)


def _operand(variable: Expr, result: Result) -> tuple[float, float]:
    """The range of a part's result in the expression. A verdict is 0 or 1."""
    if variable.type != "bool":
        return _bounds_of(result)
    return (0, 1) if result.verdict is None else (int(result.verdict), int(result.verdict))


def _is_exact(result: Result) -> bool:
    return result.verdict is not None or _bounds_of(result).width == 0


def _joined(
    formula: Combination[Property], options: CheckOptions, parts: Results, answer: Bounds, stopped: str | None
) -> Result:
    """The result of the whole formula. It has a scheduler only if it has a single part."""
    results = list(parts.values())
    last = results[-1]
    last_solve = last._record.last_solve if len(results) == 1 else None
    notes = (note for result in results for note in result.notes if "epsilon" not in note)
    if stopped != _PRECISION_LIMIT:
        notes = (note for note in notes if note != PRECISION_NOTE)
    return replace(
        last,
        lower=answer.lower,
        upper=answer.upper,
        converged=stopped is None,
        verdict=bool(answer.lower) if formula.is_boolean and answer.width == 0 else None,
        stopped=stopped,
        explored=max(result.explored for result in results),
        rounds=sum(result.rounds for result in results),
        property=formula.text,
        notes=tuple(dict.fromkeys(notes)),
        _record=replace(last._record, formula=formula, options=options, last_solve=last_solve),
    )


def _can_get_narrower(result: Result) -> bool:
    return not (_is_exact(result) or result.stopped == _PRECISION_LIMIT)


def _check_parts(
    formula: Combination[Property], options: CheckOptions, check_part: CheckPart, earlier: Results
) -> tuple[Results, str | None]:
    """Checks each part that can still get narrower. Also returns the first limit or signal that has stopped one.

    A part that meets the limit of its precision stops no other, which may be the one that matters.
    """
    results = dict(earlier)
    stopped = None
    for number, (variable, part) in enumerate(formula.parts, 1):
        known = earlier.get(variable)
        if known and (stopped or not _can_get_narrower(known)):
            continue
        result = check_part(part, options.in_own_folder([f"part{number}"]))
        if result.stopped != _PRECISION_LIMIT:
            stopped = stopped or result.stopped
        if known and result.verdict is None and _bounds_of(known).width <= _bounds_of(result).width:
            result = replace(known, stopped=result.stopped)
        results[variable] = result
    return results, stopped


def _finer_options(used: CheckOptions, asked: CheckOptions, results: Results, shrinking: float) -> CheckOptions | None:
    """The options for the parts' next checks, so that their widths fall by this factor. None if there are no finer."""
    open_parts = [_bounds_of(result) for result in results.values() if _can_get_narrower(result)]
    if not open_parts:
        return None
    used = replace(used, resume=used.store is not None)
    # No absolute width tells a tiny part from 0, as a quotient of two rare events needs it.
    has_no_digit = any(part.least_size < part.width for part in open_parts)
    if not used.relative and has_no_digit and used.epsilon <= _FINEST_ABSOLUTE_SHARE * asked.epsilon:
        return replace(used, relative=True, epsilon=_FIRST_RELATIVE_EPSILON)
    if used.epsilon <= _FINEST_EPSILON:
        return None
    reached = used.epsilon if used.relative else min(used.epsilon, max(part.width for part in open_parts))
    return replace(used, epsilon=max(_FINEST_EPSILON, reached * min(0.5, max(1e-3, shrinking))))


def _allowed_width(answer: Bounds, options: CheckOptions) -> float:
    return options.epsilon * answer.least_size if options.relative else options.epsilon


def _refine(formula: Combination[Property], options: CheckOptions, check_part: CheckPart) -> Result:
    """Checks the parts again and again. It takes the width of the whole to fall in step with theirs."""
    share = 1 if formula.is_boolean else 0.9 / len(formula.parts)
    for_parts = replace(options, epsilon=share * options.epsilon)
    results: Results = {}
    while True:
        results, stopped = _check_parts(formula, for_parts, check_part, results)
        operands = {variable: _operand(variable, result) for variable, result in results.items()}
        answer = expression_bounds(formula.expr, operands)
        aim = 0.0 if formula.is_boolean else _allowed_width(answer, options)
        if answer.width <= aim:
            return _joined(formula, options, results, answer, stopped=None)
        if stopped:
            return _joined(formula, options, results, answer, stopped)
        if all(map(_is_exact, results.values())) and answer.width == math.inf:
            values = " and ".join(f"{result.lower:g}" for result in results.values())
            raise InputError(f"'{formula.text}' has no value that a double can hold: its operators give {values}")
        finer = _finer_options(for_parts, options, results, shrinking=0.5 * aim / answer.width)
        is_too_close = formula.is_boolean and for_parts.epsilon <= _FINEST_SHARE_FOR_A_VERDICT * options.epsilon
        if is_too_close and not (finer and finer.relative != for_parts.relative):
            return _joined(formula, options, results, answer, stopped=None)  # undecided, as a threshold can be
        if finer is None:
            return _joined(formula, options, results, answer, _PRECISION_LIMIT)
        for_parts = finer


def check_combination(
    formula: Combination[Property], options: CheckOptions, monitor: RunMonitor, check_part: CheckPart
) -> Result:
    """Bounds an expression over the results of properties. A truth value has the bounds 0 and 1."""
    with ExitStack() as stack:
        # One cluster serves all parts. If its start is stopped, the first part stops as well.
        with suppress(Stop), monitor.running():
            stack.enter_context(ray_session(options.workers, options.address, is_quiet=options.progress is None))
        return _refine(formula, options, check_part)
