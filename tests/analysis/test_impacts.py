import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_slm as slm
from pymc_slm.analysis.impacts import add_impacts, fit_impacts, impacts, spillover
from tests.analysis import dense
from tests.analysis.dense import N, build, made_up, table, weights
from tests.graphs import contiguity

# Made-up draws are so wide that some impacts rightly lack moments.
pytestmark = pytest.mark.filterwarnings("ignore:The posterior has no")

CASES = [
    ("slm", "gaussian", "islands", {}),
    ("sdm", "gaussian", "raw", {}),
    ("sdm", "student_t", "binary", {"durbin": "x"}),
    ("sdem", "gaussian", "islands", {}),
    ("gns", "gaussian", "knn", {"priors": {"rho": 0.4, "beta[x]": 2.0}}),
    ("slm", "probit", "islands", {"offset": "shift"}),
    ("sdm", "threshold_probit", "knn", {"case_weights": "weight", "offset": "shift"}),
    ("gns", "logit", "raw", {"M": weights("islands")}),
    ("sac", "poisson", "binary", {"offset": "shift", "case_weights": "weight"}),
    ("sdem", "negative_binomial", "knn", {}),
    ("sdm", "poisson", "knn", {"priors": {"rho": 0.0}}),
    ("slx", "probit", "islands", {"latent_noise": False}),
    ("iid", "logit", "knn", {"trials": 5, "case_weights": "weight"}),
    ("icar", "poisson", "islands", {}),
    ("leroux", "probit", "islands", {}),
    ("bym", "logit", "binary", {}),
    ("bym2", "poisson", "islands", {"offset": "shift"}),
    ("sdem", "poisson", "islands", {"area": np.arange(40) % N}),
    ("slx", "gaussian", "raw", {"area": np.arange(40) % N}),
]


def three(S):
    direct, total = S.diagonal().mean(), S.sum(axis=1).mean()
    return [direct, total - direct, total]


def stored(result, term):
    group = result["impacts"].to_dataset().sel(term=term)
    return np.column_stack([group[name].values.ravel() for name in ("direct", "indirect", "total")])


@pytest.mark.parametrize("smooth", ["", " + iid(group)"])
@pytest.mark.parametrize(("kind", "family", "matrix", "options"), CASES)
def test_averages_are_derivatives_of_the_mean(kind, family, matrix, options, smooth):
    data = table(len(options.get("area", range(N))))
    model = build("x + z" + smooth, data, weights(matrix), kind, family, **options)
    design, (result, draws) = model.definition, made_up(model, count=400)
    result = fit_impacts(result, model)
    assert result["impacts"]["term"].values.tolist() == ["x", "z"]
    extreme = draws.get("rho", draws["beta"][:, 0]).argmax()
    for term, index in (("x", 1), ("z", 217), ("x", extreme)):
        S = dense.effects_matrix(
            design, dense.one_draw(design, draws, index), dense.moving(design, term)
        )
        assert_allclose(stored(result, term)[index], three(S), rtol=2e-5, atol=1e-7)
    if kind in ("iid", "icar", "leroux", "bym", "bym2"):
        assert not stored(result, "x")[:, 1].any()


@pytest.mark.parametrize("scale", ["response", "link"])
@pytest.mark.parametrize(
    ("kind", "family", "matrix", "options"),
    [("sdm", "probit", "raw", {}), ("sdem", "poisson", "knn", {"area": np.arange(40) % N})],
)
def test_chain_rule_by_area_and_from_a_source(kind, family, matrix, options, scale):
    data = table(len(options.get("area", range(N))))
    model = build("x + I(x**2) + x:z", data, weights(matrix), kind, family, **options)
    design, (result, draws) = model.definition, made_up(model, count=20, width=0.5)

    def regressors(change):
        x = data["x"].to_numpy() + change
        return np.column_stack([np.ones(len(x)), x, x**2, x * data["z"]])

    parameters = [dense.one_draw(design, draws, i) for i in range(20)]
    S = np.array([dense.effects_matrix(design, p, regressors, scale) for p in parameters])
    close = {"rtol": 2e-5, "atol": 1e-6}
    asked = {"wrt": "x", "scale": scale}
    assert_allclose(
        stored(add_impacts(result, model, **asked), "x"), [three(s) for s in S], **close
    )

    areas, own = impacts(result, model, by="area", **asked), S.diagonal(axis1=1, axis2=2)
    assert_allclose(areas.loc["direct[x]"], dense.five_numbers(own), **close)
    assert_allclose(areas.loc["received[x]"], dense.five_numbers(S.sum(axis=2) - own), **close)
    assert_allclose(areas.loc["emitted[x]"], dense.five_numbers(S.sum(axis=1) - own), **close)
    column = S[:, :, design.area == 3].sum(axis=2)
    assert_allclose(
        spillover(result, model, source=3, **asked), dense.five_numbers(column), **close
    )


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_orders_are_powers_of_the_weights(family):
    W = weights("raw")
    model = build("x + z", table(), W, "sdm", family)
    design, (result, draws) = model.definition, made_up(model, count=20, width=0.5)
    orders, matrix, parts = impacts(result, model, by="order", terms="z"), W.sparse.toarray(), []
    for index in range(20):
        p = dense.one_draw(design, draws, index)
        mean, variance = dense.latent_mean(design, p), dense.covariance(design, p).diagonal()
        slope = np.exp(mean + variance / 2)[:, None] if family == "poisson" else 1
        rho, beta, gamma = p["rho"], p["beta"][2], p["gamma"][1]
        terms = [beta * np.eye(N)]
        terms += [
            (rho**r * beta + rho ** (r - 1) * gamma) * np.linalg.matrix_power(matrix, r)
            for r in range(1, 200)
        ]
        parts.append([three(slope * S) for S in (*terms[:6], sum(terms[6:]))])
    for number, name in enumerate(["direct[z]", "indirect[z]", "total[z]"]):
        assert orders.loc[name].index.tolist() == [0, 1, 2, 3, 4, 5, "rest"]
        reference = dense.five_numbers(np.array(parts)[:, :, number])
        assert_allclose(orders.loc[name], reference, rtol=1e-4, atol=1e-6)


def test_draws_right_beside_the_bounds():
    model = build("x", table(), weights("islands"), "sac", "threshold_probit")
    gaps = np.random.default_rng(0).permutation(np.geomspace(1e-7, 1.9, 40))
    design, (result, draws) = model.definition, made_up(model, 40, rho=1 - gaps, lam=1 - gaps[::-1])
    found = stored(fit_impacts(result, model), "x")
    for index in (gaps.argmin(), gaps.argmax(), gaps[::-1].argmin()):
        p = dense.one_draw(design, draws, index)
        S = dense.effects_matrix(design, p, dense.moving(design, "x"), step=1e-3)
        assert_allclose(found[index], three(S), rtol=0, atol=1e-4 * abs(three(S)[2]))


@pytest.fixture(scope="module")
def boston():
    data, W = slm.datasets.boston()
    model = slm.build_model("log(CMEDV) ~ CRIM + RM", data, W, kind="sdm", id="id")
    return model, slm.fit(model, draws=5000, random_seed=0, progressbar=False)


def test_exact_marginals_agree_with_the_draws(boston):
    model, result = boston
    exact = impacts(result)
    assert exact.equals(slm.summary(result).loc[exact.index])
    from_draws = impacts(result, model, wrt=["CRIM", "RM"])
    assert from_draws.index.equals(exact.index)
    assert (abs(exact - from_draws).div(exact["sd"], axis=0) < 0.06).all(axis=None)


def test_stored_impacts_need_no_model(boston, tmp_path):
    model, result = boston
    result.drop_nodes("impacts").to_netcdf(tmp_path / "without.nc")
    result.to_netcdf(tmp_path / "with.nc")
    with xr.open_datatree(tmp_path / "with.nc") as reloaded:
        assert impacts(reloaded).equals(impacts(result, model, scale="link"))
        assert impacts(reloaded, terms="RM").equals(impacts(result).iloc[1::2])
    with xr.open_datatree(tmp_path / "without.nc") as bare, pytest.warns(match="lost impacts"):
        np.testing.assert_allclose(impacts(bare)["mean"], impacts(result)["mean"], rtol=0.05)


def test_stored_impacts_answer_only_their_own_question():
    model = build("x + z", table(), weights("knn"), "slm", "probit")
    result = fit_impacts(made_up(model)[0], model)
    for other in (add_impacts(result, model, scale="link"), add_impacts(result, model, wrt="z")):
        assert not impacts(other, scale=other["impacts"].attrs["scale"]).equals(impacts(result))
        assert impacts(other, model).equals(impacts(result))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scale": "log"}, "scale must be"),
        ({"by": "row"}, "no column 'row'"),
        ({"terms": "AGE"}, "not among the terms"),
        ({"wrt": "AGE"}, "not among the formula's columns"),
        ({"wrt": "RM", "terms": "RM"}, "not both"),
        ({"beta": "beta"}, "knows its own beta"),
        ({"by": "order", "max_order": 0}, "max_order"),
        ({"by": "area", "draws": 0}, "draws must be"),
    ],
)
def test_bad_arguments(boston, arguments, message):
    with pytest.raises(ValueError, match=message):
        impacts(boston[1], boston[0], **arguments)


def test_another_models_result_is_refused(boston):
    data, W = slm.datasets.boston()
    other = slm.build_model("CMEDV ~ CRIM + RM", data, W, kind="sdm", id="id")
    with pytest.raises(ValueError, match="differ in their response"):
        impacts(boston[1], other)


@pytest.mark.filterwarnings("ignore:The posterior has no")
def test_a_total_impact_has_a_fine_grids_quantiles_under_the_default_rule():
    rng, W = np.random.default_rng(0), slm.Weights(contiguity(50))
    data = pd.DataFrame({"x": rng.normal(size=50), "g": np.arange(50) % 5})
    push = data["x"] + rng.normal(size=50) + rng.normal(size=5)[data["g"]]
    data["y"] = np.linalg.solve(np.eye(50) - 0.5 * W.sparse.toarray(), push)
    model = slm.build_model("y ~ x + iid(g)", data, W)
    found, exact = (
        slm.impacts(slm.fit(model, integration=rule, draws=10, progressbar=False)).iloc[:, 2:]
        for rule in ("qmc", {"rho": np.linspace(-0.6, 0.95, 50)})
    )
    width = (exact["97.5%"] - exact["2.5%"]) / 4
    assert (abs(found - exact).max(axis=1) < 0.02 * width).all()
