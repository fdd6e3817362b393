"""With a Gaussian response and fixed scales, each term has its dense covariance's evidence."""

from itertools import product

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_slm as slm
from tests.terms import covariances as dense
from tests.terms.covariances import IDS, LINKS, YEARS, W, by_row

DATA = dense.table()
# By its text: a term's name, its other parameter, its column and its covariance.
SPACE = {
    "icar(id)": ("icar_id", {}, "id", dense.icar()),
    "bym2(id)": ("bym2_id", {"phi": 0.3}, "id", dense.bym2(0.3)),
    "leroux(id)": ("leroux_id", {"lam": 0.8}, "id", dense.leroux(0.8)),
    "iid(id)": ("iid_id", {}, "id", np.eye(8)),
}
TIME = {
    "rw1(year)": ("rw1_year", {}, "year", dense.walk(1)),
    "rw2(year)": ("rw2_year", {}, "year", dense.walk(2)),
    "ar1(year)": ("ar1_year", {"rho": -0.6}, "year", dense.ar1(-0.6)),
    "iid(year)": ("iid_year", {}, "year", np.eye(5)),
    "rw1(year, cyclic=True)": ("rw1_year", {}, "year", dense.walk(1, period=6)),
    "rw2(year, cyclic=True, period=8)": ("rw2_year", {}, "year", dense.walk(2, period=8)),
}
TERMS = SPACE | TIME | {"iid(g)": ("iid_g", {}, "g", np.eye(3))}
FORMULAS = [
    *((text,) for text in TERMS if text != "rw2(year)"),
    *product(SPACE, TIME),
    ("rw1(year)", "icar(id)"),
    ("rw2(year)", "iid(g)"),
    ("icar(id)", "iid(g)"),
    ("x", "icar(id)"),
    ("bym2(id)", "x"),
    ("x", "iid(g)"),
    ("x", "rw2(year)"),
    ("x", "icar(id)", "ar1(year)"),
]


def evidence(model):
    return slm.fit(model, draws=2, progressbar=False).attrs["log_marginal_likelihood"]


def expected(covariance, data=DATA):
    return pytest.approx(dense.log_density(data.y, covariance + 0.25 * np.eye(len(data))), abs=1e-7)


@pytest.mark.parametrize("pieces", FORMULAS, ids=":".join)
def test_terms_and_products(pieces):
    name = "_".join(TERMS[piece][0] if piece in TERMS else piece for piece in pieces)
    priors, covariance = {"sigma_noise": 0.5, f"sigma_{name}": 0.7}, 0.49
    for piece in pieces:
        if piece == "x":
            covariance = covariance * np.outer(DATA.x, DATA.x)
        else:
            priors |= {f"{key}_{name}": value for key, value in TERMS[piece][1].items()}
            covariance = covariance * by_row(DATA, *TERMS[piece][2:])
    model = slm.build_model(f"y ~ 0 + {':'.join(pieces)}", DATA, W, "none", priors=priors)
    assert evidence(model) == expected(covariance)


def test_several_terms_on_two_maps_and_two_correlations():
    chain = dense.links_of([(0, 1), (1, 2)], 3)
    context = {"regions": slm.Weights(chain, ids=list("uvw"))}
    formula = "y ~ 1 + icar(id) + rw1(year) + icar(id):rw1(year) + leroux(g, W=regions):leroux(id)"
    priors = {"sigma_icar_id": 1, "sigma_rw1_year": 2, "sigma_icar_id_rw1_year": 3}
    priors |= {"sigma_leroux_g_leroux_id": 1, "sigma_noise": 0.5, "beta": pm.Normal.dist(0, 2)}
    priors |= {"lam1_leroux_g_leroux_id": 0.2, "lam2_leroux_g_leroux_id": 0.9}
    space, time = by_row(DATA, "id", dense.icar()), by_row(DATA, "year", dense.walk(1))
    both = by_row(DATA, "g", dense.leroux(0.2, chain)) * by_row(DATA, "id", dense.leroux(0.9))
    model = slm.build_model(formula, DATA, W, priors=priors, context=context)
    assert evidence(model) == expected(4 + space + 4 * time + 9 * space * time + both)


def test_a_map_with_fewer_areas_than_there_are_periods():
    times = np.arange(12.0) ** 1.2
    data = DATA.assign(year=np.resize(times, len(DATA)))
    priors = {"sigma_noise": 0.5, "sigma_icar_id_rw2_year": 1}
    model = slm.build_model("y ~ 0 + icar(id):rw2(year)", data, W, priors=priors)
    time = by_row(data, "year", dense.walk(2, times), times)
    assert evidence(model) == expected(by_row(data, "id", dense.icar()) * time, data)


STEPS = np.array([0, 1, 2, 4, 5])
DATES = {
    "days": pd.date_range("2020-03-27", periods=6, tz="Europe/Rome")[STEPS],
    "weeks": pd.date_range("2020-01-06", periods=6, freq="W")[STEPS],
    "month ends": pd.date_range("2020-01-31", periods=6, freq="ME")[STEPS],
    "years": pd.date_range("2019-07-01", periods=6, freq="12MS")[STEPS],
    "periods": pd.period_range("2020-11", periods=6, freq="M")[STEPS],
    "date objects": pd.Index(pd.date_range("2020-01-01", periods=6, freq="MS")[STEPS].date),
}


@pytest.mark.parametrize("step", DATES)
def test_dates_count_in_their_usual_step(step):
    data = DATA.assign(t=DATES[step][np.searchsorted(YEARS, DATA.year)])
    priors = {"sigma_noise": 0.5, "sigma_ar1_t": 1, "rho_ar1_t": -0.6, "sigma_rw1_t": 1}
    model = slm.build_model("y ~ 0 + ar1(t) + rw1(t)", data, priors=priors)
    assert evidence(model) == expected(by_row(DATA, "year", dense.ar1(-0.6) + dense.walk(1)))


def test_gaps_that_are_not_whole_steps():
    data, priors = DATA.assign(t=DATA.year * 0.3), {"sigma_noise": 0.5, "sigma_ar1_t": 1}
    model = slm.build_model("y ~ 0 + ar1(t)", data, priors=priors | {"rho_ar1_t": 0.4})
    assert evidence(model) == expected(by_row(DATA, "year", dense.ar1(0.4, 0.3 * YEARS)))
    with pytest.raises(ValueError, match="not whole steps"):
        slm.build_model("y ~ ar1(t)", data, priors={"rho_ar1_t": pm.Uniform.dist(-1, 1)})


def test_terms_beside_a_lag_in_a_panel():
    data = DATA.drop_duplicates(["id", "year"]).query("year > 2002")
    priors = {"rho": 0.4, "sigma": 0.5, "sigma_icar_id_ar1_year": 1, "rho_icar_id_ar1_year": 0.5}
    model = slm.build_model(
        "y ~ 0 + icar(id):ar1(year)", data, W, "slm", id="id", time="year", priors=priors
    )
    lag = by_row(data, "id", W.sparse.toarray()) * by_row(data, "year", np.eye(5))
    inner = by_row(data, "id", dense.icar()) * by_row(data, "year", dense.ar1(0.5))
    spread = np.linalg.inv(np.eye(16) - 0.4 * lag)
    covariance = spread @ (inner + 0.25 * np.eye(16)) @ spread.T
    assert evidence(model) == pytest.approx(dense.log_density(data.y, covariance), abs=1e-7)


def error_covariance(lam):
    spread = np.linalg.inv(np.eye(8) - lam * W.sparse.toarray())
    return spread @ spread.T


BY_HAND = {
    "icar, rw1": (
        lambda: (slm.ICAR.dist(W=W, scale=True), slm.RW1.dist(locations=YEARS, scale=True)),
        np.kron(dense.icar(), dense.walk(1)),
    ),
    "errors, ar1": (
        lambda: (
            slm.SpatialError.dist(lam=0.5, W=W, sigma=2.0),
            slm.AR1.dist(rho=0.7, locations=YEARS),
        ),
        np.kron(4 * error_covariance(0.5), dense.ar1(0.7)),
    ),
    "copies, cycle": (
        lambda: (
            pm.Normal.dist(shape=8),
            slm.RW2.dist(locations=YEARS, scale=True, cyclic=True),
        ),
        np.kron(np.eye(8), dense.walk(2, period=6)),
    ),
    "rw1, generic": (
        lambda: (
            slm.GMRF.dist(structure=dense.laplacian(LINKS) + np.eye(8)),
            slm.GMRF.dist(structure=dense.walk_precision(2, YEARS)),
        ),
        np.kron(dense.leroux(0.5) / 2, np.linalg.pinv(dense.walk_precision(2, YEARS), 1e-11)),
    ),
}


@pytest.mark.parametrize("case", BY_HAND)
def test_products_by_hand(case):
    factors, covariance = BY_HAND[case]
    cell = np.searchsorted(IDS, DATA.id.to_numpy(str)) * 5 + np.searchsorted(YEARS, DATA.year)
    with pm.Model() as model:
        u = slm.Kronecker("u", *factors(), sigma=0.7)
        pm.Normal("y", u[cell], 0.5, observed=DATA.y)
    assert evidence(model) == expected(0.49 * covariance[np.ix_(cell, cell)])
