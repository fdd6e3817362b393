"""A Gaussian design as the regression  e = (I - lam M)((I - rho W) y - known - Z b)."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pymc_slm.formula import Design
from pymc_slm.formula.checks import coefficient_names
from pymc_slm.formula.kinds import KINDS
from pymc_slm.linalg.filter import SMALL
from pymc_slm.weights import Weights


@dataclass(frozen=True)
class Regression:
    """Var(e) = sigma**2 / weights. Z holds the columns whose coefficients are estimated."""

    y: np.ndarray  # less any offset
    Z: np.ndarray
    names: list[str]
    known: np.ndarray  # what the fixed coefficients add to the mean
    weights: np.ndarray
    matrices: dict[str, Weights]  # of "rho" and "lam", where the kind has them
    fixed: dict[str, float]

    @property
    def free(self) -> list[str]:
        return [name for name in self.matrices if name not in self.fixed]

    def lag(self, name: str, values: np.ndarray) -> np.ndarray:
        return self.matrices[name].sparse @ values if name in self.matrices else 0 * values

    def solve(
        self, name: str, value: float, right: np.ndarray, transposed: bool = False
    ) -> np.ndarray:
        """(I - value * matrix)^-1 right."""
        W = self.matrices[name]
        if W.n <= SMALL:  # not worth loading compiled kernels for
            from scipy.sparse.linalg import splu

            matrix = sparse.csc_array(sparse.eye_array(W.n) - value * W.sparse)
            return splu(matrix).solve(right, "T" if transposed else "N")
        system = W.curve.filter.at(value)
        return system.solve_transposed(right) if transposed else system.solve(right)


def obstacle(design: Design) -> str | None:
    """What, if anything, keeps a design from being such a regression."""
    if design.family != "gaussian":
        return f"its family is {design.family!r}"
    if KINDS[design.kind].conditional:
        return f"kind={design.kind!r} adds noise to a latent field"
    if design.grouped:
        return "area= adds noise to a latent field"
    if design.effects:
        return f"it has the random term {design.effects[0].term}"
    if design.censoring is not None:
        return "it has censored responses"
    if np.isnan(design.y).any() and spatial_matrices(design):
        return (
            f"the response is missing in {np.isnan(design.y).sum()} rows (to leave those areas "
            "out, subset the table and use W.subset(ids))"
        )
    return None


def spatial_matrices(design: Design) -> dict[str, Weights]:
    both = {"rho": design.W, "lam": design.M}
    return {name: W for name, W in both.items() if W and name in design.hyperparameters}


def regression_of(design: Design) -> Regression:
    # Only independent rows can be missing here, and those add nothing to the likelihood.
    rows = ~np.isnan(design.y)
    y = design.y if design.offset is None else design.y - design.offset
    weights = np.ones(len(y)) if design.case_weights is None else design.case_weights
    columns, names = np.hstack([design.X, design.WX])[rows], coefficient_names(design)
    free = [j for j, name in enumerate(names) if name not in design.fixed]
    return Regression(
        y=y[rows],
        Z=columns[:, free],
        names=[names[j] for j in free],
        known=columns @ np.array([design.fixed.get(name, 0.0) for name in names]),
        weights=weights[rows],
        matrices=spatial_matrices(design),
        fixed=dict(design.fixed),
    )


def compress(regression: Regression, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Short P and Q where P - lam Q has the cross-products of the weighted, filtered columns."""
    width, has_errors = columns.shape[1], "lam" in regression.matrices
    if has_errors:
        columns = np.hstack([columns, regression.lag("lam", columns)])
    triangle = np.linalg.qr(columns * np.sqrt(regression.weights)[:, None], mode="r")
    return triangle[:, :width], triangle[:, width:] if has_errors else 0 * triangle
