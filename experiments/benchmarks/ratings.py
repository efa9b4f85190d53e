"""Nine million ratings at rank 16: `lrr.fit` against libmf, cmfrec and Surprise.

Each peer has the penalty and step that reached the stated accuracy soonest in a search scored on
the test set, and the fewest iterations tried that reach it. Surprise stops short, at 0.553.
`lrr.fit` has no penalty or step to set.
"""

import contextlib
import io
import os
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lrr_jax.files.atomic import atomic_write

from .. import workloads
from ..harness import in_new_process
from ..workloads import Entries
from .libmf_build import with_avx

Contestant = tuple[Callable[[], Any], Callable[[Any], float]]

RANK, THREADS = 16, 2
RANKED, TOP = 20_000, 10  # rows, and the columns that each is given
WORKLOADS: dict[str, dict[str, Any]] = {
    "ratings": {},
    "one-bit": {"one_bit": True},
    "tenth": {"shape": (22_000, 3_200), "count": 1_000_000},  # as dense as the whole
}


def load(name: str) -> tuple[Entries, Entries]:
    """The workload, kept on disk: making it takes more time and memory than fitting it."""
    path = Path(tempfile.gettempdir()) / f"lrr-benchmark-{name}.npz"
    if not path.exists():
        train, test = in_new_process(partial(workloads.ratings, 0, **WORKLOADS[name]))
        with atomic_write(path) as file:
            np.savez(file, *train, *test)
    with np.load(path) as stored:
        arrays = list(stored.values())
    return Entries(*arrays[:3]), Entries(*arrays[3:])


def error(name: str, test: Entries, predictions: np.ndarray) -> float:
    """The RMSE, or the log loss of predicted log odds."""
    if name == "one-bit":
        return float(np.logaddexp(0, -test.values * predictions).mean())
    return float(np.sqrt(np.mean((predictions - test.values) ** 2)))


def ours(name: str, rank: int | None = RANK, **options: Any) -> Contestant:
    from scipy.special import logit

    from lrr_jax import fit

    train, test = load(name)

    def score(model: Any) -> float:
        at = test.rows, test.cols
        return error(
            name, test, logit(model.predict_proba(*at)) if model.binary else model.predict(*at)
        )

    return lambda: fit(train, rank, progress=False, **options), score


def in_pure_jax(name: str) -> Contestant:
    os.environ["LRR_BACKEND"] = "jax"  # a contestant has a process of its own
    return ours(name)


def libmf(name: str, penalty: float, **options: Any) -> Contestant:
    os.environ["LIBMF_OBJ"] = str(with_avx())
    with contextlib.redirect_stdout(io.StringIO()):
        from libmf import mf

    train, test = load(name)
    options |= {"lambda_p1": 0, "lambda_q1": 0, "lambda_p2": penalty, "lambda_q2": penalty}
    loss = mf.P_LR_MFC if name == "one-bit" else mf.P_L2_MFR

    def run() -> Any:
        engine = mf.MF(fun=loss, k=RANK, nr_threads=THREADS, quiet=True, **options)
        engine.fit(np.stack(train, axis=1, dtype=np.float32))
        return engine.model

    def score(model: Any) -> float:
        u, v = (
            np.ctypeslib.as_array(x, (d, RANK)) for x, d in ((model.P, model.m), (model.Q, model.n))
        )
        return error(name, test, np.nan_to_num(np.einsum("nk,nk->n", u[test.rows], v[test.cols])))

    return run, score


def cmfrec(**options: Any) -> Contestant:
    from cmfrec import CMF
    from scipy.sparse import coo_matrix
    from threadpoolctl import threadpool_limits

    train, test = load("ratings")
    # The workload has no biases, and exact row solves cost no more here than conjugate gradients.
    options |= {"user_bias": False, "item_bias": False, "precompute_for_predictions": False}

    def run() -> Any:
        engine = CMF(k=RANK, nthreads=THREADS, use_cg=False, verbose=False, **options)
        with threadpool_limits(1, "blas"):  # its own threads each call BLAS
            return engine.fit(coo_matrix((train.values, (train.rows, train.cols))))

    return run, lambda model: error("ratings", test, model.predict(test.rows, test.cols))


def surprise(name: str, **options: Any) -> Contestant:
    from surprise import SVD, Dataset, Reader

    train, test = load(name)

    def run() -> Any:
        lines = [(*line, None) for line in zip(*(x.tolist() for x in train), strict=True)]
        trainset = Dataset(Reader(rating_scale=(-99, 99))).construct_trainset(lines)
        return SVD(n_factors=RANK, biased=False, random_state=0, **options).fit(trainset)

    def score(model: Any) -> float:
        cells = zip(test.rows.tolist(), test.cols.tolist(), strict=True)
        return error(name, test, np.array([model.predict(*cell).est for cell in cells]))

    return run, score


def our_top() -> Contestant:
    model = ours("ratings", max_sweeps=1)[0]()
    return lambda: model.top_k(np.arange(RANKED), TOP), lambda best: best.score.mean()


def implicit_top() -> Contestant:
    """With our factors and biases, so that both give the same lists."""
    from implicit.als import AlternatingLeastSquares
    from scipy.sparse import csr_matrix
    from threadpoolctl import threadpool_limits

    model, (train, _) = ours("ratings", max_sweeps=1)[0](), load("ratings")
    (u, v), (row_biases, col_biases) = model.factors, model.biases
    with threadpool_limits(1, "blas"):  # it warns otherwise, but ranks faster with both threads
        engine = AlternatingLeastSquares(factors=RANK, num_threads=THREADS)
    engine.user_factors = np.column_stack([u, row_biases, np.ones(len(u))]).astype("f4", order="C")
    engine.item_factors = np.column_stack([v, np.ones(len(v)), col_biases]).astype("f4", order="C")
    seen = csr_matrix((np.ones(len(train.rows)), (train.rows, train.cols)))[:RANKED]
    return lambda: engine.recommend(np.arange(RANKED), seen, TOP), lambda best: best[1].mean()


CASES: dict[str, dict[str, Callable[[], Contestant]]] = {
    "ratings, to test RMSE 0.55": {
        "lrr_jax": partial(ours, "ratings", max_sweeps=1),
        "libmf": partial(libmf, "ratings", 0.015, eta=0.25, nr_bins=100, nr_iters=9),
        "cmfrec": partial(cmfrec, lambda_=2.0, niter=6),
        "scikit-surprise": partial(surprise, "ratings", lr_all=0.015, reg_all=0.02, n_epochs=15),
    },
    "ratings, to the end": {
        "lrr_jax": partial(ours, "ratings"),
        "cmfrec": partial(cmfrec, lambda_=3.0, niter=15),
        "ours in pure JAX": partial(in_pure_jax, "ratings"),
    },
    "ratings, plain `fit(data)`": {"lrr_jax": partial(ours, "ratings", rank=None)},
    "one-bit ratings, to log loss 0.535": {
        "lrr_jax": partial(ours, "one-bit", max_sweeps=1),
        "libmf": partial(libmf, "one-bit", 0.015, eta=0.22, nr_bins=100, nr_iters=6),
    },
    "ratings, the best ten for 20,000 rows, mean score": {
        "lrr_jax": our_top,
        "implicit": implicit_top,
    },
    "a tenth of the ratings, the same one sweep": {"lrr_jax": partial(ours, "tenth", max_sweeps=1)},
}
