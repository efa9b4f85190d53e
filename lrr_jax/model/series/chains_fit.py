"""The fit of `Chains`: each chain without some cells, and its weights by its errors on those."""

from collections.abc import Callable, Sequence
from statistics import median_high
from typing import NamedTuple

import numpy as np

from ..tables.kinds import Column, varies
from ..tables.likelihoods import Indicators, Linear, Moments, Power, steadiest_power
from ..tables.scales import Scale
from ..tables.stacking import HeldOut, doubts_of_few, stacked
from ..tables.validation import calibration_of
from .chain_rows import MOST_RANK, ChainRows, Stretch, Sweeps
from .chains import Chains, Link, most_steps
from .holding import like_the_gaps, run_starts
from .likeness import Order
from .periods import choose_period
from .seasons import fit_seasons
from .timeline import taken

# The steps that are fitted, which fix the few parameters of a chain well enough, and the sweeps.
# Where neighbours are only a little alike there is little to gain, so little time is spent.
_THOROUGH, _QUICK = (4096, Sweeps(12, 7, 3)), (1024, Sweeps(3, 5, 1))
_PIECES, _BETWEEN = 8, 32  # in which a longer table gives them, and the empty steps between those
_STEPS_A_FACTOR = 15
_LEAST_WEIGHT = 0.05  # of a chain that is kept, on average over the columns
_MOST_DOUBT, _LITTLE_DOUBT = 0.9, 0.4  # a column with more must show its own gain from the chains
_SURE = 1.5  # standard errors of that gain
_MOST_WORK = 40_000_000  # cells times chains that are smoothed

# The moments under independent rows, given these rows, their cells, and which of those are hidden.
Base = Callable[[np.ndarray, np.ndarray, np.ndarray], dict[int, Moments]]


class Fitted(NamedTuple):
    chains: Chains
    gain: float  # the mean log of the columns' held-out errors without the chains over those with
    doubt: float  # its standard error


def fit_chains(
    cells: np.ndarray, columns: Sequence[Column], order: Order, base: Base, seed: int
) -> Fitted:
    rng, timeline, rows = np.random.default_rng(seed), order.timeline, order.timeline.rows
    linear = Scale.of("linear", cells, columns)
    most, sweeps = _THOROUGH if order.likeness.is_general else _QUICK
    steps = _fitted_steps(len(rows), min(most, most_steps(linear.width)))
    sample, clock = np.where(steps < 0, -1, rows[steps]), timeline.clock[steps]
    full = taken(cells, sample)
    scales = [linear, *_steadied(linear, cells, full)]

    hidden = np.zeros(full.shape, bool)
    used = np.ix_(sample >= 0, np.array(list(linear.spans)))
    hidden[used] = like_the_gaps(~np.isnan(full[used]), rng)
    training = np.where(hidden, np.nan, full)
    hidden_steps = np.zeros((len(rows), linear.width), bool)
    hidden_steps[steps[steps >= 0]] = hidden[np.ix_(steps >= 0, linear.owners)]

    links, guesses, period = [], [base(sample, training, hidden)], None
    tried = _ranks(len(scales), linear.width, int((sample >= 0).sum()), order)
    for position, ranks in tried.items():
        scale = scales[position]
        whole = taken(scale.coordinates(cells), rows)
        period = period or choose_period(whole, hidden_steps, timeline)
        whole[hidden_steps] = np.nan
        seasons = fit_seasons(whole, timeline.clock, period)
        stretch = Stretch(scale.coordinates(training), clock)
        for rank in ranks:
            links.append(Link(position, ChainRows.of(stretch, seasons, rank, sweeps, rng)))
            guesses.append(scale.moments(links[-1].model.predict(stretch), hidden))

    held, doubts = _held_out(linear, full, hidden, guesses), _doubts(training)
    is_empty = np.asarray(np.isnan(training[:, list(linear.spans)]).all(1))
    held = {j: _without_base_in(x, is_empty[hidden[:, j]]) for j, x in held.items()}
    kept = _strongest(_weights(held, doubts)[list(held), 1:], len(rows) * linear.width)
    members = 0, *(kept + 1)
    held = {j: x._replace(members=[x.members[k] for k in members]) for j, x in held.items()}
    weights = _weights(held, doubts)

    final = [
        Link(k, model.refitted(Stretch(scales[k].coordinates(full), clock), sweeps, rng))
        for k, model in (links[n] for n in kept)
    ]
    calibration = calibration_of(linear, held, weights, (~np.isnan(cells)).sum(0))
    calibration[weights[:, 0] == 1] = 1  # independent rows have their own
    return Fitted(Chains(scales, final, weights, calibration), *_gain(held, guesses[0], weights))


def _fitted_steps(count: int, most: int) -> np.ndarray:
    """All steps, or pieces from all over a long table, with -1 between them."""
    if count <= most:
        return np.arange(count)
    length = most // _PIECES - _BETWEEN
    steps = np.linspace(0, count - length, _PIECES).astype(int)[:, None] + np.arange(length)
    steps = np.pad(steps, ((0, 0), (0, _BETWEEN)), constant_values=-1).ravel()
    return np.pad(steps, (0, most - len(steps)), constant_values=-1)


def _steadied(linear: Scale, cells: np.ndarray, steps: np.ndarray) -> list[Scale]:
    """A scale with roots of the columns that move more where they are high, if there are any.

    They take the same root, so that those in proportion stay so.
    """
    exponents, values = {}, {}
    for j, likelihood in linear.likelihoods.items():
        values[j] = steps[~np.isnan(steps[:, j]), j]
        if isinstance(likelihood, Linear) and np.nanmin(cells[:, j]) >= 0:
            exponents[j] = steadiest_power(values[j])
    if not (below_one := {j: x for j, x in exponents.items() if x < 1}):
        return []
    exponent = median_high(below_one.values())
    return [Scale(linear.likelihoods | {j: Power.of(values[j], exponent) for j in below_one})]


def _ranks(scales: int, width: int, steps: int, order: Order) -> dict[int, list[int]]:
    """Those to try on each scale. The plain one keeps exact sums, and needs only the highest."""
    most = min(MOST_RANK, width - 1, steps // _STEPS_A_FACTOR)
    if not order.likeness.is_general:
        return {scales - 1: sorted({most // 4, 2 * most // 3})}
    ranks = sorted({most // 4, 2 * most // 3, most})
    return {0: ranks} if scales == 1 else {1: ranks, 0: [most]}


def _held_out(
    linear: Scale, full: np.ndarray, hidden: np.ndarray, guesses: list[dict[int, Moments]]
) -> dict[int, HeldOut]:
    held, runs = {}, run_starts(hidden).sum(0)
    for j, likelihood in linear.likelihoods.items():
        truth = full[hidden[:, j], j, None]
        truth = 1.0 * (truth == likelihood.codes) if isinstance(likelihood, Indicators) else truth
        # The errors within a run are much alike, so it is worth less than its cells.
        worth = np.sqrt(runs[j] / max(len(truth), 1))
        held[j] = HeldOut(truth, [x[j] for x in guesses], None, worth)
    return held


def _without_base_in(held: HeldOut, are_empty: np.ndarray) -> HeldOut:
    """An empty row is filled by the chains alone, so it must not count against independent rows."""
    base, *chains = held.members
    usual = held.blended(np.append(0, np.ones(len(chains))))
    stand_in = Moments(
        *(np.where(are_empty[:, None], x, y) for x, y in zip(usual, base, strict=True))
    )
    return held._replace(members=[stand_in, *chains])


def _doubts(cells: np.ndarray) -> np.ndarray:
    """A column is expected to gain from time as far as its own neighbours are alike."""
    doubts = doubts_of_few((~np.isnan(cells)).sum(0))
    for j, column in enumerate(cells.T):
        values = column[~np.isnan(column)]
        # This is 1 - autocorrelation. A column whose only event is held out shows no likeness.
        unexplained = np.mean(np.diff(values) ** 2) / (2 * values.var()) if varies(values) else 1
        doubts[j] = max(doubts[j], _MOST_DOUBT * min(unexplained, 1))
    return doubts


def _weights(held: dict[int, HeldOut], doubts: np.ndarray) -> np.ndarray:
    members = len(next(iter(held.values())).members)
    weights = np.zeros((len(doubts), members))
    for j, found in stacked(held, np.full(members, 1 / members), doubts).items():
        is_trusted = doubts[j] < _LITTLE_DOUBT or _is_better(held[j], found)
        weights[j] = found if is_trusted else np.eye(members)[0]
    return weights


def _strongest(weights: np.ndarray, cells: int) -> np.ndarray:
    """The chains that are worth smoothing so many cells with."""
    strengths = weights.mean(0)
    kept = np.argsort(-strengths)[: max(1, _MOST_WORK // cells)]
    return np.sort(kept[strengths[kept] >= min(_LEAST_WEIGHT, strengths.max())])


def _is_better(held: HeldOut, weights: np.ndarray) -> bool:
    """Whether a paired t-test shows these weights to beat independent rows."""
    before, after = (
        ((x.mean - held.truth) ** 2).sum(1) for x in (held.members[0], held.blended(weights))
    )
    gains = before - after
    return len(gains) > 1 and bool(gains.mean() * np.sqrt(len(gains)) > _SURE * gains.std())


def _gain(
    held: dict[int, HeldOut], base: dict[int, Moments], weights: np.ndarray
) -> tuple[float, float]:
    gains, cells = [], 0.0
    for j, x in held.items():
        if len(x.truth):
            before, after = (
                np.sum((mean - x.truth) ** 2) + np.finfo(np.float32).eps ** 2
                for mean in (base[j].mean, x.blended(weights[j]).mean)
            )
            gains.append(np.log(before / after) / 2)
            cells += x.worth * len(x.truth)
    return (float(np.mean(gains)), cells**-0.5) if gains else (0.0, np.inf)
