"""`endogenous=` against the joint likelihood written out, and against two-stage least squares."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.special import softmax

import pymc_slm as slm
from tests.classical.desk import panel, section

DATA, W = section(300)
FORMULA, FIRST = "biased ~ x + c", "x ~ z1 + z2"


def build(kind="slm", formula=FORMULA, endogenous=FIRST, data=DATA, **options):
    return slm.build_model(formula, data, W, kind, endogenous=endogenous, **options)


def fit(model, **options):
    return slm.fit(model, progressbar=False, random_seed=0, **options)


def two_stage(y, X, Z):
    fitted = Z @ np.linalg.lstsq(Z, X)[0]
    b = np.linalg.lstsq(fitted, y)[0]
    return b, (y - X @ b).std() * np.sqrt(np.diag(np.linalg.inv(fitted.T @ fitted)))


def test_the_posterior_is_that_of_the_joint_likelihood():
    """Flat priors integrate out of both equations, which leaves a grid over the instrument's pi."""
    data = DATA[:60]
    y, x, z = (data[name].to_numpy() - data[name].mean() for name in ("biased", "x", "z1"))
    result = fit(slm.build_model("biased ~ x", data, endogenous="x ~ z1"))
    pis, logs, means, variances = np.linspace(0.2, 2, 600), [], [], []
    for pi in pis:
        X = np.column_stack([x, v := x - pi * z])
        b, (squares,), *_ = np.linalg.lstsq(X, y)
        logs.append(-59 * np.log(v @ v) - 56 * np.log(squares) - np.linalg.slogdet(X.T @ X)[1])
        means.append(b[0])
        variances.append(squares / 54 * np.linalg.inv(X.T @ X)[0, 0])
    weights, means = softmax(np.array(logs) / 2), np.array(means)
    mean = weights @ means
    sd = np.sqrt(weights @ (variances + (means - mean) ** 2))
    found = slm.summary(result, var_names=["beta[x]", "first_stage_x[z1]"])
    assert abs(found["mean"].iloc[0] - mean) < 0.06 * sd
    assert found["sd"].iloc[0] == pytest.approx(sd, rel=0.04)
    assert found["mean"].iloc[1] == pytest.approx(weights @ pis, abs=0.01)


def test_a_lag_model_is_unbiased_and_goes_with_the_analyses(tmp_path):
    model, plain = build(), fit(build(endogenous=None))
    slm.save(fit(model), tmp_path / "fit.nc")
    table = slm.summary(result := slm.load(tmp_path / "fit.nc"))
    for name, truth in {"beta[x]": 1, "rho": 0.4, "endogeneity_x": 0.8, "sigma": 0.6}.items():
        assert abs(table.loc[name, "mean"] - truth) < 3 * table.loc[name, "sd"]
    assert slm.summary(plain).loc["beta[x]", "2.5%"] > 1.2
    assert slm.compare({"plain": plain, "joint": result}).loc["joint", "probability"] > 0.999
    moved = DATA.assign(x=DATA.x + 1)[::-1]
    change = slm.predict(result, model, moved, what="change", id="id")["mean"]
    np.testing.assert_allclose(change, table.loc["total[x]", "mean"], rtol=0.01)
    assert slm.residuals(result, model)["mean"].std() == pytest.approx(0.6, rel=0.1)
    with pytest.raises(ValueError, match="not a fit of this model"):
        slm.residuals(result, build(endogenous="x ~ z1"))


def test_correlated_innovations_pass_through_the_errors_filter():
    """A control outside the filter would leave rho many sds too high."""
    data, W = section(4000)
    u = data.v + 0.3 * data.e
    for strength, mean in ((0.7, 0), (0.3, 1 + data.x - data.c)):
        u = spsolve(sparse.csc_array(sparse.eye_array(W.n) - strength * W.sparse), mean + u)
    model = slm.build_model("u ~ x + c", data.assign(u=u), W, "sac", endogenous=FIRST)
    table = slm.summary(fit(model))
    for name, truth in {"beta[x]": 1, "rho": 0.3, "lam": 0.7, "sigma": 0.3}.items():
        assert abs(table.loc[name, "mean"] - truth) < 3 * table.loc[name, "sd"]


def test_fixed_effects_give_the_within_estimator():
    data, W = panel(60)
    model = slm.build_model(
        "biased ~ x + fe(id)", data, W, "iid", id="id", time="t", endogenous="x ~ z1"
    )
    columns = data[["biased", "x", "z1"]]
    within = (columns - columns.groupby(data.id).transform("mean")).to_numpy()
    (b,), (se,) = two_stage(within[:, 0], within[:, 1:2], within[:, 2:])
    found = slm.summary(fit(model)).loc["beta[x]"]
    assert abs(found["50%"] - b) < 0.1 * se
    assert found["sd"] == pytest.approx(se * np.sqrt(5 / 4), rel=0.06)


def test_every_term_that_holds_the_variable_is_instrumented():
    model = build("iid", "y ~ g + g:x", "x ~ g:z1")
    dummies = np.column_stack([DATA.g == "a", DATA.g == "b"])
    X, Z = (np.hstack([dummies, dummies * DATA[[name]].to_numpy()]) for name in ("x", "z1"))
    b, se = two_stage(DATA.y, X, Z)
    found = slm.summary(fit(model), var_names="beta")[2:]
    assert (abs(found["50%"] - b[2:]) < 0.15 * se[2:]).all()
    np.testing.assert_allclose(found["sd"], se[2:], rtol=0.1)


def test_weak_instruments_warn_with_their_f():
    X = np.column_stack([np.ones(300), DATA.c, DATA.w])
    small, large = (np.linalg.lstsq(X[:, :k], DATA.x)[1][0] for k in (2, 3))
    with pytest.warns(UserWarning, match=f"weak.* F is {(small - large) / large * 297:.3g}"):
        build(endogenous="x ~ w")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"endogenous": "x"}, "Cannot read"),
        ({"endogenous": "q ~ z1"}, "not a column"),
        ({"endogenous": "w ~ z1"}, "not among the formula's"),
        ({"endogenous": "x ~ c"}, "There are 0"),
        ({"formula": "biased ~ 0 + x + c", "endogenous": "x ~ c"}, "There are 0"),
        ({"endogenous": "x + c ~ z1"}, "2 or more instruments"),
        ({"endogenous": "x ~ I(x**2)"}, "both sides"),
        ({"endogenous": "x ~ biased"}, "cannot be an instrument"),
        ({"endogenous": "x ~ z1 + z2 + v"}, "exactly"),
        ({"formula": "biased ~ x + iid(g)"}, r"cannot go with iid\(g\)"),
        ({"data": DATA.assign(z1=DATA.z1.mask(DATA.id == 2))}, "missing: column 'z1'"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        build(**options)


@pytest.mark.parametrize("function", [slm.maximum_likelihood, slm.lm_tests])
def test_what_would_ignore_the_first_stage_refuses_it(function):
    with pytest.raises(ValueError, match="endogenous="):
        function(build())
