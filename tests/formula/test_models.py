"""Each kind and family against its definition in dense algebra."""

import subprocess
import sys

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from pymc_slm.model.building import build_model
from tests.formula.helpers import N, at_random, filtered_normal, read, ring, table

DATA = table()
W, M = ring(), ring(reach=[3])
DENSE_W, DENSE_M = W.sparse.toarray(), M.sparse.toarray()
X = np.column_stack([np.ones(N), DATA.x, DATA.z])
AUTOREGRESSIVE = {
    "iid": [],
    "slx": ["gamma"],
    "slm": ["rho"],
    "sdm": ["rho", "gamma"],
    "sem": ["lam"],
    "sdem": ["lam", "gamma"],
    "sac": ["rho", "lam"],
    "gns": ["rho", "lam", "gamma"],
}


def field_density(x, at, extra=0.0, errors=DENSE_W, weights=1.0):
    mean = X @ at["beta"] + DENSE_W @ X[:, 1:] @ at.get("gamma", np.zeros(2)) + extra
    rho, lam = at.get("rho", 0.0), at.get("lam", 0.0)
    return filtered_normal(x, mean, at.get("sigma", 1.0), DENSE_W, errors, rho, lam, weights)


@pytest.mark.parametrize("kind", AUTOREGRESSIVE)
def test_gaussian_kinds(kind):
    options = {"M": M} if "lam" in AUTOREGRESSIVE[kind] else {}
    model = build_model("y ~ x + z", DATA, W, kind, offset="o", case_weights="w", **options)
    shown = {name for name in model.named_vars if not name.endswith("_raw")}
    assert shown == {"y", "beta", "sigma", *AUTOREGRESSIVE[kind]}
    at = at_random(model)
    y = (DATA.y - DATA.o).to_numpy()
    assert_allclose(at["logp y"], field_density(y, at, errors=DENSE_M, weights=DATA.w.to_numpy()))


LIKELIHOODS = {
    "poisson": ("count", {}, lambda y, eta, at: stats.poisson.logpmf(y, np.exp(eta))),
    "negative_binomial": (
        "count",
        {},
        lambda y, eta, at: stats.nbinom.logpmf(y, at["alpha"], 1 / (1 + np.exp(eta) / at["alpha"])),
    ),
    "student_t": ("y", {}, lambda y, eta, at: stats.t.logpdf(y, at["nu"], eta, at["sigma_noise"])),
    "logit": ("sick", {}, lambda y, eta, at: stats.bernoulli.logpmf(y, special.expit(eta))),
    "probit": (
        "hits",
        {"trials": "trials"},
        lambda y, eta, at: stats.binom.logpmf(y, DATA.trials, special.ndtr(eta)),
    ),
}


@pytest.mark.parametrize("kind", ["gns", "iid"])
@pytest.mark.parametrize("family", LIKELIHOODS)
def test_families_see_the_field_through_their_link(family, kind):
    response, options, density = LIKELIHOODS[family]
    y = DATA[response].where(DATA.index % 7 != 0)
    model = build_model("r ~ x + z", DATA.assign(r=y), W, kind, family, offset="o", **options)
    assert read(model).fixed == ({"sigma": 1.0} if family == "logit" else {})
    at = at_random(model)
    assert_allclose(at["eta"], at["field"])
    assert_allclose(at["logp field"], field_density(at["field"], at))
    assert_allclose(at["logp y"], density(y, at["eta"] + DATA.o, at)[y.notna()].sum())


def test_a_plain_glm():
    model = build_model(
        "hits ~ x + z", DATA, W, "slx", "logit", trials="trials", latent_noise=False
    )
    assert [rv.name for rv in model.free_RVs] == ["coefficients_raw"]
    at = at_random(model)
    eta = X @ at["beta"] + DENSE_W @ X[:, 1:] @ at["gamma"]
    assert_allclose(at["eta"], eta)
    assert_allclose(
        at["logp y"], stats.binom.logpmf(DATA.hits, DATA.trials, special.expit(eta)).sum()
    )


def prior_part(at):
    return sum(at.get(f"logp {name}", 0) for name in ("coefficients_raw", "rho", "lam", "sigma"))


@pytest.mark.parametrize("kind", ["sdm", "iid"])
@pytest.mark.parametrize("censoring", [None, (12, None)])
def test_missing_and_censored_responses_are_unknowns_of_the_field(kind, censoring):
    y = DATA.y.where(DATA.y < 12)
    model = build_model("y ~ x + z", DATA.assign(y=y), W, kind, censoring=censoring)
    at = at_random(model, y_unobserved=np.full(y.isna().sum(), 13.0))
    assert_allclose(at["logp"] - prior_part(at), field_density(y.fillna(13).to_numpy(), at))
    if censoring:
        limits = model.rvs_to_transforms[model["y_unobserved"]]
        assert set(limits.lower) == {12} and set(limits.upper) == {np.inf}


def test_the_threshold_probit_observes_the_sign_of_field_plus_offset():
    y = DATA.sick.where(DATA.index != 0)
    model = build_model("r ~ x + z", DATA.assign(r=y), W, "slm", "threshold_probit", offset="o")
    field = (0.01 * (2 * y - 1) - DATA.o).fillna(-3).to_numpy(copy=True)
    at = at_random(model, field_unobserved=field)
    assert_allclose(at["logp"] - prior_part(at), field_density(field, at))
    assert_allclose(at["eta"], field)
    limits = model.rvs_to_transforms[model["field_unobserved"]]
    assert_allclose(limits.lower, np.where(y == 1, -DATA.o, -np.inf))
    assert_allclose(limits.upper, np.where(y == 0, -DATA.o, np.inf))


def test_smooths_and_groups_are_inside_the_filter():
    model = build_model("y ~ x + z + rw2(w) + rw1(k) + iid(g)", DATA, W, "slm")
    at = at_random(model)
    extra = at["rw2_w"][DATA.w.rank().astype(int) - 1] + at["rw1_k"][DATA.k - 1993]
    extra = extra + at["iid_g"][DATA.g.map({"a": 0, "b": 1, "c": 2})]
    assert_allclose(at["logp y"], field_density(DATA.y.to_numpy(), at, extra))
    assert model.coords["iid_g_level"] == ("a", "b", "c")
    assert model["sigma_rw2_w"] in model.free_RVs


LINKS = W.links.toarray()
STRUCTURE = np.diag(LINKS.sum(axis=1)) - LINKS


def test_leroux_with_gaussian_noise():
    at = at_random(build_model("y ~ x + z", DATA, W, "leroux", case_weights="w"))
    precision = ((1 - at["lam"]) * np.eye(N) + at["lam"] * STRUCTURE) / at["sigma"] ** 2
    prior = stats.multivariate_normal(X @ at["beta"], np.linalg.inv(precision))
    assert_allclose(at["logp field"], prior.logpdf(at["field"]))
    noise = stats.norm(at["eta"], at["sigma_noise"] / np.sqrt(DATA.w))
    assert_allclose(at["logp y"], noise.logpdf(DATA.y).sum())


@pytest.mark.parametrize(
    "kind, names",
    [("icar", {"sigma"}), ("bym", {"sigma_spatial", "sigma_iid"}), ("bym2", {"sigma", "phi"})],
)
def test_car_kinds(kind, names):
    model = build_model("count ~ x + z", DATA, W, kind, "poisson")
    assert {rv.name for rv in model.free_RVs if rv.ndim == 0} == names
    assert {rv.name for rv in model.free_RVs if rv.ndim == 0} == names
    at = at_random(model)
    assert_allclose(at["logp y"], stats.poisson.logpmf(DATA["count"], np.exp(at["eta"])).sum())


def test_several_rows_to_an_area_and_areas_with_none():
    area = np.random.default_rng(2).integers(0, N - 3, 80)
    houses = table(80).assign(tract=area + 101)
    at = at_random(build_model("y ~ x", houses, W, "sem", area="tract"))
    eta = at["beta"][0] + at["beta"][1] * houses.x + at["field"][area]
    assert_allclose(at["eta"], eta)
    assert_allclose(at["logp y"], stats.norm.logpdf(houses.y, eta, at["sigma_noise"]).sum())
    expected = filtered_normal(
        at["field"], np.zeros(N), at["sigma"], DENSE_W, DENSE_W, 0, at["lam"]
    )
    assert_allclose(at["logp field"], expected)
    with pytest.raises(ValueError, match="have no row"):
        build_model("y ~ x", houses, W, "sdem", area="tract")


def test_grouped_rows_get_the_lag_of_area_means():
    houses = table(2 * N).assign(tract=np.tile(W.ids, 2))
    design = read(build_model("y ~ x", houses, W, "sdem", area="tract"))
    assert_allclose(design.WX[:, 0], np.tile(DENSE_W @ houses.groupby("tract").x.mean(), 2))


def test_car_kinds_refuse_asymmetric_weights():
    one_way = np.roll(np.eye(N), 1, axis=1)
    with pytest.raises(ValueError, match="symmetrize"):
        build_model("y ~ x", DATA, one_way, "icar", id=False)


def test_it_stays_out_of_an_enclosing_model():
    with pm.Model() as outer:
        build_model("y ~ x", DATA, W)
    assert not outer.named_vars


def test_nothing_is_compiled_or_imported_needlessly():
    script = """
import sys, pymc as pm
from pytensor.compile import maker
def refuse(*args, **kwargs): raise AssertionError("compiled")
maker.FunctionMaker.__init__ = refuse
before = set(sys.modules)
from pymc_slm import build_model
from tests.formula.helpers import ring, table
priors = {"beta": pm.Normal.dist(0, tau=1e-4), "tau": pm.Gamma.dist(1, 1)}
build_model("y ~ x + g", table(), ring(), "gns", priors=priors)
assert not {"numba", "scipy.stats", "arviz", "matplotlib"} & (set(sys.modules) - before)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
