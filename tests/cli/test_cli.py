"""The `lrr` command, from the files that it is given to the ones that it leaves."""

import gzip
import io
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

import lrr_jax as lrr
from lrr_jax.cli.cache import keep_compiled_code

# One shape throughout, so that the tests share their compiled programs.
RNG = np.random.default_rng(0)
TRUTH = (RNG.normal(size=(40, 2)) @ RNG.normal(size=(2, 12)) + 5).round(5)
GAPS = RNG.random(TRUTH.shape) < 0.15
ROWS = pd.Index(["=1+1", "NA", "007", "José", *(f"u{i}" for i in range(36))], name="who")
COLS = pd.Index([f"c{j}" for j in range(12)], name="what")
TABLE = pd.DataFrame(np.where(GAPS, np.nan, TRUTH), ROWS, COLS)
LONG = TABLE.stack().dropna().rename("score").reset_index()


@pytest.fixture(scope="module")
def fitted():
    return lrr.fit((LONG.who, LONG.what, LONG.score))


@pytest.fixture
def model(fitted, _in_empty_folder):
    fitted.save("m.lrr")
    return fitted


def frame(text):
    return pd.read_csv(io.StringIO(text), keep_default_na=False, dtype={"row": str})


@pytest.mark.parametrize(
    ("separator", "mark", "gap", "end", "encoding"),
    [
        (",", ".", "", "\n", "utf-8"),
        (" ; ", ",", "-200", "\r\n", "utf-8-sig"),
        ("\t", ".", '"n/a"', "\r\n", "utf-16"),
        ("   ", ".", "?", "\r", "cp1252"),
        ("::", ",", "--", "\n", "utf-8"),
    ],
)
def test_complete_changes_nothing_but_the_gaps(run, separator, mark, gap, end, encoding):
    lines = ["Survey", "", separator.join(["who", "day", *COLS])]
    for who, row in TABLE.iterrows():
        cells = ["@" if np.isnan(x) else f"{x:.6f}".replace(".", mark) for x in row]
        lines.append(separator.join([f'"{who}"', "10/03/2004", *cells]))
    text = end.join([*lines, "", ""])
    Path("in.csv").write_bytes(text.replace("@", gap).encode(encoding))
    result = run("complete in.csv -o out.csv --missing -200 --missing=--")
    pattern = re.escape(text).replace("@", rf'"?(-?\d+[{mark}]?\d*)"?')
    fills = re.fullmatch(pattern, Path("out.csv").read_bytes().decode(encoding)).groups()
    np.testing.assert_allclose([float(x.replace(",", ".")) for x in fills], TRUTH[GAPS], atol=2e-3)
    assert result.out == ""
    for told in (f"40 x 12, {(~GAPS).sum()} entries", "are: who, day", f"({GAPS.sum()})", "=1+1"):
        assert told in result.err


def test_complete_is_a_filter_and_can_be_quiet(run, monkeypatch):
    monkeypatch.setattr("sys.stdin", SimpleNamespace(buffer=io.BytesIO(TABLE.to_csv().encode())))
    result = run("complete - -q")
    np.testing.assert_allclose(frame(result.out)[COLS], TRUTH, atol=2e-3)
    assert result.err == ""


@pytest.mark.parametrize(
    ("no", "yes", "option"), [("n", "y", ""), ("FALSE", "TRUE", ""), ("1", "6", "--binary")]
)
def test_answers_come_back_in_their_own_words(run, no, yes, option):
    words = np.where(np.outer(TRUTH[:, 0] - 5, TRUTH[0] - 5) > 0, yes, no)
    pd.DataFrame(np.where(GAPS, "?", words), columns=COLS).to_csv("in.csv", index=False)
    result = run(f"complete in.csv --holdout 0.2 --plot fit.png {option}")
    np.testing.assert_array_equal(pd.read_csv(io.StringIO(result.out), dtype=str), words)
    ours, *baselines = map(float, re.findall(r"log loss ([\d.]+)", result.err))
    assert ours < min(baselines) / 2
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")


def save_table(name):
    if name.endswith("npy"):
        np.save(name, TABLE)
    elif name.endswith("xlsx"):
        with pd.ExcelWriter(name) as writer:
            TABLE.to_excel(writer)
            writer.book.active["A2"].data_type = "s"
            writer.book.create_sheet("notes")["A1"] = "keep me"
    else:
        (TABLE.to_parquet if name.endswith("parquet") else TABLE.to_csv)(name)


@pytest.mark.parametrize(
    ("source", "target"),
    [
        ("csv", "xlsx"),
        ("csv", "parquet"),
        ("csv.gz", "csv.gz"),
        ("csv", "mtx"),
        ("xlsx", "xlsx"),
        ("xlsx", "tsv"),
        ("parquet", "parquet"),
        ("npy", "npy"),
        ("npy", "csv"),
    ],
)
def test_complete_writes_the_format_that_the_name_asks_for(run, source, target):
    save_table(f"in.{source}")
    run(f"complete in.{source} -o out.{target} -q")
    filled = lrr.read_table(f"out.{target}")
    np.testing.assert_array_equal(filled.to_numpy()[~GAPS], TRUTH[~GAPS])
    np.testing.assert_allclose(filled, TRUTH, atol=2e-3)
    assert {source, target} & {"npy", "mtx"} or list(filled.index) == list(ROWS)
    if target == "xlsx":
        book = openpyxl.load_workbook("out.xlsx")
        assert (book.active["A2"].value, book.active["A2"].data_type) == ("=1+1", "s")
        assert source != "xlsx" or book["notes"]["A1"].value == "keep me"
    if target == "csv.gz":
        assert gzip.decompress(Path("out.csv.gz").read_bytes()).startswith(b"who,c0")


def test_holdout_reports_an_honest_error_and_still_fits_everything(run):
    noisy = TABLE + np.random.default_rng(1).normal(0, 0.2, TABLE.shape)
    noisy.to_csv("in.csv")
    result = run("complete in.csv --holdout 0.25 --plot fit.svg")
    ours, means, _ = map(float, re.findall(r"RMSE ([\d.]+)", result.err))
    assert 0.2 < ours < means / 2  # no honest error is below the noise
    assert means == pytest.approx(noisy.var().mean() ** 0.5, rel=0.3)
    assert result.out == run("complete in.csv").out
    assert "(number), " in Path("fit.svg").read_text()
    noisy.stack().dropna().to_csv("long.csv")
    run("fit long.csv --holdout 0.25 --plot fit.svg")
    assert "Held-out entries" in Path("fit.svg").read_text()


def test_a_column_with_no_value_is_not_invented_among_mixed_units(run):
    (TABLE * 10.0 ** (np.arange(12) % 4)).assign(remarks=None).to_csv("in.csv")
    result = run("complete in.csv")
    assert "no value in remarks: left empty" in result.err
    assert set(frame(result.out).remarks) == {""}


def test_a_marker_that_was_not_named_is_pointed_out(run):
    TABLE.to_csv("in.csv", na_rep="-999")
    result = run("complete in.csv")
    assert re.search(rf"warning: -999 stands {GAPS.sum()} times.*--missing", result.err)
    assert result.out == Path("in.csv").read_bytes().decode()


def test_fit_then_predict_by_the_fitted_column_names(run):
    LONG.assign(when=1)[["when", "score", "what", "who"]].to_csv("in.csv", index=False)
    told = run("fit in.csv -o m.lrr --columns who,3,Score").err
    assert "row = who, column = what, value = score" in told
    i, j = np.nonzero(GAPS)
    pd.DataFrame({"what": COLS[j], "who": ROWS[i]}).to_csv("pairs.csv", index=False)
    result = frame(run("predict m.lrr pairs.csv").out)
    assert list(result) == ["row", "column", "prediction"]
    assert list(result.row) == list(ROWS[i])
    np.testing.assert_allclose(result.prediction, TRUTH[GAPS], atol=2e-3)


def test_predict_shows_which_pairs_are_new(run, model):
    Path("pairs.txt").write_text("007 c1\n7 c1\n")
    result = run("predict m.lrr pairs.txt --std --known")
    assert "new to the model in 1 of 2 pairs, such as ('7', 'c1')" in result.err
    assert list(frame(result.out).known) == [True, False]
    expected = model.predict(["007", "7"], "c1", return_std=True)
    np.testing.assert_allclose(frame(result.out)[["prediction", "std"]].T, expected, rtol=1e-6)


def test_answers_stay_answers_when_repeats_disagree(run):
    answers = LONG.assign(score=np.where(LONG.score > 5, "yes", "no"))
    twice = answers[:1].replace({"yes": "no", "no": "yes"})
    pd.concat([answers, twice]).to_csv("in.csv", index=False)
    assert "averaged" in run("fit in.csv -o m.lrr").err
    result = frame(run("predict m.lrr in.csv").out)
    assert set(result.prediction) == {0, 1}
    np.testing.assert_array_equal(result.prediction, result.probability > 0.5)


def test_text_labels_meet_those_of_a_matrix(run):
    scipy.io.mmwrite("in.mtx", scipy.sparse.coo_array(TABLE.fillna(0).to_numpy()))
    run("fit in.mtx -o m.lrr")
    Path("pairs.csv").write_text("1,2\n40,12\n41,1\n")
    result = frame(run("predict m.lrr pairs.csv --known").out)
    np.testing.assert_allclose(result.prediction[:2], TRUTH[[0, 39], [1, 11]], atol=2e-3)
    assert list(result.known) == [True, True, False]
    assert len(frame(run("top m.lrr 1 -k 99").out)) == GAPS[0].sum()


def test_an_id_is_the_same_with_or_without_a_point(run):
    ids = LONG.assign(who=ROWS.get_indexer(LONG.who) + 1.0, what=COLS.get_indexer(LONG.what))
    ids.to_csv("in.csv", index=False)
    assert "labels are text, so 1.0 is not 1" in run("fit in.csv -o m.lrr").err
    Path("pairs.csv").write_text("1,2.0\n1.0,2\n01,2\n")
    result = frame(run("predict m.lrr pairs.csv --known").out)
    assert (list(result.row), list(result.known)) == (["1", "1.0", "01"], [True, True, False])
    np.testing.assert_allclose(result.prediction[:2], TRUTH[0, 2], atol=2e-3)
    assert run("top m.lrr 2").out == run("top m.lrr 2.0").out


def test_top_does_not_round_a_label(run):
    lrr.fit(TABLE.set_axis(np.arange(12) + 123456789.5, axis=1)).save("m.lrr")
    i = GAPS.sum(1).argmax()
    best = frame(run(f"top m.lrr {ROWS[i]}").out).column
    assert sorted(best) == list(np.flatnonzero(GAPS[i]) + 123456789.5)


def test_complete_keeps_the_units_and_the_totals(run):
    header, *rows = TABLE.to_csv(lineterminator="\n").splitlines()
    units, totals = ",kg" * 12, "Total" + ",9" * 11 + ","
    Path("in.csv").write_text("\n".join([header, units, *rows, totals]))
    result = run("complete in.csv")
    header, second, *rows, last = result.out.splitlines()
    assert (second, last) == (units, totals)
    np.testing.assert_allclose(frame("\n".join([header, *rows]))[COLS], TRUTH, atol=2e-3)
    assert re.search(r"line 2 holds units.*\n.*line 43 holds totals", result.err)


def test_top_ranks_the_unseen_columns(run, model):
    i = GAPS.sum(1).argmax()
    best = np.argsort(np.where(GAPS[i], -TRUTH[i], np.inf))[:3]
    assert list(frame(run(f"top m.lrr {ROWS[i]} -k 3").out).column) == list(COLS[best])


def test_a_label_stays_text_in_a_spreadsheet(run, model):
    Path("pairs.csv").write_text("=1+1,c1\n007,c2\n")
    run("predict m.lrr pairs.csv -o out.xlsx")
    cells = openpyxl.load_workbook("out.xlsx").active["A"][1:]
    assert [(cell.value, cell.data_type) for cell in cells] == [("=1+1", "s"), ("007", "s")]


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("complete nowhere.csv", 1, "nowhere.csv: No such file"),
        ("complete .", 1, "directory"),
        ("complete bad.csv", 1, "bad.csv: line 3, column 'b': 'oops' is not a number.*--missing"),
        ("complete wide.csv -o no/out.csv", 1, "there is no folder no"),
        ("complete wide.csv -o out.json", 1, "cannot write this as .json"),
        ("complete wide.csv --plot fit.doc", 1, "end its name with .png"),
        ("complete wide.csv --rank 99", 1, "rank"),
        ("complete wide.csv --holdout 10", 2, "'10' is not a share"),
        ("complete wide.csv --holdout 1e-9", 1, "nothing to test on"),
        ("complete wide.csv --binary", 1, "needs two different values"),
        ("complete wide.csv --columns c1", 1, "only one column"),
        ("complete wide.csv --columns c1,zz", 1, "--columns: there is no column 'zz'"),
        ("fit long.csv", 1, "-o"),
        ("fit long.csv -o ./long.csv", 1, "already reads or writes"),
        ("fit long.csv -o out --colour", 2, "unrecognized arguments"),
        ("predict long.csv m.lrr", 1, "not an lrr-jax model"),
        ("predict m.lrr long.csv -o m.lrr", 1, "already reads or writes"),
        ("top m.lrr Jose", 1, "no row 'Jose'.*'José'"),
        ("top m.lrr NA -k 0", 2, "whole number from 1"),
        ("demo -o no/demo.png", 1, "there is no folder no"),
    ],
)
def test_a_mistake_gets_one_line_and_changes_no_file(run, model, line, status, message):
    TABLE.to_csv("wide.csv")
    LONG.to_csv("long.csv", index=False)
    Path("bad.csv").write_text("a,b\n1,2\n3,oops\n4,5\n")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    result = run(line if line.startswith("demo") else f"{line} -q", status)
    assert re.fullmatch(f"lrr: error: .*{message}.*\n", result.err)
    assert result.out == ""
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(("fault", "status"), [(KeyboardInterrupt, 130), (OSError("disk full"), 1)])
def test_a_write_that_stops_leaves_the_old_file_whole(run, monkeypatch, fault, status):
    def stop(_):
        raise fault

    TABLE.to_csv("in.csv")
    before = Path("in.csv").read_bytes()
    monkeypatch.setattr("os.fsync", stop)
    assert run("complete in.csv -o in.csv -q", status).err.count("\n") == 1
    assert {path.name: path.read_bytes() for path in Path().iterdir()} == {"in.csv": before}


def test_progress_shows_on_a_terminal_only(run, monkeypatch):
    TABLE.to_csv("in.csv")
    assert "\r" not in run("complete in.csv").err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "\r" in run("complete in.csv").err


def test_demo_draws_in_the_current_folder(run, monkeypatch):
    drawn = []
    monkeypatch.setitem(sys.modules, "lrr_jax.cli.demo", SimpleNamespace(run=drawn.append))
    run("demo")
    run("demo -o other.svg")
    assert drawn == [Path("lrr_demo.png"), Path("other.svg")]


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "lrr_jax.cli", "complete", "--help"]
    root = Path(lrr.__file__).parents[1]
    result = subprocess.run(command, capture_output=True, text=True, check=True, cwd=root)
    assert "--holdout" in result.stdout
    assert not re.search(r"\| +(jax|numpy|pandas)$", result.stderr, re.MULTILINE)


@pytest.mark.parametrize("writable", [True, False])
def test_compiled_code_is_kept_where_that_is_possible(tmp_path, monkeypatch, writable):
    (tmp_path / "file").touch()
    folder = tmp_path / ("cache" if writable else "file") / "lrr-jax"
    monkeypatch.setattr("lrr_jax.cli.cache.user_cache_path", lambda *_, **__: folder)
    settings = {"jax_compilation_cache_dir": None}
    with monkeypatch.context() as patch:
        patch.setattr(jax, "config", SimpleNamespace(values=settings, update=settings.__setitem__))
        keep_compiled_code()
    assert settings["jax_compilation_cache_dir"] == (str(folder) if writable else None)
