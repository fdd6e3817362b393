"""How large weights may be."""

MAX_AREAS = 20_000_000
MAX_LINKS = 500_000_000


def check_size(areas: int, links: int = 0, place: str = "") -> None:
    """Refuse weights that are empty or too large. `place` is where a file claims these sizes."""
    start = place and f"{place}: "
    if areas < 1:
        raise ValueError(f"{start}Weights need at least one area.")
    if areas > MAX_AREAS:
        raise ValueError(f"{start}{areas:,} areas is past the limit of {MAX_AREAS:,}.")
    if links > MAX_LINKS:
        remedy = "Give each area fewer neighbours."
        raise ValueError(f"{start}{links:,} links is past the limit of {MAX_LINKS:,}. {remedy}")
