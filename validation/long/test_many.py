"""`fit_many` gives the same results, warnings and failures wherever it runs."""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytest

import pymc_slm as slm
from pymc_slm.fitting import fit_many
from tests.fitting.regressions import simulate


def unreadable():
    with pm.Model() as model:
        pm.Normal("y", pm.Categorical("k", [0.5, 0.5]), observed=[0.1, 0.2])
    return model


@pytest.fixture(scope="module")
def models():
    data, W, _ = simulate(rho=0.9, lam=0)
    bimodal = slm.build_model("log(CMEDV) ~ 1", *slm.datasets.boston(), "sac")
    context = {"bend": lambda x: x**2}  # which plain pickle could not send
    return {
        "lag": slm.build_model("y ~ a + bend(c)", data, W, "sdm", context=context),
        "broken": unreadable(),
        "two": bimodal,
        ("two", "again"): bimodal,
    }


@pytest.fixture(params=["serial", "threads", "processes", "dask"])
def executor(request):
    if request.param == "serial":
        yield None
    elif request.param == "threads":
        with ThreadPoolExecutor(3) as pool:
            yield pool
    elif request.param == "processes":
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            yield pool
    else:
        distributed = pytest.importorskip("distributed")
        local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
        local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
        with (
            distributed.LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster,
            distributed.Client(cluster) as client,
        ):
            yield client


@pytest.mark.filterwarnings("ignore:The posterior has")
def test_same_outcome_everywhere(models, executor):
    with pytest.warns(UserWarning) as caught:
        results = fit_many(models, executor, random_seed=1, draws=50)
    assert list(results) == ["lag", "two", ("two", "again")]
    assert isinstance(results.failed["broken"], slm.UnreadableModel)
    messages = [str(warning.message) for warning in caught]
    for start in ("'broken' failed", "'two': The posterior has", "('two', 'again'): The posterior"):
        assert sum(message.startswith(f"Model {start}") for message in messages) == 1
    assert not any(message.startswith("Model 'lag': The posterior has") for message in messages)
    assert "total[a]" in slm.summary(results["lag"]).index
    for name in ("lag", "two"):
        expected = slm.fit(models[name], random_seed=1, draws=50)
        for variable, draws in expected["posterior"].data_vars.items():
            found = results[name]["posterior"][variable]
            np.testing.assert_allclose(found, draws, rtol=1e-7, atol=1e-9)
    if hasattr(executor, "get_executor"):
        again = fit_many({"lag": models["lag"]}, executor.get_executor(), random_seed=1, draws=50)
        assert again["lag"]["posterior"].equals(results["lag"]["posterior"])


def test_a_generator_seeds_every_executor_alike(models):
    both = {"a": models["lag"], "b": models["lag"]}
    before = list(warnings.filters), warnings.showwarning
    serial = fit_many(both, random_seed=np.random.default_rng(2), draws=10)
    with ThreadPoolExecutor(2) as pool:
        threaded = fit_many(both, pool, random_seed=np.random.default_rng(2), draws=10)
    np.testing.assert_allclose(serial["b"]["posterior"]["rho"], threaded["b"]["posterior"]["rho"])
    assert (warnings.filters, warnings.showwarning) == before


def test_bad_arguments(models):
    with pytest.raises(TypeError, match="dict of named models"):
        fit_many([models["lag"]])
    with pytest.raises(TypeError, match="'x' is a str"):
        fit_many({"x": "y ~ a"})
    with pytest.raises(TypeError, match="executor must be"):
        fit_many(models, ProcessPoolExecutor)
    with pytest.raises(ValueError, match="Every model failed"):
        fit_many(models, method="gibbs")
