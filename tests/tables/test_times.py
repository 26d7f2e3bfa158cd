"""Time stamps as instruments and spreadsheets write them."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt

from spade_jax.tables import as_table, open_table

HOUR, DAY = 3600, 86_400
STEPS = [
    ("23:59:59.5", "00:00:01", 1.5),
    ("11:59:00 AM", "12:01:00 PM", 120),
    ("11:59 p.m.", "12:01 a.m.", 120),
    ("1 PM", "2 PM", HOUR),
    ("10:00:00,5", "10:00:01,25", 0.75),
    ("23:59:59Z", "00:00:01Z", 2),
    ("23:00:00", "49:00:00", 26 * HOUR),
    ("23:00:00", "1 day, 1:00:00", 2 * HOUR),
    ("0 days 23:00:00", "1.01:00:00", 2 * HOUR),
    ("-1 days +23:59:59", "0 days 00:00:01", 2),
    ("-00:00:01", "00:00:01", 2),
    ("1/13/2024 12:00:00 AM", "1/13/2024 1:00:00 AM", HOUR),
    ("1/13/2024 1:00:00\u202fPM", "1/14/2024 11:00:00\u202fam", 22 * HOUR),
    ("2024-01-13 01:00:00 PM", "2024-01-13 02:00:00 PM", HOUR),
    ("13/01/24 23:59:59", "14/01/24 00:00:00.5", 1.5),
    ("12/31/99 23:59", "1/1/00 0:01", 120),
    ("31-Dec-68", "01-Jan-69", DAY),
    ("99-12-30", "99-12-31", DAY),
    ("28.02.2024", "01.03.2024", 2 * DAY),
    ("13.01.2024 10:00:00,5", "13.01.2024 10:00:01,25", 0.75),
    ("10 May 2024", "10 Jun 2024", 31 * DAY),
    ("10 May 24", "10 June 24", 31 * DAY),
    ("10 May", "10 Jun", 31 * DAY),
    ("May 1st, 2024 at 9:00 AM", "Sept. 1st, 2024 at 9:00 AM", 123 * DAY),
    ("Sat Jan 13 10:00:00 CET 2024", "Sun Jan 14 10:00:00 CET 2024", DAY),
    ("2024-01-13 10:00:00 UTC", "2024-01-13 10:00:01 UTC", 1),
    ("2024-03-31T01:59:00+01:00", "2024-03-31T03:00:00+02:00", 60),
    ("2024-03-10 01:59:00 -0500 EST", "2024-03-10 03:00:00 GMT-4", 60),
    ("2024-01-13T10:00:00.123456789", "2024-01-13T10:00:00.123456889", 1e-7),
    ("20240113T235959Z", "20240114T000001Z", 2),
    ("2024-01-13_10-00-00", "2024-01-13_10-00-01", 1),
    ("2024/01/13", "2024/01/13 00:00:01", 1),
    ("2023Q4", "2024Q1", 92 * DAY),
    ("2024-01", "2024-02", 31 * DAY),
]


@pytest.mark.parametrize(("first", "second", "step"), STEPS)
def test_times_count_seconds(tmp_path, first, second, step):
    (tmp_path / "a.csv").write_text(f"t;x\n{first};1,5\n{second};2\n", encoding="utf-8")
    pd.DataFrame({"t": [first, second], "x": [1, 2]}).to_csv(tmp_path / "b.csv", index=False)
    for name in "a.csv", "b.csv":
        assert open_table(tmp_path / name).times("t") == pytest.approx([0, step], abs=1e-10)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/02/2024", "01/03/2024"], "day or month could"),
        (["24-01-13", "24-01-14"], "year could come first"),
        (["28 Feb", "1 Mar"], "year could matter"),
        (["31 Dec", "1 Jan"], "year could matter"),
        (["10:30", "10:31"], "could be hours"),
        (["2024-03-31 01:59 CET", "2024-03-31 03:00 CEST"], "offset"),
        (["13/01/2024", "01/14/2024"], "Cannot read the time"),
        (["2024-01-13 10:00:00", "2024-01-13 10:61:00"], "Cannot read the time .*61.* at row 1"),
        (["2024-01-13 10:00:00", "10:00:01"], "Cannot read the time '10:00:01'"),
    ],
)
def test_a_doubtful_time_is_refused(cells, message):
    with pytest.raises(ValueError, match=message):
        as_table({"t": cells}).times("t")


def save_xlsx(path, days, form):
    book = openpyxl.Workbook()
    book.active.append(["t", "x"])
    for row, value in enumerate(days, start=2):
        book.active.append([value, row])
        book.active.cell(row, 1).number_format = form
    book.save(path)


def save_xls(path, days, form):
    sheet = (book := xlwt.Workbook()).add_sheet("data")
    for row, value in enumerate(["t", *days]):
        sheet.write(row, 0, value, xlwt.easyxf(num_format_str=form))
        sheet.write(row, 1, row or "x")
    book.save(path)


@pytest.mark.parametrize("save", [save_xlsx, save_xls])
@pytest.mark.parametrize(
    ("start", "form", "error"),
    [
        (0, "mm:ss.000", 2e-9),
        (1 - 1e-7, "h:mm:ss", 2e-9),
        (2 - 1e-7, "[h]:mm:ss", 2e-9),
        (45_000 - 1e-7, "yyyy-mm-dd hh:mm:ss.000", 1e-5),
    ],
)
def test_a_workbook_gives_its_stored_times(tmp_path, save, start, form, error):
    t = np.arange(20) / 700
    save(tmp_path / "book", (start + t / DAY).tolist(), form)
    assert open_table(tmp_path / "book").times("t") == pytest.approx(t, abs=error)
