"""Decides once what a check will use. It holds the rules on which setting works with which question."""

import math
from dataclasses import dataclass
from typing import Literal, cast

from subreach.explore.abstraction.bound import Sides
from subreach.explore.objectives.interface import Objective
from subreach.explore.objectives.registry import objective_class
from subreach.explore.reductions.interface import Reduction
from subreach.explore.reductions.registry import REDUCTIONS
from subreach.explore.strategies.breadth_first import breadth_first_in_rounds
from subreach.explore.strategies.closed_classes import says_little, towards_closed_classes
from subreach.explore.strategies.interface import Strategy
from subreach.explore.strategies.registry import STRATEGIES
from subreach.model.definition import ModelDefinition
from subreach.model.language.measures import Next, RewardAt, RewardUpTo, Until
from subreach.model.language.properties import Formula, Property
from subreach.runtime.errors import InputError, UnsupportedError
from subreach.solver.interface import Bounds
from subreach.solver.registry import find_solver
from subreach.solver.solved import Solved

from .pool import Role
from .settings import CheckSettings
from .stopping import SolverTuning, StoppingCriterion, criterion_for

SolveOn = Literal["head", "workers", "auto"]

_LARGE_MODEL = 400_000  # states; fewer are explored too soon for a warning to help
_NEAR_THE_LIMIT = 8  # times the explored states
_WIDEST_SAMPLED_RANGE = 2.0**52
_NO_FINITE_FRINGE = "what an unexplored state can earn has no finite bound, so states are explored breadth-first"
_NEEDS_ALL_STATES = 'the whole model is needed: a filter picks among all reachable states, unless it is over "init"'
_NO_TABLE = "only the adaptive solver lists states, so this is the result of the start alone"
_STAYS_ON_THE_HEAD = (
    "solving on the head: the workers solve only the value of one operator with a time bound, from the initial states"
)


@dataclass(frozen=True)
class Plan:
    """How one property is checked."""

    prop: Property
    settings: CheckSettings
    objective: Objective
    criterion: StoppingCriterion
    strategy: Strategy
    reductions: tuple[type[Reduction], ...]  # those that a new run tries, in order
    fringe_sides: Sides  # those that an abstraction bounds, where that is worth its cost
    solve_on: SolveOn
    notes: tuple[str, ...]  # for the result

    @property
    def explores_everything(self) -> bool:
        return self.strategy is STRATEGIES["full"]

    @property
    def samples_from_the_start(self) -> bool:
        return self.settings.explore in ("uniform", "optimal")

    @property
    def first_roles(self) -> tuple[Role, ...]:
        """The workers that are needed from the start."""
        if self.solve_on == "workers":
            return ("block",)
        return () if self.explores_everything else ("sampler", "shard")

    @property
    def first_bounds(self) -> Bounds:
        """What is known of the answer before any state is explored."""
        return self.objective.limits_of_result

    @property
    def bounds_to_aim_from(self) -> Bounds:
        """What the first solve takes the answer to be. The limits of a reward are often far from its value."""
        return Bounds(0.0, 1.0 if self.prop.is_probability else math.inf)

    @property
    def trivial_fringe_text(self) -> str:
        """What an unexplored state is worth where nothing more is known of it, in words."""
        lower, upper = self.objective.limits
        return f"unexplored states may be worth anything between {lower:g} and {upper:g}"

    @property
    def first_tuning(self) -> SolverTuning:
        return SolverTuning() if self.prop.is_probability else SolverTuning.for_unknown_size()

    @property
    def remark_on_a_fringe(self) -> str | None:
        """What the user is told as soon as a round has left states unexplored."""
        return _NEEDS_ALL_STATES if self.prop.is_checked_by_state and self.prop.filters_all_states else None

    def remark_on_workers(self, *, has_workers: bool) -> str | None:
        """Refuses to solve on workers that are not there, and says so if those that are there will not solve."""
        if self.settings.solve_on != "workers":
            return None
        if not has_workers:
            raise InputError("there are no workers to solve on; give --workers or --address")
        return _STAYS_ON_THE_HEAD if self.solve_on == "head" else None

    def warning_of_size(self, solved: Solved, explored: int, room: int) -> str | None:
        """Says so if the whole model seems to be needed, and may have more states than there is `room` for."""
        objective = self.objective
        if not (objective.needs_closed_classes and says_little(solved, objective.limits)):
            return None
        if explored < min(_LARGE_MODEL, room // _NEAR_THE_LIMIT) or objective.model.layout.most_states <= room:
            return None
        return (
            f"this long-run average may need every state: {explored:,} say next to nothing, and about {room:,} fit. "
            "If the model has more, `subreach simulate` estimates the value"
        )


def _has_finite_fringe(objective: Objective) -> bool:
    return objective.limits.width < math.inf


def _objective_class(prop: Property) -> type[Objective]:
    if prop.is_checked_by_state:
        from subreach.explore.nesting.objective import NestedFormula  # it loads every other objective

        return NestedFormula
    return objective_class(prop)


def _criterion(prop: Property, settings: CheckSettings) -> StoppingCriterion:
    criterion = criterion_for(prop, settings)
    if prop.is_checked_by_state:
        from .nested_stopping import NestedCriterion

        return NestedCriterion(criterion.epsilon, criterion.relative, criterion.threshold)
    return criterion


def _strategy(prop: Property, settings: CheckSettings, objective: Objective) -> Strategy:
    if settings.explore == "full":
        return STRATEGIES["full"]
    if prop.is_checked_by_state:
        # An inner operator looks ahead from every state, and so beyond where the outer one's runs are likely to go.
        return breadth_first_in_rounds
    if prop.is_by_start and prop.filter and prop.filter.states is not None:
        return STRATEGIES["full"]  # finding the filter's states has shown that the whole model fits
    if not _has_finite_fringe(objective):
        return breadth_first_in_rounds
    if objective.needs_closed_classes:
        return towards_closed_classes(objective.limits)
    if prop.is_qualitative or prop.is_by_start:
        # Sampling would miss a path that decides a verdict by being possible at all, and follows only one start.
        return STRATEGIES["auto"]
    if isinstance(prop.measure, Next):
        return STRATEGIES["auto"]  # its first round has the starts, and nothing else matters
    if objective.limits.width > _WIDEST_SAMPLED_RANGE:
        return STRATEGIES["auto"]  # states can then matter that are too unlikely for any run to find
    return STRATEGIES[settings.explore]


def _reductions(prop: Property, settings: CheckSettings, *, is_stored: bool) -> tuple[type[Reduction], ...]:
    def is_allowed(kind: type[Reduction]) -> bool:
        if is_stored and not kind.can_be_stored:
            return False
        if settings.explore == "full" and kind.changes_the_states:
            return False  # the user wants every state, and every fault in one
        return all(map(kind.preserves, prop.with_all_inner))

    if prop.is_checked_by_state and any(operator.filter for operator in prop.with_all_inner):
        return ()  # its filters pick among the explored states, which must then be the model's own
    return tuple(filter(is_allowed, REDUCTIONS)) if settings.fringe == "auto" else ()


def _fringe_sides(model: ModelDefinition, prop: Property, settings: CheckSettings) -> Sides:
    if settings.fringe != "auto" or prop.is_by_start or prop.parts:
        return Sides.NEITHER
    if isinstance(prop.measure, RewardAt | RewardUpTo):
        return Sides.SUM_OF_TERMS
    if prop.measure.window_start is not None and prop.time_bound < math.inf:
        # A run may leave the goal again before the window opens, so reaching it gives no lower bound.
        return Sides.NEITHER if prop.is_negated or prop.is_qualitative else Sides.ABOVE
    if not prop.is_time_bounded_reachability:
        return Sides.NEITHER
    if not isinstance(settings.solver, str):
        return Sides.NEITHER  # the abstraction adds choices, and a user's solver may count on a model without any
    if prop.is_qualitative:
        return Sides.ABOVE  # the graph decides, and a lower bound leaves that as it is
    is_free_to_choose = prop.maximises and model.policy is None
    return Sides.BOTH_WITH_A_FALLBACK if is_free_to_choose else Sides.BOTH


def _place_to_solve(prop: Property, settings: CheckSettings) -> SolveOn:
    is_timed = isinstance(prop.measure, Until | RewardAt | RewardUpTo) and prop.time_bound < math.inf
    if not is_timed or settings.solver != "adaptive":
        return "head"
    if prop.is_qualitative or prop.is_checked_by_state or prop.over_starts == "count":
        return "head"  # these compare the values of single states with a threshold
    if prop.filter and prop.filter.states is not None:
        return "head"  # finding the filter's states has shown that the whole model fits there
    return cast(SolveOn, settings.solve_on)


def make_plan(model: ModelDefinition, prop: Property, settings: CheckSettings, *, is_stored: bool) -> Plan:
    """Decides how to check a property. Raises UnsupportedError if these settings cannot answer it."""
    notes = []
    if settings.solver != "adaptive" and prop.filter_function == "print":
        prop = prop.without_table()
        notes.append(_NO_TABLE)
    kind = _objective_class(prop)
    if settings.solver != "adaptive" and not prop.is_time_bounded_reachability:
        raise UnsupportedError("only the adaptive solver answers more than time-bounded reachability")
    objective = kind(model, prop, settings.semantics, find_solver(settings.solver))
    if not _has_finite_fringe(objective) and prop.measure.needs_runs and not prop.is_checked_by_state:
        notes.append(_NO_FINITE_FRINGE)
    return Plan(
        prop=prop,
        settings=settings,
        objective=objective,
        criterion=_criterion(prop, settings),
        strategy=_strategy(prop, settings, objective),
        reductions=_reductions(prop, settings, is_stored=is_stored),
        fringe_sides=_fringe_sides(model, prop, settings),
        solve_on=_place_to_solve(prop, settings),
        notes=tuple(notes),
    )


def has_curve(formula: Formula) -> bool:
    """Whether the states of one run also give bounds for every shorter time bound."""
    return isinstance(formula, Property) and formula.is_time_bounded_reachability


def answers_shorter_time_bounds(formula: Formula, settings: CheckSettings, *, is_stored: bool) -> bool:
    """Whether one run can meet its precision at several time bounds at once."""
    if not (isinstance(formula, Property) and has_curve(formula)):
        return False
    return settings.solver == "adaptive" and not (formula.is_qualitative or is_stored)


def require_reducible(formula: Formula) -> Property:
    """Refuses a property that the greedy search for a smallest sub-model cannot take."""
    if isinstance(formula, Property):
        formula = formula.without_table()
    is_from_the_start = isinstance(formula, Property) and not (formula.filter and formula.filter.states)
    if not (isinstance(formula, Property) and has_curve(formula) and is_from_the_start) or formula.is_negated:
        raise UnsupportedError("a reduction is only for time-bounded reachability from the initial states")
    if formula.threshold:
        raise InputError("a reduction needs a property that asks for a value, such as Pmax=?")
    return formula
