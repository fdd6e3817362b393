"""A lagged response, against dense algebra."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_slm as slm
from pymc_slm.inference.lgm import Point
from pymc_slm.inference.reader import read_model
from pymc_slm.numerics.panel import Traces
from tests.formula.helpers import evaluator, random_point
from tests.panel.panels import (
    QUIET,
    N,
    build,
    dummies,
    lagged,
    log_evidence,
    simulate,
    stacked,
    weights,
)

pytestmark = pytest.mark.filterwarnings("ignore:The posterior has no")
T = 9
AT = {"rho": 0.3, "rho_time": 0.4, "rho_space_time": -0.2, "sigma": 0.5}


def panel(W, periods=T + 1, **options):
    return simulate(W, periods, 0.3, 0.4, -0.2, **options)


def carried(W, at):
    """A^-1, and C."""
    one, dense = np.eye(W.n), W.sparse.toarray()
    inverse = np.linalg.inv(one - at["rho"] * dense)
    return inverse, inverse @ (at["rho_time"] * one + at["rho_space_time"] * dense)


@pytest.mark.parametrize("factors", [["id"], ["id", "year"], ["year"]])
@pytest.mark.parametrize("matrix", ["row", "knn", "island", "binary"])
def test_the_evidence_has_both_corrections(matrix, factors):
    W = weights(matrix)
    at = AT | {name: AT[name] / W.curve.radius for name in ("rho", "rho_space_time")}
    right = " + ".join(["x", *(f"fe({factor})" for factor in factors)])
    priors = at | {"beta": pm.Flat.dist()}
    model = build(right, panel(W), W, dynamic=True, lag_intercept=False, priors=priors)
    data = lagged(panel(W))
    dense = stacked(data, W)
    known = at["rho_time"] * data["before"] + at["rho_space_time"] * dense @ data["before"]
    y = data["y"] - np.linalg.solve(np.eye(len(data)) - at["rho"] * dense, known)
    exact = log_evidence(y, data[["x"]], dummies(data, factors), dense, 0.5, at["rho"])[0]
    C, centring = carried(W, at)[1], np.eye(N) - ("year" in factors) / N
    for t in range(1, T * ("id" in factors)):
        exact += (T - t) / (t * T) * np.trace(centring @ np.linalg.matrix_power(C, t))
    found = slm.fit(model, draws=10, **QUIET).attrs["log_marginal_likelihood"]
    assert found == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize("matrix", ["row", "knn"])
def test_traces_of_a_map_too_large_to_probe_in_full(matrix):
    W = weights(matrix, 700)

    def f(x):
        return ((0.5 + 0.1 * x) / (1 - 0.35 * x)) ** 3

    points, shares = Traces.diagonal(W)
    exact = f(np.linalg.eigvals(W.sparse.toarray())).sum().real
    assert (shares @ f(points)).real == pytest.approx(exact, rel=3e-4)


def test_traces_where_no_chain_of_links_returns():
    W = slm.Weights(np.triu(weights("binary").links.toarray()))
    one, dense = np.eye(W.n), W.sparse.toarray()
    C = np.linalg.solve(one - 0.35 * dense, 0.5 * one + 0.1 * dense)
    for (x, shares), exact in [(Traces.diagonal(W), C.trace()), (Traces.total(W), C.sum() / W.n)]:
        assert (shares @ ((0.5 + 0.1 * x) / (1 - 0.35 * x))).real == pytest.approx(exact)


@pytest.mark.parametrize("dynamic", [True, "time", "space_time"])
@pytest.mark.parametrize("kind", ["slm", "sem"])
def test_the_default_prior_is_uniform_where_the_process_is_stable(kind, dynamic):
    W = weights("binary")
    model, radius = build("x", panel(W), W, kind, dynamic=dynamic), W.curve.radius
    names = [name for name in ("rho", "rho_time", "rho_space_time") if name in model.named_vars]
    units = [1 if name == "rho_time" else radius for name in names]
    draws = (
        np.column_stack(
            pm.draw([model[n] for n in names], 4000, random_seed=0, mode="FAST_COMPILE")
        )
        * units
    )
    box = np.random.default_rng(0).uniform(-1, 1, (40_000, len(names)))

    def is_stable(points):
        rho, time, space = (
            points[:, names.index(n)] if n in names else 0 for n in AT if n != "sigma"
        )
        return (abs(time + space) < 1 - rho) & (abs(time - space) < 1 + rho)

    assert is_stable(draws).all()
    assert_allclose(np.atleast_2d(np.cov(draws.T)), np.cov(box[is_stable(box)].T), atol=0.015)


@pytest.mark.parametrize("matrix", ["row", "knn"])
def test_pymc_gives_the_density_that_inla_integrates(matrix):
    W = weights(matrix)
    model = build("x + fe(id) + fe(year)", panel(W), W, dynamic=True)
    latent, point = read_model(model), random_point(model)
    theta = Point(np.array([[point[hyper.name] for hyper in latent.hypers]]))
    ours = latent.log_joint(theta, lambda block: point[block.name][None])
    assert ours[0] == pytest.approx(evaluator(model)(point)["logp"], rel=1e-9)


@pytest.fixture(scope="module")
def known():
    """A Durbin model whose parameters are all fixed, with two periods to forecast."""
    W, data = weights("knn"), panel(weights("knn"), T + 3)
    priors = AT | {
        "lam": 0.25,
        "beta[x]": 1.5,
        "gamma[x]": 0.5,
        "beta[Intercept]": pm.Normal.dist(1, 1e-6),
    }
    fitted = data[data["year"] <= 2000 + T]
    model = build("x", fitted, W, "gns", dynamic=True, offset="z", priors=priors)
    inverse, C = carried(W, AT)
    S = inverse @ (1.5 * np.eye(N) + 0.5 * W.sparse.toarray())
    return slm.fit(model, **QUIET), model, data, W, inverse, C, S, priors


def test_impacts_in_the_short_and_the_long_run(known):
    result, model, _, W, _, C, S, _ = known
    lasting = np.linalg.solve(np.eye(N) - C, S)
    for table in (
        slm.impacts(result),
        slm.impacts(result, model, wrt="x"),
        slm.maximum_likelihood(model).table,
    ):
        for prefix, matrix in (("", S), ("long_", lasting)):
            found = table.iloc[:, 0][[f"{prefix}direct[x]", f"{prefix}total[x]"]]
            assert_allclose(found, [matrix.trace() / N, matrix.sum() / N], rtol=1e-6)
    by_area = slm.impacts(result, model, by="area")["mean"]
    assert_allclose(by_area["long_direct[x]"], lasting.diagonal(), rtol=1e-6)


def test_a_shock_spreads_as_the_powers_of_c(known):
    result, model, data, W, _, C, S, _ = known
    powers = np.array([np.linalg.matrix_power(C, h) @ S for h in range(4)])
    table = slm.impulse_response(result, model, "x", periods=3)["mean"]
    assert_allclose(table["direct"], powers.trace(axis1=1, axis2=2) / N)
    assert_allclose(table["total"], powers.sum(axis=(1, 2)) / N)
    column = slm.impulse_response(
        result, model, "x", periods=3, source="a02", lasting=True, draws=10
    )
    assert_allclose(column["mean"].unstack(), powers.cumsum(axis=0)[:, :, 2], atol=1e-8)

    fitted = data[data["year"] <= 2000 + T]
    raised = fitted.assign(x=fitted["x"] + ((fitted["id"] == "a02") & (fitted["year"] == 2006)))
    change = slm.predict(result, model, raised, what="change", draws=10)["mean"].unstack("id")
    assert_allclose(change, np.vstack([np.zeros((5, N)), powers[:, :, 2]]), atol=1e-8)

    plt.switch_backend("Agg")
    figure = slm.plot_impulse_response(result, model, "x", periods=3)
    assert_allclose(figure.axes[2].lines[-1].get_ydata(), table["total"])
    plt.close(figure)


def test_forecasts(known):
    result, model, data, W, inverse, C, S, priors = known
    y, x, offset = (
        data.pivot(index="year", columns="id", values=name).to_numpy() for name in "yxz"
    )
    noise = 0.5 * inverse @ np.linalg.inv(np.eye(N) - 0.25 * W.sparse.toarray())
    mean, covariance, exact = y[T] - offset[T], np.zeros((N, N)), []
    for t in (T + 1, T + 2):
        mean = C @ mean + S @ x[t] + inverse.sum(axis=1)
        covariance = C @ covariance @ C.T + noise @ noise.T
        exact.append(np.column_stack([mean + offset[t], np.sqrt(covariance.diagonal())]))
    future = data["year"] > 2000 + T
    waiting = build(
        "x",
        data.assign(y=data["y"].mask(future)),
        W,
        "gns",
        dynamic=True,
        offset="z",
        priors=priors,
    )
    for found in (
        slm.predict(result, model, data[future].drop(columns="y")),
        slm.predict(result, waiting),
    ):
        found = found.swaplevel().sort_index()[["mean", "sd"]]
        assert (abs(found - np.vstack(exact)).div(found["sd"], axis=0) < 0.07).all(axis=None)


def test_the_correction_removes_nickells_bias():
    W = weights(n=300)
    with pytest.warns(UserWarning, match="only 4 periods"):
        model = build("x + z + fe(id) + fe(year)", panel(W, 5), W, dynamic=True)
    row = slm.summary(slm.fit(model, draws=100, **QUIET)).loc["rho_time"]
    corrected, plain = (
        slm.maximum_likelihood(model, corrected=c).table.loc["rho_time"] for c in (None, False)
    )
    assert abs(row["mean"] - 0.4) < 2.5 * row["sd"] and plain.estimate < 0.4 - 4 * plain.se
    assert_allclose(corrected, row[["mean", "sd"]], rtol=0.03)


def test_a_unit_root_warns():
    W = weights(n=30)
    model = build("x + z + fe(id)", simulate(W, 15, 0.0, 1.02), W, "iid", dynamic="time")
    with pytest.warns(UserWarning, match="limit of stability"):
        slm.fit(model, draws=100, **QUIET)


@pytest.mark.parametrize(
    "periods",
    [
        pd.date_range("2001-01-31", periods=T + 1, freq="ME"),
        pd.date_range("2001-03-20", periods=T + 1, freq="W", tz="Europe/Oslo"),
        pd.period_range("2001Q3", periods=T + 1, freq="Q"),
        pd.Categorical([*"jihgfedcba"], categories=[*"kjihgfedcba"], ordered=True),
        np.arange(T + 1) / 4 + 1990,
    ],
)
def test_periods_are_numbers_dates_or_ordered_labels(periods):
    W, data = weights(), panel(weights())
    named = data.assign(year=periods[data["year"].to_numpy() - 2000])
    tables = [
        slm.maximum_likelihood(build("x + fe(id) + fe(year)", d, W, dynamic=True)).table
        for d in (data, named)
    ]
    assert_allclose(*tables, rtol=1e-4)


@pytest.mark.parametrize("spelling", ["argument", "term"])
def test_an_offset_stands_outside_every_lag(spelling):
    W, data = weights(), panel(weights())
    moved = data.assign(y=data["y"] + 2 * data["z"])
    right, offset = (
        ("x + fe(id)", "2 * z") if spelling == "argument" else ("x + fe(id) + offset(2 * z)", None)
    )
    models = (
        build(right, moved, W, dynamic=True, offset=offset),
        build("x + fe(id)", data, W, dynamic=True),
    )
    assert_allclose(*(slm.maximum_likelihood(model).table for model in models), atol=1e-5)


@pytest.mark.parametrize("prior", [pm.Uniform.dist(0, 1), pm.Normal.dist(0, 1), 0.4])
def test_a_prior_that_allows_explosive_roots_leaves_the_fit_near_the_truth(prior):
    W = weights(n=60)
    model = build(
        "x + z + fe(id) + fe(year)", panel(W), W, dynamic=True, priors={"rho_time": prior}
    )
    table = slm.summary(slm.fit(model, draws=50, **QUIET)).filter(regex="^rho", axis=0)
    assert (abs(table["mean"] - pd.Series(AT)[table.index]) < 3 * table["sd"] + 1e-9).all()
