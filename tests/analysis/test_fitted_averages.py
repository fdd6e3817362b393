"""Comparison and averaging of real fits."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.special import logsumexp

import pymc_slm as slm


def test_italy_favours_the_model_with_gdp(shared):
    data = pd.read_csv(shared / "data/italy/italy.csv")
    W = slm.read_weights(shared / "data/italy/italy.gal")
    priors = {
        "beta": pm.Normal.dist(0, 1000**0.5),
        "tau": pm.Gamma.dist(0.01, 0.01),
        "rho": pm.Uniform.dist(-1, 1),
        "lam": pm.Uniform.dist(-1, 1),
    }
    with pytest.warns(UserWarning, match="modes"):
        results = {
            terms: slm.fit(
                slm.build_model(f"TURNOUT01 ~ {terms}", data, W, kind="sac", priors=priors)
            )
            for terms in ["1", "log(GDPCAP)"]
        }
    assert slm.compare(results).loc["log(GDPCAP)", "probability"] == pytest.approx(0.91, abs=0.005)


def test_averaging_over_fixed_rho_equals_integrating_over_it():
    data, W = slm.datasets.boston()

    def fit(rho):
        priors = {"rho": rho, "beta": pm.Normal.dist(0, 10), "sigma": pm.HalfNormal.dist(1)}
        model = slm.build_model("log(CMEDV) ~ CRIM + RM + log(LSTAT)", data, W, priors=priors)
        return slm.fit(model, draws=100, random_seed=1)

    edges = np.linspace(0.3, 0.8, 21)
    conditional = {rho: fit(rho) for rho in (edges[1:] + edges[:-1]) / 2}
    averaged, whole = slm.average(conditional), fit(pm.Uniform.dist(0.3, 0.8))
    ours, theirs = (slm.summary(r, var_names=["beta", "rho", "sigma"]) for r in (averaged, whole))
    assert ((ours["mean"] - theirs["mean"]) / theirs["sd"]).abs().max() < 0.01
    np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=0.01)
    evidence = slm.compare(conditional)["log_marginal_likelihood"]
    assert averaged.attrs["log_marginal_likelihood"] == pytest.approx(logsumexp(evidence, b=0.05))
    assert slm.compare({0: averaged, 1: whole})["log_bayes_factor"].min() > -0.01


def test_shuffled_rows_compare_but_another_response_does_not():
    data, W = slm.datasets.boston()

    def fit(formula, table):
        return slm.fit(slm.build_model(formula, table, W, id="id"), draws=10)

    plain = fit("CMEDV ~ RM", data)
    table = slm.compare({"plain": plain, "reversed": fit("CMEDV ~ RM", data[::-1])})
    np.testing.assert_allclose(table["probability"], 0.5, atol=1e-3)
    with pytest.raises(ValueError, match="different responses"):
        slm.compare({"plain": plain, "log": fit("log(CMEDV) ~ RM", data)})
