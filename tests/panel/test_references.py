"""Two well-known panels, against exact posteriors and against splm."""

import json

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_slm as slm

pytestmark = pytest.mark.filterwarnings("ignore:The posterior has no")
EFFECTS = {"area": " + fe(id)", "area_period": " + fe(id) + fe(year)", "random_area": " + iid(id)"}
FORMULAS = {
    "produc": "log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp",
    "cigar": "log(sales) ~ log(price / cpi) + log(ndi / cpi)",
}


def build(shared, name, formula, kind, **options):
    data = pd.read_csv(shared / f"data/{name}/{name}.csv").sample(frac=1, random_state=0)
    W = slm.read_weights(next((shared / f"data/{name}").glob("*.gal")))
    return slm.build_model(formula, data, W, kind, id="id", time="year", cluster=False, **options)


@pytest.mark.parametrize("number", range(14))
def test_quantiles_are_those_of_dense_algebra(shared, number):
    case = json.loads((shared / "reference/recomputed/panels.json").read_text())["fits"][number]
    priors = {"beta": pm.Flat.dist(), "gamma": pm.Flat.dist(), "tau": pm.Gamma.dist(0.01, 0.01)}
    model = build(
        shared, case["data"], case["formula"], case["kind"], dynamic=case["dynamic"], priors=priors
    )
    exact = pd.DataFrame(case["quantiles"]).T
    found = slm.summary(slm.fit(model, random_seed=0, progressbar=False)).loc[exact.index]
    gaps = abs(found.to_numpy()[:, 2:] - exact).div((exact[2] - exact[0]) / 3.92, axis=0)
    assert gaps.max(axis=None) < (0.05 if case["dynamic"] else 0.02)


def rows_of(reference):
    rows = {
        name: reference[key]
        for key, name in (
            ("rho", "rho"),
            ("lambda", "lam"),
            ("tau", "rho_time"),
            ("eta", "rho_space_time"),
        )
        if key in reference
    }
    for name, row in reference["coefficients"].items():
        term = name.removeprefix("lag.").replace("/", " / ").replace("(Intercept)", "Intercept")
        rows[f"{'gamma' if name.startswith('lag.') else 'beta'}[{term}]"] = row
    return pd.DataFrame(rows).T


@pytest.mark.parametrize("effects", EFFECTS)
@pytest.mark.parametrize("name", FORMULAS)
def test_maximum_likelihood_is_that_of_splm(shared, name, effects):
    fits = json.loads((shared / "reference/panels_ml.json").read_text())[name][effects]
    for kind, reference in ((kind.lower(), fit["ml"]) for kind, fit in fits.items()):
        model = build(shared, name, FORMULAS[name] + EFFECTS[effects], kind)
        table, exact = slm.maximum_likelihood(model, corrected=False).table, rows_of(reference)
        assert (abs(table.estimate[exact.index] - exact.estimate) / exact.se).max() < 2e-3
        if effects == "random_area":
            ratio = (table.estimate["sigma_iid_id"] / table.estimate["sigma"]) ** 2
            assert ratio == pytest.approx(reference["variance_ratio"]["estimate"], rel=1e-3)
        else:
            assert table.estimate["sigma"] ** 2 == pytest.approx(reference["sigma2"], rel=1e-4)
            np.testing.assert_allclose(table.se[exact.index], exact.se, rtol=1e-3)


@pytest.mark.filterwarnings("ignore:Long-run impacts are left out")
def test_the_dynamic_correction_is_near_that_of_yu_de_jong_and_lee(shared):
    reference = json.loads((shared / "reference/panels_ml.json").read_text())["cigar"]["dynamic"]
    model = build(shared, "cigar", FORMULAS["cigar"] + EFFECTS["area"], "sdm", dynamic=True)
    for corrected, key in ((False, "uncorrected"), (None, "bias_corrected")):
        exact = rows_of(reference["area"]["SDM"][key])
        found = slm.maximum_likelihood(model, corrected=corrected).table.estimate[exact.index]
        # The correction moves rho_time by almost four standard errors.
        assert (abs(found - exact.estimate) / exact.se).max() < (0.2 if corrected is False else 0.7)
