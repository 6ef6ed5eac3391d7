"""The paper's Tables 3 and 4 over ten seeds of model M1, and the gain over both plain orders."""

import numpy as np

import dist_escape as de
from benchmarks.common import print_table
from benchmarks.mcp_problems import TRUE_VARIABLES, m1, real_table

SEEDS = range(10)
ESCAPES = ("scaling", "selective", "auto")
HALVES = {"small gammas": slice(4, 8), "large gammas": slice(0, 4), "all": slice(0, 8)}
PAPER_TABLE_3 = [(0.715, -0.063), (0.730, -0.036), (0.723, -0.050)]
PAPER_TABLE_4 = [(0.575, -0.011), (0.205, -0.027), (0.390, -0.021)]
LITTLE = 0.005


def selection_errors(surface: de.MCPSurface) -> np.ndarray:
    """The share of variables wrongly in or out, at each point."""
    truth = np.isin(np.arange(surface.coef.shape[2]), TRUE_VARIABLES)
    return ((surface.coef != 0) != truth).mean(axis=-1)


def cell(share: float, mean: float | None) -> str:
    return f"{share:.3f}, {'none' if mean is None else format(mean, '+.3f')}"


def summarize(change: np.ndarray, unchanged: np.ndarray) -> list[str]:
    """For each half: the share of points that are unchanged, and the mean change of the others."""
    cells = []
    for half in HALVES.values():
        others = change[:, half][~unchanged[:, half] & np.isfinite(change[:, half])]
        cells.append(cell(unchanged[:, half].mean(), others.mean() if others.size else None))
    return cells


def table_3_row(surfaces: list[de.MCPSurface]) -> list[str]:
    change = np.array([-surface.gain for surface in surfaces])
    return summarize(change, change >= -LITTLE)


def table_4_row(surfaces: list[de.MCPSurface]) -> list[str]:
    new = np.array([selection_errors(surface) for surface in surfaces])
    old = np.array([selection_errors(surface.surfaces["A"]) for surface in surfaces])
    # A change from no error at all has no relative size, and is left out of the mean.
    with np.errstate(divide="ignore", invalid="ignore"):
        change = (new - old) / old
    totals = f"{old.mean():.4f} to {new.mean():.4f}"
    return [*summarize(change, new == old), totals]


def against_both_orders(fits: dict[str, list[de.MCPSurface]]) -> list[str]:
    orders = [[auto.surfaces[name].objective for auto in fits["auto"]] for name in ("A", "gamma-order")]
    better, small = np.min(orders, axis=0), HALVES["small gammas"]
    objectives = [*orders, *([surface.objective for surface in fits[escape]] for escape in ESCAPES)]
    cells = [f"{(np.array(each) / better - 1)[:, small].mean():+.2%}" for each in objectives]
    return [*cells, f"{(np.array(objectives[-1]) / better - 1).max():+.0e}"]


def fit_all(problems: list[tuple[np.ndarray, np.ndarray]]) -> dict[str, list[de.MCPSurface]]:
    return {escape: [de.mcp_surface(X, y, escape=escape) for X, y in problems] for escape in ESCAPES}


def main() -> None:
    fits = fit_all([m1(seed) for seed in SEEDS])
    print_table(
        "Table 3: the share of points where L fell by at most 0.5%, and its mean relative change at the others",
        ["", *HALVES],
        [["the paper", *(cell(*pair) for pair in PAPER_TABLE_3)]]
        + [[escape, *table_3_row(fits[escape])] for escape in ESCAPES],
    )
    print_table(
        "Table 4: the share of points with the same selection error, and its mean relative change at the others",
        ["", *HALVES, "mean error, from surface A"],
        [["the paper", *(cell(*pair) for pair in PAPER_TABLE_4), ""]]
        + [[escape, *table_4_row(fits[escape])] for escape in ESCAPES],
    )
    rows = [["M1, ten seeds", *against_both_orders(fits)]]
    for name in ("eyedata", "riboflavin"):
        if (table := real_table(name)) is None:
            print(f"\nLeft out: DIST_ESCAPE_DATA has no regression/{name}.csv.")
        else:
            rows.append([name, *against_both_orders(fit_all([table]))])
    print_table(
        "Mean change in L against the pointwise better of both plain orders, at the four smaller gammas",
        ["data", "along lambda", "along gamma", *ESCAPES, "auto's worst point, all gammas"],
        rows,
    )


if __name__ == "__main__":
    main()
