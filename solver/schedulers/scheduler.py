"""A scheduler as users see it: a table of states, time intervals and actions."""

import os
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from subreach.model.definition import Model, ModelDefinition, definition_of
from subreach.model.explicit import unused_name
from subreach.model.generator.compiler import Composition
from subreach.model.generator.lifting import lifted
from subreach.model.generator.mirroring import mirrored
from subreach.model.generator.next_state import NextStateGenerator
from subreach.model.generator.program import Program, compile_model
from subreach.model.generator.stubborn_tables import observed_by, reduced
from subreach.model.language.expressions import FALSE, TRUE, Expr, Variable
from subreach.model.language.network import Network
from subreach.model.language.properties import Property
from subreach.model.language.property_data import property_from_data
from subreach.model.layout import Layout
from subreach.model.symmetry import symmetry_from_data
from subreach.runtime.arrays import Keys
from subreach.runtime.errors import InputError, StoreError, unknown
from subreach.runtime.wording import assignments_text, counted
from subreach.storage.outputs import output_path

from .fallback import Fallback
from .orbits import Orbits
from .policy import Policy
from .states import columns_of, key_of, values_of


class DecisionColumns(NamedTuple):
    """The last columns of a scheduler's table. Those of the variables come before them."""

    time_from: Any
    time_to: Any
    action: Any
    choice: Any

    @classmethod
    def of(cls, table: Any) -> "DecisionColumns":
        """They are found by position, since a variable may have taken the name of one."""
        return cls(*table.columns[-len(cls._fields) :])


def scheduler_table(
    layout: Layout, variables: Sequence[Variable], keys: Keys, policy: Policy, actions: Any, time_bound: float
) -> Any:
    """Makes a row of each entry of a policy over `keys`. `actions` is an Arrow array with each entry's action."""
    import pyarrow as pa

    columns = columns_of(layout, variables, np.repeat(keys, np.diff(policy.start), axis=0))

    first_rows = policy.start[:-1]
    last_rows = policy.start[1:] - 1
    time_from = np.roll(policy.until, 1)
    time_from[first_rows] = 0.0
    time_to = policy.until.copy()
    time_to[last_rows] = time_bound
    for name, column in DecisionColumns(time_from, time_to, actions, policy.rank)._asdict().items():
        columns[unused_name(name, columns)] = column
    return pa.table(columns)


class Scheduler:
    """The decisions that achieve a result. Get one from `Result.scheduler` or `Scheduler.load`.

    A row of `table` holds for time_from < time <= time_to, and a state's first row also at time 0. A state that has
    no row takes the action of the fallback, if there is one, or else its first choice. If the model was reduced, so are
    the rows: ask `action` about a state.
    """

    def __init__(self, table: Any, about: dict[str, Any], model: ModelDefinition | None) -> None:
        self.table = table
        self._about = about
        self._model = model

    @staticmethod
    def load(path: str | os.PathLike[str], model: Model | None = None) -> "Scheduler":
        """Reads an Arrow or CSV file. With `model`, refuses a scheduler that is for another one."""
        from subreach.storage.scheduler_files import read_scheduler

        if not isinstance(model, Model | None):
            raise InputError(f"the model must be a Model, as `load` gives it, but is a {type(model).__name__}")
        table, about = read_scheduler(Path(path).expanduser())
        definition = None if model is None else definition_of(model)
        scheduler = Scheduler(table, about, definition)
        if definition is not None:
            refuse_other_model(scheduler, definition, str(path))
        return scheduler

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes an Arrow file, or CSV if the name ends in .csv."""
        from subreach.storage.scheduler_files import write_scheduler

        model_files = self._model.files if self._model else [self._about["model"]]
        write_scheduler(output_path(path, model_files), self.table, self._about)

    @property
    def time_bound(self) -> float:
        """The end of the time that it covers; infinite for a property without a time bound."""
        return float(self._about["property"]["time_bound"])

    @property
    def initial_state(self) -> dict[str, Any]:
        """The state to start in; it is a decision too if the model has several."""
        return dict(self._about["initial"]) if self._model is None else initial_state_of(self, self._model)

    def action(self, state: Mapping[str, Any], time: float) -> str | None:
        """The action to take in a state, given by its variables, at a time since the start.

        For a state without a row this is that of the fallback, or else its first action. It is None if the state has
        no transitions, or if it is the first one and the scheduler was loaded without its model. Beyond
        `time_bound` a state keeps its last action, for which nothing was checked.
        """
        if not time >= 0:
            raise InputError(f"a time cannot be negative, but is {time}")
        self._check_names(state)
        if "mirrored_actions" in self._about:
            action = self._mirrored_action(state, time)
        elif self._about.get("reduced") or "symmetry" in self._about:
            return self._lifted_action(state, time)
        else:
            action = self._listed_action(state, time)
        return self._unlisted_action(state) if action is None else action

    def __reduce__(self) -> tuple[Any, ...]:
        # The table is compressed, and what has been compiled or indexed stays behind.
        return _unpickled, (_compressed(self.table), self._about, self._model)

    def __repr__(self) -> str:
        return f"<Scheduler for {self._about['property']['text']}: {counted(len(self.table), 'row')}>"

    def _check_names(self, state: Mapping[str, Any]) -> None:
        """Raises InputError if a state has a variable that the model lacks, or lacks one that the table needs."""
        if not isinstance(state, Mapping):
            raise InputError("a state is a dictionary from the names of variables to their values")
        variables = list(self._about["initial"])
        for name in state:
            if name not in variables:
                raise unknown("variable", str(name), variables)
        missing = [name for name in self._about["identifying"] if name not in state]
        if missing:
            raise InputError(f"the state lacks a value for {', '.join(missing)}")

    @cached_property
    def _rows_by_state(self) -> dict[tuple[Any, ...], range]:
        """The rows of each state, by the values of its identifying variables."""
        columns = [self.table[name].to_pylist() for name in self._about["identifying"]]
        states = zip(*columns, strict=True) if columns else [()] * len(self.table)
        rows: dict[tuple[Any, ...], range] = {}
        for row, state in enumerate(states):
            first_row = rows[state].start if state in rows else row
            rows[state] = range(first_row, row + 1)
        return rows

    def _row_at(self, state: Mapping[str, Any], time: float) -> int | None:
        """The row that holds for a state at a time. A state's last row also holds beyond the time bound."""
        rows = self._rows_by_state.get(tuple(state[name] for name in self._about["identifying"]))
        if rows is None:
            return None
        time_to = DecisionColumns.of(self.table).time_to
        return rows[bisect_left(rows[:-1], time, key=lambda row: time_to[row].as_py())]

    def _listed_action(self, state: Mapping[str, Any], time: float) -> str | None:
        """The action that the table has for this very state."""
        row = self._row_at(state, time)
        return None if row is None else str(DecisionColumns.of(self.table).action[row].as_py())

    @cached_property
    def _orbits(self) -> Orbits:
        return Orbits(self._about)

    def _mirrored_action(self, state: Mapping[str, Any], time: float) -> str | None:
        """The action that corresponds to the one which the table has for the state's representative."""
        sorted_state = self._orbits.sorted(state)
        action = self._listed_action(sorted_state.representative, time)
        return None if action is None else self._orbits.own_action(sorted_state, action)

    @cached_property
    def _generator(self) -> NextStateGenerator:
        assert self._model
        return NextStateGenerator(replay_program(self, self._model))

    def _actions_of(self, state: Mapping[str, Any]) -> list[str]:
        """The action of each choice of a state, numbered as the table numbers them."""
        assert self._model
        rows = self._generator.expand(key_of(self._model, self.initial_state | dict(state)))
        names = self._generator.program.source.action_names
        return [names[action] for action in rows.action]

    def _unlisted_action(self, state: Mapping[str, Any]) -> str | None:
        """The action of the fallback, if the state has it, and else the state's first."""
        wanted = Fallback.from_data(self._about.get("fallback")).action_in(state)
        if self._model is None:
            return wanted
        actions = self._actions_of(state)
        return wanted if wanted in actions else next(iter(actions), None)

    def _lifted_action(self, state: Mapping[str, Any], time: float) -> str | None:
        """The action in a state whose row, and the meaning of whose `choice`, only the model can tell."""
        if self._model is None:
            raise InputError("this scheduler is for a reduced model; load it together with its model")
        actions = self._actions_of(state)
        if len(actions) < 2:
            return actions[0] if actions else None
        row = self._row_at(values_of(self._model.layout, self._generator.masked_key), time)
        if row is None:
            return self._unlisted_action(state)
        return str(actions[DecisionColumns.of(self.table).choice[row].as_py()])


def _compressed(table: Any) -> bytes:
    import pyarrow as pa

    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema, options=pa.ipc.IpcWriteOptions(compression="zstd")) as writer:
        writer.write_table(table)
    return bytes(sink.getvalue())


def _unpickled(compressed: bytes, about: dict[str, Any], model: ModelDefinition | None) -> Scheduler:
    import pyarrow as pa

    return Scheduler(pa.ipc.open_stream(compressed).read_all(), about, model)


def description_of(scheduler: Scheduler) -> dict[str, Any]:
    """What a scheduler was made for, as its file holds it."""
    return scheduler._about


def initial_state_of(scheduler: Scheduler, model: ModelDefinition) -> dict[str, Any]:
    """The state in which a scheduler starts.

    Version 0.2.0 wrote the lowest value of each dropped variable there, so those are taken from the model.
    """
    about = description_of(scheduler)
    written = dict(about["initial"])
    layout = model.layout
    kept = [variable for variable in layout.variables if variable.derived or variable.name in about["identifying"]]
    if len(kept) == len(layout.variables):
        return written
    mask = layout.mask_of(kept)
    wanted = key_of(model, {variable.name: written[variable.name] for variable in kept}) & mask
    matching = model.initial[((model.initial & mask) == wanted).all(axis=1)]
    return values_of(layout, matching[0]) if len(matching) else written


def own_property(scheduler: Scheduler, model: ModelDefinition) -> Property:
    """The operator that a scheduler was made for."""
    return property_from_data(description_of(scheduler)["property"], model.layout.variables, model.scope.rewards)


def replay_program(scheduler: Scheduler, model: ModelDefinition, goal: Expr = FALSE, safe: Expr = TRUE) -> Program:
    """Compiles the original model, with its choices numbered as the scheduler numbers them."""
    about = description_of(scheduler)
    program = compile_model(model, goal, safe)
    if not (about.get("reduced") or "symmetry" in about):
        return program
    cannot_be_reduced = StoreError("the scheduler is for a reduced model, and this model cannot be reduced")
    if not (isinstance(model.source, Network) and isinstance(program.source, Composition)):
        raise cannot_be_reduced
    symmetry = symmetry_from_data(about.get("symmetry", ()), model.layout.variables)
    if not about.get("reduced"):
        return replace(program, source=mirrored(program.source, model.source, model.layout, symmetry))
    own = own_property(scheduler, model)
    stubborn_sets = reduced(model, observed_by(own), even_if_small=True)
    if stubborn_sets is None:
        raise cannot_be_reduced
    return replace(program, source=lifted(program.source, stubborn_sets.composition, model.layout, symmetry))


def refuse_other_model(scheduler: Scheduler, model: ModelDefinition, place: str = "") -> None:
    """Raises StoreError unless the scheduler was made for this model, with these constants."""
    about = description_of(scheduler)
    if model.fingerprint != about["fingerprint"]:
        constants = assignments_text(about["constants"])
        origin = f"{about['model']} with {constants}" if constants else about["model"]
        raise StoreError(f"the scheduler is for another model: {origin}", place)
