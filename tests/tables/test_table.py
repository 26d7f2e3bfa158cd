import numpy as np
import pandas as pd
import pytest

from spade_jax.features import parse
from spade_jax.tables import Evaluation, as_table
from spade_jax.tables.table import matching_columns


@pytest.mark.parametrize(
    ("name", "columns", "expected"),
    [
        ("t", ["T", "t"], [1]),
        ("t", ["T", "t (s)"], [1]),
        ("total_cost", ["Total Cost [USD]"], [0]),
        ("x", ["x (m)", "x (ft)"], [0, 1]),
        ("x", ["x/y", "x2"], []),
        ("log", ["log(x)"], []),
        ("v", ["v(m/s)"], [0]),
    ],
)
def test_the_strictest_match_wins(name, columns, expected):
    assert matching_columns(name, columns) == expected


def test_frame_with_every_kind_of_gap():
    frame = pd.DataFrame(
        {
            "a": pd.array([1, None, 3, 4], dtype="Int64"),
            "b": ["0.5", "1", None, "2"],
            "c": [True, False, True, False],
            "group": [7, 7, 8, 8],
            "unused": [object()] * 4,
        }
    )
    with pytest.warns(UserWarning, match="Dropped 2 of 4 rows with a missing value in 'A', 'b'"):
        rows = Evaluation(as_table(frame)).complete_rows([parse("A * b"), parse("c")], ["group"])
    assert Evaluation(as_table(frame)).values(["A * b", "c"], rows).tolist() == [[0.5, 1], [8, 0]]
    assert as_table(frame).labels("group").levels == ("7", "8")


def test_a_dropped_row_cannot_fail_an_expression():
    table = as_table({"x": [-1.0, 1.0], "y": [np.nan, 2.0]})
    with pytest.warns(UserWarning, match="Dropped 1"):
        rows = Evaluation(table).complete_rows([parse("log(x)"), parse("y")])
    assert Evaluation(table).values(["log(x)", "y"], rows).tolist() == [[0, 2]]


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("log(T)", "row 'late': column 'T' is -1"),
        ("t * T", "both mean the column 'T'"),
        ("text", "'1,500' is not a number: see column 'text', row 'early'"),
        ("when", "not a number"),
        ("2 * pi", "backticks"),
    ],
)
def test_refusals(expression, message):
    columns = {"T": [1, -1], "text": ["1,500", "2"], "when": pd.Timestamp(0), "pi": [1, 2]}
    with pytest.raises(ValueError, match=message):
        Evaluation(as_table(pd.DataFrame(columns, index=["early", "late"]))).values([expression])


def test_a_clock_of_minutes_and_seconds_may_pass_the_hour():
    assert as_table({"t": ["59:59.5", "00:00.5"]}).times("t").tolist() == [0, 1]
    assert as_table({"t": ["59:59.5", "60:00.5"]}).times("t").tolist() == [0, 1]


def test_a_clock_in_an_unknown_form_is_not_taken_for_labels():
    with pytest.raises(ValueError, match="Cannot read the time"):
        as_table({"t": ["00:59:30:000", "00:59:30:050"]}).times("t")
