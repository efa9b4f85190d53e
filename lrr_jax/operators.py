"""Ready operators. Each function but `signal` poses a problem, for any solver but `variational`."""

from .problems.operators.diffraction import coded_diffraction
from .problems.operators.fourier import fourier
from .problems.operators.hankel import hankel, signal
from .problems.operators.inductive import inductive
from .problems.operators.linear import linear
from .problems.operators.pauli import pauli

__all__ = ["coded_diffraction", "fourier", "hankel", "inductive", "linear", "pauli", "signal"]
