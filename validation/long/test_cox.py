"""Hazards with a latent value for each subject."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import pymc_slm as slm
from tests.families.test_cox import cohort, cox, fitted

pytestmark = pytest.mark.filterwarnings("error::pymc_slm.SlmWarning")


def test_a_weak_frailty_keeps_the_tail_of_its_sd():
    """Against the evidence at fixed values, where the wide ones are pooled in any case."""
    data, held = cohort(200, 3).assign(t=lambda d: d["t"] ** d["shape"]), {"sigma_baseline": 0.2}
    sds = np.linspace(0.1, 1.9, 10)
    models = (cox("t ~ x + iid(who)", data, priors=held | {"sigma_iid_who": sd}) for sd in sds)
    evidence = [fitted(own, draws=1).attrs["log_marginal_likelihood"] for own in models]
    exact = special.softmax(evidence - sds**2 / 2) @ sds
    table = slm.summary(fitted(cox("t ~ x + iid(who)", data, priors=held), draws=10))
    assert table.loc["sigma_iid_who", "mean"] == pytest.approx(exact, abs=0.02)


def test_a_field_with_a_value_for_each_subject():
    """Its sites settle slowly, which spoils the gradients. The figures are from a run of NUTS."""
    W = slm.Weights.knn(np.random.default_rng(0).random((400, 2)), 3)
    model = cox("t ~ x", cohort(400, 1, frailty=0.4), W=W, kind="sem")
    table = slm.summary(fitted(model, draws=10)).loc[["lam", "sigma", "sigma_baseline"]]
    assert_allclose(table["mean"], [-0.131, 0.365, 0.553], atol=0.04)
    assert_allclose(table["sd"], [0.451, 0.276, 0.267], rtol=0.1)
