"""`subreach check`: one check, all of a file's properties, or a sweep; and where their results go."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from subreach.jobs.check import stopped_before_reading
from subreach.jobs.options import CheckOptions, from_keywords
from subreach.jobs.parameter_sweep import Point, swept_points
from subreach.runtime.monitor import BY_SIGNAL, RunMonitor
from subreach.storage.loading import input_files

from .display import display
from .output import STOPPED, complain
from .output_files import OutputFiles
from .printer import Outputs, Printer, swept_constants
from .tables import CHECK_COLUMNS

if TYPE_CHECKING:
    from subreach.explore.paths.steps import Path


def _interrupted_point(model: str, asked: Sequence[str], options: CheckOptions) -> Point:
    """Makes the point to print when Ctrl-C came before any other."""
    only = asked[0] if len(asked) == 1 else None
    result = stopped_before_reading(model, only, {}, options, reason="interrupted", seconds=0.0)
    return Point(constants={}, property=None, result=result, error=None)


def _path_of(point: Point, monitor: RunMonitor) -> "Path | None":
    """Searches for the path of a point that has a result, unless the user has ended the run."""
    if point.result is None or point.result.stopped in BY_SIGNAL:
        return None
    from subreach.jobs.paths import likely_path

    return likely_path(point.result, monitor)


def run_check(model: str, asked: Sequence[str], flags: dict[str, Any], outputs: Outputs) -> int:
    """Checks the properties in `asked`, or else the model's own, and returns the exit status."""
    constants = flags.pop("constants")
    properties = flags.pop("properties")
    swept = swept_constants(constants)
    printer = Printer(outputs, swept, asked, CHECK_COLUMNS)

    files = OutputFiles(outputs.scheduler, outputs.report, complain)
    files.open(
        inputs=input_files(model, properties),
        store=flags["store"],
        policy=flags["policy"],
        has_several_points=bool(swept) or len(asked) > 1,
        command=outputs.command,
    )
    options = replace(from_keywords(CheckOptions, flags), keeps_scheduler=bool(outputs.scheduler))
    wanted: Sequence[str | None] = asked
    if outputs.scheduler and not asked:
        wanted = [None]  # a scheduler is for one property: the model's only or default one

    is_interrupted = False
    try:
        with display(outputs.quiet) as progress:
            options = replace(options, progress=progress)
            for point in swept_points(model, wanted, constants, properties, options):
                monitor = options.new_monitor()
                path = _path_of(point, monitor) if outputs.path else None
                if progress:
                    progress.clear()
                printer.add(point.without_states(), path)
                files.add(point, in_detail=not swept)
                if monitor.is_signalled:
                    raise KeyboardInterrupt
                del point  # its states would stay in memory throughout the next one
    except KeyboardInterrupt:
        is_interrupted = True
        if not (printer.points or swept):
            printer.add(_interrupted_point(model, asked, options))
    finally:
        status = printer.finish()
    files.close()
    return STOPPED if is_interrupted else status
