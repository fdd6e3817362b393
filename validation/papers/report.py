"""Our values beside the published and recomputed ones, and the verdict on each."""

import math
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd


class Target(NamedTuple):
    """A value, and how far from it ours may lie. Without a tolerance it is only shown."""

    value: float
    tolerance: float | None

    def misses(self, ours: float) -> bool:
        # Written so that NaN is a miss.
        return self.tolerance is not None and not abs(ours - self.value) <= self.tolerance


def printed(text: str, slack: float = 0.0) -> Target:
    """A printed number, good to half of its last digit plus `slack`. "<x" is a range from zero."""
    if text.startswith("<"):
        return Target(0.0, float(text[1:]))
    return Target(float(text), 0.5 * 10.0 ** int(Decimal(text).as_tuple().exponent) + slack)


def shown(text: str) -> Target:
    """A printed number that is wrong, or is not the same quantity. The table's notes say why."""
    return Target(float(text), None)


def relative(value: float, share: float) -> Target:
    return Target(value, share * abs(value))


@dataclass
class Table:
    title: str
    source: str  # the file in reference/published, if there is one
    tolerances: str
    notes: tuple[str, ...]
    rows: list[dict[str, Any]] = field(default_factory=list)

    def add(
        self,
        item: str,
        ours: float,
        published: Target | None = None,
        recomputed: Target | None = None,
        exact: float = math.nan,
    ) -> None:
        """Record one value. `exact` stands beside ours when that copies a paper's approximation."""
        row: dict[str, Any] = {"item": item, "ours": float(ours), "exact": float(exact)}
        targets = {"published": published, "recomputed": recomputed}
        for name, target in targets.items():
            value, tolerance = target or (None, None)
            row |= {name: value, f"{name}_tolerance": tolerance}
        checked = [t for t in targets.values() if t is not None and t.tolerance is not None]
        if any(target.misses(ours) for target in checked):
            row["verdict"] = "MISS"
        elif not checked:
            row["verdict"] = "shown"
        else:
            row["verdict"] = "ok" if published is None or published in checked else "corrected"
        self.rows.append(row)

    @property
    def frame(self) -> pd.DataFrame:
        frame = pd.DataFrame(self.rows)
        return frame.astype(dict.fromkeys(frame.columns[1:-1], float))

    def text(self, everything: bool) -> str:
        """The heading and notes, with all rows or only the misses."""
        frame = self.frame.dropna(axis=1, how="all")
        counts = ", ".join(f"{n} {name}" for name, n in frame["verdict"].value_counts().items())
        lines = [f"{self.title}: {counts}", f"  Tolerances: {self.tolerances}"]
        lines += [f"  - {note}" for note in self.notes]
        rows = frame if everything else frame[frame["verdict"] == "MISS"]
        if len(rows):
            rows = rows.rename(columns=lambda name: "+-" if "tolerance" in name else name)
            lines.append(rows.to_string(index=False, na_rep="", float_format="{:.6g}".format))
        return "\n".join(lines) + "\n"


@dataclass
class Report:
    output: Path
    tables: list[Table] = field(default_factory=list)

    def table(self, title: str, source: str, tolerances: str, *notes: str) -> Table:
        self.tables.append(Table(title, source, tolerances, notes))
        return self.tables[-1]

    def figure(self, name: str, title: str, figure: Any) -> None:
        from matplotlib import pyplot

        figure.suptitle(title, fontsize=11)
        figure.savefig(self.output / f"{name}.png", dpi=110)
        pyplot.close(figure)

    @property
    def frame(self) -> pd.DataFrame:
        frames = [table.frame.assign(table=table.title) for table in self.tables]
        return pd.concat(frames).set_index("table")

    def save(self) -> None:
        self.frame.to_csv(self.output / "publications.csv")
        text = "\n".join(table.text(everything=True) for table in self.tables)
        (self.output / "publications.txt").write_text(text, encoding="utf-8")
