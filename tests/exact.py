"""Random models with extreme weights, and their values in exact or 400-digit arithmetic.

Each is a net of instant states, with decisions, whose exits are leaves that race a rate to the goal against one to
a dead end. All decisions fall at time 0, so the best way to decide is one of the finitely many fixed ones.
"""

import itertools
import random
from dataclasses import dataclass
from decimal import Decimal, localcontext
from fractions import Fraction

DIGITS = 400


@dataclass
class Net:
    """States 0 to len(choices) - 1 are instant; then come the leaves, the goal and the dead end."""

    choices: list[list[list[tuple[int, float]]]]
    leaves: list[tuple[float, float]]
    time_bound: float

    @property
    def goal(self):
        return len(self.choices) + len(self.leaves)

    def prism(self):
        lines = ["ma module m", f"s : [0..{self.goal + 1}];"]
        for state, choices in enumerate(self.choices):
            lines += [f"[] s={state} -> " + " + ".join(f"{w!r}:(s'={t})" for t, w in row) + ";" for row in choices]
        for state, (win, lose) in enumerate(self.leaves, len(self.choices)):
            lines.append(f"<> s={state} -> {win!r}:(s'={self.goal}) + {lose!r}:(s'={self.goal + 1});")
        return "\n".join([*lines, f'endmodule label "done" = s={self.goal};'])

    def _exit_values(self):
        values = {self.goal: Fraction(1), self.goal + 1: Fraction(0)}
        with localcontext(prec=2 * DIGITS):
            for state, (win, lose) in enumerate(self.leaves, len(self.choices)):
                rate = Decimal(win) + Decimal(lose)
                jumps = rate * Decimal(self.time_bound)
                stays = (-jumps).exp() if jumps < 1000 else Decimal(10) ** -DIGITS
                values[state] = Fraction(Decimal(win) / rate * (1 - stays))
        return values

    def _value_under(self, rows, exits):
        """Eliminates the instant states from the last to the first. A run that never leaves them is lost."""
        weights = [dict.fromkeys((target for target, _ in row), Fraction(0)) for row in rows]
        for state, row in enumerate(rows):
            for target, weight in row:
                weights[state][target] += Fraction(weight)
        for state in reversed(range(len(rows))):
            weights[state].pop(state, None)
            total = sum(weights[state].values())
            onward = {t: w / total for t, w in weights[state].items()} if total else {self.goal + 1: Fraction(1)}
            for other in (row for row in weights[:state] if state in row):
                through = other.pop(state)
                for target, probability in onward.items():
                    other[target] = other.get(target, 0) + through * probability
        return sum(probability * exits[target] for target, probability in onward.items())

    def value(self, maximise):
        exits = self._exit_values()
        return (max if maximise else min)(self._value_under(rows, exits) for rows in itertools.product(*self.choices))


def _distribution(rng, targets, smallest_exponent):
    weights = [rng.uniform(0.1, 1) * 10.0 ** -rng.choice((0, rng.randint(0, smallest_exponent))) for _ in targets]
    weights[rng.randrange(len(weights))] = rng.uniform(0.1, 1)
    return [(target, weight / sum(weights)) for target, weight in zip(targets, weights, strict=True)]


def _with_leaves(rng, choices):
    """Rates of any magnitude. Rate times time is near 1, or far beyond what can be stepped through."""
    scale = 10.0 ** rng.randint(-280, 280)
    leaves = [
        (scale * rng.uniform(0.1, 1) * 10.0 ** -rng.choice((0, 0, 15)), scale * rng.uniform(0.1, 1)) for _ in range(2)
    ]
    return Net(choices, leaves, rng.choice((1.0, 2.5, 1e20)) / scale)


def extreme_weights(seed):
    rng = random.Random(f"extreme{seed}")
    size = rng.randint(2, 6)
    choices = [
        [
            _distribution(rng, rng.choices(range(size + 4), k=rng.randint(1, 4)), 300)
            for _ in range(rng.choice((1, 1, 2)))
        ]
        for _ in range(size)
    ]
    return _with_leaves(rng, choices)


def long_streak(seed):
    """A chain that falls back to its start or, from some states, leaves early. Its end is all but out of reach."""
    rng = random.Random(f"streak{seed}")
    size, leaks = rng.randint(40, 120), rng.random() < 0.5
    choices = []
    for state in range(size):
        onward = 2.0 ** -rng.randint(1, 40)
        back = size + rng.randrange(1, 4) if leaks and rng.random() < 0.03 else rng.choice((0, 0, state))
        choices.append([[(state + 1, onward), (back, 1 - onward)]])
    if rng.random() < 0.5:
        choices[0].append([(size + 1, 0.5), (size + 2, 0.5)])
    return _with_leaves(rng, choices)


def wide_rows(seed):
    """Hundreds of equal weights that merge into a few branches, so that their roundings all lean one way."""
    rng = random.Random(f"wide{seed}")
    rows = []
    for state in range(2):
        width = rng.randint(100, 600)
        rows.append([[(target, 1 / width) for target in rng.choices(range(state + 1, 6), k=width)]])
    return _with_leaves(rng, rows)
