"""Rows of text, and the Markdown tables that they make."""

import os
import platform
from datetime import date
from importlib.metadata import version
from pathlib import Path
from typing import Any

START, END = "<!-- benchmark: start -->", "<!-- benchmark: end -->"

Row = dict[str, str]


def duration(seconds: float) -> str:
    return f"{1e3 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def memory(size: float) -> str:
    return f"{size / 1e9:.2f} GB"


def times(ratio: float) -> str:
    return f"{ratio:.0f}×" if ratio >= 100 else f"{ratio:.3g}×"


def row(
    job: str,
    ours: str,
    against: str = "",
    ratio: str = "",
    target: str = "",
    met: bool | None = None,
    peak: str = "",
    accuracy: str = "",
) -> Row:
    """A row of the main table."""
    return {
        "table": "Targets",
        "Job": job,
        "pymc-slm": ours,
        "Against": against,
        "Ratio": ratio,
        "Target": target,
        "Verdict": {True: "met", False: "**missed**", None: ""}[met],
        "Peak memory": peak,
        "Accuracy": accuracy,
    }


def setting() -> str:
    """The day, the hardware and the libraries."""
    details = Path("/proc/cpuinfo")
    lines = details.read_text().splitlines() if details.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    size = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    libraries = ", ".join(f"{name} {version(name)}" for name in ("pymc", "numpy", "scipy", "numba"))
    threads = os.environ.get("OPENBLAS_NUM_THREADS", os.environ.get("OMP_NUM_THREADS"))
    return (
        f"Measured on {date.today()}: {names[0] if names else platform.machine()}, "
        f"{os.cpu_count()} cores, {size / 1e9:.0f} GB, {platform.system()}, "
        f"Python {platform.python_version()}, {libraries}"
        + (f", BLAS threads limited to {threads}." if threads else ".")
    )


def tables(jobs: list[dict[str, Any]]) -> str:
    grouped: dict[str, list[Row]] = {}
    for job in jobs:
        for cells in job["rows"]:
            grouped.setdefault(cells["table"], []).append(cells)
    parts = list(dict.fromkeys(job["setting"] for job in jobs))
    for title, rows in grouped.items():
        columns = [name for name in rows[0] if name != "table"]
        lines = [columns, ["---"] * len(columns), *([r[name] for name in columns] for r in rows)]
        parts += [f"## {title}", "\n".join(f"| {' | '.join(line)} |" for line in lines)]
    return "\n\n".join(parts)


def has_place(page: Path) -> bool:
    return END in page.read_text().partition(START)[2]


def rewrite(page: Path, text: str) -> None:
    before, _, rest = page.read_text().partition(START)
    page.write_text(f"{before}{START}\n\n{text}\n\n{END}{rest.partition(END)[2]}")
