import copy
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist

from pymc_slm.datasets import boston
from pymc_slm.weights import Weights, as_weights
from tests.weights.examples import NEIGHBOURS, PATH, WEIGHTED, standardised

IDS = list("abcde")


@pytest.mark.parametrize(
    "convert",
    [
        np.asarray,
        np.ndarray.tolist,
        lambda m: m.astype(bool),
        lambda m: sparse.csr_matrix(m, dtype=np.int8),
        sparse.csc_array,
        sparse.coo_array,
        sparse.lil_array,
        sparse.dia_array,
        sparse.dok_array,
        sparse.bsr_array,
        lambda m: pd.DataFrame(m, IDS, IDS)[IDS[::-1]],
        lambda m: pd.DataFrame(m, columns=IDS),
        lambda m: NEIGHBOURS,
        lambda m: dict(reversed(NEIGHBOURS.items())),
    ],
)
def test_every_source_gives_the_same_weights(convert):
    W = Weights(convert(PATH), ids=IDS)
    assert_array_equal(W.sparse.toarray(), standardised(PATH))
    assert_array_equal(W.links.toarray(), PATH)
    assert (W.n, len(W), W.style, list(W.ids), list(W.islands)) == (5, 5, "row", IDS, ["d"])
    assert Weights(NEIGHBOURS) == W and hash(W) == hash(Weights(NEIGHBOURS))


@pytest.mark.filterwarnings("ignore")
def test_libpysal_sources_keep_their_order_and_islands():
    from libpysal import graph, weights

    order = list("ecadb")
    expected = Weights(NEIGHBOURS).subset(order)
    shuffled = {key: NEIGHBOURS[key] for key in order}
    assert Weights(graph.Graph.from_dicts(shuffled)) == expected
    legacy = weights.W(shuffled, id_order=order)
    assert Weights(legacy) == expected
    legacy.transform = "r"
    for source in (legacy, graph.Graph.from_dicts(shuffled).transform("r")):
        W = Weights(source)
        assert_array_equal(W.sparse.toarray(), expected.sparse.toarray())
        assert_array_equal(W.symmetric_links().toarray(), expected.links.toarray())
        assert_allclose(W.subset(["a", "b"]).sparse.toarray(), [[0, 1], [1, 0]])


@pytest.mark.parametrize(
    ("style", "expected"),
    [(None, WEIGHTED), ("raw", WEIGHTED), ("binary", PATH), ("row", standardised(WEIGHTED))],
)
def test_styles(style, expected):
    W = Weights(WEIGHTED, style=style)
    assert_allclose(W.sparse.toarray(), expected, rtol=1e-15)
    assert_array_equal(W.links.toarray(), WEIGHTED)
    assert Weights(Weights(WEIGHTED), style=style) == W


def test_dict_of_weights():
    assert_array_equal(Weights({7: {3: 2.0}, 3: {7: 5}}).sparse.toarray(), [[0, 2], [5, 0]])


def test_unsorted_indices_and_stored_zeros_leave_the_source_alone():
    source = sparse.csr_array(([1.0, 1, 0, 1], [2, 1, 0, 0], [0, 2, 3, 4]), shape=(3, 3))
    W = Weights(source)
    assert list(W.sparse.indices) == [1, 2, 0] and list(W.islands) == [1]
    assert list(source.indices) == [2, 1, 0, 0] and source.data.flags.writeable


def test_nothing_changes_weights():
    source, ids = sparse.csr_array(WEIGHTED), np.arange(10, 15)
    W = Weights(source, ids)
    source.data[:], ids[:] = 9, 0
    W.sparse.data = np.zeros(6)
    W.ids.name = "renamed"
    for matrix in (W.sparse, W.links, pickle.loads(pickle.dumps(W)).sparse):
        with pytest.raises(ValueError, match="read-only"):
            matrix.data[0] = 1
    with pytest.raises(AttributeError):
        W.style = "row"
    assert_array_equal(W.sparse.toarray(), WEIGHTED)
    assert list(W.ids) == [10, 11, 12, 13, 14] and W.ids.name is None


def test_equality_is_by_content():
    W = Weights(PATH)
    assert W == Weights(PATH, ids=np.arange(5.0)) == copy.deepcopy(W) == copy.copy(W)
    others = [Weights(PATH, style="raw"), Weights(PATH, ids=list("01234")), Weights(2 * PATH)]
    assert len({W, *others}) == 4
    assert as_weights(W) is W and as_weights(PATH) == W
    assert not W.has_ids and Weights(PATH, ids=[1, 0, 2, 3, 4]).has_ids


def test_logdet_and_bounds_match_dense_algebra_and_are_not_pickled():
    W = Weights(WEIGHTED)
    size = len(pickle.dumps(W))
    eigenvalues = np.linalg.eigvals(WEIGHTED).real
    assert_allclose(W.rho_bounds, [1 / eigenvalues.min(), 1 / eigenvalues.max()])
    assert_allclose(W.logdet(0.2), np.linalg.slogdet(np.eye(5) - 0.2 * WEIGHTED)[1], atol=1e-8)
    assert W.curve is W.curve and len(pickle.dumps(W)) == size


def test_subset_standardises_afresh_in_the_order_given():
    W = Weights(WEIGHTED, IDS, "row").subset(["c", "a", "b"])
    keep = [2, 0, 1]
    assert list(W.ids) == ["c", "a", "b"]
    assert_allclose(W.sparse.toarray(), standardised(WEIGHTED[np.ix_(keep, keep)]))
    assert list(Weights(NEIGHBOURS).subset(["a", "c", "e"]).islands) == ["a"]


@pytest.mark.parametrize(
    ("ids", "message"),
    [(["a", "z"], "'z'"), (["a", "a"], "Duplicate"), ([], "one area"), ([True] * 5, "mask")],
)
def test_bad_subsets(ids, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Weights(NEIGHBOURS).subset(ids)


def test_symmetry():
    one_way = Weights(np.triu(PATH), IDS)
    with pytest.raises(ValueError, match=r"'a' -> 'b'.*symmetrize"):
        one_way.symmetric_links()
    assert one_way.symmetrize() == Weights(NEIGHBOURS)
    both = np.maximum(WEIGHTED, WEIGHTED.T)
    assert_array_equal(Weights(WEIGHTED).symmetrize().symmetric_links().toarray(), both)
    assert_array_equal(Weights(WEIGHTED, style="binary").symmetric_links().toarray(), PATH)
    with pytest.raises(ValueError, match="symmetrize"):
        Weights(standardised(both)).symmetric_links()


def test_rounded_standardised_weights_are_recognised():
    W = boston()[1]
    rounded = Weights(W.sparse.toarray().round(7))
    assert_allclose(rounded.sparse.toarray(), W.sparse.toarray(), rtol=1e-14)
    assert_array_equal(rounded.symmetric_links().toarray(), W.links.toarray())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((PATH + np.eye(5),), "self-links"),
        ((-PATH, IDS), "'a' -> 'b'.*negative"),
        ((np.where(PATH, np.nan, 0),), "NaN"),
        ((np.where(PATH, np.inf, 0),), "infinite"),
        ((PATH[:2],), "square"),
        ((PATH * 1j,), "real numbers"),
        ((None,), "NoneType"),
        (("tracts.gal",), "read_weights"),
        (({},), "one area"),
        (({1: [2, 2], 2: [1]},), "Duplicate links: 1 -> 2"),
        ((sparse.coo_array(([1, 1], ([0, 0], [1, 1])), shape=(2, 2)),), "Duplicate links"),
        ((sparse.csr_array(([1, 1], [1, 1], [0, 2, 2]), shape=(2, 2)),), "Duplicate links"),
        ((sparse.coo_array((10**12, 10**12)),), "limit"),
        (({1: [3], 2: []},), "neighbours 3"),
        (({"a": "b", "b": "a"},), "list of neighbours"),
        ((PATH, [1, 2]), "2 ids for 5 areas"),
        ((PATH, [1, 2, 2, 3, 4]), "Duplicate ids: 2"),
        ((PATH, [1, 2, None, 3, 4]), "missing"),
        ((Weights(PATH), [4, 3, 22, 1, 0]), "22"),
        ((PATH, None, "W"), "style"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Weights(*arguments)


@pytest.mark.parametrize("radius", [0.15, 2.0])
def test_distances_are_told_from_weights(radius):
    rng = np.random.default_rng(0)
    points = rng.random((200, 2))
    distance = cdist(points, points)
    near = (distance < radius) & (distance > 0)
    with pytest.raises(ValueError, match="distances"):
        Weights(distance * near)
    with pytest.warns(UserWarning, match="distances"):
        Weights(distance * near, style="row")
    assert Weights(distance * near, style="raw").style == "raw"
    kernels = [1 / (distance + 1e-9), np.exp(-distance), 1 - distance / radius / 1.01]
    for weights in [*kernels, rng.uniform(0.5, 2, near.shape), rng.integers(1, 4, near.shape)]:
        assert_array_equal(Weights(weights * near).sparse.toarray(), weights * near)


def test_repr_says_what_was_done():
    text = repr(Weights(NEIGHBOURS))
    for part in ("5 areas", "6 symmetric", "row-standardised", "components: 2", "islands: 'd'"):
        assert part in text
    assert "asymmetric links, raw" in repr(Weights(WEIGHTED))


def test_optional_libraries_are_not_imported():
    code = (
        "import sys, pymc_slm.datasets as d; d.boston(); "
        "assert not {'libpysal', 'geopandas'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
