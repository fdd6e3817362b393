"""A formula model at the draws of its fit: the predictor and its parts, a few draws at a time."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Self

import numpy as np
import pymc as pm
import xarray as xr

from pymc_slm.analysis.joint.draws import blocks, draws_of, sample_shape
from pymc_slm.analysis.joint.matching import check_fit_of
from pymc_slm.analysis.joint.multiplier import Multiplier, OfFlows, multiplier_for, multiplier_of
from pymc_slm.analysis.joint.noise import Noise
from pymc_slm.analysis.joint.outcome import Outcome
from pymc_slm.analysis.joint.redraw import redrawn
from pymc_slm.analysis.joint.regression import Regression
from pymc_slm.analysis.joint.sums import EVERY, Some, Sums
from pymc_slm.analysis.joint.unequal_noise import noises_of
from pymc_slm.analysis.sandwich import follow
from pymc_slm.model.design import Design, design_of
from pymc_slm.model.families import Given, Response
from pymc_slm.model.families.two_part import ZERO_EFFECTS
from pymc_slm.model.terms import Random, Rows, Term
from pymc_slm.model.terms.areal import FIELD
from pymc_slm.model.terms.flows import FlowError
from pymc_slm.results import marginal_of


class Joint:
    """Arrays are (draws, rows), and `draws` are positions among the result's.

    eta excludes the offset. Where the field is itself the response, it is that less the offset.
    """

    def __init__(self, result: xr.DataTree, design: Design, picks: Some = EVERY) -> None:
        self.result, self.design, self._picks = result, design, picks
        self.draws = np.arange(np.arange(np.prod(sample_shape(result)))[picks].size)
        self._stored: dict[str, np.ndarray] = {}
        self.values = {
            name: np.full(len(self.draws), design.fixed[name])
            if name in design.fixed
            else draws_of(result, name)[picks]
            for name in (*design.parameters, *design.family.curves)
        }
        self.multiplier = multiplier_for(design, self.values, len(self.draws))
        self.is_response = design.sees_field and design.family.is_linear
        # Whether the fit holds the responses that are missing.
        self.imputes = self.is_response or bool(
            design.response.censoring and design.family.is_linear
        )

    @classmethod
    def of(cls, result: xr.DataTree, model: pm.Model) -> Self:
        """For a result and a model that the user gave."""
        check_fit_of(result, design := design_of(model))
        return cls(result, design)

    @cached_property
    def zeros(self) -> "Joint | None":
        """Its eta is the sum of the random terms of zero=, if there are any."""
        design = self.design
        return Joint(self.result, design.zeros, self._picks) if design.zero_effects else None

    def blocks(self, draws: np.ndarray, width: int = 0) -> Iterator[np.ndarray]:
        """These draws a few at a time, in the order that suits the multiplier."""
        rows = self.design.rows
        return blocks(draws, max(width, len(rows), rows.n_areas), self.multiplier.rho)

    def stored(self, name: str) -> np.ndarray:
        if name in self.values:
            return self.values[name]
        if name not in self._stored:
            self._stored[name] = draws_of(self.result, name)[self._picks]
        return self._stored[name]

    def values_of(self, term: Term, draws: np.ndarray) -> np.ndarray:
        if term.text == FIELD and self.design.rows.are_areas:  # whose variable holds the mean too
            return self.eta(draws) - self.mean(draws)
        parts = [self.stored(name)[draws].reshape(len(draws), -1) for name in term.variables]
        return term.combined(np.hstack([np.empty((len(draws), 0)), *parts]))

    @cached_property
    def regression(self) -> Regression:
        linear = self.design.linear
        coefficients = self.values_of(linear, self.draws)
        return Regression(
            self.result, linear.names, linear.lag_names, coefficients, self.multiplier
        )

    def sum_of(self, terms: Sequence[Term]) -> Sums:
        values = [partial(self.values_of, term) for term in terms]
        return Sums(len(self.design.rows), values, [term.compact for term in terms])

    @cached_property
    def mean(self) -> Sums:
        """The sum of all the terms, which is inside the filter of a lag model."""
        return self.sum_of(self.design.terms)

    @cached_property
    def _with_field(self) -> Sums:
        return self.sum_of([*self.design.terms, self.design.noise]) if self.noise else self.mean

    @cached_property
    def noise(self) -> list[Noise]:
        return noises_of(self.design.noise, self.values)

    def errors(self, design: Design) -> Multiplier:
        """(I - lam M)^-1, on the map of this design."""
        if isinstance(design.noise, FlowError):
            return OfFlows(design.rows, design.noise.stage, self.values)
        M = design.noise.matrices.get("lam")
        rows = design.rows if M is None else Rows.of(M)
        settings = None if M is None else self.values.get(design.rows.key_of(M))
        return multiplier_of(rows, self.values.get("lam"), len(self.draws), settings)

    def noise_variance(self, draws: np.ndarray) -> np.ndarray | float:
        """The variance of eta given the terms and the parameters."""
        if not self.noise:
            return 0.0
        total = sum(
            (part.variances(draws) for part in self.noise[1:]), self.noise[0].variances(draws)
        )
        return total if self.design.rows.are_areas else total[:, self.design.rows.area]

    def y(self, draws: np.ndarray, rows: Some = EVERY) -> np.ndarray:
        """The response, with its draws where it was imputed, and else NaN where it is missing."""
        y = np.tile(self.design.response.y[rows], (len(draws), 1))
        if self.imputes and (unknown := np.isnan(y[0])).any():
            own = self.among_unknown[rows][unknown]
            y[:, unknown] = self.stored("y_unobserved")[draws[:, None], own]
        return y

    @cached_property
    def among_unknown(self) -> np.ndarray:
        """Each row's position among those with no response."""
        return np.cumsum(~self.design.response.known) - 1

    def completed_y(
        self, draws: np.ndarray, rows: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """The same, with any other censored values drawn within their limits."""
        y, response = self.y(draws, rows), self.design.response.take(rows)
        if not self.imputes and len(own := np.flatnonzero(response.limited)):
            outcome = self.outcome(draws, response.take(own), self.eta(draws, rows[own]))
            y[:, own] = outcome.draw_within(rng)
        return y

    def eta(self, draws: np.ndarray, rows: Some = EVERY) -> np.ndarray:
        if self.is_response:
            offset = self.design.response.offset
            return self.y(draws, rows) - (0.0 if offset is None else offset[rows])
        if not (self.noise and self.design.rows.are_areas):
            return self._with_field(draws, rows)
        stored = self.stored("eta")
        return (stored[draws] if rows is EVERY else stored[draws[:, None], rows]).astype(float)

    @property
    def has_eta(self) -> bool:
        """False if the field was too large for its draws to be stored."""
        name = "eta" if self.design.rows.are_areas else "field"
        return self.is_response or not self.noise or name in self.result["posterior"].variables

    @cached_property
    def variables(self) -> list[str]:
        """The names of all that is read from the result."""
        design = self.design
        names = [*self.values, *(name for term in design.terms for name in term.variables)]
        for term in (term for term in design.terms if isinstance(term, Random)):
            names += [term.name + part.suffix for part in term.components(self.values)[:-1]]
        if self.imputes and not design.response.known.all():
            names.append("y_unobserved")
        if self.noise and not self.is_response:
            names.append("eta" if design.rows.are_areas else "field")
            names += [f"field{part.suffix}" for part in self.noise[:-1]]
        return names + (self.zeros.variables if self.zeros else [])

    def lacking(self, names: Sequence[str] | None = None) -> int:
        """How many values of these variables, or of all that are read, have kept no draws."""
        absent = set(self.variables if names is None else names)
        absent -= set(self.result["posterior"].variables)
        found = (marginal_of(self.result, name, "posterior") for name in absent)
        return sum(len(marginal) for marginal in found if marginal is not None)

    def redrawn(
        self, model: pm.Model, count: int, rng: np.random.Generator, is_brief: bool = False
    ) -> Self:
        """With about `count` new draws in place of the result's, which lack nothing."""
        return self.with_draws(redrawn(self.result, model, self.variables, count, rng, is_brief))

    def with_draws(self, anew: xr.DataTree) -> Self:
        new = type(self)(follow(self.result, self.design, anew), self.design)
        # Means then lose their sampling error, but a shift would take sums of cells off their data.
        if self.design.kind == "none" and not self.imputes and self.design.regions is None:
            for name in set(self.variables) - set(self.values):
                if (marginal := marginal_of(self.result, name, "posterior")) is not None:
                    values = new.stored(name)
                    values += marginal.mean.reshape(values.shape[1:]) - values.mean(axis=0)
        return new

    def innovations(self, draws: np.ndarray) -> np.ndarray:
        """(I - lam M)((I - rho W) x - mean) in each area, for a field that has them."""
        (noise,) = self.noise
        if self.design.rows.are_areas:
            return noise.residual(draws, self.eta(draws), self.mean(draws))
        return noise.residual(draws, self.stored("field")[draws], np.zeros(()))

    def outcome(
        self,
        draws: np.ndarray,
        response: Response,
        eta: np.ndarray,
        sd: np.ndarray | float = 0.0,
        zeros: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None,
    ) -> Outcome:
        """y given eta, in the rows of `response`. `sd` is that of a field which is observed.

        `zeros` gives the sum of the random terms of zero=, in a table other than the fitted one.
        """
        values = {name: values[draws, None] for name, values in self.values.items()}
        if self.zeros and response.zero:
            values[ZERO_EFFECTS] = (zeros or self.zeros.eta)(draws, response.zero.rows)
        shifted = eta if response.offset is None else eta + response.offset
        return Outcome(self.design.family, Given(shifted, response, values, sd))
