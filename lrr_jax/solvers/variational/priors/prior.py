"""The interface between the sweep and what is believed of the rows, or of the columns."""

from typing import NamedTuple, Protocol, Self, TypeVar

from jaxtyping import Array, Float

from ..gaussians import Gaussians, Message

Summary = TypeVar("Summary")


class Prior(Protocol[Summary]):
    """A pytree of the prior's parameters, and of any data of its own, such as features or times.

    It sees all vectors of its side at once, so it may tie them together. It must hold the
    coordinate that is always 1 at that value. Its two methods are the steps of EM.
    """

    def condition(self, message: Message) -> tuple[Gaussians, Summary]:
        """The mean and covariance of each vector, under this prior times the message.

        The summary is whatever else `refit` needs to know of that posterior, such as its entropy,
        the memberships of a mixture or the covariances between neighbours in time.
        """

    def refit(
        self, gaussians: Gaussians, summary: Summary, counts: Float[Array, " d"]
    ) -> tuple[Self, Float[Array, ""]]:
        """The prior of greatest evidence, and the posterior's KL divergence from it.

        The sweep may have moved the means since `condition`. A vector with a count of zero has no
        observations and may be padding.
        """


class Side(NamedTuple):
    """All that is known of the rows, or of the columns."""

    gaussians: Gaussians
    prior: Prior
    counts: Float[Array, " d"]  # the total weight of each one's observations
    divergence: Float[Array, ""]  # KL(posterior || prior)
