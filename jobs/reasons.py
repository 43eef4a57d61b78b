"""Says why a value is exactly 0 or infinite.

A reason rests on two things only. One is the result itself: its bounds are guaranteed for the model as it was written,
whatever was reduced or left unexplored. A path that exists has a positive probability within any positive time, so a
maximum of 0 means that there is no path. The other is a small search of that model, which may find a state to name.
Where neither tells, there is no reason.

Rewards over time and long-run averages count only the schedulers that let time pass, and their reasons say so.
"""

import math
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import cached_property
from typing import Any, Literal, NamedTuple, TypeVar, cast

from subreach.explore.abstraction.reward_range import reward_rate_range, state_reward_range
from subreach.explore.paths.misses import Miss, avoiding_choice, first_miss, is_out_of_reach
from subreach.explore.paths.search import MOST_STATES, Search
from subreach.model.definition import ModelDefinition
from subreach.model.generator.frame import FIRST_LABEL
from subreach.model.language import expressions as ex
from subreach.model.language.expressions import FALSE, TRUE, Expr
from subreach.model.language.measures import LongRun, Next, RewardAt, RewardInTotal, RewardUntil, RewardUpTo, Until
from subreach.model.language.properties import Formula, Property
from subreach.model.language.rewards import ELAPSED_TIME, NOTHING, Reward
from subreach.model.rows import INSTANT, UNEXPLORED
from subreach.runtime.errors import InputError

from .conditions import goal_text, plain_operator, safe_text

T = TypeVar("T")

_LEAST_STATES = 20_000  # of a search; it gets more only if the check has explored more


class _Finding(NamedTuple):
    """What a search has shown of a goal."""

    is_out_of_reach: bool = False
    miss: Miss | None = None
    state: str = ""  # that of the miss, in words


def _finding(search: Search, miss: Miss | None) -> _Finding:
    if miss is None:
        return _Finding(is_out_of_reach(search))
    state = search.generator.program.layout.describe(search.graph.keys[miss.state])
    return _Finding(is_out_of_reach(search), miss._replace(usable=None), state)


def _how_it_is_missed(model: ModelDefinition, most_states: int, goal: Expr, under_every_scheduler: bool) -> _Finding:
    search = Search(model, goal, TRUE, most_states)
    miss = first_miss(search, under_every_scheduler=under_every_scheduler)
    for _ in search.rounds():  # a goal that is out of reach altogether is the better reason
        if search.has_met_the_goal:
            break
    return _finding(search, miss)


def _how_it_is_avoided(model: ModelDefinition, most_states: int, goal: Expr, safe: Expr) -> _Finding:
    search = Search(model, goal, safe, most_states)
    for _ in search.rounds():
        miss = avoiding_choice(search, from_the_start=True) if search.has_met_the_goal else None
        if miss:
            return _finding(search, miss)
    return _finding(search, miss=None)


def _where_it_holds(model: ModelDefinition, most_states: int, condition: Expr) -> Literal["nowhere", "instant"] | None:
    """Whether a condition holds in no reachable state, or only in instant ones. None if neither can be shown."""
    search = Search(model, FALSE, TRUE, most_states, labels=[condition])
    for _ in search.rounds():
        holds = search.generator.test(search.graph.keys[1:])[FIRST_LABEL]  # without the root
        kinds = search.graph.kind[1:][holds]
        if ((kinds != INSTANT) & (kinds != UNEXPLORED)).any():
            return None
        if search.is_complete:
            return "instant" if holds.any() else "nowhere"
    return None


class _Reasoning:
    """The reason for one value. Its methods give None where they cannot tell."""

    def __init__(
        self, model: ModelDefinition, prop: Property, value: float, explored: int, findings: dict[Hashable, Any]
    ) -> None:
        self._model = model
        self._prop = prop
        self._most_states = min(max(_LEAST_STATES, explored), MOST_STATES)
        self._findings = findings
        # The maximum is 0, or the minimum infinite, only if that holds of every scheduler and every start.
        is_of_all = prop.direction == ("min" if value == math.inf else "max")
        self._is_of_some_scheduler = self._model.has_choices and not is_of_all
        self._is_of_some_start = len(self._model.initial) > 1 and not is_of_all

    def _searched(self, search: Callable[..., T | None], *arguments: Hashable) -> T | None:
        """Calls a search, unless it was made before. Conditions with inner operators cannot be tested."""
        key = (search, *arguments)
        if key not in self._findings and not self._prop.parts:
            self._findings[key] = None
            with suppress(InputError):  # the check has not needed the state that has the fault
                self._findings[key] = search(self._model, self._most_states, *arguments)
        return cast(T | None, self._findings.get(key))

    @cached_property
    def _goal(self) -> str:
        return goal_text(self._model, self._prop, self._prop.measure.data().goal)

    def _at_the_start(self, condition: Expr) -> Expr | None:
        """The value of a condition in the only initial state."""
        model = self._model
        if len(model.initial) > 1 or self._prop.parts:
            return None
        columns = {variable: model.layout.column(variable, model.initial) for variable in model.layout.variables}
        return ex.substitute(condition, {ex.var(each): ex.const(column.item()) for each, column in columns.items()})

    def _from_its_start(self, reason: str) -> str:
        return f"from one of the initial states, {reason}" if self._is_of_some_start else reason

    def _attained(self, by_all: str, by_some_scheduler: str) -> str:
        """Picks the wording that is true of the property's direction."""
        return self._from_its_start(by_some_scheduler if self._is_of_some_scheduler else by_all)

    def _attained_as_time_passes(self, by_all: str, by_some_scheduler: str) -> str:
        """The same, for a question that rules out choices which may trap a run in instant states."""
        if self._model.type == "ma" and self._model.has_choices:
            by_all += ", if the scheduler lets time pass"
        return self._attained(by_all, by_some_scheduler)

    def _no_path(self, safe: Expr = TRUE) -> str:
        if self._prop.measure.data().goal is FALSE:
            return f"no reachable state has {self._goal}: the constants and the ranges of the variables rule it out"
        if safe is TRUE:
            return f"no reachable state has {self._goal}"
        return (
            f"no state with {self._goal} can be reached through states with {safe_text(self._model, self._prop, safe)}"
        )

    def _no_time_in(self, condition: Expr) -> str | None:
        """Why no run ever waits in a state with the property's condition."""
        where = self._searched(_where_it_holds, condition)
        if where == "instant":
            return f"only instant states have {self._goal}, and no time passes in them"
        return self._no_path() if where else None

    def _zero_in_a_window(self, until: Until) -> str | None:
        if until.start == until.end:
            return self._no_time_in(until.goal)
        return self._no_path() if self._searched(_where_it_holds, until.goal) == "nowhere" else None

    def _zero_until(self, until: Until) -> str | None:
        if until.goal is FALSE:
            return self._no_path()
        if until.start is not None:
            return self._zero_in_a_window(until)
        if self._at_the_start(until.safe) is FALSE:
            return f"the initial state has neither {safe_text(self._model, self._prop, until.safe)} nor {self._goal}"
        if until.end == 0:
            return f"the time bound is 0, so {self._goal} counts only before any time has passed"
        if not self._is_of_some_scheduler:
            return self._from_its_start(self._no_path(until.safe))
        finding = self._searched(_how_it_is_avoided, until.goal, until.safe)
        if finding and finding.is_out_of_reach:
            return self._no_path(until.safe)
        reason = f"a scheduler can avoid {self._goal}"
        if until.safe is not TRUE:
            reason += f" for as long as {safe_text(self._model, self._prop, until.safe)} holds"
        if finding and finding.miss:
            reason += f": it chooses {finding.miss.action or 'so'} in state ({finding.state})"
        return self._from_its_start(reason)

    def _certain_violation(self, until: Until) -> str | None:
        """Why the path that the property negates has the probability 1."""
        if until.start is not None:
            return None
        if self._at_the_start(until.goal) is TRUE:
            return f"the initial state has {self._goal}"
        when = "" if until.end == math.inf else ", before any time has passed"
        return self._attained(
            f"runs reach {self._goal} with probability 1{when}",
            f"a scheduler can reach {self._goal} with probability 1{when}",
        )

    def _zero_share(self, condition: Expr) -> str:
        return self._no_time_in(condition) or self._attained_as_time_passes(
            f"sooner or later, a run spends no more time in the states with {self._goal}",
            f"a scheduler can spend no time in the states with {self._goal}, in the long run",
        )

    def _reward_of_no_waiting_state(self, reward: Reward) -> str | None:
        if reward.of_state is None or not reward.is_of_states_alone:
            return None
        is_earning = ex.apply("!=", reward.of_state, NOTHING)
        where = "nowhere" if is_earning is FALSE else self._searched(_where_it_holds, is_earning)
        if where == "instant":
            return f'only instant states have reward "{reward.name}", and no time passes in them'
        return f'reward "{reward.name}" is 0 in every reachable state' if where else None

    def _nothing_earned(self, reward: Reward) -> str | None:
        """Why the reward is 0, if no gains and losses can have cancelled."""
        measure = self._prop.measure
        name = f'reward "{reward.name}"'
        if isinstance(measure, RewardAt):
            if state_reward_range(self._model, reward)[0] < 0:
                return None
            return self._attained_as_time_passes(
                f"{name} is 0 in every state that a run can wait in at that time",
                f"a scheduler can keep a run from waiting in a state with {name} at that time",
            )
        if isinstance(measure, LongRun) or reward_rate_range(self._model, reward)[0] < 0:
            return None
        attained = self._attained_as_time_passes
        span = " at time 0" if measure.end == 0 else ""
        if isinstance(measure, RewardUntil):
            attained = self._attained
            span = f" before it reaches {self._goal}"
        return attained(
            f"no run earns any of {name}{span}", f"a scheduler can keep a run from earning any of {name}{span}"
        )

    def _earns_only_over_time(self, reward: Reward) -> bool:
        return self._model.type != "ma" or all(map(math.isfinite, reward_rate_range(self._model, reward)))

    def _zero_reward(self, reward: Reward) -> str | None:
        measure = self._prop.measure
        if isinstance(measure, RewardUpTo) and measure.end == 0 and self._earns_only_over_time(reward):
            return "the time bound is 0"
        if isinstance(measure, RewardUntil) and self._at_the_start(measure.goal) is TRUE:
            return f"the initial state has {self._goal}"
        if reward.name != ELAPSED_TIME.name:
            return self._reward_of_no_waiting_state(reward) or self._nothing_earned(reward)
        if not isinstance(measure, RewardUntil):
            return None
        return self._attained(
            f"runs reach {self._goal} before any time has passed",
            f"a scheduler can reach {self._goal} before any time has passed",
        )

    def for_zero(self) -> str | None:
        measure = self._prop.measure
        if isinstance(measure, Until):
            return self._certain_violation(measure) if self._prop.is_negated else self._zero_until(measure)
        if self._prop.is_negated:
            return None
        if isinstance(measure, Next):
            return self._attained(
                f"no first transition leads to {self._goal}",
                f"a scheduler can avoid {self._goal} in the first transition",
            )
        if isinstance(measure, LongRun) and measure.value is not None:
            return self._zero_share(measure.value) if measure.is_share else None
        return self._zero_reward(measure.reward) if measure.reward else None

    def _missed_goal(self, goal: Expr) -> str:
        if goal is FALSE:
            return self._no_path()
        is_of_every_scheduler = self._model.has_choices and not self._is_of_some_scheduler
        finding = self._searched(_how_it_is_missed, goal, is_of_every_scheduler)
        if finding and finding.is_out_of_reach:
            return self._no_path()
        if finding and finding.miss and finding.miss.kind == "choice":
            beginning = f", beginning with {finding.miss.action}" if finding.miss.action else ""
            return f"a scheduler can avoid {self._goal} for ever from state ({finding.state}){beginning}"
        reason = f"{self._goal} may be missed"
        if self._model.has_choices:
            reason += " under every scheduler" if is_of_every_scheduler else " under some scheduler"
        if not (finding and finding.miss):
            return reason
        if finding.miss.kind == "deadlock":
            return f"{reason}: a run can end in the deadlock ({finding.state})"
        return f"{reason}: a run can get to state ({finding.state}), from which no path leads there"

    def for_infinity(self) -> str | None:
        measure = self._prop.measure
        if isinstance(measure, RewardUntil):
            return self._missed_goal(measure.goal)
        if isinstance(measure, RewardInTotal):
            earning = f'earning reward "{measure.reward.name}" for ever'
            return self._attained(f"a run may go on {earning}", f"a scheduler can let a run go on {earning}")
        return None


def reason_for(
    model: ModelDefinition, formula: Formula, value: float, explored: int, findings: dict[Hashable, Any]
) -> str | None:
    """The note for a formula whose value is sure to be 0 or infinite.

    `explored` is how many states that has taken. `findings` keeps what the searches of this model have found.
    """
    prop = plain_operator(model, formula)
    if prop is None:
        return None
    reasoning = _Reasoning(model, prop, value, explored, findings)
    reason = reasoning.for_zero() if value == 0 else reasoning.for_infinity()
    under = ", under this policy," if model.policy else ""
    return reason and f"the value is {'0' if value == 0 else 'infinite'} because{under} {reason}"
