import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

from pymc_slm.results import Marginal, mix_marginals, mixture

PROBS = np.concatenate([[0.001, 0.003], np.linspace(0.01, 0.99, 197), [0.997, 0.999]]) + 1e-7


def bisect(cdf, low=-1e9, high=1e9):
    low, high = np.full(len(PROBS), low), np.full(len(PROBS), high)
    for _ in range(70):
        middle = (low + high) / 2
        below = cdf(middle[:, None]) < PROBS
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return high


def gaussian_quantiles(weights, mean, sd):
    return bisect(lambda x: stats.norm.cdf(x, mean, sd) @ weights / np.sum(weights))


def column(values):
    return np.asarray(values, dtype=float)[:, None]


grid = np.linspace(-5, 5, 101)
bell = np.exp(-(grid**2) / 2)
CASES = {
    "skewed": (bell, np.exp(grid / 2), 0.2 * np.exp(grid / 2)),
    "two modes": ([0.53, 0.47], [6, 68], [1.7, 9]),
    "small second mode": ([0.99, 0.01], [6, 68], [1.7, 9]),
    "heavy tails": (bell, 0 * grid, np.exp(1.5 * grid)),
    "heavy and skewed": (bell, np.exp(2 * grid), 0.3 * np.exp(2 * grid)),
    "narrow spike": ([0.97, 0.03], [0, 0.31], [1, 0.001]),
    "far from zero": ([0.5, 0.5], [1e6, 1e6 + 0.01], [0.01, 0.003]),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(("k", "tolerance"), [(1, 0.003), (501, 0.02)])
def test_quantiles_match_root_finding(case, k, tolerance):
    weights, mean, sd = CASES[case]
    marginal = mixture(weights, np.tile(column(mean), k), column(sd))
    error = marginal.quantile(PROBS)[-1] - gaussian_quantiles(weights, mean, sd)
    assert np.abs(error).max() < tolerance * marginal.sd[0]
    centre = np.average(mean, weights=weights)
    variance = np.average(np.square(sd) + (mean - centre) ** 2, weights=weights)
    np.testing.assert_allclose(marginal.mean, centre, atol=1e-12)
    np.testing.assert_allclose(marginal.sd, np.sqrt(variance))


@pytest.mark.parametrize("case", CASES)
def test_probabilities_are_right_even_where_the_sd_dwarfs_the_core(case):
    weights, mean, sd = CASES[case]
    marginal = mixture(weights, column(mean), column(sd))
    points = gaussian_quantiles(weights, mean, sd)
    np.testing.assert_allclose(marginal.cdf_at(points)[0], PROBS, atol=1e-3)


@given(st.integers(0, 10**6), st.integers(1, 12), st.booleans())
def test_random_mixtures(seed, count, point_masses):
    rng = np.random.default_rng(seed)
    weights = rng.dirichlet(np.full(count, 0.7))
    mean, sd = rng.normal(0, 2, count), np.exp(rng.normal(0, 1, count))
    sd[1::2] *= not point_masses
    marginal = mixture(weights, column(mean), column(sd))
    error = marginal.quantile(PROBS)[0] - gaussian_quantiles(weights, mean, sd + 1e-12)
    assert np.abs(error).max() < 0.003 * marginal.sd[0]
    assert np.all(np.diff(marginal.x) >= 0) and np.all(np.diff(marginal.cdf) >= 0)


def test_a_gaussian_is_exact_beside_a_row_with_more_knots():
    marginal = mixture([0.5, 0.5], [[3, 6], [3, 68]], [[2, 1.7], [2, 9]])
    probs, points = [1e-9, 0.01, 0.4, 0.9, 1 - 1e-9], np.linspace(-9, 15, 41)
    exact = stats.norm(3, 2)
    np.testing.assert_allclose(marginal.quantile(probs)[0], exact.ppf(probs))
    np.testing.assert_allclose(marginal.cdf_at(points)[0], exact.cdf(points))
    np.testing.assert_allclose(marginal.density(points)[0], exact.pdf(points))
    assert marginal.quantile(0.5).shape == (2,)
    np.testing.assert_array_equal(marginal.cdf_at([-np.inf, np.inf]), [[0, 1], [0, 1]])
    points = np.linspace(0, 100, 500)
    density = (stats.norm.pdf(points, 6, 1.7) + stats.norm.pdf(points, 68, 9)) / 2
    np.testing.assert_allclose(marginal.density(points)[1], density, atol=0.01 * density.max())


@pytest.mark.parametrize("skew", [-2.0, -0.1, 0.5, 4.0])
def test_skewed_component_is_a_lognormal(skew):
    shape = optimize.brentq(lambda s: stats.lognorm.stats(s, moments="s") - abs(skew), 1e-3, 2)
    base = stats.lognorm(shape)
    standard = (base.ppf(PROBS if skew > 0 else 1 - PROBS) - base.mean()) / base.std()
    marginal = mixture([1], [[1.0]], [[2.0]], skew=[[skew]])
    expected = 1 + 2 * np.sign(skew) * standard
    np.testing.assert_allclose(marginal.quantile(PROBS)[0], expected, atol=0.006)


@pytest.mark.parametrize(
    ("lower", "upper"),
    [(0, np.inf), (-np.inf, -1), (-1, 2), (15, np.inf), (-np.inf, -300), (3, 3.001), (-500, 4)],
)
def test_truncated_components(lower, upper):
    weights, mean, sd = np.array([0.3, 0.7]), np.array([0.0, 0.5]), np.array([1.0, 1.2])
    marginal = mixture(weights, column(mean), column(sd), lower=[lower], upper=[upper])
    exact = stats.truncnorm((lower - mean) / sd, (upper - mean) / sd, mean, sd)
    quantiles = bisect(lambda x: exact.cdf(x) @ weights, -1e3, 1e3)
    assert np.abs(marginal.quantile(PROBS)[0] - quantiles).max() < 0.003 * marginal.sd[0]
    assert lower <= marginal.quantile(1e-14) and marginal.quantile(1 - 1e-14) <= upper
    assert lower <= marginal.x.min() and marginal.x.max() <= upper
    reach = 5 * (quantiles[-1] - quantiles[0])
    x = np.linspace(max(lower, quantiles[0] - reach), min(upper, quantiles[-1] + reach), 20001)
    density = exact.pdf(x[:, None]) @ weights
    density /= integrate.simpson(density, x=x)
    centre = integrate.simpson(x * density, x=x)
    spread = np.sqrt(integrate.simpson((x - centre) ** 2 * density, x=x))
    assert marginal.mean[0] == pytest.approx(centre, abs=1e-5 * spread)
    assert marginal.sd[0] == pytest.approx(spread, rel=1e-5)


def test_constants_and_point_masses():
    marginal = mixture([0.1, 0.6, 0.3], [[0.1, 0], [0.1, 0], [0.1, 1]], [[0, 0], [0, 0], [0, 1]])
    assert marginal.sd[0] == 0 and np.all(marginal.x[0] == 0.1)
    np.testing.assert_array_equal(marginal.quantile([0, 0.3, 1])[0], 0.1)
    np.testing.assert_array_equal(marginal.cdf_at([0.09, 0.1])[0], [0, 1])
    expected = bisect(lambda x: 0.7 * (x[:, 0] >= 0) + 0.3 * stats.norm.cdf(x[:, 0], 1))
    np.testing.assert_allclose(marginal.quantile(PROBS)[1], expected, atol=0.003 * marginal.sd[1])
    assert marginal.quantile(0.5)[1] == 0
    known = mixture([1], [[0.0, 0.0]], [[1.0, 0.0]], lower=[2, 1], upper=[2, np.inf])
    np.testing.assert_array_equal(known.quantile([0.1, 0.9]), [[2, 2], [1, 1]])


def test_a_table_that_reaches_its_bounds_stays_within_them():
    x = np.linspace(-1, 1, 60)
    uniform = Marginal([0], [3**-0.5], x[None], (x[None] + 1) / 2)
    np.testing.assert_allclose(uniform.quantile(PROBS)[0], 2 * PROBS - 1, atol=0.002)
    np.testing.assert_array_equal(uniform.quantile([0, 1]), [[-1, 1]])
    np.testing.assert_allclose(uniform.density([-2, -0.99, 0, 2])[0], [0, 0.5, 0.5, 0], atol=0.005)


def test_mixing_marginals_equals_mixing_their_components():
    weights, mean, sd = np.array([0.2, 0.3, 0.1, 0.4]), [6, 68, 0, 20], [1.7, 9, 0, 3]
    parts = [
        mixture(weights[rows], column(mean)[rows], column(sd)[rows]) for rows in ([0, 1], [2], [3])
    ]
    mixed = mix_marginals([0.5, 0.1, 0.4], parts)
    direct = mixture(weights, column(mean), column(sd))
    np.testing.assert_allclose([mixed.mean, mixed.sd], [direct.mean, direct.sd])
    expected = gaussian_quantiles(weights, mean, np.maximum(sd, 1e-12))
    assert np.abs(mixed.quantile(PROBS)[0] - expected).max() < 0.003 * mixed.sd[0]
    assert mixed.quantile(0.05) == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"weights": [-1.0]}, "weights"),
        ({"mean": [[np.nan]]}, "finite"),
        ({"mean": [0.0]}, "shape"),
        ({"sd": [[-1.0]]}, "negative"),
        ({"lower": [1], "upper": [0]}, "lower limit"),
        ({"lower": [1], "skew": [[1]]}, "skewed and truncated"),
    ],
)
def test_bad_mixtures_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        mixture(**{"weights": [1.0], "mean": [[0.0]], "sd": [[1.0]], **change})
