"""The part of the report that says what to do."""

import math
from collections.abc import Iterator, Sequence
from html import escape

from subreach.jobs.result import Result, record_of
from subreach.jobs.rules import Rule, rules_for
from subreach.model.language.measures import LongRun, RewardInTotal

from .charts import Palette, Piece, legend, ruler, strip, swatch
from .tables import Markup, table

_BUSIEST_STATES = 12  # how many states get a row of their own
_SAMPLED_DECISIONS = 10_000  # how many decisions the rules are fitted to
_PRINTED_SWITCHES = 6  # for each state
_LEAST_DIGITS = 3  # of the time of a switch
_MOST_DIGITS = 16
_ENDLESS_MARGIN = 1.5  # without a time bound, a timeline is this much longer than the time of the last switch

Intervals = Sequence[tuple[float, float, str]]  # (begin, end, action), in the order of time


def _rules_section(rules: Sequence[Rule], states: int, palette: Palette) -> Iterator[str]:
    """Sums up the scheduler as a list of rules."""
    covered = math.floor(100 * sum(rule.agrees for rule in rules) + 1e-9)  # a sum just below 1 still is 100%
    yield f"<p>Under the plan, a run can meet {states:,} explored states with a choice. "
    yield f"About <b>{covered}%</b> of its decisions follow this rule: "
    yield "take the first action of the list that is available and whose condition holds.</p>"
    rows = []
    for number, rule in enumerate(rules):
        action = Markup(swatch(rule.action, palette.colour_of(rule.action)))
        condition = " and ".join(rule.conditions) or ("always" if number == 0 else "otherwise")
        rows.append((action, condition, f"{rule.applies:.0%}", f"{rule.agrees / rule.applies:.0%}"))
    yield table(("action", "if", "share of decisions", "as the plan"), rows, "rules")
    yield '<p class="aside">The answer is for the whole plan, '
    yield "and not for this summary. Where two actions are equally good, the plan takes either.</p>"


def _digits_to_tell_apart(times: set[float]) -> int:
    for digits in range(_LEAST_DIGITS, _MOST_DIGITS):
        if len({f"{time:.{digits}g}" for time in times}) == len(times):
            return digits
    return _MOST_DIGITS


def _switches_text(intervals: Intervals) -> str:
    """Words the actions of one state, as in "a until 0.5, then b"."""
    shown = intervals[:_PRINTED_SWITCHES]
    digits = _digits_to_tell_apart({end for _, end, _ in shown})
    parts = []
    for _, end, action in shown:
        rounded = float(f"{end:.{digits}g}")  # it is printed with more digits, so that 12300 needs no exponent
        parts.append(f"{action} until {rounded:.{max(6, digits)}g}" if end else f"{action} at 0")
    if len(intervals) > _PRINTED_SWITCHES:
        return f"{', '.join(parts)}, and {len(intervals) - _PRINTED_SWITCHES} more"
    _, _, last_action = shown[-1]
    return ", ".join([*parts[:-1], f"then {last_action}"])


def _timeline(intervals: Intervals, palette: Palette, horizon: float) -> Markup:
    """Draws the actions of one state from time 0 to `horizon`."""
    pieces = []
    for begin, end, action in intervals:
        share = (min(end, horizon) - begin) / horizon if horizon else 1
        tooltip = f"{action} from {begin:.6g} to {end:.6g}"
        pieces.append(Piece(share, colour=palette.colour_of(action), text=action, tooltip=tooltip))
    caption = f"<small>{escape(_switches_text(intervals))}</small>" if len(intervals) > 1 else ""
    return Markup(strip(pieces) + caption)


def decisions(result: Result, palette: Palette) -> Iterator[str]:
    """Shows the scheduler: as rules if it has many states, and as a timeline for each of the most visited ones."""
    record = record_of(result)
    plan = record.visited_plan()
    if not len(plan):
        if record.model.has_choices:
            yield "<p>There is no decision to show: each state on the way has only one way on.</p>"
        return
    yield "<h3>The plan that achieves this</h3>"
    if plan.is_up_to_symmetry:
        yield "<p>Here the interchangeable parts are sorted by their variables, the least first, and each state stands "
        yield "for all that differ from it only in the order of those parts. In any other state, number the parts in "
        yield "that order before you read a rule or a row.</p>"
    rules = rules_for(plan.sample(_SAMPLED_DECISIONS)) if len(plan) > _BUSIEST_STATES else []
    if rules:
        yield from _rules_section(rules, len(plan), palette)
        yield "<h3>Decisions in the most visited states</h3>"

    busiest = plan.busiest(_BUSIEST_STATES)
    intervals = [interval for entry in busiest for interval in entry["intervals"]]
    horizon = record.prop.time_bound
    if horizon == math.inf:
        horizon = _ENDLESS_MARGIN * max(begin for begin, _, _ in intervals)
    rows = [
        (entry["state"], f"{entry['visits']:.3g}", _timeline(entry["intervals"], palette, horizon)) for entry in busiest
    ]
    heading = Markup(f"action, by the time since the start{ruler(horizon)}") if horizon else "action"
    yield table(("state", "visits", heading), rows, "decisions")
    yield legend({action: palette.colour_of(action) for _, _, action in intervals})
    is_selection = len(plan) > len(busiest)
    yield '<p class="aside">Visits estimate how often one run decides in the state.'
    if isinstance(record.prop.measure, LongRun | RewardInTotal):
        yield "A run has no end here, so only its beginning is counted."
    yield "Up to a third of the rows are kept for states whose action changes with time." if is_selection else ""
    yield "</p>"
