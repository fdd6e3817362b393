"""Default priors follow the space that the columns span, and say so when they outweigh the data."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_slm as slm
from tests.graphs import contiguity

N = 200
W = slm.Weights(contiguity(N))
QUIET = {"draws": 100, "random_seed": 0, "progressbar": False}
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def table():
    rng = np.random.default_rng(0)
    x, year = rng.normal(size=N), rng.integers(1990, 2021, N).astype(float)
    east, north = 5e5 + rng.uniform(0, 2e4, N), 5.2e6 + rng.uniform(0, 2e4, N)
    signal = x - 0.01 * (year - 2005) ** 2 + 0.05 * x * (year - 2005)
    y = np.linalg.solve(np.eye(N) - 0.4 * W.sparse.toarray(), signal + rng.normal(0, 0.5, N))
    return pd.DataFrame(
        {"y": y, "x": x, "year": year, "east": east, "north": north, "g": rng.choice([*"abc"], N)}
    ).assign(size=rng.lognormal(8, 0.3, N), count=rng.poisson(np.exp(1 + signal / 3)))


DATA = table()
MOVED = DATA.assign(
    x=3 * DATA.x + 40,
    year=(DATA.year - 2005) / 10,
    east=DATA.east / 1e3 - 510,
    north=DATA.north / 1e3 - 5210,
    size=DATA["size"] / 3000,
)


def square(values):
    return values * values


def fit(formula, data, *arguments, **options):
    model = slm.build_model(formula, data, W, *arguments, **options)
    # A grid's points, unlike those of the default rule, do not depend on rounding.
    return slm.fit(model, integration="grid", **QUIET), model


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + year + I(year**2)", {}),
        ("y ~ I(year**3) + I(year**2) + year", {"kind": "sem"}),
        ("y ~ x * year + square(year)", {"kind": "sdm"}),
        ("y ~ east * north + I(east**2) + I(north**2)", {}),
        ("y ~ poly(year, 2, raw=True)", {}),
        ("y ~ g * year", {"kind": "sdem"}),
        ("y ~ 0 + g + g:year + x", {}),
        ("y ~ log(size) * x + I(log(size)**2)", {}),
        ("y ~ x * year", {"priors": {"beta[Intercept]": pm.Flat.dist()}}),
        ("count ~ x * year + I(year**2)", {"kind": "sem", "family": "poisson"}),
    ],
)
def test_origins_and_units_change_neither_the_fit_nor_the_evidence(formula, options):
    first, second = (fit(formula, data, **options)[0] for data in (DATA, MOVED))
    evidence = [result.attrs["log_marginal_likelihood"] for result in (first, second)]
    assert evidence[0] == pytest.approx(evidence[1], abs=1e-3)
    tables = [slm.summary(result, var_names="sigma") for result in (first, second)]
    assert_allclose(*tables, rtol=0, atol=1e-3 * tables[0]["sd"].item())


def test_an_uncentred_square_is_estimated_as_by_maximum_likelihood():
    result, model = fit("y ~ x * year + I(year**2)", DATA)
    found, exact = slm.summary(result), slm.maximum_likelihood(model).table
    for row in ("beta[I(year ** 2)]", "beta[x:year]", "beta[year]"):
        assert abs(found.loc[row, "mean"] - exact.estimate[row]) < 0.05 * exact.se[row]


def test_selection_scores_each_model_as_its_own_formula():
    selection = slm.select_variables("y ~ x * year + I(year**2) + I(year**3)", DATA, W)
    assert len(selection.models) == 20
    for _, row in selection.models.iloc[::3].iterrows():
        terms = " + ".join(term for term in selection.inclusion.index if row[term]) or "1"
        alone = fit(f"y ~ {terms}", DATA)[0].attrs["log_marginal_likelihood"]
        assert row["log_marginal_likelihood"] == pytest.approx(alone, abs=2e-3)


def test_a_prior_that_outweighs_the_data_warns():
    data = DATA.assign(year2=DATA.year**2)
    with pytest.warns(UserWarning, match=r"default priors of .*beta\[year2\].* outweigh"):
        fit("y ~ x + year + year2", data)
    fit("y ~ x + year + year2", data, priors={"beta": pm.Normal.dist(0, 1e5)})


def test_a_default_scale_that_pulls_the_posterior_warns():
    rng = np.random.default_rng(1)
    data = DATA.assign(group=np.arange(N) % 10)
    data["count"] = rng.poisson(np.exp(10 + np.linspace(-9, 9, 10))[data.group])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit("count ~ iid(group)", data, "iid", "poisson", latent_noise=False)
    assert any("default priors of 'sigma_iid_group'" in str(each.message) for each in caught)
