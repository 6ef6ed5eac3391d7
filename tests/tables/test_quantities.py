import numpy as np
import pandas as pd
import pytest

from dist_escape.errors import InputError
from dist_escape.tables.encoding import Encoding
from dist_escape.tables.survey import numbers, survey

VALUES = np.array([3024.07, -12.5, 0.75, 1_250_000.0, 88.0])


def german(x):
    return f"{x:,.2f}".translate(str.maketrans(",.", ".,"))


FORMS = {
    "$": lambda x: f"{'-' * (x < 0)}${abs(x):,.2f}",
    "US$": lambda x: f"US${x}",
    "£": lambda x: f"(£{-x:,.2f})" if x < 0 else f" £ {x:,.2f} ",
    "€": lambda x: f"{german(x)}\u00a0€",
    "CHF": lambda x: f"CHF {x:,.2f}".replace(",", "'"),
    "%": lambda x: f"{x}%",
    "kg": lambda x: f"{x} kg" if x > 1 else f"{x}KG",
    "mg/dL": lambda x: f"{x:+} mg/dL".replace("-", "\u2212"),
    "m²": lambda x: f"{x} m²",
    "°C": lambda x: f"{x}°C",
    "": lambda x: f"{abs(x):,}{'-' * (x < 0)}",
}


def encoding_of(*pieces):
    first, *others = (survey(pd.DataFrame({"x": piece}), "|")[0] for piece in pieces)
    return Encoding.of([sum(others, first)], 1, 500)


def read(encoding, cells):
    return encoding.dense(pd.DataFrame({"x": cells}))[:, 0]


@pytest.mark.parametrize("unit", FORMS)
def test_written_numbers_are_numbers(unit):
    cells = [*map(FORMS[unit], VALUES.tolist()), "n/a", None]
    encoding = Encoding.read(encoding_of(cells).stored())
    assert (encoding.codes[0].kind, encoding.codes[0].unit) == ("number", unit)
    np.testing.assert_array_equal(read(encoding, cells), [*VALUES, np.nan, np.nan])
    np.testing.assert_array_equal(read(encoding, VALUES), VALUES)


@pytest.mark.parametrize(
    "levels",
    [
        ["4th", "5th", "6th"],
        ["2WD", "4WD"],
        ["1980s", "1990s"],
        ["1", "2a", "3a"],
        ["0.5 mg", "1.5 mg", "2.5 mg", "placebo"],
        ["1 week", "1 month", "1 year"],
        ["$0-$10", "$10-$20"],
        pd.Categorical(["10 mg", "20 mg"]),
    ],
    ids=lambda levels: levels[1],
)
def test_codes_and_levels_stay_so(levels):
    assert encoding_of(levels).codes[0].kind == "category"


def test_a_piece_with_only_doses_does_not_decide_for_the_table():
    assert encoding_of(["5 mg", "9 mg"], ["placebo", "5 mg"]).codes[0].levels == ["5 mg", "9 mg", "placebo"]


def test_the_fit_settles_the_decimal_mark_of_new_cells():
    assert read(encoding_of(["1.250,5 kg", "3 kg"]), ["1.250 kg", "1,250 kg"]).tolist() == [1250, 1.25]
    assert read(encoding_of(["$1,250", "$980"]), ["$2,000"]).tolist() == [2000]


MANY = [f"{k}.5 kg" for k in range(30)]


@pytest.mark.parametrize(
    ("pieces", "new", "message"),
    [
        ([MANY], ["3 lb"], "'3 lb' in row 0.*The fit had them in 'kg'"),
        ([["0.5", "0.25"]], ["50%"], "'50%'.*The fit had them without a unit"),
        ([[*MANY, "300 g"]], [], "'300 g' in row 30.*The others are in 'kg'"),
        ([[*MANY, "heavy"]], [], "'heavy' in row 30"),
        ([["1.5K", "2K", "950"]], [], "'950'.*in 'K'"),
        ([[*map(str, range(30)), "1O"]], [], "'1O' in row 30"),
        ([["1,250 kg", "980 kg"]], [], "'1,250 kg'.*decimals or for thousands"),
        ([MANY, [text.replace("kg", "lb") for text in MANY]], [], "changes from 'kg' to 'lb' after row 30"),
    ],
    ids=range(8),
)
def test_what_cannot_be_read_alike_is_named(pieces, new, message):
    with pytest.raises(InputError, match=message):
        read(encoding_of(*pieces), new)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["$ 1,200.50", " $ -   ", "$ (3.00)"], [1200.5, 0, -3]),
        (["₹12,34,567.50", "₹12,000", "-₹1,00,00,000"], [1_234_567.5, 12_000, -1e7]),
    ],
)
def test_an_accountants_zero_and_lakhs(cells, expected):
    assert numbers(pd.Series(cells), "sum").tolist() == expected
