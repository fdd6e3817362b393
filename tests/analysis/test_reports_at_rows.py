"""Draws, weights, baselines and terms left out, against the draws themselves and quadrature."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_slm as slm
from tests.analysis.dense import (
    N,
    build,
    covariance,
    expected,
    five_numbers,
    latent_mean,
    made_up,
    one_draw,
    table,
    weights,
)

QUIET = {"random_seed": 0, "progressbar": False, "draws": 100}
RNG = np.random.default_rng(3)
DATA = pd.DataFrame({"x": RNG.normal(size=240), "g": np.arange(240) % 20, "t": np.arange(240) % 8})
ETA = 0.5 * DATA.x + RNG.normal(0, 0.9, 20)[DATA.g] + np.sin(DATA.t)
DATA = DATA.assign(
    E=RNG.uniform(1, 3, 240),
    y=ETA + RNG.normal(0, 0.4, 240),
    flag=RNG.binomial(1, special.expit(ETA)),
)
DATA["count"] = RNG.poisson(DATA.E * np.exp(ETA))
NEW = pd.DataFrame({"x": [-1.0, 0, 1, 2], "side": [*"abab"], "people": [1.0, 3, 2, 5]}, [*"pqrs"])


def flat(draws):
    return np.asarray(draws).reshape(-1, *draws.shape[2:])


def stored(result, *names):
    return [flat(result["posterior"][name]) for name in names]


def line(result, x):
    (beta,) = stored(result, "beta")
    return beta[:, :1] + beta[:, 1:2] * np.asarray(x)


@pytest.fixture(scope="module")
def fits():
    def fit(formula, family, **options):
        return slm.fit(slm.build_model(formula, DATA, family=family, **options), **QUIET)

    return {
        "gaussian": fit("y ~ x + iid(g) + rw1(t)", "gaussian"),
        "logit": fit("flag ~ x + iid(g)", "logit"),
        "poisson": fit("count ~ x + iid(g) + x:iid(t)", "poisson", offset="log(E)"),
    }


def test_draws_are_the_posteriors_own_in_its_order(fits):
    result, rows = fits["logit"], NEW.assign(g=[0, 5, 5, 7])
    found = slm.predict(result, data=rows, what="mean", summary=False)
    assert found.dims == ("chain", "draw", "row") and list(found.row) == list(NEW.index)
    exact = special.expit(line(result, NEW.x) + stored(result, "iid_g")[0][:, rows.g])
    assert_allclose(flat(found), exact)
    few = slm.relative_risk(result, data=rows, summary=False, draws=42)
    assert few.shape == (4, 10, 4)
    assert_allclose(few, found.sel(draw=few.draw))
    assert_allclose(slm.predict(result, data=rows, what="mean"), five_numbers(exact))
    above = slm.exceedance(result, threshold=0.5, data=rows, summary=False)
    assert_allclose(above.mean(["chain", "draw"]), slm.exceedance(result, 0.5, rows))


def test_a_new_level_is_one_value_in_all_its_rows_however_long_the_table(fits):
    rows = pd.DataFrame({"x": np.zeros(3000), "g": 100 + np.arange(3000) % 2})
    found = flat(slm.predict(fits["logit"], data=rows, what="mean", summary=False))
    assert (found[:, ::2] == found[:, :1]).all() and (found[:, 0] != found[:, 1]).all()
    total = slm.totals(fits["logit"], "g", rows, summary=False)
    assert_allclose(flat(total), 1500 * found[:, :2])


def test_terms_are_excluded_or_integrated_out_without_their_columns(fits):
    result = fits["logit"]
    eta, (sigma,) = line(result, NEW.x), stored(result, "sigma_iid_g")
    found = slm.relative_risk(result, data=NEW, exclude="iid(g)", summary=False)
    assert_allclose(flat(found), special.expit(eta))
    exact = np.array(
        [expected("logit", m, s * np.ones(4)) for m, s in zip(eta, sigma, strict=True)]
    )
    found = slm.predict(result, data=NEW, what="mean", marginalise="iid_g", summary=False)
    assert_allclose(flat(found), exact, atol=2e-6)
    found = slm.totals(result, "side", NEW, what="risk", weights="people", marginalise="iid(g)")
    shares = np.array([[1 / 3, 0], [0, 3 / 8], [2 / 3, 0], [0, 5 / 8]])
    assert_allclose(found, five_numbers(exact @ shares), atol=2e-6)
    found = slm.relative_risk(result, data=NEW[["side"]], exclude=["x", "iid(g)"], summary=False)
    assert_allclose(flat(found), special.expit(line(result, np.zeros(4))))


def test_a_varying_coefficient_is_integrated_out_with_its_covariate(fits):
    result = fits["poisson"]
    a, b = (each[:, None] for each in stored(result, "sigma_iid_g", "sigma_x_iid_t"))
    exact = np.exp(line(result, NEW.x) + (a**2 + b**2 * NEW.x.to_numpy() ** 2) / 2)
    options = {"marginalise": ["iid(g)", "x:iid(t)"], "transform": lambda risk: 1000 * risk}
    found = slm.relative_risk(result, data=NEW, summary=False, **options)
    assert_allclose(flat(found), 1000 * exact, rtol=1e-5)


def test_a_response_holds_the_variance_that_is_integrated_out(fits):
    result = fits["gaussian"]
    found = slm.predict(result, data=NEW, marginalise="iid(g)", exclude="rw1(t)")
    eta, variance = line(result, NEW.x), np.square(stored(result, "sigma_iid_g", "sigma_noise"))
    assert_allclose(found["sd"], np.sqrt(eta.var(axis=0) + variance.sum(axis=0).mean()), rtol=0.1)
    options = {"marginalise": "iid(g)", "exclude": "rw1(t)", "summary": False}
    found = slm.totals(result, data=NEW, weights=NEW.people, transform=np.exp, **options)
    assert_allclose(
        flat(found)[:, 0], np.exp(eta + variance.sum(axis=0)[:, None] / 2) @ NEW.people, 1e-6
    )
    with pytest.raises(ValueError, match="only for a smooth transform"):
        slm.totals(result, transform=lambda y: y > 0)


def test_a_baseline_shares_its_new_levels_and_its_noise(fits):
    result, before = fits["gaussian"], NEW.assign(g=99, t=20)
    beta, sigma = stored(result, "beta", "sigma_rw1_t")
    asked = {"baseline": before, "what": "change", "summary": False}
    found = slm.predict(result, data=before.assign(x=NEW.x + 2), **asked)
    assert_allclose(flat(found), 2 * beta[:, [1] * 4])
    found = slm.totals(result, data=before.assign(x=NEW.x + 2), transform=lambda y: 3 * y, **asked)
    assert_allclose(flat(found)[:, 0], 24 * beta[:, 1])
    # One step of the walk, however far both are from the fitted times.
    step = flat(slm.predict(result, data=before.assign(t=21), **asked))[:, 0] / sigma
    first = flat(
        slm.predict(result, data=before.assign(t=8), **asked | {"baseline": before.assign(t=7)})
    )
    assert step.std() == pytest.approx((first[:, 0] / sigma).std(), rel=0.15)
    with pytest.raises(ValueError, match="same index or ids"):
        slm.predict(result, data=before[::-1], **asked)


def test_risks_against_a_baseline_are_ratios(fits):
    result, before = fits["poisson"], DATA.assign(x=0.0)
    ratio = np.exp(stored(result, "beta")[0][:, 1:])
    asked = {"data": DATA.assign(x=1.0), "baseline": before, "exclude": "x:iid(t)"}
    assert_allclose(slm.relative_risk(result, **asked).iloc[:1], five_numbers(ratio))
    assert_allclose(slm.totals(result, what="risk", **asked), five_numbers(ratio))
    assert_allclose(slm.exceedance(result, 1.6, **asked), (ratio > 1.6).mean())


@pytest.mark.parametrize("family", ["gaussian", "poisson", "threshold_probit"])
@pytest.mark.parametrize("kind", ["sdm", "sac", "bym2", "leroux"])
def test_the_field_of_a_kind_is_integrated_out(kind, family):
    model = build("x + iid(group)", table(), weights("islands"), kind, family)
    (result, draws), design = made_up(model), model.definition
    found = flat(slm.predict(result, model, what="mean", marginalise="field", summary=False))
    is_seen = family == "threshold_probit" and kind in ("sdm", "sac")
    for index in (0, 31, 59):
        p = one_draw(design, draws, index)
        link = "probit" if family == "threshold_probit" and not is_seen else family
        exact = expected(link, latent_mean(design, p), np.sqrt(covariance(design, p).diagonal()))
        assert_allclose(found[index], exact, rtol=2e-4, atol=1e-6)


def test_an_excluded_term_leaves_a_lag_model_through_its_multiplier():
    data, W = table(), weights("knn")
    model = build("x + z + iid(group)", data, W, "sdm")
    (result, draws), design = made_up(model), model.definition
    p = one_draw(design, draws, 7)
    without = latent_mean(design, p | {"iid_group": np.zeros(4)}, design.X * [1, 1, 0])
    asked = {"exclude": ["z", "iid(group)"], "summary": False}
    found = slm.predict(result, model, data[["x"]], **asked)
    assert_allclose(flat(found)[7], data.y - latent_mean(design, p) + without)
    found = slm.totals(result, model, data=data.assign(x=data.x + 1), what="change", **asked)
    assert flat(found)[7, 0] == pytest.approx(N * (p["beta"][1] + p["gamma"][0]) / (1 - p["rho"]))
    with pytest.raises(ValueError, match="under a lag of the response"):
        slm.predict(result, model, marginalise="iid(group)")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"exclude": "iid(h)"}, "no term of the model"),
        ({"marginalise": "rw1(t)"}, "Pass it to exclude="),
        ({"marginalise": "x"}, "Pass it to exclude="),
        ({"marginalise": "iid(g)", "exclude": "iid_g"}, "left out twice"),
        ({"marginalise": "iid(g)", "what": "response"}, "which rows share a level"),
        ({"baseline": DATA}, 'what="change"'),
        ({"weights": DATA.x.where(DATA.x > 0)}, "weights are missing"),
        ({"weights": "x", "what": "risk"}, "negative"),
        ({"by": "g", "weights": DATA.g, "what": "risk"}, "all zero"),
    ],
)
def test_what_has_no_meaning_is_refused(fits, arguments, message):
    with pytest.raises(ValueError, match=message):
        slm.totals(fits["gaussian"], **arguments)


def by_hand(observe):
    with pm.Model() as model:
        x, g = pm.Data("x", DATA.x.to_numpy()), pm.Data("g", DATA.g.to_numpy())
        beta, sigma = pm.Normal("beta", 0, 3, shape=2), pm.HalfNormal("sigma")
        observe(beta[0] + beta[1] * x + pm.Normal("u", 0, sigma, shape=20)[g])
    return slm.fit(model, **QUIET), model


E, COUNT = DATA.E.to_numpy(), DATA["count"].to_numpy()
TRIALS = COUNT + 2
WRITTEN = {
    "exposure": (lambda eta: pm.Poisson("y", E * pm.math.exp(eta), observed=COUNT), np.exp, E),
    "offset": (
        lambda eta: pm.NegativeBinomial("y", pm.math.exp(eta + np.log(E)), 9, observed=COUNT),
        np.exp,
        E,
    ),
    "trials": (
        lambda eta: pm.Binomial("y", TRIALS, logit_p=eta - E, observed=COUNT),
        special.expit,
        TRIALS,
    ),
}


@pytest.mark.parametrize("name", WRITTEN)
def test_a_model_by_hand_has_risks_and_totals(name):
    observe, inverse, exposure = WRITTEN[name]
    result, model = by_hand(observe)
    u, sigma = stored(result, "u", "sigma")
    risks = inverse((eta := line(result, DATA.x)) + u[:, DATA.g])
    assert_allclose(slm.relative_risk(result, model), five_numbers(risks))
    assert_allclose(slm.exceedance(result, model, 0.8), (risks > 0.8).mean(axis=0))
    shares = np.eye(20)[DATA.g] * exposure[:, None]
    found = slm.totals(result, model, "g", what="risk")
    assert_allclose(found, five_numbers(risks @ shares / shares.sum(axis=0)))
    assert_allclose(slm.relative_risk(result, model, exclude="u"), five_numbers(inverse(eta)))
    found = flat(slm.relative_risk(result, model, marginalise="u", summary=False, draws=8))
    family = "logit" if name == "trials" else "poisson"
    assert_allclose(found[0], expected(family, eta[0], sigma[0] * np.ones(240)), rtol=1e-5)


def test_a_model_by_hand_is_cross_validated_as_dense_algebra_does_it():
    with pm.Model() as model:
        g = pm.Data("g", DATA.g.to_numpy())
        eta = pm.Normal("level", 0, 2) + pm.Normal("u", 0, 0.9, shape=20)[g]
        pm.Normal("y", eta, 0.8, observed=DATA.y)
    found = slm.cross_validate(slm.fit(model, **QUIET), model, by="g")
    K, own = 4 + 0.81 * np.equal.outer(*[DATA.g.to_numpy()] * 2) + 0.64 * np.eye(240), DATA.g == 3
    gain = np.linalg.solve(K[~own][:, ~own], K[~own][:, own]).T
    sd = np.sqrt(np.diag(K[own][:, own] - gain @ K[~own][:, own]))
    assert_allclose(
        found["log_density"][own], stats.norm.logpdf(DATA.y[own], gain @ DATA.y[~own], sd)
    )


def test_by_hand_an_offset_inside_a_field_and_a_row_with_two_values_are_refused():
    with pm.Model() as model:
        u = pm.Normal("u", 0, 1, shape=20)
        field = pm.Normal("field", np.log(E), 0.3)
        pm.Poisson("y", pm.math.exp(field + u[DATA.g] + u[DATA.t]), observed=COUNT)
    result = slm.fit(model, **QUIET)
    with pytest.raises(ValueError, match="holds an offset"):
        slm.relative_risk(result, model)
    for what in ("mean", "response"):
        with pytest.raises(ValueError, match="hold one value of 'u'"):
            slm.predict(result, model, what=what, marginalise="u")


def test_prevalence_by_district_on_gambia_is_one_call(shared):
    data = pd.read_csv(shared / "data/gambia/gambia.csv")
    result = slm.fit(slm.build_model("pos ~ green + iid(village)", data, family="logit"), **QUIET)
    grid = data.drop_duplicates("village")[["x", "green"]]
    grid = grid.assign(district=pd.qcut(grid.x, 3, labels=False), population=np.arange(65) + 50)
    found = slm.totals(
        result,
        by="district",
        data=grid,
        what="risk",
        weights="population",
        marginalise="iid(village)",
    )
    (sigma,), west = stored(result, "sigma_iid_village"), grid[grid.district == 0]
    pairs = zip(line(result, west.green), sigma, strict=True)
    risks = np.array([expected("logit", m, s + 0 * m) for m, s in pairs])
    exact = five_numbers(risks @ west.population.to_numpy()[:, None] / west.population.sum())
    assert_allclose(found.iloc[:1], exact, atol=2e-6)
