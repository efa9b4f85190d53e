"""Compares the solvers: where each recovers, how fast, and `solve` against published records."""

import argparse
import os
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax
import scipy.io
from matplotlib.figure import Figure
from tqdm import tqdm

import lrr_jax as lrr

from . import records, workloads
from .figures.plots import share_band

OUT, PAGE = records.RESULTS / "solvers", records.DOCS / "solvers.md"
SEEDS, FEW_SEEDS, PASSES = 20, 10, 3000
Solver = Callable[..., lrr.Result]  # (key, problem, rank, tolerance=)


def started(solver: Solver, **fixed: Any) -> Solver:
    def run(key: jax.Array, problem: lrr.Problem, rank: int, **options: Any) -> lrr.Result:
        head = () if solver is lrr.gradient_descent else (key,)
        return solver(*head, problem, lrr.initialize(problem, rank), **fixed, **options)

    return run


SOLVERS: dict[str, Solver] = {
    "gradient descent": started(lrr.gradient_descent),
    "SVRG": started(lrr.svrg),
    "preconditioned gradient descent": started(lrr.gradient_descent, precondition=True),
    "preconditioned SVRG": started(lrr.svrg, precondition=True, correction="snapshot"),
    "L-BFGS": started(lrr.minimize, optimizer=optax.lbfgs()),
    "Gauss-Newton": lrr.gauss_newton,
    "solve": lrr.solve,
}


def sampled(seed: int, padded: int = 0, **settings: Any) -> tuple[lrr.Problem, np.ndarray]:
    """`workloads.exact`; with weightless entries up to `padded`, sizes share a program."""
    entries, u, v = workloads.exact(seed, **settings)
    count = max(padded, len(entries.values))
    weights = np.arange(count) < len(entries.values)
    rows, cols, values = (np.resize(x, count) for x in entries)
    return lrr.completion(rows, cols, values, (len(u), len(v)), weights=weights), u @ v.T


def sensed(seed: int, **settings: Any) -> tuple[lrr.Problem, np.ndarray]:
    matrices, values, truth = workloads.sensing(seed, **settings)
    return lrr.sensing(matrices, values), truth


def timed(
    solver: Solver, seed: int, problem: lrr.Problem, rank: int | None, **options: Any
) -> tuple[lrr.Result, float]:
    began = time.perf_counter()
    result = jax.block_until_ready(solver(jax.random.key(seed), problem, rank, **options))
    return result, time.perf_counter() - began


def error(result: lrr.Result, truth: np.ndarray) -> float:
    return float(
        np.linalg.norm(np.asarray(result.factors.matrix()) - truth) / np.linalg.norm(truth)
    )


def transition() -> dict[str, Any]:
    shape, rank, ratios = (200, 160), 4, (1.25, 1.4, 1.6, 2, 2.5, 3, 4)
    padded = 4 * rank * (sum(shape) - rank)
    wins = {name: np.zeros(len(ratios)) for name in SOLVERS}
    for (n, ratio), seed in tqdm(
        [(x, seed) for x in enumerate(ratios) for seed in range(FEW_SEEDS)]
    ):
        problem, truth = sampled(seed, padded, shape=shape, rank=rank, oversampling=ratio)
        for name, solver in SOLVERS.items():
            budget = 10_000 if name == "solve" else 1000
            result, _ = timed(solver, seed, problem, rank, tolerance=1e-8, max_passes=budget)
            wins[name][n] += error(result, truth) < 1e-4

    figure = Figure((8.5, 4), layout="constrained")
    axes = figure.subplots()
    for name, count in wins.items():
        share_band(axes, ratios, count / FEW_SEEDS, FEW_SEEDS, label=name)
    axes.set(
        xscale="log", xlabel="entries over degrees of freedom", ylabel="share recovered to 1e-4"
    )
    axes.set_xticks(ratios, [f"{ratio:g}" for ratio in ratios])
    axes.minorticks_off()
    axes.set_title(
        f"Completion, 200 x 160, rank 4, condition number 10, {FEW_SEEDS} seeds", fontsize=11
    )
    figure.legend(loc="outside right center", frameon=False, fontsize=9)
    figure.savefig(OUT / "transition.png", dpi=100)
    return {"oversampling": ratios, "seeds": FEW_SEEDS, "recovered": wins}


def choice() -> dict[str, Any]:
    small = partial(sampled, shape=(100, 80), rank=2, oversampling=8)
    problems: dict[str, tuple[Callable[[int], Any], int]] = {
        "100 x 80, 8x, κ 1": (partial(small, kappa=1), 2),
        "100 x 80, 8x, κ 100": (partial(small, kappa=100), 2),
        "100 x 80, 8x, κ 10, rank 4 for 2": (partial(small, kappa=10), 4),
        "1000 x 1000, 20x, κ 1": (partial(sampled, kappa=1, oversampling=20), 5),
        "1000 x 1000, 5x, κ 10": (sampled, 5),
        "1000 x 1000, 2x, κ 10": (partial(sampled, oversampling=2), 5),
        "sensing, 10x, κ 1": (partial(sensed, shape=(60, 50), oversampling=10), 2),
        "sensing, 4x, κ 10": (partial(sensed, shape=(60, 50), kappa=10, oversampling=4), 2),
    }
    found: dict[str, Any] = {}
    for title, (make, rank) in tqdm(problems.items()):
        cases = [make(seed) for seed in range(3)]
        for name, solver in SOLVERS.items():
            runs = []
            for seed in (0, 0, 1, 2):  # the first run compiles
                result, seconds = timed(
                    solver, seed, cases[seed][0], rank, tolerance=1e-9, max_passes=PASSES
                )
                good = error(result, cases[seed][1]) < 1e-6
                runs.append((seconds, float(result.passes)) if good else (np.inf, np.inf))
            found.setdefault(title, {})[name] = np.median(runs[1:], axis=0)

    def cells(runs: dict[str, np.ndarray]) -> list[str]:
        best = min(seconds for seconds, _ in runs.values())
        text = "{:,.0f} ms, {:,.0f}".format
        return [
            "fails" if s == np.inf else f"**{text(1e3 * s, p)}**" if s == best else text(1e3 * s, p)
            for s, p in runs.values()
        ]

    rows = [[title, *cells(runs)] for title, runs in found.items()]
    records.publish(PAGE, "choice", records.table(["problem", *SOLVERS], rows))
    return found


def limits() -> dict[str, Any]:
    problems: dict[str, tuple[Callable[[int], Any], int]] = {
        f"completion, κ {kappa:g}, oversampling {ratio}": (
            partial(sampled, kappa=kappa, oversampling=ratio),
            5,
        )
        for kappa, ratio in [(10, 1.4), (1e5, 1.4), (1e5, 1.5), (10, 2), (1e5, 2)]
    }
    problems["sensing, κ 10, oversampling 1.25"] = (partial(sensed, kappa=10, oversampling=1.25), 2)
    found, rows = {}, []
    for title, (make, rank) in tqdm(problems.items()):
        runs = []
        for seed in range(SEEDS):
            problem, truth = make(seed)
            result, seconds = timed(lrr.solve, seed, problem, rank)
            runs.append((error(result, truth), seconds))
        errors, times = np.array(runs).T
        found[title] = {"errors": errors, "seconds": times}
        counts = [f"{(errors < level).sum()} of {SEEDS}" for level in (1e-4, 1e-8)]
        rows.append([title, *counts, f"{np.median(times):.2f} s"])
    header = ["problem", "under 1e-4", "under 1e-8", "median time"]
    records.publish(PAGE, "limits", records.table(header, rows))
    return found


def spare() -> dict[str, Any]:
    completion, sensing = lrr.random_completion, lrr.random_sensing
    problems: list[tuple[str, Any, tuple[int, int], int, int, float]] = [
        ("completion", completion, (100, 80), 2, 1400, 0.001),
        ("completion", completion, (100, 80), 2, 1400, 0.1),
        ("completion", completion, (100, 80), 2, 1400, 1.0),
        ("completion", completion, (100, 80), 2, 900, 0.1),
        ("completion", completion, (300, 200), 5, 10_000, 0.3),
        ("sensing", sensing, (30, 24), 2, 330, 1.0),
    ]
    found, rows = {}, []
    for name, generate, shape, rank, size, noise in tqdm(problems):
        errors = np.zeros((2, SEEDS))
        for seed in range(SEEDS):
            problem, truth = generate(jax.random.key(1000 + seed), shape, rank, size, noise=noise)
            results = (timed(lrr.solve, seed, problem, k)[0] for k in (rank, 2 * rank))
            errors[:, seed] = [lrr.relative_error(result.factors, truth) for result in results]
        title = f"{name}, {shape[0]} x {shape[1]}, rank {rank}, N = {size:,}, noise {noise:g}"
        found[title] = errors
        medians = (f"{x:.3g}" for x in np.median(errors, axis=1))
        rows.append([title, *medians, f"{(errors[1] / errors[0]).max():.2f}"])
    header = ["problem", "median at the rank", "at twice the rank", "largest ratio"]
    records.publish(PAGE, "spare", records.table(header, rows))
    return found


def tracks() -> dict[str, Any]:
    if not os.environ.get("LRR_DATA_DIR"):
        raise SystemExit(
            "tracks needs LRR_DATA_DIR: a folder with dino_trimmed.mat and giraffe.mat"
        )
    found, rows = {}, []
    for name, rank, record in [("dino_trimmed", 4, 1.084673), ("giraffe", 6, 0.322795)]:
        data = scipy.io.loadmat(Path(os.environ["LRR_DATA_DIR"]) / f"{name}.mat")
        i, j = np.nonzero(data["W"])
        problem, runs = lrr.completion(i, j, data["M"][i, j], data["M"].shape), []
        for seed in tqdm(range(FEW_SEEDS)):
            result, seconds = timed(lrr.solve, seed, problem, rank)
            misses = (np.asarray(result.factors.matrix()) - data["M"])[i, j]
            runs.append((np.sqrt(np.mean(misses**2)), seconds))
        fits, times = np.array(runs).T
        found[name] = {"rms": fits, "seconds": times}
        hits = f"{(fits < 1.001 * record).sum()} of {FEW_SEEDS}"
        rows.append(
            [
                f"`{name}`",
                rank,
                record,
                f"{np.median(fits):.6f}",
                hits,
                f"{np.median(times):.1f} s",
                f"{times.max():.1f} s",
            ]
        )
    header = ["data", "rank", "best known RMS", "ours", "within 0.1%", "median time", "longest"]
    records.publish(PAGE, "tracks", records.table(header, rows))
    return found


def run_parts(script: str, about: str | None, *functions: Callable[[], dict[str, Any]]) -> None:
    """A script's command: runs the parts that are asked for, in float64, and saves each record."""
    parts, out = {part.__name__: part for part in functions}, records.RESULTS / script
    parser = argparse.ArgumentParser(f"python -m experiments.{script}", description=about)
    parser.add_argument("--part", nargs="+", choices=list(parts), default=list(parts))
    jax.config.update("jax_enable_x64", True)
    out.mkdir(parents=True, exist_ok=True)
    for name in parser.parse_args().part:
        records.save(out / f"{name}.json", {"versions": records.versions(), name: parts[name]()})


def main() -> None:
    run_parts("solvers", __doc__, transition, choice, limits, spare, tracks)


if __name__ == "__main__":
    main()
