"""`complete`: fill the gaps of a table."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import click

from dist_escape.cli.options import cluster_options, emit, json_option, overwrite_option, seed_option
from dist_escape.cli.read_options import read_options
from dist_escape.tables.options import ReadOptions

if TYPE_CHECKING:
    import pandas as pd


@click.command()
@click.argument("table")
@click.option(
    "--out", required=True, metavar="FILE", help="The filled table: .csv, .tsv, .csv.gz or .parquet."
)
@click.option(
    "--rank", type=click.IntRange(min=1), help="Number of hidden factors. Default: chosen on held-out cells."
)
@click.option(
    "--lam", type=click.FloatRange(min=0, min_open=True), help="Their penalty. Default: chosen likewise."
)
@click.option(
    "--keep", multiple=True, metavar="COLUMN", help="Pass this column through unused. May be repeated."
)
@click.option(
    "--scratch", metavar="FOLDER", help="Keep the observed cells here during the fit, not in memory."
)
@seed_option
@overwrite_option
@json_option
@read_options
@cluster_options
def complete(
    table: str,
    out: str,
    rank: int | None,
    lam: float | None,
    keep: tuple[str, ...],
    scratch: str | None,
    seed: int,
    overwrite: bool,
    as_json: bool,
    options: ReadOptions,
) -> None:
    """Fill the gaps in a table of measurements.

    Columns of text or dates are labels, and are written out as they came.
    """
    from dist_escape import MatrixCompletion
    from dist_escape.completion.files import MeasuredFile
    from dist_escape.tables.writer import write_table

    model = MatrixCompletion(rank or "auto", lam or "auto", random_state=seed, scratch=scratch)
    account: dict[str, object] = {}

    # The writer asks for the table only once it has accepted the path, so a wrong path costs no fit.
    def filled() -> "Iterator[pd.DataFrame]":
        file = MeasuredFile.read(table, options, keep)
        yield file.with_filled(model.fit_transform(file.measurements))
        account.update(model.describe(), label_columns=file.labels, summary_rows=list(file.summaries))

    write_table(filled(), out, overwrite=overwrite)
    if out != "-":
        emit({name: value for name, value in account.items() if as_json or value != []}, as_json)
