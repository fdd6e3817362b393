"""How large weights may be."""

MAX_AREAS = 20_000_000
MAX_LINKS = 500_000_000


def check_size(areas: int, links: int = 0) -> None:
    """Refuse weights that are empty, or too large to work with."""
    if areas < 1:
        raise ValueError("Weights need at least one area.")
    if areas > MAX_AREAS:
        raise ValueError(f"{areas:,} areas is past the limit of {MAX_AREAS:,}.")
    if links > MAX_LINKS:
        raise ValueError(
            f"{links:,} links is past the limit of {MAX_LINKS:,}. Give each area fewer neighbours."
        )
