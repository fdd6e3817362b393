"""An area-year with no expected and no observed cases says nothing."""

import numpy as np
import pandas as pd
import pytest

import pymc_slm as slm
from tests.formula.helpers import N, ring, table

DATA = pd.concat([table(seed=year).assign(year=year) for year in (1, 2)], ignore_index=True)
EMPTY = DATA.index.isin([3, 3 + N, 8])  # one area has no exposure in any year
DATA = DATA.assign(expected=DATA.w * ~EMPTY, cases=DATA["count"] * ~EMPTY)


def build(data, family="poisson", formula="cases ~ x + icar(tract)", **options):
    return slm.build_model(formula, data, ring(), family=family, offset="log(expected)", **options)


@pytest.mark.parametrize("family", ["poisson", "zero_inflated_negative_binomial"])
def test_the_fit_is_that_with_their_responses_missing(family):
    model = build(DATA, family)
    missing = DATA.assign(cases=DATA.cases.mask(EMPTY), expected=DATA.w)
    result, without = (
        slm.fit(each, criteria=True, random_seed=0, progressbar=False, draws=200)
        for each in (model, build(missing, family))
    )
    rows = ["beta[x]", "sigma_icar_tract"]
    pd.testing.assert_frame_equal(
        slm.summary(result).loc[rows], slm.summary(without).loc[rows], rtol=1e-6
    )
    assert result.attrs["n_observations"] == 2 * N - 3
    assert result.attrs["waic"] == pytest.approx(without.attrs["waic"], abs=1e-6)
    assert slm.relative_risk(result, model)["mean"][EMPTY].between(0.5, 10).all()
    assert slm.predict(result, model, DATA)["mean"][EMPTY].max() < 1e-30
    assert np.isfinite(slm.totals(result, model, "tract", what="risk")).all(axis=None)


def test_cases_where_none_can_be_are_an_error():
    with pytest.raises(ValueError, match=r"cases is positive, .* in 3 rows \(3, 8, 33\)"):
        build(DATA.assign(cases=DATA.cases + 1))
    with pytest.raises(ValueError, match="infinite or undefined"):
        build(DATA, "hurdle_poisson")
