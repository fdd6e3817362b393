"""INLA's criteria, against those of many draws."""

import numpy as np
import pymc as pm
import pytest

import pymc_slm as slm
from pymc_slm.fitting import criteria
from tests.inla.test_criteria import SCORES, W, simulated


def observed_leroux(data):
    with pm.Model() as model:
        mean = pm.Normal("a", 0, 3) + slm.RW1("trend", sigma=0.2, locations=np.arange(W.n))
        slm.Leroux("y", mu=mean, lam=0.7, sigma=pm.HalfNormal("sigma"), W=W, observed=data["y"])
    return model


def formula(text, *kind, change=lambda y: y, **keywords):
    return lambda data: slm.build_model(
        text, data.assign(y=change(data["y"])), W, *kind, **keywords
    )


MODELS = {
    "lag": formula("y ~ x"),
    "missing, with groups": formula(
        "y ~ x + iid(g)", change=lambda y: y.mask(y.index % 9 == 0), priors={"sigma_iid_g": 0.3}
    ),
    "observed leroux": observed_leroux,
    "tobit": formula("y ~ x", change=lambda y: y.mask(y > 2.4), censoring=(None, 2.4)),
    "threshold": formula("y ~ x", "slm", "threshold_probit", change=lambda y: 1.0 * (y > 1.7)),
    "poisson": formula("count ~ x", "sem", "poisson"),
}


@pytest.mark.filterwarnings("ignore:Pareto k")
@pytest.mark.parametrize("name", MODELS)
def test_dic_and_waic_do_not_depend_on_the_draws_and_are_their_limit(name):
    model = MODELS[name](simulated())
    result = slm.fit(model, criteria=True, draws=3, random_seed=0)
    many = slm.fit(model, criteria=True, draws=10_000, random_seed=1)
    assert [result.attrs[key] for key in SCORES] == [many.attrs[key] for key in SCORES]
    criteria.add_sampled_criteria(many, model)
    for key in SCORES:
        assert result.attrs[key] == pytest.approx(many.attrs[key], abs=0.5), key
