"""Every example in the manual runs: the Python blocks of a page in order, and its `console` commands."""

import doctest
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import dist_escape as de
from dist_escape.cli.main import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page, language):
    found = re.findall(rf"(<!-- not run: .*-->\n)?```{language}\n((?s:.*?))```", page.read_text())
    return [code for not_run, code in found if not not_run]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page, "python")], ids=lambda page: page.name
)
def test_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    namespace = {"__name__": "__main__"}
    for code in examples(page, "python"):
        exec(compile(code, page.name, "exec"), namespace)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page, "console")], ids=lambda page: page.name
)
def test_command_examples(page, tmp_path):
    commands = re.findall(r"^\$ (.*)", "".join(examples(page, "console")), re.MULTILINE)
    assert commands
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    subprocess.run(
        ["bash", "-ec", "\n".join(commands)], cwd=tmp_path, env=os.environ | {"PATH": path}, check=True
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_lists_every_public_name_and_command():
    reference = (ROOT / "docs" / "reference.md").read_text()
    listed = set(re.findall(r"`(\w+)[`( ]", reference))
    assert {*de.__all__, *main.list_commands(None)} - listed == set()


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
