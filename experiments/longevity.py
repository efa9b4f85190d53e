"""Memory maps and memory of one process that meets ever new shapes. Linux only."""

import argparse
import os
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import lrr_jax as lrr

from . import records
from .harness import in_new_process

_READINGS = 20  # of the maps and the memory, spread over a run
_RECORD = records.RESULTS / "longevity.json"


def fit_ratings(n: int) -> None:
    """Too many rows to be rounded up, so that each number of them compiles anew."""
    rows = np.arange(2100 + n).repeat(2)
    values = np.random.default_rng(n).normal(size=len(rows))
    lrr.fit((rows, (np.arange(len(rows)) + rows) % 30, values), rank=1, max_sweeps=2)


def fill_table(n: int) -> None:
    """A table's programs depend on its width, and on its mixtures' size, which follows its rows."""
    rng, width, height = np.random.default_rng(n), 4 + n % 50, 40 + 20 * (n // 50)
    table = np.tanh(rng.normal(size=(height, 2)) @ rng.normal(size=(2, width)))
    table = (table + 0.1 * rng.normal(size=table.shape)) * np.arange(1, width + 1) ** 2
    table[rng.random(table.shape) < 0.05] = np.nan
    lrr.fit(table, ordered=False).complete()


def solve_completion(n: int) -> None:
    problem, truth = lrr.random_completion(jax.random.key(n), (30 + n, 20), 2, 300 + 10 * n)
    float(lrr.relative_error(lrr.solve(jax.random.key(0), problem, 2).factors, truth))


JOBS: dict[str, Callable[[int], None]] = {
    "ratings": fit_ratings,
    "tables": fill_table,
    "solve": solve_completion,
}


def footprint() -> tuple[int, float]:
    """This process's memory maps, and its resident gigabytes."""
    status = Path("/proc/self/status").read_text()
    kilobytes = int(status.partition("VmRSS:")[2].split()[0])
    return Path("/proc/self/maps").read_bytes().count(b"\n"), kilobytes * 1024 / 1e9


def run(job: str, count: int) -> dict[str, Any]:
    warnings.simplefilter("ignore", UserWarning)
    readings, began = [], time.perf_counter()
    for n in range(1, count + 1):
        JOBS[job](n - 1)
        if n % max(1, count // _READINGS) == 0:
            readings.append((n, *footprint()))
            print(job, *readings[-1], f"{time.perf_counter() - began:.0f} s", flush=True)
    return dict(zip(("shapes", "maps", "gigabytes"), zip(*readings, strict=True), strict=True))


def summary(found: dict[str, Any]) -> str:
    lines = []
    for job, own in found.items():
        picked = np.linspace(0, len(own["shapes"]), 6)[1:].astype(int) - 1
        lines.append([job, *(f"{own['maps'][n]:,}; {own['gigabytes'][n]:.2f} GB" for n in picked)])
    return records.table(
        ["after so many shapes", *(f"{own['shapes'][n]:,}" for n in picked)], lines
    )


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.longevity", description=__doc__)
    parser.add_argument("--job", choices=JOBS, action="append", help="default: all three")
    parser.add_argument("--shapes", type=int, default=1000, help="any other number only prints")
    arguments = parser.parse_args()
    # Unoptimised programs take as many maps, and compile in two thirds of the time.
    os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
    found = {job: in_new_process(run, job, arguments.shapes) for job in arguments.job or JOBS}
    print(summary(found))
    if arguments.shapes == parser.get_default("shapes"):
        found = (records.load(_RECORD)["jobs"] if _RECORD.exists() else {}) | found
        records.save(_RECORD, {"versions": records.versions(), "jobs": found})
        records.publish(records.DOCS / "speed.md", "longevity", summary(found))


if __name__ == "__main__":
    main()
