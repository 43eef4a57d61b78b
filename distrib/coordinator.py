"""The round loop, Algorithm 1 of the paper: explore, solve both sub-models, and repeat until their bounds meet."""

from dataclasses import dataclass, replace

import numpy as np

from subreach.explore.graph import Graph
from subreach.explore.simulation.sampling import Plan
from subreach.explore.strategies import STRATEGIES, Round
from subreach.jobs.options import CheckOptions
from subreach.model import rows as row_tools
from subreach.model.generator.keys import indices_by_partition
from subreach.model.generator.next_state import Machine
from subreach.model.language.properties import Property
from subreach.model.layout import Array
from subreach.model.rows import Rows
from subreach.runtime.monitor import Stop, Watch
from subreach.runtime.progress import Progress
from subreach.solver.interface import MOST_JUMPS, Bounds, Query
from subreach.solver.registry import find_solver
from subreach.solver.solved import Solved
from subreach.solver.submodel.assembly import assemble
from subreach.solver.submodel.qualitative import qualitative_bounds

from .checkpoint import Checkpoint, Course
from .pool import Batches, Pool, Task
from .precision import Step, Target
from .workers import PARTITIONS, thread_count

STEPS_PER_BATCH = 1_500_000
_QUALITATIVE_JUMPS = 1e5  # where the graph gives the verdict, the bounds are not worth a long solve
# Peak bytes in a round, for the graph, the sub-model and the solver's vectors together.
_BYTES_PER_STATE, _BYTES_PER_WORD, _BYTES_PER_BRANCH = 200, 16, 48


@dataclass(frozen=True)
class Outcome:
    """The last solve that finished."""

    graph: Graph  # it may have grown since
    solved: Solved
    explored: int
    seconds: float


class Coordinator:
    graph: Graph

    def __init__(self, prop: Property, options: CheckOptions, watch: Watch) -> None:
        self.prop, self.options, self.watch = prop, options, watch
        self.target = Target(options.epsilon, options.relative, prop.threshold)
        self.course = Course()
        self.outcome: Outcome | None = None
        self.reached = Progress("round", 0.0)  # the last bounds, and the round that gave them
        self.verdict = self.target.verdict(Bounds(0.0, 1.0))
        self._solver = find_solver(options.solver)

    def _aim(self) -> float:
        last = self.course.history[-1] if self.course.history else Progress("round", 0.0)
        return self.target.aim(Bounds(last.lower, last.upper))

    def _sample(self, pool: Pool, plan: Plan, runs: int) -> tuple[Rows, int]:
        self.watch.enter("sampling")
        published = pool.publish(plan)
        batches = Batches(runs, pool.workers, STEPS_PER_BATCH // plan.patience, STEPS_PER_BATCH)
        found, cut_short = [], 0
        for harvest in pool.run("sampler", "sample", (Task((published, *batch)) for batch in batches)):
            batches.measured(harvest.runs, harvest.steps + harvest.runs)
            found.append(harvest.keys)
            cut_short += harvest.cut_short
        self.watch.enter("merging")
        keys = np.concatenate(found)
        by_partition = enumerate(indices_by_partition(keys, PARTITIONS))
        merged = list(pool.run("shard", "merge", (Task((keys[at],), p) for p, at in by_partition if len(at))))
        rows = row_tools.concatenate(merged) if merged else self.graph.machine.expand(keys)
        self.watch.enter("exploring")
        return row_tools.take(rows, row_tools.key_order(rows.keys)), cut_short

    def _states_that_fit(self) -> int:
        """How many states could be explored and still solved in the memory that is left."""
        graph = self.graph
        branches = len(graph.automaton.target) / graph.explored if graph.explored else 8
        per_state = _BYTES_PER_STATE + _BYTES_PER_WORD * graph.machine.words + _BYTES_PER_BRANCH * branches
        # Of that peak, the states so far hold about half already.
        return int(graph.explored / 2 + self.watch.free_memory() / per_state)

    def _explore(self, pool: Pool) -> None:
        graph, options = self.graph, self.options
        fitting = self._states_that_fit()
        if graph.fringe and graph.explored >= (options.max_states or 1 << 62):
            raise Stop("state limit")
        if graph.fringe and fitting <= 1.1 * graph.explored:
            raise Stop("memory limit")
        self.watch.enter("exploring")
        pool.refresh()
        current = Round(
            graph,
            self.course.habits,
            self.outcome.solved if self.outcome else None,
            self.prop.time_bound,
            options.semantics == "late",
            options.seed,
            options.nsim,
            self._aim(),
            min(fitting, options.max_states or fitting),
            lambda plan, runs: self._sample(pool, plan, runs),
            lambda: self.watch.poll_explored(graph.explored),
        )
        # Sampling would never find a path that decides a qualitative verdict by being possible at all.
        STRATEGIES["auto" if self.target.is_qualitative and options.explore != "full" else options.explore](current)

    def _solve(self) -> Step:
        """Solves the explored states, more and more finely for as long as that is what helps."""
        graph, watch, tuning, time_bound = self.graph, self.watch, self.course.tuning, self.prop.time_bound
        watch.enter("assembling")
        watch.update(round=self.course.round, explored=graph.explored)
        watch.poll()
        maximise = self.prop.direction == "max"
        submodel, origins = assemble(graph.automaton, graph.order(), maximise, self.options.semantics, time_bound)
        watch.enter("solving")
        can_explore = len(submodel.spill.row) > 0
        if not (can_explore or self.prop.threshold):
            tuning.precision = min(tuning.precision, 0.95 * self._aim())
        step: Step = "refine"
        while step == "refine":
            query = Query(time_bound, tuning.precision, tuning.scale, self._aim(), tuning.calibration)
            query = replace(
                query,
                threads=thread_count(self.options),
                poll=watch.poll,
                relative_precision=self.target.relative_precision,
                most_jumps=_QUALITATIVE_JUMPS if self.target.is_qualitative else MOST_JUMPS,
            )
            started, solution = watch.seconds, self._solver(submodel, query)
            solved = Solved(submodel, origins, query, solution)
            self.outcome = Outcome(graph, solved, graph.explored, watch.seconds - started)
            watch.update(lower=solution.interval.lower, upper=solution.interval.upper, done=None)
            if self.target.is_qualitative:
                self.verdict = self.target.verdict(qualitative_bounds(graph.automaton, maximise, time_bound))
                step = "done" if self.verdict is not None else "explore" if can_explore else "stuck"
            else:
                self.verdict = self.target.verdict(solution.interval)
                step = self.target.next_step(solution, tuning, can_explore)
            self.reached = replace(watch.state, phase="round", seconds=watch.seconds)
            self.course.history.append(self.reached)
            watch.report("round")
        return step

    def prepare(self, machine: Machine, initial: Array, checkpoint: Checkpoint | None) -> None:
        if checkpoint:
            self.course, self.reached = checkpoint.saved_course()
            self.watch.update(round=self.reached.round, lower=self.reached.lower, upper=self.reached.upper)
            self.verdict = self.target.verdict(Bounds(self.reached.lower, self.reached.upper))
        self.graph = Graph(machine, initial)
        if checkpoint and self.course.round:
            self.watch.enter("resuming")
            checkpoint.restore_states(self.graph, self.watch)

    def run(self, pool: Pool, checkpoint: Checkpoint | None) -> None:
        """Returns once the target is met. Raises Stop otherwise."""
        explored_already = self.course.round > 0
        while True:
            if not explored_already:
                self._explore(pool)
                self.course.round += 1
                if checkpoint:
                    self.watch.enter("storing")
                    checkpoint.commit_round(self.graph, self.course, pool, self.reached)
            explored_already = False
            step = self._solve()
            if checkpoint:
                checkpoint.commit_bounds(self.reached)
            if step == "done":
                return
            if step == "stuck":
                raise Stop("precision limit")
