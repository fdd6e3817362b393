"""The sampler's coordinates, with all of a field's modes or a few, against dense algebra."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import sparse

from pymc_slm.model.distributions import modes
from pymc_slm.model.distributions.filtering import FilteredWhitening
from pymc_slm.model.distributions.internals import with_transforms
from pymc_slm.model.distributions.sparse_ops import filter_solve, sparse_product
from tests.distributions.test_fields import definitions
from tests.graphs import PYTHON, evaluate

N = 7
FIELDS = [("sac", False), ("icar", False), ("car", False), ("sac", True)]


@pytest.mark.parametrize("is_complete", [True, False])
@pytest.mark.parametrize(("name", "solves"), FIELDS)
def test_the_law_is_unchanged_and_the_map_inverts(name, solves, is_complete):
    check_whitening(name, solves, N if is_complete else {"sac": 205}.get(name, 405))


def check_whitening(name, solves, n):
    dist, keywords, mean, covariance = definitions(n, 3, density=min(0.25, 6 / n))[name]
    ramp = np.linspace(0, 6, n)
    with pm.Model() as model:
        x = dist("x", **keywords, hint=(ramp - 2, ramp**2))
    if solves:
        model = with_transforms(model, {x: FilteredWhitening(x.owner.op)})
    (z,), logp, transform = model.value_vars, model.logp(), model.rvs_to_transforms[x]
    values = transform.backward(z, *x.owner.inputs)
    again = transform.backward(transform.forward(values, *x.owner.inputs), *x.owner.inputs)
    function = pytensor.function([z], [logp, pt.grad(logp, z), values, again], mode=PYTHON)
    at_zero, gradient, origin, _ = function(np.zeros(n))
    _, gradients, images, round_trips = map(np.array, zip(*map(function, np.eye(n)), strict=True))
    precision, jacobian = gradient - gradients, (images - origin).T
    mode = np.linalg.solve(precision, gradient)
    log_mass = at_zero + gradient @ mode / 2 - np.linalg.slogdet(precision / 2 / np.pi)[1] / 2
    assert log_mass == pytest.approx(0, abs=1e-7)
    np.testing.assert_allclose(origin + jacobian @ mode, mean, atol=1e-7)
    implied = jacobian @ np.linalg.solve(precision, jacobian.T)
    np.testing.assert_allclose(implied, covariance, atol=1e-7)
    np.testing.assert_allclose(round_trips, images, atol=1e-9)


@pytest.mark.parametrize("name", ["sac", "error", "leroux", "rw2"])
def test_each_mode_has_the_precision_of_dense_algebra(name):
    dist, keywords, _, covariance = definitions(N, 3)[name]
    node = dist.dist(**keywords).owner
    arguments = node.op.arguments(node.inputs[2:])
    found = modes.Modes(node.op.field, hinted=True)
    free = np.abs(found.basis.sum(axis=0)) < 1e-9 if name == "rw2" else slice(None)
    expected = np.diag(found.basis.T @ np.linalg.pinv(covariance, rtol=1e-12) @ found.basis)
    precision = evaluate(found.precision(arguments.sigma, arguments.shape))
    assert len(expected[free]) >= N - 1
    np.testing.assert_allclose(precision[free], expected[free], rtol=1e-6)


@pytest.mark.parametrize("mode", [PYTHON, "NUMBA"])
def test_the_sparse_product_and_its_gradient(mode):
    rng = np.random.default_rng(0)
    dense = rng.normal(size=(5, 8)) * (rng.random((5, 8)) < 0.3)
    dense[2], point, x = 0, rng.normal(size=8), pt.vector()
    product = sparse_product(sparse.csr_array(dense), x)
    outputs = [product, pt.grad((product**2).sum() / 2, x)]
    value, gradient = pytensor.function([x], outputs, mode=mode)(point)
    np.testing.assert_allclose(value, dense @ point)
    np.testing.assert_allclose(gradient, dense.T @ dense @ point)


@pytest.mark.parametrize("mode", [PYTHON, "NUMBA"])
@pytest.mark.parametrize("gain", [-0.85, 0.0, 0.85])
def test_the_solve_and_its_gradients(mode, gain):
    rng = np.random.default_rng(0)
    dense = rng.random((8, 8)) * (rng.random((8, 8)) < 0.4)
    dense[2] = 0
    dense, point = dense / np.abs(np.linalg.eigvals(dense)).max(), rng.normal(size=8)
    rho, x = pt.scalar(), pt.vector()
    solution = filter_solve(sparse.csr_array(dense), rho, x)
    outputs = [solution, *pt.grad((solution**2).sum() / 2, [rho, x])]
    value, by_rho, by_x = pytensor.function([rho, x], outputs, mode=mode)(gain, point)
    inverse = np.linalg.inv(np.eye(8) - gain * dense)
    np.testing.assert_allclose(value, inverse @ point, atol=1e-8)
    np.testing.assert_allclose(by_x, inverse.T @ inverse @ point, atol=1e-7)
    np.testing.assert_allclose(by_rho, value @ inverse @ dense @ value, rtol=1e-8)
