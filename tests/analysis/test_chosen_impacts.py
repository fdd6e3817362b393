"""Contrasts, elasticities, original units and at=, against the mean written with dense matrices."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, ndtr

import pymc_slm as slm
from pymc_slm.analysis.impacts import fit_impacts
from pymc_slm.results import build_result
from tests.analysis.dense import N, five_numbers, table, weights

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
W, RNG = weights("knn"), np.random.default_rng(5)
LAG, EYE = W.sparse.toarray(), np.eye(N)
DATA = table().assign(
    size=RNG.uniform(1, 4, N),
    D=np.arange(N) % 5 // 3,
    g=np.array(list("abc"))[np.arange(N) % 3],
    price=RNG.uniform(5, 9, N),
    band=np.arange(N) % 4 % 3,
)
RIGHT = "log(size) + size:x + x * D + g + g:z"
CENTRE = DATA[["D", "x"]].mean().to_numpy()
SCORES, SHARES = np.polynomial.hermite_e.hermegauss(60)


def regressors(d):
    b, c = d.g == "b", d.g == "c"
    return {
        "Intercept": np.ones(N), "log(size)": np.log(d["size"]), "size:x": d["size"] * d.x,
        "x": d.x, "D": d.D, "x:D": d.x * d.D, "g[T.b]": b, "g[T.c]": c,
        "g[a]:z": (d.g == "a") * d.z, "g[b]:z": b * d.z, "g[c]:z": c * d.z,
    }  # fmt: skip


def invented(model, count=4, slopes=None):
    """A result with made-up draws of whatever impacts read. A few draws are evenly spaced."""
    rng, draws = np.random.default_rng(1), {}
    names = {*model.design.parameters, "beta", "gamma", "iid_group", slopes}
    for name in sorted(names & set(model.named_vars)):
        shape = [len(model.coords[dim]) for dim in model.named_vars_to_dims.get(name, ())]
        centre = {"rho": 0.4, "cutpoints": np.array([-0.5, 0.7])}.get(name, 0.6)
        centre = rng.normal(0, 0.3, shape) if shape and name != "cutpoints" else centre
        noise = rng.normal(0, 0.02, (count, *shape))
        noise = np.multiply.outer(np.arange(count), noise[0]) if count < 10 else noise
        draws[name] = (centre + noise)[None]
    result = build_result(draws, dims=model.named_vars_to_dims, coords=model.coords)
    return result, draws | ({"slopes": draws[slopes]} if slopes else {})


class Case:
    def __init__(self, left, kind, family, **options):
        self.left, self.family, self.options = left, family, options
        right = RIGHT + " + D:iid(group)" * options.pop("varying", 0)
        self.model = slm.build_model(f"{left} ~ {right}", DATA, W, kind, family, **options)
        slopes = next((term.name for term in self.model.design.effects), None)
        self.result, self.draws = invented(self.model, slopes=slopes)
        self.draws["beta"][..., 0] += {"price": 9, "log10(price + 2)": 2}.get(left, 0)

    def mean(self, d, scale):
        """(draws, rows), in the units of the scale."""
        X = regressors(d)
        X = np.column_stack([X[name] for name in self.model.coords["term"]]).astype(float)
        found = np.array([self._mean(d, X, scale, s) for s in range(4)])
        return np.log(found) if scale == "elasticity" else found

    def _mean(self, d, X, scale, s):
        p = {name: values[0, s] for name, values in self.draws.items()}
        A = np.linalg.inv(EYE - p.get("rho", 0) * LAG)
        m = X @ p["beta"] + (LAG @ X[:, 1:] @ p["gamma"] if "gamma" in p else 0)
        m = A @ (m + (p["slopes"][d.group] * d.D.to_numpy() if "slopes" in p else 0))
        sd = p.get("sigma", p.get("sigma_noise", 1.0)) * np.ones(N)
        if "delta" in p:
            sd *= np.exp((np.column_stack([d.D, d.x]) - CENTRE) @ p["delta"])
        eta = m[:, None] + np.sqrt(A**2 @ sd**2)[:, None] * SCORES
        inverse = {
            "gaussian": lambda eta: eta,
            "probit": ndtr,
            "logit": expit,
            "ordinal_probit": lambda eta: -np.diff(ndtr(eta[..., None] - p["cutpoints"]))[..., 0],
            "hurdle_poisson": lambda eta: np.exp(eta) / -np.expm1(-np.exp(eta)),
        }.get(self.family, np.exp)
        if scale != "response":
            undo = {"log(price)": np.exp, "log10(price + 2)": lambda eta: 10**eta - 2}
            inverse = undo.get(self.left, inverse)
        mean = inverse(eta) @ SHARES / SHARES.sum()
        if "beta_zero" in p:
            mean *= expit(-np.column_stack([np.ones(N), d.D, d.x]) @ p["beta_zero"])
        return mean

    def change(self, d, scale, column, rows):
        """Of each row's mean as the column changes in these rows."""
        if column in ("D", "g"):
            ends = [1, 0] if column == "D" else ["c", "a"]
            up, down = (d.assign(**{column: d[column].mask(rows, end)}) for end in ends)
            return self.mean(up, scale) - self.mean(down, scale)
        step = 1e-5 * rows * (d[column] if scale == "elasticity" else 1)
        up, down = (d.assign(**{column: d[column] + s}) for s in (step, -step))
        return (self.mean(up, scale) - self.mean(down, scale)) / 2e-5


SIDE = "~ D + x"
CASES = [
    ("flag", "sdm", "probit", {}, "response"),
    ("flag", "slm", "logit", {}, "elasticity"),
    ("count", "slx", "poisson", {}, "response"),
    ("count", "slm", "poisson", {"varying": 1}, "response"),
    ("count", "slm", "poisson", {"variance": SIDE}, "response"),
    ("count", "slm", "hurdle_poisson", {"zero": SIDE}, "elasticity"),
    ("count", "iid", "zero_inflated_poisson", {"zero": SIDE}, "response"),
    ("band", "slm", "ordinal_probit", {}, "response"),
    ("price", "sdm", "gaussian", {}, "elasticity"),
    ("log(price)", "sdm", "gaussian", {}, "elasticity"),
    ("log(price)", "sdm", "gaussian", {}, "original"),
    ("log(price)", "slm", "gaussian", {"variance": SIDE}, "elasticity"),
    ("log(price)", "none", "gaussian", {"variance": SIDE}, "original"),
    ("log10(price + 2)", "slm", "gaussian", {}, "elasticity"),
]


@pytest.mark.parametrize("number", range(len(CASES)))
def test_impacts_are_changes_in_the_mean(number):
    left, kind, family, options, scale = CASES[number]
    case, close = Case(left, kind, family, **options), {"rtol": 2e-3, "atol": 3e-5}
    if family not in ("logit", "hurdle_poisson"):  # whose means are looked up in a table
        close = {"rtol": 1e-4, "atol": 2e-6}
    at = {"x": 1.5, "g": "b"} if number % 2 else None
    d, label = DATA.assign(**at or {}), "[x=1.5, g=b]" * bool(at) + "[y=1]" * (left == "band")
    asked = {"result": case.result, "model": case.model, "scale": scale, "at": at}
    # Each case takes one contrast and one derivative, and the sides' columns where it has any.
    is_plain = number % 4 < 2 and not options
    terms = {"g": "g[T.c]", "size": "size"} if is_plain else {"D": "D", "x": "x"}
    areas = slm.impacts(**asked, wrt=[*terms], by="area")["mean"]
    means = slm.impacts(**asked, **({"wrt": [*terms]} if at else {}))["mean"]
    for column, term in terms.items():
        some = [3, 7]
        own = [case.change(d, scale, column, EYE[j] == 1)[:, j].mean() for j in some]
        total = case.change(d, scale, column, np.ones(N, bool)).mean(axis=0)
        direct, received, emitted = (
            areas[f"{name}[{term}{label}]"].to_numpy() for name in ("direct", "received", "emitted")
        )
        assert_allclose(direct[some], own, **close)
        assert_allclose(direct + received, total, **close)
        assert_allclose(emitted.mean(), received.mean(), **close)
        if at or scale == "elasticity" or column != "size":
            rows = [f"{name}[{term}{label}]" for name in ("direct", "total")]
            assert_allclose(means[rows], [direct.mean(), total.mean()], **close)
        if column in ("D", "g"):
            found = slm.spillover(**asked, source=[3, 7], term=term)["mean"]
            found = found.xs(1, level="category") if left == "band" else found
            expected = case.change(d, scale, column, EYE[3] + EYE[7] > 0).mean(axis=0)
            assert_allclose(found, expected, **close)
    if "variance" not in options:
        orders = slm.impacts(**asked, wrt=[*terms][0], by="order", max_order=25)["mean"]
        assert_allclose(orders.xs("rest", level="order"), 0, atol=close["atol"] * 3)


def test_combinations_are_labelled_and_survive_a_file(tmp_path):
    model = slm.build_model("log(price) ~ log(size) * x + g", DATA, W, "slm", priors={"rho": 0.5})
    slm.save(slm.fit(model, draws=20, progressbar=False, random_seed=0), tmp_path / "fit.nc")
    result, at = slm.load(tmp_path / "fit.nc"), {"x": [0, 2.5], "g": ["a", "c"]}
    held = slm.add_impacts(result, wrt="size", at=at, scale="elasticity")
    found = slm.impacts(held, scale="elasticity", terms="size")["mean"].filter(like="total")
    beta = result.posterior.beta.mean(("chain", "draw")).to_series()
    expected = {
        f"total[size[x={x}, g={g}]]": 2 * (beta["log(size)"] + x * beta["log(size):x"])
        for x in at["x"]
        for g in at["g"]
    }
    pd.testing.assert_series_equal(found, pd.Series(expected), check_names=False)
    assert slm.impacts(held).equals(slm.impacts(result, merge=True))
    assert "total[size[x=0, g=a]]" not in slm.summary(slm.average({1: held, 2: result})).index


def test_maximum_likelihood_in_a_panel_is_at_its_estimates():
    years = (DATA.assign(t=t, x=DATA.x * t, price=DATA.price + t * DATA.z**2) for t in range(3))
    panel = pd.concat(years).rename_axis("id").reset_index()
    model = slm.build_model("log(price) ~ x + fe(id)", panel, W, "iid", id="id", time="t")
    fit = slm.maximum_likelihood(model)
    beta, sigma = fit.table["estimate"][["beta[x]", "sigma"]]
    left = np.log(panel.price) - beta * panel.x
    m = left.groupby(panel.id.to_numpy()).transform("mean") + beta * panel.x
    found = slm.impacts(fit, scale="original").loc["total[x]", "mean"]
    assert found == pytest.approx(beta * np.exp(m + sigma**2 / 2).mean())


def test_a_change_lasts_into_the_lags_of_its_column():
    panel = pd.concat([table(seed=t).assign(t=t) for t in range(4)]).rename_axis("id").reset_index()
    formula = "log(weight) ~ flag + lag(flag, 1) + x + lag(x, 1)"
    model = slm.build_model(formula, panel, W, "slm", id="id", time="t")
    (result, p), X = invented(model), model.design.linear.X
    A = np.linalg.inv(
        np.eye(len(X)) - p["rho"][0, :, None, None] * model.design.rows.W.sparse.toarray()
    )
    beta, variance = p["beta"][0], (A**2).sum(axis=2) * p["sigma"].T ** 2
    mean = np.exp(np.einsum("sij,jk,sk->si", A, X * [1, 0, 0, 1, 1], beta) + variance / 2)
    change = mean * np.expm1(A.sum(axis=2) * beta[:, 1:3].sum(axis=1, keepdims=True))
    for asked in ({"terms": "flag"}, {"wrt": "flag"}):
        found = slm.impacts(result, model, scale="original", **asked)["mean"]
        assert found["total[flag]"] == pytest.approx(change.mean(), 1e-4)
    found = slm.impacts(result, model, wrt="x", scale="elasticity")["mean"]
    assert found["total[x]"] == pytest.approx(
        np.einsum("sij,jk,sk->si", A, X[:, 3:], beta[:, 3:]).mean()
    )


def test_the_offset_and_a_group_take_their_chosen_values():
    model = slm.build_model("count ~ x + iid(group)", DATA, family="poisson", offset="log(size)")
    result, p = invented(model)
    found = slm.impacts(result, model, at={"size": 2, "group": 1})["mean"].iloc[0]
    beta, effect = p["beta"][0], p["iid_group"][0, :, 1:2]
    rates = 2 * np.exp(beta[:, :1] + np.outer(beta[:, 1], DATA.x) + effect)
    assert found == pytest.approx((beta[:, 1:] * rates).mean())


def test_derivatives_stay_for_those_who_ask_and_in_results_that_hold_them():
    case = Case("count", "slm", "poisson")
    now = fit_impacts(case.result, case.model)
    before = slm.add_impacts(now, case.model, contrasts=False)
    step = (case.mean(DATA.assign(D=DATA.D + s), "response") for s in (1e-5, -1e-5))
    slope = np.subtract(*step).mean() / 2e-5
    assert slm.impacts(before).loc["total[D]", "mean"] == pytest.approx(slope, 1e-4)
    change = case.change(DATA, "response", "D", np.ones(N, bool)).mean()
    assert slm.impacts(now).loc["total[D]", "mean"] == pytest.approx(change, 1e-4)
    del before["impacts"].attrs["contrasts"]
    with pytest.warns(slm.SlmWarning, match="saved with derivatives"):
        found = slm.impacts(before, case.model, wrt="D")
    assert found.loc["total[D]", "mean"] == pytest.approx(slope, 1e-4)


@pytest.mark.parametrize(
    ("formula", "options", "asked", "message"),
    [
        ("y ~ x", {}, {"scale": "elasticity"}, "E.y. is negative"),
        ("sqrt(price) ~ x", {}, {"scale": "original"}, "cannot undo sqrt"),
        ("log(price) ~ x", {"family": "student_t"}, {"scale": "original"}, "has no mean"),
        ("y ~ x", {}, {"at": {"z": 1}}, "not among the model's columns"),
        ("y ~ x * g", {}, {"at": {"g": "d"}}, "the level 'd'"),
        ("y ~ x + log(size)", {}, {"at": {"size": 0}}, "infinite or undefined"),
        ("y ~ x", {}, {"at": {"x": [np.nan]}}, "finite numbers"),
        ("y ~ x + iid(group)", {}, {"at": {"group": 9}}, "no fitted value"),
        ("y ~ x * z", {}, {"at": {"x": range(40), "z": range(40)}}, "1,600 combinations"),
    ],
)
def test_refusals(formula, options, asked, message):
    model = slm.build_model(formula, DATA, **options)
    with pytest.raises(ValueError, match=message):
        slm.impacts(invented(model)[0], model, **asked)


@pytest.mark.parametrize("count", [40, 105])
@pytest.mark.parametrize(("family", "inverse"), [("poisson", np.exp), ("logit", expit)])
def test_each_of_many_levels_has_its_contrast(family, inverse, count):
    data = table(420).assign(level=np.arange(420) % count)
    model = slm.build_model("flag ~ x + C(level)", data, family=family)
    result, draws = invented(model)
    beta = pd.DataFrame(draws["beta"][0], columns=model.coords["term"])
    start = beta[["Intercept"]].to_numpy() + np.outer(beta["x"], data["x"])
    exact = {
        f"total[{name}]": (inverse(start + step.to_numpy()[:, None]) - inverse(start)).mean(axis=1)
        for name, step in beta.filter(like="level").items()
    }
    found = slm.impacts(result, model).loc[list(exact)]
    assert_allclose(found, five_numbers(np.transpose(list(exact.values()))), atol=1e-6)


def test_many_groups_give_the_impacts_of_every_draw():
    data = table(6000).assign(group=np.arange(6000) % 100, D=lambda d: 1 * (d.z > 0))
    model = slm.build_model("flag ~ x + D + iid(group)", data, family="logit")
    result, draws = invented(model, 1000)
    result.posterior["iid_group"].values += np.random.default_rng(0).normal(0, 0.25, (1000, 100))
    quick = fit_impacts(result, model)["impacts"]
    level, slope, step = draws["beta"][0].T[:, :, None]
    off = level + slope * data.x.to_numpy() + result.posterior["iid_group"].values[0][:, data.group]
    share = expit(off + step * data.D.to_numpy())
    by_row = [slope * share * (1 - share), expit(off + step) - expit(off)]
    ours, right = quick["total"].values[0], np.mean(by_row, axis=2).T
    assert (abs(ours - right).max(axis=0) > 1e-9).all()
    for statistic in (np.mean, np.std):
        assert (abs(statistic(ours, 0) - statistic(right, 0)) < 0.005 * right.std(axis=0)).all()
    assert not quick["indirect"].any()
