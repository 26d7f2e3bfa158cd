"""Stata's and Parquet's files are read as they were saved, by the commands and by read_table."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf

import spade_jax as sj
from spade_jax.tables import Evaluation, TableOptions, as_table, open_table

pytestmark = pytest.mark.filterwarnings("error")

LONG = [sign * (1234567890123456700 + i) for sign in (1, -1) for i in range(15)]
SCHOOLS = ["None", "Primary", "Secondary", "College"]


@pytest.fixture(params=["command", "read_table"])
def opened(request):
    """A file as the commands see it, or as fit_table sees the rows that read_table gives."""
    if request.param == "command":
        return lambda path, **options: open_table(path, TableOptions(**options))
    return lambda path, **options: as_table(sj.read_table(path, **options).iloc[::-1].iloc[::-1])


@pytest.fixture
def stata(tmp_path):
    def save(columns, **keywords):
        pd.DataFrame(columns).to_stata(tmp_path / "a.dta", write_index=False, **keywords)
        return tmp_path / "a.dta"

    return save


@pytest.fixture(params=["a.dta", "a.parquet"])
def saved(request, tmp_path):
    def save(columns):
        frame, path = pd.DataFrame(columns), tmp_path / request.param
        frame.to_stata(path, write_index=False) if path.suffix == ".dta" else frame.to_parquet(path)
        return path

    return save


@pytest.mark.parametrize("name", ["a.parquet", "a.csv"])
def test_long_labels_stay_apart_beside_a_null(tmp_path, opened, name):
    frame, path = pd.DataFrame({"id": pd.array([*LONG, None], "Int64"), "y": 1}), tmp_path / name
    frame.to_csv(path, index=False) if name == "a.csv" else frame.to_parquet(path)
    codes, levels = opened(path).labels("id")
    assert (levels, codes[-1]) == (tuple(map(str, sorted(LONG))), -1)


@pytest.mark.parametrize("kind", [dict, pa.table, pl.DataFrame])
def test_other_libraries_keep_long_labels_and_float32(kind):
    assert len(as_table(kind({"id": [*LONG, None]})).labels("id").levels) == 30
    table = as_table(kind({"x": np.float32([0.1, 999.9])}))
    table.missing = ["999.9"]
    assert np.isnan(table.numbers("x")).tolist() == [False, True]


def test_a_missing_code_is_found_in_float32(saved, opened):
    table = opened(saved({"x": np.float32([0.1, 999.9, -9])}), missing="999.9,-9")
    assert np.isnan(table.numbers("x")).tolist() == [False, True, True]
    assert table.labels("x").codes.tolist() == [0, -1, -1]


def test_a_missing_code_is_found_after_float32_was_widened(saved):
    table = as_table(sj.read_table(saved({"x": np.float32([0.1, 999.9])})))
    table.missing = ["999.9"]
    assert np.isnan(table.numbers("x")).tolist() == [False, True]


def test_categories_keep_their_order_and_the_word_none(saved, opened):
    path = saved({"school": pd.Categorical([*SCHOOLS[::-1], None], SCHOOLS)})
    codes, levels = opened(path).labels("school")
    assert (codes.tolist(), levels) == ([3, 2, 1, 0, -1], tuple(SCHOOLS))
    assert list(sj.read_table(path).school.cat.categories) == SCHOOLS
    assert opened(path, missing="None").labels("school").levels == tuple(SCHOOLS[1:])


def test_a_shared_label_merges_nothing_and_harms_no_other_column(stata, opened):
    labels = {"region": {1: "north", 2: "south", 5: "west"}, "job": {1: "other", 2: "other"}}
    table = opened(stata({"region": [5, 1, 2], "job": [1, 2, 2]}, value_labels=labels))
    assert table.labels("region").levels == ("north", "south", "west")
    assert table.labels("job").levels == ("other (1)", "other (2)")
    assert Evaluation(table).values(["2 * region.code"]).ravel().tolist() == [10, 2, 4]


def test_a_label_is_missing_by_its_text_or_its_number(stata, opened):
    path = stata({"a": [0, 1, 9]}, value_labels={"a": {0: "no", 1: "yes", 9: "unsure"}})
    for missing in "9", "unsure":
        table = opened(path, missing=missing, columns="works")
        np.testing.assert_array_equal(table.numbers("works"), [0, 1, np.nan])
        assert table.labels("works").levels == ("no", "yes")


@pytest.mark.parametrize("name", ["reason", "visit_reason", "day_type"])
@pytest.mark.parametrize("labels", [["injury", "fever", "birth"], ["1. a", "2. b", "3. c"]])
def test_categories_are_refused_as_numbers(stata, opened, name, labels):
    table = opened(stata({name: [1, 2, 3]}, value_labels={name: dict(enumerate(labels, 1))}))
    with pytest.raises(ValueError, match=rf"holds categories.*C\({name}\).*{name}\.code"):
        table.numbers(name)


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("wave", {1: "before", 2: "during", 3: "after"}),
        ("a", {1: "Wave 1", 2: "Wave 2", 99: "Refused"}),
        ("a", {1: "2010", 2: "2012", 3: "2020"}),
        ("a", {1: "yes", 2: "no"}),
    ],
)
def test_codes_that_may_be_no_amounts_get_one_warning(stata, opened, name, labels):
    table = opened(stata({name: list(labels)}, value_labels={name: labels}))
    pairs = ", ".join(f"'{code} = {label}'" for code, label in labels.items())
    assert table.numbers(f"{name}.code").tolist() == list(labels)
    with pytest.warns(UserWarning, match=rf"{pairs}.*missing=.*C\({name}\).*{name}\.code"):
        assert table.numbers(name).tolist() == list(labels)
    table.numbers(name)


@pytest.mark.parametrize(
    "labels",
    [
        {0: "no", 1: "yes"},
        {1: "Wave 1 (spring)", 2: "Wave 2 (autumn)", 4: "Wave 4 (autumn)"},
        {1: "2010", 2: "2012", 3: "2014"},
        {3: "3 months", 6: "6 months", 12: "12 months"},
    ],
)
def test_indicators_and_amounts_get_no_warning(stata, opened, labels):
    table = opened(stata({"a": list(labels)}, value_labels={"a": labels}))
    assert table.numbers("a").tolist() == list(labels)


def test_labelled_columns_are_responses_terms_and_trends(stata):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"works": rng.integers(2, size=60), "wave": np.tile([1, 2, 4], 20)})
    labels = {"works": {0: "no", 1: "yes"}, "wave": {1: "before", 2: "during", 4: "after"}}
    path = stata(frame, value_labels=labels)
    for data, rows in (path, frame), (sj.read_table(path)[5:], frame[5:]):
        with pytest.warns(UserWarning, match="'4 = after'"):
            result = sj.fit_table(data, "works", "1, wave", "[wave] = 0")
        np.testing.assert_allclose(result.theta_free, smf.ols("works ~ wave", rows).fit().params)


def test_any_labelled_column_can_be_the_time(stata, opened):
    labels = {1: "egg", 2: "larva", 3: "adult", 9: "lost"}
    path = stata({"stage": [3, 1, 2, 9]}, value_labels={"stage": labels})
    timeline = Evaluation(opened(path, missing="lost"), time="stage").timeline
    assert timeline.steps.tolist() == [2, 0, 1, -1]
    with pytest.warns(UserWarning, match="'9 = lost'"):
        assert Evaluation(opened(path), time="stage").timeline.steps.tolist() == [2, 0, 1, 8]


def test_an_unlabelled_value_leaves_the_others_their_labels(stata, opened):
    labels = {"region": {1: "north", 2: "south", 3: "south"}}
    table = opened(stata({"region": [9, 2, 1, 3, np.nan]}, value_labels=labels))
    assert table.labels("region").levels == ("north", "south (2)", "south (3)", "9")
    marks = Evaluation(table).values(["C(region, north)", "C(region, 1)", "C(region, 9)"])
    np.testing.assert_array_equal(marks.T, [[0, 0, 1, 0, np.nan]] * 2 + [[1, 0, 0, 0, np.nan]])


def test_a_label_that_spells_an_unlabelled_value_stays_apart(stata, opened):
    table = opened(stata({"a": [1, 9]}, value_labels={"a": {1: "9"}}))
    assert table.labels("a").levels == ("9 (1)", "9")


def test_a_labelled_code_among_numbers_is_named_or_missing(stata, opened):
    path = stata({"age": [30, -9, 41]}, value_labels={"age": {-9: "Refused", -8: "Unknown"}})
    with pytest.warns(UserWarning, match="codes '-9 = Refused'. If.*missing="):
        assert opened(path).numbers("age").tolist() == [30, -9, 41]
    for missing in "-9", "Refused":
        table = opened(path, missing=missing)
        np.testing.assert_array_equal(table.numbers("age"), [30, np.nan, 41])
        assert table.labels("age").levels == ("30", "41")


def test_labels_do_not_follow_numbers_that_were_shifted(stata):
    frame = sj.read_table(stata({"a": [1, 2, 9]}, value_labels={"a": {1: "north", 2: "south"}}))
    assert as_table(frame.assign(a=frame.a - 1)).labels("a").levels == ("0", "1", "8")


def test_text_stays_as_it_was_saved(saved, opened):
    texts = {"code": ["01", "1", "001", ""], "cc": ["NA", "None", "US", "??"]}
    path = saved(texts | {"dose": ["10", "2.5", "NA", "-9"], "site": ["10", "02", "10", "02"]})
    frame, table = sj.read_table(path), opened(path, missing="??, -9")
    assert (frame.code.dropna().tolist(), frame.cc.tolist()) == (texts["code"][:3], texts["cc"])
    assert opened(path).labels("cc").levels == ("??", "NA", "None", "US")
    assert table.labels("cc").codes.tolist() == [0, 1, 2, -1]
    assert table.labels("code").codes.tolist() == [1, 2, 0, -1]
    assert as_table(frame[:1]).labels("code").levels == ("01",)
    assert table.labels("site").levels == ("2", "10")
    np.testing.assert_array_equal(table.numbers("dose"), [10, 2.5, np.nan, np.nan])


def test_categories_that_spell_one_number_stay_apart(saved, opened):
    assert opened(saved({"a": pd.Categorical(["1", "01"])})).labels("a").levels == ("01", "1")


@pytest.mark.parametrize("form", ["td", "tw", "tm", "tq", "th", "ty"])
def test_periods_are_times_and_trends(stata, opened, form):
    """pandas' own reading is the reference, on both sides of 1960 and across a gap."""
    weeks = [pd.Timestamp(y, 1, 1) + pd.Timedelta(weeks=w) for y in (1959, 1960) for w in range(52)]
    steps = {"td": "D", "tm": "MS", "tq": "QS", "th": "6MS", "ty": "YS"}
    dates = weeks if form == "tw" else list(pd.date_range("1959", periods=104, freq=steps[form]))
    path = stata({"t": [*dates[:50], *dates[54:], pd.NaT]}, convert_dates={"t": form})
    stored, table = pd.read_stata(path, convert_dates=False).t, opened(path)
    np.testing.assert_array_equal(table.numbers("t"), stored)
    assert Evaluation(table, time="t").timeline.steps.tolist() == [*range(50), *range(54, 104), -1]
    if form != "ty":
        assert pd.to_datetime(sj.read_table(path).t)[:50].tolist() == dates[:50]


def test_an_index_that_is_held_as_a_range_is_a_column(tmp_path, opened):
    pd.DataFrame({"y": 1.0}, pd.RangeIndex(2000, 2006, 2, name="year")).to_parquet(tmp_path / "a")
    assert opened(tmp_path / "a").numbers("year").tolist() == [2000, 2002, 2004]


def test_a_folder_of_partitions_is_one_table(tmp_path, opened):
    frame = pd.DataFrame({"month": np.repeat(range(1, 13), 2), "site": ["None", "a/b"] * 12})
    frame.assign(y=range(24)).to_parquet(tmp_path / "t", partition_cols=["month", "site"])
    (tmp_path / "t" / "_SUCCESS").touch()
    (tmp_path / "t" / "README").write_text("Notes")
    table = opened(tmp_path / "t")
    assert table.numbers("y").tolist() == list(range(24))
    assert table.numbers("month").tolist() == frame.month.tolist()
    assert table.labels("site").levels == ("None", "a/b")


def test_folders_that_spell_one_number_stay_apart(tmp_path, opened):
    pd.DataFrame({"y": 1.0, "site": ["01", "1"]}).to_parquet(tmp_path, partition_cols=["site"])
    assert sorted(opened(tmp_path).labels("site").levels) == ["01", "1"]


@pytest.mark.parametrize("other", [np.float64([1, 999.9]), np.int64([1, -9])])
def test_a_missing_code_is_found_in_files_of_different_types(tmp_path, opened, other):
    for name, values in ("a", other), ("b", np.float32([2, 999.9])):
        pd.DataFrame({"x": values}).to_parquet(tmp_path / f"{name}.parquet")
    table = opened(tmp_path, missing="999.9, -9")
    np.testing.assert_array_equal(table.numbers("x"), [1, np.nan, 2, np.nan])


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("a.csv", "no Parquet files"),
        ("b.parquet", "'b.parquet' is damaged"),
        ("_delta_log", "Delta"),
    ],
)
def test_a_folder_that_is_no_table_is_refused(tmp_path, name, message):
    (tmp_path / name).write_text("x\n1\n")
    with pytest.raises(ValueError, match=message):
        open_table(tmp_path)
