"""Impacts of a model that was written by hand, on the scale of its response.

The parts of its matrix of `effects` are found by running the model's own expressions.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors
from scipy import sparse

from pymc_slm.analysis.by_hand.means import mean_of, unsized
from pymc_slm.analysis.by_hand.written import Values, Written, WrittenField
from pymc_slm.analysis.impacts.channels import plain_channels
from pymc_slm.analysis.impacts.effects import Effects, Rates, impacts_of
from pymc_slm.analysis.joint import Multiplier, Regression, blocks, multiplier_of
from pymc_slm.analysis.summaries.tails import existing_moments, pole_index
from pymc_slm.model.distributions.graphs import parents_of
from pymc_slm.model.distributions.variable import FieldRV
from pymc_slm.model.terms import Rows
from pymc_slm.results import with_impacts
from pymc_slm.weights import Weights
from pymc_slm.weights.estimated import Estimated

# The trapezoid rule for a standard normal. It integrates a probit under an sd of 5 to 0.1%.
_SCORES = np.linspace(-7.5, 9, 56)
_WEIGHTS = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()
# A covariate is differenced over this share of its sd, which leaves an error of about its square.
_STEP, _TOLERANCE = 1e-4, 1e-5
# A probe that equalled a simulated covariate would prove nothing, so its seed is no usual one.
_SEED = 7_340_219_883
_LINK = 'For impacts on the linear predictor, pass beta= and scale="link".'
type _Slopes = list[np.ndarray]  # b and g of `Rates`, and perhaps c


class _Covariate(NamedTuple):
    name: str
    data: Variable
    column: tuple[int, ...]

    @property
    def cells(self) -> tuple[slice | int, ...]:
        return slice(None), *self.column


class WrittenImpacts:
    def __init__(self, written: Written, scale: str) -> None:
        if len(written.responses) != 1:
            raise ValueError(f"The model has several responses. {_LINK}")
        written.refuse_potentials("impacts would spill over")
        ((name, dist),) = written.responses.items()
        self.written, self.scale, self.is_seen = written, scale, isinstance(dist.owner.op, FieldRV)
        self._mean = None if self.is_seen else mean_of(name, unsized(dist))
        self._parents = set() if self._mean is None else written.inputs_of([self._mean])
        self._evaluate = None if self._mean is None else written.evaluator(self._mean)
        self.field = self._the_field([dist] if self.is_seen else None)
        self.n = self.field.field.n if self.is_seen and self.field else self._at_first({}).size
        self._probe = np.random.default_rng(_SEED).standard_normal(self.n)
        if self.field is not None and not self.is_seen:
            self._check_pointwise(self.field)

    def _at_first(self, instead: Values) -> np.ndarray:
        assert self._evaluate is not None
        return self._evaluate(self.written.draws[:1], self.written.fitted, instead)[0]

    def _the_field(self, fields: list[Variable] | None) -> WrittenField | None:
        """That whose noise is integrated out. Other latent values keep their draws, as terms do."""
        if fields is None:
            free, n = self.written.model.free_RVs, self._at_first({}).size
            fields = [v for v in free if v in self._parents and isinstance(v.owner.op, FieldRV)]
            lags = [v for v in fields if "rho" in v.owner.op.field.filters]
            if len(lags) > 1:
                raise ValueError(f"The model has several spatial lags. {_LINK}")
            fields = lags or [v for v in fields if v.owner.op.field.n == n]
        return WrittenField(self.written, fields[0]) if len(fields) == 1 else None

    def _check_pointwise(self, field: WrittenField) -> None:
        values, before = self.written.stored(field.variable)[:1], self._at_first({})
        masks = np.random.default_rng(0).random((12, field.field.n)) < 0.5
        for mask in masks:
            after = self._at_first({field.variable: values + 0.1 * mask})
            if after.shape != mask.shape or not np.allclose(after[~mask], before[~mask], 1e-12, 0):
                raise ValueError(f"The rows of the response are not the field's areas. {_LINK}")

    def _expected(self, draws: np.ndarray, data: Values, weights: np.ndarray) -> np.ndarray:
        """The weighted sum of the response's mean over the field's noise, whose mean is held."""
        assert self._evaluate is not None
        if (field := self.field) is None:
            return self._evaluate(draws, data, {}).reshape(len(draws), -1)
        centre = field.spread(draws, field.mu(draws, self.written.fitted, {}))
        sd = np.sqrt(field.noise.variances(draws))
        pairs = zip(_SCORES, weights, strict=True)
        means = (
            w * self._evaluate(draws, data, {field.variable: centre + sd * z}) for z, w in pairs
        )
        return sum(means, np.zeros(()))

    def _link(self, draws: np.ndarray) -> np.ndarray:
        if self.field is None or self.is_seen or self.scale == "link":
            return np.ones((1, 1))
        # By Stein's lemma, E g'(m + sd z) = E z g(m + sd z) / sd.
        total = self._expected(draws, self.written.fitted, _WEIGHTS * _SCORES)
        return total / np.sqrt(self.field.noise.variances(draws))

    @cached_property
    def _weights(self) -> Weights | None:
        filters = {} if self.field is None else self.field.field.filters
        return filters.get("rho", next(iter(filters.values()), None))

    def of_coefficients(self, regression: Regression, names: Sequence[str]) -> xr.DataTree:
        """Given the coefficients of X and WX in the field's mean input."""
        model, field = self.written.model, self.field
        sources = set(parents_of([model[name] for name in names], model.free_RVs))
        if field is None or not sources <= set(ancestors([field.arguments.mu], model.free_RVs)):
            raise ValueError(
                "These coefficients are not in the mu of a field, so their way to the response is "
                f"unknown. Wrap the covariates in pm.Data and name them with wrt=. {_LINK}"
            )
        channels = plain_channels(regression)
        strengths, lagged = channels.strengths(regression), channels.lagged

        def slopes(draws: np.ndarray, term: int) -> _Slopes:
            return [strengths[draws, :, term] @ kept[:, None] for kept in (~lagged, lagged)]

        return self._attached(list(channels.terms), slopes, regression.rows.W)

    def of_data(self, names: Sequence[str], W: Weights | None) -> xr.DataTree:
        """Given the names of `pm.Data`, or the labels of its columns."""
        W = W or self._weights
        covariates = [each for name in names for each in self._covariates(name)]
        for each in covariates:
            self._refuse_stored_lag(each, W)
        names = [each.name for each in covariates]
        return self._attached(names, lambda draws, k: self._slopes(covariates[k], draws, W), W)

    def _covariates(self, name: str) -> list[_Covariate]:
        model, found = self.written.model, []
        for data, values in self.written.fitted.items():
            if not data.dtype.startswith("float") or np.shape(values)[:1] != (self.n,):
                continue
            if data.ndim == 1 and data.name == name:
                found.append(_Covariate(name, data, ()))
            elif data.ndim == 2:
                dim = (model.named_vars_to_dims.get(data.name) or (None, None))[1]
                count = values.shape[1]
                labels = model.coords.get(dim) or [f"{data.name}[{k}]" for k in range(count)]
                found += [
                    _Covariate(str(label), data, (k,))
                    for k, label in enumerate(labels)
                    if name == str(label) or (name == data.name and np.ptp(values[:, k]) > 0)
                ]
        if not found:
            floats = (v.name for v in self.written.fitted if v.dtype.startswith("float"))
            known = ", ".join(floats) or "it has none"
            raise ValueError(
                f"wrt must name pm.Data that holds floats for each of the {self.n} rows, or a "
                f"labelled column of it ({known}), not {name!r}. Cast whole numbers to float, "
                "or pass beta=."
            )
        return found

    def _refuse_stored_lag(self, covariate: _Covariate, W: Weights | None) -> None:
        if W is None or W.n != self.n:
            return
        lag = W.sparse @ self.written.fitted[covariate.data][covariate.cells]
        above = ancestors(list(self.written.responses.values()))
        arrays = [
            *self.written.fitted.values(),
            *(v.data for v in above if isinstance(v, Constant)),
        ]
        for array in (a for a in arrays if isinstance(a, np.ndarray) and a.shape[:1] == (self.n,)):
            if (
                np.isclose(array.reshape(self.n, -1).T, lag, 1e-6, 1e-9 * lag.std())
                .all(axis=1)
                .any()
            ):
                raise ValueError(
                    f"The lag of {covariate.name!r} was computed outside the model, so it would "
                    "not follow a change. Write W.lag of the pm.Data, or pass beta= and gamma=."
                )

    def _slopes(self, covariate: _Covariate, draws: np.ndarray, W: Weights | None) -> _Slopes:
        fitted, field, v = self.written.fitted, self.field, self._probe
        step = _STEP * (fitted[covariate.data][covariate.cells].std() or 1.0)

        def along(
            function: Callable[[Values], np.ndarray], direction: np.ndarray | float
        ) -> np.ndarray:
            change = np.zeros(fitted[covariate.data].shape)
            change[covariate.cells] = step * direction
            ends = (
                {**fitted, covariate.data: fitted[covariate.data] + s * change} for s in (1, -1)
            )
            return np.subtract(*map(function, ends)) / (2 * step)

        own = lagged = outside = np.zeros((1, 1))
        if field is not None:
            own, probed = (along(lambda data: field.mu(draws, data, {}), d) for d in (1.0, v))
            rest, sums = probed - own * v, np.zeros(self.n)
            if W is not None:
                lag, both = self._multiplier(W).lag, np.ones((len(draws), self.n))
                sums = lag(draws, both)
                pattern = lag(draws, both * v) - sums * v
                lagged = ((rest * pattern).sum(axis=1) / (pattern**2).sum(axis=1))[:, None]
                rest = rest - lagged * pattern
            _refuse_unless_small(rest, probed, covariate.name)
            own = own - lagged * sums
        if covariate.data in self._parents:
            if self.scale == "link":
                raise ValueError(f"Only the response's scale is known for wrt= here. {_LINK}")
            outside = along(lambda data: self._expected(draws, data, _WEIGHTS), 1.0)
            probed = along(lambda data: self._expected(draws[:2], data, _WEIGHTS), v)
            _refuse_unless_small(probed - outside[:2] * v, probed, covariate.name)
        self._refuse_other_paths(covariate)
        return [own, lagged, outside]

    def _refuse_other_paths(self, covariate: _Covariate) -> None:
        written, field = self.written, self.field
        inputs = [
            i
            for rv in written.model.free_RVs
            for i in rv.owner.inputs
            if field is None or rv is not field.variable
        ]
        if field is not None:
            inputs += [field.arguments.sigma, *field.arguments.shape]
        if covariate.data in written.inputs_of(inputs):
            raise ValueError(
                f"{covariate.name!r} is in the prior of a latent variable, or in a field's scale, "
                f"where its impact is not followed. Move it to the mean of the response. {_LINK}"
            )

    def _multiplier(self, W: Weights) -> Multiplier:
        """One that lags by W, which if it is estimated is that of the field."""
        settings, field = None, self.field
        if field is not None and isinstance(W, Estimated):
            settings = next(field.settings(n) for n, own in field.field.filters.items() if own == W)
        return multiplier_of(Rows.of(W), None, len(self.written.draws), settings)

    def _attached(
        self, terms: list[str], slopes: Callable[[np.ndarray, int], _Slopes], W: Weights | None
    ) -> xr.DataTree:
        count, multiplier = len(self.written.draws), self.field and self.field.multiplier
        lag = W if W is not None and W.n == self.n else Weights(sparse.csr_array((self.n,) * 2))
        multiplier = multiplier or self._multiplier(lag)
        S = Effects(multiplier, None if lag == multiplier.rows.W else lag.sparse)
        means = np.zeros((2, count, len(terms)))
        for draws in blocks(self.written.draws, self.n, multiplier.rho):
            link = self._link(draws)
            for k in range(len(terms)):
                at = Rates(draws, link, *slopes(draws, k))
                means[:, draws, k] = np.mean([S.diagonal(at), S.row_sums(at)], axis=2)
        pole = pole_index(multiplier, abs(means[1])) if multiplier.spreads else 0.0
        found = impacts_of(*means)
        moments = {name: existing_moments(values, pole) for name, values in found.items()}
        return with_impacts(self.written.result, terms, found, None, moments)


def _refuse_unless_small(rest: np.ndarray, whole: np.ndarray, name: str) -> None:
    if not (np.abs(rest).max(axis=1) <= _TOLERANCE * np.abs(whole).max(axis=1) + 1e-9).all():
        raise ValueError(
            f"One row's {name!r} reaches other rows other than as W @ {name} in a field's mu, as "
            "when it is centred inside the model. Pass beta= and gamma= instead of wrt=."
        )
