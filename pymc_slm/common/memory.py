"""Refuse work that cannot fit in memory before it starts."""

import os
from contextlib import suppress
from pathlib import Path


def machine_memory() -> float:
    """Bytes of memory that this process could use, or infinity where that is unknown."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def require_memory(needed: float, what: str, remedy: str = "Use fewer areas or links.") -> None:
    if needed > 2e8 and needed > 0.8 * machine_memory():
        raise MemoryError(
            f"This fit needs about {needed / 1e9:,.1f} GB for {what}, and the machine has "
            f"{machine_memory() / 1e9:,.1f} GB. {remedy}"
        )
