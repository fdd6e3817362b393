"""Each family's moments, draws, slopes and errors, and what formulas make of them."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_slm as slm
from pymc_slm.inference.lgm import Point
from pymc_slm.inference.reader import read_model
from pymc_slm.model.design import design_of
from pymc_slm.model.families import FAMILIES, Given, Response
from tests.families.regions import DENSE, EYE, N, W, draws, fit, table
from validation.accuracy.responses import FAMILIES as NAMES
from validation.accuracy.responses import USUAL, respond

pytestmark = pytest.mark.filterwarnings("ignore:The posterior has no")
VALUES = {name: np.array([[value]]) for name, value in USUAL.items()}
NEW = [name for name in NAMES[:-2] if name != "threshold_ordinal"]
RATINGS = ["poor", "fair", "unused", "good"]


def given(eta, **parts):
    response = Response("y", pd.RangeIndex(eta.shape[1]), np.full(eta.shape[1], np.nan), **parts)
    return Given(eta, response, VALUES)


@pytest.mark.parametrize("name", NEW)
def test_moments_and_draws_match_an_independent_simulation(name):
    family, rng, at = FAMILIES[name], np.random.default_rng(0), given(np.full((1, 40_000), 0.4))
    theirs = np.asarray(respond(name, at.eta[0], rng)[0]["y"], dtype=float)
    if name == "weibull":
        theirs = stats.weibull_min(4, scale=np.exp(0.4)).rvs(40_000, random_state=rng)
    for sample in (theirs, family.draw(at, rng)[0]):
        assert family.mean(at)[0, 0] == pytest.approx(sample.mean(), abs=4 * sample.std() / 200)
        assert family.variance(at)[0, 0] == pytest.approx(sample.var(), rel=0.05)


@pytest.mark.parametrize("name", NEW)
@pytest.mark.parametrize("sd", [0.0, 0.4, 2.5])
def test_slopes_are_those_of_the_mean_over_the_noise(name, sd):
    family, m, z = FAMILIES[name], np.linspace(-3, 2, 6)[None], np.linspace(-9, 12, 421)[:, None]
    weights = stats.norm.pdf(z[:, 0]) * 0.05
    up, down = (weights @ family.mean(given(m + h + sd * z)) for h in (1e-4, -1e-4))
    assert_allclose(family.slope(m, sd**2, VALUES)[0], (up - down) / 2e-4, rtol=2e-3, atol=2e-5)


@pytest.mark.parametrize(
    ("name", "peer"),
    [
        ("poisson", stats.poisson(3)),
        ("negative_binomial", stats.nbinom(4, 4 / 7)),
        ("weibull", stats.weibull_min(4, scale=3)),
    ],
)
@pytest.mark.parametrize("limits", [(1, 4), (4, np.inf), (-np.inf, 2)])
def test_censored_values_are_drawn_within_their_limits(name, peer, limits):
    at = given(np.full((8000, 1), np.log(3)), censoring=tuple(np.array([x * 1.0]) for x in limits))
    found = FAMILIES[name].draw_within(at, np.random.default_rng(0))
    expected = peer.expect(lb=max(limits[0], 0), ub=min(limits[1], 60), conditional=True)
    assert limits[0] <= found.min() and found.max() <= limits[1]
    assert found.mean() == pytest.approx(expected, abs=4 * found.std() / 8000**0.5)


@pytest.mark.parametrize(
    ("family", "values", "message"),
    [
        ("gamma", [0.0, 1.5], r"positive.* 20 rows \(0, 2, .*'tweedie'"),
        ("weibull", [-1.0, 1.5], "positive.*'gaussian'"),
        ("beta", [0.5, 40.0], r"between 0 and 1.* 20 rows \(1, 3, .*100.*'gamma'"),
        ("tweedie", [-1.0, 2.0], "zero or more.*'gaussian'"),
        ("hurdle_poisson", [0.25, 0.5], "needs counts.*'beta'"),
        ("probit", [1, 3], "0 or 1.*'ordinal_probit'"),
        ("ordinal_logit", ["low", "high"], "no declared order.*ordered=True"),
        ("gaussian", ["low", "high"], "labels.*'ordinal_probit'"),
    ],
)
def test_a_response_outside_the_support_names_rows_and_a_family(family, values, message):
    with pytest.raises((ValueError, TypeError), match=message):
        slm.build_model("y ~ x", table(y=values * (N // 2))[0], family=family)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "gamma", "event": 1}, "event is for family='weibull'"),
        ({"family": "weibull", "event": "y"}, "neither 0 nor 1"),
        ({"family": "poisson", "zero": "~ x"}, "zero is for"),
        ({"family": "hurdle_poisson", "zero": "x"}, "formula such as"),
        ({"family": "zero_inflated_poisson", "zero": "~ iid(y)"}, "only ordinary terms"),
        ({"family": "hurdle_poisson", "zero": "~ x + I(2 * x)"}, "collinear"),
        ({"family": "tweedie", "priors": {"power": 2}}, "between 1 and 2"),
        ({"family": "ordinal_probit", "priors": {"cutpoints": 0}}, "several numbers"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        slm.build_model("y ~ x", table(y=np.arange(N) % 5)[0], **options)


def ratings():
    data, rng = table()
    codes = np.searchsorted([0, 1, 1], data["eta"] + rng.normal(size=N))
    return data.assign(y=pd.Categorical.from_codes(codes, RATINGS, ordered=True), x=data["x"] + 50)


@pytest.fixture(scope="module", params=["ordinal_probit", "threshold_ordinal"])
def ordinal(request):
    model = slm.build_model("y ~ x", ratings(), W, "slm", request.param)
    return model, fit(model), request.param == "ordinal_probit"


def test_ordinal_impacts_are_the_slopes_of_each_categorys_probability(ordinal):
    model, result, has_noise = ordinal
    cuts, x = draws(result, "cutpoints"), ratings()["x"].to_numpy()
    labels = ["poor|fair", "fair|unused", "unused|good"]
    assert result["posterior"]["cutpoint"].values.tolist() == labels and (np.diff(cuts) > 0).all()
    assert result["impacts"]["term"].values.tolist() == [f"x[y={name}]" for name in RATINGS]
    for draw in (0, 57):
        inverse = np.linalg.inv(EYE - draws(result, "rho")[draw] * DENSE)
        beta, sd = draws(result, "beta")[draw, 0], np.sqrt((inverse**2).sum(1) + has_noise)
        limits = np.array([-np.inf, *cuts[draw], np.inf])[:, None]
        slopes = -np.diff(stats.norm.pdf(limits, inverse @ x * beta, sd), axis=0)
        for name, weights in (("direct", np.diag(inverse)), ("total", inverse.sum(axis=1))):
            expected = beta * slopes @ weights / N
            assert_allclose(draws(result, name, "impacts")[draw], expected, rtol=1e-3, atol=1e-6)
    assert len(slm.impacts(result, model, terms="x")) == 12
    by_area = slm.impacts(result, model, by="area").loc["direct[x[y=good]]", "mean"]
    assert by_area.mean() == pytest.approx(draws(result, "direct", "impacts")[:, 3].mean())


def test_ordinal_predictions_are_probabilities_that_add_up(ordinal):
    model, result, has_noise = ordinal
    found = slm.predict(result, model, what="mean")["mean"].unstack("category")
    assert list(found) == RATINGS and np.allclose(found.sum(axis=1), 1)
    assert 0 < found["unused"].mean() < 0.06
    assert_allclose(slm.predict(result, model, what="mean", part="good")["mean"], found["good"])
    if not has_noise:  # every draw of the field lies between its own draw of the cutpoints
        above = (draws(result, "eta")[:, :, None] > draws(result, "cutpoints")[:, None]).sum(-1)
        assert (above == ratings()["y"].cat.codes.to_numpy()).all()


def test_the_shift_of_an_ordinal_model_leaves_the_stated_model_under_unequal_row_sums():
    binary = slm.Weights(1.0 * (DENSE > 0), style="raw")
    model = slm.build_model("y ~ x", ratings(), binary, "slm", "ordinal_logit", lag_intercept=False)
    latent, rng = read_model(model), np.random.default_rng(0)
    point = Point(
        np.array([[0.1 if h.name == "rho" else 0.7 for h in latent.hypers for _ in h.lower]])
    )
    u = {block: rng.normal(size=(1, block.size)) for block in latent.blocks}
    eta, beta, cuts = (
        latent.affine[k].value(point, u.get)[0] for k in ("eta", "beta", "cutpoints")
    )
    (field,) = (factor for factor in latent.factors if factor.name == "field")
    innovations = eta - 0.1 * (DENSE > 0) @ eta - beta * ratings()["x"]
    assert_allclose(field.residual.value(point, u.get)[0], innovations, atol=1e-9)
    shares = np.diff(special.expit(np.array([-np.inf, *cuts, np.inf]) - eta[:, None]))
    (sites,) = latent.sites
    found = sites.likelihood(point).log_density(sites.eta.value(point, u.get)[0])
    assert_allclose(np.exp(found), shares[np.arange(N), ratings()["y"].cat.codes], atol=1e-10)


@pytest.fixture(scope="module")
def hurdle():
    data, rng = table()
    psi = special.expit(0.5 - data["z"].to_numpy())
    data["y"] = respond("hurdle_poisson", data["eta"].to_numpy() + 1, rng, psi=psi)[0]["y"]
    options = {"zero": "~ 0 + z + x", "priors": {"rho": pm.Uniform.dist(0, 0.6)}}
    model = slm.build_model("y ~ x", data, W, "slm", "hurdle_poisson", **options)
    return data, model, fit(model)


def test_two_part_impacts_hold_both_parts(hurdle):
    data, model, result = hurdle
    rho, sigma, beta, zero = (draws(result, k)[7] for k in ("rho", "sigma", "beta", "beta_zero"))
    inverse, (nodes, weights) = np.linalg.inv(EYE - rho * DENSE), special.roots_hermitenorm(40)

    def mean(x, z):
        sd = sigma * np.sqrt((inverse**2).sum(axis=1))
        rate = np.exp(inverse @ (beta[0] + beta[1] * x) + sd * nodes[:, None])
        psi = special.expit(-zero[0] * z - zero[1] * x)
        return psi * (weights @ (rate / -np.expm1(-rate))) / weights.sum()

    x, z = data["x"].to_numpy(), data["z"].to_numpy()
    for term, (dx, dz) in enumerate(1e-6 * np.eye(2)):
        S = np.array([mean(x + dx * unit, z + dz * unit) - mean(x, z) for unit in EYE]).T / 1e-6
        found = [draws(result, name, "impacts")[7, term] for name in ("direct", "total")]
        assert_allclose(found, [np.trace(S) / N, S.sum() / N], rtol=2e-3)
    direct = draws(result, "direct", "impacts").mean(axis=0)
    assert_allclose(slm.impacts(result, model, wrt=["x", "z"])["mean"].iloc[:2], direct, rtol=1e-5)
    assert slm.impacts(result, model, by="area").loc["direct[x]", "mean"].mean() == pytest.approx(
        direct[0]
    )
    assert slm.impacts(result, model, by="order").loc[("direct[z]", 0), "mean"] == pytest.approx(
        direct[1]
    )


def test_two_part_predictions_are_of_the_overall_mean_draw_by_draw(hurdle):
    data, model, result = hurdle
    rate = np.exp(draws(result, "eta"))
    counts = rate / -np.expm1(-rate)
    zeros, moved = (
        special.expit(draws(result, "beta_zero") @ (data[["z", "x"]].to_numpy() + [step, 0]).T)
        for step in (0, 1)
    )
    for part, expected in ((None, (1 - zeros) * counts), ("zero", zeros), ("count", counts)):
        assert_allclose(
            slm.predict(result, model, what="mean", part=part)["mean"], expected.mean(0)
        )
    change = slm.predict(result, model, data.assign(z=data["z"] + 1), what="change")
    assert_allclose(change["mean"], ((zeros - moved) * counts).mean(axis=0))
    with pytest.raises(ValueError, match="no part 'ones'.*'zero', 'count'"):
        slm.predict(result, model, part="ones")


def test_events_are_censoring_and_each_row_has_its_own_criteria(tmp_path):
    data, rng = table()
    data = data.assign(**respond("weibull", data["eta"].to_numpy() + 1, rng)[0])
    data.loc[3, "y"], options = np.nan, {"family": "weibull", "priors": {"alpha": 1.5}}
    model = slm.build_model("y ~ x", data, event="ended", **options)
    result, seen = fit(model, criteria=True), data.drop(3)
    limited = data.assign(known=data["y"].where(data["ended"]))
    same = slm.build_model("known ~ x", limited, censoring=("y", None), **options)
    assert_allclose(design_of(same).response.censoring, design_of(model).response.censoring)
    peer = stats.weibull_min(1.5, scale=np.exp(np.delete(draws(result, "eta"), 3, axis=1)))
    expected = np.where(seen["ended"], peer.logpdf(seen["y"]), peer.logsf(seen["y"]))
    assert_allclose(draws(result, "y", "log_likelihood"), expected)
    slm.save(result, tmp_path / "fit.nc")
    remaining = slm.predict(slm.load(tmp_path / "fit.nc"), model).drop(3)
    assert (remaining["2.5%"] > seen["y"][~seen["ended"]]).all()


def test_the_tweedie_power_can_be_fixed_and_units_do_not_matter():
    data, rng = table()
    data["y"] = respond("tweedie", data["eta"].to_numpy(), rng)[0]["y"]
    small, large = (
        slm.summary(fit(slm.build_model(f, data, family="tweedie", priors={"power": 1.4})))["mean"]
        for f in ("y ~ x", "I(1e6 * y) ~ x")
    )
    assert "power" not in small and large["beta[x]"] == pytest.approx(small["beta[x]"], rel=1e-3)
    assert large["dispersion"] == pytest.approx(small["dispersion"] * 1e6**0.6, rel=1e-2)


def test_a_prior_on_the_cutpoints_gives_the_evidence_of_quadrature():
    y = np.repeat([1, 2, 5], [10, 22, 8])
    priors = {"cutpoints": pm.Normal.dist(0, 2)}
    result = fit(slm.build_model("y ~ 1", {"y": y}, family="ordinal_logit", priors=priors))
    a, b = np.meshgrid(*[np.arange(-5, 5, 0.02)] * 2)
    a, b, (p, q) = a[a < b], b[a < b], special.expit([a[a < b], b[a < b]])
    joint = p**10 * (q - p) ** 22 * (1 - q) ** 8 * 2 * stats.norm.pdf([a, b], 0, 2).prod(axis=0)
    assert result.attrs["log_marginal_likelihood"] == pytest.approx(
        np.log(joint.sum() * 4e-4), abs=0.03
    )
    assert_allclose(slm.summary(result)["mean"], [a, b] @ joint / joint.sum(), atol=0.02)
