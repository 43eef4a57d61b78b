"""The explored states of one run: how they grow, where they are solved, and how they are stored."""

from typing import NamedTuple

from subreach.explore.abstraction.abstraction import Abstraction
from subreach.explore.graph import NEVER, ExploredSet, Graph
from subreach.explore.objectives.interface import SubModels
from subreach.explore.strategies.interface import ExplorationState, Round
from subreach.runtime.arrays import Indices
from subreach.runtime.cancellation import Stop, poll
from subreach.runtime.monitor import RunMonitor
from subreach.runtime.progress import Progress
from subreach.solver.interface import Bounds, Query
from subreach.solver.schedulers.fallback import Fallback
from subreach.solver.solved import Solved

from .checkpoint import Checkpoint, RunState
from .places import OnHead, OnWorkers, Place
from .plan import Plan
from .pool import Cluster, Pool
from .preparation import PreparedModel
from .team_solve import SolvedOnWorkers

_LEAST_GROWTH = 1.1  # a round that could not even grow by this factor is not worth its solve
_LONGEST_TIME = 1e100  # stands for no time bound, in what steers exploration


class Outside(NamedTuple):
    """What a scheduler must do in the states that a solve left unexplored, even if they have been explored since."""

    fallback: Fallback
    states: Indices  # those of the graph, at the time


class StateSpace:
    """The states start on the head. Where the plan allows it, they move to the workers once that is better."""

    def __init__(
        self, plan: Plan, prepared: PreparedModel, pool: Pool, checkpoint: Checkpoint | None, monitor: RunMonitor
    ) -> None:
        """A checkpoint that holds states gives them back."""
        self.lifting = prepared.reduced.lifting
        self._plan = plan
        self._prepared = prepared
        self._checkpoint = checkpoint
        self._monitor = monitor
        self._max_states = plan.settings.max_states or NEVER
        self._abstraction: Abstraction | None = None
        self._has_warned = False
        assert prepared.shared.graph
        self._place: Place = OnHead(plan, prepared, prepared.shared.graph, pool, monitor)
        self._larger_place: OnWorkers | None = None  # where the states can still move to
        monitor.remark(plan.remark_on_workers(has_workers=isinstance(pool, Cluster)))
        if isinstance(pool, Cluster) and plan.solve_on != "head":
            self._larger_place = OnWorkers(plan, prepared, pool, monitor)
            stored = checkpoint.stored_states if checkpoint else 0
            if plan.solve_on == "workers" or stored > self._place.states_that_fit():
                self._move()
            elif stored >= self._faster_from:
                self._move_if_possible()
        if checkpoint and checkpoint.has_rounds:
            monitor.enter("resuming")
            self._place.restore(checkpoint)

    @property
    def states(self) -> ExploredSet:
        return self._place.states

    @property
    def graph(self) -> Graph | None:
        """The states, while they are on the head."""
        return self._place.states if isinstance(self._place, OnHead) else None

    @property
    def _faster_from(self) -> int:
        """How many states are better off on the workers."""
        return self._larger_place.faster_from() if self._larger_place else NEVER

    def _move(self) -> None:
        """Moves the states to the workers, for good."""
        assert self._larger_place
        assert self.graph
        self._larger_place.take_over(self.graph, saved=self._checkpoint.stored_states if self._checkpoint else 0)
        self._place = self._larger_place
        self._larger_place = None
        self._prepared.shared.graph = None

    def _move_if_possible(self) -> bool:
        """Moves unless the cluster is busy, in which case the states stay for good. Returns whether it has moved."""
        assert self._larger_place
        if not self._larger_place.can_start():
            self._larger_place = None
            return False
        self._move()
        return True

    def _move_if_better(self) -> bool:
        """Moves if the workers are faster, or if a further round fits only there. Returns whether it has moved."""
        if self._larger_place is None:
            return False
        states = self.states
        needed = _LEAST_GROWTH * states.explored
        is_outgrown = self._place.states_that_fit() <= needed < self._larger_place.states_that_fit(like=states)
        is_better = (is_outgrown and states.fringe > 0) or states.explored >= self._faster_from
        return is_better and self._move_if_possible()

    def _present_limit(self) -> int:
        """How many states may be explored where they are now."""
        limit = min(self._place.states_that_fit(), self._max_states)
        return min(limit, self._faster_from) if self._plan.explores_everything else limit

    def _explored_limit(self) -> int:
        """How many states may be explored after this round. Raises Stop if that leaves no room for one."""
        if self.states.explored >= self._max_states:
            raise Stop("state limit")
        if self._place.states_that_fit() <= _LEAST_GROWTH * self.states.explored:
            raise Stop("memory limit")
        return self._present_limit()

    def _warn_of_size(self, solved: Solved, room: int) -> None:
        """Tells the user once, and only while the run goes on: its result has advice of its own."""
        warning = None if self._has_warned else self._plan.warning_of_size(solved, self.states.explored, room)
        if warning:
            self._has_warned = True
            self._monitor.report(warning)

    def _bound_the_fringe(self) -> None:
        settings = self._plan.settings
        self._monitor.enter("bounding")
        query = Query(self._plan.prop.time_bound, settings.epsilon, threads=settings.thread_count)
        # A stopped run gains from the bound however small it is, and simulations need it from the start.
        at_once = self._plan.samples_from_the_start or self.states.explored >= self._max_states
        self._abstraction = self._prepared.fringe_bound.abstraction(self.states, query, at_once=at_once)

    def _abstraction_in(self, solved: Solved | None) -> Abstraction | None:
        """The one that bounds the fringe in this solution, or that will in the first."""
        if isinstance(solved, SolvedOnWorkers):
            return self._abstraction if solved.uses_fringe_bound else None
        return self._abstraction if solved is None or self._plan.objective.uses_fringe_bound(solved) else None

    def explore(self, exploration: ExplorationState, solved: Solved | None, aim: float) -> None:
        """Lets the plan's strategy add states. `solved` is the last solution, and `aim` the width to reach."""
        if not self.states.fringe:
            return  # an earlier property has explored it all
        if self._move_if_better() and not self._plan.explores_everything:
            return  # the workers steer by a solution of their own
        limit = self._explored_limit()
        if solved is None:
            self._bound_the_fringe()
        else:
            self._warn_of_size(solved, room=limit)
        self._monitor.enter("exploring")
        plan = self._plan
        abstraction = self._abstraction_in(solved)
        current = Round(
            graph=self.states,
            exploration=exploration,
            solved=solved,
            time_bound=min(plan.prop.time_bound, _LONGEST_TIME),
            late=plan.settings.semantics == "late",
            seed=plan.settings.seed,
            nsim=plan.settings.nsim,
            aim=aim,
            is_relative=plan.settings.relative,
            explored_limit=limit,
            guide=abstraction.guide if abstraction else self._prepared.fringe_bound.no_guide,
        )
        self._place.explore(current, self._present_limit)
        del current  # or it would keep the head's graph alive
        is_cut_short = plan.explores_everything and self.states.fringe and self.states.explored < self._max_states
        was_cut_for_speed = self.states.explored >= self._faster_from
        if is_cut_short and (self._move_if_better() or was_cut_for_speed):
            self.explore(exploration, solved, aim)  # a solve of what fitted on the head would be wasted

    def assemble(self) -> SubModels:
        """Makes the lower and the upper sub-model of the states that are explored now."""
        self._bound_the_fringe()
        self._monitor.enter("assembling")
        if self.states.fringe:
            self._monitor.remark(self._plan.remark_on_a_fringe)
        poll()
        self._move_if_better()
        return self._place.assemble(self._abstraction, narrowest_aim=self._plan.criterion.aim(Bounds(0.0, 0.0)))

    def fringe_text(self, submodels: SubModels, solved: Solved) -> str:
        """How a solution of these sub-models has bounded the unexplored states, in words."""
        abstraction = self._abstraction_in(solved)
        description = abstraction and abstraction.description(self._plan.prop)
        if description:
            return description
        return self._plan.trivial_fringe_text if submodels.can_explore else "no unexplored state matters"

    def outside(self, solved: Solved) -> Outside | None:
        """What it takes, beside its own decisions, to achieve the solution that has just been found."""
        abstraction = self._abstraction_in(solved)
        if not (abstraction and abstraction.fallback):
            return None
        return Outside(abstraction.fallback, self._place.unexplored_states())

    def commit_round(self, state: RunState, reached: Progress) -> None:
        if self._checkpoint:
            self._monitor.enter("storing")
            self._place.commit_round(self._checkpoint, state, reached)

    def commit_bounds(self, reached: Progress) -> None:
        if self._checkpoint:
            self._checkpoint.commit_bounds(reached)
