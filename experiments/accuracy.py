"""Held-out accuracy of `lrr.fit` with its defaults, beside its peers, on five real data sets.

Run `python -m experiments.accuracy FOLDER`; the peers come with the `benchmark` extra.
"""

import argparse
import contextlib
import io
import os
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import NormalDist
from typing import Any

import jax
import numpy as np
import pandas as pd
import scipy.sparse
from scipy.special import logit

import lrr_jax as lrr

from .datasets import DATASETS, Split

RESULTS = Path(__file__).parent / "results" / "accuracy.csv"
Method = Callable[[Split], np.ndarray]  # predictions for the test entries; log odds for votes


def column_units(split: Split) -> np.ndarray:
    cols, values = (np.append(split.train[k], split.test[k]) for k in (1, 2))
    return pd.Series(values).groupby(cols).std(ddof=0).to_numpy()


def error(split: Split, predictions: np.ndarray) -> float:
    """Log loss for votes; RMSE on the rating scale, or in units of each column's deviation."""
    truth, seen = split.test.values, split.train.values
    if split.kind == "votes":
        return float(np.logaddexp(0, -truth * predictions).mean())
    if split.kind == "table":
        errors = (predictions - truth) / column_units(split)[split.test.cols]
    else:
        errors = np.clip(predictions, seen.min(), seen.max()) - truth
    return float(np.sqrt(np.mean(errors**2)))


def sparse(split: Split) -> Any:
    return scipy.sparse.coo_matrix((split.train.values, split.train[:2]), split.shape)


def ours(split: Split) -> dict[str, float]:
    jax.clear_caches()  # so that the time includes compilation
    began = time.perf_counter()
    model = lrr.fit(sparse(split), progress=False)
    record = {"seconds": time.perf_counter() - began, "rank": model.rank}
    if model.binary:
        return record | {"error": error(split, logit(model.predict_proba(*split.test[:2])))}
    values, deviations = model.predict(*split.test[:2], return_std=True)
    inside = np.abs(values - split.test.values) <= NormalDist().inv_cdf(0.95) * deviations
    return record | {"error": error(split, values), "coverage": inside.mean()}


def surprise(name: str, split: Split, **options: Any) -> np.ndarray:
    import surprise

    scale = split.train.values.min(), split.train.values.max()
    data = surprise.Dataset(surprise.Reader(rating_scale=scale))
    lines = [(*line, None) for line in zip(*split.train, strict=True)]
    model = getattr(surprise, name)(**options).fit(data.construct_trainset(lines))
    return np.array([model.predict(*cell).est for cell in zip(*split.test[:2], strict=True)])


def cmfrec(split: Split, **options: Any) -> np.ndarray:
    from cmfrec import CMF

    return CMF(verbose=False, **options).fit(sparse(split)).predict(*split.test[:2])


def libmf(split: Split, penalty: float) -> np.ndarray:
    with contextlib.redirect_stdout(io.StringIO()):
        from libmf import mf

    penalties = {"lambda_p1": 0, "lambda_q1": 0, "lambda_p2": penalty, "lambda_q2": penalty}
    engine = mf.MF(fun=mf.P_LR_MFC, k=8, nr_threads=1, nr_iters=200, quiet=True, **penalties)
    engine.fit(np.stack(split.train, axis=1))
    model = engine.model
    u, v = (np.ctypeslib.as_array(x, (d, 8)) for x, d in ((model.P, model.m), (model.Q, model.n)))
    return np.nan_to_num(np.einsum("nk,nk->n", u[split.test.rows], v[split.test.cols]))


def imputer(name: str, split: Split) -> np.ndarray:
    from sklearn import impute
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401

    table, units = np.full(split.shape, np.nan), column_units(split)
    table[split.train[:2]] = split.train.values
    return (getattr(impute, name)().fit_transform(table / units) * units)[split.test[:2]]


# Where a peer has several settings, the best on the test set counts, which flatters it.
PEERS: dict[str, dict[str, list[Method]]] = {
    "ratings": {
        "Surprise, biases only": [partial(surprise, "BaselineOnly", verbose=False)],
        "Surprise SVD": [partial(surprise, "SVD", random_state=0)],
        "Surprise SVD++": [partial(surprise, "SVDpp", random_state=0)],
        "cmfrec": [cmfrec],
        "cmfrec, tuned": [
            partial(cmfrec, lambda_=float(x)) for x in (7, 10, 14, 20, 100, 140, 200, 280)
        ],
    },
    "table": {
        name: [partial(imputer, name)]
        for name in ("SimpleImputer", "KNNImputer", "IterativeImputer")
    },
    "votes": {"libmf, tuned": [partial(libmf, penalty=x) for x in (0.001, 0.003, 0.01, 0.03)]},
}


def measure(folder: Path, seed: int, peers: bool) -> Iterator[dict[str, Any]]:
    for data, read in DATASETS.items():
        split = read(folder, seed)
        yield {"data": data, "method": "lrr.fit", **ours(split)}
        for name, settings in PEERS[split.kind].items() if peers else ():
            with warnings.catch_warnings(action="ignore"):
                best = min(error(split, method(split)) for method in settings)
            yield {"data": data, "method": name, "error": best}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    folder = os.environ.get("LRR_DATA_DIR")
    parser.add_argument("folder", nargs="?", type=Path, default=folder, help="or LRR_DATA_DIR")
    parser.add_argument("--seed", type=int, default=0, help="of the split")
    parser.add_argument("--alone", action="store_true", help="leave the peers out")
    parser.add_argument("--output", type=Path, help="by default, results/ for a full run on seed 0")
    arguments = parser.parse_args()
    if arguments.folder is None or not arguments.folder.is_dir():
        parser.error("name the folder of data, or set LRR_DATA_DIR; see docs/accuracy.md")
    records = measure(arguments.folder, arguments.seed, not arguments.alone)
    table = pd.DataFrame(
        records, columns=["data", "method", "error", "coverage", "rank", "seconds"]
    )
    table = table.round({"error": 4, "coverage": 3, "seconds": 1})
    print(table.to_string(index=False, na_rep=""))
    if output := arguments.output or (not (arguments.alone or arguments.seed) and RESULTS):
        output.parent.mkdir(parents=True, exist_ok=True)
        table.to_csv(output, index=False, float_format="%g")


if __name__ == "__main__":
    main()
