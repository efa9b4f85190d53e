"""Measures what goes beyond the paper: other operators, outliers and gradient estimators."""

import os
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.io
from tqdm import tqdm

import lrr_jax as lrr

from . import applications, records, workloads
from .solvers import error, run_parts, sampled, sensed, timed

SEEDS, LENGTH, RECOVERED = range(10), 128, 1e-5
HEADER = ["problem", "under 1e-5", "median passes", "median time"]
Trial = tuple[float, float, float]  # error, passes, seconds


def data(name: str) -> Path:
    if not os.environ.get("LRR_DATA_DIR"):
        raise SystemExit(f"this part needs LRR_DATA_DIR: a folder with {name}")
    return Path(os.environ["LRR_DATA_DIR"]) / name


def tabulated(page: str, name: str, cases: dict[str, Iterable[Trial]]) -> dict[str, Any]:
    found = {title: np.array(list(trials)).T for title, trials in tqdm(cases.items())}
    rows = [
        [
            title,
            f"{(errors < RECOVERED).sum()} of {len(errors)}",
            f"{np.median(passes):,.0f}",
            f"{np.median(seconds):.2f} s",
        ]
        for title, (errors, passes, seconds) in found.items()
    ]
    records.publish(records.DOCS / page, name, records.table(HEADER, rows))
    return found


def phase() -> dict[str, Any]:
    def trial(ratio: float, is_complex: bool, seed: int) -> Trial:
        count = int(ratio * LENGTH)
        problem, signal = applications.phase_retrieval(seed, LENGTH, count, is_complex)
        result, seconds = timed(lrr.solve, seed, problem, 1)
        found = np.asarray(result.factors.u)
        return applications.aligned_error(found, signal), float(result.passes), seconds

    ratios = {"real": (2, 1.875, 1.75, 1.625, 1.5), "complex": (4, 3, 2.625, 2.5, 2.375)}
    cases: dict[str, Iterable[Trial]] = {
        f"{kind}, {ratio}n intensities": map(partial(trial, ratio, kind == "complex"), SEEDS)
        for kind in ratios
        for ratio in ratios[kind]
    }
    return tabulated("operators.md", "phase", cases)


def cities() -> dict[str, Any]:
    points = np.loadtxt(data("us-cities.csv"), delimiter=",")

    def trial(seed: int) -> Trial:
        result, seconds = timed(lrr.solve, seed, applications.distances(seed, points, 8), 2)
        found = np.asarray(result.factors.u)
        return applications.aligned_error(found, points, True), float(result.passes), seconds

    return tabulated("operators.md", "cities", {"8 distances for each city": map(trial, SEEDS)})


def tomography() -> dict[str, Any]:
    problem = applications.tomography(np.loadtxt(data("ionq-counts.csv"), delimiter=","))
    factors = {rank: timed(lrr.solve, 0, problem, rank)[0].factors.u for rank in (1, 2, 4)}
    found = {
        f"rank {rank}": applications.fidelity(np.asarray(u), applications.IONQ_STATE)
        for rank, u in factors.items()
    }
    table = records.table(["", *found], [["fidelity", *(f"{x:.3f}" for x in found.values())]])
    records.publish(records.DOCS / "operators.md", "tomography", table)
    return found


def outliers() -> dict[str, Any]:
    def trial(share: float, seed: int) -> Trial:
        (rows, cols, values), u, v = workloads.exact(seed, (500, 300), 4, 10, 9)
        values, _ = applications.corrupted(seed, values, share)
        problem = lrr.completion(rows, cols, values, (500, 300))
        result, seconds = timed(lrr.solve, seed, problem, 4, robust=True)
        return error(result, u @ v.T), float(result.passes), seconds

    cases: dict[str, Iterable[Trial]] = {
        f"{share:.0%} replaced": map(partial(trial, share), SEEDS)
        for share in (0, 0.2, 0.3, 0.4, 0.45)
    }
    return tabulated("outliers.md", "outliers", cases)


def video() -> dict[str, Any]:
    frames = scipy.io.loadmat(data("escalator.mat"))["X"].astype(float)
    rows, cols = np.indices(frames.shape).reshape(2, -1)
    problem = lrr.completion(rows, cols, frames.ravel(), frames.shape)
    found = {}
    for rank in (1, 2, 3):
        result, seconds = timed(lrr.solve, 0, problem, rank, robust=True)
        found[str(rank)] = [float(np.asarray(result.outliers).mean()), seconds]
    lines = [[rank, f"{share:.1%}", f"{seconds:.0f} s"] for rank, (share, seconds) in found.items()]
    table = records.table(["rank", "set aside", "time, with compilation"], lines)
    records.publish(records.DOCS / "outliers.md", "video", table)
    return found


def estimators() -> dict[str, Any]:
    names = ["full_gradient", "momentum", "sgd", "svrg", "loopless_svrg", "sarah", "saga"]
    small = partial(sampled, shape=(100, 80), rank=2, oversampling=8)
    problems: dict[str, Any] = {
        "completion, κ 1": partial(small, kappa=1),
        "completion, κ 30": partial(small, kappa=30),
        "sensing, κ 10": partial(sensed, shape=(30, 24), kappa=10, oversampling=10),
    }

    def passes(name: str, make: Any, seed: int) -> float:
        (problem, truth), estimator = make(seed), getattr(lrr.estimators, name)()
        start = lrr.initialize(problem, 2)
        result = lrr.descend(jax.random.key(seed), problem, start, estimator, tolerance=1e-9)
        return float(result.passes) if error(result, truth) < 1e-6 else np.inf

    found = {
        name: [np.median([passes(name, make, s) for s in range(5)]) for make in problems.values()]
        for name in tqdm(names)
    }
    rows = [
        [f"`{name}()`", *(f"{x:,.0f}" if x < np.inf else "fails" for x in medians)]
        for name, medians in found.items()
    ]
    table = records.table(["estimator", *problems], rows)
    records.publish(records.DOCS / "methods.md", "estimators", table)
    return found


def main() -> None:
    run_parts("beyond", __doc__, phase, cities, tomography, outliers, video, estimators)


if __name__ == "__main__":
    main()
