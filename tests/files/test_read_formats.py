"""Matrix Market, NumPy, Parquet and xlsx files, whole and damaged."""

import gzip
import io
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

import lrr_jax as lrr

NAN = np.nan
MATRIX = np.array([[1.5, NAN, 0], [NAN, -2, 4.25]])
SPARSE = scipy.sparse.coo_array(([1.5, 0, -2, 4.25], ([0, 0, 1, 1], [0, 2, 1, 2])))
FRAME = pd.DataFrame(MATRIX, pd.Index(["007", "NA"], name="who"), ["a", "b", "c"])
BANNER = "%%MatrixMarket matrix coordinate real general\n"
WRITERS = {
    "mtx": lambda file: scipy.io.mmwrite(file, SPARSE),
    "dense mtx": lambda file: scipy.io.mmwrite(file, MATRIX),
    "npy": lambda file: np.save(file, np.asfortranarray(MATRIX, ">f4")),
    "npz": lambda file: np.savez_compressed(file, MATRIX),
    "sparse npz": lambda file: scipy.sparse.save_npz(file, SPARSE.tocsr()),
    "parquet": FRAME.to_parquet,
    "xlsx": lambda file: FRAME.to_excel(file, engine="openpyxl", startrow=2),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "no suffix"


def content(kind):
    WRITERS[kind](file := io.BytesIO())
    return file.getvalue()


def dense(entries):
    matrix = np.full(entries.shape, NAN)
    matrix[entries.rows, entries.cols] = entries.values
    return matrix


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("kind", WRITERS)
def test_a_format_is_told_by_its_content(path, kind, pack):
    path.write_bytes(pack(content(kind)))
    frame = lrr.read_table(path)
    np.testing.assert_array_equal(frame, MATRIX)
    if kind in ("parquet", "xlsx"):
        pd.testing.assert_frame_equal(frame, FRAME)
    else:
        np.testing.assert_array_equal(dense(lrr.read_entries(path)), MATRIX)


@pytest.mark.parametrize("kind", WRITERS)
def test_a_file_cut_short_is_refused(path, kind):
    path.write_bytes(content(kind)[:-12])
    with pytest.raises(ValueError, match="no suffix: "):
        lrr.read_table(path)


@pytest.mark.parametrize("kind", ["parquet", "xlsx", "npz", "npy"])
def test_triples_in_typed_formats(path, kind):
    frame = pd.DataFrame({"u": [10, 2**40, 10], "i": [1.0, 1.0, 2.0], "r": [0.1, -200, 0]})
    with path.open("wb") as file:
        {
            "parquet": lambda: frame.to_parquet(file),
            "xlsx": lambda: frame.to_excel(file, engine="openpyxl"),
            "npz": lambda: np.savez(file, **frame),
            "npy": lambda: np.save(file, frame),
        }[kind]()
    entries = lrr.read_entries(path, missing=-200)
    assert (list(entries.row_labels), list(entries.col_labels)) == (["10", str(2**40)], ["1", "2"])
    np.testing.assert_array_equal(dense(entries), [[0.1, 0], [NAN, NAN]])


@pytest.mark.parametrize(("symmetry", "sign"), [("symmetric", 1), ("Skew-Symmetric", -1)])
def test_a_symmetric_matrix_is_mirrored_with_its_zeros(path, symmetry, sign):
    text = BANNER.replace("general", symmetry) + "% note\n\n3 3 2\n2 1 0\n3 1 +2.5e+0\n"
    path.write_text(text, "utf-16", newline="\r\n")
    entries = lrr.read_entries(path)
    assert list(entries.row_labels) == [1, 2, 3]
    expected = [[NAN, 0, sign * 2.5], [0, NAN, NAN], [2.5, NAN, NAN]]
    np.testing.assert_array_equal(dense(entries), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BANNER + "1000000000000 5 1\n1 1 1\n", "out of range"),
        (BANNER + "-3 5 1\n1 1 1\n", "line 2: .* is not a matrix's size"),
        (BANNER + "90000 90000 8000000000\n1 1 1\n", "impossible"),
        (BANNER.replace("coordinate", "array") + "90000 90000\n1\n", "over the limit"),
        (BANNER + "2 2 2\n1 1 1\n2 2 1,5\n", "line 4: '2 2 1,5'"),
        (BANNER + "2 2 1\n3 1 1\n", "Line 3: Row index out of bounds"),
        (BANNER.replace("real", "complex") + "2 2 1\n1 1 1 1\n", "complex"),
        (BANNER.replace("general", "odd") + "2 2 1\n1 1 1\n", "line 1 should read"),
    ],
)
def test_a_wrong_matrix_market_file_is_refused(path, text, message):
    path.write_text(text)
    with pytest.raises(ValueError, match=message):
        lrr.read_entries(path)


def test_a_huge_sparse_matrix_is_entries_but_not_a_table(path):
    path.write_text(BANNER + "90000000 90000000 1\n5 6 7\n")
    assert lrr.read_entries(path).shape == (90_000_000, 90_000_000)
    with pytest.raises(ValueError, match="90,000,000 x 90,000,000 is over the limit"):
        lrr.read_table(path)


def test_an_array_larger_than_its_file_is_refused(path):
    with path.open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(ValueError, match="impossible in 128 bytes"):
        lrr.read_table(path)


def test_the_size_limit_holds_for_what_a_file_unpacks_to(path, monkeypatch):
    monkeypatch.setattr("lrr_jax.data.limits.MAX_BYTES", 1000)
    path.write_bytes(gzip.compress(b"1,2,3\n" * 200))
    with pytest.raises(ValueError, match="limit of 1,000 bytes"):
        lrr.read_entries(path)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.array([[{}]]), "pickled"),
        (np.ones((2, 2, 2)), "two axes"),
        (np.ones((2, 2), complex), "not real numbers"),
        (np.array([[1, np.inf]]), "not finite"),
    ],
)
def test_an_array_that_is_no_real_matrix_is_refused(tmp_path, array, message):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(ValueError, match=message):
        lrr.read_table(tmp_path / "a.npy")


def test_one_of_several_arrays_is_chosen(tmp_path):
    np.savez(path := tmp_path / "a.npz", mask=np.eye(2), data=MATRIX)
    with pytest.raises(ValueError, match="mask, data; choose one with `sheet`"):
        lrr.read_table(path)
    np.testing.assert_array_equal(lrr.read_table(path, sheet="data"), MATRIX)


def test_sheets_and_formulas(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["A cover sheet"])
    for name, last in (("first", 4), ("second", "=1+1")):
        sheet = book.create_sheet(name)
        for row in (["a", "b"], [1, 2], [3, 5], [None, last]):
            sheet.append(row)
    book.save(path := tmp_path / "a.xlsx")
    with pytest.warns(UserWarning, match="first, second; set `sheet`"):
        np.testing.assert_array_equal(lrr.read_table(path), [[1, 2], [3, 5], [NAN, 4]])
    with pytest.raises(ValueError, match=r"row 4, column 'b': '=1\+1' is not a number"):
        lrr.read_table(path, sheet="second")
    with pytest.raises(ValueError, match="no sheet 'third'"):
        lrr.read_table(path, sheet="third")


def test_a_missing_extra_is_named(path, monkeypatch):
    path.write_bytes(content("xlsx"))
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match=r"need openpyxl.*\[formats\]"):
        lrr.read_table(path)
