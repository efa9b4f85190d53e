"""The command on clicks and on side features."""

import io
import re
from pathlib import Path

import matplotlib.image
import numpy as np
import pandas as pd
import pytest
from audiences import audience, clicks
from tables import rms

import lrr_jax as lrr
from lrr_jax.files.features import load_features
from lrr_jax.files.grid import Options


def frame(done):
    return pd.read_csv(io.StringIO(done.out))


def test_clicks_are_fitted_scored_and_ranked(run):
    for name, pairs in zip(("train", "test"), clicks(), strict=True):
        pd.DataFrame(pairs, columns=["user", "item"]).to_csv(f"{name}.csv", index=False)
    assert "--implicit" in run("fit train.csv -o m.lrr", status=1).err
    pd.read_csv("train.csv").to_csv("numbered.csv")
    assert "only numbers the lines" in run("fit numbered.csv -o m.lrr", status=1).err
    said = run("fit train.csv -o m.lrr --implicit --holdout 0.2 -k 5").err
    ours, popular = map(float, re.findall(r"recall at 5 ([\d.]+), NDCG", said))
    assert ours > 3 * popular > 0

    expected = lrr.load("m.lrr").score_ranking(pd.read_csv("test.csv", dtype=str), 5)
    assert frame(run("score m.lrr test.csv -k 5")).iloc[0].tolist() == pytest.approx([5, *expected])
    assert (frame(run("similar m.lrr 2 -k 4")).similar % 4 == 2).all()
    assert (frame(run("similar m.lrr 103 --rows")).similar % 4 == 3).all()
    Path("zoe.csv").write_text("user,item\nzoe,1\nzoe,5\nzoe,9\n", encoding="utf-8")
    best = frame(run("top m.lrr zoe --new zoe.csv --allowed 1,2,13,17 --excluded 17"))
    assert best.column.tolist() == [13, 2]
    assert "no column '99'" in run("top m.lrr 0 --excluded 99", status=1).err
    assert "scores to rank by" in run("predict m.lrr test.csv --std", status=1).err


def test_features_come_from_files_during_the_fit_and_later(run):
    people = audience()
    pd.DataFrame(dict(zip(("user", "film", "rating"), people.ratings, strict=True))).to_csv(
        "r.csv", index=False
    )
    people.users.rename_axis("user").to_csv("users.csv")
    people.films[:-20].to_csv("old.csv")
    people.films[-20:].to_parquet("new.parquet")
    run("fit r.csv -o m.lrr --row-features users.csv --col-features old.csv --plot p.png")
    assert matplotlib.image.imread("p.png").std() > 0.1
    truth = people.truth.iloc[:, -20:].stack()
    truth.index.to_frame(name=["user", "film"]).to_csv("pairs.csv", index=False)
    done = run("predict m.lrr pairs.csv --known --col-features new.parquet")
    assert "warning" not in done.err
    pd.read_csv("pairs.csv").to_parquet("parts", partition_cols=["film"])
    found, parted = frame(done), frame(run("predict m.lrr parts --col-features new.parquet"))
    assert sorted(parted.prediction) == sorted(found.prediction)
    assert found.known.all()
    assert rms(found.prediction - truth.to_numpy()) < 0.7 * np.std(truth)
    Path("zoe.csv").write_text(f"user,film,rating\nzoe,{people.ratings[1][0]},1\n", "utf-8")
    people.users[:1].set_axis(["zoe"]).rename_axis("user").to_csv("her.csv")
    done = run("top m.lrr zoe --new zoe.csv --row-features her.csv -k 3")
    assert frame(done).row.tolist() == ["zoe"] * 3
    assert done.err.count("read her.csv") == 1
    assert "--col-features" in run("fit r.csv -o m.lrr --col-features users.csv", status=1).err


def test_lists_in_parquet_stay_lists(tmp_path):
    cells = {"tags": [["a", "b"], ["b"]], "embedding": [[0.5, 1.5], [2.5, 3.5]]}
    pd.DataFrame({"film": ["Up", "Jaws"], **cells}).to_parquet(tmp_path / "f.parquet")
    assert load_features(tmp_path / "f.parquet", Options())[0].map(list).to_dict("list") == cells
