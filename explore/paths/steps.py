"""A path in the user's terms: the actions, and the variables that they change."""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from subreach.model.definition import ModelDefinition
from subreach.model.generator.next_state import NextStateGenerator
from subreach.model.generator.program import compile_model
from subreach.model.language.expressions import Value
from subreach.model.language.network import Network
from subreach.model.rows import CONTROLLED, INSTANT, TIMED, Rows
from subreach.runtime.arrays import Keys, Mask
from subreach.runtime.wording import assignments_text, counted

from .search import Way

State = dict[str, Value | str]  # a location goes by its name

_PRINTED_AT_EACH_END = 25  # steps


class Step(NamedTuple):
    """One transition. That of a simulated run has its time, and no rate or probability."""

    action: str  # empty if the model does not name it
    changes: State
    time: float | None = None
    rate: float | None = None  # None if it is instant
    probability: float | None = None  # that it is the next one, once the choice is made

    def to_dict(self) -> dict[str, Any]:
        numbers = {"rate": self.rate, "probability": self.probability} if self.time is None else {"time": self.time}
        return {"action": self.action, "changes": self.changes} | numbers

    def number_text(self) -> str:
        if self.time is not None:
            return f"at {self.time:.6g}"
        if self.rate is not None:
            return f"rate {self.rate:.6g}"
        return "instant" if self.probability == 1 else f"probability {self.probability:.6g}"


@dataclass(frozen=True)
class Path:
    """A path from an initial state. If there is none, `start` is None and the description says why."""

    description: str
    start: State | None = None
    steps: Sequence[Step] = ()

    @property
    def end(self) -> State | None:
        if self.start is None:
            return None
        return self.start | {name: value for step in self.steps for name, value in step.changes.items()}

    def to_dict(self) -> dict[str, Any]:
        steps = [step.to_dict() for step in self.steps]
        return {"description": self.description, "start": self.start, "steps": steps, "end": self.end}

    def _step_lines(self) -> Iterator[str]:
        numbered = list(enumerate(self.steps, 1))
        left_out = len(numbered) - 2 * _PRINTED_AT_EACH_END
        if left_out > 1:
            del numbered[_PRINTED_AT_EACH_END:-_PRINTED_AT_EACH_END]
        action_width = max(len(step.action) for _, step in numbered)
        number_width = max(len(step.number_text()) for _, step in numbered)
        for number, step in numbered:
            cells = [step.number_text().ljust(number_width), step.action.ljust(action_width)]
            yield "  ".join([f"{number:>5}", *filter(None, cells), assignments_text(step.changes) or "no change"])
            if left_out > 1 and number == _PRINTED_AT_EACH_END:
                yield f"{'...':>5}  {counted(left_out, 'step')}"

    def lines(self) -> list[str]:
        """The description, and then a line for each step. The middle of a long path is left out."""
        if self.start is None or self.end is None:
            return [self.description]
        lines = [f"start  {assignments_text(self.start)}"]
        if self.steps:
            lines += [*self._step_lines(), f"  end  {assignments_text(self.end)}"]
        return [f"{self.description}:", *(f"  {line}" for line in lines)]


def _branches_of(rows: Rows, choice: int) -> slice:
    return slice(rows.branch_start[choice], rows.branch_start[choice + 1])


def _leading_to(rows: Rows, choice: int, target: Keys) -> Mask:
    """Marks the branches of a choice that lead to a state. The rows' keys may have a further word, for a reward."""
    leading: Mask = (rows.target[_branches_of(rows, choice), : len(target)] == target).all(axis=1)
    return leading


class _Actions:
    """Names the steps of a way. A row has one action for each choice, though several commands may race in it."""

    def __init__(self, model: ModelDefinition, generator: NextStateGenerator, rows: Rows) -> None:
        self._model = model
        self._names = generator.program.source.action_names
        self._rows = rows

    @cached_property
    def _commands(self) -> tuple[Rows, Sequence[str]]:
        """The rows without a policy, and with a choice for each command that races; and the names of their actions."""
        apart = copy(self._model)
        apart.policy = None
        if isinstance(apart.source, Network):
            apart.source = replace(apart.source, type="ctmdp")
        generator = NextStateGenerator(compile_model(apart))
        return generator.expand(self._rows.keys[:, : generator.words]), generator.program.action_names

    def of_step(self, number: int, choice: int, target: Keys) -> str:
        model = self._model
        is_network = isinstance(model.source, Network)
        has_drawn = bool(model.policy and model.policy.drawn)
        source_type = model.source.type if isinstance(model.source, Network) else model.type
        is_one_command = self._rows.kind[number] != TIMED or source_type == "ctmdp" or has_drawn
        action = int(self._rows.action[choice])
        if is_one_command and action < len(self._names):  # the uniform choice has the number after those
            return self._names[action]
        rows, names = self._commands
        if rows.kind[number] == TIMED and not is_network:
            return ""  # a table does not say which command a branch is from
        choices = range(rows.choice_start[number], rows.choice_start[number + 1])
        fitting = (names[rows.action[each]] for each in choices if _leading_to(rows, each, target).any())
        return " or ".join(filter(None, dict.fromkeys(fitting)))


def _weighed(step: Step, rows: Rows, number: int, choice: int, target: Keys) -> Step:
    weights = rows.weight[_branches_of(rows, choice)]
    weight = float(weights[_leading_to(rows, choice, target)].sum())
    rate = None if rows.kind[number] == INSTANT else weight
    return step._replace(rate=rate, probability=weight / float(weights.sum()))


def path_along(
    description: str,
    model: ModelDefinition,
    generator: NextStateGenerator,
    way: Way,
    times: Sequence[float] | None = None,
) -> Path:
    """Puts a way in the user's terms. `generator` has given it. A simulated run has the `times` of its steps."""
    keys = np.ascontiguousarray(way.keys[:, : model.layout.words])
    states = model.layout.named_values(keys)
    if len(states) == 1:
        return Path(description, states[0])
    rows = generator.expand(way.keys[:-1])
    actions = _Actions(model, generator, rows)
    steps = []
    for number, rank in enumerate(way.ranks):
        is_draw = rows.kind[number] == INSTANT and model.policy is not None and model.policy.drawn is not None
        choice = rows.choice_start[number] + rank
        target = keys[number + 1]
        is_idle = rows.kind[number] == CONTROLLED and not _leading_to(rows, choice, target).any()
        if is_draw or is_idle:  # neither is a transition of the model
            continue
        changes = {name: value for name, value in states[number + 1].items() if value != states[number][name]}
        step = Step(actions.of_step(number, choice, target), changes)
        steps.append(
            _weighed(step, rows, number, choice, target) if times is None else step._replace(time=times[number])
        )
    return Path(description, states[0], steps)
