import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spade_jax.features import parse
from spade_jax.tables import Evaluation, TableOptions, open_table
from spade_jax.tables._reader import source, workbooks

CLEAN = "x,y\n0.5,10\n-1.25,2000\n3,0.125\n"
VALUES = [[0.5, 10], [-1.25, 2000], [3, 0.125]]
BODY = CLEAN.removeprefix("x,y\n")
SPACED = BODY.replace(",", "   ")

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return open_table(path, TableOptions(**options))

    return read


SAVED_FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "code page": CLEAN.replace("x,y", "x (°C),y (µm)").encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": "  x   y\n" + SPACED,
    "uneven tabs": "x\ty\n0.5\t\t10\n-1.25\t2000\n3\t\t0.125\n",
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "spaces and decimal commas": "x y\n" + SPACED.replace(".", ","),
    "quoted decimal commas": 'x,y\n"0,5",10\n"-1,25",2000\n3,"0,125"\n',
    "thousands": 'x,y\n0.5,10\n-1.25,"2,000"\n3,0.125\n',
    "thousands with decimal commas": "x;y\n0,5;10\n-1,25;2.000\n3;0,125\n",
    "typeset": "x;y\n\uff10.5;1D1\n\u22121.25;2\u202f000\n+3.;.125\n",
    "title": "Run 7, 12 March\n\n" + CLEAN,
    "title as wide as the table": "Growth, by dose\n" + CLEAN,
    "padded title": "Growth,\n,\n" + CLEAN,
    "settings above": "rate,100\ngain,2.5\n\n" + CLEAN.replace("\n", ",7\n").replace("y,7", "y,z"),
    "excel hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "comments": '# a "note, 1, 2\n' + CLEAN.replace("3,", "% later\n3,") + "// end\n",
    "header in a comment": "# made today\n# x y\n" + SPACED,
    "comment after cells": "x y\n" + SPACED.replace("10", "10  # first try"),
    "blank rows": CLEAN.replace("\n", "\n\n,\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators in rows alone": "x,y\n" + BODY.replace("\n", ",\n"),
    "case and units": " X [s] , Y (kg m/s) \n" + BODY,
    "units between spaces": "x (s)  y (m)\n" + SPACED,
    "row of units": "x,y\n(USD),[kWh]\n" + BODY,
    "labels and trailing separators": "id,x,y,z\na,0.5,10,1,\nb,-1.25,2000,2,\nc,3,0.125,3,\n",
    "quoted labels and trailing separators": 'id,x,y\n"a",0.5,10,\n"b",-1.25,2000,\n"c",3,0.125,\n',
    "numbers beside the table": "x,y,,,\n0.5,10,,,\n-1.25,2000,7,8,9\n3,0.125,,,\n",
    "form feed": CLEAN + "\x0c\n",
    "underlined": "x y\n--- ---\n" + SPACED,
    "repeated header": CLEAN.replace("3,", "x,y\n3,"),
    "row names from R": '"x" "y"\n"a b" 0.5 10\n"c" -1.25 2000\n"d" 3 0.125\n',
    "row numbers from R": '"x" "y"\n"1" 0.5 10\n"2" -1.25 2000\n"3" 3 0.125\n',
    "index from pandas": ",x,y\n0,0.5,10\n1,-1.25,2000\n2,3,0.125\n",
    "labels with a hash": "id,x,y\n#1,0.5,10\n#2,-1.25,2000\n#3,3,0.125\n",
    "note on two lines": 'x,y,note\n0.5,10,"a,\n\n# b"\n-1.25,2000,\n3,0.125,c\n',
    "stray quotes": 'x,y,note\n0.5,10,"a\n-1.25,2000,b\n3,0.125,5"\n',
    "unquoted comma in a note": "x,y,note\n0.5,10,wet, cold\n-1.25,2000,b\n3,0.125\n",
    "broken unused columns": "z,x,z,y\ninf,0.5,a\x00,10\n2,-1.25,1;5,2000\nabc,3,,0.125\n",
}


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_every_saved_form_gives_the_clean_values(read, form):
    assert values(read(SAVED_FORMS[form]), ["x", "y"]).tolist() == VALUES


@pytest.mark.parametrize(
    ("content", "options", "names"),
    [
        (BODY, {}, ["c1", "c2"]),
        ("%o\n" + SPACED, {}, ["c1", "c2"]),
        ("# pendulum run\n" + SPACED, {}, ["c1", "c2"]),
        (BODY, {"columns": "a, b"}, ["a", "b"]),
        (CLEAN, {"columns": "a, b"}, ["a", "b"]),
        ("rate,5\n2019,2020\n" + BODY, {"header_line": 2}, ["`2019`", "`2020`"]),
        (CLEAN.replace(",", ":"), {"separator": ":"}, ["x", "y"]),
        (("масса,y\n" + BODY).encode("cp1251"), {"encoding": "cp1251"}, ["масса", "y"]),
    ],
)
def test_options_and_numbered_columns(read, content, options, names):
    assert Evaluation(read(content, **options)).values(names).tolist() == VALUES


@pytest.mark.parametrize(("decimal", "expected"), [("comma", 1.5), ("point", 1500)])
def test_an_ambiguous_mark_is_asked_for(read, decimal, expected):
    content = "x;y\n1,500;1\n2,250;2\n"
    with pytest.raises(ValueError, match=r"'1,500' in column 'x', at row 2 .*decimal="):
        read(content).numbers("x")
    assert read(content, decimal=decimal).numbers("x")[0] == expected


def test_other_columns_settle_a_decimal_comma(read):
    assert read("x;y\n1,500;0,5\n2,250;2\n").numbers("x").tolist() == [1.5, 2.25]


def test_one_column_of_decimal_commas(read):
    assert read("x\n1,5\n2,25\n").numbers("x").tolist() == [1.5, 2.25]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("# note\n\nx,y\n1,2\n3,abc\n5,6\n", r"'abc' is not a number: see column 'y', row 5 "),
        ("x,y\nabc,2\n3,4\n5,6\n", r"'abc' .* column 'x', row 2 "),
        ("x,y\n1,2\n3,4\nabc,6\n", r"'abc' .* column 'x', row 4 "),
        ("x,y\n1,2\n#DIV/0!,4\n5,6\n", r"'#DIV/0!' .* row 3 "),
        ("x,y\n1,2\n1_0,4\n5,6\n", r"'1_0' .* row 3 "),
        ("x,y\n1,2\n1e999,4\n", r"not a finite number.* row 3 "),
        ('x,y,n\n1,2,"a\nb"\n3,-4,c\n', r"row 4 of data.csv: column 'y' is -4"),
        ("x;y\n1,5;1\n2.5;2\n", r"'2.5' is not a number with a decimal comma"),
        ("x;y\n1.500;0,5\n2.250;2\n", "decimal="),
        ("x,y\n1,2\n1,5,4\n5,6\n7,8\n", "line 3 has 3"),
        ("x,y,n\n1,2,\n1,5,4,\n5,6,a\n7,8,b\n", "line 3 has 4"),
        ("x,y\n1,5,2,5\n3,5,4,5\n", "no header for the 4 columns"),
        ("x y z\n1 2 3\n4 6\n7 8 9\n", "line 3 has 2.*write NA"),
        ("x y z\n4 6\n1 2 3\n7 8 9\n", "line 2 has 2"),
        ("id,x,y\na,1,2,wet\nb,3,4,dry\n", "no header for the 4 columns"),
        ("x,y,y\n1,2,3\n", "numbers 2, 3"),
        ("x,yy\n1,2\n", "Did you mean 'yy'"),
        ("1,2\n3,4\n", "columns="),
        ("x,é\n1,2\n".encode("cp1252"), "encoding="),
        ("x,y\n", "no rows of numbers"),
        ("", "no data"),
        (b"\xd0\xcf\x11\xe0abc", "not a readable workbook"),
        (b"PK\x03\x04abc", "damaged"),
        (bytes(range(256)) * 9, "not text"),
    ],
)
def test_faults_are_named(read, content, message):
    with pytest.raises(ValueError, match=message):
        values(read(content), ["x", "log(y)"])


def test_missing_cells_drop_rows_with_a_count(read):
    table = read("x,y,g,z\n,1,a,1\n1,2,a,\n#N/A,3,b,1\n4,n/a,b,1\n5,6,,1\n7,8,b,1\n")
    with pytest.warns(UserWarning, match="Dropped 4 of 6 rows .* the first is row 2 "):
        rows = Evaluation(table).complete_rows([parse("x"), parse("y")], labels=["g"])
    assert Evaluation(table).values(["x", "y"], rows).tolist() == [[1, 2], [7, 8]]
    assert table.labels("g").codes[rows].tolist() == [0, 1]
    assert [table.lines[row] for row in rows] == [3, 7]


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (CLEAN + "Source: our lab\n", "line 5.*closing note"),
        ("n,x,y\na,0.5,10\nb,-1.25,2000\nc,3,0.125\nTotal,2.25,2010\n", "line 5.*total"),
        (CLEAN.replace("3,", "#9,9\n3,"), "commented out.*line 4"),
        ("x,y\n#9,9\n" + BODY, "commented out.*line 2"),
        ("x,y\nUSD,kWh\n" + BODY, "line 2.*units"),
        ("x,y,z\n0.5,10,1\n-1.25,2000\n3,0.125,1\n", "stop short.*line 3"),
    ],
)
def test_rows_that_could_be_data_are_never_skipped_silently(read, content, warning):
    with pytest.warns(UserWarning, match=warning):
        assert Evaluation(read(content)).values(["x", "y"]).tolist() == VALUES


def test_a_first_row_of_text_is_not_lost_silently(read):
    with pytest.warns(UserWarning, match="line 2"):
        assert read("x\nabc\n1\n2\n").numbers("x").tolist() == [1, 2]


def test_names_cannot_drive_the_terminal(read):
    with pytest.raises(ValueError, match=r"a\\x1b\[2J") as caught:
        read("a\x1b[2J,b\n1,2\n").numbers("speed")
    assert "\x1b" not in str(caught.value)


def test_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About this study"])
    sheet = book.create_sheet("runs")
    for row in (["Title"], [], [None, "X (s)", "y"], *([None, *row] for row in VALUES)):
        sheet.append(row)
    book.save(tmp_path / "data.xlsx")
    with pytest.warns(UserWarning, match="sheet 'runs'"):
        table = open_table(tmp_path / "data.xlsx")
    assert (Evaluation(table).values(["x", "y"]).tolist(), table.lines) == (VALUES, [4, 5, 6])
    assert len(open_table(tmp_path / "data.xlsx", TableOptions(sheet="2"))) == 3
    with pytest.raises(ValueError, match="Did you mean 'runs'"):
        open_table(tmp_path / "data.xlsx", TableOptions(sheet="run"))


def test_cells_beside_a_sheets_table_do_not_matter(tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    for row in (["id", "x", "y"], *(["a", *row] for row in VALUES)):
        book.active.append(row)
    book.active["F3"], book.active["G3"], book.active["H3"] = 1.5, 2.5, 3.5
    book.save(tmp_path / "data.xlsx")
    assert Evaluation(open_table(tmp_path / "data.xlsx")).values(["x", "y"]).tolist() == VALUES
    monkeypatch.setattr(workbooks, "MAX_SHEET_CELLS", 30)
    with pytest.raises(ValueError, match="past the limit of 30 cells"):
        open_table(tmp_path / "data.xlsx")


def test_size_limit(read, monkeypatch):
    monkeypatch.setattr(source, "MAX_BYTES", len(CLEAN) - 1)
    with pytest.raises(ValueError, match="past the limit"):
        read(CLEAN)


@given(st.lists(st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 2), min_size=2))
def test_every_digit_survives(tmp_path_factory, rows):
    path = tmp_path_factory.getbasetemp() / "digits.txt"
    np.savetxt(path, rows, header="x y")
    np.testing.assert_array_equal(Evaluation(open_table(path)).values(["x", "y"]), rows)


@pytest.mark.parametrize(
    ("name", "columns", "skip", "delimiter"),
    [
        ("Norris.dat", "y x", 60, None),
        ("Longley.dat", "y x1 x2 x3 x4 x5 x6", 60, None),
        ("Filip.dat", "y x", 60, None),
        ("Wampler1.dat", "y x", 60, None),
        ("nerlove.csv", "total_cost output price_labor price_fuel price_capital", 1, ","),
        ("Duncan.csv", "- - income education prestige", 1, ","),
        ("bh1995.csv", "p", 1, ","),
        ("pendulum_encoder.csv", "t theta dtheta", 1, ","),
        ("pendulum_tracker.txt", "t x y func", 2, None),
        ("real_pend_h_1.txt", "c1 c2 c3 c4", 1, None),
        ("silverbox.csv", "V1 V2", 1, ","),
        ("hudson-bay-lynx-hare.csv", "year lynx hare", 3, ","),
        ("pinene.csv", "time a.pin dipen alloo pyron dimer", 1, ","),
    ],
)
def test_published_files(public_data, name, columns, skip, delimiter):
    used = {i: column for i, column in enumerate(columns.split()) if column != "-"}
    path = public_data / name
    expected = np.loadtxt(path, skiprows=skip, delimiter=delimiter, usecols=[*used], ndmin=2)
    np.testing.assert_array_equal(Evaluation(open_table(path)).values(used.values()), expected)


@pytest.mark.slow
def test_a_million_rows(read):
    table = read("x;y\n" + "0,5;1\n2;3,25\n" * 500_000)
    assert Evaluation(table).values(["x * y"]).sum() == 7 * 500_000
    assert table.locate(999_999) == "row 1000001 of data.csv"


def values(table, texts):
    evaluation, expressions = Evaluation(table), [parse(text) for text in texts]
    return evaluation.values(expressions, evaluation.complete_rows(expressions))


@pytest.mark.parametrize("settings", ["0,3", "0,3,7\n12", "1,2\n3,4\n5,6", "Sweep 1.0\n5,6,7,8"])
@pytest.mark.parametrize("header", ["x,y", '"x","y"', '"  x (Hz)   y"', '"x,y"', '"x y"'])
def test_settings_above_the_header_are_no_data(read, settings, header):
    with pytest.warns(UserWarning, match="as settings"):
        table = read(f"{settings}\n{header}\n{BODY}{BODY}")
    assert Evaluation(table).values(["x", "y"]).tolist() == 2 * VALUES


def test_settings_above_names_that_cannot_be_told_apart_are_no_data(read):
    with pytest.warns(UserWarning, match="lines 1 to 2 as settings"):
        table = read(f'1,2\n3,4\n"Time in s Volts"\n{BODY}{BODY}')
    assert Evaluation(table).values(["c1", "c2"]).tolist() == 2 * VALUES


@pytest.mark.parametrize("header", ['"x","y"', '"x y"'])
def test_many_lines_of_settings_are_refused_until_the_header_is_given(read, header):
    content = "1,2\n" * 14 + f"{header}\n{BODY}"
    with pytest.raises(ValueError, match="header_line=15"):
        read(content)
    assert Evaluation(read(content, header_line=15)).values(["x", "y"]).tolist() == VALUES


@pytest.mark.parametrize("separator", [",", "\t", "  "])
@pytest.mark.parametrize("between", ["", "\n", "\nSecond run\n"])
@pytest.mark.parametrize(
    ("other", "repeats"), [("a,b,c\n7,8,9", 1), ("x,b\n7,8", 4), ("a,b,c\n7,8,9", 400)]
)
def test_one_of_two_tables_must_be_chosen(read, separator, between, other, repeats):
    header, row = other.split("\n")
    content = (CLEAN + between + header + f"\n{row}" * repeats).replace(",", separator)
    line = 5 + between.count("\n")
    if separator == "  " and repeats == 400:  # rows of another width pass for a preamble
        with pytest.warns(UserWarning, match="another table"):
            assert len(read(content)) == repeats
    else:
        with pytest.raises(ValueError, match=f"more than one table.*=1 or header_line={line},"):
            read(content)
    with pytest.warns(UserWarning, match="another table starts"):
        assert Evaluation(read(content, header_line=1)).values(["x", "y"]).tolist() == VALUES
    assert read(content, header_line=line).numbers("b").tolist() == [8] * repeats


def test_names_with_single_spaces_are_told_from_a_title(read):
    assert read('"Made up"\n' + BODY).columns == ("c1", "c2")
    assert read('"x y"\n' + BODY, header_line=1).columns == ("x", "y")
    with pytest.warns(UserWarning, match="line 1 as settings"):
        assert read('0,3,7\n3\n"x y"\n' + BODY).columns == ("x", "y")


def test_a_second_table_is_found_late_or_without_a_header(read):
    with pytest.raises(ValueError, match="another starts at line 603"):
        read("x,y\n" + 200 * BODY + "\na,b\n1,2\n")
    with pytest.raises(ValueError, match="another starts at line 9"):
        read(CLEAN + BODY + "\n1,2,3\n4,5,6\n")


def test_a_row_of_missing_codes_starts_no_table(read):
    table = read(CLEAN + "\nlow,high\n" + BODY, missing="low, high")
    assert np.isnan(table.numbers("x")).sum() == 1
    assert len(read("g,h,x\na,b,1\n\nc,d,\nc,e,2\n")) == 3
