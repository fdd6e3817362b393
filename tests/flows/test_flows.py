import re

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.linalg import logm
from scipy.optimize import minimize
from scipy.stats import norm

import pymc_slm as slm
from pymc_slm.analysis.joint import draws_of
from pymc_slm.linalg.flows import Across
from pymc_slm.model.design.corrections import corrections_of
from pymc_slm.numerics.fields import EXACT
from tests.estimated.dense import gaps
from tests.flows import dense

SHAPES = ["complete", "no diagonal", "nearest", "sparse", "unlike"]
FORMULA = "y ~ origin(x) + destination(x) + far"
FLAT = {"beta": pm.Flat.dist(), "sigma": pm.HalfFlat.dist()}
RHO = [f"rho_{name}" for name in dense.NAMES]

pytestmark = pytest.mark.filterwarnings(
    "ignore:The posterior has no", "ignore:The estimates lie so"
)


def world(shape="complete", n=9, **truth):
    return dense.world(n, shape).simulated(np.random.default_rng(1), **truth)


def fitted(model, draws=10):
    return slm.fit(model, draws=draws, random_seed=1, progressbar=False)


def each_draw(result):
    terms, stored = result["posterior"]["term"].values, result["posterior"]
    rhos = [draws_of(result, n) if n in stored else 0 * draws_of(result, "sigma") for n in RHO]
    for rho, beta in zip(np.transpose(rhos), draws_of(result, "beta"), strict=True):
        yield rho, dict(zip(terms, beta, strict=True))


def stored_effects(result):
    return np.column_stack([result["impacts"][name].values.ravel() for name in dense.EFFECTS])


@pytest.mark.parametrize("shape", SHAPES)
def test_the_filter_is_that_of_the_kronecker_products(shape):
    own, rho = world(shape), [0.6, 0.4, -0.35]
    W, A, y = own.model(FORMULA).design.rows.W, own.filter(rho), own.flows["y"].to_numpy()
    for lag, matrix in zip(W.lags.values(), own.lags, strict=True):
        np.testing.assert_allclose(lag @ y, matrix @ y, atol=1e-12)
        np.testing.assert_allclose(lag.tocsr().toarray(), matrix, atol=1e-12)
    assert W.log_determinant(rho) == pytest.approx(np.linalg.slogdet(A)[1], abs=1e-5)
    np.testing.assert_allclose(A @ W.filter.at(rho).solve(y), y, atol=1e-5)
    np.testing.assert_allclose(A.T @ W.filter.at(rho).solve_transposed(y), y, atol=1e-5)
    assert W.log_determinant([0.6, 0.5, 0.0]) == -np.inf


@pytest.mark.parametrize("shape", ["complete", "no diagonal", "unlike"])
def test_effects_and_scenarios_at_each_draw(shape, tmp_path):
    own = world(shape)
    intra = " + intra(x)" * (shape not in ("no diagonal", "nearest"))
    slm.save(fitted(own.model(FORMULA + intra, "sdm")), tmp_path / "flows.nc")
    result, rise = slm.load(tmp_path / "flows.nc"), 1.0 * (own.places["id"] == 45).to_numpy()
    exact = [own.effects(*draw) for draw in each_draw(result)]
    np.testing.assert_allclose(stored_effects(result), exact, atol=1e-4)
    moves = [
        np.linalg.solve(
            own.filter(rho),
            sum(b.get(n, 0) * p @ rise for n, p in own.pushes().items())
            + b["far"] * own.flows["far"],
        )
        for rho, b in each_draw(result)
    ]
    places, flows = (
        own.places.assign(x=own.places["x"] + rise),
        own.flows.assign(far=2 * own.flows["far"]),
    )
    found = slm.predict(result, data=flows[::-1], places=places, what="change")
    np.testing.assert_allclose(found["mean"], np.mean(moves, axis=0), atol=1e-4)
    assert found.index.equals(pd.MultiIndex.from_frame(own.flows[["origin", "destination"]]))
    assert slm.plot_flows(found, places, top=7, coords=("east", "north")).axes[0].patches


def test_the_posterior_is_that_of_quadrature_and_forms_no_product(monkeypatch):
    monkeypatch.delattr(Across, "tocsr")
    own = world(n=12, rho=(0.25, 0.2, 0.0), sigma=0.3)
    result = fitted(own.model(FORMULA, priors=FLAT), 250)
    draws = np.array([draws_of(result, name) for name in RHO])
    assert (
        gaps(result, dense.quadrature(own, draws.mean(axis=1), np.cov(draws), 9)).max(axis=None)
        < 0.02
    )


def test_counts_with_many_zeros():
    own = world(n=7, rho=(0.4, 0, 0), level=0.1)
    own.flows["y"] = np.random.default_rng(0).poisson(np.exp(own.flows["y"]))
    result = fitted(own.model(FORMULA, family="poisson", dependence="origin"))
    X, exact = slm.model_of(result).design.linear.X, []
    for (rho, beta), sigma in zip(each_draw(result), draws_of(result, "sigma"), strict=True):
        inverse = np.linalg.inv(own.filter(rho))
        mean = np.exp(inverse @ X @ [*beta.values()] + sigma**2 * (inverse**2).sum(axis=1) / 2)
        exact.append(own.effects(rho, beta, mean))
    np.testing.assert_allclose(stored_effects(result), exact, 2e-3, 1e-4)
    on_link = np.mean([own.effects(*draw) for draw in each_draw(result)], axis=0)
    np.testing.assert_allclose(slm.impacts(result, scale="link")["mean"], on_link, atol=1e-5)


@pytest.mark.parametrize(
    ("kind", "used"), [("slm", [0, 1, 2]), ("sem", [0, 1]), ("sem", [2]), ("iid", [])]
)
def test_maximum_likelihood(kind, used):
    own = world("no diagonal", 11, is_error=kind == "sem", rho=(0.3, 0.2, 0.0))
    options = {"dependence": [dense.NAMES[k] for k in used]} if used else {}
    model = own.model(FORMULA, kind, offset="far**2", **options)
    fit, X = slm.maximum_likelihood(model), model.design.linear.X
    y, k = (own.flows["y"] - own.flows["far"] ** 2).to_numpy(), X.shape[1]

    def height(p):
        A = own.filter(np.eye(3)[:, used] @ p[k:-1])
        e = A @ (y - X @ p[:k]) if kind == "sem" else A @ y - X @ p[:k]
        return np.linalg.slogdet(A)[1] + norm.logpdf(e, scale=p[-1]).sum()

    estimate = fit.table["estimate"][fit.covariance.index].to_numpy()
    assert fit.log_likelihood == pytest.approx(height(estimate), abs=1e-6)
    assert -minimize(lambda p: -height(p), estimate).fun < fit.log_likelihood + 1e-5
    rho = (kind == "slm") * np.eye(3)[:, used] @ estimate[k:-1]
    beta = dict(zip(model.design.linear.names, estimate, strict=False))
    np.testing.assert_allclose(slm.impacts(fit)["mean"], own.effects(rho, beta), atol=1e-6)
    posterior = slm.summary(fitted(model)).loc["beta[far]"]
    assert abs(posterior["mean"] - beta["far"]) < 0.5 * posterior["sd"]


@pytest.mark.parametrize(
    ("shape", "error"), [("complete", 1e-9), ("unlike", 1e-9), ("no diagonal", 0.02)]
)
@pytest.mark.parametrize("effects", ["fe(origin)", "fe(origin) + fe(destination)"])
def test_the_correction_of_fixed_effects(shape, error, effects):
    own, rho = world(shape), [0.4, 0.3, -0.1]
    design = own.model(f"y ~ far + {effects}").design
    (correction,), D = (
        corrections_of(design, design.absorption, (-1, 1)),
        design.absorption.D.toarray(),
    )
    exact = -np.trace(D @ np.linalg.pinv(D) @ logm(own.filter(rho))).real
    assert correction(dict(zip(RHO, rho, strict=True)), EXACT) == pytest.approx(exact, rel=error)


def test_the_origin_of_y_changes_nothing_in_an_incomplete_table():
    own = world("sparse", 11)
    moved = own._replace(flows=own.flows.assign(y=own.flows["y"] + 7))
    first, second = (slm.maximum_likelihood(each.model(FORMULA)).table for each in (own, moved))
    np.testing.assert_allclose(first.loc[RHO], second.loc[RHO], atol=1e-4)


def test_paris(shared):
    flows, places = (
        pd.read_csv(shared / "data" / "paris" / f"{name}.csv") for name in ("flows", "places")
    )
    W = slm.read_weights(shared / "data" / "paris" / "paris_contiguity.gal")
    formula = "log(commuters + 1) ~ origin(log(population)) + destination(log(companies))"
    formula += " + log(distance + 1)"
    fit = slm.maximum_likelihood(slm.flow_model(formula, flows, places, W))
    expected = [-3.7561, 0.5118, 0.3292, -0.3582, 0.6567, 0.4108, -0.3957]
    np.testing.assert_allclose(fit.table["estimate"][:7], expected, atol=6e-5)
    assert fit.log_likelihood == pytest.approx(-4414.574, abs=6e-4)
    formula += " + origin(center(log(income))) + destination(center(log(income)))"
    formula += " + intra(1) + intra(log(population))"
    fit = slm.maximum_likelihood(slm.flow_model(formula, flows, places, W, "sdm"))
    np.testing.assert_allclose(fit.table["estimate"][RHO], [0.6647, 0.2114, -0.0259], atol=6e-5)
    assert fit.log_likelihood == pytest.approx(-4050.107, abs=6e-4)


def test_a_file_runs_no_code_of_the_places(tmp_path):
    result = fitted(world().model("y ~ origin(log(x**2))", "iid"))
    group = result["specification"]
    group.attrs["json"] = group.attrs["json"].replace('"log(x ** 2)"', '"print(x)"')
    slm.save(result, tmp_path / "flows.nc")
    with pytest.raises(ValueError, match="holds the code"):
        slm.model_of(slm.load(tmp_path / "flows.nc"))


def test_mistakes_are_named():
    own = world()
    flows, places, result = own.flows, own.places, fitted(own.model(FORMULA, "iid"))
    mistakes = {
        "repeat a pair": lambda: own._replace(flows=pd.concat([flows, flows[:1]])).model(FORMULA),
        "not in W": lambda: own._replace(flows=flows.assign(origin=flows["origin"] + 1)).model(
            FORMULA
        ),
        "a row for each id": lambda: own._replace(places=places[1:]).model(FORMULA),
        "must hold one covariate": lambda: own.model("y ~ origin(x + east)"),
        "flow to itself": lambda: world("no diagonal").model("y ~ intra(x)"),
        "not 'sac'": lambda: own.model(FORMULA, "sac"),
        "dependence takes": lambda: own.model(FORMULA, dependence="source"),
        "Write fe\\(origin\\)": lambda: own.model("y ~ far + C(origin)"),
        "is joint": lambda: own.model(FORMULA, priors={"rho_both": 0.0}),
        "not stable": lambda: own.model(FORMULA, priors=dict.fromkeys(RHO, pm.Uniform.dist(-1, 1))),
        "cluster= cannot": lambda: own.model(FORMULA, cluster="origin"),
        "just the fitted pairs": lambda: slm.predict(result, data=flows[1:]),
        "effects of a flow model": lambda: slm.impacts(result, by="area"),
    }
    for message, mistake in mistakes.items():
        with pytest.raises(ValueError, match=message):
            mistake()
    with pytest.warns(slm.SlmWarning, match="'x' has no effects"):
        fitted(own.model("y ~ origin(x) * far + destination(east)", "iid"))


def test_a_covariate_in_the_wrong_table_is_told_its_place():
    own = world()
    gaps = own._replace(flows=own.flows.assign(far=own.flows["far"].where(own.flows.index > 0)))
    mistakes = {
        r"origin\(x\) or destination\(x\)": lambda: own.model("y ~ log(x)"),
        "read the places. The table has no column 'far'": lambda: own.model("y ~ origin(far)"),
        "or leave those pairs out": lambda: gaps.model(FORMULA),
    }
    for message, mistake in mistakes.items():
        with pytest.raises(ValueError, match=message):
            mistake()


def test_a_likelihood_that_rises_to_the_edge_of_stability():
    own = dense.world(7, "no diagonal", 16)
    own = own.simulated(np.random.default_rng(16), (0.8, 0.8, -0.65))
    with pytest.warns(slm.SlmWarning, match="no clear maximum"):
        fit = slm.maximum_likelihood(own.model("y ~ origin(x) + far"))
    a, b, c = fit.table["estimate"][RHO]
    assert min(1 - c - abs(a + b), 1 + c - abs(a - b)) == pytest.approx(0, abs=1e-5)


def test_likelihood_ratios_are_of_nested_flows_only():
    own = world()
    one, three = (own.model(FORMULA, dependence=each) for each in ("origin", dense.NAMES))
    one, three = map(slm.maximum_likelihood, (one, three))
    assert slm.lr_test(one, three).df == 2
    other = own._replace(maps=dense.world(seed=1).maps)
    for larger in own.model(FORMULA, "sem"), own.model(FORMULA, dependence=dense.NAMES[1:]):
        with pytest.raises(ValueError, match="not nested.*rho_origin"):
            slm.lr_test(one, larger)
    with pytest.raises(ValueError, match="not nested.*weights of the places"):
        slm.lr_test(one, other.model(FORMULA))
    with pytest.raises(ValueError, match="not for flows"):
        slm.hausman_test(own.model(FORMULA, "sem"))


def test_a_likelihood_ratio_for_a_few_more_effects():
    own = world()
    own.flows["long"] = 1.0 * (own.flows["far"] > 0.5)
    small, effects, dummy = (
        own.model(f"y ~ far + fe(origin){more}") for more in ("", " + fe(long)", " + long")
    )
    assert slm.lr_test(small, effects).statistic == pytest.approx(
        slm.lr_test(small, dummy).statistic, abs=1e-5
    )


def test_averages_tables_and_plots_know_the_effects():
    own = world()
    lag = fitted(own.model("y ~ origin(x) + origin(east)", dependence="origin"))
    error = fitted(own.model("y ~ origin(x) + origin(exp(east))", "sem", dependence="origin"))
    with pytest.warns(slm.SlmWarning, match=r"beta\[origin\(east\)\].*total\[east\]"):
        mixed = slm.average({"lag": lag, "error": error})
    share, mean = mixed["models"]["probability"].values[0], slm.summary(mixed)["mean"]
    assert mean["rho_origin"] == pytest.approx(share * slm.summary(lag)["mean"]["rho_origin"])
    assert "total[x]" in mean
    text = str(slm.regression_table({"error": error}, stars=True))
    assert re.search(r"lam_origin +[\d.]+\*", text)
    assert re.search(r"Origin effects\s+x +[\d.]+\*", text)
    assert "network" not in str(slm.regression_table({"lag": lag}, impacts=False)).lower()
    assert [each.get_text() for each in slm.plot_impacts(lag).legends[0].texts] == dense.EFFECTS
