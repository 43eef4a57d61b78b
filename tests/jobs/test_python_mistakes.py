"""What a notebook shows of the public objects, and of the slips that their users make."""

import math

import numpy as np
import pytest
from support import assert_brackets

import subreach


def test_an_argument_of_the_wrong_kind_is_named():
    result = subreach.check("erlang", scheduler_out="plan.csv")
    mistakes = {
        "give the formula as property=": lambda: subreach.simulate("erlang", 'Pmax=? [F<=1 "goal"]'),
        "a result's `scheduler` or its file": lambda: subreach.simulate("erlang", result),
        "must be a Model": lambda: subreach.Scheduler.load("plan.csv", "erlang"),
        "a state is a dictionary": lambda: result.scheduler.action([0, 0], 0),
        "one Result or of a sweep's points, but got Result": lambda: subreach.write_report([result], "r.html"),
        "but got NoneType": lambda: subreach.write_report(None, "r.html"),
        "name of a label": lambda: subreach.ModelBuilder().label(3, True),
    }
    for cause, mistake in mistakes.items():
        with pytest.raises(subreach.InputError, match=cause):
            mistake()


def test_terms_show_and_compute_as_they_are_written():
    builder = subreach.ModelBuilder("ctmc", "one step")
    shift = builder.constant("shift", 0)
    x = builder.integer("x", 0, 1)
    builder.timed(x == 0, (7 // abs(x - shift), {x: 1}))
    assert repr(x + shift < 2) == "<Term x+shift<2>"
    assert repr(builder) == "<ModelBuilder one step: ctmc, 1 variable, 1 command>"
    [point] = subreach.sweep(builder.build(), "P=? [F<=1 x=1]", constants={"shift": np.array(3)})
    assert_brackets(point.result, 1 - math.exp(-2), 1e-4)
