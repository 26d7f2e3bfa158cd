"""Arrays, old workbooks, compressed files, and times."""

import gzip

import numpy as np
import pytest
import xlwt
from scipy.io import savemat

import spade_jax as sj
from spade_jax.tables import Evaluation, as_table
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
    "a.csv.gz": lambda path: path.write_bytes(gzip.compress(TEXT.encode())),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_is_read_and_a_cut_one_is_refused(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    assert sj.read_table(path).to_dict("list") == COLUMNS
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 5 // 6 - 2000 * (name == "a.xls")])
    with pytest.raises(ValueError, match="Cannot read"):
        sj.read_table(path)


@pytest.mark.parametrize("name", ["a.npz", "a.mat", "a.gz"])
def test_the_size_limit_holds_after_unpacking(tmp_path, monkeypatch, name):
    path, zeros = tmp_path / name, np.zeros(100_000)
    np.savez_compressed(tmp_path / "a.npz", x=zeros)
    savemat(tmp_path / "a.mat", {"x": zeros}, do_compression=True)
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


@pytest.mark.parametrize(
    ("cells", "seconds"),
    [
        (["23:59:59.5", "00:00:01"], 1.5),
        (["11:59:00 AM", "12:01:00 PM"], 120),
        (["2024-03-31T01:59:00+01:00", "2024-03-31T03:00:00+02:00"], 60),
        (["28.02.2024", "01.03.2024"], 2 * 86_400),
    ],
)
def test_times_count_seconds(cells, seconds):
    assert Evaluation(as_table({"t": cells})).times("t").tolist() == [0, seconds]


@pytest.mark.parametrize("cells", [["01/02/2024", "01/03/2024"], ["10:30", "10:31"]])
def test_an_ambiguous_time_is_refused(cells):
    with pytest.raises(ValueError, match="could"):
        Evaluation(as_table({"t": cells})).times("t")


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
