"""The demo's escape: a pattern of ripples, of which only a band along the diagonal is seen."""

import io
from dataclasses import dataclass

import numpy as np
import pandas as pd

import dist_escape as de
from dist_escape.errors import InputError
from dist_escape.storage.location import Location
from dist_escape.tables.atomic import new_file

SIZE, HALF_WIDTH, NOISE = 100, 10, 0.001
_SHADES, _LINES, _WIDTH = " .:-=+*#%@", 11, 22


@dataclass(frozen=True)
class Ripples:
    pictures: dict[str, np.ndarray]  # by their titles
    errors: dict[str, float]  # of the fits, over the whole table

    @staticmethod
    def fitted() -> "Ripples":
        rows, columns = np.indices((SIZE, SIZE))
        truth = np.cos(0.42 * rows + 0.2 * columns) + np.cos(0.17 * rows - 0.45 * columns)
        noisy = truth + NOISE * np.random.default_rng(0).normal(size=truth.shape)
        is_seen = abs(rows - columns) <= HALF_WIDTH
        cells = pd.DataFrame({"user": rows[is_seen], "item": columns[is_seen], "rating": noisy[is_seen]})
        fits = {}
        for title, escape in (("plain alternation", None), ("with the escapes", "auto")):
            model = de.MatrixFactorization(
                4, 1e-9, biases=False, escape=escape, max_sweeps=300, dtype="float64"
            )
            fits[title] = model.fit(cells).user_factors_ @ model.item_factors_.T
        errors = {
            title: float(np.linalg.norm(fit - truth) / np.linalg.norm(truth)) for title, fit in fits.items()
        }
        return Ripples({"the truth": truth, "what is seen": np.where(is_seen, noisy, np.nan), **fits}, errors)

    def as_text(self) -> list[str]:
        """The top left corner of each, side by side."""
        lines = ["  ".join(f"{title:<{_WIDTH}}" for title in self.pictures)]
        for row in range(0, 4 * _LINES, 4):
            cells = (picture[row, : 2 * _WIDTH : 2] for picture in self.pictures.values())
            lines.append("  ".join("".join(map(_shade, each)) for each in cells))
        return [line.rstrip() for line in lines]

    def draw(self, path: str, overwrite: bool) -> None:
        try:
            from matplotlib.figure import Figure
        except ImportError:
            raise InputError("A picture needs matplotlib. Install the extra: dist-escape[plot].") from None
        figure, image = Figure(figsize=(10, 2.9), layout="constrained"), io.BytesIO()
        for axes, (title, picture) in zip(
            figure.subplots(1, len(self.pictures)), self.pictures.items(), strict=True
        ):
            axes.imshow(picture, cmap="viridis", vmin=-2, vmax=2, interpolation="nearest")
            error = f": {self.errors[title]:.1%} error" if title in self.errors else ""
            axes.set(xticks=[], yticks=[])
            axes.set_title(title + error, fontsize=10)
        figure.savefig(image, format="png", dpi=90)
        with new_file(Location.of(path), overwrite=overwrite) as stream:
            stream.write(image.getvalue())


def _shade(value: float) -> str:
    return (
        " " if np.isnan(value) else _SHADES[int(np.clip((value + 2) / 4 * len(_SHADES), 0, len(_SHADES) - 1))]
    )
