"""What EM is given: the cells of a table, each of which is one coordinate of its row."""

from typing import NamedTuple

from jaxtyping import Array, Float


class Readings(NamedTuple):
    """They have no noise of their own; the model of the rows accounts for it."""

    values: Float[Array, "d width"]
    seen: Float[Array, "d width"]  # 1 or 0
    weights: Float[Array, " d"]  # how much each vector counts in the refit of the prior
