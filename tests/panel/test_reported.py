"""Reports of panels cover the rows that were asked for, and compare only what can be compared."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_slm as slm
from tests.panel.panels import QUIET, build, simulate, weights

W = weights()
DATA = simulate(W, 5)


@pytest.mark.parametrize(("kind", "right"), [("slm", "x"), ("none", "x + iid(id)")])
def test_new_periods_are_reported_without_the_fitted_ones(kind, right):
    data = DATA.assign(y=np.random.default_rng(0).poisson(np.exp(2 + DATA["x"] / 3)))
    old, new = data[data["year"] < 2004], data[data["year"] == 2004]
    model = build(right, old, W, kind, family="poisson")
    result = slm.fit(model, draws=1000, **QUIET)
    means = slm.predict(result, model, new, what="mean")["mean"]
    assert len(means) == len(new)
    expected = means.groupby(new["g"].to_numpy()).sum()
    for by in ("g", new["g"], new["g"].to_numpy()):
        assert_allclose(slm.totals(result, model, by, new)["mean"], expected, rtol=0.03)
    assert slm.relative_risk(result, model, new).index.equals(means.index)
    assert slm.exceedance(result, model, 1.0, new).index.equals(means.index)
    assert len(slm.relative_risk(result, model, data)) == len(data)


def test_a_table_counts_dummies_as_effects_and_leaves_out_other_likelihoods():
    data = DATA.assign(name="the " + DATA["id"])
    rights = ("fe(id) + fe(g)", "C(id) + fe(g)", "name + C(g)", "fe(g)")
    fits = {right: slm.maximum_likelihood(build(f"x + {right}", data, W)) for right in rights}
    text = slm.regression_table(fits, terms="x").to_markdown()
    cells = ([cell.strip() for cell in line.split("|")[1:-1]] for line in text.splitlines())
    lines = {own[0]: own[1:] for own in cells if own}
    assert lines["fe(id)"] == ["Yes", "Yes", "Yes", "No"]
    assert lines["fe(g)"] == ["Yes"] * 4
    for name in ("Log-likelihood", "AIC", "BIC"):
        assert list(map(bool, lines[name])) == [True, True, False, False]
