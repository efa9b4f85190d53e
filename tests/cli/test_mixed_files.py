"""`lrr complete` on files with words, whole numbers and codes."""

import re
import subprocess
import sys
from pathlib import Path

import matplotlib.image
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from tables import rms, sensors, survey

import lrr_jax as lrr
from lrr_jax.model.holdout import table_cells

TABLE = survey()[0]
TICKETS = [f"PC {n}" if n % 4 == 0 else str(n) for n in range(1000, 1000 + len(TABLE))]


def as_text(path):
    return pd.read_csv(path, dtype=str, index_col=0)


@pytest.fixture
def given(_in_empty_folder):
    TABLE.assign(ticket=TICKETS).to_csv("t.csv", na_rep="?")
    return as_text("t.csv").replace("?", None)


def test_each_column_is_filled_in_its_own_terms_reported_and_drawn(run, given):
    said = run("complete t.csv -o f.csv --plot p.png").err
    filled = as_text("f.csv")
    assert_frame_equal(filled.mask(given.isna()), given)
    for name in ("smoker", "mood", "town"):
        assert set(filled[name]) == set(given[name].dropna())
    assert filled.visits.str.isdecimal().all()
    assert "kept as they are: person, ticket" in said
    line = rf"town +category +{given.town.isna().sum()} +([\d.]+)% +([\d.]+)%"
    ours, simple = map(float, re.search(line, said).groups())
    assert ours < simple
    assert matplotlib.image.imread("p.png").std() > 0.05
    expected = lrr.fit(lrr.read_table("t.csv", typed=True)).complete()
    assert filled.town.tolist() == expected.town.tolist()


def test_means_and_kinds_are_options(run, given):
    run("complete t.csv -o f.csv -q --means --kind mood=category --kind visits=number")
    filled = as_text("f.csv")
    assert not filled.visits[given.visits.isna()].str.isdecimal().all()
    assert filled.mood.str.isdecimal().all()
    assert "is not COLUMN=KIND" in run("complete t.csv --kind mood=odd", 2).err


def test_draws_are_numbered_files_that_differ_in_the_gaps(run, given):
    run("complete t.csv -o f.csv.gz -q --draws 2")
    first, second = as_text("f-1.csv.gz"), as_text("f-2.csv.gz")
    assert (first != second).income.equals(given.income.isna())
    assert first.visits.str.isdecimal().all()
    assert not Path("f.csv.gz").exists()
    assert "--draws needs -o" in run("complete t.csv --draws 2", 1).err


def test_parquet_keeps_its_types(run):
    TABLE.to_parquet("t.parquet")
    run("complete t.parquet -o f.parquet -q")
    filled = pd.read_parquet("f.parquet")
    assert filled.notna().all(axis=None)
    assert_frame_equal(filled.mask(TABLE.isna()), pd.read_parquet("t.parquet"))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "gaps"), [("titanic", 179), ("gss2014", 11_386)])
def test_real_files(run, data_dir, name, gaps):
    Path("t.csv").write_bytes((data_dir / f"{name}.csv").read_bytes())
    run("complete t.csv -o f.csv -q")
    given, filled = pd.read_csv("t.csv"), pd.read_csv("f.csv")
    assert (given.isna() & filled.notna()).sum(axis=None) == gaps
    is_whole = [x for x in given.select_dtypes("number") if (given[x].dropna() % 1 == 0).all()]
    assert (filled[is_whole] % 1 == 0).all(axis=None)


@pytest.mark.parametrize("columns", ["abcdef", "a"])
def test_rows_in_time_are_filled_by_their_dates_reported_and_drawn(run, columns):
    full = sensors(400)[list(columns)].sample(frac=1, random_state=0)
    table = full.mask(np.random.default_rng(0).random(full.shape) < 0.2)
    table.to_csv("t.csv", index_label="when", date_format="%d/%m/%Y %H:%M")
    said = run("complete t.csv -o f.csv --plot p.png").err
    assert "rows in time by the index with period 24" in said
    assert "simple is a straight line" in said
    assert as_text("f.csv").index.equals(as_text("t.csv").index)
    assert rms((as_text("f.csv").to_numpy(float) - full.to_numpy())[table.isna()]) < 0.35
    assert matplotlib.image.imread("p.png").std() > 0.05
    status = int(len(columns) == 1)
    assert "rows in time" not in run("complete t.csv -o f.csv --no-ordered", status).err


def test_cells_are_held_out_although_the_gaps_were_drawn_from_the_same_seed():
    gappy = TABLE.mask(np.random.default_rng(0).random(TABLE.shape) < 0.2)
    assert table_cells(gappy.notna().to_numpy(), None, 0, 0.1).sum() > 0.05 * gappy.count().sum()


def test_words_that_are_called_ordered_are_reported_as_levels(run, given):
    said = run("complete t.csv -o f.csv --kind town=ordered").err
    assert re.search(r"town +ordered +\d+ +[\d.]+% +[\d.]+%", said)


@pytest.mark.slow
def test_a_run_from_cached_programs_says_nothing_more(given, tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    for name in ("XLA_FLAGS", "TF_CPP_MIN_LOG_LEVEL"):
        monkeypatch.delenv(name, raising=False)
    command = [sys.executable, "-m", "lrr_jax.cli", "complete", "t.csv", "-o", "f.csv"]
    first, second = (subprocess.run(command, capture_output=True, check=True) for _ in range(2))
    assert any((tmp_path / "cache").iterdir())
    assert first.stderr.startswith(b"read t.csv")
    assert second.stderr == first.stderr


def test_a_third_answer_makes_a_category_and_a_typo_does_not(run):
    answers = np.resize(["Yes", "No", "Yes", "Not sure", "", "No"], len(TABLE))
    TABLE.assign(smoker=answers).to_csv("t.csv")
    run("complete t.csv -o f.csv -q")
    assert set(as_text("f.csv").smoker) == {"Yes", "No", "Not sure"}
    TABLE.assign(smoker=["Yse", *answers[1:]]).replace("Not sure", "No").to_csv("t.csv")
    assert "'Yse' is neither yes nor no" in run("complete t.csv -o f.csv", 1).err
