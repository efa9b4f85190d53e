"""Small random tables. They share one padded size, so that the tests compile few programs."""

import numpy as np
import pandas as pd

SHAPE = (100, 60)


def draw(seed=0, *, rank=3, noise=0.3, share=0.5, condition=1.0):
    """The table with gaps, the same with none, and the truth without noise."""
    rng = np.random.default_rng(seed)
    u, v = (rng.standard_normal((d, rank)) for d in SHAPE)
    truth = u * np.geomspace(1, 1 / condition, rank) @ v.T
    full = truth + noise * rng.standard_normal(SHAPE)
    return np.where(rng.random(SHAPE) < share, full, np.nan), full, truth


def answers(seed=0):
    """A table of 0 and 1 with gaps, and the true log odds."""
    table, _, truth = draw(seed, rank=2)
    yes = 2 * truth + np.random.default_rng(seed + 1000).logistic(size=SHAPE) > 0
    return np.where(np.isnan(table), np.nan, yes), 2 * truth


def frame(table):
    users = pd.Index([f"u{i:03}" for i in range(len(table))], name="user")
    return pd.DataFrame(table, users, pd.Index(np.arange(table.shape[1]) * 10, name="item"))


def triples(table):
    rows, cols = np.nonzero(~np.isnan(table))
    return rows, cols, table[rows, cols]


def rms(x):
    return np.sqrt(np.mean(np.square(x)))
