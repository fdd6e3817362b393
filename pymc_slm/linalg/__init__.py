"""Sparse Cholesky factors, selected inverses and log-determinant curves."""

from .cholesky import CholeskyFactor, NotPositiveDefinite, Symbolic, analyse
from .filter import Filter
from .logdet import LogDet
from .threads import single_threaded_blas
