"""Parquet and workbooks, whose cells have types, as their usual writers save them."""

import contextlib
import datetime
import io
import re
import zipfile
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import lrr_jax as lrr
from lrr_jax.files.formats.parquet import read_parquet
from lrr_jax.files.grid import Options
from lrr_jax.files.wide import load_table
from lrr_jax.files.writers import write_frame, write_table

NAN = np.nan
VALUES = {"a": [1.5, NAN, 3], "b": [2, 4, NAN]}
RATINGS = pd.DataFrame(
    {"user": [101, 102, 103], "item": [5, 6, 5], "rating": [1.0, 2, 3], "time": [7, 8, 9]}
)
TRIPLES = [("101", "5", 1), ("102", "6", 2), ("103", "5", 3)]
SHEET = "xl/worksheets/sheet1.xml"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data"


def triples(path, **options):
    entries = lrr.read_entries(path, **options)
    labels = entries.row_labels[entries.rows], entries.col_labels[entries.cols]
    return list(zip(*labels, entries.values, strict=True))


def save(frame, path, kind):
    with path.open("wb") as file:
        (frame.to_parquet if kind == "parquet" else frame.to_excel)(file, index=False)


def workbook(path, rows, *edits, merges=()):
    """Save these rows, and then replace each pattern in the sheet's XML."""
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for merge in merges:
        book.active.merge_cells(merge)
    book.save(file := io.BytesIO())
    with zipfile.ZipFile(file) as old, zipfile.ZipFile(path, "w") as new:
        parts = {name: old.read(name).decode() for name in old.namelist()}
        for pattern, replacement in edits:
            parts[SHEET], count = re.subn(pattern, replacement, parts[SHEET])
            assert count
        for name, content in parts.items():
            new.writestr(name, content)
    return path


def fill(path, target, value, **options):
    table = load_table(path, Options(**options))
    write_table(table, table.frame.fillna(value).to_numpy(), target)
    return target


@pytest.mark.parametrize("kind", ["xlsx", "parquet"])
@pytest.mark.parametrize("decimal", [None, ","])
def test_a_decimal_comma_in_text_changes_no_stored_number(path, kind, decimal):
    save(pd.DataFrame({"a": ["1,5", "2.000", None], "b": [1.234, 0.1 + 0.7, 2.125]}), path, kind)
    expected = [[1.5, 1.234], [2000, 0.1 + 0.7], [NAN, 2.125]]
    np.testing.assert_array_equal(lrr.read_table(path, decimal=decimal), expected)


def test_numbers_and_text_may_share_a_column(path):
    rows = [["u", "i", "r"], ["a", "x", 1.234], ["b", "x", "2,5"], ["c", "x", "1.234"]]
    workbook(path, [*rows, ["d", "x", 0.5], ["e", "x", 0.25]])
    assert list(lrr.read_entries(path).values) == [1.234, 2.5, 1234, 0.5, 0.25]


@pytest.mark.parametrize("kind", ["xlsx", "parquet"])
def test_a_stored_number_says_nothing_of_the_mark_in_text(path, kind):
    save(pd.DataFrame({"a": ["1,234", "2"], "b": [0.5, 2.25]}), path, kind)
    with pytest.raises(ValueError, match="'1,234' may have a decimal mark"):
        lrr.read_table(path)


@pytest.mark.parametrize(
    ("index", "labels"),
    [
        (pd.RangeIndex(2001, 2004, name="season"), ["2001", "2002", "2003"]),
        (pd.RangeIndex(3, name="rank"), ["0", "1", "2"]),
        (pd.RangeIndex(30, 0, -10), ["30", "20", "10"]),
        (pd.RangeIndex(3), [0, 1, 2]),
        (pd.Index([7, 1, 2**60 + 1]), ["7", "1", str(2**60 + 1)]),
        (pd.Index([0.5, 1e10, 3], name="a"), ["0.5", "10000000000", "3"]),
        (pd.period_range("2020Q4", periods=3, freq="Q"), ["2020Q4", "2021Q1", "2021Q2"]),
        (pd.interval_range(0, 3, name="bin"), ["(0, 1]", "(1, 2]", "(2, 3]"]),
        (pd.to_timedelta([0, 1, 2], "h"), [f"0 days 0{h}:00:00" for h in range(3)]),
        (pd.CategoricalIndex(["007", "b", "007"], name="k"), ["007", "b", "007"]),
        (
            pd.MultiIndex.from_arrays([["x", "x", "y"], [1, 2, 1]], names=[None, "n"]),
            [("x", "1"), ("x", "2"), ("y", "1")],
        ),
    ],
)
def test_a_saved_index_gives_the_labels(path, index, labels):
    pd.DataFrame(VALUES, index).to_parquet(path)
    frame = lrr.read_table(path)
    assert (list(frame.index), frame.index.names) == (labels, index.names)
    pd.testing.assert_frame_equal(frame.reset_index(drop=True), pd.DataFrame(VALUES))


@pytest.mark.parametrize(
    "frame",
    [
        RATINGS.set_index("user"),
        RATINGS.set_index("time"),
        RATINGS.set_index(["user", "item"]),
        RATINGS.set_index("user").rename_axis(None),
        RATINGS.set_axis(list("uirt"), axis=1).set_index("u"),
        RATINGS.set_axis(list("uirt"), axis=1).set_index("u", drop=False),
        RATINGS.set_axis(list("uirt"), axis=1).set_axis(range(50, 53)),
        RATINGS.set_axis(list("uirt"), axis=1).set_axis([0, 1, 0]),
        RATINGS.set_axis(list("uirt"), axis=1).rename_axis("id"),
        RATINGS.astype({"user": "Int64", "item": "category", "rating": "Float32"}),
    ],
)
def test_ratings_are_found_under_any_index(path, frame):
    frame.to_parquet(path)
    assert triples(path) == TRIPLES


def test_row_numbers_do_not_shift_the_columns(path):
    RATINGS.set_axis(range(50, 53)).to_parquet(path)
    assert triples(path, columns=[0, 1, 2]) == TRIPLES


def test_columns_keep_the_meaning_of_their_types(path):
    single = np.array([0.1, -999.9, 2], np.float32)
    columns = {
        "single": single,
        "half": np.array([0.5, NAN, 2], np.float16),
        "money": [Decimal("1.234"), None, Decimal("0.100")],
        "count": pd.array([1, None, 3], "UInt8"),
        "ok": pd.array([True, None, False], "boolean"),
        "term": pd.period_range("2020", periods=3, freq="Y"),
        "wait": pd.to_timedelta([1, None, 2], "D"),
        "tags": [["x"], None, []],
        "on": [datetime.date(2020, 1, 2)] * 3,
    }
    pd.DataFrame(columns).to_parquet(path)
    frame = lrr.read_table(path, missing=-999.9)
    expected = [[float(single[0]), 0.5, 1.234, 1, 1], [NAN] * 5, [2, 2, 0.1, 3, 0]]
    np.testing.assert_array_equal(frame, expected)
    assert list(frame.index[:2]) == [
        ("2020", "1 days 00:00:00", "['x']", "2020-01-02"),
        ("2021", "", "", "2020-01-02"),
    ]


def test_a_label_that_is_nan_is_empty(path):
    pq.write_table(pa.table({"u": [1e10, NAN], "i": [1, 2], "r": [1, 2]}), path)
    with pytest.raises(ValueError, match="row 2, column 'u': the label is empty"):
        lrr.read_entries(path)


def test_an_index_that_does_not_fit_the_rows_is_refused(path):
    table = pa.Table.from_pandas(RATINGS.set_index(pd.RangeIndex(3, name="who")))
    pq.write_table(pa.concat_tables([table, table]), path)
    with pytest.raises(ValueError, match="'who' has 3 labels for 6 rows"):
        lrr.read_entries(path)


def test_a_page_that_fails_its_checksum_is_refused(path):
    pq.write_table(pa.table(VALUES), path, compression="none", write_page_checksum=True)
    old, new = np.float64(1.5).tobytes(), np.float64(1.25).tobytes()
    path.write_bytes(path.read_bytes().replace(old, new, 1))
    with pytest.raises(ValueError, match=r"damaged.*checksum"):
        lrr.read_table(path)


def test_a_parquet_file_with_any_byte_of_its_footer_changed_is_read_or_refused(path):
    pq.write_table(pa.table({"u": ["p", "q", None], "a": VALUES["a"]}), path, store_schema=False)
    content = path.read_bytes()
    for n in range(len(content) - 8 - pq.read_metadata(path).serialized_size, len(content)):
        with contextlib.suppress(ValueError, OSError, pa.ArrowException):
            read_parquet(content[:n] + b"\0" + content[n + 1 :])


@pytest.mark.parametrize(
    "how",
    [
        {},
        {"data_page_version": "2.0", "row_group_size": 300, "write_page_index": True},
        {"use_dictionary": False, "column_encoding": {"u": "DELTA_BYTE_ARRAY"}},
        {"use_dictionary": False, "column_encoding": {"u": "DELTA_LENGTH_BYTE_ARRAY"}},
    ],
)
def test_text_is_held_to_the_limit_by_its_true_size(path, monkeypatch, how):
    users = ["x" * 2000] + ["y" * 100] * 999  # 102 kB, or 2 MB if all were as long as the first
    pq.write_table(pa.table({"u": users, "i": range(1000), "r": [1.5] * 1000}), path, **how)
    monkeypatch.setattr("lrr_jax.data.limits.MAX_BYTES", 130_000)
    assert [user for user, _, _ in triples(path)] == users
    monkeypatch.setattr("lrr_jax.data.limits.MAX_BYTES", 100_000)
    with pytest.raises(ValueError, match="limit of 100,000 bytes"):
        lrr.read_entries(path)


def test_a_filled_parquet_file_keeps_all_else(path, tmp_path):
    index = pd.period_range("2020-01", periods=3, freq="M", name="month")
    columns = {
        "small": pd.array([1, None, 3], "Int8"),
        "large": pd.array([2**60 + 1, None, 3], "Int64"),
        "single": np.array([0.1, NAN, 2], np.float32),
    }
    pd.DataFrame(columns, index).to_parquet(path)
    columns["small"] = pd.array([1, 300, 3], "float64").to_numpy()  # more than Int8 holds
    columns["large"][1] = columns["single"][1] = 300
    filled = pd.read_parquet(fill(path, tmp_path / "out.parquet", 300))
    pd.testing.assert_frame_equal(filled, pd.DataFrame(columns, index), check_exact=True)


def test_a_parquet_index_and_totals_survive_filling(path, tmp_path):
    frame = pd.DataFrame({"a": np.float32([0.1, NAN, 3])}, pd.RangeIndex(7, 10, name="year"))
    frame.to_parquet(path)
    assert fill(path, tmp_path / "out.csv", 2).read_text() == "year,a\n7,0.1\n8,2\n9,3\n"
    frame.set_axis(["p", "q", "Total"]).to_parquet(path)
    with pytest.warns(UserWarning, match="row 3 holds totals"):
        filled = pd.read_parquet(fill(path, tmp_path / "out.parquet", 2))
    assert filled["a"][1:].to_dict() == {"q": 2, "Total": 3}


@pytest.mark.parametrize(
    "edit",
    [
        (r'<dimension ref="\w+:\w+"', '<dimension ref="A1:A1"'),
        (r'<dimension ref="\w+:\w+"', '<dimension ref="A1:XFD1048576"'),
        (r' r="\w+"', ""),
        ("</sheetData>", '<row r="1048576"><c r="XFD1048576" s="0"/></row></sheetData>'),
        ("<v>4</v>", "<f>2+2</f><v>4</v>"),
        ("<v>4</v>", '<f t="shared" ref="B3:B4" si="0">SUM(B2:#REF!)</f><v>4</v>'),
    ],
)
def test_cells_are_placed_by_their_own_addresses(path, edit):
    workbook(path, [["a", "b"], [1, 2], [3, 4]], edit)
    np.testing.assert_array_equal(lrr.read_table(path), [[1, 2], [3, 4]])


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (('r="B3"', 'r="B2"'), "stored out of order, or twice"),
        ((r'(<row r="2".*?</row>)(<row r="3".*?</row>)', r"\2\1"), "stored out of order"),
        ((r'(<c r="A2".*?</c>)(<c r="B2".*?</c>)', r"\2\1"), "stored out of order"),
        (('r="B3"', 'r="B2000000000"'), "2,000,000,000 x 2 is out of range"),
        (('r="B3" t="n"><v>4', 'r="B3" t="s"><v>99'), "damaged .sheet 'Sheet', near row 3"),
        (("<v>4</v>", "<v>four</v>"), "damaged .sheet 'Sheet', near row 3"),
        (("<worksheet", '<!DOCTYPE w [<!ENTITY e "4">]><worksheet'), "has a document type"),
        (("<v>4</v>", "<f>2+2</f><v></v>"), r"'=2\+2' .* no saved result"),
        (("<v>4</v>", "<f>2+2</f><v>0</v>"), r"'=2\+2' .* no saved result"),
        (('t="n"><v>4', 't="e"><v>#DIV/0!'), "'#DIV/0!' .* an error in the spreadsheet"),
    ],
)
def test_a_wrong_cell_is_refused_with_its_cause(path, edit, message):
    workbook(path, [["a", "b"], [1, 2], [3, 4], [5, 6]], edit)
    with pytest.raises(ValueError, match=message):
        lrr.read_table(path)


def test_formulas_without_results_are_pointed_out_among_labels(path):
    workbook(path, [["u", "i", "r"], ["=C2", 1, 2], ["=C3", 3, 4]])
    with pytest.warns(UserWarning, match="u is kept as text, and '=C2' is a formula with no"):
        lrr.read_table(path)
    with pytest.warns(UserWarning, match="row 2, column 'u': the label '=C2' is a formula"):
        lrr.read_entries(path)


def test_dates_answers_and_gaps_in_a_sheet(path):
    rows = [["on", "ok", "x"], [datetime.datetime(2024, 1, 13), True, "#N/A"]]
    rows += [[datetime.datetime(2024, 1, 14, 9), False, 7], ["a_x000D_b", None, 8]]
    empty_result = 't="n"><v>8</v>', 't="str"><f>""</f><v></v>'
    frame = lrr.read_table(workbook(path, rows, empty_result))
    assert list(frame.index) == ["2024-01-13", "2024-01-14 09:00:00", "a\rb"]
    np.testing.assert_array_equal(frame, [[1, NAN], [0, 7], [NAN, NAN]])


def test_a_merged_cell_labels_each_row_but_is_one_observation(path, tmp_path):
    rows = [["user", "item", "rating"], [1, "x", 5], [None, "y", None], [2, "x", 3], [None, "y", 4]]
    workbook(path, rows, merges=["A2:A3", "A4:A5", "C2:C3"])
    pairs = [("1", "x"), ("1", "y"), ("2", "x"), ("2", "y")]
    assert [entry[:2] for entry in triples(path)] == list(lrr.read_table(path).index) == pairs
    np.testing.assert_array_equal(lrr.read_table(path)["rating"], [5, NAN, 3, 4])
    with pytest.warns(UserWarning, match="1 gap under merged cells could not be filled"):
        fill(path, tmp_path / "out.xlsx", 1)


def test_a_filled_workbook_keeps_every_digit(path, tmp_path):
    exact = "<v>9</v>", f"<v>{0.1 + 0.2!r}</v>"
    workbook(path, [["a", "b"], [9, None], [1, 2]], exact)
    frame = lrr.read_table(fill(path, tmp_path / "out.xlsx", 1.5))
    np.testing.assert_array_equal(frame, [[0.1 + 0.2, 1.5], [1, 2]])


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
def test_what_is_written_is_read_back(tmp_path, suffix):
    rows, cols, values = ["a\rb", "c\x01d", "007"], [2**60 + 1, 2, 3], [0.1 + 0.2, 1, 2]
    frame = pd.DataFrame({"row": rows, "column": cols, "score": values})
    write_frame(frame, path := tmp_path / f"out.{suffix}")
    assert triples(path) == list(zip(rows, map(str, cols), values, strict=True))


def test_a_label_is_not_cut_to_fit_a_cell(tmp_path):
    with pytest.raises(ValueError, match="longer than the 32,767 characters"):
        write_frame(pd.DataFrame({"row": ["x" * 40_000]}), tmp_path / "out.xlsx")


def test_escapes_in_a_workbook_are_read_and_text_that_looks_like_one_survives(path, tmp_path):
    rows = [["name", "a_x0020_b", "c_x005F_x0020_d"], ["p", 1, 2], ["_xD83D__xDE00_", 2, None]]
    frame = lrr.read_table(workbook(path, rows))
    assert (list(frame.columns), list(frame.index)) == (["a b", "c_x0020_d"], ["p", "\U0001f600"])
    filled = lrr.read_table(fill(path, tmp_path / "filled.xlsx", 5))
    pd.testing.assert_frame_equal(filled, frame.fillna(5))
    write_frame(frame.reset_index(), tmp_path / "new.xlsx")
    pd.testing.assert_frame_equal(lrr.read_table(tmp_path / "new.xlsx"), frame)
