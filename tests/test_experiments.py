"""The notebooks and the figures run, at a reduced size."""

import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib.image
import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pytest
from tqdm import tqdm

import lrr_jax as lrr
from experiments import records
from experiments.benchmarks import trials
from experiments.figures import claims, plots, tuning
from experiments.figures.__main__ import COMMITTED, compute
from experiments.figures.races import Race
from experiments.figures.setups import Setup

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
IN_A_KERNEL = ROOT / "notebooks/custom_loss.ipynb"


def pictures(path):
    outputs = [out for cell in nbformat.read(path, 4).cells for out in cell.get("outputs", [])]
    return sum("image/png" in out.get("data", {}) for out in outputs)


@pytest.mark.parametrize(
    "path", [x for x in NOTEBOOKS if x != IN_A_KERNEL], ids=lambda path: path.stem
)
@pytest.mark.pages
def test_a_notebook_runs_and_keeps_its_pictures(path, as_a_user, monkeypatch):
    """In this process, as a kernel of its own would import and trace everything anew."""
    monkeypatch.setenv("LRR_QUICK", "1")
    names, drawn = {"__name__": "notebook"}, 0
    for cell in nbformat.read(path, 4).cells:
        if cell.cell_type == "code":
            exec(compile(cell.source, path.name, "exec"), names)
        for number in plt.get_fignums():
            plt.figure(number).draw_without_rendering()
            plt.close(number)
            drawn += 1
    assert pictures(path) == drawn > 0


@pytest.mark.pages
def test_a_notebook_runs_in_a_kernel(tmp_path, monkeypatch):
    monkeypatch.setenv("LRR_QUICK", "1")
    copy = shutil.copy(IN_A_KERNEL, tmp_path)
    execute = "from nbclient.cli import main; main()"
    subprocess.run([sys.executable, "-c", execute, "--inplace", copy], check=True, cwd=tmp_path)
    assert pictures(IN_A_KERNEL) == pictures(copy) > 0


def test_the_notebooks_are_small():
    assert 0 < sum(path.stat().st_size for path in NOTEBOOKS) < 3e6


@pytest.mark.slow
def test_quick_figures(tmp_path):
    """Each kind of panel and each model is computed once, and the other panels are on record."""
    computed = ["1b", "2a", "2c", "3b"]
    for name in set(plots.PANELS) - set(computed):
        shutil.copy(COMMITTED / f"{name}.json", tmp_path)
    command = [sys.executable, "-m", "experiments.figures", "--quick", "--out", tmp_path]
    subprocess.run([*command, "--panel", *computed], check=True, cwd=ROOT)
    for number in "12345":
        assert matplotlib.image.imread(tmp_path / f"figure{number}.png").std() > 0.05
    assert records.load(tmp_path / "2a.json")["points"]["SVRG"]["errors"][1][-1] < 1e-10


@pytest.mark.parametrize(("model", "expected"), [("sensing", 0.25), ("completion", 1.0)])
def test_a_panel_has_the_papers_measure_of_error(model, expected):
    truth = lrr.Factors(np.full((3, 1), 2, "f"), np.ones((4, 1), "f"))
    error = Setup(model, (3, 4), 1).error(truth, truth._replace(u=truth.u / 2))
    assert error == pytest.approx(expected, rel=1e-5)


def test_an_interrupted_panel_resumes(tmp_path):
    calls = []

    def point():
        calls.append(1)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return {"call": len(calls)}

    arguments = ("1a", {"a": point, "b": point}, tmp_path, True, tqdm(disable=True))
    with pytest.raises(KeyboardInterrupt):
        compute(*arguments)
    compute(*arguments)
    points = records.load(tmp_path / "1a.partial.json")["points"]
    assert points == {"a": {"call": 1}, "b": {"call": 3}}


@pytest.mark.usefixtures("x64")
def test_the_tuned_step_of_gradient_descent_is_near_its_limit_of_stability():
    race = Race(Setup("completion", (30, 24), 2), 600, 60)
    assert 0.25 < tuning.settings_for(race, "gradient descent", 0.0, 1.0)["step"] < 1


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_tuned_momentum_is_heavier_where_the_matrix_is_ill_conditioned(monkeypatch):
    monkeypatch.setattr(tuning, "_SEARCH_PROBLEMS", 2)
    monkeypatch.setattr(tuning, "_FULL_GRID", (tuning._FULL_GRID[0][1::2], (0, 0.3, 0.7, 0.9)))
    race, method = Race(Setup("completion", (30, 24), 2), 600, 60), "gradient descent with momentum"
    easy, hard = (tuning.settings_for(race, method, 0.0, kappa) for kappa in (1.0, 50.0))
    assert easy["decay"] <= 0.5 < hard["decay"]


def test_the_docs_state_the_recorded_figures():
    found = {name: records.load(COMMITTED / f"{name}.json") for name in plots.PANELS}
    page = (records.DOCS / "figures.md").read_text(encoding="utf-8")
    assert claims.table(found) in page
    assert claims.rivals(found) in page


def test_the_numpy_baseline_converges():
    assert trials.numpy_trial("completion", np.random.default_rng(0)) < 1e-6
