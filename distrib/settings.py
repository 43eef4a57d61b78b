"""What the coordinator and the workers are told. `jobs.options` checks the values."""

from dataclasses import dataclass, field

from subreach.runtime.machine import usable_cores
from subreach.solver.algorithms.integrator import Integrator
from subreach.solver.algorithms.plugin import CustomSolver
from subreach.solver.submodel.automaton import Semantics


@dataclass(frozen=True)
class Placement:
    """Where the work runs."""

    workers: int | None = None
    address: str | None = None
    threads: int | None = None

    @property
    def thread_count(self) -> int:
        return self.threads or usable_cores()


@dataclass(frozen=True)
class CheckSettings(Placement):
    """How a probability is bounded."""

    epsilon: float = 1e-4
    relative: bool = False
    semantics: Semantics = "early"
    solver: str | CustomSolver = "adaptive"
    explore: str = "auto"
    fringe: str = "auto"
    solve_on: str = "auto"
    nsim: int | None = None
    seed: int = 0
    max_states: int | None = None
    # Whether the scheduler will be written out. Workers otherwise send none. It is no keyword or flag.
    keeps_scheduler: bool = field(default=False, metadata={"is_internal": True})
    # Tests force an integrator with this. It is no keyword or flag.
    integrator: type[Integrator] | None = field(default=None, metadata={"is_internal": True})
