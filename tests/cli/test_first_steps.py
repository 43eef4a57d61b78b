"""What a newcomer gets for a file in another tool's format, a habit of PRISM, or a run's store."""

import codecs
import gzip
from pathlib import Path

import pytest
from support import ROOT, erlang_cdf, write

GALILEO = '// two pumps\nparam x;\ntoplevel "Plant";\n"Plant" and "A" "B";\n"A" lambda=0.5;\n"B" lambda=x dorm=0;\n'
PNML = '<?xml version="1.0"?>\n<!-- a <project> -->\n<pnml xmlns="http://www.pnml.org/grammar">\n<net id="n"/></pnml>'
GREATSPN = '<?xml version="1.0"?>\n<!-- saved --><project name="P" version="121">\n  <gspn name="N"/>\n</project>\n'
MODEST = "/* a\n lamp */\nconst real R = 2;\nbool lit;\nprocess Lamp()\n{\n  rate(R) {= lit = true =}\n}\nLamp()\n"
FOREIGN = {
    "m.dft": (GALILEO, "Galileo", "storm-dft -dft m.dft --to-gspn --dftGspn:to-jani m.jani"),
    "m.pnml": (PNML, "PNML", "storm-gspn --gspnfile m.pnml --to-jani m.jani"),
    "m.PNPRO": (GREATSPN, "GreatSPN", "storm-gspn --gspnfile m.PNPRO --to-jani m.jani"),
    "m.net": ("|0|\n|\nf 0 2 0 1 0 0 0\n", "GreatSPN", "storm-gspn --gspnfile m.pnpro --to-jani m.jani"),
    "m.modest": (MODEST, "Modest", "moconv m.modest -O m.jani"),
}
SAVED = {
    "plain": str.encode,
    "windows": lambda text: codecs.BOM_UTF8 + text.replace("\n", "\r\n").encode(),
    "utf-16": lambda text: text.encode("utf-16"),
    "packed": lambda text: gzip.compress(text.encode()),
}
CHAIN = "ctmc const int N; module m n : [0..N]; [] n<N -> 2 : (n'=n+1); endmodule"


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("name", FOREIGN)
def test_another_tools_format_is_named_with_its_converter(cli, name, saved):
    text, format_, command = FOREIGN[name]
    file = f"{name}.gz" if saved == "packed" else name
    Path(file).write_bytes(SAVED[saved](text))
    status, _, err = cli("info", file)
    assert status == 2
    assert format_ in err and command in err
    assert ("unpack it" in err) == (saved == "packed")


def test_a_mistake_in_a_prism_file_is_not_taken_for_another_format(cli):
    text = "ctmc // process P() was the toplevel one;\nmodule m\ntoplevel x;\n"
    for ending in ("endmodule", ""):
        err = cli("info", write("m.sm", text + ending if ending else text.replace("toplevel x", "x"))).err
        assert "syntax error" in err and "JANI" not in err


def test_a_question_without_a_direction_names_both(cli):
    assert "use Tmax=? or Tmin=?" in cli("check", "polling", "-p", 'T=? [F "one_empty"]').err
    write("m.ma", 'ma module m b : bool; <> !b -> 1 : (b\'=true); endmodule rewards "cost" true : 1; endrewards')
    assert 'use R{"cost"}max=? or R{"cost"}min=?' in cli("check", "m.ma", "-p", 'R{"cost"}=? [F b]').err


@pytest.mark.parametrize(("flags", "ours"), [(["-ss"], "S=? ["), (["-tr", "2"], "P=? [F="), (["-simpath"], "--path")])
def test_prisms_other_analyses_name_ours(cli, flags, ours):
    for command in (["check"], []):
        status, _, err = cli(*command, write("m.sm", CHAIN), *flags)
        assert status == 2
        assert ours in err


def test_info_describes_a_stored_run(cli):
    question = [write("m.sm", CHAIN), "-c", "N=8", "-p", "P=? [F<=3 n=N]", "--store", "run", "--json"]
    for more in (["--max-states", 2, "--fringe", "trivial"], ["--resume"]):
        checked = cli("check", *question, *more).json
        described = cli("info", "run", "--json").json
        assert described["lower"] <= erlang_cdf(8, 6) <= described["upper"]
        assert (described["lower"], described["upper"]) == (checked["lower"], checked["upper"])
        assert described["sizes"] == {"rounds": checked["rounds"], "explored states": checked["explored"]}
    out = cli("info", "run").out
    assert all(words in out for words in ("a run on m.sm", "P=? [F<=3 n=N]", "N = 8", "explored states: 8", "--resume"))
    assert cli("info", "run", "-c", "N=9").status == 2


@pytest.mark.parametrize("version", [1, 2, 3])
def test_info_describes_a_run_of_every_format(cli, version):
    status, out, _ = cli("info", ROOT / "tests" / f"format_{version}" / "run")
    assert status == 0
    assert "bounds: [" in out


def test_info_points_into_the_store_of_a_sweep(cli):
    cli("check", write("m.sm", CHAIN), "-c", "N=2:3", "-p", "P=? [F<=3 n=N]", "--store", "runs")
    assert "holds 2 stores; name one, such as runs/N=2" in cli("info", "runs").err
