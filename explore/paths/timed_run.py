"""Records one simulated run, by taking the simulation's own kernel forward a step at a time."""

from typing import NamedTuple

import numpy as np

from subreach.explore.keyset import key_address
from subreach.explore.simulation.fallback import fallback_choice
from subreach.explore.simulation.payoff import RUNNING, Payoff
from subreach.explore.simulation.runner import Runner, Setup
from subreach.explore.simulation.runs import new_runs
from subreach.explore.simulation.stepping import SimulationScheduler, choose
from subreach.model.generator import frame as fr
from subreach.model.generator.next_state import NextStateGenerator
from subreach.model.rows import CONTROLLED
from subreach.runtime.arrays import Array, Keys
from subreach.runtime.cancellation import poll
from subreach.runtime.jit import kernel

from .search import Way


class TimedRun(NamedTuple):
    way: Way
    times: list[float]  # of its steps
    ending: int  # RUNNING if it was cut off
    last_time: float  # when the run would have left its last state, unless it has ended on arriving there


@kernel
def _rank_taken(frame: Array, scheduler: SimulationScheduler, state: Keys, entered: float, left: float) -> int:
    """The scheduler's choice in a state that a run has entered and left at these times, or FAULT."""
    address = key_address(state, 0)
    is_lazy = False
    kind = fr.successors(frame, address, is_lazy)
    if kind == fr.FAULT:
        return fr.FAULT
    time = left if kind == CONTROLLED and scheduler.late else entered
    return choose(frame, scheduler, address, time, fallback_choice(frame, scheduler.fallback, address))


def record_run(generator: NextStateGenerator, setup: Setup, payoff: Payoff, stream: int, most_steps: int) -> TimedRun:
    """Simulates the first run of a stream, until it ends or has taken `most_steps`."""
    runner = Runner(generator, setup, payoff)
    run = new_runs(stream, first=0, state=setup.initial[None].copy(), time=np.zeros(1))
    states = [run.state.copy()]
    times = [0.0]
    ranks: list[int] = []
    while len(ranks) < most_steps:
        poll()
        runner.step(payoff, run)
        if run.ending[0] != RUNNING:
            break
        time = float(run.time[0])
        ranks.append(generator.checked(_rank_taken(generator.frame, setup.scheduler, states[-1], times[-1], time)))
        states.append(run.state.copy())
        times.append(time)
    way = Way(np.concatenate(states), np.array(ranks, np.int64))
    return TimedRun(way, times[1:], int(run.ending[0]), float(run.time[0]))
