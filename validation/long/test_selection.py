"""Selection against a fit of each formula."""

from itertools import compress, product

import numpy as np
import pytest
from scipy import special

import pymc_slm as slm
from pymc_slm import select_variables
from tests.fitting.regressions import KINDS
from tests.fitting.test_selection import DATA, W, alone, formula_of

pytestmark = pytest.mark.filterwarnings("ignore:The posterior has")


@pytest.mark.parametrize("kind", KINDS)
def test_equals_fitting_each_shorter_formula(kind):
    terms = ["b", "g"]
    selection = select_variables(formula_of(terms), DATA, W, kind)
    masks = selection.models[terms].to_numpy()
    assert set(map(tuple, masks)) == set(product([False, True], repeat=2))
    models = [slm.build_model(formula_of(compress(terms, m)), DATA, W, kind) for m in masks]
    evidence = np.array([alone(model) for model in models])
    assert selection.models["log_marginal_likelihood"].to_numpy() == pytest.approx(
        evidence, abs=2e-4
    )
    assert selection.inclusion.to_numpy() == pytest.approx(
        special.softmax(evidence) @ masks, abs=1e-4
    )
