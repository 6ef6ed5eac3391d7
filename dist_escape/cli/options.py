"""Options and output that the commands share."""

import functools
import json
from collections.abc import Callable
from typing import Any

import click

from dist_escape.cli.cluster import connected
from dist_escape.errors import InputError
from dist_escape.storage import parameters

Command = Callable[..., Any]
CLUSTER_FLAGS = ("workers", "memory_limit", "scheduler", "scheduler_file", "wait_for_workers", "wait_timeout")

json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as one JSON object.")
overwrite_option = click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")
seed_option = click.option("--seed", type=click.IntRange(min=0), default=0, show_default=True, help="Seed.")
checkpoint_option = click.option(
    "--checkpoint", metavar="PATH", help="Save progress here. The same command resumes from it."
)


def stacked(*decorators: Callable[[Command], Command]) -> Callable[[Command], Command]:
    """One decorator that adds several options, listed in this order."""
    return lambda command: functools.reduce(lambda inner, outer: outer(inner), reversed(decorators), command)


def cluster_options(command: Command) -> Command:
    """Run the command on the cluster that its flags name, or on threads."""

    @stacked(
        click.option(
            "--workers", type=click.IntRange(min=1), metavar="N", help="Start N local worker processes."
        ),
        click.option("--memory-limit", metavar="SIZE", help="Memory of each local worker, such as 2GB."),
        click.option(
            "--scheduler", metavar="ADDRESS", help="Use this cluster. Default: DASK_SCHEDULER_ADDRESS."
        ),
        click.option("--scheduler-file", metavar="FILE", help="Use the cluster that wrote this file."),
        click.option(
            "--wait-for-workers",
            type=click.IntRange(min=1),
            metavar="N",
            help="Start once N workers have joined.",
        ),
        click.option(
            "--wait-timeout",
            type=click.FloatRange(min=0, min_open=True),
            default=600,
            show_default=True,
            metavar="SECONDS",
            help="How long to wait for the scheduler and its workers.",
        ),
    )
    @functools.wraps(command)
    def on_cluster(**arguments: Any) -> Any:
        with connected(**{flag: arguments.pop(flag) for flag in CLUSTER_FLAGS}):
            return command(**arguments)

    return on_cluster


class NumberList(click.ParamType):
    """Comma-separated numbers."""

    name = "list"

    def __init__(self, number: type) -> None:
        self._number = number

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> list[Any]:
        try:
            return [self._number(part) for part in value.split(",")]
        except ValueError:
            self.fail(f"{value!r} is not a list of numbers such as 5,10,20.", param, ctx)


def check_output(out: str, kind: str, overwrite: bool, checkpoint: str | None) -> None:
    """Refuse before the fit a model path that saving would refuse after it."""
    from dist_escape.storage.archive import check_writable
    from dist_escape.storage.location import Location

    if checkpoint and Location.of(out) == Location.of(checkpoint):
        raise InputError("--out and --checkpoint name the same path. Give each its own.")
    check_writable(Location.of(out), kind, overwrite)


def emit(result: dict[str, Any], as_json: bool) -> None:
    """Print a command's result to standard output."""
    if as_json:
        click.echo(json.dumps(parameters.as_json(result)))
        return
    width = max(map(len, result))
    for name, value in result.items():
        click.echo(f"{name.replace('_', ' '):<{width}}  {_readable(value)}")


def _readable(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{_readable(name)}: {_readable(entry)}" for name, entry in value.items())
    if isinstance(value, list | tuple):
        return ", ".join(map(_readable, value))
    if isinstance(value, float):
        return f"{value:,.1f}" if abs(value) >= 1e5 else f"{value:.5g}"
    if isinstance(value, int) and not isinstance(value, bool):
        return f"{value:,}"
    # Names come from users' files, and must not steer the terminal.
    return str(value) if str(value).isprintable() else repr(value)
