"""Gaussian models against exact quadrature."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special

import pymc_slm as slm
from tests.graphs import contiguity, nearest
from tests.inla import oracle

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
KINDS = ["slm", "sem", "sdm", "sdem", "slx", "sac", "gns"]
GRAPHS = {
    "contiguity": lambda: slm.Weights(contiguity(40)),
    "islands": lambda: slm.Weights(contiguity(45, islands=3)),
    "nearest": lambda: slm.Weights(nearest(60, 4)),
    "binary": lambda: slm.Weights(contiguity(40, 1), style="binary"),
}


def simulate(W, rho=0.3, seed=0):
    rng, dense = np.random.default_rng(seed), W.sparse.toarray()
    radius = np.abs(np.linalg.eigvals(dense)).max()
    X = np.column_stack([np.ones(W.n), rng.normal(size=(W.n, 2))])
    data = pd.DataFrame({"x1": X[:, 1], "x2": X[:, 2], "w": rng.uniform(0.5, 2, W.n)})
    mean = X @ [1, 1, -0.7] + 0.6 * rng.normal(size=W.n)
    data["y"] = np.linalg.solve(np.eye(W.n) - rho / radius * dense, mean)
    return data, X, dense, 1 / radius


def priors(limit):
    coefficient, spatial = pm.Normal.dist(0, oracle.PRIOR_SD), pm.Uniform.dist(-limit, limit)
    return {
        "beta": coefficient,
        "gamma": coefficient,
        "rho": spatial,
        "lam": spatial,
        "sigma": pm.HalfNormal.dist(2),
    }


@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize("kind", KINDS)
def test_default_settings_match_quadrature(kind, graph):
    W = GRAPHS[graph]()
    data, X, dense, limit = simulate(W)
    weighted = graph == "nearest"
    more = {"case_weights": "w" if weighted else None, "lag_intercept": False}
    model = slm.build_model("y ~ x1 + x2", data, W, kind, priors=priors(limit), **more)
    result = slm.fit(model, draws=10)
    weights = data["w"].to_numpy() if weighted else np.ones(W.n)
    count = 60 if kind in ("sac", "gns") else 300
    evidence, exact = oracle.posterior(data["y"].to_numpy(), X, dense, kind, limit, weights, count)
    assert result.attrs["log_marginal_likelihood"] == pytest.approx(evidence, abs=0.002)
    table = slm.summary(result)
    assert {"beta[x1]", "total[x2]", "sigma"} <= set(table.index)
    for name, row in table.iterrows():
        weight, means, sds = exact[name]
        mean = weight @ means
        sd = np.sqrt(weight @ (sds**2 + (means - mean) ** 2))
        if np.isnan(row["sd"]):
            assert name.startswith(("direct", "indirect", "total")) and kind not in ("sem", "sdem")
        else:
            assert abs(row["mean"] - mean) <= 0.01 * sd + 1e-12, name
            assert row["sd"] == pytest.approx(sd, rel=0.01, abs=1e-12), name
        if sds.min() > 0 and kind not in ("sac", "gns"):
            for level, column in ((0.025, "2.5%"), (0.5, "50%"), (0.975, "97.5%")):
                below = weight @ special.ndtr((row[column] - means) / sds)
                assert special.ndtri(below) == pytest.approx(special.ndtri(level), abs=0.04), name


def test_mass_against_the_bound_gives_quantiles_in_place_of_a_variance():
    W = GRAPHS["contiguity"]()
    data, X, dense, _ = simulate(W, rho=0.97)
    result = slm.fit(slm.build_model("y ~ x1 + x2", data, W, priors=priors(1.0)))
    with pytest.warns(UserWarning, match="no sd for"):
        table = slm.summary(result)
    assert np.isnan(table.loc["total[x1]", "sd"]) and np.isfinite(table.loc["beta[x1]", "sd"])
    _, exact = oracle.posterior(data["y"].to_numpy(), X, dense, "slm", 1.0, np.ones(40), 900)
    weight, means, sds = exact["total[x1]"]
    for level, column in ((0.025, "2.5%"), (0.5, "50%"), (0.975, "97.5%")):
        below = weight @ special.ndtr((table.loc["total[x1]", column] - means) / sds)
        assert special.ndtri(below) == pytest.approx(special.ndtri(level), abs=0.04)


def test_joint_draws_follow_the_marginals_and_are_continuous():
    W = GRAPHS["contiguity"]()
    result = slm.fit(slm.build_model("y ~ x1 + x2", simulate(W)[0], W, "sac"), random_seed=0)
    table, posterior = slm.summary(result), result["posterior"]
    assert len(np.unique(posterior["rho"])) == 4000
    for name, draws in {
        "rho": posterior["rho"],
        "sigma": posterior["sigma"],
        "beta[Intercept]": posterior["beta"][..., 0],
        "total[x1]": result["impacts"]["total"][..., 0],
    }.items():
        expected, found = table.loc[name, ["2.5%", "50%", "97.5%"]], np.ravel(draws)
        levels = [(found < value).mean() for value in expected]
        assert np.abs(np.array(levels) - [0.025, 0.5, 0.975]).max() < 0.02, name


@pytest.mark.parametrize("kind", ["slm", "gns", "icar"])
@pytest.mark.parametrize(
    "change", ["y * 1e6", "y * 1e-6", "y + 1e6", "x1 * 1e6", "x1 + 1e6"], ids=str
)
def test_units_and_origins_change_nothing(kind, change):
    W = GRAPHS["contiguity"]()
    data, column = simulate(W)[0], change.split()[0]
    factor = float(change.split()[2]) if "*" in change else 1.0
    before, after = (
        slm.summary(slm.fit(slm.build_model("y ~ x1 + x2", table, W, kind), draws=5))
        for table in (data, data.assign(**{column: data.eval(change)}))
    )
    unit = factor if column == "y" else 1 / factor
    for name, scale in {"rho": 1, "lam": 1, "beta[x1]": unit, "total[x1]": unit}.items():
        if name in before.index:
            width = before.loc[name, "97.5%"] - before.loc[name, "2.5%"]
            for level in ("2.5%", "50%", "97.5%"):
                assert abs(after.loc[name, level] / scale - before.loc[name, level]) < 3e-3 * width
