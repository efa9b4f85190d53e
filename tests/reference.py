"""The paper in plain, dense NumPy, and small problems to hold the library against it."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

import lrr_jax as lrr

SHAPE, RANK = (12, 9), 2
MODELS = ["sensing", "completion", "logistic", "probit"]


class Case(NamedTuple):
    problem: lrr.Problem
    design: np.ndarray  # one d1 x d2 matrix for each observation, sampled entries included
    values: np.ndarray
    model: str
    start: lrr.Factors

    def terms(self, x):
        """Each observation's loss, and its derivative."""
        p, y = np.tensordot(self.design, x), self.values
        if self.model == "logistic":
            return np.logaddexp(0, -y * p), -y * special.expit(-y * p)
        if self.model == "probit":
            z = y * p / 0.5
            return -stats.norm.logcdf(z), -y / 0.5 * stats.norm.pdf(z) / stats.norm.cdf(z)
        return (p - y) ** 2 / 2, p - y

    @property
    def scale(self):
        return (1 if self.model == "sensing" else np.prod(SHAPE)) / len(self.values)

    def loss(self, x):
        return self.scale * self.terms(x)[0].sum()

    def gradient(self, x, batch=slice(None), batches=1):
        slopes = self.terms(x)[1]
        return batches * self.scale * np.tensordot(slopes[batch], self.design[batch], 1)


def case(model, size=83, seed=0):
    rng = np.random.default_rng(seed)
    u, v = (rng.normal(size=(d, RANK)) / 2 for d in SHAPE)
    rows, cols = np.divmod(rng.permutation(np.prod(SHAPE))[:size], SHAPE[1])
    design = np.zeros((size, *SHAPE))
    design[np.arange(size), rows, cols] = 1
    if model == "sensing":
        design = rng.normal(size=design.shape)
    values = np.tensordot(design, u @ v.T) + 0.1 * rng.normal(size=size)
    if model == "sensing":
        problem = lrr.sensing(design, values)
    elif model == "completion":
        problem = lrr.completion(rows, cols, values, SHAPE)
    else:
        values = np.sign(values)
        link = lrr.probit(0.5) if model == "probit" else None
        problem = lrr.one_bit(rows, cols, values, SHAPE, link=link)
    start = lrr.Factors(*(x + rng.normal(size=x.shape) / 5 for x in (u, v)))
    return Case(problem, design, values, model, start)


def shrink_rows(x, radius):
    return x * np.minimum(1, radius / np.linalg.norm(x, axis=1, keepdims=True))


def algorithm_1(case, step, batches, orders, picks=None, correction="paper", radius=np.inf):
    """The snapshots, for these batches in these orders."""
    snapshots = [case.start]
    for epoch, order in enumerate(orders):
        old_u, old_v = u, v = snapshots[-1]
        old, iterates = u @ v.T, []
        for i in order:
            iterates.append((u, v))
            now = case.gradient(u @ v.T, batches[i], len(batches))
            shift = case.gradient(old) - case.gradient(old, batches[i], len(batches))
            by_u, by_v = (u, v) if correction == "paper" else (old_u, old_v)
            skew = (u.T @ u - v.T @ v) / 2
            u, v = (
                shrink_rows(u - step * (now @ v + shift @ by_v + u @ skew), radius),
                shrink_rows(v - step * (now.T @ u + shift.T @ by_u - v @ skew), radius),
            )
        snapshots.append((u, v) if picks is None else iterates[picks[epoch]])
    return snapshots


def algorithm_2(case, rank, step, iterations):
    x = np.zeros(SHAPE)
    for _ in range(iterations):
        left, values, right = np.linalg.svd(x - step * case.gradient(x))
        x = left[:, :rank] * values[:rank] @ right[:rank]
    return x
