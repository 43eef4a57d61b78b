"""The answer of a simulation."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from subreach.runtime.errors import SubreachError
from subreach.runtime.wording import counted, interval_text, printable

if TYPE_CHECKING:
    from subreach.explore.paths.steps import Path

NO_ESTIMATE = "no estimate"
_UNITS = {"runs": "run", "long runs": "long run", "splitting": "repetition"}


@dataclass(frozen=True)
class Estimate:
    """A statistical estimate. [lower, upper] is a confidence interval, and no guaranteed bound.

    It holds the true value with the probability `confidence`, or, if `asymptotic`, tends to as the runs grow.
    """

    estimate: float
    lower: float
    upper: float
    confidence: float
    runs: int  # that the interval rests on
    reached: int  # of those, the plain runs on which the path formula of a probability held
    steps: int  # also those of pilots
    stopped: str | None  # why the width or the number of runs was not reached
    seconds: float
    property: str
    notes: tuple[str, ...] = ()
    converged: bool = True
    verdict: bool | None = None  # of a threshold property, if the interval decides it
    asymptotic: bool = False
    method: str = "runs"  # or "splitting", or "long runs"
    model: str = ""
    constants: dict[str, Any] = field(default_factory=dict)
    _is_boolean: bool = field(default=False, repr=False, compare=False)
    _widest: float = field(default=float("inf"), repr=False, compare=False)  # the width that was asked for
    _question: str = field(default="", repr=False, compare=False)  # the property in words

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        public = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return public | {"notes": list(self.notes)}

    def __str__(self) -> str:
        lines = [self.property, f"  {answer_text(self)}", f"  {effort_text(self)}"]
        lines += [f"  note: {note}" for note in self.notes]
        return "\n".join(map(printable, lines))


@dataclass(frozen=True)
class EstimatedPoint:
    """One simulation of a sweep. It has either a result or an error."""

    constants: dict[str, Any]
    property: str | None  # as it was asked for
    result: Estimate | None
    error: SubreachError | None
    path: "Path | None" = None  # one run, if that was asked for

    def to_dict(self) -> dict[str, Any]:
        outcome = self.result.to_dict() if self.result else {"error": str(self.error)}
        return outcome | {"constants": self.constants, "name": self.property}


def question_text(found: Estimate) -> str:
    return found._question


def has_threshold(found: Estimate) -> bool:
    """Whether the property asks for a verdict."""
    return found._is_boolean


def bounds_text(found: Estimate) -> str:
    return interval_text(found.lower, found.upper, found._widest)


def estimate_text(found: Estimate) -> str:
    return f"{found.estimate:.6g}" if found.runs and not math.isnan(found.estimate) else NO_ESTIMATE


def level_text(found: Estimate) -> str:
    """The confidence, such as "99% asymptotic"."""
    level = f"{100 * found.confidence:.10g}%"
    return f"{level} asymptotic" if found.asymptotic else level


def answer_text(found: Estimate) -> str:
    """The estimate with its interval and its confidence, after the verdict if there can be one."""
    answer = f"{estimate_text(found)}, in {bounds_text(found)} with {level_text(found)} confidence"
    if not found._is_boolean:
        return answer
    verdict = "undecided" if found.verdict is None else str(found.verdict).lower()
    return f"{verdict}: {answer}"


def effort_text(found: Estimate) -> str:
    effort = counted(found.runs, _UNITS.get(found.method, "run"))
    if found.method == "splitting":
        effort += " of splitting"
    effort += f" in {found.seconds:.2f} s"
    return f"{effort}, stopped ({found.stopped})" if found.stopped else effort
