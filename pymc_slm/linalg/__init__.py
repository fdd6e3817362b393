"""Sparse Cholesky factors, selected inverses and log-determinant curves."""

from .cholesky import Factor, NotPositiveDefinite, Symbolic, analyse

__all__ = ["Factor", "NotPositiveDefinite", "Symbolic", "analyse"]
