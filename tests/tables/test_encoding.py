import json

import numpy as np
import pandas as pd
import pytest

from dist_escape.errors import InputError
from dist_escape.tables.encoding import Encoding
from dist_escape.tables.survey import survey

SEPARATORS = "|;,"
FRAME = pd.DataFrame(
    {
        "age": [30, None, 50, 40],
        "typed": ["1.5", "?", "2", None],
        "flag": [True, False, True, True],
        "day": ["1970-01-02", None, "1970-01-11", "1970-01-01 12:00"],
        "colour": pd.Categorical(["red", "blue", "red", None]),
        "genres": ["A|B", "B", None, "B|B|A"],
        "tags": [["x"], [], ["x", "y"], None],
        "author": ["Doe, J.", "Doe, J.", "Roe, R.", "Roe, R."],
        "empty": None,
    }
)


def test_each_kind_of_column_and_the_stored_form():
    encoding = Encoding.read(json.loads(json.dumps(Encoding.of(survey(FRAME, SEPARATORS), 1, 10).stored())))
    assert pd.DataFrame(encoding.dense(FRAME), columns=encoding.names).fillna(-1).to_dict("list") == {
        "age": [30, -1, 50, 40],
        "typed": [1.5, -1, 2, -1],
        "flag": [1, 0, 1, 1],
        "day": [1, -1, 10, 0.5],
        "colour=blue": [0, 1, 0, 0],
        "colour=red": [1, 0, 1, 0],
        "genres=A": [1, 0, 0, 1],
        "genres=B": [1, 1, 0, 1],
        "tags=x": [1, 0, 1, 0],
        "tags=y": [0, 0, 1, 0],
        "author=Doe, J.": [1, 1, 0, 0],
        "author=Roe, R.": [0, 0, 1, 1],
        "empty": [0, 0, 0, 0],  # an unused column keeps its place
    }


def test_rare_and_new_levels_give_zeros():
    encoding = Encoding.of(survey(FRAME[["colour"]], SEPARATORS), least_count=2, most_levels=10)
    np.testing.assert_array_equal(
        encoding.dense(pd.DataFrame({"other": 1, "colour": ["blue", "red", "pink"]})), [[0], [1], [0]]
    )


@pytest.mark.parametrize(
    ("change", "message"), [({"age": "old"}, "'age'.*'old'"), ({"day": "soon"}, "'day'.*'soon'")]
)
def test_a_cell_of_another_kind_is_named(change, message):
    with pytest.raises(InputError, match=message):
        Encoding.of(survey(FRAME, SEPARATORS), 1, 10).dense(FRAME.assign(**change))
