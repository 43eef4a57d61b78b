"""Runs the examples of the manual, page by page and in order, and compares what a page shows with what they print.

| Block | What happens to it |
|---|---|
| `python` | It runs. The blocks of a page share their names. |
| `prism` | It is saved under the name in its first line. |
| `sh` | Its lines that start with `subreach` run. Each must succeed, unless the page shows its error or its stop. |
| `text` | Its lines must be among those that the block before has printed, in this order. |

Two intervals for one value have to overlap, so that is asked of a shown and a printed one. Counts of effort, such as
rounds, states and seconds, may differ. Everything else must be equal.

To keep this quick, a command for a cluster runs in this process, and a block after `<!-- slow -->` is only parsed.
`SUBREACH_EXAMPLES=all` runs those blocks too, starts a local cluster, and compares every digit but those of a time.
A folder always stands in for S3.
"""

import doctest
import os
import re
import shlex
import subprocess
from contextlib import ExitStack
from functools import cache
from typing import NamedTuple

import pytest
from local_cluster import local_cluster
from support import ROOT, SUBREACH, write

import subreach
from subreach.cli.main import commands

RUNS_ALL = os.environ.get("SUBREACH_EXAMPLES") == "all"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^(<!-- slow -->\n)?```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)

STAND_INS = {" MODEL": " polling -c capacity=3", "s3://bucket/": "bucket-"}
CLUSTER_FLAG = re.compile(r" --(address|workers|solve-on) \S+")
SHOWS_A_FAILURE = re.compile(r"^(error|\s+stopped)\b", re.MULTILINE | re.IGNORECASE)

NUMBER = r"-?(?:inf|\d+(?:\.\d+)?(?:e[-+]?\d+)?)"
INTERVAL = re.compile(rf"(?:{NUMBER}, in )?\[({NUMBER}), ({NUMBER})\]")
SECONDS = re.compile(r"[\d.]+ s\b")
COUNT = re.compile(r"[\d,]+ (round|state|run|long run|repetition)s?\b|(?<=each run lasted )\S+")
COLUMNS_THAT_VARY = ("estimate", "states", "runs")


class Line(NamedTuple):
    """A line of output: the words that have to be equal, and the intervals that have to overlap."""

    words: list[str]
    intervals: list[tuple[float, float]]

    def agrees_with(self, other):
        if self.words != other.words:
            return False
        pairs = zip(self.intervals, other.intervals, strict=True)
        return all(max(ours[0], theirs[0]) <= min(ours[1], theirs[1]) for ours, theirs in pairs)


def table_row(line, header, *, is_exact):
    """Reads a row of a sweep's table."""
    cells = dict(zip(header, line.split(maxsplit=len(header) - 1), strict=True))
    del cells["seconds"]
    if is_exact:
        return Line(list(cells.values()), [])
    interval = (float(cells.pop("lower")), float(cells.pop("upper")))
    return Line([cell for name, cell in cells.items() if name not in COLUMNS_THAT_VARY], [interval])


def plain_line(line, *, is_exact):
    line = SECONDS.sub("SECONDS", line)
    if is_exact:
        return Line(line.split(), [])
    intervals = [(float(lower), float(upper)) for lower, upper in INTERVAL.findall(line)]
    return Line(COUNT.sub("COUNT", INTERVAL.sub("INTERVAL", line)).split(), intervals)


def lines_of(text, *, is_exact):
    header = []
    for line in text.splitlines():
        words = line.split()
        if header and len(words) >= len(header) and re.fullmatch(NUMBER, words[header.index("lower")]):
            yield table_row(line, header, is_exact=is_exact)
        elif words and words != ["..."]:
            yield plain_line(line, is_exact=is_exact)
        if {"lower", "upper", "seconds"} <= set(words):
            header = words


def is_shown_truly(shown, printed, *, is_exact=False):
    remaining = lines_of(printed, is_exact=is_exact)
    return all(any(map(line.agrees_with, remaining)) for line in lines_of(shown, is_exact=is_exact))


def command_lines(code):
    for line in code.replace("\\\n", " ").splitlines():
        if line.startswith("subreach "):
            for name, stand_in in STAND_INS.items():
                line = line.replace(name, stand_in)
            yield line


def arguments_of(line):
    return shlex.split(line, comments=True)[1:]


def parse_only(line):
    name, *arguments = arguments_of(line)
    commands.commands[name].make_context(name, arguments)


@pytest.fixture
def run_command(cli):
    """Runs a command line. Gives its exit status, and what it has printed."""
    with ExitStack() as stack:
        cluster = cache(lambda: stack.enter_context(local_cluster(nodes=2, cpus=1)))

        def run(line):
            if not CLUSTER_FLAG.search(line):
                status, out, err = cli(*arguments_of(line))
            elif RUNS_ALL:
                line = re.sub(r"--address \S+", lambda _: f"--address {cluster().ray.address}", line)
                ended = subprocess.run([*SUBREACH, *arguments_of(line)], capture_output=True, text=True)
                status, out, err = ended.returncode, ended.stdout, ended.stderr
            else:
                parse_only(line)
                status, out, err = cli(*arguments_of(CLUSTER_FLAG.sub("", line)))
            return status, err + out

        yield run


class Example(NamedTuple):
    language: str
    code: str
    is_slow: bool
    shown: str = ""  # as its output


def examples_of(page):
    examples = []
    for slow_mark, language, code in BLOCK.findall(page.read_text()):
        if language == "text":
            examples[-1] = examples[-1]._replace(shown=examples[-1].shown + code)
        else:
            examples.append(Example(language, code, is_slow=bool(slow_mark)))
    return examples


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_print_what_is_shown(page, run_command, capsys):
    namespace = {}
    for language, code, is_slow, shown in examples_of(page):
        if is_slow and not RUNS_ALL:
            for line in command_lines(code):
                parse_only(line)
            continue

        printed = ""
        if language == "prism":
            write(code.split()[1], code)
        elif language == "python":
            exec(code, namespace)
            printed = capsys.readouterr().out
        elif language == "sh":
            for line in command_lines(code):
                status, output = run_command(line)
                assert status == 0 or SHOWS_A_FAILURE.search(shown), f"{line}\n{output}"
                printed += output
        assert is_shown_truly(shown, printed, is_exact=RUNS_ALL), f"{code}\nis shown as\n{shown}\nbut prints\n{printed}"


ANSWER = "  [0.25, 0.26]\n  converged after 2 rounds, 1,500 states and 0.31 s"
TABLE = "K lower upper states seconds property\n4 0.25 0.26 17 0.31 P=? [F done]"


@pytest.mark.parametrize(
    ("shown", "printed", "is_true"),
    [
        (ANSWER, "P=? [F done]\n  [0.255, 0.27]\n  converged after 1 round, 9 states and 2.5 s", True),
        (ANSWER, ANSWER.replace("0.25, 0.26", "0.27, 0.28"), False),
        (ANSWER, ANSWER.replace("converged", "stopped"), False),
        ("first\nsecond", "second\nfirst", False),
        ("from 0.44", "from 0.45", False),
        (TABLE, TABLE.replace("0.26 17 0.31", "0.27 18 0.5"), True),
        (TABLE, TABLE.replace("0.25 0.26", "0.27 0.28"), False),
        (TABLE, TABLE.replace("\n4", "\n5"), False),
    ],
)
def test_a_false_output_is_noticed(shown, printed, is_true):
    assert is_shown_truly(shown, printed) == is_true


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_has_a_target(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", BLOCK.sub("", page.read_text())):
        target = page.parent / name if name else page
        assert target.exists()
        assert not anchor or anchor in anchors_of(target), f"{name}#{anchor}"


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text()
    assert [page.name for page in PAGES[1:] if f"](docs/{page.name}) |" not in readme] == []


@pytest.mark.parametrize("name", subreach.__all__)
def test_the_examples_in_a_docstring_run(name):
    public = getattr(subreach, name)
    examples = doctest.DocTestParser().get_doctest(public.__doc__, {"subreach": subreach}, name, None, None)
    assert examples.examples or isinstance(public, type)
    assert not doctest.DocTestRunner().run(examples).failed


def test_every_flag_and_public_name_is_documented():
    reference, api = ((ROOT / "docs" / name).read_text() for name in ("command-line.md", "python.md"))
    flags = {
        flag
        for command in commands.commands.values()
        for option in command.params
        for flag in option.opts
        if flag.startswith("--")
    }
    assert [flag for flag in flags if flag not in reference] == []
    assert [name for name in subreach.__all__ if f"`{name}" not in api] == []
