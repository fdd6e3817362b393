import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from pymc_slm.linalg import Filter, LogDet, spectrum
from tests.linalg.graphs import KINDS, delaunay, knn, lattice, scattered, standardised


def split(W, parts):
    """Each area cut in equal parts: a larger matrix, with only zeros for new eigenvalues."""
    return sparse.kron(W, np.full((parts, parts), 1 / parts), format="csr")


def dense(W, rhos):
    W = W.toarray()
    A = np.eye(len(W)) - np.multiply.outer(rhos, W)
    G = np.linalg.solve(A, W)
    return np.linalg.slogdet(A)[1], -np.einsum("kii", G).ravel(), G.sum(axis=(1, 2)) / len(W)


# The routes change at 150 areas, and again between 1,000 and 1,200.
@pytest.mark.parametrize("parts", [1, 2])
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_matrix(kind, parts):
    W = KINDS[kind](121)
    values = np.linalg.eigvals(W.toarray())
    real = values.real[abs(values.imag) < 1e-9]
    curve = LogDet(split(W, parts))
    assert_allclose(curve.radius, abs(values).max(), rtol=1e-12)
    assert_allclose(curve.bounds, (1 / real.min(), 1 / real.max()), rtol=1e-11)
    shares = np.r_[np.linspace(0.01, 0.99, 12), 1 - 10.0 ** -np.arange(3, 8)]
    rho = np.outer(curve.bounds, shares).ravel()
    value, slope, total = dense(W, rho)
    assert_allclose(curve(rho), value, rtol=1e-8)
    assert_allclose(curve.expression(rho, np), value, rtol=1e-8)
    # LAPACK's eigenvalues are good to n eps, which a nearby bound magnifies.
    rtol = 1e-8 + len(values) * np.finfo(float).eps / (1 - np.tile(shares, 2))
    assert (abs(curve.slope(rho) / slope - 1) < rtol).all()
    assert (abs(curve.total(rho) / total - 1) < rtol).all()
    outside = np.outer(curve.bounds, [1, 1.5, np.inf])
    assert_array_equal(curve(outside), np.full((2, 3), -np.inf))
    assert np.isfinite(curve.expression(outside[:, :2], np)).all()
    assert curve.contains(*curve.bounds) and not curve.contains(0, 1.00001 * curve.bounds[1])
    assert curve(0) == 0 and np.isnan(curve(np.nan)) and curve([]).shape == (0,)


@pytest.mark.parametrize("n", [201, 3000, 3001])
def test_a_ring_right_up_to_its_bounds(n):
    step = sparse.eye_array(n, k=1) + sparse.eye_array(n, k=1 - n)
    curve, values = LogDet((step + step.T) / 2), np.cos(2 * np.pi * np.arange(n) / n)
    rho = np.outer([-1, 1], np.r_[1e-5, 0.3, 1 - 10.0 ** -np.arange(1, 10)])
    terms = rho[..., None] * values
    assert curve.radius == 1.0
    assert_allclose(curve.bounds, (1 / values.min(), 1), rtol=1e-13)
    assert_allclose(curve(rho), np.log1p(-terms).sum(axis=-1), rtol=1e-8)
    assert_allclose(curve.expression(rho, np), curve(rho), rtol=1e-8)
    error = curve.slope(rho) / (values / (terms - 1)).sum(axis=-1) - 1
    assert (abs(error) < 1e-8 + 1e-15 / (1 - abs(rho))).all()


@pytest.mark.parametrize("n", [50, 1500])
def test_nilpotent_and_empty_matrices(n):
    curve = LogDet(sparse.eye_array(n, k=1))
    assert (curve.radius, curve.bounds) == (0, (-np.inf, np.inf))
    assert curve(5.0) == curve.slope(5.0) == curve.expression(5.0, np) == 0
    assert curve.contains(-np.inf, np.inf)
    rho, k = np.array([-0.9, 0, 0.5, 0.999]), np.arange(1, n)
    assert_allclose(curve.total(rho), (rho[:, None] ** (k - 1) * (n - k)).sum(1) / n, rtol=1e-8)
    assert LogDet(sparse.csr_array((n, n))).total(3.0) == 0


@pytest.mark.parametrize("pairs", [40, 100, 700])
def test_a_matrix_without_real_eigenvalues(pairs):
    curve = LogDet(sparse.kron(sparse.diags_array(np.linspace(1, 2, pairs)), [[0, -1], [1, 0]]))
    rho = np.array([-30, -0.2, 0.7, 400])
    exact = np.log1p((rho[:, None] * np.linspace(1, 2, pairs)) ** 2).sum(axis=1)
    assert curve.bounds == (-np.inf, np.inf)
    assert_allclose([curve(rho), curve.expression(rho, np)], [exact, exact], rtol=1e-8)


@pytest.mark.parametrize("parts", [1, 2, 14])
@pytest.mark.parametrize("lower", [-1e-9, -0.03])
def test_given_bounds(parts, lower):
    links = scattered(120)
    W = sparse.csr_array(links + sparse.diags_array(1 - links.sum(axis=1)))
    curve, rho = LogDet(split(W, parts), bounds=(lower, 1)), np.array([0.01, 0.3, 0.9, 1 - 1e-6])
    value, slope, _ = dense(W, rho)
    assert_allclose([curve(rho), curve.expression(rho, np)], [value, value], rtol=1e-8)
    assert_allclose(curve.slope(rho), slope, rtol=1e-8)
    assert curve.bounds == (lower, 1) and curve(-0.04) == -np.inf
    with pytest.raises(ValueError, match="around 0"):
        LogDet(W, bounds=(0.5, 1))


@pytest.mark.parametrize("links", [delaunay(6000), knn(6000)])
def test_a_narrow_posterior_costs_few_factorisations(links, monkeypatch):
    calls, exact = [], Filter.logdet
    monkeypatch.setattr(Filter, "logdet", lambda self, rho: calls.append(rho) or exact(self, rho))
    monkeypatch.setattr(spectrum.Spectrum, "lowest", None)  # any use of it fails
    curve, rho = LogDet(standardised(links)), np.linspace(0.58, 0.62, 2000)
    assert curve.contains(-1, 1) and curve.is_costly
    rough = curve.rough(rho)
    assert not calls
    assert_allclose(rough, curve(rho), rtol=0.03)
    assert (curve.slope(rho) < 0).all() and len(calls) <= 10


def test_values_depend_on_neither_order_nor_threads():
    W, rho = standardised(lattice(75)), np.array([0.31, 0.5, 0.35, -0.2])
    together, curve = LogDet(W)(rho), LogDet(W)
    with ThreadPoolExecutor(3) as pool:
        assert_array_equal(list(pool.map(curve, rho[::-1])), together[::-1])
    assert_array_equal(pickle.loads(pickle.dumps(curve))(rho), together)


@pytest.mark.parametrize("n", [100, 1100])
def test_pytensor_can_differentiate_the_expression(n):
    import pytensor
    import pytensor.tensor as pt

    curve, rho = LogDet(standardised(delaunay(n))), np.array([-1.2, 0, 0.6, 0.9999])
    for symbol, at in [(pt.dscalar(), 0.0), (pt.dvector(), rho)]:
        value = curve.expression(symbol, pt)
        outputs = [value, pytensor.grad(value.sum(), symbol)]
        found = pytensor.function([symbol], outputs, mode="FAST_COMPILE")(at)
        assert_allclose(found, [curve(at), curve.slope(at)], rtol=1e-6, atol=1e-10)


def test_katrina_lower_bound(shared):
    lines = (shared / "data/katrina/katrina_knn11.gal").read_text().splitlines()
    number = {line.split()[0]: i for i, line in enumerate(lines[1::2])}
    W = np.zeros((673, 673))
    for i, line in enumerate(lines[2::2]):
        W[i, [number[name] for name in line.split()]] = 1 / 11
    curve = LogDet(W)
    assert_allclose(curve.bounds, (-3.276, 1), atol=5e-4)
    rho = np.linspace(-3.27, 0.99, 9)
    assert_allclose(curve(rho), [np.linalg.slogdet(np.eye(673) - r * W)[1] for r in rho], rtol=1e-8)
