"""Rows that follow each other in time: a dynamic factor model in state-space form.

    row[t] = levels + seasons[phase[t]] + loadings x[t] + residuals[t],
    x[t] = transition x[t - 1] + shock[t].

With the residuals in the state, a Kalman smoother would be cubic in the columns. Here they are
integrated out, one column at a time, and conjugate gradients solve for the factors' path. Its
covariance enters EM through one draw (Papandreou and Yuille, 2010), as the sums that the M-step
needs average over all steps.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Float, Int

from ... import kernels
from ...kernels.compiling import jit
from ..variational.gaussians import Gaussians
from .readings import Readings
from .residuals import Residuals

_TOLERANCE = 1e-7  # of conjugate gradients, relative to the right-hand side
# With many more cycles than this, phase means are not shrunk: what a shrunk one leaves in a column
# repeats, and takes up a factor.
_FEW_CYCLES = 3.0
_LEAST_SHOCK = 1e-6  # the variance of a step of factors whose own is 1
_STRENGTH = 1.0  # steps' worth of belief, for each factor, that the factors are independent


class Normals(NamedTuple):
    """Standard normal numbers, which give one draw from the posterior."""

    shocks: Float[Array, "n k"]
    residuals: Float[Array, "2 n d"]


class Smoothed(NamedTuple):
    """What the E-step leaves for the M-step."""

    paths: Float[Array, "2 n k"]  # the factors' posterior mean, and a draw of its error
    readings: Readings


class Dynamics(NamedTuple):
    """A VAR(1) process of variance 1."""

    transition: Float[Array, "k k"]
    whitener: Float[Array, "k k"]  # takes a shock to standard normal numbers

    def shocks(self, path: Array) -> Array:
        """Standardised, so that the path's negative log density is half their sum of squares."""
        return jnp.vstack([path[:1], (path[1:] - path[:-1] @ self.transition.T) @ self.whitener.T])

    def pulled_back(self, shocks: Array) -> Array:
        return jax.linear_transpose(self.shocks, shocks)(shocks)[0]

    def blocks(self, steps: int) -> tuple[Array, Array]:
        """Of the path's precision: those on the diagonal, and the one that repeats below it."""
        precision, t = self.whitener.T @ self.whitener, jnp.arange(steps)[:, None, None]
        arriving = jnp.where(t == 0, jnp.eye(len(precision), dtype=precision.dtype), precision)
        leaving = jnp.where(t == steps - 1, 0, self.transition.T @ precision @ self.transition)
        return arriving + leaving, -precision @ self.transition


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class StateSpace:
    """The readings have a row for each step, and a weight of 0 for the padding at their end."""

    levels: Float[Array, " d"]
    seasons: Float[Array, "n d"]  # a row for each phase, and then padding
    phases: Int[Array, " n"]
    loadings: Float[Array, "d k"]
    dynamics: Dynamics
    residuals: Residuals
    active: Float[Array, " k"]  # 1 for a factor, and 0 for padding
    fits_residuals: Float[
        Array, ""
    ]  # 0 holds the residuals' persistence and share of noise; 1 fits them
    iterations: Array  # the most that conjugate gradients take
    paths: Float[Array, "2 n k"]  # where they start
    normals: Normals

    @property
    def means(self) -> Float[Array, "n d"]:
        return self.levels[None] + self.seasons[self.phases]

    @jit  # so that it is traced once for the sweeps and the cells
    def condition(self, message: Readings) -> tuple[Gaussians, Smoothed]:
        """Each step's factors. Their covariance is the square of one draw, and so is unbiased."""
        seen, factorised = message.seen, self.preconditioner(message.seen)

        def pull(values: Array) -> Array:
            return self.residuals.weighed(values, seen) @ self.loadings

        def precision(path: Array) -> Array:
            prior = self.dynamics.pulled_back(self.dynamics.shocks(path))
            return prior + pull(path @ self.loadings.T)

        def solve(rhs: Array, start: Array) -> Array:
            def approximately(x: Array) -> Array:
                return kernels.block_solve(*factorised, x)

            options = {"tol": _TOLERANCE, "maxiter": self.iterations, "M": approximately}
            return cg(precision, rhs, start, **options)[0]

        drawn = self.residuals.simulated(self.normals.residuals)
        data, noise = jax.vmap(pull)(jnp.stack([message.values - self.means, drawn]))
        rhs = jnp.stack([data, self.dynamics.pulled_back(self.normals.shocks) - noise])
        paths = jax.vmap(solve)(rhs, self.paths)
        return Gaussians(paths[0], kernels.outer(paths[1])), Smoothed(paths, message)

    def preconditioner(self, seen: Array) -> tuple[Array, Array]:
        """A block-tridiagonal stand-in for the path's posterior precision, taken apart.

        Each inverse(K) becomes tridiagonal: its row sums stay, and what a cell shares with all the
        others goes to its two neighbours, if they are seen.
        """
        own, shared = self.residuals.precisions(seen)
        links = jnp.pad(seen[1:] * seen[:-1] * (shared[1:] + shared[:-1]) / 4, ((1, 1), (0, 0)))
        weights = jnp.stack([own - shared + links[:-1] + links[1:], -links[:-1]])
        outers = self.loadings[:, :, None] * self.loadings[:, None, :]
        diagonal, lower = jnp.tensordot(weights, outers, 1)
        prior_diagonal, prior_lower = self.dynamics.blocks(len(seen))
        return kernels.block_factor(diagonal + prior_diagonal, lower + prior_lower[None])

    def refit(
        self, gaussians: Gaussians, summary: Smoothed, counts: Float[Array, " d"]
    ) -> tuple[Self, Float[Array, ""]]:
        """For the divergence stands the expected loss, as the posterior's entropy is not known."""
        values, seen, weights = summary.readings
        paths = _standardised(summary.paths * self.active[None, None], weights, self.active)
        adjusted = values - self.seasons[self.phases]
        cells, ones = (jnp.stack([x, jnp.zeros_like(x)]) for x in (adjusted, weights[:, None]))

        # Generalised least squares. Plain ones on the smoothed residuals would barely move.
        regressors = jnp.concatenate([paths, ones], axis=2)
        grams, _ = jax.vmap(lambda y, x: kernels.whitened_gram(y, seen, x, *self.residuals))(
            cells, regressors
        )
        gram = grams.sum(0)
        ridge = jnp.diag(jnp.append(jnp.full_like(self.active, self.active.sum() + 1), 1))
        solutions, _, _ = kernels.invert(
            kernels.pack(gram[:, :-1, :-1]), kernels.pack(ridge), gram[:, :-1, -1]
        )
        common, miss = regressors @ solutions.T
        seasons = self._seasons(adjusted - common, seen)
        parts = jnp.stack([values - common - seasons[self.phases], miss])
        residuals, loss = self.residuals.refit(parts, seen, self.fits_residuals)
        new = replace(self, levels=solutions[:, -1], seasons=seasons, loadings=solutions[:, :-1])
        dynamics = _dynamics(paths, weights)
        return replace(new, dynamics=dynamics, residuals=residuals, paths=paths), loss

    def _seasons(self, errors: Array, seen: Array) -> Array:
        """A damped Jacobi step of generalised least squares, so that a trend is no season."""
        steps, ones = jnp.arange(len(seen), dtype=self.phases.dtype), jnp.ones_like(seen[:, 0])
        own, shared = self.residuals.precisions(seen)
        slope, curvature, counts = (
            kernels.spread(self.phases, steps, ones, x, len(x))
            for x in (self.residuals.weighed(errors, seen), own + shared, seen)
        )
        seasons = self.seasons + slope / jnp.where(counts > 0, curvature, 1)
        # They are drawn to zero by the share of them that may be noise (James and Stein, 1961).
        groups = jnp.sign(counts).sum(0)
        doubt = groups / jnp.maximum((curvature * seasons**2).sum(0), jnp.maximum(groups, 1))
        return (
            seasons
            * (1 - jnp.minimum(doubt, (_FEW_CYCLES * groups / (seen.sum(0) + 1)) ** 2))[None]
        )


def _standardised(paths: Array, weights: Array, active: Array) -> Array:
    """With variance 1. Rescaling in each sweep speeds EM up (Liu, Rubin and Wu, 1998)."""
    moment = jnp.einsum("pti,t,ptj->ij", paths, weights, paths) / weights.sum()
    return paths @ _whitener(moment + jnp.diag(1 - active + _LEAST_SHOCK)).T


def _dynamics(paths: Array, weights: Array) -> Dynamics:
    """By least squares, with each factor drawn to an AR(1) of its own, and never explosive."""
    pairs, k = jnp.concatenate([paths[:, :-1], paths[:, 1:]], axis=2), paths.shape[2]
    moments = jnp.einsum("pti,t,ptj->ij", pairs, weights[1:], pairs)
    before, across = moments[:k, :k], moments[k:, :k]
    identity, is_padding = jnp.eye(k, dtype=paths.dtype), 1 - jnp.sign(jnp.diag(before))
    strength = _STRENGTH * (k - is_padding.sum()) + _LEAST_SHOCK
    own = jnp.diag(jnp.diag(across) / (jnp.diag(before) + is_padding))
    transition = jnp.linalg.solve(before + strength * identity, (across + strength * own).T).T
    left, gains, right = jnp.linalg.svd(transition)
    transition = left * jnp.minimum(gains, 1)[None] @ right
    step = jnp.hstack([-transition, identity])
    shocks = step @ moments @ step.T
    shocks += strength / weights.sum() * jnp.diag(jnp.diag(shocks))
    shocks = shocks / weights[1:].sum() + jnp.diag(is_padding + _LEAST_SHOCK)
    return Dynamics(transition, _whitener(shocks))


def _whitener(covariance: Array) -> Array:
    root = jnp.linalg.cholesky(covariance)
    return jax.scipy.linalg.solve_triangular(root, jnp.eye(len(root), dtype=root.dtype), lower=True)
