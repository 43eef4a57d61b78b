"""The PRISM language and its properties."""

import math

import pytest
from support import MODELS, assert_brackets, done_by, erlang_cdf, write

import subreach


def one_jump(rate, extra="", variables="x : [0..9] init 7;"):
    return f"""ctmc {extra}
module m {variables} b : bool;
[] !b -> {rate} : (b'=true);
endmodule label "done" = b;"""


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ("1 + X * 2", 15),
        ("X - 2 - 1", 4),
        ("X / 2 / 2", 1.75),
        ("-X + 9", 2),
        ("mod(-X, 4)", 1),
        ("floor(X / 2) + ceil(X / 2)", 7),
        ("round(X / 2) + round(-X / 2)", 1),
        ("pow(2, X) / 32", 4),
        ("log(X + 1, 2)", 3),
        ("min(X, 3, 5) + max(1, 2.5)", 5.5),
        ("(X > 3 ? X > 9 ? 1 : 2 : 3)", 2),
        ("(!X = 3 ? 1 : 2)", 1),
        ("(X = 7 | X = 1 & false ? 1 : 2)", 1),
        ("(X < 3 = false ? 1 : 2)", 1),
        ("(X = 7 <=> X > 9 ? 1 : 2)", 2),
        ("(X > 9 => false ? 1 : 2)", 1),
        ("func(floor, X / 3)", 2),
        ("1.5e-1 * X", 1.05),
        ("(X > 9 => X > 9 => X > 9 ? 1 : 2)", 1),
        ("2 ^ (X - 4) ^ 2 / 128", 4),
        ("1 + round(X / 7 * 0.49999999999999994)", 1),
        ("round(4503599627370490.0 + X) - 4503599627370490", 7),
        ("(log(8, X - 6) > 0 | log(8, X - 7) <= 0 ? 1 : 2)", 2),
        ("2 * -X % 4", 2),
        ("X % 2.5", 2),
        ("(exactlyOneOf(X > 1, X > 9) & atMostOneOf(X > 9, false) & atLeastOneOf(X > 1, true) ? 1 : 2)", 1),
    ],
)
@pytest.mark.parametrize("name", ["x", "SEVEN"], ids=["compiled", "folded"])
def test_expressions(expression, value, name):
    model = write("m.prism", one_jump(expression.replace("X", name), "const SEVEN = 7;"))
    assert_brackets(subreach.check(model, done_by(0.1), epsilon=1e-9), 1 - math.exp(-0.1 * value), 1e-9)


def test_renaming_formulas_globals_and_rewards():
    text = """ctmc
    const double r1 = 1; const double r2 = 2;
    global finished : [0..2];
    formula waiting = !a;
    module first a : bool; [] waiting -> r1 : (a'=true) & (finished'=finished+1); endmodule
    module second = first [a=b, r1=r2] endmodule
    rewards "ignored" true : 1; [] a : 2; endrewards
    label "done" = finished=2;"""
    assert_brackets(subreach.check(write("m.sm", text), done_by(1)), (1 - math.exp(-1)) * (1 - math.exp(-2)), 1e-4)


def test_a_property_file_is_checked_whole_and_the_rest_is_listed(cli):
    write(
        "p.props",
        """const double T; label "half" = ma=1;
        "first": P=? [F<=T "half"];
        // a comment
        "both": P>=0.5 [F<=2*T "done"];
        P=? [F G "done"]
        "cost": P=? [F{"cost"}<=3 "done"];
        "next": P=? [X<=1 "done"];
        "nested": P=? [F<=1 G<=1 "done"];
        "ever": P=? [F "done"];""",
    )
    printed = cli("check", MODELS / "keyword_name.prism", "--properties", "p.props", "-c", "T=0.5", "--json")
    assert printed.status == 0
    first, both, ever = printed.json["results"]
    assert_brackets(first, erlang_cdf(1, 1), 1e-4)
    assert both["verdict"] is True
    assert_brackets(ever, 1, 1e-4)
    reasons = [entry["reason"] for entry in printed.json["unchecked"]]
    causes = ["nested", "rewards", "next", "nested"]
    assert all(cause in reason and "unsupported" in reason for cause, reason in zip(causes, reasons, strict=True))
    assert cli("check", MODELS / "keyword_name.prism", "--properties", "p.props", "-c", "T=1", "-p", "cost").status == 2


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (one_jump("speeed", "const speed = 1;"), ["m.prism:3:10", "did you mean 'speed'"]),
        (one_jump("true"), ["m.prism:3:", "type error"]),
        (one_jump("1 +"), ["m.prism:3:14"]),
        (one_jump("A + B", "const A; const double B;"), ["A, B"]),
        (one_jump("1").replace("ctmc", "dtmc"), ["discrete-time"]),
        (one_jump("1")[:-30], ["m.prism:"]),
        (one_jump("3 - x"), ["m.prism:3:", "rate is -4", "x=7"]),
        (one_jump("1 / (x - 7)"), ["rate is inf", "x=7"]),
        (one_jump("mod(1, x - 7)"), ["modulo by zero"]),
        (one_jump("n * n * n", variables="n : int init 3000000;"), ["overflow", "n=3000000"]),
        (one_jump("(" * 50_000 + "1" + ")" * 50_000 + "+" + "-" * 50_000 + "x"), ["limit"]),
        (one_jump("f", "formula f = g; formula g = f;"), ["itself"]),
        (one_jump("1", variables="x : [0..999999999];") + " init x>=0 endinit", ["initial states", "limit"]),
        ("", ["empty"]),
    ],
    ids=lambda value: value[-1] if isinstance(value, list) else "",
)
def test_a_faulty_model_gets_one_message(cli, text, words):
    status, out, err = cli("check", write("m.prism", text), "-p", done_by(1), "--quiet")
    message, *path = err.splitlines()
    assert (status, out) == (2, "")
    assert all(word in message for word in words), err
    assert all(line.startswith("  ") for line in path)


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ('Pmax=? [F<=1 "dome"]', "property:1:14: unknown label 'dome'; did you mean 'done'"),
        ("Pmax=? [F<=1 s]", "type error"),
        ('Pmax=? [F<=-1 "done"]', "not negative"),
        ('Pmax=? [F<=s "done"]', "must be constant"),
        ('P=? [F<=1 "done"]', "use Pmax=? or Pmin=?"),
        ('Pmax=? [X X "done"]', "unsupported"),
        ('S=? ["done"]', "use Smax=? or Smin=?"),
        ('P>1.5 [F<=1 "done"]', "between 0 and 1"),
        ("nothing", "unknown property"),
    ],
)
def test_a_faulty_property(cli, formula, cause):
    printed = cli("check", MODELS / "paper_figure1.prism", "-p", formula)
    assert printed.status == 2
    assert cause in printed.err
