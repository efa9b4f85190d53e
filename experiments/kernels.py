"""Times each C++ kernel against its pure JAX definition, and against the machine's limits."""

import os
import time
import timeit
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from statistics import median
from typing import Any

import jax
import numpy as np

from lrr_jax import kernels
from lrr_jax.kernels import portable, sort

from . import records
from .benchmarks.ratings import load

SHAPE = 70_000, 10_000


def seconds(job: Callable[[], Any]) -> float:
    """The best of at least five calls, and of about a second's worth."""
    timer = timeit.Timer(lambda: jax.block_until_ready(job()))
    best = min(timer.repeat(5, 1))
    return min([best, *timer.repeat(int(1 / best), 1)])


def line(name: str, size: str, plain: float, native: float, limit: float) -> list[str]:
    cells = [f"{float(f'{1e3 * t:.3g}'):,g} ms" for t in (plain, native, limit)]
    return [f"`{name}`", size, *cells, f"{plain / native:.1f}", f"{native / limit:.1f}"]


def first_sort(backend: str) -> float:
    """A fit sorts once, into fresh memory, and hands the result to JAX. So this is timed too."""
    os.environ["LRR_BACKEND"] = backend
    train, _ = load("ratings")
    few = train.rows[:9], train.cols[:9], train.values[:9]
    jax.device_put(sort.sort_entries(*few, SHAPE))  # imports and start-up
    began = time.perf_counter()
    jax.block_until_ready(jax.device_put(sort.sort_entries(*train, SHAPE)))
    return time.perf_counter() - began


def sorting(limit: float) -> list[str]:
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        times = list(pool.map(first_sort, ["jax", "native"] * 5))
    plain, native = median(times[::2]), median(times[1::2])
    return line("sort", "9 million entries, first call, against SciPy", plain, native, limit)


def main() -> None:
    if kernels.backend() != "native":
        raise SystemExit("the C++ kernels are not in use, so there is nothing to compare")
    normal: Any = partial(np.random.default_rng(0).standard_normal, dtype=np.float32)
    square = normal((10_000, 10_000))
    bandwidth = square.nbytes / seconds(lambda: square @ square[0])
    speed = 2 * 3000**3 / seconds(lambda: square[:3000, :3000] @ square[:3000, :3000])

    train, _ = load("ratings")
    rows, cols, values = (x[np.argsort(train.rows, kind="stable")] for x in train)
    n, (d1, d2) = len(rows), SHAPE
    u, v, moments = normal((d1, 16)), normal((d2, 16)), normal((d2, 144))
    blocks, identity = kernels.outer(u), kernels.pack(jax.numpy.eye(16))
    index, ones = np.arange(1000, dtype=np.int32), np.ones(1000, np.float32)
    # Kernel, size, operands, static operands and floating-point operations.
    stack = normal((15, 100, 80)), normal((15, 100, 2)), normal((15, 80, 2))
    jobs = [
        ("sample", "9 million entries, width 16", (rows, cols, u, v), (), 32 * n),
        ("spread", "the same", (rows, cols, values, v), (d1,), 32 * n),
        ("spread", "width 144: all Gram matrices", (rows, cols, values, moments), (d1,), 288 * n),
        ("invert", "70,000 matrices of 16 x 16", (blocks, identity, u), (), d1 * 16**3),
        ("moments", "the same", (u, blocks), (), d1 * 272),
        ("moments", "10,000 of them", (v, blocks[:d2]), (), d2 * 272),
        (
            "logistic",
            "9 million entries",
            (np.sign(values), values**2, values, 2 * values**2),
            (),
            60 * n,
        ),
        (
            "sense",
            "1,000 matrices of 100 x 80",
            (normal((1000, 8000)), index, normal(8000), ones, ones),
            (),
            32e6,
        ),
        ("two_sided", "15 trials of 100 x 80, rank 2", stack, (), 15 * 8 * 8000),
    ]
    lines = []
    for name, size, operands, static, operations in jobs:
        arrays, times = jax.device_put(operands), []
        for module in (portable, kernels):
            kernel = getattr(module, name)
            jitted = jax.jit(
                jax.vmap(kernel) if name == "two_sided" else kernel,
                static_argnums=(4,) * len(static),
            )
            job = partial(jitted, *arrays, *static)
            times.append(seconds(job))
        moved = sum(x.nbytes for x in jax.tree.leaves((arrays, job())))
        limit = max(moved / bandwidth, operations / speed)
        lines.append(line(name, size, times[0], times[1], limit))
    lines.append(sorting(2 * sum(x.nbytes for x in train) / bandwidth))
    header = ["kernel", "size, in float32", "pure JAX", "C++", "limit", "JAX / C++", "C++ / limit"]
    machine = (
        f"BLAS read memory at {bandwidth / 1e9:.0f} GB/s and reached {speed / 1e9:.0f} GFLOP/s."
    )
    text = f"{records.table(header, lines)}\n\n{machine}"
    records.publish(records.DOCS / "speed.md", "kernels", text)
    print(text)


if __name__ == "__main__":
    main()
