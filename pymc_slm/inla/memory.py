"""Refuse work that cannot fit in memory before it starts."""

from pymc_slm.common.memory import require_memory

__all__ = ["require_memory"]
