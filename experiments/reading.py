"""Time and memory of reading long files.

python -m experiments.reading [LINES ...]      each format, at these lengths
python -m experiments.reading --huge FOLDER    100 million ratings, which are kept in FOLDER
"""

import argparse
import math
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from .harness import in_new_process

FILES = {
    "ratings.csv": "header; user, item, half stars, time",
    "ratings.dat": "the same with `::` and no header",
    "ratings.csv.gz": "the same, gzipped",
    "ratings.quoted": "the same with quotes, accented names and CRLF",
    "reals.txt": "spaces; every value different",
    "reals.mtx": "the same as Matrix Market",
    "reals.parquet": "the same as Parquet",
}
HUGE_LINES, USERS, FILMS, RANK, PARTS = 10**8, 500_000, 20_000, 8, 50
MEAN_RATING, NOISE = 3.4, 0.5  # the low-rank part has variance 1
USER_SPREAD, FILM_SPREAD = 1.0, 1.3  # standard deviations of the logarithms of the counts


def write(path: Path, lines: int) -> None:
    rng = np.random.default_rng(0)
    least = math.isqrt(lines) + 1  # Matrix Market has no more entries than cells
    shape = max(lines // 50, least), max(lines // 500, least)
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


def distinct_pairs(rng: np.random.Generator, count: int) -> np.ndarray:
    """Pairs as `user * FILMS + film`, in no order; some users and films have far more than most."""
    activity = rng.lognormal(0, USER_SPREAD, USERS)
    popularity = rng.lognormal(0, FILM_SPREAD, FILMS)
    pairs = np.empty(0, np.int64)
    while len(pairs) < count:
        draws = count // 4
        users = np.repeat(np.arange(USERS), rng.multinomial(draws, activity / activity.sum()))
        films = np.repeat(np.arange(FILMS), rng.multinomial(draws, popularity / popularity.sum()))
        pairs = np.concatenate([pairs, users * FILMS + rng.permutation(films)])
        pairs.sort()
        pairs = pairs[np.append(True, pairs[1:] != pairs[:-1])]
    rng.shuffle(pairs)
    return pairs[:count]


def write_huge(folder: Path) -> None:
    """The same ratings, from a noisy low-rank model, as `ratings.csv` and as Parquet `parts`."""
    rng = np.random.default_rng(0)
    u, v = (rng.normal(0, RANK**-0.25, (side, RANK)) for side in (USERS, FILMS))
    (folder / "parts").mkdir(parents=True)
    with (folder / "ratings.csv").open("wb") as file:
        file.write(b"user,film,rating,time\n")
        for k, pairs in enumerate(np.array_split(distinct_pairs(rng, HUGE_LINES), PARTS)):
            users, films = np.divmod(pairs, FILMS)
            scores = np.einsum("nr,nr->n", u[users], v[films])
            ratings = rng.normal(MEAN_RATING + scores, NOISE).round().clip(1, 5).astype(int)
            times = rng.integers(10**9, 2 * 10**9, len(pairs))
            table = pa.table({"user": users, "film": films, "rating": ratings, "time": times})
            pyarrow.csv.write_csv(table, file, pyarrow.csv.WriteOptions(include_header=False))
            pyarrow.parquet.write_table(table, folder / "parts" / f"part-{k}.parquet")


def measure(path: Path) -> str:
    """A row of the table. The times include the reader's imports."""
    start, cpu_start = time.perf_counter(), time.process_time()
    from lrr_jax import read_entries

    entries = read_entries(path)
    seconds, cpu = time.perf_counter() - start, time.process_time() - cpu_start
    peak = peak_bytes()
    after = 1024 * int(subprocess.check_output(["ps", "-o", "rss=", "-p", str(os.getpid())]))
    size = sum(file.stat().st_size for file in (path.iterdir() if path.is_dir() else [path]))
    return (
        f"| {len(entries.values):,} | {size / 1e6:.0f} | {seconds:.1f} | {cpu:.1f} "
        f"| {peak / 1e9:.2f} | {after / 1e9:.2f} |"
    )


def measure_fit(path: Path) -> str:
    start = time.perf_counter()
    from lrr_jax import fit, read_entries

    model = fit(read_entries(path))
    return f"{time.perf_counter() - start:.0f} s and {peak_bytes() / 1e9:.2f} GB to {model!r}"


def peak_bytes() -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("lines", nargs="*", type=int, default=[10**6, 10**7])
    parser.add_argument("--huge", type=Path, metavar="FOLDER")
    arguments = parser.parse_args()
    print("| file | lines | size, MB | seconds | CPU seconds | peak memory, GB | afterwards, GB |")
    print("|---|---|---|---|---|---|---|")
    if arguments.huge:
        if not (arguments.huge / "parts").exists():
            in_new_process(write_huge, arguments.huge)
        for name in ("ratings.csv", "parts"):
            print("|", name, in_new_process(measure, arguments.huge / name), flush=True)
        for name in ("ratings.csv", "parts"):
            print(f"{name}:", in_new_process(measure_fit, arguments.huge / name), flush=True)
        return
    for name, description in FILES.items():
        for lines in arguments.lines:
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, name)
                in_new_process(write, path, lines)
                print("|", description, in_new_process(measure, path), flush=True)


if __name__ == "__main__":
    main()
