import numpy as np
import pandas as pd
import pytest

from dist_escape.tables.summary_rows import Ledger, ledger_of, summary_rows_in


def shops(seed=0, n=24):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "region": np.repeat(["east", "north", "west"], n // 3),
            "shop": [f"Shop {k}" for k in range(n)],
            "staff": rng.integers(2, 30, n),
            "area": rng.uniform(50, 900, n).round(1),
            "sales": rng.normal(5000, 900, n).round(2),
        }
    )


def row(rows, how, **labels):
    return pd.DataFrame([rows.select_dtypes("number").agg(how).round(2).to_dict() | labels])


def stacked(*parts):
    return pd.concat(parts, ignore_index=True)[list(SHOPS)]


def by_region(layout):
    return [part for name, rows in SHOPS.groupby("region") for part in layout(name, rows)]


SHOPS = shops()
TOTAL = row(SHOPS, "sum", region="Total")
LAYOUTS = {
    "below": (stacked(SHOPS, TOTAL), [24]),
    "above": (stacked(TOTAL, SHOPS), [0]),
    "sorted in": (stacked(SHOPS[:10], TOTAL, SHOPS[10:]), [10]),
    "second column": (stacked(SHOPS, row(SHOPS, "sum", shop=" GRAND TOTAL:")), [24]),
    "german": (stacked(SHOPS, row(SHOPS, "sum", region="Summe")), [24]),
    "no label": (stacked(SHOPS, row(SHOPS, "sum")), [24]),
    "any label": (stacked(row(SHOPS, "sum", shop="Norway"), SHOPS), [0]),
    "one sum": (stacked(SHOPS, row(SHOPS[["sales"]], "sum", region="Total")), [24]),
    "average": (stacked(SHOPS, row(SHOPS, "mean", region="Average")), [24]),
    "several": (
        stacked(SHOPS, TOTAL, row(SHOPS, "mean", region="Mean"), row(SHOPS, "median", region="Median")),
        [24, 25, 26],
    ),
    "sums and means": (stacked(SHOPS, TOTAL.assign(area=round(SHOPS["area"].mean(), 1))), [24]),
    "subtotals": (
        stacked(*by_region(lambda name, rows: [rows, row(rows, "sum", region=name, shop="Subtotal")]), TOTAL),
        [8, 17, 26, 27],
    ),
    "subtotals above": (
        stacked(*by_region(lambda name, rows: [row(rows, "sum", region=f"{name} total"), rows])),
        [0, 9, 18],
    ),
    "beside a grade": (stacked(SHOPS.assign(shop=["Good", "Average", "Poor"] * 8), TOTAL), [24]),
    "in the index": (pd.concat([SHOPS, row(SHOPS, "mean").set_axis(["mean"])]), [24]),
    "among numbers": (stacked(SHOPS, row(SHOPS, "sum", staff="Total")), [24]),
    "with a currency": (
        stacked(SHOPS, TOTAL)
        .drop(columns=["staff", "area"])
        .assign(sales=lambda x: x["sales"].map("${:,.2f}".format)),
        [24],
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_summary_rows_are_found_whole_and_in_pieces(layout):
    table, expected = LAYOUTS[layout]
    for size in (len(table), 7, 1):
        found = ledger_of(table[k : k + size] for k in range(0, len(table), size)).summary_rows()
        assert (found.positions.tolist(), found.doubts) == (expected, [])


@pytest.mark.parametrize("seed", range(30))
def test_levels_and_names_that_read_like_labels_stay(seed):
    rng, table = np.random.default_rng(seed), shops(seed)
    table["region"] = rng.choice(["Total", "Partial", "Average", "All"], len(table))
    table.loc[rng.integers(24, size=2), "shop"] = ["Total Wine", "Mean Street"]
    for rows in (
        table,
        table.assign(**{name: rng.integers(0, 4, 24) for name in ("staff", "area", "sales")}),
    ):
        assert not Ledger.of(rows).summary_rows().labels


def test_a_tall_table_of_numbers_alone():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(20_000, 3)))
    assert not summary_rows_in(table).labels
    table.loc[len(table)] = table.sum()
    assert summary_rows_in(table).labels == {20_000: ""}


def test_counters_add_up_by_chance():
    titles = [f"Episode {k}" if k != 3 else "Queens of All Media" for k in range(1, 200)]
    table = pd.DataFrame({"number": range(1, 200), "episode": np.arange(199) % 12 + 1, "title": titles})
    assert not Ledger.of(table).summary_rows().labels


def test_a_total_that_does_not_add_up_is_named():
    found = Ledger.of(stacked(SHOPS[:20], TOTAL)).summary_rows()
    assert not found.labels
    assert "Row 20 (counting from 0) is labelled 'Total'" in found.doubts[0]
