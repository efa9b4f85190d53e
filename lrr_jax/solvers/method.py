"""A method is `init` and `step` over a typed state. `loop.py` runs any of them."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import jax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Inexact, Int

from ..problems.constraints import Constraint
from ..problems.factors import Factors, inner
from ..problems.problem import Problem
from .units import Units


class Iterate(NamedTuple):
    """What every method knows of its current factors, in the solver's units."""

    factors: Factors
    predictions: Inexact[Array, "n ..."]
    objective: Float[Array, ""]
    stationarity: Float[Array, ""]  # free of units, so that one tolerance serves every problem
    slope_norm: Float[Array, ""]
    ridge: Float[Array, "*rank"]  # the one in the objective

    @property
    def is_stuck_at_zero(self) -> Bool[Array, ""]:
        """Zero factors have no gradient, and must not pass for a solution."""
        return ~((inner(self.factors, self.factors) > 0) | (self.slope_norm == 0))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class State:
    """Where a run stands: a pytree of arrays, from which it goes on exactly as it would have.

    Attributes:
        factors: those of the last iterate, in your units.
        objective: its value there, in your units too.
        stationarity: what a run compares with its `tolerance`.
        iteration: the steps taken since `init`; for Algorithm 1, the epochs.
        passes: the observations read since then, over N.
    """

    iterate: Iterate
    units: Units
    iteration: Int[Array, ""]
    passes: Float[Array, ""]

    @property
    def factors(self) -> Factors:
        scale = self.units.factor[..., None, None]  # a stack of states has a unit for each
        return self.iterate.factors * scale

    @property
    def objective(self) -> Float[Array, ""]:
        return self.units.objective(self.iterate.objective)

    @property
    def stationarity(self) -> Float[Array, ""]:
        return self.iterate.stationarity

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def __repr__(self) -> str:
        shown = f"iteration={self.iteration}, passes={self.passes}"
        return f"{type(self).__name__}({shown}, stationarity={self.stationarity})"


S = TypeVar("S", bound=State)


class Conditions(NamedTuple):
    """What holds where a method has converged, in the solver's units.

    It is `Z = project(Z - t * (loss's gradient + ridge * Z + penalty_gradient(Z)))`, for small t.
    """

    ridge: Callable[[Factors, Array], Array]  # at some factors and their predictions
    penalty_gradient: Callable[[Factors], Factors] | None = None
    project: Callable[[Factors], Factors] | None = None
    constraint: Constraint | None = None  # if `project` is that of one
    rank: Array | int | None = None  # that was asked for, if it may be under the number of columns


class Method(Protocol[S]):
    """A pytree that holds a problem, a key and options, and says how to move.

    Its `init` makes the first state, from whatever the method needs for that.
    """

    @property
    def problem(self) -> Problem:
        """In the solver's units."""

    @property
    def adaptive(self) -> bool:
        """Whether it picks its own steps, so that a stall will not pass by itself."""

    @property
    def bounded(self) -> ArrayLike:
        """Whether the factors are kept in a bounded set, and so cannot run away."""

    def conditions(self, state: S) -> Conditions:
        """Those that a converged `state` meets, from which it gets its derivative."""

    def step(self, state: S) -> S:
        """One iteration."""

    def can_move(self, state: S) -> Bool[Array, ""]:
        """False at a start that the method could never leave, although it is no solution."""
