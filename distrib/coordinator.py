"""The round loop, Algorithm 1 of the paper: explore, solve both sub-models, and repeat until their bounds meet.

The plan's objective knows the kind of question, and the state space knows where the states live. This loop knows
neither.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from subreach.explore.graph import Graph
from subreach.explore.objectives.interface import SubModels
from subreach.explore.reductions.interface import Lifting
from subreach.runtime.cancellation import Stop
from subreach.runtime.monitor import RunMonitor
from subreach.runtime.progress import Progress
from subreach.solver.interface import Bounds, Query
from subreach.solver.solved import Solved

from .checkpoint import RunState
from .plan import Plan
from .state_space import Outside, StateSpace
from .stopping import Decision, Step
from .team_solve import SolvedOnWorkers


@dataclass(frozen=True)
class LastSolve:
    """The last solve that finished."""

    graph_on_head: Graph | None  # it may have grown since
    solved: Solved
    seconds: float
    fringe: str  # how unexplored states were bounded
    lifting: Lifting
    outside: Outside | None  # if the lower bound counts on what a scheduler does in unexplored states

    @property
    def graph(self) -> Graph:
        """The states that the solve's policy is for. Of those on workers, the ones with a choice are gathered now."""
        if isinstance(self.solved, SolvedOnWorkers):
            return self.solved.gathered[0]
        assert self.graph_on_head
        return self.graph_on_head


class Coordinator:
    """Runs the rounds of one check. Whenever it is stopped, `reached` and `verdict` say what is known."""

    def __init__(self, plan: Plan, monitor: RunMonitor, earlier_times: Sequence[float] = ()) -> None:
        """`earlier_times` are shorter time bounds, rising, to get bounds for along the way."""
        self._plan = plan
        self._monitor = monitor
        self._earlier_times = earlier_times
        self.state = RunState(tuning=plan.first_tuning)
        self.last_solve: LastSolve | None = None
        self.start_from(Progress("round", 0.0, 0, 0, *plan.first_bounds))

    def start_from(self, reached: Progress) -> None:
        """Takes these bounds as known before any solve of this process."""
        self.reached = reached  # the last bounds, and the round that gave them
        self.verdict = self._plan.criterion.verdict(Bounds(reached.lower, reached.upper))
        self._monitor.update(round=reached.round, lower=reached.lower, upper=reached.upper)

    def run(self, space: StateSpace) -> None:
        """Explores and solves in turn, until the bounds have met. Raises Stop otherwise."""
        if self.state.round == 0:  # else a stored run goes on, whose last round is explored but not solved
            self._explore(space)
        while True:
            step = self._solve(space)
            space.commit_bounds(self.reached)
            if step == "done":
                return
            if step == "stuck":
                raise Stop("precision limit")
            self._explore(space)

    def _explore(self, space: StateSpace) -> None:
        """Adds the states that matter most under the last solution."""
        solved = self.last_solve.solved if self.last_solve else None
        space.explore(self.state.exploration, solved, self._aim)
        self.state.round += 1
        space.commit_round(self.state, self.reached)

    def _solve(self, space: StateSpace) -> Step:
        """Solves the two sub-models, more and more finely for as long as that is what helps."""
        self._monitor.update(round=self.state.round, explored=space.states.explored)
        submodels = space.assemble()
        self._monitor.enter("solving")
        self._skip_coarse_solves(submodels)
        while True:
            started = self._monitor.seconds
            solved = submodels.solve(self._query())
            seconds = self._monitor.seconds - started
            fringe = space.fringe_text(submodels, solved)
            self.last_solve = LastSolve(space.graph, solved, seconds, fringe, space.lifting, space.outside(solved))
            decision = self._plan.criterion.decide(submodels, solved.solution, self.state.tuning)
            self._announce(decision)
            if decision.step != "refine":
                return decision.step

    @property
    def _known(self) -> Bounds:
        """The bounds of the last solve. A resumed run has the same, so it asks the same of its solver."""
        if not self.state.history:
            return self._plan.bounds_to_aim_from
        return Bounds(self.state.history[-1].lower, self.state.history[-1].upper)

    @property
    def _aim(self) -> float:
        return self._plan.criterion.aim(self._known)

    def _skip_coarse_solves(self, submodels: SubModels) -> None:
        """Asks for the full precision at once if nothing is left to explore, unless a threshold may need less."""
        if not (submodels.can_explore or self._plan.prop.threshold):
            self.state.tuning.precision = min(self.state.tuning.precision, 0.95 * self._aim)

    def _query(self) -> Query:
        """What the next solve is asked."""
        plan = self._plan
        tuning = self.state.tuning
        return Query(
            time_bound=plan.prop.time_bound,
            precision=tuning.precision,
            scale=tuning.scale,
            final_precision=self._aim,
            calibration=tuning.calibration,
            earlier_times=self._earlier_times,
            threads=plan.settings.thread_count,
            relative_precision=plan.criterion.relative_precision,
            is_relative=plan.settings.relative,
            most_jumps=plan.criterion.most_jumps,
            known=self._known,
            integrator=plan.settings.integrator,
        )

    def _announce(self, decision: Decision) -> None:
        monitor = self._monitor
        monitor.update(lower=decision.answer.lower, upper=decision.answer.upper, done=None)
        self.verdict = decision.verdict
        self.reached = replace(monitor.state, phase="round", seconds=monitor.seconds)
        self.state.history.append(self.reached)
        monitor.report("round")
