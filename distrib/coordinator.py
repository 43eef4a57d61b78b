"""The round loop, Algorithm 1 of the paper: explore, solve both sub-models, and repeat until their bounds meet."""

from dataclasses import dataclass, replace

import numpy as np

from subreach.explore.graph import Graph
from subreach.explore.simulation.sampling import SamplingTask
from subreach.explore.strategies import STRATEGIES, ExplorationRound
from subreach.model import rows as row_tools
from subreach.model.generator.keys import indices_by_partition
from subreach.model.generator.next_state import NextStateGenerator
from subreach.model.language.properties import Property
from subreach.model.rows import Rows
from subreach.runtime.arrays import Keys
from subreach.runtime.monitor import RunMonitor, Stop
from subreach.runtime.progress import Progress
from subreach.solver.interface import MOST_JUMPS, Bounds, Query
from subreach.solver.registry import find_solver
from subreach.solver.solved import SolvedSubModel
from subreach.solver.submodel.assembly import assemble
from subreach.solver.submodel.qualitative import qualitative_bounds

from .checkpoint import Checkpoint, RunState
from .pool import Batches, Pool, Task
from .precision import Step, StoppingCriterion
from .settings import Method
from .workers import PARTITIONS

STEPS_PER_BATCH = 1_500_000
_QUALITATIVE_JUMPS = 1e5  # where the graph gives the verdict, the bounds are not worth a long solve
# Peak bytes in a round, for the graph, the sub-model and the solver's vectors together.
_BYTES_PER_STATE, _BYTES_PER_WORD, _BYTES_PER_BRANCH = 200, 16, 48


@dataclass(frozen=True)
class LastSolve:
    """The last solve that finished."""

    graph: Graph  # it may have grown since
    solved: SolvedSubModel
    explored: int
    seconds: float


class Coordinator:
    graph: Graph

    def __init__(self, prop: Property, options: Method, monitor: RunMonitor) -> None:
        self.prop, self.options, self.monitor = prop, options, monitor
        self.criterion = StoppingCriterion(options.epsilon, options.relative, prop.threshold)
        self.run_state = RunState()
        self.last_solve: LastSolve | None = None
        self.reached = Progress("round", 0.0)  # the last bounds, and the round that gave them
        self.verdict = self.criterion.verdict(Bounds(0.0, 1.0))
        self._solver = find_solver(options.solver)

    def _aim(self) -> float:
        last = self.run_state.history[-1] if self.run_state.history else Progress("round", 0.0)
        return self.criterion.aim(Bounds(last.lower, last.upper))

    def _sample(self, pool: Pool, sampling: SamplingTask, runs: int) -> tuple[Rows, int]:
        self.monitor.enter("sampling")
        published = pool.publish(sampling)
        batches = Batches(runs, pool.workers, STEPS_PER_BATCH // sampling.max_path_length, STEPS_PER_BATCH)
        found, cut_short = [], 0
        for sample_result in pool.run("sampler", "sample", (Task((published, *batch)) for batch in batches)):
            batches.measured(sample_result.runs, sample_result.steps + sample_result.runs)
            found.append(sample_result.keys)
            cut_short += sample_result.cut_short
        self.monitor.enter("merging")
        keys = np.concatenate(found)
        by_partition = enumerate(indices_by_partition(keys, PARTITIONS))
        merged = list(pool.run("shard", "merge", (Task((keys[at],), p) for p, at in by_partition if len(at))))
        rows = row_tools.concatenate(merged) if merged else self.graph.generator.expand(keys)
        self.monitor.enter("exploring")
        return row_tools.take(rows, row_tools.key_order(rows.keys)), cut_short

    def _states_that_fit(self) -> int:
        """How many states could be explored and still solved in the memory that is left."""
        graph = self.graph
        branches = len(graph.automaton.target) / graph.explored if graph.explored else 8
        per_state = _BYTES_PER_STATE + _BYTES_PER_WORD * graph.generator.words + _BYTES_PER_BRANCH * branches
        # Of that peak, the states so far hold about half already.
        return int(graph.explored / 2 + self.monitor.free_memory() / per_state)

    def _explore(self, pool: Pool) -> None:
        graph, options = self.graph, self.options
        fitting = self._states_that_fit()
        if graph.fringe and graph.explored >= (options.max_states or 1 << 62):
            raise Stop("state limit")
        if graph.fringe and fitting <= 1.1 * graph.explored:
            raise Stop("memory limit")
        self.monitor.enter("exploring")
        pool.refresh()
        current = ExplorationRound(
            graph,
            self.run_state.exploration,
            self.last_solve.solved if self.last_solve else None,
            self.prop.time_bound,
            options.semantics == "late",
            options.seed,
            options.nsim,
            self._aim(),
            min(fitting, options.max_states or fitting),
            lambda sampling, runs: self._sample(pool, sampling, runs),
            lambda: self.monitor.poll_explored(graph.explored),
        )
        # Sampling would never find a path that decides a qualitative verdict by being possible at all.
        STRATEGIES["auto" if self.criterion.is_qualitative and options.explore != "full" else options.explore](current)

    def _solve(self) -> Step:
        """Solves the explored states, more and more finely for as long as that is what helps."""
        graph, monitor, tuning, time_bound = self.graph, self.monitor, self.run_state.tuning, self.prop.time_bound
        monitor.enter("assembling")
        monitor.update(round=self.run_state.round, explored=graph.explored)
        monitor.poll()
        maximise = self.prop.direction == "max"
        submodel, state_mapping = assemble(graph.automaton, graph.order(), maximise, self.options.semantics, time_bound)
        monitor.enter("solving")
        can_explore = len(submodel.fringe_transitions.row) > 0
        if not (can_explore or self.prop.threshold):
            tuning.precision = min(tuning.precision, 0.95 * self._aim())
        step: Step = "refine"
        while step == "refine":
            query = Query(time_bound, tuning.precision, tuning.scale, self._aim(), tuning.calibration)
            query = replace(
                query,
                threads=self.options.thread_count,
                poll=monitor.poll,
                relative_precision=self.criterion.relative_precision,
                most_jumps=_QUALITATIVE_JUMPS if self.criterion.is_qualitative else MOST_JUMPS,
            )
            started, solution = monitor.seconds, self._solver(submodel, query)
            solved = SolvedSubModel(submodel, state_mapping, query, solution)
            self.last_solve = LastSolve(graph, solved, graph.explored, monitor.seconds - started)
            monitor.update(lower=solution.interval.lower, upper=solution.interval.upper, done=None)
            if self.criterion.is_qualitative:
                self.verdict = self.criterion.verdict(qualitative_bounds(graph.automaton, maximise, time_bound))
                step = "done" if self.verdict is not None else "explore" if can_explore else "stuck"
            else:
                self.verdict = self.criterion.verdict(solution.interval)
                step = self.criterion.next_step(solution, tuning, can_explore)
            self.reached = replace(monitor.state, phase="round", seconds=monitor.seconds)
            self.run_state.history.append(self.reached)
            monitor.report("round")
        return step

    def prepare(self, generator: NextStateGenerator, initial: Keys, checkpoint: Checkpoint | None) -> None:
        if checkpoint:
            self.run_state, self.reached = checkpoint.saved_run_state()
            self.monitor.update(round=self.reached.round, lower=self.reached.lower, upper=self.reached.upper)
            self.verdict = self.criterion.verdict(Bounds(self.reached.lower, self.reached.upper))
        self.graph = Graph(generator, initial)
        if checkpoint and self.run_state.round:
            self.monitor.enter("resuming")
            checkpoint.restore_states(self.graph, self.monitor)

    def run(self, pool: Pool, checkpoint: Checkpoint | None) -> None:
        """Returns once the target is met. Raises Stop otherwise."""
        explored_already = self.run_state.round > 0
        while True:
            if not explored_already:
                self._explore(pool)
                self.run_state.round += 1
                if checkpoint:
                    self.monitor.enter("storing")
                    checkpoint.commit_round(self.graph, self.run_state, pool, self.reached)
            explored_already = False
            step = self._solve()
            if checkpoint:
                checkpoint.commit_bounds(self.reached)
            if step == "done":
                return
            if step == "stuck":
                raise Stop("precision limit")
