"""Where the factors may lie. Pass one as a solver's `constraint`, or join several with `&`."""

from .problems.constraints import box, minimum_volume, nonnegative, simplex, unit_trace

__all__ = ["box", "minimum_volume", "nonnegative", "simplex", "unit_trace"]
