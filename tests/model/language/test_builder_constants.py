"""A builder's model takes other values for its constants, wherever a file's model does."""

import math

import pytest
from support import assert_brackets, erlang_cdf

import subreach
from subreach.model.definition import definition_of


def stages(length=3, rate=1, *, as_constants=True):
    """A row of stages of twice the rate. The only choice is to hurry, which doubles it again and has a cost."""
    builder = subreach.ModelBuilder("ctmdp", "stages")
    if as_constants:
        length = builder.constant("K", length)
        rate = builder.constant("rate", rate)
        builder.constant("T", 1)
    speed = builder.constant("speed", 2 * rate) if as_constants else 2 * rate
    left = builder.integer("left", 0, length, initial=length)
    # With the declared length, the second half of the guard always holds.
    builder.timed((left > 0) & (left < 7), (speed, {left: left - 1}), action="walk")
    builder.timed((left > 0) & (left < 7), (2 * speed, {left: left - 1}), action="hurry")
    builder.label("half", 2 * left <= length)
    builder.reward("cost", 3 * rate, action="hurry")
    builder.property("default", "Pmax=? [F<=T left=0]")
    return builder


def exact(K=3, rate=1, T=1):
    return erlang_cdf(K, 4 * rate * T) if K < 7 else 0.0


def test_a_sweep_changes_ranges_rates_and_time_bounds():
    model = stages().build()
    points = list(subreach.sweep(model, constants={"K": [2, 5, 8], "rate": [1, 0.25], "T": [2, 0.5, 1]}))
    assert len(points) == 18
    for point in points:
        assert point.result.constants == point.constants
        assert_brackets(point.result, exact(**point.constants), 1e-4)
    assert model.constants == {"K": 3, "rate": 1, "T": 1, "speed": 2}
    assert_brackets(subreach.check(model), exact(), 1e-4)


def test_a_sweep_over_the_time_bound_is_one_run():
    points = list(subreach.sweep(stages().build(), constants={"T": "0.5:0.5:2"}))
    assert len({point.result.seconds for point in points}) == 1
    for point in points:
        assert_brackets(point.result, exact(**point.constants), 1e-4)


def test_labels_rewards_and_derived_constants_follow():
    model = stages().build()
    constants = {"K": 6, "rate": 0.5}
    assert_brackets(subreach.check(model, 'Pmin=? [F<=2 "half"]', constants=constants), erlang_cdf(3, 2), 1e-4)
    assert_brackets(subreach.check(model, "Rmax=? [F left=0]", constants=constants), 6 * 1.5, 1e-4)
    assert_brackets(subreach.check(model, constants={"speed": 5}), erlang_cdf(3, 10), 1e-4)
    assert subreach.info(model, constants)["constants"] == {"K": 6, "rate": 0.5, "T": 1, "speed": 1.0}


def test_the_model_is_the_one_that_plain_numbers_give():
    filled = stages().build({"K": 8, "rate": 0.5})
    plain = stages(8, 0.5, as_constants=False).build()
    assert definition_of(filled).fingerprint == definition_of(plain).fingerprint


def test_simulation_policies_stores_and_exports_take_constants():
    model = stages().build()
    constants = {"K": 5}
    result = subreach.check(model, constants=constants, scheduler_out="plan.csv")
    replayed = subreach.simulate(model, "plan.csv", 4000)  # with the scheduler's constants
    assert (replayed.constants, replayed.notes) == (constants, ())
    assert_brackets(replayed, exact(K=5), 0.05)
    assert_brackets(subreach.simulate(model, result.scheduler, 4000, constants={"rate": 2}), exact(5, 2), 0.05)
    assert subreach.Scheduler.load("plan.csv", stages().build(constants)).action({"left": 5}, 0) == "hurry"
    walking = erlang_cdf(5, 2)
    assert_brackets(subreach.simulate(model, runs=4000, policy="walk: K", constants=constants), walking, 0.05)
    assert_brackets(subreach.check(model, policy="walk: K", constants=constants), walking, 1e-4)
    assert subreach.build(model, "store", constants=constants).states == 6
    subreach.export(model, "m.jani", constants=constants)
    for source in ("store", "m.jani"):
        assert_brackets(subreach.check(source), exact(K=5), 1e-4)


def test_a_truth_value_and_a_constant_that_only_a_property_has():
    builder = subreach.ModelBuilder("ctmc")
    is_fast = builder.constant("fast", False)
    borrowed = subreach.ModelBuilder().constant("other", 3)
    done = builder.boolean("done")
    builder.timed(~done, (is_fast.choose(borrowed, 1), {done: True}))
    builder.property("default", "P=? [F<=T done]")
    slow, fast = subreach.sweep(builder.build(), constants={"fast": [False, True], "T": 0.5})
    assert_brackets(slow.result, 1 - math.exp(-0.5), 1e-4)
    assert_brackets(fast.result, 1 - math.exp(-1.5), 1e-4)


@pytest.mark.parametrize(
    ("constants", "cause"),
    [
        ({"rat": 1}, "did you mean 'rate'"),
        ({"left": 1}, "unknown constant 'left'"),
        ({"K": 2.5}, "a bound or start of left must be of type int"),
        ({"K": -1}, "empty range"),
        ({"rate": True}, "value of constant rate must be"),
    ],
)
def test_a_faulty_value_is_named(constants, cause):
    with pytest.raises(subreach.InputError, match=cause):
        stages().build(constants)
    with pytest.raises(subreach.InputError, match=cause):
        subreach.check(stages().build(), constants=constants)


def test_what_cannot_be_set_is_refused():
    builder = subreach.ModelBuilder("ctmc")
    step = builder.constant("step", 1)
    x = builder.integer("x", 0, 3)
    builder.timed(x < 3, (1, {x: x + step}))
    mistakes = {
        "the new value of x must be of type int": lambda: builder.build({"step": 0.5}),
        "only a variable": lambda: builder.timed(True, (1, {step: 2})),
        "must be constant": lambda: builder.constant("c", x + 1),
        "call its `build`": lambda: subreach.check(builder),
        "capacity cannot be set": lambda: subreach.check(subreach.load("polling"), constants={"capacity": 2}),
    }
    for cause, mistake in mistakes.items():
        with pytest.raises(subreach.InputError, match=cause):
            mistake()
