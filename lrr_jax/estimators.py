"""Gradient estimators for `descend` and `minimize`. Write your own with `lrr.Estimator`."""

from .solvers.first_order.gradients import (
    full_gradient,
    loopless_svrg,
    momentum,
    saga,
    sarah,
    sgd,
    svrg,
)

__all__ = ["full_gradient", "loopless_svrg", "momentum", "saga", "sarah", "sgd", "svrg"]
