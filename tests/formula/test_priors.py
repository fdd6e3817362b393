import warnings

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pymc_slm.model.building import build_model
from tests.formula.helpers import (
    at_random,
    evaluator,
    filtered_normal,
    random_point,
    read,
    ring,
    table,
)

DATA, W = table(), ring()


def coefficient_density(model):
    """Values at a random point, with the prior density of [beta, gamma] by change of variables."""
    evaluate, point = evaluator(model), random_point(model)
    blocks = [name for name in point if name.endswith("_raw")]

    def coefficients(at):
        return np.concatenate([at[name] for name in ("beta", "gamma") if name in at])

    at = evaluate(point)
    jacobian = np.array(
        [
            coefficients(evaluate(point | {name: point[name] + step})) - coefficients(at)
            for name in blocks
            for step in np.eye(len(point[name]))
        ]
    )
    free = jacobian.any(axis=0)
    density = sum(at[f"logp {name}"] for name in blocks) - np.linalg.slogdet(jacobian[:, free])[1]
    design, dense = read(model), read(model).W.sparse.toarray()
    mean = np.hstack([design.X, design.WX]) @ coefficients(at)
    rho = at.get("rho", design.fixed.get("rho", 0.0))
    assert_allclose(at["logp y"], filtered_normal(design.y, mean, at["sigma"], dense, dense, rho))
    return at, density


def test_default_priors_are_as_documented():
    at, density = coefficient_density(build_model("y ~ x", DATA, W, "sdm"))
    x, y, lagged = DATA.x.to_numpy(), DATA.y.to_numpy(), W.sparse @ DATA.x.to_numpy()
    (intercept, slope), (gamma,) = at["beta"], at["gamma"]
    level = intercept + slope * x.mean() + gamma * lagged.mean()
    expected = stats.norm.logpdf(
        [level, slope, gamma],
        [(1 - at["rho"]) * y.mean(), 0, 0],
        10 * y.std() / np.array([1, x.std(), lagged.std()]),
    )
    assert_allclose(density, expected.sum())
    assert_allclose(at["logp rho"], np.log(0.5))
    assert_allclose(at["logp sigma"], stats.halfnorm.logpdf(at["sigma"], scale=2.5 * y.std()))


COVARIANCE = np.array([[4.0, 1, 0], [1, 2, 0.5], [0, 0.5, 3]])
CASES = {
    "normal": ({"beta": pm.Normal.dist(1, 100)}, lambda b: stats.norm.logpdf(b, 1, 100).sum()),
    "tight": ({"beta": pm.Normal.dist(1, tau=4)}, lambda b: stats.norm.logpdf(b, 1, 0.5).sum()),
    "flat": ({"beta": pm.Flat.dist()}, lambda b: 0.0),
    "flat intercept": (
        {"beta[Intercept]": pm.Flat.dist(), "beta": pm.Normal.dist([0, 1, 2], [9, 3, 4])},
        lambda b: stats.norm.logpdf(b[1:], [1, 2], [3, 4]).sum(),
    ),
    "joint": (
        {"beta": pm.MvNormal.dist(np.ones(3), tau=np.linalg.inv(COVARIANCE))},
        stats.multivariate_normal(np.ones(3), COVARIANCE).logpdf,
    ),
    "mixed": (
        {"beta": pm.Normal.dist(0, 50), "beta[I(z^2)]": pm.Laplace.dist(0, 2), "beta[x]": 0.7},
        lambda b: stats.norm.logpdf(b[0], 0, 50) + stats.laplace.logpdf(b[2], 0, 2) + b[1] - 0.7,
    ),
    "fixed intercept and rho": (
        {"beta": pm.StudentT.dist(3, mu=0, sigma=2), "beta[Intercept]": 2, "rho": 0.4},
        lambda b: stats.t.logpdf(b[1:], 3, 0, 2).sum() + b[0] - 2,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_users_prior_is_on_the_raw_coefficients(case):
    priors, expected = CASES[case]
    priors = priors | {"gamma": pm.Normal.dist(0, 7)}
    at, density = coefficient_density(build_model("y ~ x + I(z**2)", DATA, W, "sdm", priors=priors))
    assert_allclose(density, expected(at["beta"]) + stats.norm.logpdf(at["gamma"], 0, 7).sum())
    assert all(getattr(prior, "name", None) is None for prior in priors.values())


def test_a_factors_name_selects_its_columns_and_a_column_overrides_it():
    priors = {"beta[factor(k)[T.1995]]": 5, "beta[k]": 2, "gamma[x]": 1}
    model = build_model("y ~ C(k) + x", DATA, W, "sem", priors=priors)
    assert_allclose(at_random(model)["beta"][1:4], [2, 5, 2])
    assert read(model).fixed["beta[C(k)[T.1995]]"] == 5


def test_hyperpriors_and_names_that_the_kind_lacks():
    priors = {"tau": pm.Gamma.dist(2, 3), "rho": pm.Beta.dist(2, 5), "lam": 0.3, "phi": 0.5}
    model = build_model("y ~ x", DATA, W, "sac", priors=priors)
    at = at_random(model)
    assert read(model).fixed == {"lam": 0.3}
    assert "lam" not in model.named_vars
    assert_allclose(at["sigma"], at["tau"] ** -0.5)
    assert_allclose(at["logp tau"], stats.gamma.logpdf(at["tau"], 2, scale=1 / 3))
    assert_allclose(at["logp rho"], stats.beta.logpdf(at["rho"], 2, 5))
    assert read(build_model("y ~ x", DATA, W, priors={"tau": 4})).fixed == {"sigma": 0.5}


def test_a_prior_may_touch_the_bounds():
    priors = {"rho": pm.Uniform.dist(*W.rho_bounds)}
    priors["sigma"] = pm.Truncated.dist(pm.StudentT.dist(3), lower=0)
    at = at_random(build_model("y ~ x", DATA, W, priors=priors))
    assert_allclose(at["logp rho"], -np.log(np.ptp(W.rho_bounds)))


def test_sigma_stays_fixed_for_binary_data():
    with pytest.raises(ValueError, match="fixed at 1"):
        build_model("sick ~ x", DATA, W, "slm", "probit", priors={"tau": pm.Gamma.dist(1, 1)})
    assert read(build_model("sick ~ x", DATA, W, "slm", "probit")).fixed == {"sigma": 1.0}


@pytest.mark.parametrize(
    ("formula", "kind", "family", "key", "meant"),
    [
        ("y ~ x", "none", "gaussian", "sigma", "sigma_noise"),
        ("y ~ x", "slm", "gaussian", "tau_noise", "sigma"),
        ("count ~ x + iid(g)", "none", "poisson", "sigma", "sigma_iid_g"),
    ],
)
def test_a_prior_for_a_scale_under_another_name_is_refused(formula, kind, family, key, meant):
    with pytest.raises(ValueError, match=f"no {key}.*{meant}"):
        build_model(formula, DATA, W, kind, family, priors={key: 2})
    assert read(build_model(formula, DATA, W, kind, family, priors={key: 2, meant: 3})).fixed == {
        meant: 3
    }


@pytest.mark.parametrize(
    "priors, kind, message",
    [
        ({"rho": pm.Uniform.dist(-1, 1.001)}, "slm", "past its bounds"),
        ({"lam": pm.Normal.dist(0, 0.1)}, "sem", "past its bounds"),
        ({"rho": 1}, "slm", "past its bounds"),
        ({"rho": -5}, "slm", "past its bounds"),
        ({"lam": pm.Uniform.dist(-1, 1)}, "leroux", "0 and 1"),
        ({"sigma": pm.Normal.dist(1, 0.1)}, "slm", "must be positive"),
        ({"tau": 0}, "slm", "must be positive"),
        ({"tau": 1, "sigma": 1}, "slm", "Keep one"),
        ({"lambda": 0.3}, "sem", "Did you mean 'lam'"),
        ({"beta[z]": 0}, "slm", "no such term"),
        ({"gamma[z]": 0}, "slm", "no such term"),
        ({"beta[x]": 0, "beta[ x]": 1}, "slm", "twice"),
        ({"beta": pm.Normal.dist(np.zeros(3), 1)}, "slm", "2 coefficients"),
        ({"beta": pm.MvNormal.dist(np.zeros(3), np.eye(3))}, "slm", "2 coefficients"),
        ({"beta": pm.Normal.dist(0, 0)}, "slm", "positive, finite sd"),
        ({"rho": pm.Uniform.dist(0, 1, shape=2)}, "slm", "one number"),
        ({"rho": np.nan}, "slm", "finite"),
        ({"rho": (0, 1)}, "slm", r"\.dist\(\)"),
        ({"rho": pm.Uniform}, "slm", r"\.dist\(\)"),
        ({"sigma": pm.Poisson.dist(1)}, "slm", "discrete"),
        ({"beta": pm.Normal.dist(0, pm.HalfNormal.dist())}, "slm", "random parameters"),
    ],
)
def test_bad_priors(priors, kind, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build_model("y ~ x", DATA, W, kind, priors=priors)


SETTINGS = {
    "equal sums": ("y ~ x + z", W, "gns", {}),
    "dummies for intercept": ("y ~ 0 + g + x", W, "sdm", {"durbin": "x"}),
    "island": ("y ~ x + z", ring(island=True), "sdm", {}),
    "binary": ("y ~ x + z", ring(style="binary"), "slm", {}),
    "binary slx": ("y ~ x + z", ring(style="binary"), "slx", {}),
    "island errors": ("y ~ x + z", ring(island=True), "sem", {}),
    "smooth": ("y ~ z + rw2(x, bins=8) + iid(g)", W, "slm", {}),
}


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("unit, origin", [(1e6, 0), (1e-6, 0), (1, 1e4)])
def test_units_and_origins_change_nothing(setting, unit, origin):
    """The joint density is the same function of rho and the standardised effects."""
    formula, weights, kind, options = SETTINGS[setting]
    moved = DATA.assign(y=DATA.y * unit + origin, x=DATA.x / unit - origin)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        plain, other = (build_model(formula, d, weights, kind, **options) for d in (DATA, moved))
    first, second = evaluator(plain), evaluator(other)
    for seed in range(3):
        point = random_point(plain, seed)
        point |= {name: point[name] / 5 for name in ("rho", "lam") if name in point}
        in_units = {k: v * unit for k, v in point.items() if k.startswith(("sigma", "rw2", "iid"))}
        before, after = first(point), second(point | in_units)
        scaled = len(DATA) + sum(np.size(v) - k.startswith("rw2") for k, v in in_units.items())
        assert_allclose(after["logp"] + scaled * np.log(unit), before["logp"], rtol=1e-8)
        if "x" in (terms := read(plain).terms):
            assert_allclose(
                after["beta"][terms.index("x")], before["beta"][terms.index("x")] * unit**2
            )
