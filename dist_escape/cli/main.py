"""The entry point: finds the commands, sets up logging, and turns errors into one message."""

import atexit
import gc
import logging
import sys
import warnings
from functools import partial
from importlib import import_module
from typing import Any

import click

from dist_escape import __version__
from dist_escape.core.progress import heartbeat
from dist_escape.errors import InputError, TransientError, may_pass
from dist_escape.numerics.call_stack import with_deep_stack

_HOMES = {
    "demo": "demo",
    "ingest": "ratings",
    "generate": "ratings",
    "fit": "fitting",
    "tune": "fitting",
    "evaluate": "serving",
    "predict": "serving",
    "recommend": "recommending",
    "explain": "recommending",
    "similar": "recommending",
    "fold-in": "recommending",
    "export": "recommending",
    "complete": "completing",
    "regress": "regress",
    "info": "info",
    "report": "report",
    "compile": "compiling",
}


class _Failure(click.ClickException):
    """Input that the user must change. Batch recipes give up on this status, and repeat after click's own, 1."""

    exit_code = 2


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_HOMES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _HOMES:
            return None
        return getattr(import_module(f"dist_escape.cli.{_HOMES[cmd_name]}"), cmd_name.replace("-", "_"))

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with warnings.catch_warnings(), heartbeat():
                warnings.showwarning = _log_warning
                return with_deep_stack(partial(super().invoke, ctx))
        except click.UsageError as error:
            command = (error.ctx or ctx).command_path
            raise _Failure(f"{error.format_message()} See '{command} --help'.") from None
        except BrokenPipeError:
            raise
        except (InputError, OSError, TransientError) as error:
            raise (click.ClickException if may_pass(error) else _Failure)(str(error)) from None
        except KeyboardInterrupt:
            click.echo("Interrupted.", err=True)
            ctx.exit(130)


def _log_warning(message: Warning | str, *_: object, **__: object) -> None:
    logging.getLogger("dist_escape").warning("Warning: %s", message)


class _StandardError(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        click.echo(self.format(record), err=True)


@click.group("dist-escape", cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__)
def main() -> None:
    """Recommendations and sparse regressions, on this machine or on a Dask cluster."""
    # Importing the libraries makes a million objects that stay. Scanning them, also at the exit, costs about a second.
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)
    handler = _StandardError()
    # Batch logs are read later, so their lines carry the time.
    time = "" if sys.stderr.isatty() else "%(asctime)s "
    handler.setFormatter(logging.Formatter(f"{time}%(message)s"))
    logger = logging.getLogger("dist_escape")
    logger.handlers, logger.propagate = [handler], False
    logger.setLevel(logging.INFO)
