import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_slm as slm
from pymc_slm.output.plots import plot_map
from pymc_slm.results import build_result
from pymc_slm.weights import Weights
from tests.results.synthetic import gaussian

geopandas = pytest.importorskip("geopandas")
shapely = pytest.importorskip("shapely")

MEANS = np.array([-1.0, 0.0, 0.5, 2.0])


def field(ids=(1, 2, 3, 4), shape=(4,)):
    return build_result(
        {"sigma": np.ones((2, 5))},
        dims={"field": ("area",)} if len(shape) == 1 else {},
        coords={"area": ids},
        marginals={"field": (gaussian(MEANS, [1, 2, 3, 4]), shape)},
    )


def squares(**columns):
    count = len(next(iter(columns.values())))
    return geopandas.GeoDataFrame(
        columns, geometry=[shapely.box(i, 0, i + 1, 1) for i in range(count)]
    )


def cells(figure):
    return figure.axes[0].images[0].get_array().filled(np.nan)


@pytest.mark.parametrize(
    ("statistic", "expected"),
    [
        ("mean", MEANS),
        ("median", MEANS),
        ("sd", [1, 2, 3, 4]),
        ("exceedance", stats.norm.sf(1, MEANS, [1, 2, 3, 4])),
    ],
)
def test_statistics_on_a_lattice(statistic, expected):
    for result, shape in [(field(), (2, 2)), (field(shape=(2, 2)), None)]:
        threshold = 1 if statistic == "exceedance" else None
        figure = plot_map(result, shape, statistic=statistic, threshold=threshold)
        np.testing.assert_allclose(cells(figure), np.reshape(expected, (2, 2)), atol=1e-12)


def test_shapes_are_matched_by_id_and_the_rest_are_grey():
    import matplotlib

    frame = squares(code=["04", "09", "01", "03", "02"], other=list("abcde"))
    for source in (field(), pd.Series(MEANS, index=[1, 2, 3, 4])):
        faces = plot_map(source, frame).axes[0].collections[0].get_facecolor()
        expected = matplotlib.colormaps["RdBu_r"]((MEANS + 2) / 4)
        np.testing.assert_allclose(faces[[2, 4, 3, 0]], expected)
        np.testing.assert_allclose(faces[1], [0.8, 0.8, 0.8, 1])


def test_doubtful_matches_are_refused():
    frame = squares(a=[1, 2, 3, 4], b=[2, 1, 3, 4])
    with pytest.raises(ValueError, match="Several columns.*id="):
        plot_map(field(), frame)
    assert len(plot_map(field(), frame, id="b").axes[0].collections[0].get_paths()) == 4
    with pytest.raises(ValueError, match="No column"):
        plot_map(field(), squares(name=list("abcde")))
    with pytest.raises(ValueError, match="out of order"):
        plot_map(field([2, 1, 3, 4]), (2, 2))
    with pytest.raises(ValueError, match="cannot hold"):
        plot_map(field(), (2, 3))
    with pytest.raises(ValueError, match="all of source"):
        plot_map(field(), (2, 2), source=1)


@pytest.mark.parametrize("rho_shape", [(20, 20), (8, 1.5), None])
def test_spillover_matches_dense_algebra(rho_shape):
    rng = np.random.default_rng(0)
    links = (rng.random((12, 12)) < 0.3) & ~np.eye(12, dtype=bool)
    W = Weights(links.astype(float), ids=np.arange(101, 113))
    beta, gamma = rng.normal(1, 0.3, (2, 2, 500, 1))
    rho = rng.beta(*rho_shape, (2, 500)) if rho_shape else np.full((2, 500), 0.4)
    result = build_result(
        {"beta": beta, "gamma": gamma} | ({"rho": rho} if rho_shape else {}),
        dims={"beta": ("term",), "gamma": ("lag_term",)},
        coords={"term": ["x"], "lag_term": ["x"]},
        attrs={"fixed": {} if rho_shape else {"rho": 0.4}},
    )
    dense, identity = W.sparse.toarray(), np.eye(12)
    effects = np.linalg.solve(
        identity - rho[..., None, None] * dense,
        beta[..., None] * identity + gamma[..., None] * dense,
    )
    for statistic in ("mean", "median"):
        expected = getattr(np, statistic)(effects[..., 4], axis=(0, 1))
        expected[4] = np.nan
        figure = plot_map(result, (3, 4), source=105, term="x", W=W, statistic=statistic)
        np.testing.assert_allclose(cells(figure).ravel(), expected, rtol=1e-3)


def faces(figure):
    return figure.axes[0].collections[0].get_facecolor()


def test_a_part_of_the_region_keeps_its_colours():
    frame = squares(code=[3, 1, 4, 2])
    whole, part = (plot_map(field(), shapes, id="code") for shapes in (frame, frame.iloc[[2, 0]]))
    np.testing.assert_array_equal(faces(part), faces(whole)[[2, 0]])
    with pytest.raises(ValueError, match="7"):
        plot_map(field(), squares(code=[3, 7]), id="code")


@pytest.mark.filterwarnings("error")
def test_values_without_ids_refuse_reordered_shapes():
    shuffled = squares(id=[30, 10, 40, 20])
    for values in (field(range(4)), pd.Series(MEANS)):
        with pytest.raises(ValueError, match="no ids.*'id'"):
            plot_map(values, shuffled)
        with pytest.raises(ValueError, match="only numbered"):
            plot_map(values, shuffled, id="id")
        in_order = plot_map(values, squares(id=[10, 20, 30, 40]))
        np.testing.assert_array_equal(faces(plot_map(values, shuffled, id=False)), faces(in_order))


def test_a_spillover_takes_only_the_matrix_of_the_fit():
    data, W = slm.datasets.boston()
    model = slm.build_model("CMEDV ~ RM", data.sample(frac=1, random_state=0), W, id="id")
    result, arguments = slm.fit(model, random_seed=0), {"source": 420, "term": "RM"}
    shown = cells(plot_map(result, (22, 23), W=W, **arguments)).ravel()
    expected = slm.spillover(result, model, **arguments)["mean"][W.ids].mask(W.ids == 420)
    np.testing.assert_allclose(shown, expected, rtol=0.02, atol=1e-4)
    with pytest.raises(ValueError, match="not the matrix of this fit"):
        plot_map(result, (22, 23), W=Weights(W.sparse > 0, ids=W.ids, style="binary"), **arguments)
    with pytest.raises(ValueError, match="no latent field"):
        plot_map(result, (22, 23))
    with pytest.raises(ValueError, match="exceedance"):
        plot_map(field(), (2, 2), threshold=1)
    with pytest.warns(UserWarning, match="sgima"):
        slm.plot_marginals(result, "rho", reference={"rho": 0.5, "sigma": 1, "sgima": 1})


@pytest.mark.parametrize("first", [0, 1])
def test_row_numbers_are_not_taken_for_areas(first):
    ids = np.arange(6) + first
    frame = squares(id=ids)
    W = Weights.from_geometry(frame, ids="id")
    data = pd.DataFrame({"id": ids, "y": [20, 40, 80, 160, 320, 640]})

    def fit(table):
        model = slm.build_model("y ~ icar(id)", table, W, family="poisson")
        return slm.fit(model, draws=100, random_seed=0)

    def rises(values):
        return (np.diff(faces(plot_map(values, frame, cmap="gray"))[:, 0]) > 0).all()

    assert rises(slm.relative_risk(fit(data))["mean"])
    result = fit(backwards := data[::-1].reset_index(drop=True))
    risk = slm.relative_risk(result)["mean"]
    for values in (risk, slm.exceedance(result, threshold=100), slm.fitted(result)["mean"]):
        with pytest.raises(ValueError, match="rows of the table.*set_axis.*'id'"):
            plot_map(values, frame)
    assert rises(risk.set_axis(backwards.loc[risk.index, "id"]))
    assert rises(slm.totals(result, by="id")["mean"])
    with pytest.raises(ValueError, match="such as 'icar_id'"):
        plot_map(result, frame)
