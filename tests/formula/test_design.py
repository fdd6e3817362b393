import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pymc_slm.model.building import build_model
from pymc_slm.model.changes.new_data import for_data
from pymc_slm.model.changes.slopes import slopes
from pymc_slm.model.design import design_of
from tests.formula.helpers import N, read, ring, table

DATA = table()


def design(formula, data=DATA, kind="sdm", **options):
    return design_of(build_model(formula, data, ring(), kind, **options))


def moved(design, *arguments, **changes):
    return read(for_data(design, *arguments, **changes))


def test_it_is_frozen_and_survives_pickling():
    original = design("y ~ scale(x) + C(k, contr.sum) + iid(g)", priors={"rho": 0.2})
    for found in (original, pickle.loads(pickle.dumps(original))):
        with pytest.raises(dataclasses.FrozenInstanceError):
            found.fixed = {}
        with pytest.raises(TypeError):
            found.fixed["rho"] = 0
        for array in (found.linear.X, found.response.y, found.linear.WX, found.rows.ids):
            assert not array.flags.writeable
        assert_array_equal(moved(found, DATA).X, read(original).X)


@pytest.mark.filterwarnings(
    "ignore:Data has categories outside", "ignore:Constructing a Categorical"
)
def test_new_data_keep_transform_states_and_levels():
    fitted = design("y ~ center(x) + g")
    new = moved(fitted, DATA.drop(columns="y").assign(x=DATA.x + 1, g="c"))
    assert new.terms == read(fitted).terms
    assert_allclose(
        new.X, np.column_stack([np.ones(N), read(fitted).X[:, 1] + 1, np.zeros(N), np.ones(N)])
    )
    assert_allclose(new.WX[:, 0], read(fitted).WX[:, 0] + 1)
    assert np.isnan(new.y).all()
    with pytest.raises(ValueError, match="'d'.*not among its levels"):
        moved(fitted, DATA.assign(g="d"))


@pytest.mark.parametrize("id", ["tract", DATA.tract])
def test_new_rows_follow_their_ids_and_take_arrays_along(id):
    fitted = design("y ~ x", id=id, offset=DATA.o.to_numpy())
    new = moved(fitted, DATA[::-1])
    assert_array_equal(new.ids, DATA.tract[::-1])
    assert_array_equal(new.offset, DATA.o[::-1])
    assert_allclose(new.WX, read(fitted).WX[::-1])
    with pytest.raises(ValueError, match="id="):
        moved(design("y ~ x"), DATA[::-1])


def test_added_areas():
    larger, W = table(N + 3), ring(N + 3)
    new = moved(design("y ~ x", kind="gns", id="tract", offset="o"), larger, W)
    assert_allclose(new.WX[:, 0], W.sparse @ larger.x)
    assert_array_equal(new.offset, larger.o)
    assert new.M == W
    fitted = design("y ~ x", id="tract", offset=DATA.o.to_numpy())
    with pytest.raises(ValueError, match="Pass offset= again"):
        moved(fitted, larger, W)
    assert_array_equal(moved(fitted, larger, W, offset="o").offset, larger.o)


def test_new_data_may_have_or_lack_the_dropped_rows():
    data = DATA.assign(x=DATA.x.where(DATA.index != 4))
    fitted = design("y ~ x", data, missing="drop", case_weights=DATA.w.to_numpy())
    for new in (moved(fitted, data), moved(fitted, data.dropna())):
        assert_array_equal(new.WX, read(fitted).WX)
        assert_array_equal(new.case_weights, read(fitted).case_weights)


def test_new_data_keep_effects():
    data = DATA.assign(y=DATA.y.where(DATA.y < 12))
    fitted = design("y ~ rw1(z, bins=5) + iid(g)", data, "sem", id="tract", censoring=(12, None))
    new = moved(fitted, data[::-1])
    for before, after in zip(fitted.effects, new.effects, strict=True):
        assert_array_equal(after.projector.indices, before.projector.indices[::-1])
    assert_array_equal(fitted.effects[0].projector.indices, pd.cut(DATA.z, 5, labels=False))
    beyond = moved(fitted, data.assign(z=data.z + np.ptp(data.z) * 1.01)).effects[0]
    assert not beyond.projector[:, :4].sum()  # the bins go on, from the last fitted one


def test_terms_that_look_at_other_rows_cannot_be_carried_over():
    fitted = design("y ~ I(x - x.mean())")
    for use in (lambda: moved(fitted, DATA), lambda: slopes(fitted, "x")):
        with pytest.raises(ValueError, match=r"center\(x\)"):
            use()


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_derivatives_match_calculus(unit):
    z = DATA.z.to_numpy() * unit
    z[0] *= 1e-9
    data = DATA.assign(z=z)
    fitted = design("y ~ scale(z) + I(z**2) + log(z) + x + z:x", data, durbin="log(z) + x")
    zero = np.zeros(N)
    expected = np.column_stack([zero, zero + 1 / z.std(ddof=1), 2 * z, 1 / z, zero, DATA.x])
    assert_allclose(slopes(fitted, "z"), np.hstack([expected, expected[:, [3, 4]]]), rtol=1e-7)


def test_the_derivative_of_a_spline_basis():
    from scipy.interpolate import BSpline

    fitted = design("y ~ bs(x, knots=[3.0])", kind="sem")
    knots = [DATA.x.min()] * 4 + [3.0] + [DATA.x.max()] * 4
    expected = BSpline(knots, np.eye(5), 3).derivative()(DATA.x)[:, 1:]
    assert_allclose(slopes(fitted, "x")[:, 1:], expected, atol=2e-5)


@pytest.mark.parametrize(
    "formula, wrt, message",
    [
        ("y ~ x", "z", "not among"),
        ("y ~ g", "g", "no slope"),
        ("y ~ C(k)", "k", "no slope"),
        ("y ~ x + I(x > 3)", "x", "no slope"),
        ("y ~ x + np.floor(x)", "x", "no slope"),
        ("y ~ sqrt(sick)", "sick", "no slope"),
        ("y ~ rw2(x)", "x", "smooth"),
        ("y ~ x + offset(x)", "x", "offset"),
    ],
)
def test_derivatives_that_do_not_exist(formula, wrt, message):
    with pytest.raises(ValueError, match=message):
        slopes(design(formula, kind="sem"), wrt)
