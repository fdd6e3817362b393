"""Comparison and averaging of real fits."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.special import logsumexp

import pymc_slm as slm
from tests.analysis.dense import RESPONSES, table
from tests.graphs import contiguity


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


def small_fit(right, kind, family="gaussian", **options):
    data = table(40).assign(x=lambda d: d["x"].round(1), size=lambda d: d["weight"])
    formula, W = f"{RESPONSES.get(family, 'flag')} ~ {right}", slm.Weights(contiguity(40))
    model = slm.build_model(formula, data, W, kind, family, **options)
    return slm.fit(model, draws=50, random_seed=0, progressbar=False), model


def rows_of_average(results, reason):
    with pytest.warns(UserWarning, match=f"Left out of the average.*{reason}"):
        return set(slm.summary(slm.average(dict(enumerate(results)))).index)


@pytest.mark.filterwarnings("ignore:The posterior has no")
def test_parameters_of_different_fields_are_not_averaged():
    leroux, icar, sem, slm_ = (
        small_fit("x", k, "poisson")[0] for k in ("leroux", "icar", "sem", "slm")
    )
    for others in ([icar], [sem], [slm_]):
        rows = rows_of_average([leroux, *others], "lam: it is the dependence of one kind")
        assert "beta[x]" in rows and not rows & {"lam", "sigma"}
    assert {"rho", "lam", "sigma"} <= set(slm.summary(slm.average({1: sem, 2: slm_})).index)


@pytest.mark.parametrize("recorded", [True, False])
@pytest.mark.parametrize("other", ["rw2(x, bins=5)", "I(x**3)", "x:z"])
@pytest.mark.filterwarnings("ignore:The posterior has no")
def test_a_covariate_in_another_form_is_not_zero(other, recorded):
    results = [small_fit(f"z + {term}", "slm")[0] for term in ("x + shift", other)]
    if not recorded:  # as in the earliest saved results
        for result in results:
            del result.attrs["covariates"]
    rows = rows_of_average(results, "in another form")
    assert "beta[x]" not in rows and {"beta[shift]", "total[shift]"} <= rows
    assert ("total[x]" in rows) == (other == "x:z")  # which has an average effect of x


def test_an_offset_is_not_a_coefficient_of_zero():
    free = small_fit("x + log(size)", "sem")[0]
    assert "beta[log(size)]" not in rows_of_average(
        [free, small_fit("x", "sem", offset="log(size)")[0]], ""
    )


def test_averaged_impacts_keep_their_scale():
    fits = {kind: small_fit("x", kind, "probit") for kind in ("slm", "sem")}
    on_response = {kind: result for kind, (result, _) in fits.items()}
    on_link = {kind: slm.add_impacts(*fit, scale="link") for kind, fit in fits.items()}
    for results, held, other in ((on_response, "response", "link"), (on_link, "link", "response")):
        averaged, share = slm.average(results), slm.compare(results)["probability"]
        means = [slm.impacts(r, scale=held).loc["direct[x]", "mean"] for r in results.values()]
        assert slm.impacts(averaged, scale=held).loc["direct[x]", "mean"] == pytest.approx(
            share @ means
        )
        with pytest.raises(ValueError, match=f"on the {held} scale only"):
            slm.impacts(averaged, scale=other)
    assert "total[x]" not in rows_of_average(
        [on_response["slm"], on_link["sem"]], "different scales"
    )
    rows = rows_of_average([on_response["slm"], small_fit("x", "slm", "logit")[0]], "links")
    assert "total[x]" in rows and "beta[x]" not in rows


@pytest.mark.filterwarnings("ignore:The posterior has no")
def test_a_columns_impact_is_not_mixed_with_a_terms():
    straight, curved = small_fit("x", "slm"), small_fit("x + I(x**2)", "slm")
    whole = slm.add_impacts(*curved, wrt="x")
    assert "total[x]" in slm.summary(slm.average({1: straight[0], 2: whole})).index
    apart = slm.add_impacts(*curved, merge=False)
    assert "total[x]" not in rows_of_average([apart, whole], "another form")
