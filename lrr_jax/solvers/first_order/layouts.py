"""The paper's n and m. If the number of observations is traced, they are looked up in a table."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Int


class Layout(NamedTuple):
    """That of an epoch. It holds Python numbers, unless it comes from a `LayoutTable`."""

    batches: Any  # n
    inner_steps: Any  # m
    epoch_passes: Any
    stretch: Any = 0  # the inner steps in each part of an epoch that may be shortened, else 0
    least_passes: Any = 0  # those of one such part


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LayoutTable:
    """The layouts that a padded problem may have. The last has room for any of them."""

    index: Int[Array, ""]  # that of the observations in use
    layouts: tuple[Layout, ...] = field(metadata={"static": True})
    batch_size: int = field(metadata={"static": True})  # the largest

    def look_up(self, number: Callable[[Layout], float], dtype: DTypeLike) -> Array:
        return jnp.array([number(x) for x in self.layouts], dtype)[self.index]

    def in_use(self, dtype: DTypeLike) -> Layout:
        return Layout(
            self.look_up(lambda x: x.batches, jnp.int32),
            self.look_up(lambda x: x.inner_steps, jnp.int32),
            self.look_up(lambda x: x.epoch_passes, dtype),
            self.look_up(lambda x: x.stretch, dtype),
            self.look_up(lambda x: x.least_passes, dtype),
        )


def tabulated(layout_at: Callable[[int], Layout], used: Array, room: int) -> LayoutTable | None:
    """The table for up to `room` observations, or None if one layout serves every number."""

    def last_sizes(low: int, high: int) -> list[int]:
        """Those after which the layout changes. It only grows, so bisection finds them all."""
        if layout_at(low) == layout_at(high):
            return []
        middle = (low + high) // 2
        return [low] if middle == low else last_sizes(low, middle) + last_sizes(middle, high)

    sizes = [*last_sizes(1, room), room]
    if len(sizes) == 1:
        return None
    layouts = tuple(map(layout_at, sizes))
    widest = max(-(-size // x.batches) for size, x in zip(sizes, layouts, strict=True))
    index = jnp.sum(jnp.array(sizes, jnp.int32) < used, dtype=jnp.int32)
    return LayoutTable(index, layouts, widest)
