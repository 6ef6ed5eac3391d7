import subprocess
import sys

import click
import pytest
from click.testing import CliRunner

from dist_escape.cli.read_options import read_options
from dist_escape.errors import InputError
from dist_escape.tables.options import ReadOptions


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("format", "xlsx"),
        ("delimiter", ""),
        ("delimiter", "tabs"),
        ("encoding", "klingon"),
        ("encoding", "base64"),
        ("decimal", ";"),
        ("header", 0),
        ("skip_rows", -1),
        ("skip_rows", True),
    ],
)
def test_bad_options_are_named(name, value):
    with pytest.raises(InputError, match=f"{name}=.*not {value!r}"):
        ReadOptions(**{name: value})


def test_flags_become_options():
    seen = []
    command = click.command("read")(read_options(lambda options: seen.append(options)))
    for flags in ([], ["--delimiter", "tab", "--no-header", "--skip-rows", "2"]):
        CliRunner().invoke(command, flags, catch_exceptions=False)
    assert seen == [ReadOptions(), ReadOptions(delimiter="\t", header=False, skip_rows=2)]


def test_the_flags_load_no_heavy_library():
    code = (
        "import sys, dist_escape.cli.read_options; print({'numpy', 'pandas', 'pyarrow'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
