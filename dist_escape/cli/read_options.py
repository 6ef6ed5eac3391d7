"""The flags that say how to read a file."""

import dataclasses
import functools
from typing import Any

import click

from dist_escape.cli.options import Command, stacked
from dist_escape.tables.options import FORMATS, ReadOptions


def read_options(command: Command) -> Command:
    """Add the flags, and pass them to the command as `options`, a ReadOptions."""

    @stacked(
        click.option("--format", type=click.Choice(FORMATS), help="File format. Default: detected."),
        click.option("--delimiter", metavar="TEXT", help="Between cells, such as ';', '::', tab or space."),
        click.option("--encoding", metavar="NAME", help="Text encoding, such as cp1251."),
        click.option("--decimal", metavar="MARK", help="Decimal mark: '.' or ','."),
        click.option("--header/--no-header", default=None, help="Whether the first row names the columns."),
        click.option("--skip-rows", type=click.IntRange(min=0), metavar="N", help="Lines above the table."),
        click.option("--sheet", metavar="NAME", help="Name or 0-based position of a workbook's sheet."),
    )
    @functools.wraps(command)
    def with_options(**arguments: Any) -> Any:
        flags = {field.name: arguments.pop(field.name) for field in dataclasses.fields(ReadOptions)}
        return command(options=ReadOptions(**flags), **arguments)

    return with_options
