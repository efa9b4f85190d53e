"""Time and peak memory of reading long files: python -m experiments.reading [LINES ...]"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet

FILES = {
    "ratings.csv": "header; user, item, half stars, time",
    "ratings.dat": "the same with `::` and no header",
    "ratings.csv.gz": "the same, gzipped",
    "ratings.quoted": "the same with quotes, accented names and CRLF",
    "reals.txt": "spaces; every value different",
    "reals.mtx": "the same as Matrix Market",
    "reals.parquet": "the same as Parquet",
}


def write(path: Path, lines: int) -> None:
    rng = np.random.default_rng(0)
    shape = max(lines // 50, 1), max(lines // 500, 1)
    columns: list[np.ndarray] = [rng.integers(1, side + 1, lines) for side in shape]
    if path.name.startswith("ratings"):
        columns += [rng.integers(1, 11, lines) / 2, rng.integers(10**9, 2 * 10**9, lines)]
    else:
        columns += [rng.normal(size=lines).round(9)]
    if path.suffix == ".parquet":
        pyarrow.parquet.write_table(pa.table(columns, names=["user", "item", "value"]), path)
        return
    banner = f"%%MatrixMarket matrix coordinate real general\n{shape[0]} {shape[1]} {lines}\n"
    head, pattern = {
        ".dat": ("", "{}::{}::{}::{}\n"),
        ".txt": ("", "{} {} {}\n"),
        ".mtx": (banner, "{} {} {}\n"),
        ".quoted": ("", '"Zoë {}";"film {}";"{}";"{}"\r\n'),
    }.get(path.suffix, ("user,item,rating,time\n", "{},{},{},{}\n"))
    with pa.output_stream(path) as file:
        file.write(head.encode())
        for start in range(0, lines, 10**5):
            parts = (column[start : start + 10**5].tolist() for column in columns)
            file.write("".join(map(pattern.format, *parts)).encode())


def measure(path: Path) -> tuple[int, float, float]:
    """Entries, CPU seconds with the reader's imports, and the peak size of the process in GB."""
    start = time.process_time()
    from lrr_jax import read_entries

    entries = read_entries(path)
    seconds = time.process_time() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return len(entries.values), seconds, peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def in_new_process(function: Callable[..., Any], *arguments: object) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("lines", nargs="*", type=int, default=[10**6, 10**7])
    sizes = parser.parse_args().lines
    print("| file | lines | size, MB | CPU seconds | peak memory, GB |\n|---|---|---|---|---|")
    for name, description in FILES.items():
        for lines in sizes:
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, name)
                in_new_process(write, path, lines)
                count, seconds, peak = in_new_process(measure, path)
                size = path.stat().st_size / 1e6
            print(
                f"| {description} | {count:,} | {size:.0f} | {seconds:.1f} | {peak:.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
