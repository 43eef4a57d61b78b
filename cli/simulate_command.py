"""`subreach simulate`: one estimate, all of a file's properties, or a sweep; and where their results go."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from subreach.jobs.estimation.estimate import EstimatedPoint
from subreach.jobs.options import from_keywords
from subreach.jobs.simulate import SimulateOptions
from subreach.jobs.simulation_sweep import estimated_points
from subreach.storage.loading import input_files

from .display import display
from .output import STOPPED
from .output_files import refuse_overwriting
from .printer import Outputs, Printer, swept_constants
from .tables import ESTIMATE_COLUMNS


def run_simulate(model: str, asked: Sequence[str], flags: dict[str, Any], outputs: Outputs) -> int:
    """Estimates the properties in `asked`, or else the scheduler's or the model's own, and returns the exit status."""
    constants = flags.pop("constants")
    properties = flags.pop("properties")
    swept = swept_constants(constants)
    printer = Printer(outputs, swept, asked, ESTIMATE_COLUMNS)
    options = from_keywords(SimulateOptions, flags)
    inputs = input_files(model, properties) + input_files(flags["scheduler"], flags["policy"])
    refuse_overwriting({"--report": outputs.report}, inputs, store=None)

    points: list[EstimatedPoint] = []
    is_interrupted = False
    try:
        with display(outputs.quiet) as progress:
            options = replace(options, progress=progress)
            for point in estimated_points(model, asked, constants, properties, options, with_path=outputs.path):
                if progress:
                    progress.clear()
                printer.add(point, point.path)
                points.append(point)
    except KeyboardInterrupt:
        is_interrupted = True
    finally:
        status = printer.finish()
        if outputs.report and any(point.result for point in points):
            from .report.estimates import write_estimates

            write_estimates(outputs.report, points, outputs.command, options, is_sweep=bool(swept))
    return STOPPED if is_interrupted else status
