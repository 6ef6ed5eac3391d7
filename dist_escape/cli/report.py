"""`report`."""

import click

from dist_escape.cli.options import overwrite_option


@click.command()
@click.argument("model")
@click.option("--out", metavar="FILE", help="Default: the model's name with .html, in the current folder.")
@overwrite_option
def report(model: str, out: str | None, overwrite: bool) -> None:
    """Write one self-contained HTML page about a saved model."""
    from dist_escape.loading import load
    from dist_escape.reporting.report import report_html
    from dist_escape.storage.location import Location
    from dist_escape.tables.atomic import new_file

    name = str(Location.of(model)).rpartition("/")[2]
    destination = Location.of(out or f"{name.removesuffix('.zarr')}.html")
    page = report_html(load(model), name)
    with new_file(destination, overwrite=overwrite) as stream:
        stream.write(page.encode())
    click.echo(str(destination))
