"""Computes and draws the paper's figures. An interrupted run resumes where it stopped."""

import argparse
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import jax
from tqdm import tqdm

from .. import records
from . import claims, plots, setups
from .panels import Points, panels, trial_count
from .sample_size import MAX_PASSES

COMMITTED = records.RESULTS / "figures"


def compute(name: str, points: Points, out: Path, quick: bool, progress: tqdm) -> None:
    """Fills in `name.partial.json`, point by point."""
    settings = {
        "quick": quick,
        "trials": trial_count(quick),
        "seed": setups.SEED,
        "tuning_seed": setups.TUNING_SEED,
        "noise": setups.NOISE,
        "alpha": setups.ALPHA,
        "recovered_below": setups.RECOVERED,
        "passes_in_sample_size_panels": MAX_PASSES,
    }
    record = {"settings": settings, "versions": records.versions("optax"), "points": {}}
    path = out / f"{name}.partial.json"
    if path.exists() and {**(earlier := records.load(path)), "points": {}} == record:
        record = earlier
    for label, point in points.items():
        progress.set_description(f"{name}: {label}")
        if label not in record["points"]:
            record["points"][label] = point()
            records.save(path, record)
        progress.update()
    if not quick:  # the programs of all panels would exceed Linux's limit on mapped regions
        jax.clear_caches()


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.figures", description=__doc__)
    parser.add_argument("--panel", nargs="+", choices=list(plots.PANELS), help="only these")
    parser.add_argument("--quick", action="store_true", help="figures 1 to 3, small; needs --out")
    parser.add_argument("--draw", action="store_true", help="only draw the recorded numbers")
    parser.add_argument("--out", type=Path, help="default: experiments/results/figures")
    arguments = parser.parse_args()
    if arguments.quick and arguments.out is None:
        parser.error("--quick needs --out, so that it does not replace the full results")
    out = arguments.out or COMMITTED
    names = arguments.panel or [n for n in plots.PANELS if not (arguments.quick and n[0] > "3")]
    names = list(dict.fromkeys(names))

    if not arguments.draw:
        jax.config.update("jax_enable_x64", True)
        jax.config.update("jax_disable_most_optimizations", arguments.quick)  # compiles sooner
        plan = panels(arguments.quick)
        with tqdm(total=sum(len(plan[name]) for name in names), unit="point") as progress:
            jobs = [partial(compute, n, plan[n], out, arguments.quick, progress) for n in names]
            with ThreadPoolExecutor(2) as pool:  # a quick run is all compilation, and times nothing
                list((pool.map if arguments.quick else map)(lambda job: job(), jobs))
        for name in names:
            (out / f"{name}.partial.json").replace(out / f"{name}.json")

    paths = {name: out / f"{name}.json" for name in plots.PANELS}
    found = {name: records.load(path) for name, path in paths.items() if path.exists()}
    if not found:
        parser.error(f"{out} holds no results to draw")
    for number in sorted({name[0] for name in found}):
        plots.draw(number, found).savefig(out / f"figure{number}.png", dpi=100)
        print(f"Wrote {out / f'figure{number}.png'}")
    if out == COMMITTED and len(found) == len(paths):
        records.publish(records.DOCS / "figures.md", "claims", claims.table(found))
        records.publish(records.DOCS / "figures.md", "rivals", claims.rivals(found))


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        raise SystemExit("Interrupted; the same command resumes.") from None
