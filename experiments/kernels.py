"""Times each C++ kernel against its pure JAX definition, and against the machine's limits."""

import timeit
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from lrr_jax import kernels
from lrr_jax.kernels import portable

from . import records
from .benchmarks.ratings import load


def seconds(job: Callable[[], Any]) -> float:
    return min(timeit.repeat(lambda: jax.block_until_ready(job()), number=1, repeat=5))


def main() -> None:
    if kernels.backend() != "native":
        raise SystemExit("the C++ kernels are not in use, so there is nothing to compare")
    normal: Any = partial(np.random.default_rng(0).standard_normal, dtype=np.float32)
    square = normal((10_000, 10_000))
    bandwidth = square.nbytes / seconds(lambda: square @ square[0])
    speed = 2 * 3000**3 / seconds(lambda: square[:3000, :3000] @ square[:3000, :3000])

    train, _ = load("ratings")
    rows, cols, values = (x[np.argsort(train.rows, kind="stable")] for x in train)
    n, d1, d2 = len(rows), 70_000, 10_000
    u, v, moments = normal((d1, 16)), normal((d2, 16)), normal((d2, 136))
    blocks = kernels.outer(u) + kernels.pack(jax.numpy.eye(16))[None]
    index, ones = np.arange(1000, dtype=np.int32), np.ones(1000, np.float32)
    # Kernel, size, operands, static operands and floating-point operations.
    stack = normal((15, 100, 80)), normal((15, 100, 2)), normal((15, 80, 2))
    jobs = [
        ("sample", "9 million entries, width 16", (rows, cols, u, v), (), 32 * n),
        ("spread", "the same", (rows, cols, values, v), (d1,), 32 * n),
        ("spread", "width 136: all Gram matrices", (rows, cols, values, moments), (d1,), 272 * n),
        ("invert", "70,000 matrices of 16 x 16", (blocks, u), (), d1 * 16**3),
        (
            "sense",
            "1,000 matrices of 100 x 80",
            (normal((1000, 8000)), index, normal(8000), ones, ones),
            (),
            32e6,
        ),
        ("flank", "15 trials of 100 x 80, rank 2", stack, (), 15 * 8 * 8000),
    ]
    lines = []
    for name, size, operands, static, operations in jobs:
        arrays, times = jax.device_put(operands), []
        for module in (portable, kernels):
            kernel = getattr(module, name)
            jitted = jax.jit(
                jax.vmap(kernel) if name == "flank" else kernel, static_argnums=(4,) * len(static)
            )
            job = partial(jitted, *arrays, *static)
            times.append(seconds(job))
        moved = sum(x.nbytes for x in jax.tree.leaves((arrays, job())))
        limit = max(moved / bandwidth, operations / speed)
        cells = [f"{records.plain(1e3 * t):,g} ms" for t in (*times, limit)]
        lines.append(
            [f"`{name}`", size, *cells, f"{times[0] / times[1]:.1f}", f"{times[1] / limit:.1f}"]
        )
    header = ["kernel", "size, in float32", "pure JAX", "C++", "limit", "JAX / C++", "C++ / limit"]
    machine = (
        f"BLAS read memory at {bandwidth / 1e9:.0f} GB/s and reached {speed / 1e9:.0f} GFLOP/s."
    )
    text = f"{records.table(header, lines)}\n\n{machine}"
    records.publish(records.DOCS / "speed.md", "kernels", text)
    print(text)


if __name__ == "__main__":
    main()
