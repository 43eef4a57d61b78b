"""The round loop, Algorithm 1 of the paper: explore, solve both sub-models, and repeat until their bounds meet."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from subreach.explore.abstraction.bound import Abstraction, FringeBound
from subreach.explore.abstraction.influence import variables_without_influence, without_variables
from subreach.explore.graph import Graph
from subreach.explore.strategies import STRATEGIES, ExplorationRound
from subreach.model.definition import ModelDefinition
from subreach.model.generator.next_state import NextStateGenerator
from subreach.model.generator.program import compile_model
from subreach.model.language.properties import Property
from subreach.runtime.errors import InputError, StoreError
from subreach.runtime.monitor import RunMonitor, Stop
from subreach.runtime.progress import Progress
from subreach.solver.interface import MOST_JUMPS, Bounds, Query
from subreach.solver.registry import find_solver
from subreach.solver.solved import Solved, SolvedSubModel
from subreach.solver.submodel.assembly import assemble
from subreach.solver.submodel.qualitative import qualitative_bounds

from .block import Whole
from .block_solver import BlockSolver
from .capacity import Capacity
from .checkpoint import Checkpoint, RunState
from .expansion import ShardedKeys
from .pool import Cluster, Pool, Role
from .precision import Step, StoppingCriterion
from .sampling import sample
from .settings import Method
from .workers import PARTITIONS, open_pool

TRIVIAL_FRINGE, NO_FRINGE = "between 0 and 1", "none that matters"
_LARGE_GRAPH = 1_000_000  # states; from here on, memory is given back as soon as it can be
_LEAST_GROWTH = 1.1  # a round that could not even add that is not worth its solve
_SMALL_MODEL = 2_000  # states
_QUALITATIVE_JUMPS = 1e5  # where the graph gives the verdict, the bounds are not worth a long solve


@dataclass(frozen=True)
class LastSolve:
    """The last solve that finished."""

    graph: Graph  # it may have grown since
    solved: Solved
    explored: int
    seconds: float
    fringe: str  # how unexplored states were bounded


class Coordinator:
    graph: Graph
    _bound: FringeBound
    _capacity: Capacity

    def __init__(self, prop: Property, options: Method, monitor: RunMonitor, keep_graph: bool = False) -> None:
        self._keep_graph, self._on_workers = keep_graph, False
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

    def _may_leave_head(self) -> bool:
        """Thresholds at 0 and 1 need the whole graph in one place."""
        options = self.options
        return options.solve_on != "head" and options.solver == "adaptive" and not self.criterion.is_qualitative

    def first_roles(self) -> tuple[Role, ...]:
        if self.options.solve_on == "workers" and self._may_leave_head():
            return "block", "shard"
        return ("shard",) if self.options.explore == "full" else ("sampler", "shard")

    def _move_to_workers(self) -> None:
        self._on_workers = True
        self.graph.drop_rows()

    def _states_that_fit(self, pool: Pool) -> int:
        """How many states could be explored and still solved in the memory that is left."""
        on_head = self._capacity.on_head()
        if not (isinstance(pool, Cluster) and self._may_leave_head()):
            return on_head
        on_workers = self._capacity.on_workers(pool)
        if on_head <= _LEAST_GROWTH * self.graph.explored < on_workers and not self._on_workers:
            self._move_to_workers()
            return self._capacity.on_workers(pool)
        return on_workers if self._on_workers else on_head

    def _bound_the_fringe(self) -> None:
        options, graph = self.options, self.graph
        self.monitor.enter("bounding")
        query = Query(self.prop.time_bound, options.epsilon, threads=options.thread_count, poll=self.monitor.poll)
        # A stopped run gains from the bound however small it is, and simulations need it from the start.
        at_once = options.explore in ("uniform", "optimal") or graph.explored >= (options.max_states or 1 << 62)
        self._abstraction = self._bound.abstraction(graph, query, at_once)

    def _explore(self, pool: Pool) -> None:
        graph, options = self.graph, self.options
        fitting = self._states_that_fit(pool)
        if graph.fringe and graph.explored >= (options.max_states or 1 << 62):
            raise Stop("state limit")
        if graph.fringe and fitting <= _LEAST_GROWTH * graph.explored:
            raise Stop("memory limit")
        if not self.last_solve:
            self._bound_the_fringe()
        self.monitor.enter("exploring")
        pool.reassign(pool.misplaced_partitions())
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
            partial(sample, pool, self.monitor),
            lambda: self.monitor.poll_explored(graph.explored),
            self._abstraction.guide if self._abstraction else self._bound.no_guide,
        )
        # Sampling would never find a path that decides a qualitative verdict by being possible at all.
        STRATEGIES["auto" if self.criterion.is_qualitative and options.explore != "full" else options.explore](current)

    def _assemble_on_head(self) -> tuple[Callable[[Query], Solved], bool]:
        graph, maximise = self.graph, self.prop.direction == "max"
        is_finished = graph.explored > _LARGE_GRAPH and not (graph.fringe or self._keep_graph)
        if is_finished:
            graph.close()
        values = self._abstraction.values(graph) if self._abstraction else None
        submodel, mapping = assemble(
            graph.automaton, graph.order(), maximise, self.options.semantics, self.prop.time_bound, values
        )
        if self.criterion.is_qualitative:
            automaton = values.without_hopeless_states(graph.automaton) if values else graph.automaton
            self.verdict = self.criterion.verdict(qualitative_bounds(automaton, maximise, self.prop.time_bound))
        if is_finished:
            graph.drop_rows()
        can_explore = len(submodel.fringe_transitions.row) > 0
        return lambda query: SolvedSubModel(submodel, mapping, query, self._solver(submodel, query)), can_explore

    def _assemble_on_workers(self, cluster: Cluster) -> tuple[Callable[[Query], Solved], bool]:
        graph, prop, options = self.graph, self.prop, self.options
        graph.drop_index()
        decides_on_entry, no_keys = self._is_ctmdp and options.semantics == "early", graph.keys[:0]
        question = (prop.direction == "max", options.semantics, decides_on_entry, prop.time_bound)
        whole = Whole(graph.initial, no_keys, no_keys, 0, *question, self._abstraction, self.monitor.memory_limit)
        reopen = partial(open_pool, graph.generator, options, RunMonitor(None, None, None), "block")
        solver = BlockSolver(cluster, graph, whole, reopen)
        return solver.solve, solver.can_explore

    def _solve(self, pool: Pool) -> Step:
        """Solves the explored states, more and more finely for as long as that is what helps."""
        graph, monitor, tuning, time_bound = self.graph, self.monitor, self.run_state.tuning, self.prop.time_bound
        monitor.update(round=self.run_state.round, explored=graph.explored)
        self._bound_the_fringe()
        monitor.enter("assembling")
        monitor.poll()
        if isinstance(pool, Cluster) and self._may_leave_head() and self._capacity.is_faster_on(pool, self.options):
            self._move_to_workers()
        if self._on_workers:
            assert isinstance(pool, Cluster)
            solve, can_explore = self._assemble_on_workers(pool)
        else:
            solve, can_explore = self._assemble_on_head()
        monitor.enter("solving")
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
            started, solved = monitor.seconds, solve(query)
            solution = solved.solution
            self.last_solve = LastSolve(graph, solved, graph.explored, monitor.seconds - started, fringe)
            monitor.update(lower=solution.interval.lower, upper=solution.interval.upper, done=None)
            if self.criterion.is_qualitative:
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
        self._capacity, self._is_ctmdp = Capacity(self.graph, self.monitor), model.type == "ctmdp"

    def _take_up(self, pool: Pool, checkpoint: Checkpoint | None) -> None:
        if isinstance(pool, Cluster):
            self.graph.shards = ShardedKeys(pool, PARTITIONS)
            stored = checkpoint.stored_states if checkpoint else 0
            if self._may_leave_head() and (self.options.solve_on == "workers" or stored > self._capacity.on_head()):
                self._move_to_workers()
        elif self.options.solve_on == "workers":
            raise InputError("there are no workers to solve on; give --workers or --address")
        if checkpoint and self.run_state.round:
            self.monitor.enter("resuming")
            checkpoint.restore_states(self.graph, self.monitor)

    def run(self, pool: Pool, checkpoint: Checkpoint | None) -> None:
        """Returns once the target is met. Raises Stop otherwise."""
        self._take_up(pool, checkpoint)
        explored_already = self.run_state.round > 0
        while True:
            if not explored_already:
                self._explore(pool)
                if self.options.explore == "full" and self.graph.fringe and not self._on_workers:
                    self._states_that_fit(pool)  # the head may be outgrown, and a solve now would be wasted
                    if self._on_workers and self.graph.explored < (self.options.max_states or 1 << 62):
                        continue
                self.run_state.round += 1
                if checkpoint:
                    self.monitor.enter("storing")
                    checkpoint.commit_round(self.graph, self.run_state, pool, self.reached)
            explored_already = False
            step = self._solve(pool)
            if checkpoint:
                checkpoint.commit_bounds(self.reached)
            if step == "done":
                return
            if step == "stuck":
                raise Stop("precision limit")
