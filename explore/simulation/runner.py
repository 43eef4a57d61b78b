"""An experiment, and the runner that drives the simulation kernel through it on one thread."""

import time
import uuid
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from subreach.model.generator import frame as fr
from subreach.model.generator.next_state import NextStateGenerator
from subreach.model.generator.program import Program
from subreach.model.generator.race_compiler import RaceProgram
from subreach.runtime.arrays import Keys
from subreach.runtime.errors import InputError, UnsupportedError

from .payoff import GIVEN_UP, LoadedRewards, Payoff, RewardSource
from .racing import LoadedRace
from .runs import BAD_REWARD, ENDLESS_REWARD, OPEN_CHOICE, Runs, Simulation, advance
from .stepping import SimulationScheduler
from .traps import new_trap_search

RUNS_AT_ONCE = 16_384  # that are held in memory together
HOW_TO_CHOOSE = "say how to choose with --policy, such as --policy uniform, or with a --scheduler from check"
_CALL_SECONDS = 0.01  # of the kernel; its budget of steps grows until a call takes this long
_FIRST_BUDGET = 1000
_LISTED_ACTIONS = 5


@dataclass(frozen=True)
class Setup:
    """What a worker compiles and loads once for all experiments on an operator."""

    race: RaceProgram | None
    rewards: RewardSource
    distance: Program | None  # to the goal, if runs can be split by it
    scheduler: SimulationScheduler
    initial: Keys  # one key
    token: str = field(default_factory=lambda: uuid.uuid4().hex)  # by which a worker knows it again


class Level(NamedTuple):
    """One stage of splitting: `effort` runs try to come within `distance` of the goal."""

    distance: int
    effort: int
    haste: int = 0  # if positive, starts with more time left get more runs, as if they needed this many jumps


class Experiment(NamedTuple):
    """With a `Setup`, all that decides the value of each numbered run."""

    payoff: Payoff
    stream: int
    levels: tuple[Level, ...] = ()  # if there are any, a run stands for one repetition of splitting
    most_steps: int | None = None  # a plain run that takes more is given up


def _give_up_long_runs(runs: Runs, finished: int, most_steps: int) -> int:
    """Gives up the runs of more than `most_steps`. Returns how many runs are finished then.

    That includes those which the kernel has finished, so that it does not matter where it has paused.
    """
    is_too_long = runs.steps > most_steps
    runs.ending[is_too_long] = GIVEN_UP
    runs.steps[is_too_long] = most_steps
    return finished + 1 if finished < len(is_too_long) and is_too_long[finished] else finished


class Runner:
    """A setup, loaded for the thread that makes it."""

    def __init__(self, generator: NextStateGenerator, setup: Setup, payoff: Payoff) -> None:
        self.setup = setup
        self._generator = generator
        self._race = LoadedRace(setup.race, generator.words)
        self._rewards = LoadedRewards(setup.rewards)
        self._distance = NextStateGenerator(setup.distance) if setup.distance else None
        self._traps = new_trap_search(generator.words, payoff, setup.scheduler)
        self._budget = _FIRST_BUDGET

    def initial_distance(self) -> int:
        """How far the initial state is from the goal."""
        assert self._distance is not None
        return int(self._distance.evaluate(self.setup.initial[None]).item())

    def _open_choice(self, state: Keys) -> str:
        program = self._generator.program
        actions = [program.source.action_names[action] for action in self._generator.expand(state).action]
        named = [action for action in dict.fromkeys(actions) if action][:_LISTED_ACTIONS]
        among = f" among {', '.join(named)}" if len(named) > 1 else ""
        return f"the model has a choice{among} in state ({program.layout.describe(state[0])}); {HOW_TO_CHOOSE}"

    def _raise_if_stuck(self, runs: Runs, run: int) -> None:
        """Names what keeps a run from going on."""
        program = self._generator.program
        state = runs.state[run : run + 1]
        if runs.ending[run] == fr.FAULT:
            self._generator.checked(fr.FAULT)
        if runs.ending[run] == OPEN_CHOICE:
            raise InputError(self._open_choice(state), program.name)
        if runs.ending[run] == ENDLESS_REWARD:
            problem = f"rewards on an instant cycle are unsupported, and reward '{self.setup.rewards.name}' is earned"
            where = f"from state ({program.layout.describe(state[0])}), after which time never passes"
            raise UnsupportedError(f"{problem} {where}", program.name)
        if runs.ending[run] == BAD_REWARD:
            if self._rewards.evaluator:
                self._rewards.evaluator.evaluate(state)  # raises a fault of the expression
            where = f"in state ({program.layout.describe(state[0])})"
            raise InputError(f"reward '{self.setup.rewards.name}' must be finite, but is not {where}", program.name)

    def _simulation(self, payoff: Payoff) -> Simulation:
        return Simulation(
            frame=self._generator.frame,
            race=self._race.race,
            payoff=payoff,
            rewards=self._rewards.for_this_thread(),
            distance=self._distance.frame if self._distance else np.zeros(0, np.int64),
            scheduler=self.setup.scheduler,
            traps=self._traps,
        )

    def step(self, payoff: Payoff, run: Runs) -> None:
        """Takes a single run forward by one step, or ends it where it is."""
        advance(self._simulation(payoff), run, 0, 1)
        self._raise_if_stuck(run, 0)

    def advance(self, payoff: Payoff, runs: Runs, finished: int, deadline: float, most_steps: int | None = None) -> int:
        """Takes the runs after the `finished` ones forward until the deadline. Returns how many are finished then.

        A run that takes more than `most_steps` is given up.
        """
        simulation = self._simulation(payoff)
        while True:
            started = time.monotonic()
            finished = advance(simulation, runs, finished, self._budget)
            if finished < len(runs.ending):
                self._raise_if_stuck(runs, finished)
            if most_steps is not None:
                finished = _give_up_long_runs(runs, finished, most_steps)
            if finished == len(runs.ending):
                return finished
            now = time.monotonic()
            if now - started < _CALL_SECONDS:
                self._budget *= 2
            elif now - started > 4 * _CALL_SECONDS:
                self._budget = max(_FIRST_BUDGET, self._budget // 2)
            if now > deadline:
                return finished
