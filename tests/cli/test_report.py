"""The HTML report, as text and in a browser."""

import html
import os
import re
import shutil
import signal
import subprocess
from pathlib import Path

import pytest
from support import MODELS, assert_brackets, done_by, erlang_cdf, write

import subreach

BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
CREW = (MODELS / "repair_crew.prism", "-c", "FAIL_GEN=0.004,SPEED=1")
HOSTILE = "<script>document.title='run'</script><img src=x>"


def rows_of(page, name):
    table = re.search(f'<table class="{name}">(.*?)</table>', page, re.DOTALL)[1]
    return [list(map(html.unescape, re.findall("<td>(.*?)</td>", row))) for row in table.split("<tr>")[2:]]


def text_of(markup):
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", markup)).split())


def unfolded(page):
    """The text that a reader sees without a click."""
    page = page[page.index("<body>") :]
    while "<details>" in page:
        page = re.sub("<details>((?!<details>).)*?</details>", "", page, flags=re.DOTALL)
    return text_of(page)


def drawn_by_a_browser(name, tmp_path):
    """The page's document, once a browser has loaded it."""
    offline = [
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--disable-quic",
        "--host-resolver-rules=MAP * ~NOTFOUND",
    ]
    command = [BROWSER, "--headless", "--disable-gpu", "--no-first-run", f"--user-data-dir={tmp_path}/profile"]
    command += offline + ["--no-sandbox"] * (os.geteuid() == 0) + ["--dump-dom", (tmp_path / name).as_uri()]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout


def test_the_band_is_sound_and_the_run_can_be_repeated(cli):
    assert cli("check", MODELS / "zeno_choice.prism", "-p", done_by(2), "--seed", 7, "--report", "r.html").status == 0
    page = Path("r.html").read_text()
    curve = rows_of(page, "curve")
    assert len(curve) == 41
    for time, lower, upper in curve[1:]:
        assert_brackets({"lower": float(lower), "upper": float(upper)}, erlang_cdf(2, float(time)), 2e-3)
    assert all(words in page for words in ("highest probability", "Seed 7", "numba", "Where the time went"))
    assert re.search(r"<pre>subreach check .*zeno_choice.prism.*--seed 7", page)
    assert not re.search(r"src=|href=|url\(|<script", page)


def test_a_decision_that_changes_with_time_is_shown():
    subreach.write_report(subreach.check(MODELS / "instant_start.prism", done_by(1), epsilon=1e-7), "r.html")
    [(state, _, timeline)] = rows_of(Path("r.html").read_text(), "decisions")
    assert state == "at=2"
    assert re.search(r"steady from 0 to 0\.51.*risky from 0\.51\d* to 1", timeline)
    assert re.search(r"<small>steady until 0\.51\d, then risky</small>", timeline)
    page = Path("r.html").read_text()
    assert re.search(r'class="ruler".*left:0.0%">0<.*left:100.0%">1<', page)
    assert "by round" not in page


def test_constants_and_the_formula_of_a_named_property_are_shown(cli):
    write("m.props", 'const double T; "in time": Pmax=? [F<=T "done"];')
    assert cli("check", MODELS / "zeno_choice.prism", "m.props", "-c", "T=2.5", "--report", "r.html").status == 0
    page = html.unescape(Path("r.html").read_text())
    assert all(text in page for text in ("T=2.5", 'in time: <code>Pmax=? [F<=T "done"]', "Pmax=? [F<=2.5 "))


def test_a_large_plan_is_summed_up_by_the_rule_that_it_follows():
    """Guessing right brings the goal a step nearer, and the left is right when q1 < q2."""
    steps = ((1, 7), (3, 1), (7, 3), (9, 11))
    moves = " + ".join(f"1 : ({q}'=mod({q}*{k}+{c},20)) & (go'=false)" for q in ("q1", "q2") for k, c in steps)
    text = f"""ma module m q1 : [0..19]; q2 : [0..19]; n : [0..6]; go : bool;
    [left] !go -> (go'=true) & (n'=n+(q1<q2?1:0)); [right] !go -> (go'=true) & (n'=n+(q1<q2?0:1));
    <> go -> {moves}; endmodule label "done" = n=6;"""
    # At a coarser width the plan guesses blindly for the last 2% of the time, which is nearly worth a rule.
    subreach.check(write("m.prism", text), done_by(1), epsilon=1e-7, report="r.html")
    page = Path("r.html").read_text()
    assert [[text_of(row[0]), row[1]] for row in rows_of(page, "rules")] in (
        [["left", "q1 < q2"], ["right", "otherwise"]],
        [["right", "q2 ≤ q1"], ["left", "otherwise"]],
    )
    assert re.search(r"can meet [\d,]{3,} explored.*About <b>(99|100)%", page, re.DOTALL)


def test_a_sweep_and_a_stopped_run_have_reports(cli):
    assert cli("check", "erlang", "-c", "k=0:10:30,r=5:5:10", "--report", "sweep.html").status == 2
    page = Path("sweep.html").read_text()
    assert (len(rows_of(page, "sweep")), page.count("<polygon")) == (8, 2)
    assert cli("check", "polling", "--time-limit", 1e-9, "--report", "stopped.html").status == 3
    assert "stopped (time limit)" in Path("stopped.html").read_text()


@pytest.mark.skipif(BROWSER is None, reason="needs Chromium")
def test_a_browser_draws_the_page_and_keeps_names_as_text(tmp_path):
    model = subreach.from_matrices({HOSTILE: [[0, 2], [0, 0]], "plain": [[0, 1], [0, 0]]}, labels={HOSTILE: [1]})
    subreach.write_report(subreach.check(model, f'Pmax=? [F<=1 "{HOSTILE}"]'), "r.html")
    drawn = drawn_by_a_browser("r.html", tmp_path)
    assert "<title>matrices: subreach report</title>" in drawn
    assert drawn.count("<svg") == 1
    assert html.escape(HOSTILE, quote=False) in drawn
    assert not re.search("<script|<img", re.sub(r'title="[^"]*"', "", drawn))


@pytest.mark.parametrize(
    "formula", ['Pmax=? [F<=2 "one_empty"]', 'Pmax=? [F[1,2] "one_empty"]', 'Tmin=? [F "one_empty"]']
)
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_run_that_a_signal_has_stopped_gets_its_report(formula, number):
    def stop_after_a_round(progress):
        if progress.phase == "round":
            signal.raise_signal(number)

    options = {"constants": {"capacity": 100}, "relative": True, "progress": stop_after_a_round}
    result = subreach.check("polling", formula, report="r.html", scheduler_out="plan.csv", **options)
    assert result.stopped in ("interrupted", "terminated")
    assert result.stopped in Path("r.html").read_text()


def test_a_report_can_be_written_after_the_time_limit_has_passed(monkeypatch):
    result = subreach.check("erlang", time_limit=1000)
    monkeypatch.setattr("time.monotonic", lambda: 1e12)
    subreach.write_report(result, "r.html")
    assert "The plan that achieves this" in Path("r.html").read_text()


IN_WORDS = {
    'Pmin=? [F<=8760 "down"]': 'The lowest probability of reaching "down" within time 8760',
    'Pmax=? [gen>1 U<=2 "down"]': 'The highest probability of reaching "down" within time 2, with gen>1 all the way',
    'Pmax=? [G<=100 !"down"]': 'The highest probability that "down" never holds within time 100',
    "Pmin=? [G[1,2] gen>0]": "The lowest probability that gen>0 always holds between the times 1 and 2",
    'R{"downtime"}min=? [C<=8760]': 'The lowest expected total of "downtime" up to time 8760',
    'R{"profit"}max=? [I=5]': 'The highest expected "profit" at time 5',
    'Tmax=? [F "down"]': 'The highest expected time until "down" holds',
    'Smax=? [!"down"]': 'The highest long-run share of time in which "down" does not hold',
    'P<0.3 [F<=9 "down"]': 'Whether the highest probability of reaching "down" within time 9 is below 0.3',
    '1 - Pmin=? [F<=24 "down"]': 'The value of 1-(the lowest probability of reaching "down" within time 24)',
    "Pmax=? [F gen>SPEED+9]": "The highest probability of ever reaching gen>SPEED+9",
    'filter(avg, Pmax=? [X "down"], gen=1)': (
        'The highest probability that "down" holds after one transition, averaged over the states with gen=1'
    ),
}


def test_the_page_opens_with_all_answers_in_the_words_of_their_formulas(cli):
    asked = [word for formula in [*IN_WORDS, 'P=? [F "down"]'] for word in ("-p", formula)]
    results = cli("check", *CREW, *asked, "--json", "--report", "r.html").json["results"]
    page = Path("r.html").read_text()
    assert page.index('<table class="answers">') == page.index("<table") < page.index("<h2")
    *answered, refused = re.findall("<tr><td>(.*?)</td><td>(.*?)</td>", page[: page.index("</table>")])
    for (formula, words), (question, answer), result in zip(IN_WORDS.items(), answered, results, strict=True):
        assert text_of(question) == f"{words} {formula}"
        shown = [float(bound) for bound in re.findall('"number">(.*?)<', answer)]
        assert shown[0] <= result["lower"] <= result["upper"] <= shown[-1]
    assert text_of(answered[8][1]).startswith("yes")
    assert "use Pmax=? or Pmin=?" in text_of(refused[1])

    for internal in ("Where the time went", "Fringe", "breadth-first", "round"):
        assert internal in page
        assert internal not in unfolded(page)
    assert "goal" not in page


def test_a_note_on_the_model_is_not_folded_away():
    subreach.check(MODELS / "two_starts.prism", done_by(1), report="r.html")
    assert "this is the best of 2 initial states" in unfolded(Path("r.html").read_text())


def test_an_action_keeps_its_own_colour(cli):
    """The best and the worst plan take ten actions between them, and meet them in different orders."""
    commands = [
        f"[{name}{n}] n={n} & rate=0 -> (rate'={rate});" for n in range(5) for name, rate in (("slow", 1), ("fast", 9))
    ]
    step = "<> rate>0 -> rate : (n'=n+1) & (rate'=0);"
    model = write("m.prism", f"ma module m n : [0..5]; rate : [0..9]; {' '.join(commands)} {step} endmodule")
    asked = ("Pmax=? [F<=1 n=5]", "Tmax=? [F n=5]", "Tmin=? [F n=5]", "Pmin=? [F<=1 n=2]")
    cli("check", model, *(word for formula in asked for word in ("-p", formula)), "--report", "r.html")
    page = Path("r.html").read_text()
    in_strips = set(re.findall(r'--c:([^;"]*);[^>]*title="(\w+) from', page))
    assert in_strips == set(re.findall(r'<i style="--c:([^"]*)"></i>(\w+)', page))
    colours, actions = zip(*in_strips, strict=True)
    assert len(set(colours)) == len(set(actions)) == len(in_strips) == 10


def test_a_sweep_has_a_chart_for_each_property_and_names_a_swept_time(cli):
    write("m.props", 'const double T; Pmin=? [F<=T "down"]; R{"downtime"}min=? [C<=2*T];')
    cli("check", CREW[0], "m.props", "-c", "FAIL_GEN=0.004,SPEED=1,T=100:100:300", "--report", "r.html")
    page = Path("r.html").read_text()
    assert page.index('<table class="sweep">') < page.index("<svg")
    assert page.count("<svg") == 2
    assert 'The lowest probability of reaching "down" within time T ' in unfolded(page)
    assert "up to time" not in page  # no one number would be true of all points
    assert "seconds" not in unfolded(page)


def test_a_simulation_opens_with_its_answers_and_warns_of_a_stretched_plan(cli):
    parcel = MODELS / "instant_start.prism"
    subreach.check(parcel, done_by(1), scheduler_out="plan.csv")
    cli("simulate", parcel, "--scheduler", "plan.csv", "-p", done_by(3), "--runs", 100, "--report", "r.html")
    seen = unfolded(Path("r.html").read_text())
    for words in ("the plan in plan.csv", 'The probability of reaching "done" within time 3', "was stretched"):
        assert words in seen
    assert "steps in all" not in seen


# Lists each number that is drawn on two lines, and each page that is wider than its window.
FINDS_BROKEN_NUMBERS = """<script>onload = () => {
  const faults = [];
  let numbers = 0;
  for (const frame of document.querySelectorAll("iframe")) {
    const page = frame.contentDocument;
    page.querySelectorAll("details").forEach(details => details.open = true);
    if (page.documentElement.scrollWidth > page.documentElement.clientWidth) faults.push("too wide");
    const texts = page.createTreeWalker(page.body, NodeFilter.SHOW_TEXT);
    while (texts.nextNode()) {
      if (texts.currentNode.parentElement.closest("svg")) continue;
      for (const number of texts.currentNode.data.matchAll(/(?<![\\w.-])\\d[\\d.,]*\\d(e-?\\d+)?/g)) {
        const range = page.createRange();
        range.setStart(texts.currentNode, number.index);
        range.setEnd(texts.currentNode, number.index + number[0].length);
        if (new Set([...range.getClientRects()].map(box => box.top)).size > 1) faults.push(number[0]);
        numbers++;
      }
    }
  }
  document.body.textContent = `${numbers} numbers, faults: [${faults}]`;
}</script>"""


@pytest.mark.skipif(BROWSER is None, reason="needs Chromium")
def test_no_number_wraps_on_a_wide_or_a_narrow_screen(cli, tmp_path):
    asked = ("-p", 'Pmin=? [F<=8760 "down"]', "-p", 'Smax=? [!"down"]')
    cli("check", *CREW, *asked, "--report", "check.html")
    cli("check", CREW[0], "-c", "FAIL_GEN=0.0005:0.0005:0.001,SPEED=1:2", *asked, "--report", "sweep.html")
    frames = [
        f'<iframe width="{width}" srcdoc="{html.escape(Path(name).read_text())}"></iframe>'
        for name in ("check.html", "sweep.html")
        for width in (340, 1000)
    ]
    write("frames.html", "".join(frames) + FINDS_BROKEN_NUMBERS)
    assert re.search(r"<body>\d{3,} numbers, faults: \[\]", drawn_by_a_browser("frames.html", tmp_path))
