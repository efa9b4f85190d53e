"""Where pickles of version 0.2 look for a user's operator."""

from .operators.user import Measurements

__all__ = ["Measurements"]
