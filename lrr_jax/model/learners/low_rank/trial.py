"""A trial of low-rank fits: some entries are held out, and each fit is judged on those."""

from typing import NamedTuple, Self

import numpy as np

from ....data.entries import Entries
from ... import holdout
from ...engine.estimate import Estimate
from ...engine.layout import Layout
from ...families.family import Family, Latent


class Trial(NamedTuple):
    training: Layout
    held_out: Entries
    counts: tuple[np.ndarray, np.ndarray]  # of the entries that are not held out, in all processes
    family: Family

    @classmethod
    def of(cls, layout: Layout, family: Family, seed: int) -> Self:
        entries = layout.entries
        held = holdout.random_cells(entries.rows, entries.cols, seed)
        counts = layout.sizes.processes.with_total_counts(entries.select(~held)).counts
        return cls(layout.without(held), entries.select(held), counts, family)

    def loss(self, estimate: Estimate) -> float:
        """The family's loss, summed over the held-out entries of all processes."""
        rows, cols = self.held_out.rows, self.held_out.cols
        moments = estimate.at(rows, cols, variance=not self.family.is_linear)
        losses = self.family.loss(Latent(*moments, estimate.cell_noise(rows, cols)), self.held_out)
        return float(self.training.sizes.processes.total(losses.sum()))
