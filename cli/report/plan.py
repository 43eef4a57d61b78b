"""The part of the report that says what to do."""

import math
from collections.abc import Iterator, Sequence
from html import escape

from subreach.jobs.result import Result, record_of
from subreach.jobs.rules import Rule, rules_for

from .charts import legend, ruler, strip
from .tables import Markup, table

_BUSIEST_STATES = 12
_SAMPLED_DECISIONS = 10_000
_PRINTED_SWITCHES = 6
Intervals = Sequence[tuple[float, float, str]]


def _in_short(rules: Sequence[Rule], states: int) -> Iterator[str]:
    def condition(number: int, rule: Rule) -> str:
        return " and ".join(rule.conditions) or ("otherwise" if number else "always")

    covered = math.floor(100 * sum(rule.agrees for rule in rules) + 1e-9)
    yield f"<p>Under the plan, a run can meet {states:,} explored states with a choice. "
    yield f"About <b>{covered}%</b> of its decisions follow this rule: "
    yield "take the first action of the list that is available and whose condition holds.</p>"
    rows = (
        (
            Markup(f"<b>{escape(rule.action)}</b>"),
            condition(i, rule),
            f"{rule.applies:.0%}",
            f"{rule.agrees / rule.applies:.0%}",
        )
        for i, rule in enumerate(rules)
    )
    yield table(("action", "if", "share of decisions", "as the plan"), rows, "rules")
    yield '<p class="aside">The bounds are for the whole plan, which <code>--scheduler-out</code> writes, '
    yield "and not for this summary. Where two actions are equally good, the plan takes either.</p>"


def _switches(intervals: Intervals) -> str:
    """With enough digits to tell the times apart."""
    shown, ends = intervals[:_PRINTED_SWITCHES], [end for _, end, _ in intervals[:_PRINTED_SWITCHES]]
    digits = next((n for n in range(3, 16) if len({f"{end:.{n}g}" for end in ends}) == len(set(ends))), 16)
    parts = [
        f"{name} until {float(f'{end:.{digits}g}'):.{max(6, digits)}g}" if end else f"{name} at 0"
        for _, end, name in shown
    ]
    if len(intervals) > _PRINTED_SWITCHES:
        return f"{', '.join(parts)}, and {len(intervals) - _PRINTED_SWITCHES} more"
    return ", ".join([*parts[:-1], f"then {shown[-1][2]}"])


def decisions(result: Result) -> Iterator[str]:
    plan, time_bound = record_of(result).visited_plan(), record_of(result).prop.time_bound
    if not len(plan):
        if record_of(result).model.type != "ctmc":
            yield "<p>There is no decision to show: each state on the way has only one way on.</p>"
        return
    yield "<h3>What to do</h3>"
    if len(plan) > _BUSIEST_STATES and (rules := rules_for(plan.sample(_SAMPLED_DECISIONS))):
        yield from _in_short(rules, len(plan))
        yield "<h3>Decisions in the most visited states</h3>"
    busiest = plan.busiest(_BUSIEST_STATES)
    actions = list(dict.fromkeys(action for entry in busiest for _, _, action in entry["intervals"]))
    last_switch = max(begin for entry in busiest for begin, _, _ in entry["intervals"])
    shown = time_bound if time_bound < math.inf else 1.5 * last_switch

    def timeline(intervals: Intervals) -> str:
        pieces = [
            ((min(b, shown) - a) / shown if shown else 1, actions.index(name), name, f"{name} from {a:.6g} to {b:.6g}")
            for a, b, name in intervals
        ]
        return Markup(strip(pieces) + f"<small>{escape(_switches(intervals))}</small>" * (len(intervals) > 1))

    rows = ((entry["state"], f"{entry['visits']:.3g}", timeline(entry["intervals"])) for entry in busiest)
    heading = Markup(f"action, by the time since the start{ruler(shown)}") if shown else "action"
    yield table(("state", "visits", heading), rows, "decisions")
    yield legend(actions)
    yield '<p class="aside">Visits estimate how often one run decides in the state.'
    yield "Up to a third of the rows are kept for states whose action changes with time." * (len(plan) > len(busiest))
    yield "</p>"
