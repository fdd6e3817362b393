"""Columns in several terms, against differences of the mean written out with dense matrices."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import pymc_slm as slm
from pymc_slm.model.changes.causes import merged
from pymc_slm.model.design import design_of
from tests.formula.helpers import N, ring, table

W, DATA = ring(), table().assign(post=np.arange(N) % 2)
LAG, EYE = W.sparse.toarray(), np.eye(N)


def fitted(formula, kind="sdm", draws=10, **options):
    model = slm.build_model(formula, DATA, W, kind, id="tract", **options)
    result = slm.fit(model, draws=draws, progressbar=False, random_seed=0)
    return result, model, result.posterior.to_dataset().stack(sample=("chain", "draw"))


@pytest.mark.parametrize(
    ("terms", "rows"),
    [
        ("x + I(x**2) + log(z)", "x, log(z)"),
        ("poly(x, 2) + bs(z, df=4)", "x, z"),
        ("log(z) + I(log(z)**2)", "z"),
        ("x * z * w", "x, z, w"),
        ("x:z", "x, z"),
        ("x + z + I(x * z / 10)", "x, z"),
        ("I(x * z)", "I(x * z)"),
        ("log(z) * x", "log(z), x"),
        ("log(z / w) + log(o + 9) + log(w)", "log(z / w), log(o + 9), log(w)"),
        ("log(z / w) + I(log(z / w)**2)", "log(z / w)"),
        ("x + I(x**2) + I(x > 3)", "x, I(x > 3)"),
        ("x * g", "x, g[T.b], g[T.c], x:g[T.b], x:g[T.c]"),
        ("0 + g + g:x", "g[a]:x, g[b]:x, g[c]:x"),
        ("g + g:(x + I(x**2))", "g[T.b], g[T.c], x"),
        ("sick * post", "sick, post, sick:post"),
        ("sick:post", "sick:post"),
        ("x + x:k + iid(k)", "x"),
        ("I(x - x.mean()) * z", "I(x - x.mean()), z"),
        ("x + I(x**2):iid(g)", "x"),
    ],
)
def test_which_rows_there_are(terms, rows):
    model = slm.build_model(f"y ~ {terms}", DATA, W, id="tract")
    assert ", ".join(merged(design_of(model))) == rows


def test_a_column_may_have_a_colon_in_its_name():
    model = slm.build_model("y ~ `a:b` * z + I(`a:b`**2)", DATA.rename(columns={"x": "a:b"}))
    assert list(merged(design_of(model))) == ["a:b", "z"]


def test_a_column_with_no_slope_has_no_row():
    with pytest.warns(slm.SlmWarning, match="has no impact.*center"):
        result = fitted("y ~ x + I((x - x.mean())**2) + z")[0]
    assert list(slm.impacts(result).index) == ["direct[z]", "indirect[z]", "total[z]"]


def test_dummies_for_every_period_have_no_rows():
    panel = pd.concat([table(seed=t).assign(t=t) for t in range(3)], ignore_index=True)
    panel = panel.assign(second=1 * (panel.t == 1), third=1 * (panel.t == 2))
    for terms, rows in {"C(t)": [], "second + third": [], "third": ["third"]}.items():
        model = slm.build_model(f"y ~ x + {terms}", panel, W, id="tract", time="t")
        assert list(merged(design_of(model))) == ["x", *rows]


def averages(S):
    return np.array([np.trace(S), S.sum() - np.trace(S), S.sum()]) / N


def effects(c, rho):
    """Of x, of log(z) and of the level b, from coefficients by name."""
    x, u, b = DATA.x.to_numpy(), np.log(DATA.z.to_numpy()), (DATA.g == "b").to_numpy()
    slopes = {
        "x": {"x": 1, "I(x ** 2)": 2 * x, "x:log(z)": u, "x:g[T.b]": b, "x:g[T.c]": DATA.g == "c"},
        "log(z)": {"log(z)": 1, "x:log(z)": x},
        "g[T.b]": {"g[T.b]": 1, "x:g[T.b]": x},
    }
    found = {}
    for row, own in slopes.items():
        beta, gamma = (
            np.diag(sum(c[f"{v}[{k}]"] * np.asarray(s) for k, s in own.items()))
            for v in ("beta", "gamma")
        )
        values = averages(np.linalg.solve(EYE - rho * LAG, beta + LAG @ gamma))
        found |= {
            f"{n}[{row}]": v for n, v in zip(("direct", "indirect", "total"), values, strict=True)
        }
    return pd.Series(found)


CROSSED = "y ~ x * log(z) + I(x**2) + x * g"


def test_the_summary_holds_average_effects():
    result, model, _ = fitted(CROSSED, priors={"rho": 0.4})
    summary = slm.summary(result)["mean"]
    expected = effects(summary, 0.4)
    np.testing.assert_allclose(summary[expected.index], expected, rtol=1e-5)
    each = slm.impacts(result, model, merge=False)["mean"]
    assert each["total[x]"] == pytest.approx(
        (result.posterior.beta.sel(term="x") + result.posterior.gamma.sel(lag_term="x")).mean()
        / 0.6
    )
    with pytest.raises(ValueError, match="merge=False"):
        slm.impacts(result, model, terms="I(x**2)")
    with pytest.raises(ValueError, match="coefficient of x varies"):
        slm.plot_map(result, (5, 6), source=103, term="x", W=W)


def test_maximum_likelihood_has_the_same_rows_by_the_delta_method():
    fit = slm.maximum_likelihood(slm.build_model(CROSSED, DATA, W, "sdm", id="tract"))
    c = fit.table["estimate"][fit.covariance.index]
    expected = effects(c, c["rho"])
    steps = (c + 1e-6 * (c.index == name) for name in c.index)
    slopes = np.array([(effects(at, at["rho"]) - expected) / 1e-6 for at in steps])
    errors = np.sqrt(np.diag(slopes.T @ fit.covariance.to_numpy() @ slopes))
    np.testing.assert_allclose(
        fit.table.loc[expected.index].iloc[:, :2].T, [expected, errors], 1e-4
    )


def test_marginals_agree_with_the_chain_rule_on_draws():
    result, model, _ = fitted("y ~ x + I(x**2)", "slm", draws=500)
    stored, drawn = slm.impacts(result), slm.impacts(result, model, wrt="x")
    assert (abs(stored - drawn).div(stored["sd"], axis=0).iloc[:, [0, 3]] < 0.05).all(axis=None)


def test_an_average_mixes_only_average_effects():
    fits = {terms: fitted(f"y ~ {terms}", "slm")[0] for terms in ("x", "x + I(x**2)")}
    weights = slm.compare(fits)["probability"]
    expected = sum(
        weights[k] * slm.impacts(fit).loc["direct[x]", "mean"] for k, fit in fits.items()
    )
    assert slm.impacts(slm.average(fits)).loc["direct[x]", "mean"] == pytest.approx(expected, 1e-4)
    result, model, _ = fitted("y ~ x + I(x**2)", "sem")
    with pytest.warns(slm.SlmWarning, match=r"Left out.*direct\[x\]"):
        slm.average(fits | {"apart": slm.add_impacts(result, model, merge=False)})


@pytest.mark.parametrize(("family", "kind"), [("poisson", "sac"), ("threshold_probit", "slm")])
def test_impacts_pass_through_the_variance(family, kind):
    priors = {"rho": 0.4, "lam": -0.3} | ({"sigma": 0.5} if family == "poisson" else {})
    formula = f"{'count' if family == 'poisson' else 'sick'} ~ x"
    result, model, draws = fitted(
        formula, kind, 3, family=family, variance="~ x + w", priors=priors
    )
    A = np.linalg.inv(EYE - 0.4 * LAG)
    B = A @ np.linalg.inv(EYE + 0.3 * LAG) if kind == "sac" else A
    beta, delta, start = draws["beta"].values, draws["delta"].values, DATA[["x", "w"]].to_numpy()

    def sds(columns):
        return priors.get("sigma", 1) * np.exp((columns - start.mean(axis=0)) @ delta)

    def mean(columns):
        m, variance = A @ (beta[0] + np.outer(columns[:, 0], beta[1])), B**2 @ sds(columns) ** 2
        return (np.exp(m + variance / 2) if family == "poisson" else ndtr(m / variance**0.5)).mean(
            1
        )

    for k, name in enumerate("xw"):
        steps = (1e-5 * np.outer(row, np.eye(2)[k]) for row in EYE)
        S = np.column_stack([(mean(start + step) - mean(start - step)) / 2e-5 for step in steps])
        own, close = np.diag(S), {"rtol": 1e-4, "atol": 1e-8}
        np.testing.assert_allclose(slm.impacts(result, terms=name)["mean"], averages(S), **close)
        found = slm.impacts(result, model, wrt=name, by="area")["mean"]
        np.testing.assert_allclose(found, [*own, *(S.sum(1) - own), *(S.sum(0) - own)], **close)
        found = slm.spillover(result, model, source=103, term=name)["mean"]
        np.testing.assert_allclose(found, S[:, 2], **close)
    with pytest.raises(ValueError, match="belongs to no order"):
        slm.impacts(result, model, by="order")
    if family == "poisson":
        eta, m = draws["eta"].values, A @ (beta[0] + np.outer(start[:, 0], beta[1]))
        after = m + B @ (np.linalg.solve(B, eta - m) * sds(start + [0, 1]) / sds(start))
        change = slm.predict(result, model, DATA.assign(w=DATA.w + 1), what="change")["mean"]
        np.testing.assert_allclose(change, (np.exp(after) - np.exp(eta)).mean(1), rtol=1e-6)
