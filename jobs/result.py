"""The answer to one question."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from subreach.distrib.coordinator import LastSolve
from subreach.distrib.plan import has_curve
from subreach.explore.nesting.expressions import Intervals
from subreach.explore.nesting.table import Row, StateTable
from subreach.model.definition import ModelDefinition
from subreach.model.language.properties import ARG_FILTERS, Formula, Property
from subreach.runtime.arrays import Values
from subreach.runtime.errors import InputError, UnsupportedError
from subreach.runtime.progress import Progress
from subreach.runtime.wording import assignments_text, counted, interval_text, printable
from subreach.solver.interface import Bounds
from subreach.solver.schedulers.scheduler import Scheduler

from .decisions import VisitedPlan, make_scheduler
from .options import CheckOptions, require_count

PRECISION_NOTE = (
    "rounding errors, a rate times time beyond reach, or an instant cycle that is left very rarely "
    "rule out a narrower interval"
)
_CURVE_PRECISION = 2e-3  # relative to the value: finer than a plot can show
_PRINTED_ROWS = 200
REPEATABLE_STOPS = (None, "state limit", "precision limit")  # a second run ends at the same place


def _tightened(lower: Values, upper: Values, *, is_rising: bool) -> tuple[Values, Values]:
    """Bounds on a monotone curve. If it rises, a lower bound also holds later and an upper bound earlier."""
    if not is_rising:
        lower, upper = _tightened(lower[::-1], upper[::-1], is_rising=True)
        return lower[::-1], upper[::-1]
    return np.maximum.accumulate(lower), np.minimum.accumulate(upper[::-1])[::-1]


@dataclass(frozen=True)
class Rerun:
    """A call that repeats a run in this process, for its last solve. It can be pickled."""

    function: Callable[..., LastSolve | None]
    arguments: tuple[Any, ...]

    def __call__(self) -> LastSolve | None:
        return self.function(*self.arguments)


def _portable(options: CheckOptions) -> CheckOptions:
    """The options without the user's functions, which may not be picklable, and without any cluster or store."""
    return replace(
        options,
        solver="adaptive" if callable(options.solver) else options.solver,
        progress=None,
        time_limit=None,
        workers=0,
        address=None,
        solve_on="head",
        store=None,
        resume=False,
    )


@dataclass(frozen=True)
class RunRecord:
    """What a result was made from. The graph stays in memory for as long as the result does."""

    model: ModelDefinition
    prop: Property
    options: CheckOptions
    history: Sequence[Progress]
    last_solve: LastSolve | None
    formula: Formula | None = None  # if `prop` is only the last part of what was asked
    redo: Callable[[], LastSolve | None] | None = None  # for a run whose last solve is not at hand
    decisions: Scheduler | None = None  # of a run whose states are gone
    is_read: bool = True  # if not, `model` and `prop` only stand in
    table: StateTable | None = None  # of a filter that lists states
    solve_again: Callable[[ModelDefinition, Property, CheckOptions], LastSolve | None] | None = None  # for a pickle

    @property
    def asked(self) -> Formula:
        return self.formula or self.prop

    @property
    def has_solution(self) -> bool:
        return bool(self.last_solve or self.redo)

    @cached_property
    def _solve(self) -> LastSolve | None:
        return self.redo() if self.redo else self.last_solve

    def finished_solve(self) -> LastSolve:
        """The last solve, which is done again if its states stayed on a worker or out of a pickle."""
        if self._solve is None and (
            self.formula or (self.prop.is_checked_by_state and not self.prop.has_one_scheduler)
        ):
            raise InputError("each operator of this property has a scheduler of its own; check it alone")
        if self._solve is None:
            dropped = "its states were dropped, by without_states() or by pickling"
            raise InputError(f"this result has no solution: the run was stopped before its first, or {dropped}")
        return self._solve

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}  # without the cached solve

    def visited_plan(self) -> VisitedPlan:
        return VisitedPlan(self.model, self.finished_solve())


@dataclass(frozen=True)
class Result:
    """The true value lies in [lower, upper], whether or not the run has converged."""

    lower: float
    upper: float
    converged: bool
    verdict: bool | None  # of a threshold property, if the interval decides it
    stopped: str | None  # why the run has not converged
    explored: int
    rounds: int
    seconds: float
    model: str
    constants: dict[str, Any]
    property: str
    fringe: str  # how unexplored states were bounded
    notes: tuple[str, ...]
    timings: dict[str, float] = field(repr=False)  # seconds by phase
    _record: RunRecord = field(repr=False, compare=False)
    name: str | None = None  # the property as it was asked for; None for the model's default

    @cached_property
    def scheduler(self) -> Scheduler:
        """Decisions whose own probability lies in [lower, upper]."""
        record = self._record
        if record.options.policy is not None:
            raise InputError("the policy makes every choice, so there is no scheduler; simulate with the same policy")
        if record.decisions:
            return record.decisions
        return make_scheduler(record.model, record.prop, record.options.semantics, record.finished_solve())

    def __getstate__(self) -> dict[str, Any]:
        """A pickle has the model and the scheduler. The explored states stay behind, and are found again if needed."""
        record = self._record
        portable = replace(record, options=_portable(record.options), last_solve=None)
        if record.has_solution and not isinstance(record.redo, Rerun):
            is_in_this_process = record.finished_solve().solved.is_in_this_process
            can_be_repeated = is_in_this_process and self.stopped in REPEATABLE_STOPS and not record.formula
            rerun = None
            if can_be_repeated and record.solve_again:
                rerun = Rerun(record.solve_again, (record.model, record.prop, portable.options))
            # Workers would have to repeat the whole run for a scheduler that nobody has asked for yet.
            is_at_hand = is_in_this_process or record.options.keeps_scheduler or "scheduler" in vars(self)
            decisions = self.scheduler if is_at_hand and record.options.policy is None else None
            portable = replace(portable, redo=rerun, decisions=decisions)
        return {name: getattr(self, name) for name in self.__dataclass_fields__} | {"_record": portable}

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        table = self._record.table
        by_state = {} if table is None else {"by_state": [row._asdict() for row in table.rows()]}
        return self._fields() | by_state

    def _fields(self) -> dict[str, Any]:
        public = {name: getattr(self, name) for name in self.__dataclass_fields__ if not name.startswith("_")}
        return public | {"notes": list(self.notes)}

    def to_arrow(self) -> Any:
        """A `pyarrow.Table` with one row."""
        import pyarrow as pa

        row = {name: value for name, value in self._fields().items() if name not in ("constants", "notes", "timings")}
        types = {"verdict": pa.bool_(), "stopped": pa.string(), "name": pa.string()}
        return pa.table({name: pa.array([value], types.get(name)) for name, value in row.items()})

    def by_state(self) -> Any:
        """A `pyarrow.Table` of the states that the filter print, values, range, argmin or argmax lists.

        It has a column for each variable, and then `lower`, `upper`, `verdict` and `certain`. Without such a filter,
        the one row is that of the initial state.

        >>> subreach.check("erlang", 'filter(print, Pmax=? [F<=1 "goal"], "goal")').by_state()["lower"].to_pylist()
        [1.0]
        """
        record = self._record
        if record.table is not None:
            return record.table.to_arrow()
        operators = record.asked.operators
        if not record.is_read or any(operator.lists_states for operator in operators):
            raise InputError("this result has no table: the run was stopped before it had one")
        if len(record.model.initial) > 1 or any(operator.filter for operator in operators):
            raise InputError("this result is not of one state; ask for a table with filter(print, ...)")
        values = Intervals.everywhere(self.lower, self.upper, states=1)
        truth = Intervals.everywhere(self.verdict is True, self.verdict is not False, states=1)
        return StateTable(record.model.layout, record.model.initial, values, truth, np.ones(1, bool)).to_arrow()

    def history(self) -> Any:
        """A `pyarrow.Table` with the round, explored states, bounds and time of each solve."""
        import pyarrow as pa

        names = ("round", "explored", "lower", "upper", "seconds")
        return pa.table({name: [getattr(entry, name) for entry in self._record.history] for name in names})

    def curve(self, points: int = 41) -> Any:
        """A `pyarrow.Table` of sound bounds for time bounds from 0 to the property's, from the same explored states."""
        import pyarrow as pa

        require_count("points", points, 2)
        if self._record.is_read and not has_curve(self._record.asked):
            raise UnsupportedError("a curve is only for time-bounded reachability")
        solved = self._record.finished_solve().solved
        times = np.linspace(0, solved.query.time_bound, points)
        precision = max(solved.query.precision, _CURVE_PRECISION * self.lower)
        query = replace(solved.query, precision=precision, earlier_times=times[:-1].tolist())
        lower, upper = np.array([*solved.curve(query), solved.solution.interval]).T
        lower, upper = _tightened(lower, upper, is_rising=not self._record.prop.is_negated)
        return pa.table({"time": times, "lower": lower, "upper": upper})

    def _answer(self) -> str:
        """The bounds or the verdict, in words."""
        asked = self._record.asked
        if not asked.is_boolean:
            return bounds_text(self)
        verdict = "undecided" if self.verdict is None else str(self.verdict).lower()
        if not isinstance(asked, Property) or not self._record.history:
            return verdict
        return f"{verdict}: the {'probability' if asked.is_probability else 'value'} is in {bounds_text(self)}"

    def __str__(self) -> str:
        lines = [
            question_text(self),
            f"  {self._answer()}",
            *(f"    {state}: {value}" if state else f"    {value}" for state, value in table_texts(self)),
            f"  {effort_text(self)}",
            f"  fringe: {self.fringe}",
            *(f"  note: {n}" for n in self.notes),
        ]
        return "\n".join(map(printable, lines))

    def _repr_html_(self) -> str:
        import html

        rows = [
            ("Model", self.model),
            ("Property", question_text(self)),
            ("Result", self._answer()),
            *table_texts(self),
            ("Run", effort_text(self)),
            ("Fringe", self.fringe),
        ]
        rows += [("Note", note) for note in self.notes]
        cells = (
            f'<tr><th>{html.escape(name)}</th><td style="text-align:left">{html.escape(text)}</td></tr>'
            for name, text in rows
        )
        return f"<table>{''.join(cells)}</table>"


def record_of(result: Result) -> RunRecord:
    return result._record


def question_text(result: Result) -> str:
    """The property as the output shows it. A JANI property has only a name, so its formula is added."""
    if "[" in result.property or not result._record.is_read:
        return result.property or result.model
    return f"{result.property}: {result._record.asked.printed()}"


def _interval_text(lower: float, upper: float, options: CheckOptions) -> str:
    size = Bounds(lower, upper).least_size
    return interval_text(lower, upper, options.epsilon * (size if options.relative else 1))


def bounds_text(result: Result) -> str:
    """The interval, rounded outward to the digits that its width calls for."""
    return _interval_text(result.lower, result.upper, result._record.options)


def remarks_on_row(result: Result, row: Row) -> list[str]:
    """What a row of the result's table says beside its state and its bounds."""
    prop = result._record.prop
    remarks = []
    if prop.filter_function in ARG_FILTERS:
        extreme = f"the {ARG_FILTERS[prop.filter_function]}imum"
        remarks.append(extreme if row.verdict else f"perhaps {extreme}")
    elif prop.threshold:
        remarks.append("undecided" if row.verdict is None else str(row.verdict).lower())
    if not row.certain:
        remarks.append("perhaps not a state of the filter")
    return remarks


def table_texts(result: Result) -> Iterator[tuple[str, str]]:
    """The first rows of the result's table, if it has one: each state, and what is known of it."""
    record = result._record
    if record.table is None:
        return
    for row in record.table.rows(_PRINTED_ROWS):
        bounds = _interval_text(row.lower, row.upper, record.options)
        yield assignments_text(row.state), ", ".join([bounds, *remarks_on_row(result, row)])
    left_out = len(record.table) - _PRINTED_ROWS
    if left_out > 0:
        yield "", f"and {left_out:,} more; --json and by_state() give all"


def effort_text(result: Result) -> str:
    status = "converged" if result.converged else f"stopped ({result.stopped})"
    size = f"{counted(result.rounds, 'round')}, {counted(result.explored, 'state')}"
    return f"{status} after {size} and {result.seconds:.2f} s"
