"""Rubin's rules, which join the analyses of several completed tables."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit


def pool(
    estimates: Any, variances: Any, *, level: float = 0.95, dof: float = np.inf
) -> pd.DataFrame:
    """Pool one analysis that was run on each table of `Model.sample`.

    Args:
        estimates: For each table a number, or a vector or a series of them.
        variances: Their squared standard errors, in the same form.
        level: The coverage of the interval.
        dof: The degrees of freedom that the analysis would have with no gaps, such as rows minus
            coefficients. It widens the interval in small tables (Barnard and Rubin, 1999).

    Returns:
        A frame with a row for each quantity, with its `estimate` and `std_error`, the interval from
        `low` to `high`, its `dof`, and the share of its variance that is due to the `gaps`.

    References:
        Rubin, Multiple Imputation for Nonresponse in Surveys, 1987.

    >>> pool([1.0, 1.2, 0.8], [0.04, 0.04, 0.04]).round(3)
       estimate  std_error    low   high    dof   gaps
    0       1.0      0.306  0.256  1.744  6.125  0.571
    """
    estimates, variances = _by_table(estimates), _by_table(variances)
    if estimates.shape != variances.shape or len(estimates) < 2:
        raise ValueError(
            "pool needs estimates and variances of one shape, from two or more tables, "
            f"not {estimates.shape} and {variances.shape}"
        )
    if set(estimates.columns) == set(variances.columns):
        variances = variances[estimates.columns]
    elif _has_labels(estimates) and _has_labels(variances):
        odd = estimates.columns.symmetric_difference(variances.columns, sort=False).tolist()
        raise ValueError(f"estimates and variances have different labels: only one has {odd}")
    values, squares = estimates.to_numpy(float), variances.to_numpy(float)
    if not (np.isfinite(values).all() and np.isfinite(squares).all() and (squares >= 0).all()):
        raise ValueError("estimates must be finite, and variances finite and not negative")
    if not (0 < level < 1 and dof > 0):
        raise ValueError(f"level must be between 0 and 1 and dof positive, not {level} and {dof}")

    count, estimate = len(values), values.mean(0)
    between = (1 + 1 / count) * values.var(0, ddof=1)
    total = squares.mean(0) + between
    gaps = np.divide(between, total, out=np.zeros_like(total), where=total > 0)
    with np.errstate(divide="ignore"):
        observed = dof * (1 - 2 / (dof + 3)) * (1 - gaps) if np.isfinite(dof) else np.inf
        pooled_dof = 1 / (gaps**2 / (count - 1) + 1 / observed)
    reach = np.sqrt(total) * np.where(pooled_dof > 0, stdtrit(pooled_dof, (1 + level) / 2), np.inf)
    columns = {"estimate": estimate, "std_error": np.sqrt(total)}
    columns |= {"low": estimate - reach, "high": estimate + reach, "dof": pooled_dof, "gaps": gaps}
    return pd.DataFrame(columns, estimates.columns)


def _has_labels(by_table: pd.DataFrame) -> bool:
    return not by_table.columns.equals(pd.RangeIndex(by_table.shape[1]))


def _by_table(given: Any) -> pd.DataFrame:
    if isinstance(given, pd.DataFrame):
        return given
    return pd.DataFrame([x if isinstance(x, pd.Series) else np.atleast_1d(x) for x in given])
