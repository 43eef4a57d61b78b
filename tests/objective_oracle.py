"""The other objectives of a Tiny model, by an ODE solver or by trying every scheduler that ignores time."""

import itertools
import math
import random

import numpy as np
from oracle import _Flattened
from scipy.integrate import solve_ivp


class Earning:
    """A Tiny model with random rewards of states and actions, and a random set of safe states."""

    def __init__(self, tiny, seed, signed):
        rng, self.tiny = random.Random(seed), tiny
        amounts = (0, 0, 1, 2.5, -2) if signed else (0, 0, 1, 2.5)
        self.of_state = [rng.choice(amounts) for _ in tiny.choices]
        self.of_choice = [[rng.choice(amounts) for _ in choices] for choices in tiny.choices]
        if tiny.type == "ma":  # only decisions have actions there
            self.of_choice = [[r * (s in tiny.instant) for r in own] for s, own in enumerate(self.of_choice)]
        self.unsafe = rng.randrange(1, len(tiny.choices))

    def prism(self):
        items = [f"s={s} : {r};" for s, r in enumerate(self.of_state)]
        items += [f"[a{c}] s={s} : {r};" for s, own in enumerate(self.of_choice) for c, r in enumerate(own) if r]
        return "\n".join([self.tiny.prism(), f'label "safe" = s!={self.unsafe};', "rewards", *items, "endrewards"])


class Timed:
    def __init__(self, model, maximise, late):
        self.model, self.best = model, max if maximise else min
        tiny = model.tiny
        self.flat = _Flattened(type(tiny)(**vars(tiny) | {"goal": -1}), late)
        self.origin = {state: (state, 0) for state in range(len(tiny.choices))}
        for state, choices in self.flat.deciding.items():
            if state not in tiny.instant:
                self.origin |= {next(iter(choice)): (state, rank) for rank, choice in enumerate(choices)}

    def by_node(self, of_state):
        return np.array([float(of_state(self.origin[node][0])) for node in range(self.flat.size)])

    def _entered(self, values, is_fixed, earns):
        """Instant nodes take the least solution, by iteration."""
        values, model = values.copy(), self.model
        deciding = [(node, choices) for node, choices in self.flat.deciding.items() if not is_fixed[node]]
        values[[node for node, _ in deciding]] = 0
        for _ in range(5000):
            before = values.copy()
            for node, choices in deciding:
                earned = model.of_choice[node] if earns and node in model.tiny.instant else [0] * len(choices)
                values[node] = self.best(
                    r + sum(p * values[t] for t, p in choice.items()) for r, choice in zip(earned, choices, strict=True)
                )
            if np.abs(before - values).max() < 1e-15:
                break
        return values

    def back(self, values, duration, is_fixed, earns=False):
        model = self.model

        def slope(_, now):
            entered, result = self._entered(now, is_fixed, earns), earns * self.by_node(model.of_state.__getitem__)
            for node, choices in self.flat.waiting.items():
                state, first = self.origin[node]
                result[node] += self.best(
                    sum(
                        w * (entered[t] - now[node] + earns * model.of_choice[state][first + c])
                        for t, w in choice.items()
                    )
                    for c, choice in enumerate(choices)
                )
            return np.where(is_fixed, 0, result)

        values = (
            solve_ivp(slope, (0, duration), values, "DOP853", rtol=1e-10, atol=1e-10).y[:, -1] if duration else values
        )
        return self._entered(values, is_fixed, earns)

    def window(self, start, end):
        goal = self.by_node(lambda s: s == self.model.tiny.goal)
        unsafe = self.by_node(lambda s: s == self.model.unsafe) > 0
        later = self.back(goal, end - start, (goal > 0) | unsafe)
        return self.back(np.where(unsafe, 0, later), start, unsafe)[0]

    def reward_at(self, time):
        return self.back(self.by_node(self.model.of_state.__getitem__), time, np.zeros(self.flat.size, bool))[0]

    def reward_up_to(self, time):
        return self.back(np.zeros(self.flat.size), time, np.zeros(self.flat.size, bool), True)[0]


def _chains(model):
    """For each scheduler: the jump probabilities, the reward of a visit, and which states each can reach."""
    tiny, size = model.tiny, len(model.tiny.choices)
    for ranks in itertools.product(*(range(max(1, len(choices))) for choices in tiny.choices)):
        jump, earned = np.zeros((size, size)), np.zeros(size)
        for state, (choices, rank) in enumerate(zip(tiny.choices, ranks, strict=True)):
            if choices and state != tiny.goal:
                total = sum(choices[rank].values())
                jump[state, list(choices[rank])] = np.array(list(choices[rank].values())) / total
                earned[state] = (
                    model.of_choice[state][rank] + model.of_state[state] * (state not in tiny.instant) / total
                )
        yield jump, earned, np.linalg.matrix_power((jump > 0) + np.eye(size), size) > 0


def untimed(model):
    """For each scheduler, the probability of reaching the goal and the reward until then."""
    goal = model.tiny.goal
    for jump, earned, reaches in _chains(model):
        hopeful = reaches[:, goal]
        matrix = np.eye(len(jump)) - jump * hopeful[:, None]
        is_sure = hopeful[reaches[0]].all()
        probability = np.linalg.solve(matrix, np.eye(len(jump))[goal])[0] * hopeful[0]
        yield probability, np.linalg.solve(matrix, earned)[0] if is_sure else math.inf


def can_stay_instant(tiny):
    staying = set(tiny.instant)
    while leaving := {s for s in staying if not any(set(choice) <= staying for choice in tiny.choices[s])}:
        staying -= leaving
    return bool(staying)
