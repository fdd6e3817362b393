"""A factor with many levels is solved sparsely, and oversized input is refused early."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from pymc.model.fgraph import clone_model
from scipy.sparse import csc_array
from scipy.stats import multivariate_normal, ortho_group

import pymc_slm as slm
from pymc_slm.inference.reader import read_model
from pymc_slm.linalg import dummies
from tests.graphs import evaluate

rng = np.random.default_rng(0)
DATA = pd.DataFrame({"g": np.arange(840) % 105, "h": rng.integers(12, size=840)})
DATA["x"] = rng.normal(size=840)
DATA["y"] = rng.poisson(np.exp(2 + 0.3 * DATA["x"] + np.sin(DATA["g"]) / 2 + np.cos(DATA["h"]) / 3))


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ x + C(g)", "poisson"),
        ("y ~ x + C(g) + iid(h)", "poisson"),
        ("y ~ x + I(x**2) + C(g)", "poisson"),
        ("np.sqrt(y) ~ I(x + 2000) + C(g) + iid(h)", "gaussian"),
    ],
)
def test_the_posterior_is_that_of_the_dense_columns(formula, family):
    model = slm.build_model(formula, DATA, family=family)
    assert len(read_model(model).sums) == 1
    options = {"criteria": True, "draws": 250, "random_seed": 0, "progressbar": False}
    sparse, dense = slm.fit(model, **options), slm.fit(rotated(model), **options)
    for name in ("log_marginal_likelihood", "waic", "log_cpo"):
        assert sparse.attrs[name] == pytest.approx(dense.attrs[name], abs=0.02)
    names = ["beta", *(rv.name for rv in model.free_RVs if not rv.ndim)]
    ours, theirs = (slm.summary(each, var_names=names) for each in (sparse, dense))
    gaps = (ours - theirs).abs().div(theirs["sd"], axis=0)[["mean", "sd"]].max(axis=1)
    assert gaps.filter(like="beta").max() < 0.005 and gaps.max(skipna=False) < 0.15


def rotated(model):
    """The same prior, in coordinates of which every one touches every row."""
    raw = model["coefficients_raw"]
    mean, sd = map(evaluate, raw.owner.op.dist_params(raw.owner))
    with (copy := clone_model(model)):
        turn = ortho_group.rvs(len(sd), random_state=0)
        coefficients = mean + (sd[:, None] * turn) @ pm.Normal("z", shape=len(sd))
    return pm.do(copy, {"coefficients_raw": coefficients})


def test_sparse_least_squares():
    X = np.column_stack([np.eye(105)[DATA["g"]], DATA["x"] + 2000])
    root, y = np.sqrt(weights := rng.random(840)), rng.normal(size=840)
    left = y - X @ np.linalg.lstsq(X * root[:, None], y * root)[0]
    assert_allclose(dummies.unexplained(csc_array(X), y, weights), left, atol=1e-8)


def test_a_column_that_the_levels_span_is_named():
    with pytest.raises(ValueError, match=r"beta\[z\] is collinear"):
        slm.build_model("y ~ C(g) + z", DATA.assign(z=DATA["g"] ** 2), family="poisson")


def test_a_mean_taken_by_hand_stays_sparse():
    y = rng.normal(size=300)
    with pm.Model() as model:
        z = pm.Normal("z", shape=300)
        pm.Normal("y", z - z.mean(), 0.5, observed=y)
    assert len(read_model(model).sums) == 1
    covariance = 1.25 * np.eye(300) - 1 / 300
    exact = multivariate_normal(cov=covariance).logpdf(y)
    assert slm.fit(model, draws=5).attrs["log_marginal_likelihood"] == pytest.approx(exact)


def test_separation_is_found_among_many_levels():
    data = DATA.assign(y=DATA["y"] * (DATA["g"] != 7))
    with pytest.warns(slm.SlmWarning, match=r"separation: .*T\.7\]"):
        slm.build_model("y ~ x + C(g)", data, family="poisson")


@pytest.mark.parametrize("right", ["C(a)", "C(b):C(c)", "*".join("abcdefghijklmn")])
def test_too_many_coefficients(right):
    data = pd.DataFrame({name: np.arange(20_000) % 100 for name in "bcdefghijklmny"})
    with pytest.raises(ValueError, match="the limit is 5,000"):
        slm.build_model(f"y ~ {right}", data.assign(a=np.arange(20_000)))


@pytest.mark.parametrize("is_fixed", [False, True])
def test_a_huge_gaussian_process(is_fixed):
    with pm.Model():
        kernel = pm.gp.cov.ExpQuad(1, 0.1 if is_fixed else pm.HalfNormal("length"))
        f = pm.gp.Latent(cov_func=kernel).prior("f", X=rng.random((30_000, 1)))
        pm.Poisson("y", pm.math.exp(f), observed=np.ones(30_000))
        with pytest.raises(slm.UnreadableModel, match="30,000 by 30,000"):
            slm.fit()


@pytest.mark.parametrize(("edge", "message"), [(2e-5, "too many vertices"), (1e-5, "too short")])
def test_a_huge_mesh(edge, message):
    with pytest.raises(ValueError, match=message):
        slm.Mesh(rng.random((50_000, 2)), max_edge=edge)


@pytest.mark.parametrize(("of_mean", "of_variance"), [(15, 16), (16, 15), (16, 16)])
def test_the_mean_or_the_variance_may_have_over_15_coefficients(of_mean, of_variance):
    data = pd.DataFrame(rng.normal(size=(200, 17))).add_prefix("x")
    mean, variance = (" + ".join(data.columns[1 : k + 1]) for k in (of_mean - 1, of_variance))
    model = slm.build_model(f"x0 ~ {mean}", data, variance=f"~ {variance}")
    if min(of_mean, of_variance) > 15:
        with pytest.raises(slm.UnreadableModel):
            read_model(model)
    else:
        assert read_model(model).dimension == 16
