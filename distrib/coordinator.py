"""The round loop, Algorithm 1 of the paper: explore, solve both sub-models, and repeat until their bounds meet."""

from dataclasses import dataclass, replace

import numpy as np

from subreach.explore.abstraction.bound import Abstraction, FringeBound
from subreach.explore.abstraction.influence import variables_without_influence, without_variables
from subreach.explore.graph import Graph
from subreach.explore.simulation.sampling import SamplingTask
from subreach.explore.strategies import STRATEGIES, ExplorationRound
from subreach.model.definition import ModelDefinition
from subreach.model.generator.keys import indices_by_partition
from subreach.model.generator.next_state import NextStateGenerator
from subreach.model.generator.program import compile_model
from subreach.model.language.properties import Property
from subreach.model.rows import sorted_keys
from subreach.runtime.arrays import Keys
from subreach.runtime.errors import StoreError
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
TRIVIAL_FRINGE, NO_FRINGE = "between 0 and 1", "none that matters"
_LARGE_GRAPH = 1_000_000  # states; from here on, memory is given back as soon as it can be
_SMALL_MODEL = 2_000  # states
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
    fringe: str  # how unexplored states were bounded


class Coordinator:
    graph: Graph
    _bound: FringeBound

    def __init__(self, prop: Property, options: Method, monitor: RunMonitor) -> None:
        self.prop, self.options, self.monitor = prop, options, monitor
        self.criterion = StoppingCriterion(options.epsilon, options.relative, prop.threshold)
        self.run_state = RunState()
        self.last_solve: LastSolve | None = None
        self.reached = Progress("round", 0.0)  # the last bounds, and the round that gave them
        self.verdict = self.criterion.verdict(Bounds(0.0, 1.0))
        self._solver = find_solver(options.solver)
        self._abstraction: Abstraction | None = None

    def _aim(self) -> float:
        last = self.run_state.history[-1] if self.run_state.history else Progress("round", 0.0)
        return self.criterion.aim(Bounds(last.lower, last.upper))

    def _sample(self, pool: Pool, sampling: SamplingTask, runs: int) -> tuple[Keys, int]:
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
        self.monitor.enter("exploring")
        return sorted_keys(np.concatenate([keys[:0], *merged])), cut_short

    def _states_that_fit(self) -> int:
        """How many states could be explored and still solved in the memory that is left."""
        graph = self.graph
        branches = len(graph.automaton.target) / graph.explored if graph.explored else 8
        per_state = _BYTES_PER_STATE + _BYTES_PER_WORD * graph.generator.words + _BYTES_PER_BRANCH * branches
        # Of that peak, the states so far hold about half already.
        return int(graph.explored / 2 + self.monitor.free_memory() / per_state)

    def _bound_the_fringe(self) -> None:
        options, graph = self.options, self.graph
        self.monitor.enter("bounding")
        query = Query(self.prop.time_bound, options.epsilon, threads=options.thread_count, poll=self.monitor.poll)
        # A stopped run gains from the bound however small it is, and simulations need it from the start.
        at_once = options.explore in ("uniform", "optimal") or graph.explored >= (options.max_states or 1 << 62)
        self._abstraction = self._bound.abstraction(graph, query, at_once)

    def _explore(self, pool: Pool) -> None:
        graph, options = self.graph, self.options
        fitting = self._states_that_fit()
        if graph.fringe and graph.explored >= (options.max_states or 1 << 62):
            raise Stop("state limit")
        if graph.fringe and fitting <= 1.1 * graph.explored:
            raise Stop("memory limit")
        if not self.last_solve:
            self._bound_the_fringe()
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
            self._abstraction.guide if self._abstraction else self._bound.no_guide,
        )
        # Sampling would never find a path that decides a qualitative verdict by being possible at all.
        STRATEGIES["auto" if self.criterion.is_qualitative and options.explore != "full" else options.explore](current)

    def _solve(self) -> Step:
        """Solves the explored states, more and more finely for as long as that is what helps."""
        graph, monitor, tuning, time_bound = self.graph, self.monitor, self.run_state.tuning, self.prop.time_bound
        monitor.update(round=self.run_state.round, explored=graph.explored)
        self._bound_the_fringe()
        monitor.enter("assembling")
        monitor.poll()
        maximise = self.prop.direction == "max"
        if graph.explored > _LARGE_GRAPH and not graph.fringe:
            graph.drop_index()
        values = self._abstraction.values(graph) if self._abstraction else None
        semantics = self.options.semantics
        submodel, state_mapping = assemble(graph.automaton, graph.order(), maximise, semantics, time_bound, values)
        if graph.explored > _LARGE_GRAPH and not (graph.fringe or self.criterion.is_qualitative):
            graph.drop_rows()
        monitor.enter("solving")
        can_explore = len(submodel.fringe_transitions.row) > 0
        if not (can_explore or self.prop.threshold):
            tuning.precision = min(tuning.precision, 0.95 * self._aim())
        fringe = self._abstraction.description if self._abstraction else TRIVIAL_FRINGE if can_explore else NO_FRINGE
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
            self.last_solve = LastSolve(graph, solved, graph.explored, monitor.seconds - started, fringe)
            monitor.update(lower=solution.interval.lower, upper=solution.interval.upper, done=None)
            if self.criterion.is_qualitative:
                automaton = values.without_hopeless_states(graph.automaton) if values else graph.automaton
                self.verdict = self.criterion.verdict(qualitative_bounds(automaton, maximise, time_bound))
                step = "done" if self.verdict is not None else "explore" if can_explore else "stuck"
            else:
                self.verdict = self.criterion.verdict(solution.interval)
                step = self.criterion.next_step(solution, tuning, can_explore)
            self.reached = replace(monitor.state, phase="round", seconds=monitor.seconds)
            self.run_state.history.append(self.reached)
            monitor.report("round")
        return step

    def _worth_dropping(self, model: ModelDefinition) -> list[str]:
        """A small model stays whole, so that all of its faults are found and its scheduler names whole states."""
        if self.options.fringe != "auto" or self.options.explore == "full":
            return []
        dropped = variables_without_influence(model, self.prop)
        if dropped:
            whole = Graph(NextStateGenerator(compile_model(model, self.prop.goal, self.prop.safe)), model.initial)
            whole.expand_breadth_first(min(_SMALL_MODEL, self.options.max_states or _SMALL_MODEL), self.monitor.poll)
        return dropped if dropped and whole.fringe else []

    def prepare(self, model: ModelDefinition, checkpoint: Checkpoint | None) -> None:
        if checkpoint:
            self.run_state, self.reached = checkpoint.saved_run_state()
            self.monitor.update(round=self.reached.round, lower=self.reached.lower, upper=self.reached.upper)
            self.verdict = self.criterion.verdict(Bounds(self.reached.lower, self.reached.upper))
        prop, options = self.prop, self.options
        if not self.run_state.round:
            self.run_state.dropped = self._worth_dropping(model)
        elif self.run_state.dropped and options.explore == "full":
            raise StoreError(
                "the stored run left out variables, so --explore full could not find every fault; choose another folder"
            )
        model = without_variables(model, self.run_state.dropped) if self.run_state.dropped else model
        # A solver of the user's may count on a model without choices staying one.
        self._bound = FringeBound(model, prop, enabled=options.fringe == "auto" and isinstance(options.solver, str))
        program = compile_model(model, prop.goal, prop.safe, distances=self._bound.distances)
        self.graph = Graph(NextStateGenerator(program), model.initial)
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
