"""What an impact is on: eta, the formula's left side, what that is the log of, or log E[y]."""

import ast
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_slm.common import Value, Values, show
from pymc_slm.model.design import Design
from pymc_slm.model.families import Family, GaussianFamily, HurdlePoissonFamily
from pymc_slm.model.families.base import LARGEST_EXPONENT
from pymc_slm.model.families.positive import LogLinked
from pymc_slm.model.formula import syntax

SCALES = ("response", "link", "original", "elasticity")
_LOGS = {"log": 1.0, "log1p": 1.0, "log2": np.log(2), "log10": np.log(10)}


class _Unlogged(GaussianFamily):
    """y where log(y + shift) / unit is normal. Its variance must include all the noise."""

    link = "log"

    def __init__(self, unit: float, shift: float) -> None:
        self._unit, self._shift = unit, shift

    def _shifted(self, m: np.ndarray, variance: Value) -> np.ndarray:
        exponent = self._unit * (m + self._unit * variance / 2)
        return np.exp(np.minimum(exponent, LARGEST_EXPONENT))

    def marginal_mean(self, m: np.ndarray, variance: Value, values: Values) -> np.ndarray:
        return self._shifted(m, variance) - self._shift

    def slope(self, m: np.ndarray, variance: Value, values: Values) -> np.ndarray:
        return self._unit * self._shifted(m, variance)


class _Level(GaussianFamily):
    def marginal_mean(self, m: np.ndarray, variance: Value, values: Values) -> np.ndarray:
        return m


class Scale(NamedTuple):
    """Impacts are on the mean of `family` or its log, and with none are `unit` times eta's."""

    family: Family | None = None
    is_relative: bool = False
    unit: float = 1.0

    @property
    def is_unlogged(self) -> bool:
        return isinstance(self.family, _Unlogged)

    def seen(self, design: Design) -> Design:
        """The design as causes see it, in which `variance=` may move the mean."""
        return replace(design, family=self.family) if self.family and self.is_unlogged else design


def check_scale(name: str) -> None:
    if name not in SCALES:
        raise ValueError(
            f'scale must be "response", "link", "original" or "elasticity", not {name!r}.'
        )


def scale_of(design: Design, name: str, part: str | None = None) -> Scale:
    family, is_relative = design.family, name == "elasticity"
    if part is not None:
        parts = {} if family.has_cutpoints else family.parts(design.response)
        if part not in list(parts) or name == "link":
            remedy = (
                f'Choose from {show(list(parts))}, without scale="link"' if parts else "Omit it"
            )
            raise ValueError(f"family={family.name!r} has no impacts on part={part!r}. {remedy}.")
        return Scale(parts[part], is_relative)
    if not family.has_mean:
        if name == "original":
            raise family.refusal('impacts with scale="original"')
        return Scale()
    log = _logarithm(design, name) if is_relative or name == "original" else None
    if log is None and not is_relative:
        return Scale(None if name == "link" or family.is_linear else family)
    if log is None:
        is_exponential = isinstance(family, LogLinked) and type(family) is not HurdlePoissonFamily
        if is_exponential and not design.sides:
            return Scale()
        family = _Level() if family.is_linear else family
    elif is_relative and not (log[1] or design.sides):
        return Scale(unit=log[0])
    elif family.name != "gaussian" or design.noise.is_robust:
        raise ValueError(
            f"With Student t noise in {design.response.name}, the response itself has no mean, so "
            f'there are no impacts with scale="{name}". Leave it out, for those on the log.'
        )
    else:
        family = _Unlogged(*log)
    if design.spillovers is not None:
        raise ValueError(
            f'Here scale="{name}" needs the mean of every row, which absent rows do not have. Add '
            "them with NaN as the response, or leave scale= out."
        )
    return Scale(family, is_relative)


def _logarithm(design: Design, name: str) -> tuple[float, float] | None:
    """The log of the base, and c, if the left side is log(y + c). None if it is no transform."""
    node = syntax.tree(design.recipe.response)
    while isinstance(node, ast.Call) and _called(node) == "I" and node.args:
        node = node.args[0]
    calls = [each for each in ast.walk(node) if isinstance(each, ast.Call) and _called(each) != "Q"]
    is_log = isinstance(node, ast.Call) and _called(node) in _LOGS and len(node.args) == 1
    if not calls or (design.family.discrete and not is_log):
        return None
    if not (is_log and isinstance(node, ast.Call) and design.family.is_linear):
        raise ValueError(
            f'scale="{name}" needs a left side such as y or, for a Gaussian response, log(y). It '
            f"cannot undo {design.response.name}. Compare predictions with transform= instead."
        )
    inner, shift = node.args[0], float(_called(node) == "log1p")
    if isinstance(inner, ast.BinOp) and isinstance(inner.op, ast.Add):
        ends = (getattr(end, "value", None) for end in (inner.left, inner.right))
        shift += sum(end for end in ends if isinstance(end, int | float))
    return _LOGS[_called(node)], shift


def _called(call: ast.Call) -> str:
    return ast.unparse(call.func).removeprefix("numpy.").removeprefix("np.")
