"""Explicit formats, export, files as people save them, and files that are broken."""

import gzip
import io
import lzma
import math
import os
import random
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest
from oracle import ACCURACY, optimal_value, random_model
from reference import RandomNetwork
from support import MODELS, ROOT, assert_brackets, done_by, erlang_cdf, write

import subreach

IMCA = """#INITIALS
start
#GOALS
end
#TRANSITIONS
start slow
* one 1
start fast
* two 1
one !
* end 1
two !
* end 0.5
* end 1.5
"""
TRA = """# Transitions (CTMC)
3 2
0 1 2 first
1 2 2.0
# States
(n,on)
0:(0,false)
1:(1,false)
2:(2,true)
# Labels
0="init" 1="deadlock" 2="done"
0: 0
2: 1 2
"""
PROPERTIES = """const double T = 2; label "half" = ma=1;
"first": P=? [ma<2 U<=T "half"] P>=0.5 [F^{time<=2*T} "done" {"init"}]
filter(max, "first", "init"); R{"cost"}min=? [C<=1]; 1 - S=? [x=1];
"""
MUTATIONS = int(os.environ.get("SUBREACH_MUTATIONS", 120))  # of each format
# A text, a property and its value, in each text format.
SAMPLES = {
    "prism": ("// déjà vu\n" + (MODELS / "keyword_name.prism").read_text(), done_by(1), erlang_cdf(2, 2)),
    "jani": ((MODELS / "ordered_assignments.jani").read_text(), "reach", 1 - math.exp(-1.5)),
    "drn": ("// déjà vu\n" + (MODELS / "quoted_label.drn").read_text(), done_by(0.5, "Pmin"), 1 - math.exp(-0.5)),
    "imca": (IMCA, 'Pmax=? [F<=1 "goal"]', 1 - math.exp(-2)),
    "tra": (TRA, done_by(1), erlang_cdf(2, 2)),
}
SAVED_AS = {
    "plain": str.encode,
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16-be": lambda text: text.encode("utf-16-be"),
    "latin-1": lambda text: text.encode("latin-1"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "tabs": lambda text: text.replace(" : ", "\t:\t").replace("* ", "*\t").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
    "no last newline": lambda text: text.rstrip().encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode("utf-16")),
}


@pytest.mark.parametrize("format_", SAMPLES)
@pytest.mark.parametrize("saved", SAVED_AS)
def test_the_format_is_told_by_content_however_it_is_saved(format_, saved):
    text, formula, value = SAMPLES[format_]
    Path("model.ma").write_bytes(SAVED_AS[saved](text))
    assert_brackets(subreach.check("model.ma", formula), value, 1e-4)


@pytest.mark.parametrize("name", ["polling4_k2.drn", "polling4_k2.umb"])
@pytest.mark.parametrize(("operator", "value"), [("Pmax", 0.8094675497), ("Pmin", 0.3267127721)])
def test_files_written_by_storm(name, operator, value):
    assert_brackets(subreach.check(MODELS / name, f'{operator}=? [F<=4 "one_empty"]', epsilon=1e-6), value, 1e-6, 1e-9)


@pytest.mark.parametrize("name", ["m.jani", "m.drn.gz", "m.umb", "m.umb.xz"])
@pytest.mark.parametrize(
    ("type_", "semantics"), [("ma", "early"), ("ctmdp", "early"), ("ctmdp", "late"), ("ctmc", "early")]
)
def test_export_then_import_keeps_the_value(name, type_, semantics):
    for seed in range(8):
        tiny, maximise = random_model(seed, type_), seed % 2 == 0
        subreach.export(write("m.prism", tiny.prism()), name, semantics=semantics)
        if seed % 4 == 3:  # from a listed model too
            subreach.export(name, "again.umb")
            subreach.export("again.umb", name)
        if "done" in subreach.load(name).labels:
            value = optimal_value(tiny, maximise, semantics == "late")
            assert_brackets(subreach.check(name, tiny.formula(maximise), epsilon=1e-6), value, 1e-6, ACCURACY)
        else:  # DRN cannot name a label that no state has
            assert optimal_value(tiny, True) == 0


def test_export_keeps_the_value_of_random_networks():
    compared = 0
    for seed in range(60):
        network = RandomNetwork(seed)
        source, formula = write("m.prism", network.as_prism()), f"Pmax=? [F<=1 x00={network.ranges['x00'][0] + 1}]"
        try:
            before = subreach.check(source, formula)
            subreach.export(source, "m.jani", formula, max_states=5000)
        except subreach.SubreachError:
            continue
        after = subreach.check("m.jani")
        assert max(before.lower, after.lower) <= min(before.upper, after.upper)
        compared += before.lower > 0
    assert compared >= 15


@pytest.mark.parametrize("name", ["m.jani", "m.drn", "m.umb"])
def test_storm_reads_an_export_to_the_same_value(name):
    pytest.importorskip("stormpy")
    for file, bound, value in (("paper_figure1.prism", 2, 0.4250108349), ("shared_rates.prism", 0.4, 1 - math.exp(-1))):
        subreach.export(MODELS / file, name, done_by(bound))
        question = "default" if name == "m.jani" else done_by(bound)
        printed = subprocess.check_output(
            [sys.executable, ROOT / "benchmarks/storm_check.py", name, "", question, "1e-5"], text=True
        )
        assert float(printed.split('"value":')[1].split(",")[0]) == pytest.approx(value, abs=1e-5)


def mutated(content, rng):
    at, other = rng.randrange(len(content)), rng.randrange(len(content))
    junk = rng.choice(
        [b"-", b"1e999", b"9" * 30, b"0", b"\n", b'"', b"[", b"{}", b"null", b"\xff", b"true", b"-1", b" "]
    )
    digits = [i for i, byte in enumerate(content) if chr(byte).isdigit()]
    digit = rng.choice(digits)
    return rng.choice(
        [
            content[:at],
            content[:at] + content[at + rng.randint(1, 30) :],
            content[:at] + junk + content[at:],
            content[:digit] + junk + content[digit + 1 :],
            content[:at] + bytes([rng.randrange(256)]) + content[at + 1 :],
            content[:at] + content[other : other + 20] + content[at:],
        ]
    )


def repacked(members):
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w") as archive:
        for name, content in members.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))
    return packed.getvalue()


def umb_members():
    subreach.export(MODELS / "instant_start.prism", "whole.umb")
    with tarfile.open("whole.umb") as archive:
        return {entry.name: archive.extractfile(entry).read() for entry in archive}


@pytest.mark.parametrize("format_", [*SAMPLES, "umb"])
def test_a_mutated_file_gives_an_answer_or_a_refusal(cli, format_):
    rng, statuses = random.Random(format_), []
    members, formula = (umb_members(), done_by(1)) if format_ == "umb" else ({}, SAMPLES[format_][1])
    for _ in range(MUTATIONS):
        if members:
            name = rng.choice(["index.json", rng.choice(list(members))])
            content = repacked(
                members
                | {
                    name: mutated(members[name] + b"0" * (name != "index.json"), rng)[
                        : None if name == "index.json" else len(members[name])
                    ]
                }
            )
        else:
            content = mutated(SAMPLES[format_][0].encode(), rng)
        Path("m").write_bytes(content)
        statuses.append(cli("check", "m", "-p", formula, "--time-limit", 0.5, "--quiet").status)
    assert set(statuses) <= {0, 2, 3}
    assert statuses.count(2) > 50


def test_a_mutated_property_file_gives_answers_or_a_refusal(cli):
    rng, statuses = random.Random(0), []
    for _ in range(MUTATIONS):
        Path("p").write_bytes(mutated(PROPERTIES.encode(), rng))
        statuses.append(cli("check", MODELS / "keyword_name.prism", "--properties", "p", "--quiet").status)
    assert {0, 2} <= set(statuses) <= {0, 2, 3}


@pytest.mark.parametrize("format_", ["drn", "jani", "imca"])
def test_a_truncated_file_is_refused(format_):
    text, formula, _ = SAMPLES[format_]
    cut = {
        "drn": text.rindex("state 4") if format_ == "drn" else 0,
        "jani": len(text) // 2,
        "imca": text.rfind("* end 0.5"),
    }[format_]
    for content in (text[:cut].encode(), gzip.compress(text.encode())[:-9]):
        Path("m").write_bytes(content)
        with pytest.raises(subreach.InputError):
            subreach.check("m", formula)


def test_a_file_that_unpacks_too_far_is_refused():
    Path("m.gz").write_bytes(gzip.compress(b"ctmc\n") + gzip.compress(b" " * (1 << 24)) * 20)
    with pytest.raises(subreach.InputError, match="limit of 256 MiB"):
        subreach.load("m.gz")


def test_archive_members_never_reach_the_disk(tmp_path):
    Path("inner").mkdir()
    Path("inner/m.umb").write_bytes(repacked(umb_members() | {"../escaped": b"x", str(tmp_path / "absolute"): b"x"}))
    assert subreach.check("inner/m.umb", done_by(1)).converged
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["inner", "m.umb", "whole.umb"]
