"""Compiles the solver's kernels in a second process, while a first run compiles those that explore."""

import atexit
import os
import subprocess
import sys
from functools import cache

import numpy as np

from subreach.model.rows import GOAL, INSTANT, TIMED, UNEXPLORED
from subreach.runtime.cache import cache_folder

from .interface import Query
from .registry import find_solver
from .solved import SolvedSubModel
from .submodel.assembly import assemble
from .submodel.automaton import Automaton
from .submodel.weights import encoded


@cache
def warm_solver_beside() -> None:
    environment = os.environ | {"SUBREACH_CACHE": str(cache_folder()), "PYTHONPATH": os.pathsep.join(sys.path)}
    quiet = subprocess.DEVNULL
    process = subprocess.Popen(
        [sys.executable, "-Pm", __name__], env=environment, stdin=quiet, stdout=quiet, stderr=quiet
    )
    atexit.register(process.wait)
    atexit.register(process.kill)


def _solve_a_small_model(first_choices: int) -> None:
    """The root chooses among two timed states, which lead to the goal and to the fringe."""
    kind = np.array([INSTANT, TIMED, TIMED, GOAL, UNEXPLORED], np.int8)
    first, end = np.array([[0, 2, 3, 0, 0], [first_choices, 3, 4, 0, 0]], np.int32)
    targets = np.array([1, 2, 3, 4, 3], np.int32)
    automaton = Automaton(kind, first, end, np.array([0, 1, 2, 4, 5]), targets, encoded(np.ones(5)))
    submodel, mapping = assemble(automaton, np.arange(5, dtype=np.int32), True, "early", 1.0)
    query = Query(1.0, 0.01)
    SolvedSubModel(submodel, mapping, query, find_solver()(submodel, query)).fringe_hits(0.1)


if __name__ == "__main__":
    _solve_a_small_model(first_choices=2)
    _solve_a_small_model(first_choices=1)
