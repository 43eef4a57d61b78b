"""`check` and `sweep`, with the files that they can write."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

from subreach.cli.output_files import OutputFiles
from subreach.jobs.check import load_and_check
from subreach.jobs.options import CheckKeywords, CheckOptions, from_keywords
from subreach.jobs.parameter_sweep import Point, name_text, point_of, swept_points
from subreach.jobs.result import Result
from subreach.model.definition import Model
from subreach.storage.loading import PathLike, files_of


def check(
    model: Model | PathLike,
    property: str | int | None = None,
    *,
    constants: Mapping[str, Any] | None = None,
    properties: PathLike | None = None,
    scheduler_out: PathLike | None = None,
    report: PathLike | None = None,
    **options: Unpack[CheckKeywords],
) -> Result:
    """Bounds the value of a property, such as the best probability of reaching a goal in time.

    A limit or Ctrl-C ends the run early. The bounds still hold, and the result's `stopped` says why.

    Args:
        model: A Model, or anything that `load` reads.
        constants, properties: As for `load`. A builder's Model takes constants too. One that only the formula
            uses needs no declaration.
        scheduler_out, report: Files to write the scheduler and an HTML report to.
        property: A formula, or the name or number of one. A model with a single or a default property needs none.
        epsilon: The width of the interval; 1e-4 unless given. With `relative`, as a share of the lower bound.
        semantics: "early" or "late": whether a CTMDP may change its action while it waits.
        policy: Makes every choice: rules such as "go1: q1; go2: q2", a file of them, or "uniform".
        solver: "adaptive", "unif", "discrete", or a function of a `Problem` and a width.
        explore: "auto", "uniform", "optimal" or "full". `nsim` caps the runs of a round; `seed` fixes their draws.
        fringe: "auto" bounds unexplored states from the model's structure, and "trivial" by 0 and 1.
        store: A folder or s3:// URI to commit each round to. `resume` continues the run that is there.
        solve_on: "head", "workers", or "auto" for the workers once the head is outgrown.
        time_limit, memory_limit, max_states: In seconds, GB and explored states.
        workers, address, threads: How many Ray workers, the cluster to join, and the threads of this process.
        progress: A function that is called with a `Progress` a few times a second.

    >>> result = subreach.check("polling", 'Pmax=? [F<=2 "one_empty"]', constants={"capacity": 8})
    >>> round(result.lower, 2), result.converged
    (0.72, True)
    """
    settings = replace(from_keywords(CheckOptions, options), keeps_scheduler=bool(scheduler_out))
    files = OutputFiles(scheduler_out, report)
    if scheduler_out or report:
        files.open(
            inputs=files_of(model, properties), store=settings.store, policy=settings.policy, has_several_points=False
        )
    result = replace(load_and_check(model, property, constants, properties, settings), name=name_text(property))
    files.add(point_of(result), in_detail=True)
    files.close()
    return result


def sweep(
    model: Model | PathLike,
    property: str | int | Sequence[str | int | None] | None = None,
    *,
    constants: Mapping[str, Any] | None = None,
    properties: PathLike | None = None,
    report: PathLike | None = None,
    **options: Unpack[CheckKeywords],
) -> Iterator[Point]:
    """Checks each combination of constants against each property, and gives the points as they finish.

    A point that fails does not stop the others; Ctrl-C does.

    Args:
        model: A Model, or anything that `load` reads.
        property: One formula, name or number, or several. Without it, the default property or else all of them.
        constants: Each may be a value, a list, or a range such as "8:4:24".
        properties: A PRISM property file.
        report: An HTML file, which is written after the last point.
        options: As for `check`. Limits apply to each point, and each gets its own folder in a store.

    >>> [point.constants["k"] for point in subreach.sweep("erlang", constants={"k": "10:10:30"})]
    [10, 20, 30]
    """
    settings = from_keywords(CheckOptions, options)
    files = OutputFiles(scheduler=None, report=report)
    if report:
        files.open(
            inputs=files_of(model, properties), store=settings.store, policy=settings.policy, has_several_points=True
        )
    asked: list[str | int | None]
    if property is None:
        asked = []
    elif isinstance(property, str) or not isinstance(property, Iterable):
        asked = [property]
    else:
        asked = list(property)
    for point in swept_points(model, asked, constants, properties, settings):
        files.add(point, in_detail=False)
        yield point
        del point  # its states need not outlive it
    files.close()
