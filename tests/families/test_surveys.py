"""known_sd= against quadrature over the dense covariance."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, softmax
from scipy.stats import multivariate_normal

import pymc_slm as slm
from tests.families.regions import DENSE, EYE, N, W, fit, table

DATA, rng = table()
DATA["area"], DATA["se"] = np.arange(N), rng.uniform(0.2, 1.0, N)
DATA["y"] = rng.normal(DATA["eta"], DATA["se"])
DATA.loc[[3, 17], ["y", "se"]] = np.nan
KNOWN, X = DATA["y"].notna().to_numpy(), np.column_stack([np.ones(N), DATA["x"]])


def exact(spread):
    """Weights of sigma, and given each the mean and variance of every area's true value."""
    sigmas, y, found = np.linspace(0.005, 3, 300), DATA["y"][KNOWN], []
    for sigma in sigmas:
        prior = spread @ (4 * X @ X.T + sigma**2 * EYE) @ spread.T
        seen = prior[KNOWN][:, KNOWN] + np.diag(DATA["se"][KNOWN] ** 2)
        gain = np.linalg.solve(seen, prior[KNOWN]).T
        level = multivariate_normal(cov=seen).logpdf(y) - sigma**2 / 2
        found.append((level, gain @ y, np.diag(prior - gain @ prior[KNOWN])))
    levels, means, variances = map(np.array, zip(*found, strict=True))
    return sigmas, softmax(levels), means, variances


def survey(kind, **more):
    name, formula = (
        ("sigma_iid_area", "y ~ x + iid(area)") if kind == "none" else ("sigma", "y ~ x")
    )
    priors = {"beta": pm.Normal.dist(0, 2), name: pm.HalfNormal.dist(1)}
    priors |= {"rho": 0.4} if kind == "slm" else {}
    arguments = {"known_sd": "se", "priors": priors} | more
    return name, slm.build_model(formula, DATA, None if kind == "none" else W, kind, **arguments)


@pytest.mark.parametrize("kind", ["none", "iid", "slm"])
def test_true_values_and_their_transform(kind):
    name, model = survey(kind)
    result = fit(model, draws=1000)
    sigmas, weights, means, variances = exact(np.linalg.inv(EYE - 0.4 * (kind == "slm") * DENSE))
    assert slm.summary(result).loc[name, "mean"] == pytest.approx(weights @ sigmas, abs=0.002)
    mean = weights @ means
    sd = np.sqrt(weights @ (variances + (means - mean) ** 2))
    assert_allclose(slm.fitted(result)[["mean", "sd"]], np.column_stack([mean, sd]), atol=0.004)
    points, shares = np.polynomial.hermite_e.hermegauss(20)
    share = weights @ np.average(expit(means + points[:, None, None] * variances**0.5), 0, shares)
    for what in ("response", "mean"):
        found = slm.predict(result, what=what, rows="all", transform=expit)
        assert (abs(found["mean"] - share) < 0.06 * found["sd"]).all()
    assert_allclose(slm.predict(result)["sd"], sd[~KNOWN], rtol=0.05)


def test_it_works_with_the_rest(tmp_path):
    model = survey("none", known_sd=DATA["se"].to_numpy())[1]
    result = fit(model, criteria=True, draws=500)
    slm.save(result, tmp_path / "fit.nc")
    new = DATA[["x", "area"]].iloc[:5]
    assert_allclose(slm.predict(slm.load(tmp_path / "fit.nc"), new), slm.predict(result, new))
    scores = slm.cross_validate(result, by="area")["log_density"]
    assert_allclose(scores, result["criteria"]["y_log_cpo"], atol=0.02)
    pearson = slm.residuals(result, standardised=True)["mean"]
    assert_allclose(pearson, (slm.residuals(result)["mean"] / DATA["se"]).dropna())


@pytest.mark.parametrize(
    ("formula", "arguments", "message"),
    [
        ("y ~ x", {}, "Add iid"),
        ("y ~ iid(area)", {"known_sd": "se * (area != 5)"}, r"1 row \(5\).*NaN"),
        ("y ~ iid(area)", {"family": "poisson"}, "give its logit"),
        ("y ~ iid(area)", {"case_weights": 2}, "case_weights"),
        ("y ~ iid(area)", {"cluster": "area"}, "known_sd"),
    ],
)
def test_refusals(formula, arguments, message):
    with pytest.raises(ValueError, match=message):
        slm.build_model(formula, DATA, **({"known_sd": "se"} | arguments))
