"""Every example in the manual runs: the Python blocks of a page in order, and its `console` commands.

A `text` block straight after a Python block is what that block prints. A page that needs a file of the real data
names it in a comment, and finds it in its folder.
"""

import doctest
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import dist_escape as de

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def name_of(page):
    return str(page.relative_to(ROOT))


def examples(page, language):
    found = re.findall(rf"(<!-- not run: .*-->\n)?```{language}\n((?s:.*?))```", page.read_text())
    return [code for not_run, code in found if not not_run]


def examples_with_output(page):
    pattern = r"(<!-- not run: .*-->\n)?```python\n((?s:.*?))```\n(\n```text\n((?s:.*?))```)?"
    found = re.findall(pattern, page.read_text())
    return [
        (code, shown if has_output else None) for not_run, code, has_output, shown in found if not not_run
    ]


def words_and_numbers(text):
    pieces = re.split(r"(-?\d+\.\d+)", text)
    return " ".join(pieces[::2]).split(), [float(number) for number in pieces[1::2]]


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page, "python")], ids=name_of)
def test_python_examples(page, tmp_path, monkeypatch, capsys, request):
    for name in re.findall(r"<!-- data: (.*) -->", page.read_text()):
        (tmp_path / Path(name).name).symlink_to(request.getfixturevalue("data_dir").resolve() / name)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    namespace = {"__name__": "__main__"}
    for code, shown in examples_with_output(page):
        exec(compile(code, page.name, "exec"), namespace)
        words, numbers = words_and_numbers(capsys.readouterr().out)
        if shown is not None:
            assert words == words_and_numbers(shown)[0]
            # Another processor may round the last digit the other way.
            assert numbers == pytest.approx(words_and_numbers(shown)[1], rel=0.04, abs=0.002)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page, "console")], ids=name_of)
def test_command_examples(page, tmp_path):
    commands = re.findall(r"^\$ (.*)", "".join(examples(page, "console")), re.MULTILINE)
    assert commands
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    subprocess.run(
        ["bash", "-ec", "\n".join(commands)], cwd=tmp_path, env=os.environ | {"PATH": path}, check=True
    )


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_lists_every_public_name():
    """`make docs` checks that their docstrings are complete."""
    listed = re.findall(r":: dist_escape\.(\w+)", (ROOT / "docs" / "reference.md").read_text())
    assert sorted(listed) == de.__all__


def test_the_files_that_the_manual_names_exist():
    named = {name for page in PAGES for name in re.findall(r"`(\w+/[\w/]+\.py)`", page.read_text())}
    assert named
    assert [
        name for name in named if not any(ROOT.glob(f"dist_escape/**/{name}")) and not (ROOT / name).exists()
    ] == []


def test_docstring_examples():
    runner = doctest.DocTestRunner()
    for name in de.__all__:
        for test in doctest.DocTestFinder().find(getattr(de, name), name, globs={name: getattr(de, name)}):
            runner.run(test)
    assert runner.tries > 0
    assert runner.failures == 0
