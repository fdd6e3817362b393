"""The folder of published data and reference results, with R's names turned into ours."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

import pymc_slm as slm

HYPERPARAMETERS = {"rho": "rho", "lambda": "lam", "sigma2": "sigma2"}


def term_name(term: str) -> str:
    """A column of R's model matrix, as formulaic names it."""
    plain = {"(Intercept)": "Intercept", "CHAS1": "CHAS"}.get(term, term)
    return plain.replace("^", " ** ").replace("/", " / ")


def row_name(term: str) -> str:
    """The row of our summary for a parameter as R prints it, such as "lag.CRIM"."""
    if term in HYPERPARAMETERS:
        return HYPERPARAMETERS[term]
    if term.startswith("lag."):
        return f"gamma[{term_name(term.removeprefix('lag.'))}]"
    return f"beta[{term_name(term)}]"


def moments(entry: dict[str, Any]) -> pd.DataFrame:
    """The means and sds of one recomputed model, by row of our summary."""
    rows = entry.get("coefficients", {}) | {k: entry[k] for k in HYPERPARAMETERS if k in entry}
    return pd.DataFrame({row_name(term): values for term, values in rows.items()}).T


@dataclass(frozen=True)
class Sources:
    """A folder that holds `data/` and `reference/`."""

    folder: Path

    def table(self, name: str) -> pd.DataFrame:
        return pd.read_csv(self.folder / "data" / name)

    def weights(self, name: str) -> slm.Weights:
        return slm.read_weights(self.folder / "data" / name)

    def shapes(self, name: str) -> Any:
        import geopandas

        return geopandas.read_file(self.folder / "data" / name)

    def published(self, name: str) -> pd.DataFrame:
        """A printed table, as text, since the printed digits set the tolerances."""
        path = self.folder / "reference" / "published" / f"{name}.csv"
        return pd.read_csv(path, dtype=str, keep_default_na=False)

    def reference(self, name: str) -> dict[str, Any]:
        return json.loads((self.folder / "reference" / f"{name}.json").read_text())
