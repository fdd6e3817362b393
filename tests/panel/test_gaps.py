"""Dynamic panels that lack periods or rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import pymc_slm as slm
from pymc_slm.model.design import design_of
from pymc_slm.model.design.corrections import corrections_of
from pymc_slm.numerics.fields import EXACT
from tests.panel.panels import QUIET, build, dummies, lagged, simulate, weights

pytestmark = pytest.mark.filterwarnings("ignore:There are (only|gaps)")
W = weights()
DATA = simulate(W, 10, time=0.4, space_time=-0.1)
HOLES = DATA[(DATA.index % 13 > 0) | (DATA["year"] > 2007)]


def expected_scores(design, values, W):
    """Minus the means of the scores of rho_time and rho_space_time, by dense algebra."""
    rho, time, space_time = (values.get(n, 0.0) for n in ("rho", "rho_time", "rho_space_time"))
    space, back = np.kron(np.eye(10), W.sparse.toarray()), np.eye(10 * W.n, k=-W.n)
    inverse = np.linalg.inv(
        np.eye(len(back)) - rho * space - time * back - space_time * back @ space
    )
    data = design.table
    own = (data["year"].to_numpy() - 2000) * W.n + W.ids.get_indexer(data["id"])
    D = dummies(data, ["id", "year"])
    if design.spillovers is not None:
        D = np.hstack([D, design.spillovers.matrix.toarray()[: len(data)]])
    Q = linalg.orth(D)
    return [np.trace(Q.T @ (lag @ inverse)[np.ix_(own, own)] @ Q) for lag in (back, back @ space)]


@pytest.mark.parametrize(
    ("data", "kind", "dynamic", "W"),
    [
        (DATA[DATA["year"] != 2004], "slm", True, W),
        (HOLES, "iid", "time", W),
        (HOLES[HOLES["year"] != 2004], "slm", True, W),
        (HOLES, "slm", True, weights("knn")),
    ],
)
def test_the_correction_centres_the_scores(data, kind, dynamic, W):
    with pytest.warns(slm.SlmWarning, match="gaps in time"):
        design = design_of(build("x + fe(id) + fe(year)", data, W, kind, dynamic=dynamic))
    assert len(design.table) == len(lagged(data))
    correction = corrections_of(design, design.absorption, None)[-1]
    given = {"rho": 0.3, "rho_time": 0.4, "rho_space_time": -0.1}
    values = {name: given[name] for name in correction.parameters}
    for name, expected in zip(
        design.dynamic.names, expected_scores(design, values, W), strict=False
    ):
        ends = [correction(values | {name: values[name] + h}, EXACT) for h in (-1e-5, 1e-5)]
        assert_allclose(np.diff(ends) / 2e-5, expected, atol=1e-5)


@pytest.mark.parametrize("kind", ["slm", "sem", "iid"])
@pytest.mark.filterwarnings("ignore:The posterior has no")
def test_nothing_depends_on_what_is_not_known(kind):
    """An origin of the response would reach the estimates through any number put in a gap."""
    levels = W.ids.get_indexer(HOLES["id"]) * 3.0
    tables = [
        slm.summary(slm.fit(build("x + fe(id)", data, W, kind, dynamic=True), draws=10, **QUIET))
        for data in (HOLES, HOLES.assign(y=HOLES["y"] + levels))
    ]
    rows = ["beta[x]", "rho_time", "rho_space_time"]
    assert_allclose(*(table.loc[rows, "mean"] for table in tables), atol=3e-3)


def test_gaps_do_not_pass_for_serial_correlation(recwarn):
    own = weights(n=400)
    data = simulate(own, 8, rho=0, time=0.4).query("year != 2003").sample(frac=0.9, random_state=0)
    model = build("x + z + fe(id) + fe(year)", data, own, "iid", dynamic=True, cluster="auto")
    slm.fit(model, draws=10, **QUIET)
    assert not [each for each in recwarn if "serially" in str(each.message)]


def test_forecasts_and_scenarios():
    blank = DATA.assign(y=DATA["y"].where(DATA.index.isin(HOLES.index)))
    result = slm.fit(build("x + fe(id)", blank, W, "iid", dynamic="time"), draws=500, **QUIET)
    last, mean = DATA[DATA["year"] == 2009].sort_values("id"), slm.summary(result)["mean"]
    expected = mean["rho_time"] * last["y"] + mean["beta[x]"] * last["x"]
    expected += slm.summary(result, var_names="fe_id")["mean"].to_numpy()
    future = last.assign(year=2010).drop(columns="y")
    assert_allclose(slm.predict(result, future)["mean"], expected, atol=0.15)
    with pytest.raises(ValueError, match="gap in time before 2011"):
        slm.predict(result, future.assign(year=2011))
    with pytest.raises(ValueError, match="A forecast needs every area"):
        slm.predict(result, future[1:])
    with pytest.raises(ValueError, match="through the gaps"):
        slm.predict(result, blank.assign(x=0.0), what="change")
