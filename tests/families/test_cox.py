import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import pymc_slm as slm
from pymc_slm.inference.lgm import Point
from pymc_slm.inference.reader import read_model
from pymc_slm.model.families import FAMILIES, Given
from pymc_slm.numerics.likelihoods import Hazard
from validation.partial_likelihood import partial_estimates

pytestmark = pytest.mark.filterwarnings("error::pymc_slm.SlmWarning")


def cohort(n, seed=0, frailty=0.0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=n), "g": rng.integers(12, size=n)})
    data["s"] = rng.choice(["a", "b"], n)
    data["eta"] = 0.7 * data["x"] + frailty * rng.normal(size=12)[data["g"]]
    data["shape"] = np.where(data["s"] == "a", 0.7, 1.6)
    time, end = (
        (rng.exponential(size=n) / np.exp(data["eta"])) ** (1 / data["shape"]),
        rng.exponential(4, n),
    )
    return data.assign(t=np.minimum(time, end), ended=time < end, who=np.arange(n) + 500)


def in_spells(data):
    """Cut in two and shuffled, which leaves each subject's likelihood as it was."""
    cut = np.random.default_rng(0).integers(1, 20, len(data)) * 0.05
    early = data.assign(
        start=0.0, t=np.minimum(data["t"], cut), ended=data["ended"] & (data["t"] <= cut)
    )
    late = data.assign(start=cut)[data["t"] > cut]
    return pd.concat([early, late], ignore_index=True).sample(frac=1, random_state=0)


def cox(formula, data, **options):
    return slm.build_model(formula, data, family="cox", event="ended", **options)


def fitted(model, **options):
    return slm.fit(model, random_seed=1, progressbar=False, **options)


def draws(result, name):
    values = result["posterior"][name].values
    return values.reshape(-1, *values.shape[2:])


@pytest.fixture(scope="module")
def data():
    return cohort(300, frailty=0.5)


@pytest.fixture(scope="module")
def result(data):
    return fitted(cox("t ~ x + iid(g)", data, strata="s"), criteria=True)


def test_leukaemia_has_the_figures_of_coxph(shared):
    data = pd.read_csv(shared / "data/leukaemia/leukaemia.csv")
    model = slm.build_model(
        "days ~ age + sex + wbc + deprivation", data, family="cox", event="died"
    )
    table = slm.summary(fitted(model)).iloc[1:5]
    errors = np.array([0.00211, 0.0339, 0.000446, 0.0090])
    assert (abs(table["mean"] - [0.02962, 0.0261, 0.003072, 0.0293]) < 0.1 * errors).all()
    assert_allclose(table["sd"], errors, rtol=0.02)


@pytest.mark.parametrize("step", [1e-9, 0.05])
def test_strata_late_entry_changing_covariates_and_ties_match_the_partial_likelihood(step):
    data = cohort(3000, 1).assign(t=lambda d: np.ceil(d["t"] / step) * step)
    data = in_spells(data).assign(treated=lambda d: 1.0 * (d["start"] > 0) * (d["who"] % 2))
    data["start"] = data["start"].clip(lower=(data["who"] % 3) * 0.15)
    data = data[data["t"] > data["start"] + 1e-12]
    model = cox("t ~ x + treated", data, strata="s", entry="start", subject="who")
    columns = (data[name].to_numpy() for name in (["x", "treated"], "t", "ended", "start", "s"))
    (estimates, errors), table = partial_estimates(*columns), slm.summary(fitted(model)).iloc[1:3]
    assert (abs(table["mean"] - estimates) < 0.2 * errors).all()
    assert_allclose(table["sd"], errors, rtol=0.03)


def in_periods(data, step):
    """As visits record it: an event at the next one, and censoring at the last."""
    t = np.where(data["ended"], np.ceil(data["t"] / step), np.floor(data["t"] / step)) * step
    return data.assign(t=t.clip(max=6 * step), ended=data["ended"] & (t <= 6 * step)).query("t > 0")


@pytest.mark.parametrize("step", [0.3, 1.0])
def test_coarse_times_have_the_likelihood_of_grouped_times(step):
    """Which is a regression of each period's events, with a complementary log-log link."""
    data = in_periods(cohort(3000, 4), step)
    counts = np.rint(data["t"] / step).astype(int)
    long = data.loc[data.index.repeat(counts)]
    period = long.groupby(level=0).cumcount()
    ended = (long["ended"] & (period + 1 == counts[long.index])).to_numpy()
    X = np.column_stack([long["x"], pd.get_dummies(period)]).astype(float)

    def slope(b):
        hazard = np.exp(X @ b)
        return X.T @ np.where(ended, 1 / special.exprel(hazard), -hazard)

    b = optimize.root(slope, np.zeros(X.shape[1])).x
    error = np.sqrt(np.linalg.inv(-optimize.approx_fprime(b, slope))[0, 0])
    own = slm.summary(fitted(cox("t ~ x", data))).loc["beta[x]"]
    assert abs(own["mean"] - b[0]) < 0.15 * error
    assert own["sd"] == pytest.approx(error, rel=0.03)


def test_criteria_and_residuals_of_coarse_times():
    data = in_periods(cohort(400, 5, frailty=0.5), 0.5)
    model = cox("t ~ x + iid(g)", data, strata="s")
    result = fitted(model, criteria=True)
    terms = result["log_likelihood"]["y"].values.reshape(4000, -1)
    log_cpo = np.log(4000) - special.logsumexp(-terms, axis=0)
    error = np.exp(log_cpo - terms).std(axis=0) / np.sqrt(4000)  # of that mean of weights
    assert (abs(result["criteria"]["y_log_cpo"] - log_cpo) < 0.05 + 4 * error).all()
    assert result.attrs["log_cpo"] == pytest.approx(log_cpo.sum(), abs=0.5)
    assert stats.kstest(slm.quantile_residuals(result, random_seed=0), "norm").pvalue > 0.01
    dist = model["y"].owner.op.of(draws(result, "eta")[0], draws(result, "log_baseline")[0])
    assert_allclose(pm.logp(dist, data["t"].to_numpy()).eval(mode="FAST_COMPILE"), terms[0])


def test_the_derivatives_of_a_tied_event():
    window, eta, h = np.array([0, 0.1, 1, 1.9]), np.array([0.3, -2, 0.5, 2]), 1e-4
    term = Hazard(np.ones(4), np.ones(4), window, np.zeros(4))
    mass = stats.expon(scale=np.exp(-eta[1:])).sf([1 - window[1:] / 2, 1 + window[1:] / 2])
    assert_allclose(term.log_density(eta)[1:], np.log((mass[0] - mass[1]) / window[1:]))
    low, high = ([term.log_density(x), *term.derivatives(x)[:2]] for x in (eta - h, eta + h))
    assert_allclose(term.derivatives(eta), np.subtract(high, low) / (2 * h), atol=1e-6)
    assert_allclose(term.slope(eta), term.derivatives(eta)[0])


def test_a_treatment_that_starts_as_the_baseline_jumps():
    data, start = cohort(4000, 6).assign(treated=lambda d: 1.0 * (d["who"] % 2)), 1.3
    left = np.random.default_rng(0).exponential(size=4000) / np.exp(data["eta"]) - 0.3 * start
    t = start + left / np.where(left < 0, 0.3, 0.9 * np.exp(-0.5 * data["treated"]))
    early = data.assign(start=0.0, treated=0.0, t=np.minimum(t, start), ended=t <= start)
    late = data.assign(start=start, t=np.minimum(t, 6), ended=t < 6)[t > start]
    data, options = pd.concat([early, late], ignore_index=True), {"entry": "start"}
    columns = (data[name].to_numpy() for name in (["x", "treated"], "t", "ended", "start"))
    estimates, errors = partial_estimates(*columns)
    table = slm.summary(fitted(cox("t ~ x + treated", data, **options))).iloc[1:3]
    assert (abs(table["mean"] - estimates) < 0.2 * errors).all()
    assert_allclose(table["sd"], errors, rtol=0.03)
    with pytest.raises(ValueError, match=r"all who are at risk have the same value for.*start"):
        cox("t ~ x + start", data, **options)


def test_both_back_ends_have_the_density_of_the_survival_curve(data):
    model, rng = cox("t ~ x", data, strata="s"), np.random.default_rng(0)
    response, family = model.design.response, FAMILIES["cox"]
    baseline = rng.normal(size=len(response.follow_up.intervals))
    point = {"coefficients_raw": np.array([0.1, 0.4]), "log_baseline": baseline}
    latent = read_model(model)
    (sites,), values = latent.sites, (Point(np.ones((1, 1))), lambda block: point[block.name][None])
    given = Given(
        latent.affine["eta"].value(*values), response, {"log_baseline": baseline[None, None]}
    )
    t = data["t"].to_numpy()
    at, before = (family.survival(given, own)[0] for own in (t, t * (1 - 1e-7)))
    exact = np.log(np.where(data["ended"], (before - at) / (1e-7 * t), at))
    by_inla = sites.summed(sites.pieces.log_density(sites.eta.value(*values)))[0]
    dist = model["y"].owner.op.of(given.eta[0], baseline)
    assert_allclose(by_inla, exact, atol=1e-3)
    assert_allclose(pm.logp(dist, t).eval(mode="FAST_COMPILE"), by_inla)
    assert_allclose(family.pearson(given, t)[0], -np.log(at) - 1, atol=1e-9)
    new = np.vstack([family.pearson(given, family.draw(given, rng)) for _ in range(10)])
    assert stats.kstest(new.ravel() + 1, "expon").pvalue > 0.01


def test_criteria_are_those_of_the_draws(result):
    terms = result["log_likelihood"]["y"].values.reshape(4000, 300)
    log_cpo = np.log(4000) - special.logsumexp(-terms, axis=0)
    assert_allclose(result["criteria"]["y_log_cpo"], log_cpo, atol=0.1)
    assert result.attrs["log_cpo"] == pytest.approx(log_cpo.sum(), abs=0.5)
    fit, penalty = (special.logsumexp(terms, axis=0) - np.log(4000)).sum(), terms.var(axis=0).sum()
    assert result.attrs["waic"] == pytest.approx(2 * (penalty - fit), abs=1)
    assert stats.kstest(slm.quantile_residuals(result), "norm").pvalue > 0.01


def test_subjects_are_counted_once_however_their_rows_are_cut(data, result):
    spells = in_spells(data)
    cut = fitted(
        cox("t ~ x + iid(g)", spells, strata="s", entry="start", subject="who"), criteria=True
    )
    assert cut.attrs["n_observations"] == 300
    for name in ("dic", "waic", "log_cpo"):
        assert cut.attrs[name] == pytest.approx(result.attrs[name], abs=0.1)
    pit = cut["criteria"]["y_pit"].sel(subject=data["who"].to_numpy())
    assert_allclose(pit, result["criteria"]["y_pit"], atol=2e-3)
    assert slm.quantile_residuals(cut).index.tolist() == spells["who"].unique().tolist()
    left_out = [slm.cross_validate(own, by="g")["log_density"] for own in (cut, result)]
    assert_allclose(left_out[0][data["who"]], left_out[1], atol=0.05)
    with pytest.raises(ValueError, match="left out whole"):
        slm.cross_validate(cut, by="start")
    with pytest.raises(ValueError, match="no telling when"):
        slm.predictive_check(cut)


@pytest.mark.parametrize(
    ("family", "folds"), [("cox", 15), ("cox", 2), ("weibull", 15), ("weibull", 2)]
)
def test_cross_validation_takes_censoring(data, family, folds):
    """Against weighted draws, from a fit that holds the rows whose likelihood is divided out."""
    own = fitted(
        slm.build_model("t ~ x", data, family=family, event="ended"), criteria=True, draws=1500
    )
    fold = np.arange(300) % folds
    table, terms = (
        slm.cross_validate(own, by=fold, nodes=12),
        own["log_likelihood"]["y"].values.reshape(-1, 300),
    )
    if folds == 2:  # too large to divide out, so the others are fitted alone
        model = slm.build_model(
            "t ~ x", data.assign(t=data["t"].mask(fold == 0)), family="weibull", event="ended"
        )
        rest = fitted(model)
        peer = stats.weibull_min(draws(rest, "alpha")[:, None], scale=np.exp(draws(rest, "eta")))
        exact = np.log(
            np.where(data["ended"], peer.pdf(data["t"]), peer.sf(data["t"])).mean(axis=0)
        )
        gap = (table["log_density"] - exact)[fold == 0]
        assert abs(gap.mean()) < (0.003 if family == "weibull" else 0.05)
        return
    weights = -(terms @ (fold[:, None] == np.arange(folds)))[:, fold]
    exact = special.logsumexp(weights + terms, axis=0) - special.logsumexp(weights, axis=0)
    assert_allclose(table["log_density"], exact, atol=0.1)
    assert table["log_density"].sum() == pytest.approx(exact.sum(), abs=0.5)
    assert stats.kstest(table["pit"], "uniform").pvalue > 0.01


def test_survival_and_hazard_ratios(data, result, tmp_path):
    table = slm.predict(result, what="survival", times=[0.2, 1.0]).loc[1.0]
    truth = np.exp(-np.exp(data["eta"]))
    assert ((table["2.5%"] < truth) & (truth < table["97.5%"])).mean() > 0.85
    average = slm.totals(result, by="s", what="survival", times=1.0).loc[1.0, "mean"]
    assert_allclose(average, table["mean"].groupby(data["s"]).mean())
    ratio = np.exp(draws(result, "beta")[:, 1])
    assert_allclose(
        slm.hazard_ratios(result).loc["x", ["mean", "50%"]], [ratio.mean(), np.median(ratio)]
    )
    by_group = slm.hazard_ratios(result, "iid(g)", pd.DataFrame({"g": range(12)}))
    assert_allclose(by_group["mean"], np.exp(draws(result, "iid_g")).mean(axis=0))
    assert slm.impacts(result).loc["total[x]", "mean"] == pytest.approx(np.log(ratio).mean())
    assert 0.01 < slm.predictive_check(result, draws=200).loc["mean", "p"] < 0.99
    slm.save(result, tmp_path / "fit.nc")
    new = data.head(3).drop(columns=["t", "ended"])
    again = slm.predict(slm.load(tmp_path / "fit.nc"), data=new, what="survival", times=[0.2, 1.0])
    assert_allclose(again.loc[1.0], table.head(3))


def test_a_new_group_has_one_curve(result):
    new = pd.DataFrame({"x": [0.0], "g": [99], "s": ["a"]})
    curve = slm.predict(result, data=new, what="survival", times=[0.5, 0.501], summary=False)
    assert (curve.diff("row") < 0).all()
    mixed = slm.predict(result, data=new, what="survival", times=0.5, marginalise="iid(g)")
    assert mixed["mean"].item() == pytest.approx(curve.values[..., 0].mean(), abs=0.01)
    assert len(slm.plot_survival(result, new, times=[0, 0.5, 1]).axes[0].lines) == 1


def test_weibull_curves_and_ratios(data):
    result = fitted(slm.build_model("t ~ x", data, family="weibull", event="ended"), draws=100)
    alpha, beta = draws(result, "alpha"), draws(result, "beta")
    curve = slm.predict(result, data=pd.DataFrame({"x": [1.0]}), what="survival", times=2)
    exact = stats.weibull_min(alpha, scale=np.exp(beta.sum(axis=1))).sf(2)
    assert curve["mean"].item() == pytest.approx(exact.mean())
    assert slm.hazard_ratios(result).loc["x", "mean"] == pytest.approx(
        np.exp(-alpha * beta[:, 1]).mean()
    )
    assert len(slm.plot_survival(result, by="s").axes[0].lines) == 2


def test_a_frailty_of_each_subject_is_integrated_out_of_its_own_density():
    data = cohort(150, 2)
    result = fitted(cox("t ~ x + iid(who)", data, priors={"sigma_iid_who": 1.0}), criteria=True)
    model = slm.model_of(result)
    own, baseline = model.design.response.follow_up, draws(result, "log_baseline")[::4]
    eta = draws(result, "beta")[::4] @ model.design.linear.X.T
    run, last = (
        np.exp(eta) * (own.at_risk @ np.exp(baseline).T).T,
        eta + baseline[:, own.last_interval],
    )
    density = integrate.quad_vec(
        lambda u: (
            stats.norm.pdf(u) * np.exp(own.ended * (last + own.log_pace + u) - run * np.exp(u))
        ),
        -7,
        7,
        epsrel=1e-4,
    )[0]
    exact = -np.log((1 / density).mean(axis=0))
    assert result.attrs["log_cpo"] == pytest.approx(exact.sum(), abs=1)


def test_joined_with_counts(data):
    counts = pd.DataFrame(
        {
            "g": range(12),
            "n": np.random.default_rng(0).poisson(20 * np.exp(data.groupby("g")["eta"].mean())),
        }
    )
    models = {
        "life": cox("t ~ x + iid(g)", data),
        "cases": slm.build_model("n ~ iid(g)", counts, family="poisson"),
    }
    both = fitted(slm.join(models, shared="iid(g)"), criteria=True, draws=200)
    assert both.attrs["log_cpo"] == pytest.approx(
        both.attrs["life::log_cpo"] + both.attrs["cases::log_cpo"]
    )
    assert slm.hazard_ratios(both, response="life").loc["x", "mean"] == pytest.approx(2, abs=0.3)
    assert len(slm.predict(both, response="life", what="survival", times=[1, 2])) == 600
    assert len(slm.cross_validate(both, by="g", nodes=8, response="life")) == 300


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("t ~ 0 + x", {}, "level of the baseline"),
        ("t ~ x + s", {"strata": "s"}, r"take up.*beta\[s"),
        ("t ~ x", {"strata": "who"}, "Merge strata"),
        ("t ~ x", {"strata": "nope"}, "no column 'nope'"),
        ("t ~ x", {"entry": 0.5}, "not after entry"),
        ("t ~ x", {"subject": "g"}, "twice at once"),
        ("t ~ x", {"intervals": 2}, "from 3 to 200"),
        ("I(0 * t) ~ x", {}, "not positive"),
        ("t ~ x + fe(g)", {}, "needs family"),
        ("t ~ x", {"cluster": "g"}, "family='cox'"),
    ],
)
def test_models_that_are_refused(data, formula, options, message):
    with pytest.raises(ValueError, match=message):
        cox(formula, data, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "no means"),
        ({"what": "survival"}, "go together"),
        ({"what": "survival", "times": [1, 1]}, "different numbers"),
        ({"what": "survival", "times": 1e3}, "Nobody was followed beyond"),
        (
            {"what": "survival", "times": 1, "data": pd.DataFrame({"x": [0], "g": [0]})},
            "column 's'",
        ),
    ],
)
def test_predictions_that_are_refused(result, options, message):
    with pytest.raises(ValueError, match=message):
        slm.predict(result, **options)
