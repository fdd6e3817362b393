"""A Gaussian design as the regression  e = (I - lam M)((I - rho W) y - known - Z b)."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pymc_slm.linalg.filter import SMALL
from pymc_slm.model.design import Design
from pymc_slm.model.families import GaussianFamily
from pymc_slm.model.terms import Linear, PanelRows, Rows, areal
from pymc_slm.model.terms.flows import FlowError, FlowLag, FlowRows
from pymc_slm.model.terms.group import Group
from pymc_slm.numerics.panel import Absorption
from pymc_slm.weights import Weights
from pymc_slm.weights.estimated import Estimated

_NOISES = (areal.IndependentKind, areal.Lag, areal.Error, areal.LagAndError, FlowLag, FlowError)


@dataclass(frozen=True)
class Equation:
    """Var(e) = sigma**2 / weights. Z holds the columns whose coefficients are estimated."""

    y: np.ndarray  # less any offset
    Z: np.ndarray
    names: list[str]
    known: np.ndarray  # what the fixed coefficients add to the mean
    weights: np.ndarray
    matrices: dict[str, Weights]  # of "rho" and "lam", where the kind has them
    fixed: dict[str, float]
    past: dict[str, np.ndarray]  # the lagged response's columns, by their coefficients
    absorption: Absorption | None  # of fe()
    random: Group | None

    @property
    def free(self) -> list[str]:
        return [name for name in self.matrices if name not in self.fixed]

    def lag(self, name: str, values: np.ndarray) -> np.ndarray:
        return self.matrices[name].sparse @ values if name in self.matrices else 0 * values

    def filtered[M: (np.ndarray, sparse.csr_array)](self, columns: M, lam: float) -> M:
        """So that the noise is white."""
        moved = columns - lam * self.lag("lam", columns) if lam else columns
        return sparse.diags_array(np.sqrt(self.weights)) @ moved

    def solve(
        self, name: str, value: float, right: np.ndarray, transposed: bool = False
    ) -> np.ndarray:
        """(I - value * matrix)^-1 right."""
        W = self.matrices[name]
        if W.n <= SMALL:  # not worth loading compiled kernels for
            matrix = sparse.csc_array(sparse.eye_array(W.n) - value * W.sparse)
            return splu(matrix).solve(right, "T" if transposed else "N")
        system = W.curve.filter.at(value)
        return system.solve_transposed(right) if transposed else system.solve(right)


def obstacle(
    design: Design, terms: tuple[type, ...] = (Linear,), several: bool = False
) -> str | None:
    """What, if anything, keeps a design from being such an equation.

    Each part must be of a type that is known to fit, so that a new one is refused. `several`
    accepts filters with more parameters than one.
    """
    response = design.response
    if design.regions is not None:
        return "it has aggregate="
    if not several and (isinstance(design.rows.weights, Estimated) or design.estimated):
        return "its weights are estimated (their method at() fixes them)"
    if not several and isinstance(design.rows, FlowRows):
        return "its rows are flows"
    if response.known_sd is not None:
        return "known_sd= adds noise to a latent field"
    if type(design.family) is not GaussianFamily:
        return f"its family is {design.family.name!r}"
    if design.kind == "none":
        return "kind='none' has no field to observe (for least squares, pass W and kind='iid')"
    if type(design.noise) not in _NOISES:
        return f"kind={design.kind!r} adds noise to a latent field"
    if type(design.rows) not in (Rows, PanelRows, FlowRows):
        return f"{design.rows.link}= adds noise to a latent field"
    if isinstance(design.rows, PanelRows) and design.rows.n_absent:
        return absent_rows(design.rows.n_absent)
    if others := [term.text for term in design.terms if type(term) not in terms]:
        beside = " beside flows or estimated weights" * several
        return f"it has the term {others[0]}{beside}"
    if design.noise.is_unequal:
        return "it has variance="
    if response.censoring is not None:
        return "it has censored responses"
    if not response.known.all() and (design.noise.matrices or design.effects or several):
        return (
            f"the response is missing in {(~response.known).sum()} rows (to leave those areas "
            "out, subset the table and use W.subset(ids))"
        )
    return None


def has_several(design: Design) -> bool:
    return bool(design.estimated) or isinstance(design.rows, FlowRows)


def absent_rows(count: int) -> str:
    return (
        f"it lacks {count:,} rows, which under absent='unobserved' still spill over (if those "
        "areas did not exist in those periods, build it with absent='nonexistent')"
    )


def equation_of(design: Design) -> Equation:
    # Only independent rows can be missing here, and those add nothing to the likelihood.
    response, rows = design.response, design.response.known
    weights = np.ones(len(rows)) if response.case_weights is None else response.case_weights
    columns, names = design.linear.projector[rows], design.linear.coefficients
    free = [j for j, name in enumerate(names) if name not in design.fixed]
    fixed, dynamic = design.fixed_effects, design.dynamic
    return Equation(
        y=(response.y - response.shift)[rows],
        Z=columns[:, free],
        names=[names[j] for j in free],
        known=columns @ np.array([design.fixed.get(name, 0.0) for name in names]),
        weights=weights[rows],
        matrices=design.noise.matrices,
        fixed=dict(design.fixed),
        past={} if dynamic is None else dict(zip(dynamic.names, dynamic.columns.T, strict=True)),
        absorption=None if fixed is None else fixed.absorption,
        random=next((term for term in design.effects if type(term) is Group), None),
    )


def compress(equation: Equation, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Short P and Q where P - lam Q has the cross-products of the weighted, filtered columns."""
    width, has_errors = columns.shape[1], "lam" in equation.matrices
    if has_errors:
        columns = np.hstack([columns, equation.lag("lam", columns)])
    triangle = np.linalg.qr(columns * np.sqrt(equation.weights)[:, None], mode="r")
    return triangle[:, :width], triangle[:, width:] if has_errors else 0 * triangle
