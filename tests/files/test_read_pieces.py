"""Long files in small pieces, against the same files read whole."""

import bz2
import gzip
import io
import lzma
import sys
import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import lrr_jax as lrr
from lrr_jax.files.grid import Options
from lrr_jax.files.long import load_entries

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.integers(1, [40, 30, 6], (90, 3)), columns=["user", "item", "rating"])
LINES = FRAME.to_csv(index=False).splitlines()
SMALL = {
    "pieces.opening.WHOLE_BYTES": 1,
    "pieces.text_pieces.PIECE_BYTES": 251,
    "compression._BLOCK": 251,
    "pieces.parquet_pieces.BATCH_ROWS": 40,
    "pieces.excerpts.EDGE": 8,
    "pieces.passes._EXCERPTS": 2,
    "pieces.gathering._MIN_WAITING": 0,
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data"


@pytest.fixture
def shrink(monkeypatch):
    def apply(**more):
        for name, value in (SMALL | more).items():
            monkeypatch.setattr(
                f"lrr_jax.{'data' if name.startswith('limits') else 'files'}.{name}", value
            )

    return apply


def outcome(path, **options):
    """All that a caller sees."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            entries, notes = load_entries(path, Options(**options))
            arrays = entries.rows, entries.cols, entries.values
            labels = [(list(x), x.name, x.dtype) for x in (entries.row_labels, entries.col_labels)]
            result = [(str(x.tolist()), x.dtype) for x in arrays], labels, notes
        except ValueError as error:
            result = str(error)
    return result, [str(warning.message) for warning in caught]


def text(*middle, last=(), lines=LINES):
    """These lines stand far from both ends, where an excerpt keeps only one of each sort."""
    return "\n".join([*lines[:45], *middle, *lines[45:], *last]) + "\n"


BROKEN = ['"a\n\nb ""c"",\n","x\ny",2', '7" d, "z\n",3'] * 12
TEXTS = {  # the content, and what shows that the case is what it is meant to be
    "breaks in quotes": (text(*BROKEN, "a,b,oops"), "line 130, column 'rating'"),
    "colons, crlf": (text(*BROKEN).replace(",", "::").replace("\n", "\r\n"), "split at ::"),
    "spaces, cr": (text(*BROKEN).replace(",", "  ").replace("\n", "\r"), "split at space"),
    "open quote": (text('a,"b,1'), "line 46: a cell opens a quote"),
    "gaps": (text(*["a,b,NA", "a,b,", "a,b,?"] * 3), "'NA' (3), empty (3), '?' (3)"),
    "odd lines": (text(*["", "# note", "a,b", ",,"] * 3), "3 comments, from line 47"),
    "long line": (text("a,b,1,", "a,b,1,2"), "line 47 has 4 cells"),
    "empty label": (text("a,b,1", " ,b,1"), "line 47, column 'user': the label is empty"),
    "late comma": (text('a,b,"1,234"', 'a,b,"2,5"'), "decimal mark: comma"),
    "outvoted mark": (text("a,b,2.5", *['a,b,"2,5"'] * 2), "line 46, column 'rating': '2.5'"),
    "doubtful mark": (text("a,b,1.234", "a,b,500").replace(",", "\t"), "'1.234' may have"),
    "bad words": (text("a,b,x", "a,b,y", "a,b,x", "a,b,z"), "likewise 'y' (line 47, column 'r"),
    "infinite": (text("a,b,inf"), "line 46"),
    "late column": (text("a,b,1,x", lines=[x + "," for x in LINES[1:]]), "ignored: column 4"),
    "margins": ("Title\n\n" + text(last=[f",,{FRAME.rating.sum()}"]), "line 94 holds totals"),
    "spellings": (text(" é ,b,1", "e\u0301,B,2").encode("utf-16"), "alike: b, B"),
    "late code page": (text("José,b,1").encode("cp1252"), "read as cp1252, line 46"),
    "bad byte": (text("é,b,1", "~,b,1").encode().replace(b"~", b"\xe9"), "line 47: byte 0xe9"),
    "bzip2": (bz2.compress(text().encode()), "header: line 1"),
    "xz, cut short": (lzma.compress(text().encode())[:-9], "cut short"),
}
TABLES = {
    "index": (FRAME.set_index("user").astype({"item": "category"}), "row = user"),
    "even index": (FRAME[["item", "rating"]].rename_axis("user"), "row = user"),
    "gaps": (FRAME.assign(rating=FRAME.rating.where(FRAME.rating > 1) / 10), "missing: empty"),
    "null label": (FRAME.assign(item=FRAME.item.mask(FRAME.index == 60)), "row 61, column 'item'"),
}
CASES = TEXTS | {f"parquet, {k}": (x.to_parquet(), sign) for k, (x, sign) in TABLES.items()}


@pytest.mark.parametrize("case", CASES)
def test_pieces_give_what_the_whole_file_gives(path, shrink, case):
    content, sign = CASES[case]
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    whole = outcome(path)
    assert sign in str(whole)
    shrink()
    assert outcome(path) == whole


@pytest.mark.parametrize(
    "options",
    [{"header": 50, "columns": [1, 0, 2]}, {"missing": 3}, {"implicit": True, "columns": [0, 1]}],
)
def test_options_hold_for_every_piece(path, shrink, options):
    path.write_text(text("a,b,3.0"))
    whole = outcome(path, **options)
    shrink()
    assert outcome(path, **options) == whole


def test_a_pipe_is_read_with_a_bar_if_asked(shrink, monkeypatch, capsys):
    pipe = SimpleNamespace(read=io.BytesIO(gzip.compress(text().encode())).read, seekable=bool)
    monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=pipe))
    shrink()
    np.testing.assert_array_equal(lrr.read_entries("-", progress=True).values, FRAME.rating)
    assert "read: 100%" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("value", "dtype"),
    [("3.7", "float32"), ("3.70000001", "float64"), ("123456790", "float64")],
)
def test_a_huge_file_gets_single_precision_if_no_digit_is_lost(path, shrink, value, dtype):
    path.write_text(text(f"a,b,{value}"))
    shrink(**{"pieces.gathering.HUGE": 91})
    expected = np.insert(FRAME.rating.to_numpy(dtype), 44, float(value))
    np.testing.assert_array_equal(lrr.read_entries(path).values, expected, strict=True)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"a,b,1\n" * 1001, "more lines than the limit of 1,000"),
        (pd.concat([FRAME] * 12).to_parquet(), "more lines than the limit of 1,000"),
        (gzip.compress((b"a" * 500 + b",b,1\n") * 900), "100 times its size"),
        (
            FRAME.assign(user=pd.Categorical(["a" * 9000] * 90)).to_parquet(compression="gzip"),
            "limit",
        ),
    ],
    ids=["lines", "rows", "gzip", "dictionary"],
)
def test_pieces_have_limits_too(path, shrink, content, message):
    path.write_bytes(content)
    shrink(**{"limits.MAX_LINES": 1000, "limits.MAX_BYTES": 1000})
    with pytest.raises(ValueError, match=message):
        lrr.read_entries(path)


def triples(path, **options):
    entries = lrr.read_entries(path, **options)
    labels = (x.astype(int) for x in (entries.row_labels, entries.col_labels))
    return np.column_stack([next(labels)[entries.rows], next(labels)[entries.cols], entries.values])


def test_parts_are_read_in_natural_order_as_one_table(path):
    (path / "_temporary").mkdir(parents=True)
    FRAME[:30].to_parquet(path / "part-2.parquet")
    FRAME[30:60].astype("float32").iloc[:, ::-1].to_parquet(path / "part-10.parquet")
    FRAME[:0].to_parquet(path / "part-11.parquet")
    FRAME[60:].set_axis(RNG.permutation(30)).to_parquet(path / "part-100")
    for name in ("_SUCCESS", ".part-2.parquet.crc", "_metadata", "_temporary/part-1.parquet"):
        (path / name).write_bytes(FRAME.to_parquet())
    np.testing.assert_array_equal(triples(path), FRAME)


def test_the_names_of_folders_are_columns(path):
    pq.write_to_dataset(pa.table(FRAME[:9]), path, partition_cols=["rating", "user"])
    np.testing.assert_array_equal(triples(path), FRAME[:9].sort_values(["rating", "user"]))


def test_folders_that_hide_the_order_of_columns_are_pointed_out(path):
    pq.write_to_dataset(pa.table(FRAME[:3].set_axis(list("abc"), axis=1)), path, ["a"])
    with pytest.warns(UserWarning, match="split by a.*b, c, a were read"):
        lrr.read_entries(path)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("b.parquet", FRAME.to_parquet()[:-9], "b.parquet: the file is damaged"),
        ("b.parquet", b"", "b.parquet: this is not a Parquet file"),
        ("b", FRAME.add_prefix("x").to_parquet(), "b has the columns xuser.*a.parquet has user"),
        ("b", FRAME.astype({"item": str}).to_parquet(), "b: column 'item' is"),
        ("b", TABLES["null label"][0].to_parquet(), "b, row 61, column 'item': the label is empty"),
        ("_delta_log", b"", "Delta Lake"),
    ],
    ids=["cut", "empty", "names", "types", "label", "log"],
)
def test_a_wrong_part_is_named(path, name, content, message):
    path.mkdir()
    with pytest.raises(ValueError, match="data: the folder holds no Parquet files"):
        lrr.read_entries(path)
    FRAME.to_parquet(path / "a.parquet")
    (path / name).write_bytes(content)
    with pytest.raises(ValueError, match=message):
        lrr.read_entries(path)
