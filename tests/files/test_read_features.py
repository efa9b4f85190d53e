"""Files of side features."""

import numpy as np
import pandas as pd
import pytest

import lrr_jax as lrr
from lrr_jax.files.features import load_features
from lrr_jax.files.grid import Options

FILMS = pd.DataFrame(
    {
        "title": ["Up, Up (2009)", "Jaws", "Heat"],
        "genres": ["Comedy|Drama", None, "None"],
        "length": [96.5, np.nan, 170],
        "zip": ["01234", "12345", None],
    },
    pd.Index(["007", "12", "3"], name="movieId"),
)
WRITERS = {
    "csv": FILMS.to_csv,
    "semicolons": lambda file: FILMS.to_csv(file, sep=";", decimal=","),
    "row numbers": FILMS.reset_index().to_csv,
    "parquet": FILMS.reset_index().to_parquet,
    "parquet index": FILMS.to_parquet,
    "xlsx": FILMS.to_excel,
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "features"


@pytest.mark.parametrize("kind", WRITERS)
def test_what_pandas_writes_is_read_back(path, kind):
    with path.open("wb") as file:
        WRITERS[kind](file)
    pd.testing.assert_frame_equal(load_features(path, Options())[0], FILMS)


@pytest.mark.parametrize(
    ("text", "labels", "index"),
    [
        ("01::Up (2009)::Comedy|Drama\n02::Jaws (1975)::Horror\n", None, "01 02"),
        ("who,job\nann,cook\nbob,vet\n", ["ann", "bob"], "ann bob"),
        ("who,job\nann,cook\nbob,vet\n", ["who", "ann", "bob"], "who ann bob"),
        ("eve,pilot\nann,cook\nbob,cook\ncy,vet\ndi,vet\n", ["eve"], "eve ann bob cy di"),
        ("who,age\nann,31\nbob,45\n", None, "ann bob"),
        ("9,pilot\n1,cook\n2,cook\n3,vet\n4,vet\n", [1, 2, 3, 4], "9 1 2 3 4"),
    ],
)
def test_the_header_is_told_with_the_labels_of_the_data(path, text, labels, index):
    path.write_text(text)
    assert list(load_features(path, Options(), labels)[0].index) == index.split()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,a\n1,x\n2,y\n1,z\n", "line 4, column 'id': the label '1' is also on line 2"),
        ("id,a\n1,x\n,y\n", "line 3, column 'id': the label is empty"),
        ("id\n1\n2\n", "no features"),
    ],
)
def test_a_wrong_file_is_refused(path, text, message):
    path.write_text(text)
    with pytest.raises(ValueError, match=message):
        load_features(path, Options())


def test_a_word_among_numbers_is_pointed_out(path):
    path.write_text("id,age\n1,31\n2,unknown\n3,45\n")
    with pytest.warns(UserWarning, match="line 3, column 'age': 'unknown' is not a number"):
        assert list(load_features(path, Options())[0].age) == ["31", "unknown", "45"]


def test_labels_that_the_data_lack_are_pointed_out(path):
    path.write_text("title,id\nUp,1\nJaws,2\n")
    with pytest.warns(UserWarning, match="title has labels such as 'Up', and none of the data's"):
        load_features(path, Options(), ["1", "2"])


def test_every_rated_film_has_its_genres(data_dir):
    path = data_dir / "movietweetings-films.dat"
    films = lrr.read_entries(data_dir / "movietweetings.dat").col_labels
    expected = [line.split("::") for line in path.read_text(encoding="utf-8").splitlines()]
    frame, _ = load_features(path, Options(), films)
    assert list(frame.index) == [cells[0] for cells in expected]
    assert list(frame["column 3"].fillna("")) == [cells[2] for cells in expected]
    assert films.isin(frame.index).all()
