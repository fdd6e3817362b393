"""Responses of regions, on predictors of fine cells."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import shapely
from scipy import linalg, special, stats

import pymc_slm as slm
from pymc_slm.common import memory
from pymc_slm.inference.inla import Options
from pymc_slm.inference.inla.criteria.refit import refit
from pymc_slm.inference.inla.posterior.run import Run
from pymc_slm.inference.lgm import Aggregated, Point
from pymc_slm.inference.reader import read_model
from pymc_slm.model.design.aggregate import Aggregate

SIDE, BLOCK = 12, 3
COUNT = (SIDE // BLOCK) ** 2
FIT = {"random_seed": 0, "progressbar": False, "draws": 100}
FIXED = {"beta[Intercept]": 0.2, "beta[rain]": 0.5, "sigma_iid_cell": 0.6}


def landscape(people=3.0):
    rng, (i, j) = np.random.default_rng(0), np.divmod(np.arange(SIDE**2), SIDE)
    cells = pd.DataFrame({"x": j + 0.5, "y": i + 0.5, "cell": np.arange(SIDE**2)})
    cells["region"] = 101 + i // BLOCK * (SIDE // BLOCK) + j // BLOCK
    cells["strip"], cells["rain"] = j // 2, np.sin(i / 2) + rng.normal(size=SIDE**2)
    cells["people"] = people * rng.lognormal(0, 0.5, SIDE**2)
    eta = 0.5 * cells.rain + rng.normal(0, 0.6, SIDE // 2)[cells.strip]
    sums = cells[["people"]].assign(
        rate=cells.people * np.exp(eta), ill=cells.people * special.expit(eta), eta=eta
    )
    sums = sums.groupby(cells.region).sum()
    regions = pd.DataFrame({"region": sums.index, "cases": rng.poisson(sums.rate), "tested": 40})
    regions["ill"] = rng.binomial(40, sums.ill / sums.people)
    regions["level"] = 3 + sums.eta.to_numpy() / BLOCK**2 + rng.normal(0, 0.2, COUNT)
    return cells, regions


def counts(cells, regions, formula="cases ~ rain + iid(strip)", by="region", **more):
    more = {"family": "poisson", "offset": "log(people)"} | more
    return slm.build_model(formula, cells, aggregate=Aggregate(regions, by), **more)


def members(cells, regions):
    return 1.0 * (regions.region.to_numpy()[:, None] == cells.region.to_numpy())


def log_joint(model):
    """At one point, which is all that two models with the same variables need to be compared."""
    latent = read_model(model)
    point = Point(latent.typical_theta())
    return latent.log_joint(point, lambda block: np.cos(np.arange(block.size))[None] / 2)[0]


@pytest.fixture(scope="module")
def fitted():
    cells, regions = landscape()
    cells.loc[[5, 6, *cells.index[cells.region == 116]], "people"] = 0
    regions["cases"] = regions.cases.where(regions.region != 103).mask(regions.region == 116, 0)
    model = counts(cells, regions.assign(pair=regions.region // 2))
    return cells, regions, model, slm.fit(model, criteria=True, **FIT)


def test_gaussian_means_have_the_dense_evidence():
    cells, regions = landscape()
    regions.loc[3, "level"] = np.nan
    regions["size"] = np.linspace(1, 4, COUNT)
    cells, regions = cells.sample(frac=1, random_state=1), regions.iloc[::-1]
    priors = {"beta": pm.Normal.dist(0, 2.0), "sigma_noise": 0.3}
    priors |= {"sigma_iid_strip": 0.7, "sigma_iid_cell": 1.1}
    model = slm.build_model(
        "level ~ rain + iid(strip) + iid(cell)",
        cells,
        offset="x / 10",
        case_weights="size",
        priors=priors,
        aggregate=Aggregate(regions, by="region", weights="people"),
    )
    known = regions.dropna()
    A = members(cells, known) * cells.people.to_numpy()
    A /= A.sum(axis=1, keepdims=True)
    X, strip = np.column_stack([np.ones(SIDE**2), cells.rain]), cells.strip.to_numpy()
    K = 4 * X @ X.T + 0.49 * (strip[:, None] == strip) + 1.21 * np.eye(SIDE**2)
    covariance = A @ K @ A.T + np.diag(0.09 / known["size"])
    exact = stats.multivariate_normal(A @ cells.x / 10, covariance).logpdf(known.level)
    result = slm.fit(model, **FIT)
    assert result.attrs["log_marginal_likelihood"] == pytest.approx(exact, abs=1e-6)
    mean = cells.x / 10 + K @ A.T @ np.linalg.solve(covariance, known.level - A @ cells.x / 10)
    np.testing.assert_allclose(slm.relative_risk(result)["mean"] + cells.x / 10, mean, atol=2e-3)
    with pytest.raises(ValueError, match="is a region's, so a cell has a mean"):
        slm.predict(result)
    assert slm.predict(result, rows="regions").index.tolist() == regions.region.tolist()


@pytest.mark.parametrize("family", ["poisson", "logit", "probit"])
def test_regions_of_three_cells_match_quadrature(family):
    """With the coefficients fixed, each region is an integral of its own."""
    rng, count = np.random.default_rng(1), 8
    cells = pd.DataFrame({"region": np.arange(3 * count) // 3, "cell": np.arange(3 * count)})
    cells["rain"], cells["people"] = rng.normal(size=3 * count), rng.uniform(1, 3, 3 * count)
    regions = pd.DataFrame({"region": range(count), "cases": [4, 6, 7, 9, 10, 12, 15, 19]})
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    u = 0.6 * np.stack(np.meshgrid(nodes, nodes, nodes), -1).reshape(-1, 1, 3)
    mass = np.einsum("i,j,k", weights, weights, weights).reshape(-1, 1) / weights.sum() ** 3
    eta = u + 0.2 + 0.5 * cells.rain.to_numpy().reshape(count, 3)
    people, formula = cells.people.to_numpy().reshape(count, 3), "cases ~ rain + iid(cell)"
    if family == "poisson":
        model = counts(cells, regions, formula, priors=FIXED)
        mass = mass * stats.poisson.pmf(regions.cases, (people * np.exp(eta)).sum(-1))
    else:
        own = Aggregate(regions, "region", weights="people")
        model = slm.build_model(
            formula, cells, None, None, family, trials=22, priors=FIXED, aggregate=own
        )
        p = (special.expit if family == "logit" else special.ndtr)(eta)
        mass = mass * stats.binom.pmf(regions.cases, 22, (people * p).sum(-1) / people.sum(-1))
    result = slm.fit(model, **FIT)
    evidence = np.log(mass.sum(axis=0)).sum()
    assert result.attrs["log_marginal_likelihood"] == pytest.approx(evidence, abs=0.15)
    mass = (mass / mass.sum(axis=0))[..., None]
    mean = (mass * eta).sum(axis=0)
    sd = np.sqrt((mass * (eta - mean) ** 2).sum(axis=0)).ravel()
    table = slm.summary(result, var_names="eta")
    assert (abs(table["mean"] - mean.ravel()) / sd).max() < 0.05
    assert abs(table["sd"] / sd - 1).max() < 0.05


def test_the_gradient_is_that_of_the_evidence():
    model = counts(*landscape(), "cases ~ rain + iid(cell)")
    solver = Run(read_model(model), Options()).solver
    theta = 0.6 * np.array([[1.0], [0.95], [1.05]])
    found = solver.evidence(Point(theta), [None] * 3, np.full((3, 1), 1e-5), 0.0)
    slope = (found.log_evidence[2] - found.log_evidence[1]) / 0.06
    assert found.slopes[0, 0] / 1e-5 == pytest.approx(slope, rel=0.05)


def test_years_that_share_a_field_say_what_their_sum_does():
    """Each year's departure from its linearisation is then the same, and no noise between years."""
    cells, regions = landscape(people=100.0)
    shares = np.random.default_rng(2).multinomial(regions.cases, np.full(4, 0.25))
    years = [pd.concat([own.assign(year=k) for k in range(4)]) for own in (cells, regions)]
    years = years[0].assign(people=years[0].people / 4), years[1].assign(cases=shares.T.ravel())
    models = [
        counts(*tables, "cases ~ rain + iid(cell)", by)
        for tables, by in [((cells, regions), "region"), (years, ["region", "year"])]
    ]
    solvers = [Run(read_model(model), Options()).solver for model in models]
    theta = Point(np.array([[0.3], [0.6], [1.0]]))
    whole, split = (own.evidence(theta, [None] * 3, None, 0.0).log_evidence for own in solvers)
    of_split = stats.multinomial.logpmf(shares, regions.cases, np.full(4, 0.25)).sum()
    np.testing.assert_allclose(split, whole + of_split, atol=0.2)


def test_huge_counts_hold_their_regions_totals():
    cells, regions = landscape(people=1e5)
    model = counts(cells, regions, "cases ~ rain + iid(cell)", priors={"sigma_iid_cell": 0.4})
    table, y = slm.totals(slm.fit(model, **FIT), by="region"), regions.cases.to_numpy()
    np.testing.assert_allclose(table["sd"], np.sqrt(y), rtol=0.15)
    assert (abs(table["mean"] - y) < 0.3 * np.sqrt(y)).all()


SPELLINGS = {
    "product": lambda A, group, people, eta: A @ (people * pt.exp(eta)),
    "weights": lambda A, group, people, eta: pt.dot(pt.exp(eta), (A * people).T),
    "increment": lambda A, group, people, eta: pt.zeros(COUNT)[group].inc(
        pt.exp(eta + np.log(people))
    ),
    "sum": lambda A, group, people, eta: (pt.exp(eta) * people)[
        np.argsort(group).reshape(COUNT, -1)
    ].sum(axis=1),
    "level outside": lambda A, group, people, eta: pt.exp(
        pt.log(A @ (people * pt.exp(eta - eta[0]))) + eta[0]
    ),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_sums_by_hand_are_read_as_they_are_written(spelling):
    cells, regions = landscape()
    given = members(cells, regions), cells.region.to_numpy() - 101, cells.people.to_numpy()
    with pm.Model() as model:
        eta = pm.Normal("u", shape=SIDE**2) + 0.3 * cells.rain.to_numpy()
        mean = pm.Deterministic("mean", SPELLINGS[spelling](*given, eta))
        pm.Poisson("y", mean, observed=regions.cases)
    latent, u = read_model(model), np.cos(np.arange(SIDE**2)) / 2
    assert isinstance(latent.sites[0], Aggregated) and "mean" in latent.derived
    rate = given[0] @ (given[2] * np.exp(u + 0.3 * cells.rain))
    exact = stats.norm.logpdf(u).sum() + stats.poisson.logpmf(regions.cases, rate).sum()
    assert log_joint(model) == pytest.approx(exact, abs=1e-8)


@pytest.mark.parametrize(
    "mean",
    [lambda s, u: s + 1, lambda s, u: s**2, lambda s, u: s * s[::-1], lambda s, u: s + u[0] ** 2],
)
def test_other_functions_of_a_sum_are_refused(mean):
    cells, regions = landscape()
    with pm.Model() as model:
        u = pm.Normal("u", shape=SIDE**2)
        pm.Poisson("y", mean(members(cells, regions) @ pt.exp(u), u), observed=regions.cases)
    with pytest.raises(ValueError, match="INLA cannot read 'y'"):
        read_model(model)


def test_ids_as_people_type_them_and_polygons_give_one_model():
    geopandas = pytest.importorskip("geopandas")
    cells, regions = landscape()
    corners = cells.groupby("region")[["x", "y"]].min().to_numpy() - 0.5
    boxes = shapely.box(*corners.T, *(corners.T + BLOCK))
    shapes = geopandas.GeoDataFrame(regions, geometry=boxes, crs="EPSG:3857")
    points = geopandas.points_from_xy(cells.x, cells.y, crs="EPSG:3857").to_crs("EPSG:4326")
    typed = cells.assign(region=[f" 0{each}" for each in cells.region], cases=1)
    both = [table.assign(a=table.region // 10, b=table.region % 10) for table in (cells, regions)]
    models = [
        counts(typed, regions),
        counts(cells.assign(region=1.0 * cells.region), regions.set_index("region").iloc[::-1]),
        counts(*both, by=["a", "b"]),
        counts(cells, shapes, by=None),
        counts(cells, regions, by=list(boxes)),
        counts(geopandas.GeoDataFrame(cells, geometry=points), shapes, by="geometry"),
    ]
    assert list(map(log_joint, models)) == pytest.approx([log_joint(counts(cells, regions))] * 6)
    with pytest.raises(ValueError, match="overlap at the cells"):
        counts(cells, regions, by=list(shapely.buffer(boxes, 0.6)))
    assert "cases" not in cells


MISTAKES = {
    r"in no region: 9 rows .* have 'region' of 101": lambda c, r: counts(c, r[1:]),
    r"in no region: 1 row \(7\)": lambda c, r: counts(c.assign(region=c.region.drop(7)), r),
    "The regions 101 have no cells": lambda c, r: counts(c[c.region > 101], r),
    "The regions 101 have several rows": lambda c, r: counts(c, pd.concat([r, r[:1]])),
    "by= names 'zone', and the regions": lambda c, r: counts(c, r, by="zone"),
    "among the columns of the regions": lambda c, r: counts(c, r, "people ~ rain"),
    "positive, though the offset is log": lambda c, r: counts(c.assign(people=c.region - 101), r),
    "needs counts": lambda c, r: counts(c, r, "level ~ rain"),
    "collinear": lambda c, r: counts(c.assign(z=c.x % BLOCK), r, "cases ~ z", offset=None),
    "cannot go with family='hurdle_poisson'": lambda c, r: counts(c, r, family="hurdle_poisson"),
    r"cannot go with fe\(strip\)": lambda c, r: counts(c, r, "cases ~ rain + fe(strip)"),
    "cannot go with missing='drop'": lambda c, r: counts(c, r, missing="drop"),
    "or take out their regions": lambda c, r: counts(c.assign(rain=c.rain.drop(7)), r),
    "cannot go with cluster=": lambda c, r: counts(c, r, cluster="strip"),
    "names a column of the regions": lambda c, r: counts(c, r, family="logit", trials="people"),
    "takes no trials": lambda c, r: counts(c, r, trials="tested"),
    "no Laplace approximation": lambda c, r: slm.fit(counts(c, r), strategy="laplace"),
    "aggregate": lambda c, r: slm.maximum_likelihood(
        counts(c, r, "level ~ rain", family="gaussian", offset=None)
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        MISTAKES[message](*landscape())


def test_reports_of_regions_are_sums_of_their_cells(fitted):
    cells, regions, _, result = fitted
    means = np.exp(result["posterior"]["eta"].values.reshape(-1, SIDE**2)) * cells.people.values
    sums = means @ members(cells, regions).T
    for table in (slm.fitted(result), slm.totals(result, by="region")):
        assert table.index.tolist() == regions.region.tolist()
        np.testing.assert_allclose(table["mean"], sums.mean(axis=0), atol=1e-9)
    known = regions[~regions.region.isin([103, 116])]
    expected = known.cases - sums.mean(axis=0)[known.index]
    np.testing.assert_allclose(slm.residuals(result)["mean"], expected, atol=1e-9)
    assert slm.predictive_check(result).loc["mean", "observed"] == pytest.approx(known.cases.mean())
    slope = means.mean(axis=1) * result["posterior"]["beta"].values[..., 1].ravel()
    assert slm.impacts(result)["mean"].iloc[0] == pytest.approx(slope.mean(), rel=0.01)
    assert len(slm.predict(result)) == SIDE**2 and result.attrs["n_observations"] == len(known)


def test_criteria_leave_out_regions(fitted):
    cells, regions, model, result = fitted
    left_out = slm.cross_validate(result, size=1)["log_density"]
    np.testing.assert_allclose(left_out, result["criteria"]["y_log_cpo"], atol=0.1)
    without = counts(cells, regions.assign(cases=regions.cases.drop(5)))
    draws = slm.predict(
        slm.fit(without, **FIT | {"draws": 500}), what="mean", rows="regions", summary=False
    )
    exact = np.log(stats.poisson.pmf(regions.cases[5], draws.sel(row=106)).mean())
    assert left_out[106] == pytest.approx(exact, abs=0.1)
    latent = read_model(model)
    anew = refit(latent, latent.sites[0], np.array([left_out.index.get_loc(106)]), Options())
    lost = result.attrs["log_marginal_likelihood"] - anew.log_evidence
    assert [anew.log_density[0], lost] == pytest.approx([exact, exact], abs=0.1)
    assert slm.cross_validate(result, by="pair")["size"].max() == 2


def test_regions_beside_other_responses_add_their_evidence():
    cells, regions = landscape()

    def evidence(*names):
        with pm.Model():
            for name in names:
                rate = pt.exp(pm.Normal(f"u_{name}", 1, 0.5, shape=SIDE**2))
                mean = members(cells, regions) @ rate if name == "sums" else 9 * rate[:COUNT]
                pm.Poisson(name, mean, observed=20 + np.arange(COUNT))
            return slm.fit(**FIT).attrs["log_marginal_likelihood"]

    apart = evidence("points") + evidence("sums")
    assert evidence("points", "sums") == pytest.approx(apart, abs=0.15)


def test_a_saved_result_knows_its_regions(fitted, tmp_path):
    cells, regions, _, result = fitted
    slm.save(result, tmp_path / "fit.nc")
    loaded = slm.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(slm.fitted(loaded), slm.fitted(result))
    wetter = {"by": "region", "data": cells.assign(rain=cells.rain + 1), "what": "change"}
    pd.testing.assert_frame_equal(slm.totals(loaded, **wetter), slm.totals(result, **wetter))
    with pytest.raises(ValueError, match="they differ in their regions"):
        slm.fitted(
            result, counts(cells.assign(region=cells.region.mask(cells.cell == 0, 102)), regions)
        )


def test_means_of_regions_joined_to_points_are_the_dense_model(tmp_path):
    cells, regions = landscape()
    sites = cells.iloc[::7].assign(value=lambda table: np.cos(table.strip) + table.rain / 5)
    noise = {"beta": pm.Normal.dist(0, 2.0), "sigma_noise": 0.3}
    models = {
        "areas": slm.build_model(
            "level ~ rain + iid(cell)",
            cells.sample(frac=1, random_state=1),
            priors=noise | {"sigma_iid_cell": 1.1},
            aggregate=Aggregate(regions.iloc[::-1], by="region"),
        ),
        "points": slm.build_model("value ~ iid(cell)", sites, priors=noise),
    }
    model = slm.join(models, shared="iid(cell)", priors={"points::loading_iid_cell": -0.7})
    slm.save(slm.fit(model, **FIT), tmp_path / "fit.nc")
    result = slm.load(tmp_path / "fit.nc")

    X, eye = np.column_stack([np.ones(SIDE**2), cells.rain]), np.eye(SIDE**2)
    K = np.block(
        [[4 * X @ X.T + 1.21 * eye, -0.7 * 1.21 * eye], [-0.7 * 1.21 * eye, 4 + 0.49 * 1.21 * eye]]
    )
    A = linalg.block_diag(members(cells, regions) / BLOCK**2, eye[sites.cell])
    y = np.concatenate([regions.level, sites.value])
    covariance = A @ K @ A.T + 0.09 * np.eye(len(y))
    exact = stats.multivariate_normal(cov=covariance).logpdf(y)
    assert result.attrs["log_marginal_likelihood"] == pytest.approx(exact, abs=1e-6)
    mean = K @ A.T @ np.linalg.solve(covariance, y)
    found = slm.relative_risk(result, response="areas")["mean"].sort_index()
    np.testing.assert_allclose(found, mean[: SIDE**2], atol=2e-3)


def test_counts_of_regions_joined_to_points_have_the_density_of_both():
    cells, regions = landscape()
    sites = cells.iloc[::7].assign(ill=lambda table: table.cell % 2)
    formula, level = "cases ~ rain + iid(cell)", {"beta[Intercept]": -0.4}
    models = {
        "areas": counts(cells, regions, formula, priors=FIXED),
        "points": slm.build_model("ill ~ iid(cell)", sites, family="logit", priors=level),
    }
    model = slm.join(models, shared="iid(cell)", priors={"points::loading_iid_cell": 1.5})
    u = np.cos(np.arange(SIDE**2)) / 2
    rate = members(cells, regions) @ (cells.people * np.exp(0.2 + 0.5 * cells.rain + u))
    exact = stats.norm(0, 0.6).logpdf(u).sum() + stats.poisson.logpmf(regions.cases, rate).sum()
    exact += stats.bernoulli.logpmf(sites.ill, special.expit(1.5 * u[sites.cell] - 0.4)).sum()
    assert log_joint(model) == pytest.approx(exact, abs=1e-8)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_regions_too_large_for_memory_are_refused_at_once(family, monkeypatch):
    monkeypatch.setattr(memory, "machine_memory", lambda: 1e9)
    cells = pd.DataFrame({"cell": np.arange(12_000), "region": np.arange(12_000) % 3})
    regions = Aggregate(pd.DataFrame({"region": range(3), "y": [1, 5, 3]}), by="region")
    model = slm.build_model("y ~ iid(cell)", cells, family=family, aggregate=regions)
    with pytest.raises(MemoryError, match="GB for the precision .* use larger cells"):
        slm.fit(model, **FIT)
