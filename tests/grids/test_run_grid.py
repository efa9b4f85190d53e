"""`run_grid`, its file and its result. The trials are cheap, as no solver is the point here."""

import json
import os
import shutil
import subprocess
import sys
import threading
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import lrr_jax as lrr
from lrr_jax.analysis import trial_cells

KEY, COUNT = jax.random.key(0), 5
DRAWS = np.asarray(jax.random.key_data(jax.random.split(KEY, COUNT)))[:, 0] % 1000 / 1000
AXES = {"scale": [1, 2.5, 4], "rank": [1, 2]}
EXPECTED = np.multiply.outer(np.outer(AXES["scale"], AXES["rank"]), DRAWS)


def draw(key):
    return (jax.random.key_data(key)[0] % 1000).astype(jnp.float32) / 1000


def summed(key, scale, rank):
    return jnp.full(rank, scale * draw(key)).sum()


def run(trial=summed, axes=AXES, count=COUNT, key=KEY, **options):
    return lrr.run_grid(trial, key, axes, count, **options)


@pytest.fixture
def compiled(monkeypatch):
    """The length of a chunk, for each program that is compiled."""
    lengths, original = [], trial_cells.compiled_chunk

    def counted(traced, keys, options):
        lengths.append(len(keys))
        return original(traced, keys, options)

    monkeypatch.setattr(trial_cells, "compiled_chunk", counted)
    return lengths


def test_a_grid_equals_its_loops_and_compiles_once_a_rank(compiled, capsys):
    grid = run(progress=True)
    assert_allclose(grid.results, EXPECTED, rtol=1e-6)
    assert (grid.axes, compiled) == (AXES, [COUNT, COUNT])
    assert "6/6" in capsys.readouterr().err
    assert_allclose(grid.select(rank=2).select(scale=2.5 + 1e-9).results, 5 * DRAWS, rtol=1e-6)
    assert_allclose(run(chunk_size=2).results, EXPECTED, rtol=1e-6)


def test_trials_with_an_open_loop_do_not_wait_for_each_other(compiled):
    def trial(key, limit):
        return jax.lax.while_loop(lambda x: x < limit, lambda x: x + 1, draw(key))

    assert_allclose(run(trial, {"limit": [1, 3]}).results, [DRAWS + 1, DRAWS + 3], rtol=1e-6)
    assert compiled == [1]


def test_settings_need_not_be_numbers():
    def trial(key, shape, f, flag, word):
        return f(jnp.full(shape, draw(key))).sum() * int(flag is True) + len(word or "")

    functions = [lambda x: x, lambda x: 2 * x]
    grid = run(trial, {"shape": [(2, 3)], "f": functions, "flag": [True], "word": {"a": "xyz"}})
    assert_allclose(grid.results[0, :, 0, 0], [6 * DRAWS + 3, 12 * DRAWS + 3], rtol=1e-6)
    assert list(grid.axes.values()) == [[(2, 3)], ["<lambda> #1", "<lambda> #2"], [True], ["a"]]


def in_numpy(key, scale, rank, factor=1):
    return factor * scale * rank * float(draw(key))


def test_a_trial_that_cannot_be_traced_runs_and_resumes(tmp_path):
    for _ in range(2):
        assert_allclose(run(in_numpy, path=tmp_path / "a").results, EXPECTED, rtol=1e-6)
    with pytest.raises(ValueError, match="another grid"):
        run(partial(in_numpy, factor=2), path=tmp_path / "a")


def sampled(key, size, rank=1, max_size=None):
    problem, _ = lrr.random_completion(key, (6, 5), rank, size, max_size=max_size)
    return (problem.weights > 0).sum(dtype=jnp.int32)


@pytest.mark.slow
@pytest.mark.parametrize(("max_size", "programs"), [(None, 2), (25, 1)])
def test_a_size_is_traced_up_to_the_largest(max_size, programs, compiled):
    grid = run(partial(sampled, max_size=max_size), {"size": [5, 25]})
    assert (grid.results.T == [5, 25]).all()
    assert len(compiled) == programs
    # Rank 1 has 10 degrees of freedom, a quarter of the way from 5 to 25.
    assert_allclose(grid.plot(ax=Figure().subplots()).lines[0].get_xydata(), [[0.25, 0]])


@pytest.mark.slow
def test_a_size_beyond_the_largest_is_refused():
    nested = jax.jit(lambda key, half: sampled(key, 2 * half, max_size=25))
    with pytest.raises(ValueError, match="size=26, but max_size and the shape allow 1 to 25"):
        run(nested, {"half": [5, 13]})
    with pytest.raises(ValueError, match="size=26"):
        lrr.run_trials(nested, KEY, COUNT, 13)


def a_result(key, rank):
    factors = lrr.Factors(jnp.full((3, rank), draw(key)), jnp.full((2, rank), 1j))
    history = lrr.History(jnp.array([jnp.nan, jnp.inf]), jnp.zeros(2, jnp.bfloat16), None)
    return lrr.Result(factors, 0, 1.0, 1, draw(key), history, rank=rank, exact=draw(key) < 0.5)


def test_results_are_any_pytree_and_come_back_from_the_file(tmp_path, compiled):
    grid, again = (run(a_result, {"rank": [1, 2]}, path=tmp_path / "a") for _ in range(2))
    assert len(compiled) == 2
    assert isinstance(again.results, lrr.Result)
    assert again.results.history.objective.shape == (2, COUNT, 2)
    assert [x.shape for x in again.results.factors.u] == [(COUNT, 3, 1), (COUNT, 3, 2)]
    for old, new in zip(
        *(jax.tree.leaves(x.select(rank=2).results) for x in (grid, again)), strict=True
    ):
        assert (old.dtype, old.shape, old.tobytes()) == (new.dtype, new.shape, new.tobytes())
    frame = again.to_frame()
    assert list(frame["rank"]) == list(frame["result.rank"]) == [1] * COUNT + [2] * COUNT
    assert_allclose(frame["residual"], np.tile(DRAWS, 2), rtol=1e-6)
    assert_allclose(frame["factors.u"][COUNT + 1], np.full((3, 2), DRAWS[1]), rtol=1e-6)
    shares = again.plot(ax=Figure().subplots()).collections[0].get_array()
    assert_allclose(shares, [[np.mean(DRAWS < 0.5)] * 2])


def test_the_frame_has_a_row_for_each_trial():
    frame = run().to_frame()
    assert list(frame) == ["scale", "rank", "trial", "value"]
    assert len(frame) == 6 * COUNT
    assert_allclose(frame["value"], frame["scale"] * frame["rank"] * DRAWS[frame["trial"]], 1e-6)


def test_the_heat_map_has_the_medians_the_curve_and_plain_text():
    def trial(key, size, rank, **others):
        return jnp.asarray(size + 1000 * rank, jnp.float32) + draw(key)

    name, sizes = r"$\broken{$", [10, 20, 30, 40]
    grid = run(trial, {"size": sizes, "rank": [1, 2], name: ["$_$", "b"]})
    ax = grid.select(**{name: "b"}).plot(shape=(10, 8), ax=Figure().subplots())
    expected = np.add.outer([1000, 2000], sizes) + np.median(DRAWS)
    assert_allclose(ax.collections[0].get_array(), expected, rtol=1e-6)
    assert_allclose(ax.lines[0].get_xydata(), [[0.7, 0], [2.2, 1]])  # at 17 and 32
    ax = grid.select(rank=1).plot(ax=Figure().subplots())
    ax.figure.draw_without_rendering()  # as formulas, these would fail
    assert (ax.get_ylabel(), ax.get_yticklabels()[0].get_text()) == (name, "$_$")
    with pytest.raises(ValueError, match="fix the others with select"):
        grid.plot()


def test_a_file_that_is_cut_anywhere_resumes(tmp_path):
    path = tmp_path / "grid.jsonl"
    whole, content = run(path=path).results, path.read_bytes()
    header, first, *_ = content.splitlines(keepends=True)
    for length in 0, len(header), len(header) + 9, len(header + first), len(content) - 1:
        path.write_bytes(content[:length])
        assert_array_equal(run(path=path).results, whole)
        assert sorted(path.read_bytes().splitlines()) == sorted(content.splitlines())
    cell = json.loads(first)
    cell["results"][0]["values"] = [7] * COUNT
    path.write_bytes(header + json.dumps(cell).encode() + b"\n")
    assert (run(path=path).results[0, 0] == 7).all()  # so it was not computed again


@pytest.mark.slow
def test_a_killed_run_resumes_in_another_process(tmp_path):
    code = """if True:
        import os, sys, jax, jax.numpy as jnp, lrr_jax as lrr
        from lrr_jax.files.grid_log import GridLog
        def trial(key, scale, rank):
            draw = (jax.random.key_data(key)[0] % 1000).astype(jnp.float32) / 1000
            return jnp.full(rank, scale * draw).sum()
        def append(self, *cell, original=GridLog.append):
            original(self, *cell)
            if cell[0] == (1, 0):
                os._exit(9)
        GridLog.append = append
        lrr.run_grid(trial, jax.random.key(0), {"scale": [1, 2.5, 4], "rank": [1, 2]}, 5, "a")
    """
    root = {"PYTHONPATH": str(Path(lrr.__file__).parents[1])}
    killed = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=os.environ | root)
    assert (killed.returncode, (tmp_path / "a").read_text().count("\n")) == (9, 3)
    assert_allclose(run(path=tmp_path / "a").results, EXPECTED, rtol=1e-6)


def test_an_error_ends_the_run_and_keeps_the_finished_cells(tmp_path):
    def trial(key, rank):
        return jnp.zeros(rank)[0]

    threads = threading.active_count()
    with pytest.raises(IndexError) as caught:
        run(trial, {"rank": [1, 0]}, path=tmp_path / "a", progress=False)
    assert "rank=0" in caught.value.__notes__[-1]
    assert (tmp_path / "a").read_text().count("\n") == 2
    assert threading.active_count() <= threads + 1  # that of tqdm


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"key": jax.random.key(1)}, r"the key \[0, 0\]"),
        ({"count": 4}, "the count 5"),
        ({"axes": AXES | {"rank": [2, 1]}}, "the axes"),
        (
            {"trial": lambda key, scale, rank: summed(key, scale, 1)},
            "its trial computed something else",
        ),
    ],
)
def test_a_file_from_another_grid_is_refused_and_left_alone(change, message, tmp_path):
    run(path=tmp_path / "a")
    content = (tmp_path / "a").read_bytes()
    with pytest.raises(ValueError, match=f"another grid: .*{message}"):
        run(path=tmp_path / "a", **change)
    assert (tmp_path / "a").read_bytes() == content


def test_a_changed_array_that_the_trial_refers_to_makes_another_grid(tmp_path):
    def trial(key, x):
        return (x * weights).sum()

    weights = np.ones(2000, np.float32)
    run(trial, {"x": [1.0]}, path=tmp_path / "a")
    weights = np.where(np.arange(2000) == 1000, 2, weights)
    with pytest.raises(ValueError, match="another grid"):
        run(trial, {"x": [1.0]}, path=tmp_path / "a")


def test_a_file_of_format_1_from_other_versions_resumes(tmp_path):
    """It holds three of the six cells."""
    path = shutil.copy(Path(__file__).parents[1] / "fixtures" / "grid-v1.jsonl", tmp_path)
    with pytest.warns(UserWarning, match="another version"):
        results = run(lambda key, scale, rank: -summed(key, scale, rank), path=path).results
    assert_allclose(results, EXPECTED * np.array([1, -1])[None, :, None], rtol=1e-6)


def test_a_cell_whose_line_was_emptied_is_computed_again(tmp_path):
    run(path=tmp_path / "a")
    header, _, *cells = (tmp_path / "a").read_text().splitlines(keepends=True)
    (tmp_path / "a").write_text("".join([header, " \n", *cells]))
    assert_allclose(run(path=tmp_path / "a").results, EXPECTED, rtol=1e-6)


def test_other_files_are_refused(tmp_path):
    path = tmp_path / "a"
    run(path=path)
    path.write_bytes(path.read_bytes().replace(b"float32", b"object", 1))
    with pytest.raises(ValueError, match=r"line 2 of .* is damaged"):
        run(path=path)
    path.write_text("a thesis")
    with pytest.raises(ValueError, match="not a file of run_grid"):
        run(path=path)
    with pytest.raises(FileNotFoundError, match="no folder"):
        run(path=tmp_path / "nowhere" / "a")


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ([1, 2], "axes must be a dict"),
        ({"scale": 1, "rank": [1]}, "'scale' must be a list"),
        ({"scale": "abc", "rank": [1]}, "'scale' must be a list"),
        ({"scale": [], "rank": [1]}, "'scale' has no settings"),
        ({"scale": [1, 1], "rank": [1]}, "'scale' has 1 more than once"),
        ({"size": [1], "rank": [1]}, "passed by name.*'scale'"),
    ],
)
def test_bad_axes_name_their_cause(axes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(axes=axes)
