"""Arrays, old workbooks, compressed files, and other programs' formats."""

import gzip
import struct
import sys
import zlib

import numpy as np
import pandas as pd
import pytest
import xlwt
from scipy.io import savemat

import spade_jax as sj
from spade_jax.tables import Evaluation, as_table, open_table
from spade_jax.tables._reader import source

COLUMNS = {"t": [0.0, 1.0, 2.0], "x": [1.5, -2.0, 4.0]}
TEXT = "t,x\n0,1.5\n1,-2\n2,4\n"


def save_xls(path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for column, (name, values) in enumerate(COLUMNS.items()):
        for row, value in enumerate([name, *values]):
            sheet.write(row, column, value)
    book.save(path)


WRITERS = {
    "a.npz": lambda path: np.savez_compressed(path, **COLUMNS),
    "a.npy": lambda path: np.save(path, np.rec.fromarrays(list(COLUMNS.values()), names="t,x")),
    "a.mat": lambda path: savemat(path, COLUMNS | {"rate": 1.0}, do_compression=True),
    "a.xls": save_xls,
    "a.dta": lambda path: pd.DataFrame(COLUMNS).to_stata(path, write_index=False),
    "a.parquet": lambda path: pd.DataFrame(COLUMNS).to_parquet(path),
    "a.csv.gz": lambda path: path.write_bytes(gzip.compress(TEXT.encode())),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_is_read_and_a_cut_one_is_refused(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    assert sj.read_table(path).to_dict("list") == COLUMNS
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 5 // 6 - 2000 * (name == "a.xls")])
    with pytest.raises(ValueError, match="Cannot read"):
        sj.read_table(path)


@pytest.mark.parametrize("name", ["a.npz", "a.mat", "a.gz", "a.parquet"])
def test_the_size_limit_holds_after_unpacking(tmp_path, monkeypatch, name):
    path, zeros = tmp_path / name, np.zeros(100_000)
    np.savez_compressed(tmp_path / "a.npz", x=zeros)
    savemat(tmp_path / "a.mat", {"x": zeros}, do_compression=True)
    pd.DataFrame({"x": zeros}).to_parquet(tmp_path / "a.parquet")
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"0\n" * 100_000))
    monkeypatch.setattr(source, "MAX_BYTES", 50_000)
    with pytest.raises(ValueError, match="MB"):
        sj.read_table(path)


def test_nothing_is_unpickled(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}, 1], object))
    with pytest.raises(ValueError, match="pickled"):
        sj.read_table(tmp_path / "a.npy")


def test_prose_after_a_table_is_left_out(tmp_path):
    prose = "*****\nColumn meaning:\n t is the time, in days, since launch\nEnd of file.\n"
    (tmp_path / "a.txt").write_text(TEXT + prose)
    with pytest.warns(UserWarning, match="lines 5 to 8"):
        assert sj.read_table(tmp_path / "a.txt").to_dict("list") == COLUMNS


def test_unwrap():
    angle = np.linspace(0, 20, 50)
    table = as_table({"a": angle % (2 * np.pi), "d": np.degrees(angle) % 360})
    found = Evaluation(table).values(["unwrap(a)", "radians(unwrap(d, 360))"])
    np.testing.assert_allclose(found, np.c_[angle, angle])
    with pytest.raises(ValueError, match="360"):
        Evaluation(table).values(["unwrap(d)"])


def test_spaces_in_a_date_do_not_separate_cells(tmp_path):
    (tmp_path / "a.csv").write_text("t,x\n14 Mar 2024 09:00:00,1.5\n14 Mar 2024 09:00:01,2\n")
    assert sj.read_table(tmp_path / "a.csv").x.tolist() == [1.5, 2]


@pytest.mark.parametrize("twin", ["BC", "bc.", "\uff42\uff43"])
def test_labels_that_nearly_match_are_pointed_out(twin):
    with pytest.warns(UserWarning, match="count as different labels"):
        assert len(as_table({"g": ["bc", twin]}).labels("g").levels) == 2


@pytest.mark.parametrize(
    "hidden", ["\u200b", "\xad", "\ufeff", "\u200e", "\x7f", "\ufe0f", "\u3164"]
)
@pytest.mark.parametrize("labels", [("a", "b"), ("2", "10")])
def test_an_invisible_character_makes_no_level(hidden, labels):
    table = as_table({f"g{hidden}": [*labels, labels[0] + hidden]})
    with pytest.warns(UserWarning, match="invisible characters, and count as one"):
        found = table.labels("g")
    assert (found.codes.tolist(), found.levels) == ([0, 1, 0], labels)


@pytest.mark.parametrize("units", ["second,Volt,Volt", "s,1,V\nSmp,Avg,Avg"])
def test_units_under_a_given_header_are_skipped(tmp_path, units):
    (tmp_path / "a.csv").write_text(f"x-axis,1,2\n{units}\n0,0.1,0.2\n1,0.2,0.4\n2,0.3,0.6\n")
    with pytest.warns(UserWarning, match="reads as units"):
        assert sj.read_table(tmp_path / "a.csv", header_line=1)["2"].tolist() == [0.2, 0.4, 0.6]


@pytest.mark.parametrize("compressed", [False, True])
def test_a_matlab_object_is_left_out(tmp_path, compressed):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    def matrix(kind, *parts):
        whole = element(14, element(6, struct.pack("<II", kind, 0)) + b"".join(parts))
        packed = zlib.compress(whole)
        return struct.pack("<II", 15, len(packed)) + packed if compressed else whole

    string = matrix(17, *(element(1, word) for word in (b"remark", b"MCOS", b"string")))
    shape = element(5, struct.pack("<ii", 1, 800))
    workspace = matrix(9, shape, element(1, b""), element(2, bytes(800)))
    savemat(path := tmp_path / "a.mat", COLUMNS)
    path.write_bytes(path.read_bytes() + string + workspace)
    assert sj.read_table(path).to_dict("list") == COLUMNS
    with pytest.raises(ValueError, match=r"Left out, as objects.*'remark'"):
        open_table(path).numbers("remark")


def test_stata_keeps_labels_and_dates(tmp_path):
    frame = pd.DataFrame(
        {"g": [2, 1], "age": [40, 99], "day": pd.date_range("2024-02-29", None, 2)}
    )
    labels = {"g": {1: "low", 2: "high"}, "age": {99: "99 or more"}}
    frame.to_stata(tmp_path / "a.dta", value_labels=labels, convert_dates={"day": "td"})
    table = open_table(tmp_path / "a.dta")
    assert table.labels("g").levels == ("low", "high")
    assert table.numbers("age.code").tolist() == [40, 99]
    assert table.times("day").tolist() == [0, 86_400]


def test_parquet_keeps_its_index_and_asks_for_pyarrow(tmp_path, monkeypatch):
    frame = pd.DataFrame({"g": ["b", None, "a"], "nested": [[1], [], [2]], **COLUMNS})
    frame.set_index("t").to_parquet(path := tmp_path / "a.parquet")
    assert open_table(path).numbers("t").tolist() == COLUMNS["t"]
    assert open_table(path).labels("g").codes.tolist() == [1, -1, 0]
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ValueError, match="pip install pyarrow"):
        open_table(path)


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"\x89HDF\r\n\x1a\n" + bytes(99), "HDF5"),
        (bytes(512) + b"\x89HDF\r\n\x1a\n", "HDF5"),
        ('<?xml version="1.0"?>\n<a>\n1 2\n3 4\n</a>'.encode("utf-16"), "XML"),
        (b"<data>\n<x>1</x>\n</data>\n", "XML"),
        (b"<html><table><tr><td>1", "HTML"),
    ],
)
def test_another_format_is_named(tmp_path, content, name):
    (tmp_path / "a.dat").write_bytes(content)
    with pytest.raises(ValueError, match=f"in the format {name}"):
        open_table(tmp_path / "a.dat")


@pytest.mark.parametrize("cell", ["12,", '"1",', '"a\n",'])
def test_a_late_row_of_too_many_cells_is_refused(tmp_path, cell):
    (tmp_path / "a.csv").write_text("x,y\n" + "1,2\n" * 1000 + cell * 30_000)
    with pytest.raises(ValueError, match="ine 1002 is past the limit of 20,000 columns"):
        open_table(tmp_path / "a.csv")


def test_a_nul_pads_a_label_but_spoils_a_number(tmp_path):
    (tmp_path / "a.csv").write_text("g,x,y\n" + "a,1,1\n" * 300 + "a\0,1\x002,1\n")
    with pytest.warns(UserWarning, match="invisible characters"):
        assert open_table(tmp_path / "a.csv").labels("g").levels == ("a",)
    with pytest.raises(ValueError, match="not a number"):
        open_table(tmp_path / "a.csv").numbers("x")
