"""Areas with no row in a period, against dense algebra on the rows that there are."""

from functools import partial

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, sparse
from scipy.sparse.linalg import splu

import pymc_slm as slm
from pymc_slm.inference.lgm import Point
from pymc_slm.inference.reader import read_model
from pymc_slm.model.design import corrections, design_of
from pymc_slm.model.terms.rows import indicator
from pymc_slm.numerics.fields import EXACT
from pymc_slm.numerics.panel import absent
from pymc_slm.weights.stacked import Stacked
from tests.formula.helpers import evaluator, random_point
from tests.panel.panels import QUIET, build, dummies, fitted_in_format_1, simulate, stacked, weights

pytestmark = pytest.mark.filterwarnings("ignore:The posterior has no")
W = weights(n=24)
FULL = simulate(W, 5)
DATA = FULL.iloc[:96]
FLAT = {"beta": pm.Flat.dist(), "gamma": pm.Flat.dist()}


def exact_evidence(W, kind, factors, weighted, sigma, rho=0.0, lam=0.0):
    """Up to a constant. It reads no response or covariate of the absent rows.

    With no sigma, that is integrated out too, and tr(M G (I - M) G) comes second.
    """
    whole, n = stacked(FULL, W), len(DATA)
    root = np.sqrt(DATA[["w"]].to_numpy()) if weighted else 1.0
    X = np.column_stack([DATA["x"], dummies(DATA, ["g"])[:, 1:]])
    X = np.hstack([X, whole[:n, :n] @ X]) if kind in ("sdm", "slx", "sdem") else X
    D = dummies(DATA, factors) if factors else np.empty((n, 0))
    X = X if factors else np.column_stack([X, np.ones(n)])
    C = linalg.orth(root * (D if kind == "sem" else np.hstack([D, whole[:n, n:]])))
    spread = np.linalg.inv(np.eye(len(whole)) - lam * whole)[:n]
    white = np.linalg.inv(np.linalg.cholesky(spread @ spread.T)) / (sigma or 1)
    columns = white @ np.hstack([root * X, C])
    side = white @ (root * (DATA[["y"]] - rho * whole[:n, :n] @ DATA[["y"]].to_numpy()).to_numpy())
    logarithm = (
        root * linalg.logm(np.eye(len(whole)) - rho * whole).real[:n, :n] / np.transpose(root)
    )
    total = np.trace(logarithm - C @ C.T @ logarithm) + np.linalg.slogdet(white)[1]
    squares = np.linalg.lstsq(columns, side)[1][0]
    if sigma is None:
        G, M = whole @ np.linalg.inv(np.eye(len(whole)) - rho * whole), np.zeros_like(whole)
        M[:n, :n] = (np.eye(n) - C @ C.T) / root * np.transpose(root)
        df = n - columns.shape[1]
        return total - df / 2 * np.log(squares), np.trace(M @ G @ (G - M @ G))
    return total - (np.linalg.slogdet(columns.T @ columns)[1] + squares) / 2


@pytest.mark.parametrize(
    ("kind", "matrix", "factors", "weighted"),
    [
        ("slm", "row", [], False),
        ("slm", "knn", ["id"], True),
        ("sdm", "row", ["id", "year"], False),
        ("slx", "knn", ["year"], False),
        ("sem", "row", ["id", "year"], False),
        ("sdem", "row", ["id"], False),
    ],
)
def test_the_posterior_is_that_of_dense_algebra(kind, matrix, factors, weighted):
    W = weights(matrix, 24)
    right = " + ".join(["x + C(g)", *(f"fe({factor})" for factor in factors)])
    model = build(right, DATA, W, kind, case_weights="w" if weighted else None, priors=FLAT)
    grid = slm.fit(model, draws=10, **QUIET)["grid"].to_dataset().to_dataframe()
    points = grid.nlargest(60, "weight").iloc[::6]
    rows = points[[name for name in ("rho", "lam", "sigma") if name in grid]].to_dict("records")
    gaps = points["log_evidence"] - [exact_evidence(W, kind, factors, weighted, **r) for r in rows]
    if "rho" in grid:
        marginal = partial(exact_evidence, W, kind, factors, weighted, None)
        peak = optimize.minimize_scalar(lambda rho: -marginal(rho)[0], bounds=(-0.9, 0.9)).x
        curvature = -np.diff([marginal(peak + step)[0] for step in (-1e-3, 0, 1e-3)], 2)[0] / 1e-6
        power = curvature / (curvature - marginal(peak)[1])
        gaps -= [(power - 1) * marginal(rho)[0] for rho in points["rho"]]
    assert np.ptp(gaps) < 1e-3 < np.ptp(points["log_evidence"])


def test_random_area_effects_leave_the_score_of_rho_unbiased():
    design = design_of(build("x + iid(id)", DATA, W))
    rows, n, ratio = design.rows, len(DATA), corrections._ratio_of_sds(design, design.rows)
    whole, D = rows.W.sparse.toarray(), rows.by_area.toarray()
    one, C = np.eye(len(whole)), linalg.orth(whole[:n, n:])
    covariance, G = one + ratio**2 * D @ D.T, whole @ np.linalg.inv(one - 0.5 * whole)
    P = np.linalg.inv(covariance[:n, :n])
    Q = P - P @ C @ np.linalg.solve(C.T @ P @ C, C.T @ P)
    (correction,) = corrections.corrections_of(design, None, (-1, 1))

    def jacobian(rho):
        A = one - rho * whole
        own = np.linalg.slogdet(A)[1] - np.linalg.slogdet(A[n:, n:])[1]
        return own + correction({"rho": np.array(rho)}, EXACT)

    slope = (jacobian(0.5001) - jacobian(0.4999)) / 2e-4
    assert slope == pytest.approx(-np.trace(Q @ (G @ covariance)[:n, :n]), abs=1e-4)
    # Without x, the areas' effects have an sd of 3, and the noise one of 1.12.
    other = design_of(build("z + iid(id) + fe(year)", DATA, W))
    assert corrections._ratio_of_sds(other, other.rows) == pytest.approx(2.7, rel=0.3)


@pytest.fixture(scope="module")
def durbin():
    model = build("x + center(z) + fe(id) + fe(year)", DATA, W, "sdm")
    return slm.fit(model, **QUIET), model


def test_impacts_are_those_of_the_whole_map(durbin):
    posterior, dense = durbin[0]["posterior"], W.sparse.toarray()
    rho, beta, gamma = (posterior[name].values[0, :20] for name in ("rho", "beta", "gamma"))
    one = np.eye(W.n)
    direct = [
        np.linalg.solve(one - r * dense, b[0] * one + g[0] * dense).trace() / W.n
        for r, b, g in zip(rho, beta, gamma, strict=True)
    ]
    assert_allclose(durbin[0]["impacts"]["direct"].values[0, :20, 0], direct, rtol=1e-6)


def test_tables_have_the_rows_that_were_given(durbin):
    rows = list(zip(DATA["id"], DATA["year"], strict=True))
    for table in (slm.predict, slm.fitted, slm.residuals):
        assert table(*durbin, draws=50).index.tolist() == rows
    sums = slm.totals(*durbin, DATA["year"].to_numpy(), what="response", draws=50)
    assert_allclose(sums["mean"], DATA.groupby("year")["y"].sum())


def test_a_scenario_changes_only_its_own_rows(durbin):
    result, model = durbin
    raised = 1.0 * (DATA["year"] == 2002)
    change = slm.predict(result, model, DATA.assign(x=DATA["x"] + raised)[::-1], what="change")
    whole, push = stacked(FULL, W), np.pad(raised, (0, len(FULL) - len(DATA)))
    draws = (np.concatenate(result["posterior"][name].values) for name in ("rho", "beta", "gamma"))
    values, vectors = np.linalg.eig(whole)
    rho, beta, gamma = (each.reshape(len(each), -1)[:, :1] for each in draws)
    gain = ((beta + gamma * values) / (1 - rho * values)).mean(axis=0)
    expected = (vectors @ (gain * np.linalg.solve(vectors, push))).real[: len(DATA)]
    assert_allclose(change["mean"][::-1], expected, atol=1e-5)
    with pytest.raises(ValueError, match="that the fitted one lacked.*NaN"):
        slm.predict(result, model, FULL)


def test_a_missing_response_is_still_predicted():
    data = DATA.assign(y=DATA["y"].mask(DATA.index == 7))
    model = build("x + z + fe(id) + fe(year)", data, W)
    found = slm.predict(slm.fit(model, **QUIET), model)
    assert found.index.tolist() == [tuple(DATA.loc[7, ["id", "year"]])]
    assert abs(found["mean"].item() - DATA["y"][7]) < 3 * found["sd"].item() < 4


def test_dropped_rows_are_absent_rows():
    holes = FULL.assign(x=FULL["x"].where(FULL.index < len(DATA)))
    dropped, plain = build("x", holes, W, missing="drop"), build("x", DATA, W)
    point = random_point(plain)
    assert evaluator(dropped)(point)["logp"] == pytest.approx(evaluator(plain)(point)["logp"])


def test_pymc_gives_the_density_that_inla_integrates():
    model = build("x", DATA, W, "sdm")
    latent, point = read_model(model), random_point(model)
    theta = Point(np.array([[point[hyper.name] for hyper in latent.hypers]]))
    ours = latent.log_joint(theta, lambda block: point[block.name][None])
    copy = cloudpickle.loads(cloudpickle.dumps(model))
    assert ours[0] == pytest.approx(evaluator(copy)(point)["logp"], rel=1e-9)


def test_random_probes_move_rho_little():
    """15,000 rows have 533 probes for 3,000 effects. Those make tr(M G) a weighted trace of G."""
    n, periods, large = 3000, 5, weights(n=3000)
    area = np.tile(np.arange(n), periods)
    is_absent = (np.random.default_rng(0).random(len(area)) < 0.1) & (np.arange(len(area)) >= n)
    blocks = Stacked([(large, places) for places in np.arange(len(area)).reshape(periods, n)])
    leftover = absent.Leftover(indicator(area, n), np.ones(len(area)), blocks, is_absent)
    G = splu(sparse.csc_array(sparse.eye_array(n) - 0.4 * large.sparse)).solve(
        large.sparse.toarray()
    )
    spare = np.bincount(area, ~is_absent) - 1
    # An error in the trace moves rho by that much over the information, of which this is a part.
    information = spare @ (G * G.T + G * G).sum(axis=1)
    assert 0 < abs(leftover.trace(0.4) - spare @ G.diagonal()) < 0.2 * np.sqrt(information)


def test_counts_with_lagged_errors_need_no_covariates_for_absent_rows():
    counts = FULL.assign(y=FULL["y"].abs().round())
    models = (counts.iloc[:96], counts.assign(y=counts["y"].where(counts.index < 96)))
    models = [build("x", data, W, "sem", family="poisson", priors=FLAT) for data in models]
    results = [slm.fit(model, draws=100, **QUIET) for model in models]
    lacking, blank = (slm.summary(result, var_names=["beta", "lam"]) for result in results)
    assert_allclose(lacking, blank, atol=0.01)
    assert len(slm.relative_risk(results[0], models[0])) == 96


def test_a_term_need_not_be_defined_where_a_row_is_absent():
    data = FULL.assign(founded=np.where(FULL["id"] == "a03", 2001, 1990)).query("year > founded")
    assert design_of(build("log(year - founded)", data, W)).rows.n_absent == 2


def test_a_model_that_lags_nothing_is_left_alone():
    assert len(design_of(build("x + fe(id)", DATA, W, "iid")).rows) == len(DATA)


def test_effects_absorb_what_they_do_in_the_rows_present():
    data = DATA.assign(age=DATA["year"] - pd.factorize(DATA["id"])[0])
    with pytest.raises(ValueError, match=r"absorbs 'beta\[age\]'"):
        build("x + age + fe(id) + fe(year)", data, W)


@pytest.mark.parametrize(
    "call",
    [
        lambda: build("x", DATA, W, "sac"),
        lambda: build("x + W.lag(x)", DATA, W, "iid", context={"W": W}),
        lambda: build("x", DATA, W, variance="~ z"),
        lambda: build("x", DATA, W, "sem", endogenous="x ~ z"),
        lambda: build("x + fe(id)", FULL.iloc[:55], W, missing="drop"),
        lambda: slm.maximum_likelihood(build("x", DATA, W, "sem")),
        lambda: slm.lm_tests(build("x", DATA, W, "iid")),
        lambda: slm.select_variables("y ~ x + z", DATA, W, "sem", id="id", time="year"),
    ],
)
def test_refusals_name_both_choices(call):
    with pytest.raises(ValueError, match="absent='unobserved'.*absent='nonexistent'"):
        call()


def test_a_result_without_the_absent_rows_says_how_to_rebuild_its_model():
    earlier = build("x", FULL[1:], W, absent="nonexistent")
    with pytest.raises(ValueError, match="build the model with absent='nonexistent'"):
        slm.fitted(fitted_in_format_1(earlier), build("x", FULL[1:], W))
    with pytest.raises(ValueError, match="Leave out the model"):
        slm.fitted(slm.fit(earlier, draws=10, **QUIET), build("x", FULL[1:], W))


def test_one_absent_row_barely_moves_rho(shared):
    data = pd.read_csv(shared / "data/cigar/cigar.csv")
    data = data[(data["state"] != "New Hampshire") | (data["year"] != 1980)]
    W = slm.read_weights(shared / "data/cigar/cigar_contiguity.gal")
    formula = "log(sales) ~ log(price / cpi) + log(ndi / cpi) + fe(id) + fe(year)"
    result = slm.fit(slm.build_model(formula, data, W, id="id", time="year"), draws=10, **QUIET)
    assert slm.summary(result).loc["rho", "mean"] == pytest.approx(0.221, abs=0.002)
