import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from pymc_slm.datasets import boston
from pymc_slm.weights import Weights, align, match_ids
from tests.weights.examples import PATH

pytestmark = pytest.mark.filterwarnings("error")

CODES = [1001, 1003, 2010, 6037, 48201]
W = Weights(PATH, CODES)
SPELLINGS = [
    list,
    lambda ids: np.array(ids, dtype=np.uint32),
    lambda ids: np.array(ids, dtype=np.float32),
    lambda ids: [str(i) for i in ids],
    lambda ids: [f"{i:05d}" for i in ids],
    lambda ids: [f" {i}.0" for i in ids],
    lambda ids: pd.array(ids, dtype="Int64"),
    lambda ids: pd.array(ids, dtype="Float64"),
    lambda ids: pd.array(ids, dtype="int32[pyarrow]"),
    lambda ids: pd.array([f"{i:07d}" for i in ids], dtype="string[pyarrow]"),
    lambda ids: pd.Categorical([f"{i:05d}" for i in ids]),
    lambda ids: np.array([ids[0], *map(str, ids[1:])], dtype=object),
]


@pytest.mark.parametrize("in_table", SPELLINGS)
@pytest.mark.parametrize("in_weights", SPELLINGS)
def test_any_spelling_matches_any_other(in_table, in_weights):
    order = [3, 0, 4, 1, 2]
    weights = Weights(PATH, in_weights(CODES))
    table = pd.DataFrame({"tract": in_table([CODES[i] for i in order])})
    assert_array_equal(align(table, weights, "tract"), order)
    with pytest.raises(ValueError, match="id='tract'"):
        align(table, weights, None)
    assert_array_equal(align(pd.DataFrame({"tract": in_table(CODES)}), weights, None), range(5))


@given(st.permutations(range(5)))
def test_every_way_to_give_ids(order):
    import polars

    table = pd.DataFrame({"tract": CODES, "year": 2000}).iloc[order]
    for id in ("tract", table["tract"], list(table["tract"]), polars.Series(list(table["tract"]))):
        assert_array_equal(align(table, W, id), order)
    assert_array_equal(align(table.set_index(["year", "tract"]), W, "tract"), order)
    assert_array_equal(align(table, PATH, table.index), order)
    assert_array_equal(align(table, W, False), range(5))


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ([1001, 1003, 2010, 6037, 6037], "Duplicate ids in the data: 6037"),
        ([1001, 1003, 2010, 6037, 7], "not in W: 7.*48201"),
        ([1001, 1003, 2010, 6037], "no row for the ids 48201.*subset"),
        ([1001, 1003, 2010, 6037, np.nan], "missing at positions 4"),
        ([1001, 1003, 2010, 6037, 48201.5], "not in W: 48201.5"),
        (["1001", "01001", "2010", "6037", "48201"], "ambiguous"),
    ],
)
def test_bad_ids_are_named(labels, message):
    with pytest.raises(ValueError, match=message):
        align(pd.DataFrame({"tract": labels}), W, "tract")


def test_bad_arguments():
    table = pd.DataFrame({"tract": CODES}, index=list("vwxyz"))
    for id, message in [
        ("trakt", "not a column"),
        ([1001], "1 values"),
        (True, "names no ids"),
        (table["tract"][::-1], "another order"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            align(table, W, id)
    for id in (None, False):
        with pytest.raises(ValueError, match="4 rows but W has 5 areas"):
            align(table[:4], W, id)


def test_repeats():
    table = pd.DataFrame({"tract": [6037, 1001, 6037]})
    assert_array_equal(align(table, W, "tract", repeats=True), [3, 0, 3])


def test_padding_that_matters_is_never_guessed():
    assert_array_equal(match_ids(["01", "1"], ["1", "01"]), [1, 0])
    with pytest.raises(ValueError, match="ambiguous"):
        match_ids([1], ["1", "01"])


def test_long_codes_are_never_rounded():
    assert_array_equal(match_ids([str(2**60 + 1)], [2**60, 2**60 + 1]), [1])
    for labels, ids in [([2.0**60], [2**60, 2**60 + 1]), (np.float32([2**24 + 1]), [2**24, 5])]:
        with pytest.raises(ValueError, match="Floats lose"):
            match_ids(labels, ids)


def test_other_kinds_of_id():
    assert_array_equal(match_ids([(1, 2), (0, 1)], [(0, 1), (1, 2)]), [1, 0])
    assert_array_equal(match_ids([101.02, 101.0], ["101", "101.02"]), [1, 0])
    with pytest.raises(ValueError, match="from 0 and the other from 1"):
        match_ids([0, 1, 2], [1, 2, 3])


@pytest.mark.parametrize(
    "disturb",
    [
        lambda data: data.sort_values("CRIM"),
        lambda data: data.sample(frac=1, random_state=0).reset_index(drop=True),
        lambda data: data.set_index("id").sort_values("CRIM"),
        lambda data: data.set_index(["TOWN", "id"]).sort_index(),
        lambda data: data.drop(columns="id").sort_values("CRIM"),
        lambda data: data.iloc[[*range(504), 505, 504]].reset_index(drop=True),
    ],
)
def test_reordered_rows_are_refused(disturb):
    data, weights = boston()
    with pytest.raises(ValueError, match="id=False"):
        align(disturb(data), weights, None)


def test_rows_in_order_pass():
    data, weights = boston()
    ranked = data.assign(rank=data["CRIM"].rank(method="first"), notes=[[1]] * 506)
    shuffled = data.sample(frac=1, random_state=0)
    for table, W in [
        (ranked[ranked.columns[::-1]], weights),
        (ranked.drop(columns=["id", "rank"]), weights),
        (ranked, weights.links),
        (shuffled, weights.subset(shuffled["id"])),
    ]:
        assert_array_equal(align(table, W, None), range(506))


def test_guard_without_ids_in_weights():
    table = pd.DataFrame({"y": [0.3, 0.1, 0.5, 0.2, 0.4]})
    with pytest.raises(ValueError, match="id=data.index"):
        align(table.sort_values("y"), PATH, None)
    with pytest.raises(ValueError, match="id='index'"):
        align(table.sort_values("y").reset_index(), PATH, None)
    with pytest.warns(UserWarning, match="'rank'"):
        align(table.assign(rank=[2, 0, 4, 1, 3]), PATH, None)
    with pytest.raises(ValueError, match=r"id=data\['id'\] - 1"):
        align(table.assign(id=[3, 1, 5, 2, 4]), PATH, None)


@pytest.mark.parametrize("index", [range(5), range(1, 6), [0, 2, 3, 7, 9]])
def test_a_sorted_table_without_ids_is_refused(index):
    table = pd.DataFrame({"y": [0.3, 0.1, 0.5, 0.2, 0.4]}, index)
    with pytest.raises(ValueError, match="sorted or shuffled.*sort_index.*id=False"):
        align(table.sort_values("y"), W, None)
    assert_array_equal(align(table, W, None), align(table.sort_values("y"), W, False))


def test_guard_sees_a_merge_that_lost_one_area_and_doubled_another():
    with pytest.raises(ValueError, match="id='tract'"):
        align(pd.DataFrame({"tract": [1001, 1001, 1003, 2010, 6037]}), W, None)
