"""Matrix Market and NumPy files, held to what their own headers declare."""

import io
import zipfile

import numpy as np
import pytest
import scipy.sparse

import lrr_jax as lrr
from lrr_jax.data.convert import to_entries

NAN = np.nan
SQUARE = np.array([[1.0, 0, 0, 0], [0, 0, 2, 0], [0, 3, 4, 0], [0, 0, 0, 5]])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data.npz"


def market(path, text):
    path.write_text("%%MatrixMarket matrix " + text.replace("|", "\n") + "\n")
    return path


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("array real general|2 3|1|2|3|4|5|6", [[1, 3, 5], [2, 4, 6]]),
        ("array real symmetric|3 3|1|2|3||4|5|6", [[1, 2, 3], [2, 4, 5], [3, 5, 6]]),
        ("array integer skew-symmetric|3 3|1|2|3", [[0, -1, -2], [1, 0, -3], [2, 3, 0]]),
        ("array real skew-symmetric|1 1", [[0]]),
        ("coordinate pattern symmetric|2 2 2|2 1|2 2", [[NAN, 1], [1, 1]]),
        ("coordinate real symmetric|2 2 1|1 2 7", [[NAN, 7], [7, NAN]]),
        ("coordinate integer general|1 2 1|1 2 100000000000000000000", [[NAN, 1e20]]),
        ("coordinate real general|1 2 0", [[NAN, NAN]]),
    ],
)
def test_each_kind_of_matrix_market_file(path, text, expected):
    np.testing.assert_array_equal(lrr.read_table(market(path, text)), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("array real general|0 3", "empty: its shape is 0 x 3"),
        ("array real symmetric|0 0", "empty"),
        ("coordinate real general|3 0 0", "empty"),
        ("array real symmetric|3 3|1|2|3|4", "6 entries is declared, but the file has 4"),
        ("array real symmetric|3 3|1|2|3|4||", "Truncated"),
        ("array real skew-symmetric|2 2|0|1|0", "1 entry is declared, but the file has 3"),
        ("array real skew-symmetric|1 1|5", "0 entries is declared, but the file has 1"),
        ("coordinate real general|2 2 1|1 1 1|2 2 2", "but the file has 2"),
        ("coordinate real general|2 2 3|1 1 1|2 2 2", "but the file has 2"),
        ("coordinate real general|2 2 1|0 1 1", "Line 3: Row index out of bounds"),
        ("coordinate real general|2 2 1|1 99999999999999999999 1", "index is out of range"),
        ("coordinate real general|2 2 1|1 1 inf", "not finite"),
        ("coordinate real symmetric|2 3 1|1 1 1", "impossible"),
        ("coordinate real symmetric|2 2 2|2 1 5|1 2 6", r"entry \(1, 2\) is above the diagonal"),
        ("coordinate real skew-symmetric|2 2 1|2 2 5", r"entry \(2, 2\) is 5"),
        ("coordinate integer general|2 2 1|1 1 1.5", "line 3: '1 1 1.5' is not an entry"),
        ("coordinate pattern general|2 2 1|1 1 7", "line 3: '1 1 7' is not an entry"),
        ("coordinate pattern skew-symmetric|2 2 1|2 1", "a pattern has no values"),
        ("array pattern general|1 1|1", "a pattern has no values"),
        ("coordinate text general|2 2 1|1 1 1", "not 'text'"),
    ],
)
def test_a_matrix_market_file_that_contradicts_its_header_is_refused(path, text, message):
    with pytest.raises(ValueError, match=message):
        lrr.read_table(market(path, text))


def stored(entries):
    return sorted(zip(entries.rows, entries.cols, entries.values, strict=True))


@pytest.mark.parametrize("layout", ["coo", "csr", "csc"])
def test_a_stored_zero_is_observed(path, layout):
    matrix = scipy.sparse.coo_array(([0, 7], ([0, 1], [2, 0])), (2, 3))
    scipy.sparse.save_npz(path, matrix.asformat(layout))
    assert stored(lrr.read_entries(path)) == [(0, 2, 0), (1, 0, 7)]


@pytest.mark.parametrize(
    "matrix", [scipy.sparse.bsr_array(SQUARE, blocksize=(2, 2)), scipy.sparse.dia_array(SQUARE)]
)
def test_padding_is_not_observed(path, matrix):
    scipy.sparse.save_npz(path, matrix)
    for read in lambda: lrr.read_entries(path), lambda: to_entries(matrix):
        with pytest.warns(UserWarning, match="cannot be told from its padding"):
            assert stored(read()) == [(0, 0, 1), (1, 2, 2), (2, 1, 3), (2, 2, 4), (3, 3, 5)]


def test_the_ends_of_a_diagonal_outside_the_matrix_are_not_observed(path):
    data = [[9, 1, 2, 9], [9, 9, 9, 9]]
    np.savez(path, format="dia", shape=(2, 3), data=data, offsets=[1, 2**32])
    assert stored(lrr.read_entries(path)) == [(0, 1, 1), (1, 2, 2)]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"indptr": [0, 10**8, 0], "indices": np.zeros(0, int), "data": []}, "does not rise"),
        ({"indptr": [0, 1, 1]}, "does not rise from 0 to 2"),
        ({"indptr": [0, 2]}, r"shape \(3,\) as 'indptr'"),
        ({"indices": [0.5, 1]}, "needs whole numbers"),
        ({"indices": [0, -1]}, "outside the range"),
        ({"indices": [0, 2**32]}, "outside the range"),
        ({"shape": [2.5, 2]}, "needs whole numbers"),
        ({"shape": [2, 10**9]}, "out of range"),
        ({"format": "lil"}, "unknown layout 'lil'"),
        ({"format": "coo"}, "lacks its array 'row'"),
        ({"format": "coo", "coords": [[0, 1], [0, 2]]}, "outside the range"),
        ({"format": "bsr"}, "cannot have values of shape"),
        ({"format": "bsr", "data": np.ones((2, 0, 1))}, "do not tile"),
        ({"data": [1j, 2]}, "not real numbers"),
    ],
)
def test_a_sparse_matrix_with_a_broken_structure_is_refused(path, change, message):
    sound = {"format": "csr", "shape": [2, 2], "data": [1, 2], "indices": [0, 1]}
    np.savez(path, **(sound | {"indptr": [0, 1, 2]} | change))
    with pytest.raises(ValueError, match=message):
        lrr.read_entries(path)


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


@pytest.mark.parametrize("in_archive", [False, True])
@pytest.mark.parametrize(
    ("content", "message"),
    [
        (npy(SQUARE).replace(b"(4, 4)", b"(3, 4)"), "32 more bytes follow"),
        (npy(SQUARE).replace(b"(4, 4)", b"(5, 4)"), "impossible"),
        (npy(SQUARE).replace(b"(4, 4), ", b"(-4, -4)"), "impossible"),
        (npy(SQUARE).replace(b"descr", b"other"), "header is damaged"),
        (npy(np.zeros((0, 3))), "empty"),
    ],
    ids=["more", "less", "negative", "header", "empty"],
)
def test_an_array_that_contradicts_its_header_is_refused(path, content, message, in_archive):
    path.write_bytes(content)
    if in_archive:
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("a.npy", content)
    with pytest.raises(ValueError, match=message):
        lrr.read_table(path)


def test_large_ids_stay_apart(path):
    path.write_bytes(npy(np.array([[2**60, 1, 5], [2**60 + 1, 1, 4]], ">i8")))
    assert list(lrr.read_entries(path).row_labels) == [str(2**60), str(2**60 + 1)]


def test_a_marker_matches_in_single_precision(path):
    path.write_bytes(npy(np.array([[0.5, -999.9], [0, 2]], np.float32)))
    np.testing.assert_array_equal(
        lrr.read_table(path, missing=[-999.9, 1e-60]), [[0.5, NAN], [0, 2]]
    )


def test_vectors_of_any_type_are_columns(path):
    months = np.array(["2020-01", "2020-02"], "M8[M]")
    np.savez(path, who=[b"a", b"b"], when=months, how=np.array([1.234, 2], ">f8"))
    entries = lrr.read_entries(path, decimal=",")
    assert (list(entries.row_labels), list(entries.col_labels)) == (
        ["a", "b"],
        list(map(str, months)),
    )
    assert list(entries.values) == [1.234, 2]


def test_only_the_chosen_array_is_read(path):
    np.savez(path, notes=np.array({}), data=SQUARE)
    np.testing.assert_array_equal(lrr.read_table(path, sheet="data"), SQUARE)
    with pytest.raises(ValueError, match="no array 'other', only notes, data"):
        lrr.read_table(path, sheet="other")
