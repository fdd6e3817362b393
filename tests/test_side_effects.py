"""Importing the package leaves PyMC and Python's warnings as they were."""

import re
import warnings
from pathlib import Path

import pymc as pm
import pytest
from pymc import pytensorf

import pymc_slm as slm
from tests.formula.helpers import ring, table


def test_pymc_is_as_it_was():
    assert pytensorf.intX.__module__ == "pymc.pytensorf"
    with pm.Model() as model:
        share = pm.LogitNormal("share", 0, 1)
        pm.Binomial("y", 20, share, observed=20)
    for method in ("inla", "nuts"):
        result = slm.fit(model, method, draws=250, random_seed=0, progressbar=False)
        # By quadrature the mean is 0.889, and the sd 0.056.
        assert result.posterior["share"].mean() == pytest.approx(0.889, abs=0.01)
    assert not result.sample_stats["diverging"].any()
    assert model.rvs_to_transforms[share] is None


def test_a_formula_gives_the_transform_to_its_own_priors():
    prior = {"lam": pm.LogitNormal.dist(0, 1)}
    model = slm.build_model("y ~ x", table(), ring(), "leroux", id="tract", priors=prior)
    assert model.rvs_to_transforms[model["lam"]].name == "logodds"


def test_no_module_adds_a_filter_or_warns_in_another_class():
    for path in Path(slm.__file__).parent.rglob("*.py"):
        text = path.read_text("utf-8")
        assert not re.search(r"^warnings\.", text, re.MULTILINE), path
        assert "warnings.warn(" not in text or path.name in ("notices.py", "many.py"), path


def test_warnings_can_be_filtered_by_their_class():
    strict = warnings.catch_warnings(action="error", category=slm.SlmWarning)
    with strict, pytest.raises(slm.SlmWarning, match="offset"):
        slm.build_model("count ~ x", table(), family="poisson", offset="8 * w")
