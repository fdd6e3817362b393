"""What `fit` promises about criteria, missing values, storage and its surroundings."""

import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_slm as slm
from pymc_slm.inference.inla.conditional import system
from tests.graphs import contiguity

W = slm.Weights(contiguity(50))
PRIORS = {"beta": pm.Normal.dist(0, 5), "sigma": pm.HalfNormal.dist(1)}
PRIORS["sigma_noise"] = PRIORS["sigma"]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x = rng.normal(size=W.n)
    field = np.linalg.solve(
        np.eye(W.n) - 0.4 * W.sparse, 0.3 + 0.6 * x + 0.5 * rng.normal(size=W.n)
    )
    table = pd.DataFrame({"x": x, "y": field, "count": rng.poisson(np.exp(field)).astype(float)})
    table.loc[7, "y"] += 2.5  # an influential area, where weighting draws would fail
    return table.assign(sign=(field > 0.5).astype(float))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("response", "kind", "family", "tolerance"),
    [
        ("y", "slm", "gaussian", 0.01),
        ("y", "sac", "gaussian", 0.01),
        ("y", "iid", "gaussian", 0.01),
        ("y", "icar", "gaussian", 0.01),
        ("count", "slm", "poisson", 0.05),
        ("sign", "sem", "probit", 0.05),
        ("sign", "slm", "threshold_probit", 0.05),
    ],
)
def test_cpo_equals_a_refit_without_the_response(data, response, kind, family, tolerance):
    priors = {key: p for key, p in PRIORS.items() if response != "sign" or "sigma" not in key}

    def fit(table, **arguments):
        model = slm.build_model(f"{response} ~ x", table, W, kind, family, priors=priors)
        return slm.fit(model, draws=50, **arguments)

    whole = fit(data, criteria=True)
    for row in (7, 20):
        without = fit(data.assign(**{response: data[response].mask(data.index == row)}))
        expected = whole.attrs["log_marginal_likelihood"] - without.attrs["log_marginal_likelihood"]
        assert whole["criteria"]["y_log_cpo"][row] == pytest.approx(expected, abs=tolerance)
        if family == "gaussian" and kind != "icar":
            below = slm.results.marginal_of(without, "y").cdf_at(data["y"][row])[row]
            assert whole["criteria"]["y_pit"][row] == pytest.approx(below, abs=0.003)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_conditional_log_likelihoods_and_dic_match_dense_algebra(data):
    import arviz as az

    table = data.assign(y=data["y"].mask(data.index == 3))
    result = slm.fit(slm.build_model("y ~ x", table, W), criteria=True, draws=100, random_seed=0)
    draws, seen = result["posterior"].to_dataset().stack(s=("chain", "draw")), np.arange(W.n) != 3
    X, deviances = np.column_stack([np.ones(W.n), data["x"]]), []
    for s in range(400):
        one = draws.isel(s=s)
        inverse = np.linalg.inv(np.eye(W.n) - float(one["rho"]) * W.sparse)
        mean, cov = inverse @ X @ one["beta"].values, float(one["sigma"]) ** 2 * inverse @ inverse.T
        y = one["y"].values
        deviances.append(
            -2 * stats.multivariate_normal(mean[seen], cov[seen][:, seen]).logpdf(y[seen])
        )
    others = stats.multivariate_normal(mean[1:], cov[1:, 1:]).logpdf(y[1:])
    conditional = stats.multivariate_normal(mean, cov).logpdf(y) - others
    assert result["log_likelihood"]["y"][-1, -1, 0] == pytest.approx(conditional)
    mean_deviance = result.attrs["dic"] - result.attrs["dic_parameters"]
    assert mean_deviance == pytest.approx(np.mean(deviances), abs=np.std(deviances) / 20)
    assert result.attrs["dic_parameters"] == pytest.approx(4, abs=0.6)
    assert az.loo(result).elpd == pytest.approx(result.attrs["log_cpo"], abs=1.5)
    assert result.attrs["waic"] == pytest.approx(-2 * result.attrs["log_cpo"], abs=3)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_missing_counts_and_nonlinear_deterministics_get_draws(data):
    with pm.Model():
        x = slm.SpatialError("x", mu=pm.Normal("a"), lam=0.5, sigma=0.5, W=W)
        rate = pm.Deterministic("rate", pm.math.exp(x))
        pm.Deterministic("largest", x.max())
        pm.Poisson("y", rate, observed=data["count"].mask(data.index < 2).to_numpy())
        draws = slm.fit(random_seed=0)["posterior"]
    np.testing.assert_allclose(draws["rate"], np.exp(draws["x"]))
    np.testing.assert_allclose(draws["largest"], draws["x"].max("x_dim_0"))
    rate, y = draws["rate"].values[..., 0], draws["y"].values[..., 0]
    assert y.mean() == pytest.approx(rate.mean(), rel=0.06)
    assert y.var() == pytest.approx(rate.mean() + rate.var(), rel=0.15)
    assert (draws["y"].values[..., 2:] == data["count"][2:].to_numpy()).all()


def poisson_model(data):
    return slm.build_model("count ~ x", data, W, family="poisson")


def test_a_seed_fixes_the_result_whatever_runs_beside_it(data):
    model = poisson_model(data)
    alone = slm.fit(model, random_seed=3, draws=50)
    with ThreadPoolExecutor(3) as pool:
        together = list(
            pool.map(lambda seed: slm.fit(model, random_seed=seed, draws=50), [3, 4, 3])
        )
    xr.testing.assert_identical(alone, together[0])
    xr.testing.assert_identical(alone, together[2])
    assert not alone["posterior"].equals(together[1]["posterior"])


def test_results_do_not_depend_on_the_thread_count():
    large = slm.Weights(contiguity(3000))
    table = pd.DataFrame({"y": np.random.default_rng(0).integers(0, 2, large.n)})
    model = slm.build_model("y ~ 1", table, large, family="probit")
    one, two = (slm.fit(model, random_seed=0, draws=5, cores=cores) for cores in (1, 2))
    xr.testing.assert_identical(one, two)


def test_a_saved_result_reopens_whole(data, tmp_path):
    result = slm.fit(poisson_model(data), criteria=True, strategy="simplified_laplace", draws=20)
    result.to_netcdf(tmp_path / "fit.nc")
    with xr.open_datatree(tmp_path / "fit.nc") as reloaded:
        xr.testing.assert_equal(result, reloaded)
        assert reloaded.attrs == result.attrs


def test_an_interrupt_leaves_the_model_usable(data, monkeypatch):
    model = poisson_model(data)
    expected = slm.fit(model, random_seed=0, draws=5)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(system.Problem, "energy", lambda *_: signal.raise_signal(signal.SIGINT))
        slm.fit(model)
    xr.testing.assert_identical(slm.fit(model, random_seed=0, draws=5), expected)


def test_a_large_field_keeps_its_marginals_without_draws():
    large = slm.Weights(contiguity(6300))
    table = pd.DataFrame({"y": np.random.default_rng(0).integers(0, 2, large.n)})
    model = slm.build_model("y ~ 1", table, large, family="probit")
    result = slm.fit(model, random_seed=0)
    assert "field" not in result["posterior"]
    assert len(slm.summary(result, var_names=["field"])) == large.n
    sd = slm.summary(result).loc["beta[Intercept]", "sd"]
    assert result["posterior"]["beta"].std() == pytest.approx(sd, rel=0.03)


def test_work_that_cannot_fit_is_refused_with_an_estimate(data):
    with pytest.raises(MemoryError, match=r"about [\d.,]+ GB"):
        slm.fit(poisson_model(data), draws=10**9)


def test_a_slow_fit_shows_progress(data, monkeypatch, capsys):
    timer = threading.Timer
    monkeypatch.setattr(threading, "Timer", lambda _, action: timer(0, action))  # a fast clock
    slm.fit(poisson_model(data), draws=5)
    assert "INLA: " in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "error"),
    [
        ({"method": "mcmc"}, ValueError),
        ({"strategy": "best"}, ValueError),
        ({"integration": "eb"}, ValueError),
        ({"draws": 0}, ValueError),
        ({"tune": 10}, TypeError),
        ({"strategy": "ep", "method": "nuts"}, ValueError),
    ],
)
def test_bad_arguments_are_named(data, arguments, error):
    with pytest.raises(error, match=next(iter(arguments))):
        slm.fit(poisson_model(data), **arguments)


def test_a_small_gaussian_fit_imports_nothing_heavy():
    program = (
        "import sys, pymc_slm as slm\n"
        "slm.summary(slm.fit(slm.build_model('CMEDV ~ RM', *slm.datasets.boston())))\n"
        "print([m for m in ('numba', 'arviz', 'matplotlib', 'scipy.stats') if m in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "[]"
