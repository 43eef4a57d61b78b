"""Checks several questions about one model in a row, so that the later ones gain from the earlier."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from subreach.distrib.coordinator import SharedGraph
from subreach.model.definition import ModelDefinition
from subreach.model.language.network import Network
from subreach.model.language.properties import Formula, Property
from subreach.runtime.errors import SubreachError
from subreach.runtime.monitor import RunMonitor

from .check import check_formula
from .options import CheckOptions
from .result import Result

Answer = Result | SubreachError


class Question(NamedTuple):
    model: ModelDefinition
    formula: Formula
    options: CheckOptions

    @property
    def can_travel(self) -> bool:
        """A store or a table may be out of a worker's reach, and a function of the user's may not be picklable."""
        options = self.options
        is_plain = options.store is None and isinstance(options.solver, str) and options.solve_on != "workers"
        return is_plain and isinstance(self.model.source, Network)

    def alone(self, max_states: int | None) -> "Question":
        return self._replace(
            options=replace(self.options, workers=0, address=None, progress=None, max_states=max_states)
        )


def can_share(first: object, second: object) -> bool:
    """Whether two questions have the same graph, once that is complete."""
    if not (isinstance(first, Question) and isinstance(second, Question) and first.model is second.model):
        return False
    one, other = first.formula, second.formula
    if not (isinstance(one, Property) and isinstance(other, Property)) or first.options.store is not None:
        return False
    return (one.goal, one.safe, one.filter) == (other.goal, other.safe, other.filter)


def check_together(questions: Sequence[Question], monitor: RunMonitor) -> Iterator[Answer]:
    """`monitor` is for the first. Each of the others has its own limits."""
    shared = SharedGraph()
    for number, question in enumerate(questions, 1):
        try:
            yield check_formula(*question, monitor, shared, keep_graph=number < len(questions))
        except SubreachError as error:
            yield error.with_traceback(None)
        beside_ray, monitor = monitor.beside_ray, question.options.new_monitor()
        monitor.beside_ray = beside_ray
