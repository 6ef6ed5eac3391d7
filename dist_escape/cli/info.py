"""`info`."""

from typing import TYPE_CHECKING, Any

import click

from dist_escape.cli.options import emit, json_option

if TYPE_CHECKING:
    from dist_escape.storage.archive import Archive


@click.command()
@click.argument("path")
@click.option("--verify", is_flag=True, help="Read every chunk and check its checksum.")
@json_option
def info(path: str, verify: bool, as_json: bool) -> None:
    """Describe a store, a model or a checkpoint."""
    from dist_escape.storage.archive import open_archive
    from dist_escape.storage.location import Location

    emit(open_archive(Location.of(path)).read_whole(lambda archive: _facts(path, archive, verify)), as_json)


def _facts(path: str, archive: "Archive", verify: bool) -> dict[str, Any]:
    from dist_escape.core.progress import progress

    facts = {"kind": archive.kind, "format_version": archive.version, **_contents(path, archive)}
    if verify:
        with progress("verifying", len(archive.records)) as bar:
            for name in archive.records:
                archive.read(name)
                bar.advance()
        facts["arrays_verified"] = len(archive.records)
    return facts


def _contents(path: str, archive: "Archive") -> dict[str, Any]:
    import dist_escape as de

    if "identity" in archive.metadata:
        progress = {key: archive.metadata[key] for key in ("sweeps", "objective") if key in archive.metadata}
        return {**progress, **archive.metadata["identity"]}
    opened = de.open_ratings(path) if archive.kind == "ratings" else de.load(path)
    return dict(opened.describe()) if hasattr(opened, "describe") else {"model": repr(opened)}
