"""Runs the examples in the docs, page by page and in order.

Python blocks share a namespace. A PRISM block is saved under the name in its first line. Of a shell block, the lines
that start with `subreach` run, unless they need a cluster or S3. A text block shows what the block before printed:
its words must appear, though digits may differ.
"""

import doctest
import re
import shlex

import pytest
from support import ROOT, write

import subreach
from subreach.cli.main import commands

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)
NOT_HERE = re.compile(r"--address|--workers|s3://|MODEL|capacity=24")


def shape(text):
    return re.sub(r"\d[\d.,e-]*", "0", " ".join(text.split()))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(page, cli, capsys):
    namespace, printed = {}, ""
    for language, code in BLOCK.findall(page.read_text()):
        if language == "prism":
            write(code.split()[1], code)
        elif language == "python":
            exec(code, namespace)
            printed = capsys.readouterr().out
        elif language == "sh":
            for line in code.replace("\\\n", " ").splitlines():
                if line.startswith("subreach ") and not NOT_HERE.search(line):
                    status, printed, errors = cli(*shlex.split(line, comments=True)[1:])
                    assert status == 0, f"{line}: {errors}"
        elif language == "text":
            assert shape(code) in shape(printed)
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists()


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
