"""The model file."""

import dataclasses
import datetime
import functools
import io
import json
import pickle
import zipfile
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pandas.testing import assert_frame_equal
from tables import answers, draw, frame, survey

import lrr_jax as lrr

VERSION_1 = Path(__file__).parents[1] / "fixtures" / "model-v1.lrr"
VERSION_2 = VERSION_1.with_name("model-v2.lrr")


def rewritten(path, change, source=VERSION_1):
    """A copy of a file after `change(members)`."""
    with zipfile.ZipFile(source) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    change(members)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


@pytest.mark.parametrize(
    "table", [draw()[0], frame(draw()[0] * 2.0 ** np.arange(60)), answers()[0]]
)
def test_a_loaded_model_answers_exactly_as_the_saved_one(table, tmp_path):
    model = lrr.fit(table)
    model.save(tmp_path / "first")
    loaded = lrr.load(tmp_path / "first")
    assert (repr(loaded), type(loaded.complete())) == (repr(model), type(model.complete()))
    rows, cols = model.row_labels[:9], model.col_labels[:9]
    for ask in (
        lambda m: m.predict(rows, cols, return_std=True),
        lambda m: m.top_k(rows),
        lambda m: m.transform(table[:3]),
        lambda m: lrr.fit(table, start=m, max_sweeps=1).complete(),
    ):
        np.testing.assert_array_equal(ask(loaded), ask(model))
    loaded.save(tmp_path / "second")
    assert (tmp_path / "first").read_bytes() == (tmp_path / "second").read_bytes()


def test_a_table_comes_back_with_its_types_and_its_draws(tmp_path):
    table = survey()[0].assign(day=pd.date_range("2020", periods=240), note=["=a", None] * 120)
    table.iloc[0, 0] = 1e5
    with pytest.warns(UserWarning, match="kept as they are|leaves out"):
        model = lrr.fit(table, bounds={"income": (0, 5e4)})
    model.save(tmp_path / "first")
    for loaded in (lrr.load(tmp_path / "first"), pickle.loads(pickle.dumps(model))):
        assert repr(loaded) == repr(model)
        for ask in (
            lambda m: m.complete(),
            lambda m: m.transform(table[:9]),
            lambda m: m.probabilities(table.index, "town"),
            lambda m: m.suspects,
            lambda m: m.sample(1)[0],
        ):
            assert_frame_equal(ask(loaded), ask(model), check_exact=True)


@functools.cache
def small_model():
    return lrr.fit(pd.DataFrame([[1.0, 2.0], [2.0, 4.0], [3.0, np.nan]]))


def relabelled(labels):
    model = small_model()
    entries = dataclasses.replace(model._dataset.entries, row_labels=labels)
    dataset = dataclasses.replace(model._dataset, entries=entries)
    return lrr.Model(dataclasses.replace(model._low_rank, dataset=dataset))


@pytest.mark.parametrize(
    "labels",
    [
        pd.Index(["007", "é\0", ""], name="=name"),
        pd.Index([10, 20, 2**40], name=3),
        pd.Index([2**70, "1", (1, "a")]),
        pd.Index([1, 2.5, None], dtype=object),
        pd.Index([datetime.date(2020, 1, day) for day in (1, 2, 3)]),
        pd.to_datetime(["2020", "2021", "2022"]).tz_localize("Europe/Rome"),
        pd.period_range("2020-01", periods=3, freq="M"),
        pd.interval_range(0, 3),
        pd.CategoricalIndex(pd.cut([0.5, 9, np.nan], [0, 1, 5, 10]), name="size"),
        pd.CategoricalIndex(pd.period_range("2020-01", periods=3, freq="M")),
        pd.CategoricalIndex(["b", "a", "b"], ["b", "a", "c"], ordered=True),
        pd.MultiIndex.from_arrays([["x", "x", "y"], [1, 2, 1]], names=["day", None]),
        pd.RangeIndex(5, 11, 2),
        pd.Index(["b", "a", "c"], dtype=pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))),
        pd.MultiIndex.from_arrays([range(3), [True, False, True]]),
        pd.Index([Decimal("1.5"), Decimal("2.5"), Decimal("0.1")]),
    ],
    ids=lambda labels: str(labels.dtype),
)
def test_labels_keep_their_types(labels, tmp_path):
    relabelled(labels).save(tmp_path / "model")
    pd.testing.assert_index_equal(lrr.load(tmp_path / "model").row_labels, labels, exact=True)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "model"
    path.write_text("old")
    with pytest.raises(ValueError, match="cannot save the label"):
        relabelled(pd.Index([object(), 1, 2])).save(path)

    def full_disk(*args, **kwargs):
        raise OSError("no space")

    monkeypatch.setattr(np, "save", full_disk)
    with pytest.raises(OSError, match="no space"):
        lrr.load(VERSION_1).save(path)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("model", "old")]


def test_version_1_stays_readable():
    """The file holds a fit to the products of 1..6 and (1, 3, 2, 5), with two cells left out."""
    model = lrr.load(VERSION_1)
    assert (model.rank, model.row_labels.tolist()) == (1, ["01", "02", "03", "04", "05", "06"])
    np.testing.assert_allclose(model.predict(["02", "04"], [10, 2**40]), [2, 20], atol=1e-6)
    np.testing.assert_allclose(model.complete(), np.outer(np.arange(1, 7), [1, 3, 2, 5]), atol=1e-6)


def test_version_2_stays_readable():
    """The file holds a fit to a small survey; the numbers are those that it gave when written."""
    model = lrr.load(VERSION_2)
    expected = pd.read_csv(VERSION_2.with_suffix(".csv"), index_col=0, parse_dates=["day"])
    assert model.kinds.tolist()[1:] == ["amount", "count", "yes/no", "ordered", "category", "kept"]
    assert len(model.suspects) == 1
    filled = model.complete()
    blanked = model.transform(filled.assign(income=np.nan)).income.rename("income anew")
    assert_frame_equal(filled.join(blanked).astype(expected.dtypes), expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table["columns"].pop(), "does not fit its labels"),
        (lambda table: table["columns"][0].update(kind_name="other"), "impossible kind"),
        (lambda table: table["columns"][0].update(type="os.system"), "damaged"),
        (lambda table: table["cells"].update(shape=[10**9, 10**9]), "damaged"),
        (lambda table: table["blend"]["members"].pop(), "do not fit together"),
        (lambda table: table["frame"].append(table["frame"][0]), "the same member"),
    ],
)
def test_a_table_that_contradicts_itself_is_refused(change, message, tmp_path):
    def apply(members):
        header = json.loads(members["model.json"])
        change(header["table"])
        members["model.json"] = json.dumps(header)

    with pytest.raises(ValueError, match=message):
        lrr.load(rewritten(tmp_path / "model", apply, VERSION_2))


def test_truncation_or_a_flipped_byte_is_refused_or_harmless(tmp_path):
    content, path, expected = VERSION_1.read_bytes(), tmp_path / "model", lrr.load(VERSION_1)
    for n in range(2, len(content), 61):
        path.write_bytes(content[:n])
        with pytest.raises(ValueError, match="truncated"):
            lrr.load(path)
        path.write_bytes(content[:n] + bytes([content[n] ^ 0xFF]) + content[n + 1 :])
        try:
            model = lrr.load(path)
        except ValueError:
            continue
        assert model.complete().equals(expected.complete())


def test_foreign_files_are_refused(tmp_path):
    np.savez(tmp_path / "arrays.npz", x=np.ones(3))
    for name, content in {"empty": b"", "text": b"a,b\n1,2\n", "pickle": pickle.dumps({})}.items():
        (tmp_path / name).write_bytes(content)
    rewritten(tmp_path / "other", lambda members: members.update({"model.json": b"[]"}))
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="not an lrr-jax model file"):
            lrr.load(path)


def test_a_newer_file_is_refused(tmp_path):
    def bump(members):
        members["model.json"] = json.dumps(json.loads(members["model.json"]) | {"version": 4})

    with pytest.raises(ValueError, match="version 4, newer"):
        lrr.load(rewritten(tmp_path / "model", bump))


@pytest.mark.parametrize("array", [np.ones(2), np.full(5, np.nan), np.array([{}] * 5)])
def test_arrays_that_do_not_belong_are_refused(array, tmp_path):
    np.save(file := io.BytesIO(), array)
    path = rewritten(
        tmp_path / "model", lambda members: members.update({"noise.npy": file.getvalue()})
    )
    with pytest.raises(ValueError, match="damaged"):
        lrr.load(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rank": 99}, "rank or its bounds"),
        ({"bounds": [5, 1]}, "rank or its bounds"),
        ({"iterations": float("inf")}, "damaged"),
        ({"row_labels": []}, "levels of labels"),
        ({"row_labels": [{"name": None, "range": [0, n, 1]} for n in (6, 7)]}, "differ in length"),
        ({"row_labels": [{"name": None, "range": [0, 5, 1]}]}, "do not fit its labels"),
        ({"rows.npy": lambda rows: rows - 1}, "do not fit its labels"),
        ({"rows.npy": lambda rows: rows[::-1]}, "out of order"),
        ({"noise.npy": np.negative}, "negative"),
    ],
)
def test_a_file_that_contradicts_itself_is_refused(change, message, tmp_path):
    def apply(members):
        ((name, new),) = change.items()
        if name in members:
            np.save(file := io.BytesIO(), new(np.load(io.BytesIO(members[name]))))
            members[name] = file.getvalue()
        else:
            members["model.json"] = json.dumps(json.loads(members["model.json"]) | change)

    with pytest.raises(ValueError, match=message):
        lrr.load(rewritten(tmp_path / "model", apply))


@pytest.mark.parametrize("part", ["series", "features", "clicks"])
def test_each_part_of_version_2_stays_readable(part):
    """The numbers are those that the model gave for its own rows, as new ones, when written."""
    path = VERSION_2.with_name(f"model-v2-{part}.lrr")
    model, expected = lrr.load(path), np.loadtxt(path.with_suffix(".csv"), delimiter=",")
    np.testing.assert_allclose(answers_to_new_rows(model), expected, rtol=1e-4, atol=1e-6)


def answers_to_new_rows(model):
    rows = pd.DataFrame(np.nan, range(3), model.col_labels[:4])
    rows.iloc[1, 0] = rows.iloc[2, 1] = 1
    if model.ordered:
        rows.index = model.row_labels[-1] + pd.to_timedelta([1, 2, 3], "h")
    elif not model.implicit:
        model = model.with_features(
            col_features=pd.DataFrame({"year": 1999, "genres": "Crime"}, [7])
        )
    return np.asarray(model.transform(rows), float)[:, -6:]
