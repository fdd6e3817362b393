"""How large weights and their files may be."""

MAX_AREAS = 20_000_000
MAX_LINKS = 500_000_000
MAX_FILE_BYTES = 2**30
MAX_CELLS = 200_000_000

# Weights files compress about fivefold, so a gzip file that grows much more is something else.
MAX_EXPANSION = 100
FREE_EXPANSION_BYTES = 2**26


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
