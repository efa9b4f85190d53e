"""Small random tables. They share one padded size, so that the tests compile few programs."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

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


def survey(seed=0, rows=240, share=0.15):
    """A frame with every kind of column and gaps in each, and the same with none."""
    rng = np.random.default_rng(seed)
    z = rng.standard_normal((rows, 1)) + 0.4 * rng.standard_normal((rows, 6))
    full = pd.DataFrame(
        {
            "celsius": 8 * z[:, 0],
            "income": np.exp(10 + z[:, 1]),
            "visits": pd.array(rng.poisson(np.exp(z[:, 2])), "Int64"),
            "smoker": pd.array(z[:, 3] > 0, "boolean"),
            "mood": pd.array(np.digitize(z[:, 4], [-1.2, -0.4, 0.4, 1.2]) + 1, "Int8"),
            "town": pd.Categorical(
                np.array(["Ely", "Ayr", "Rye"])[np.digitize(z[:, 5], [-0.5, 0.5])]
            ),
        },
        pd.Index([f"p{i}" for i in range(rows)], name="person"),
    )
    return full.mask(rng.random(full.shape) < share), full


def sensors(hours, seed=0):
    """Six hourly series: a daily wave, two slow factors, a drift of their own, and noise."""
    rng = np.random.default_rng(seed)
    slow = lfilter([0.3], [1, -0.95], rng.normal(size=(hours, 8)), axis=0)
    wave = 2 * np.sin(2 * np.pi * np.arange(hours)[:, None] / 24 + rng.uniform(0, 6, 6))
    values = wave + slow[:, :2] @ rng.normal(size=(2, 6)) + 0.5 * slow[:, 2:]
    index = pd.date_range("2024-01-01", periods=hours, freq="h")
    return pd.DataFrame(values + 0.1 * rng.normal(size=values.shape), index, list("abcdef"))
