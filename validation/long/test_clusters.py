"""Clustered predictions, with effects too many to keep their draws."""

import numpy as np
import pytest

import pymc_slm as slm
from tests.panel.panels import QUIET, weights
from tests.sandwich.test_results import RIGHT, build, panel


@pytest.mark.parametrize("areas", [40, 505])
def test_predictions_follow_with_or_without_draws_of_the_effects(areas):
    own = weights(n=areas)
    data = panel(0.8, W=own)
    result, plain = (
        slm.fit(build(RIGHT, data, own, "sdm", cluster=c), **QUIET) for c in ("id", False)
    )
    assert ("fe_id" in result["posterior"]) == (areas == 40)
    # A year's effect is its mean residual, so it widens by as much as the coefficients make it.
    wide = {name: data[name].to_numpy().reshape(-1, areas).T for name in ("x", "D", "y")}
    columns = [wide["x"], wide["D"], *(own.sparse @ each for each in wide.values())]
    levels = np.mean(columns, axis=1)
    wider, usual = (
        np.var(
            np.dstack([fit["posterior"][name] for name in ("beta", "gamma", "rho")])
            @ (levels - levels[:, :1]),
            axis=(0, 1),
        )
        for fit in (result, plain)
    )
    found, before = (slm.summary(each, var_names="fe_year")["sd"] for each in (result, plain))
    np.testing.assert_allclose(found[1:], np.sqrt(before**2 + wider - usual)[1:], rtol=0.06)
    assert (found / before).max() > 1.12
    tables = {"data": data.assign(D=1.0), "baseline": data.assign(D=0.0), "what": "change"}
    total = slm.totals(result, **tables)["sd"].iloc[0] / len(data)
    assert total == pytest.approx(slm.summary(result).loc["total[D]", "sd"], rel=0.06)
    # The effects take up what the coefficients give, so the mean over all rows stays as sure.
    options = {"data": data, "what": "mean", "marginalise": "field"}
    means = [slm.totals(each, **options)["sd"].iloc[0] for each in (result, plain)]
    np.testing.assert_allclose(means, means[1], rtol=0.15)
