"""Settles what a simulation replays: which model and property, and how far the plan is the one that was checked."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from subreach.explore.keyset import KeySet
from subreach.explore.simulation.fallback import fallback_tables
from subreach.explore.simulation.payoff import conditions_of
from subreach.explore.simulation.stepping import SimulationScheduler
from subreach.model.definition import Model, ModelDefinition
from subreach.model.formats.reading import find_property, names_in
from subreach.model.generator.next_state import NextStateGenerator
from subreach.model.generator.program import Program
from subreach.model.language.properties import Formula, Property, titled
from subreach.model.language.property_data import fingerprint_of
from subreach.runtime.arrays import Keys
from subreach.runtime.errors import InputError, StoreError, UnsupportedError, located
from subreach.runtime.wording import assignments_text, counted
from subreach.solver.schedulers.fallback import Fallback
from subreach.solver.schedulers.fitting import FittedPolicy, fit
from subreach.solver.schedulers.scheduler import (
    Scheduler,
    description_of,
    initial_state_of,
    own_property,
    refuse_other_model,
    replay_program,
)
from subreach.solver.schedulers.states import key_of
from subreach.storage.loading import PathLike, load_definition

_NOT_CHECKED = "this is not the plan that was checked"
_ONE_OPERATOR = re.compile(
    r"\s*[PRT](\{[^{}]*\})?\s*(min|max)?\s*(=\s*\?|[<>][^\[]*)\s*\[([^\[\]]|\[[^\[\]]*\])*\]\s*;?\s*"
)


@contextmanager
def _blaming_the_file(place: str) -> Iterator[None]:
    """A description that lacks a field, or has one of the wrong type, is a corrupt file and no crash."""
    try:
        yield
    except (KeyError, TypeError, ValueError, IndexError):
        raise StoreError("the scheduler is corrupt: its description does not fit the model", place) from None


def _changed_constants(scheduler: Scheduler, model: ModelDefinition) -> dict[str, Any]:
    """The constants that differ from those that the scheduler was made with, if the model has its variables.

    One that it left at its default counts if the model differs, or if the property uses it.
    """
    about = description_of(scheduler)
    values = model.constants
    if list(about["initial"]) != model.variables:
        return {}
    changed = {name: values[name] for name, value in about["constants"].items() if values.get(name, value) != value}
    added = {name: values[name] for name in model.scope.constants.given.keys() - about["constants"].keys()}
    added_matter = model.fingerprint != about["fingerprint"] or added.keys() & names_in(about["property"]["text"])
    return changed | added if added_matter else changed


@dataclass(frozen=True)
class Replay:
    """A scheduler, as it applies to one model."""

    scheduler: Scheduler
    place: str  # its file, for errors
    changed: Mapping[str, Any]  # the constants that differ from those that it was made with

    @property
    def is_reduced(self) -> bool:
        return bool(description_of(self.scheduler).get("reduced"))

    @property
    def renumbers_choices(self) -> bool:
        """Whether the scheduler counts a state's choices in another order than the model's."""
        return self.is_reduced or "symmetry" in description_of(self.scheduler)

    def own_question(self, model: ModelDefinition) -> Formula:
        """What the scheduler was made for.

        Its file holds one operator, with the old constants filled in, and the text of the whole expression around it.
        So the text is read again. Where that fails, the operator stands alone, under a heading of its own.
        """
        with _blaming_the_file(self.place):
            text = description_of(self.scheduler)["property"]["text"]
            if self.changed:
                try:
                    return find_property(model, text)
                except InputError as error:
                    problem = f"under other constants '{text}' must be read again, but {error.message}"
                    raise InputError(f"{problem}; give -p or --properties") from None
            operator = own_property(self.scheduler, model)
            if _ONE_OPERATOR.fullmatch(text):
                return operator
            with suppress(InputError):
                formula = find_property(model, text)
                if [fingerprint_of(part) for part in formula.operators] == [fingerprint_of(operator)]:
                    return formula
            return titled(operator, operator.printed())

    def start(self, model: ModelDefinition) -> Keys:
        """The one state in which the runs start."""
        if self.changed and len(model.initial) == 1:
            return model.initial
        with _blaming_the_file(self.place):
            key = key_of(model, initial_state_of(self.scheduler, model))
        if self.changed and not (model.initial == key).all(axis=1).any():
            raise InputError("under these constants, the state that the scheduler starts in is not an initial one")
        return key

    def program(self, model: ModelDefinition, operator: Property) -> Program:
        """Compiles the model with an operator's tests, and with its choices numbered as the scheduler does."""
        if self.is_reduced and not (operator.is_time_bounded_reachability or operator.is_share):
            raise UnsupportedError(
                "a scheduler of a reduced model replays only for time-bounded reachability and long-run shares"
            )
        with _blaming_the_file(self.place):
            return replay_program(self.scheduler, model, *conditions_of(operator.measure))

    def steering(
        self, generator: NextStateGenerator, start: Keys, time_bound: float
    ) -> tuple[SimulationScheduler, tuple[str, ...]]:
        """The scheduler as kernels see it, and notes on how it differs from the plan that was checked."""
        about = description_of(self.scheduler)
        with _blaming_the_file(self.place):
            is_late = about["semantics"] == "late"
            fitted = fit(self.scheduler.table, generator, start, by_action=bool(self.changed or about.get("edited")))
            fallback = fallback_tables(Fallback.from_data(about.get("fallback")), generator.program)
            stretch = tuple(self._notes_on_a_stretch(time_bound))
        with located(self.place):
            notes = (*stretch, *self._notes(fitted))
        index = KeySet(generator.words)
        index.add(fitted.keys)
        scheduler = SimulationScheduler(index.index, fitted.policy, time_bound, is_late, fitted.mask, fallback=fallback)
        return scheduler, notes

    def _notes_on_a_stretch(self, time_bound: float) -> Iterator[str]:
        """Warns if the runs last longer than the plan. Its last actions may suit only a run that is out of time."""
        end = self.scheduler.time_bound
        if time_bound > end and len(self.scheduler.table):
            yield (
                f"the plan was stretched: it ends at time {end:.10g}, and from then on each state keeps its last"
                " action; a check of this property gives a plan for the whole time"
            )

    def _refuse_rows_that_do_not_fit(self, fitted: FittedPolicy) -> None:
        if fitted.outside:
            raise StoreError(f"in {counted(fitted.outside, 'row')}, a variable has a value outside its range")
        if len(fitted.unavailable):
            row = self.scheduler.table.slice(fitted.unavailable[0], 1).to_pylist()[0]
            *state, _time_from, _time_to, (_, action), _choice = row.items()
            raise StoreError(f"there is no action '{action}' in the state ({assignments_text(dict(state))})")

    def _notes(self, fitted: FittedPolicy) -> Iterator[str]:
        about = description_of(self.scheduler)
        if about.get("edited"):
            yield f"{_NOT_CHECKED}: its rows were changed after it was written"
        if self.changed:
            made_for = assignments_text(about["constants"]) or "the default constants"
            yield f"{_NOT_CHECKED}: it was made for {made_for}, and runs with {assignments_text(self.changed)}"
        else:
            self._refuse_rows_that_do_not_fit(fitted)
        if len(fitted.unavailable):
            rows = counted(len(fitted.unavailable), "row")
            yield f"the action of {rows} is not available, and the first choice takes its place"
        if fitted.renumbered and not self.changed:
            yield f"in {counted(fitted.renumbered, 'row')}, the action and the choice differ, and the action counts"


def load_for_replay(
    source: Model | PathLike,
    given: Scheduler | PathLike,
    constants: Mapping[str, Any] | None,
    properties: PathLike | None,
    asked: Sequence[object],
) -> tuple[ModelDefinition, Replay]:
    """Reads a model and a scheduler for it. Constants that are not given are those that the scheduler was made with."""
    scheduler = given if isinstance(given, Scheduler) else Scheduler.load(given)
    place = "" if isinstance(given, Scheduler) else str(given)
    about = description_of(scheduler)
    with _blaming_the_file(place):
        texts = [*asked, about["property"]["text"]]
        model = load_definition(source, constants, properties, texts, defaults=about["constants"])
        changed = _changed_constants(scheduler, model)
        if not changed:
            refuse_other_model(scheduler, model, place)
    return model, Replay(scheduler, place, changed)
