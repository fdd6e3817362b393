"""The names of variables in a joined model."""


def prefix_of(name: str) -> str:
    """Such as "men::", or nothing."""
    return "".join(name.partition("[")[0].rpartition("::")[:2])
