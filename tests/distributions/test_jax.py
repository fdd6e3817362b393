"""Our densities under JAX, which the NumPyro and BlackJAX samplers use."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pytensor.compile.mode import JAX, Mode

import pymc_slm as slm
from tests.graphs import PYTHON, contiguity

W = slm.Weights(contiguity(40, islands=1))
X = np.random.default_rng(0).normal(size=40)


def test_the_sparse_product_is_rewritten_into_operations_that_jax_has():
    x = pt.vector(shape=(40,))
    function = pytensor.function([x], W.lag(x), mode=Mode("py", JAX.provided_optimizer))
    assert not any("Sparse" in str(node.op) for node in function.maker.fgraph.apply_nodes)
    assert_allclose(function(X), W.sparse @ X)


@pytest.mark.parametrize("field", [slm.SpatialLag, slm.SpatialError, slm.Leroux])
def test_density_and_gradient_are_the_same_under_jax(field):
    pytest.importorskip("jax")
    with pm.Model() as model:
        dependence = {"rho" if field is slm.SpatialLag else "lam": pm.Uniform("r")}
        x = field("x", mu=pm.Normal("b") * X, sigma=pm.HalfNormal("s"), W=W, **dependence)
        slm.Probit("y", x, observed=1 * (X > 0))
    point, outputs = [0.3, 0.5, -0.2, X / 2], [model.logp(), model.dlogp()]
    found, expected = (
        pytensor.function(model.value_vars, outputs, mode=m)(*point) for m in (JAX, PYTHON)
    )
    assert_allclose(np.hstack(found), np.hstack(expected), rtol=1e-6)
