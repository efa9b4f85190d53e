"""Lists of what happened, with and without counts."""

import numpy as np
import pytest

import lrr_jax as lrr
from lrr_jax.files.grid import Options
from lrr_jax.files.long import load_entries

RNG = np.random.default_rng(0)
WORDS, IDS, CODES = "ann,tea\nbob,tea\n\nbob,jam\n", "1,7\n2,7\n2,8\n", "u1,p7\nu2,p7\nu2,p8\n"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "clicks.csv"


@pytest.mark.parametrize(
    ("above", "data"),
    [
        ("", WORDS),
        ("", IDS),
        ("", "ann,tea"),
        ("", "9,B00X1\n" + IDS),
        ("user,item\n", WORDS),
        ("Clicks in May\n\nvisitor,page\n", WORDS),
        ("who,what\n", IDS),
        ("V1,V2\n", IDS),
        ("who,what\n", CODES),
    ],
)
def test_pairs_have_the_value_one_and_a_header_is_told_from_them(path, above, data):
    path.write_text(above + data)
    entries = lrr.read_entries(path, implicit=True)
    pairs = zip(entries.row_labels[entries.rows], entries.col_labels[entries.cols], strict=True)
    assert list(map(",".join, pairs)) == data.split()
    assert entries.values.tolist() == [1] * len(data.split())


def test_a_doubtful_header_is_pointed_out(path):
    path.write_text("who,what\n" + WORDS * 2)
    with pytest.warns(UserWarning, match="line 1 was read as data"):
        lrr.read_entries(path, implicit=True)


@pytest.mark.parametrize(
    ("name", "third", "is_used"),
    [
        ("playCount", RNG.integers(500, 600, 50), True),
        ("x", RNG.geometric(0.3, 50), True),
        ("x", RNG.lognormal(6, 1.5, 50).round(), True),
        ("x", RNG.integers(10**9, 2 * 10**9, 50), False),
        ("x", RNG.integers(1990, 2020, 50), False),
        ("x", RNG.integers(1, 9000, 50), False),
        ("x", np.arange(50), False),
        ("x", RNG.normal(size=50), False),
        ("shop_id", RNG.geometric(0.3, 50), False),
        ("click_hour", RNG.integers(0, 24, 50), False),
        ("event", RNG.choice(["view", "buy"], 50), False),
    ],
)
def test_a_third_column_is_used_if_it_looks_like_counts(path, name, third, is_used):
    path.write_text(f"user,item,{name}\n" + "".join(f"{n},7,{x}\n" for n, x in enumerate(third)))
    entries, notes = load_entries(path, Options(implicit=True))
    np.testing.assert_array_equal(entries.values, third if is_used else np.ones(50))
    assert any(note.startswith(f"counts: {name if is_used else 'none'}") for note in notes)


def test_named_columns_overrule_the_guess(path):
    path.write_text("a,b,count,time,gain\n1,7,3,2000,1\n2,7,4,2001,-1\n")
    assert lrr.read_entries(path, implicit=True, columns=["b", "a"]).values.tolist() == [1, 1]
    assert lrr.read_entries(path, implicit=True, columns=[0, 1, 3]).values.tolist() == [2000, 2001]
    with pytest.raises(ValueError, match="line 3, column 'gain': '-1' is negative"):
        lrr.read_entries(path, implicit=True, columns=[0, 1, 4])


@pytest.mark.parametrize("columns", [None, [0, 1]])
def test_two_columns_alone_point_to_the_option(path, columns):
    path.write_text(IDS)
    with pytest.raises(ValueError, match=r"`implicit=True` \(`--implicit`"):
        lrr.read_entries(path, columns=columns)
