"""Schedulers that went through a spreadsheet, were edited, or are replayed under other constants."""

import csv
import math
import random
from pathlib import Path

import pytest
from support import ROOT, assert_brackets, done_by, write

import subreach

# After a wait at rate 1, either a fast courier who loses half of the parcels, or a slow one.
COURIERS = """ma const double FAST; const bool OPEN;
module m at : [0..5]; flag : bool;
  <> at=0 -> 0.5 : (at'=1) + 0.5 : (at'=1) & (flag'=true);
  [detour] at=1 & OPEN -> (at'=5);
  [slow] at=1 -> (at'=2);
  [fast] at=1 -> 0.5 : (at'=3) + 0.5 : (at'=5);
  <> at=2 -> 2 : (at'=4);
  <> at=3 -> FAST : (at'=4);
endmodule label "done" = at=4;"""
NOT_CHECKED = "not the plan that was checked"


def worth(switch, fast=20.0, bound=1.0):
    """Of the slow courier until `switch`, and the fast one after it."""

    def arrives(begin, end, rate):
        late = math.exp(-rate * bound) * (math.exp((rate - 1) * end) - math.exp((rate - 1) * begin)) / (rate - 1)
        return math.exp(-begin) - math.exp(-end) - late

    return arrives(0, switch, 2) + arrives(switch, bound, fast) / 2


@pytest.fixture
def rows(in_scratch_folder):
    constants = {"FAST": 20, "OPEN": False}
    subreach.check(write("m.prism", COURIERS), done_by(1), constants=constants, epsilon=1e-6, scheduler_out="s.csv")
    with Path("s.csv").open(newline="") as file:
        found = list(csv.DictReader(file))
    assert [row["action"] for row in found] == ["slow", "fast"] * 2
    return found


def save(rows, names=None, delimiter=",", encoding="utf-8", before=""):
    with Path("s.csv").open("w", newline="", encoding=encoding) as file:
        file.write(before)
        writer = csv.DictWriter(file, names or rows[0], delimiter=delimiter, extrasaction="ignore")
        writer.writeheader()
        writer.writerows(rows)


def replayed(**options):
    return subreach.simulate("m.prism", "s.csv", 400_000, confidence=0.9999, **options)


@pytest.mark.parametrize("seed", range(12))
def test_a_spreadsheet_changes_nothing(rows, seed):
    rng, before = random.Random(seed), replayed()
    delimiter, names = rng.choice(",;\t"), [*rows[0], "my notes"]
    for row in rows:
        for name in ("time_from", "time_to"):
            row[name] = format(float(row[name]), rng.choice((".15g", ".14E"))).replace(".", rng.choice(".,"))
        row["action"] = row["action"].center(rng.choice((4, 6)))
        row["flag"] = rng.choice({"true": ("TRUE", "WAHR"), "false": ("FALSE", "FALSCH")}[row["flag"]])
    rows += [{}] * rng.randint(0, 2)
    rng.shuffle(rows)
    rng.shuffle(names)
    save(
        rows,
        names,
        delimiter,
        rng.choice(("utf-8-sig", "utf-16", "latin-1")),
        ("", f"sep={delimiter}\r\n", "My plan\n\n")[seed % 3],
    )
    after = replayed()
    assert (after.reached, after.notes) == (before.reached, ())


@pytest.mark.parametrize("columns", [("time_to",), ("time_from",), ("time_to", "time_from")])
def test_an_edited_switch_time_is_replayed(rows, columns, cli):
    for row in rows:
        name = "time_to" if row["action"] == "slow" else "time_from"
        row[name] = "0,1" if name in columns else row[name]
    save(rows[::-1], delimiter=";")
    assert_brackets(replayed(), worth(0.1), 0.007)
    assert NOT_CHECKED in cli("simulate", "m.prism", "--scheduler", "s.csv").out
    subreach.Scheduler.load("s.csv").save("s.arrow")
    assert NOT_CHECKED in subreach.simulate("m.prism", "s.arrow", 10).notes[0]


def test_an_edited_action_counts_and_not_its_number(rows):
    save([row | {"action": "slow"} for row in rows])
    found = replayed()
    assert_brackets(found, worth(1.0), 0.007)
    assert "in 2 rows, the action and the choice differ" in found.notes[1]


def test_under_other_constants_the_actions_keep_their_meaning(rows):
    """The open detour becomes the first choice, and shifts the numbers of the others."""
    found = replayed(constants={"FAST": 3, "OPEN": True})
    assert_brackets(found, worth(float(rows[0]["time_to"]), fast=3), 0.007)
    assert found.notes == (
        f"this is {NOT_CHECKED}: it was made for FAST=20.0, OPEN=false, and runs with FAST=3.0, OPEN=true",
    )
    assert replayed(constants={"FAST": 20}).notes == ()


def test_the_property_follows_the_constants():
    text = """ma const int K; const double T; module m n : [0..K]; go : bool;
    [run] !go & n<K -> (go'=true); [idle] !go -> true; <> go -> 1 : (n'=min(K, n+1)) & (go'=false); endmodule"""
    subreach.check(write("m.prism", text), "Pmax=? [F<=T n=K]", constants={"K": 3, "T": 1}, scheduler_out="s.csv")
    assert_brackets(replayed(constants={"K": 1, "T": 2}), 1 - math.exp(-2), 0.007)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda rows: rows[1].update(time_to="soon"), "row 3: 'soon' in the column 'time_to' is not a time"),
        (lambda rows: rows[2].update(flag="maybe"), "row 4: 'maybe' in the column 'flag'"),
        (lambda rows: rows[0].update(at="1.5"), "row 2: '1.5' in the column 'at' is not whole"),
        (lambda rows: rows[0].update(subreach=""), "says what the scheduler is for is missing"),
        (lambda rows: rows[0].pop("action"), "the column 'action' is missing"),
        (lambda rows: rows.pop(), "row 4: its state has no row for the time after"),
        (lambda rows: rows.pop(2), "row 4: its state has no row for the time before"),
        (lambda rows: (rows[0].update(time_to=0.1), rows[1].update(time_from=0.2)), "give both the same time"),
        (lambda rows: rows[1].update(action="fats"), r"no action 'fats' in the state \(at=1, flag=false\)"),
        (lambda rows: [row.update(at=9) for row in rows], "outside its range"),
    ],
)
def test_a_file_that_cannot_be_read_gets_the_cause(rows, change, cause):
    change(rows)
    save(rows)
    with pytest.raises(subreach.StoreError, match=f"s.csv: .*{cause}"):
        replayed()


def test_a_file_of_format_1_may_go_through_a_spreadsheet_too():
    original = ROOT / "tests" / "format_1" / "scheduler.csv"
    with original.open(newline="") as file:
        found = list(csv.DictReader(file))
    save(found[::-1], list(found[0])[::-1], ";")
    assert subreach.Scheduler.load("s.csv").table == subreach.Scheduler.load(original).table
