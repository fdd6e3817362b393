import gzip
import struct
import tracemalloc
import warnings

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from pymc_slm.datasets import boston
from pymc_slm.weights import Weights, read_weights
from tests.weights.examples import PATH, WEIGHTED

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

GAL = "5\n1 1\n2\n2 2\n1 3\n3 2\n2 5\n4 0\n\n5 1\n3\n"
GWT = "0 5 map id\n1 2 1\n2 1 1\n2 3 1\n3 2 1\n3 5 1\n5 3 1\n"
GRAPH = "5\n1 1 2\n2 2 1 3\n3 2 2 5\n4 0\n5 1 3\n"
MTX = "%%MatrixMarket matrix coordinate pattern symmetric\n% note\n5 5 3\n2 1\n3 2\n5 3\n"
FILES = {"w.gal": GAL, "w.gwt": GWT, "w.graph": GRAPH, "w.mtx": MTX}
DISTANCES = "0 5 map id\n1 2 0\n2 1 0\n2 3 7.5\n3 2 7.5\n3 5 1e+03\n5 3 1e+03\n"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("weights")


@pytest.fixture(scope="module")
def read(folder):
    def read(name, content, **arguments):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_weights(folder / name, **arguments)

    return read


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize(
    "rename", [str, str.upper, lambda name: "w.txt", lambda name: f"{name}.gz"]
)
@pytest.mark.parametrize(
    "save",
    [
        str,
        str.rstrip,
        lambda text: text.replace(" ", "\t").replace("\n", " \r\n"),
        lambda text: text.replace("\n", "\r"),
        lambda text: "\n" + text.replace("\n", "\n\n") + "\x1a",
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: gzip.compress(text.encode()),
    ],
)
def test_however_a_file_is_saved(read, name, rename, save):
    expected = Weights(PATH, ids=None if name == "w.mtx" else range(1, 6))
    assert read(rename(name), save(FILES[name])) == expected


@pytest.mark.parametrize(
    ("name", "content", "ids"),
    [
        ("w.gal", '0 5 "my map" POLY_ID' + GAL[1:], range(1, 6)),
        ("w.gal", GAL.replace("\n\n", "\n").replace("1 3", "1\n3"), range(1, 6)),
        ("w.gal", "5\n0 1\n1\n1 2\n0 2\n2 2\n1 4\n3 0\n4 1\n2\n", range(5)),
        ("w.gal", "5\n09 1\n07\n07 2\n09 3\n3 2\n07 5\n4 0\n5 1\n3\n", ["09", "07", "3", "4", "5"]),
        ("w.gal", "5\n1e+05 1\n2\n2 2\n100000 3.0\n3 2\n2 5\n4 0\n5 1\n3\n", [100000, 2, 3, 4, 5]),
        ("w.gal", GAL.replace("4 0", "Évry#2 0").encode("cp1252"), ["1", "2", "3", "Évry#2", "5"]),
        ("w.graph", "# note\n5 4 1 2 3 0 2 2 1 4 1 2 0 2 0 1 1 # from zero\n", range(5)),
        ("w.gwt", "5" + GWT[10:], range(1, 6)),
        ("w.gwt", "1" + GWT[1:], range(1, 6)),
        ("w.gwt", GWT.replace("5 3 1", "4 4 0.0\n5 3 1"), range(1, 6)),
        ("w.txt", "TRACT" + GWT[10:].replace("5 3 1", "4 4 0\n5 3 1"), range(1, 6)),
        (
            "w.dat",
            gzip.compress(struct.pack("<18i", -1, *map(int, GRAPH.split())), mtime=0),
            range(1, 6),
        ),
    ],
)
def test_dialects(read, name, content, ids):
    assert read(name, content) == Weights(PATH, ids=ids)


def test_numbered_records_in_any_order(read):
    shuffled = "5\n3 2\n5 2\n5 1\n3\n1 1\n2\n4 0\n2 2\n1 3\n"
    expected = Weights(PATH, ids=range(1, 6))
    with pytest.warns(UserWarning, match="out of order"):
        assert read("w.gal", shuffled) == expected
    assert read("w.gal", shuffled, ids=[5, 1, 2, 4, 3]) == expected.subset([5, 1, 2, 4, 3])
    assert read("w.gal", shuffled, ids=list("abcde")) == Weights(PATH, ids=list("abcde"))


@pytest.mark.parametrize("name", ["w.graph", "w.mtx"])
def test_ids_name_the_positions_of_formats_without_ids(read, name):
    assert read(name, FILES[name], ids=[5, 4, 3, 2, 1]) == Weights(PATH, ids=[5, 4, 3, 2, 1])


def test_third_column(read):
    for style in (None, "row", "binary"):
        with pytest.raises(ValueError, match='line 2.*values="distances"'):
            read("w.gwt", DISTANCES, style=style)
    assert read("w.gwt", DISTANCES, values="distances") == Weights(PATH, ids=range(1, 6))
    assert list(read("w.gwt", DISTANCES, values="weights").sparse.data) == [7.5, 7.5, 1000, 1000]


def test_islands_that_are_left_out(read):
    ids = ["007", "030", "010"]
    expected = Weights({"007": [], "030": ["010"], "010": ["030"]})
    for name, content in [("w.gwt", "3\n10 30 1\n30 10 1\n"), ("w.gal", "3\n10 1\n30\n30 1\n10\n")]:
        with pytest.raises(ValueError, match="line .*pass ids="):
            read(name, content)
        assert read(name, content, ids=ids) == expected
    from_0_or_1 = "3\n1 2 1\n2 1 1\n"
    with pytest.raises(ValueError, match="pass ids="):
        read("w.gwt", from_0_or_1)
    assert list(read("w.gwt", from_0_or_1, ids=range(3)).islands) == [0]
    assert read("w.gwt", GWT, ids=list("abcde")) == Weights(PATH, ids=list("abcde"))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("w.gal", "", "line 1: .*empty"),
        ("w.gal", "from,to\n1,2\n", "line 1: .*header"),
        ("w.gal", GAL[:-6], "line 8: .*4 of its 5"),
        ("w.gal", GAL[:-2], "line 10: .*truncated"),
        ("w.gal", GAL + "6 0\n", "line 12: .*goes on"),
        ("w.gal", GAL.replace("2 2\n", "2 1\n"), "line 4: .*count"),
        ("w.gal", GAL.replace("2 2\n", "2 3\n"), "line 4: .*count"),
        ("w.gal", GAL.replace("2 2\n", "2 4\n"), "line 4: .*count"),
        ("w.gal", GAL.replace("2 2\n", "2 x\n"), "line 4: .*'x'"),
        ("w.gal", GAL.replace("1 3", "1 9"), "line 5: .*'9' has no record"),
        ("w.gal", GAL.replace("1 3", "1 1"), "line 5: .*duplicate"),
        ("w.gal", GAL.replace("1 3", "1 2"), "line 5: .*self-link"),
        ("w.gal", GAL.replace("4 0", "3 0"), "line 8: .*duplicate record"),
        ("w.graph", GRAPH.replace("2 2 1", "2 3 1"), "line 3: .*count"),
        ("w.graph", GRAPH.replace("4 0", "9 0"), "line 5: .*'9'"),
        ("w.graph", GRAPH[:-6], "line 5: .*truncated"),
        ("w.gwt", GWT[:-3], "line 7: .*truncated"),
        ("w.gwt", GWT[:-6], "line 6: .*truncated"),
        ("w.gwt", GWT.replace("2 3 1", "2 3 0,5"), "line 4: .*point"),
        ("w.gwt", GWT.replace("2 3 1", "2 3 nan"), "line 4: .*NaN"),
        ("w.gwt", GWT.replace("2 3 1", "2 3 -1"), "line 4: .*negative"),
        ("w.gwt", GWT.replace("0 5", "0 3"), "line 6: .*3 areas"),
        ("w.mtx", MTX[:-4], "line 5: .*truncated"),
        ("w.mtx", MTX.replace("2 1", "2 0"), "line 4: .*from 1"),
        ("w.mtx", MTX.replace("3 2", "1 2"), "line [45]: .*duplicate"),
        ("w.mtx", MTX.replace("5 5", "5 6"), "line 3: .*square"),
        ("w.mtx", MTX.replace("pattern", "complex"), "line 1"),
        ("w.gal.gz", gzip.compress(GAL.encode(), mtime=0)[:-9], "truncated"),
        ("w.swm", b"ID;Unknown\n" + struct.pack("<4i", 2, 0, 1, 2**30), "truncated"),
    ],
)
def test_faults_get_their_line(read, name, content, message):
    with pytest.raises(ValueError, match=message):
        read(name, content)


@pytest.mark.parametrize("suffix", ["gal", "gwt", "graph", "mtx"])
def test_no_cut_passes_in_silence(read, folder, suffix):
    boston()[1].subset(range(1, 41)).write(folder / f"whole.{suffix}")
    whole = (folder / f"whole.{suffix}").read_text()
    if suffix != "mtx":
        whole = whole.replace("pymc_slm", "other")
    for end in range(len(whole) - 60, len(whole.rstrip().removesuffix(".0")) - 1):
        with pytest.raises((ValueError, UserWarning), match=r"line \d+"):
            read(f"cut.{suffix}", whole[:end])


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("w.gal", f"{10**12}\n1 0\n"),
        ("w.gwt", f"0 {10**12} map id\n1 2 1\n"),
        ("w.graph", f"{10**12}\n1 0\n"),
        ("w.graph", struct.pack("<2i", -1, 2**31 - 1)),
        ("w.mtx", MTX.replace("5 5", f"{10**12} {10**12}")),
        ("w.mtx", MTX.replace("5 5 3", f"5 5 {10**12}")),
        ("w.gal.gz", gzip.compress(b" " * 2**20) * 100),
    ],
    ids=range(7),
)
def test_huge_files_are_refused_in_little_memory(read, name, content):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="limit"):
            read(name, content)
        assert tracemalloc.get_traced_memory()[1] < 10e6
    finally:
        tracemalloc.stop()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("suffix", ["gal", "gwt", "mtx", "swm", "txt"])
def test_files_that_libpysal_writes(folder, suffix):
    import libpysal

    W, path = boston()[1], folder / f"libpysal.{suffix}"
    theirs = libpysal.weights.full2W(W.sparse.toarray(), ids=W.ids.tolist())
    file = libpysal.io.open(str(path), "w", *["arcgis_text"] * (suffix == "txt"))
    file.write(theirs)
    file.close()
    assert_allclose(read_weights(path).sparse.toarray(), W.sparse.toarray(), rtol=1e-14)


@pytest.mark.parametrize("suffix", ["gal", "gwt"])
def test_libpysal_graphs_both_ways(folder, suffix):
    from libpysal import graph

    W, path = Weights(PATH, ids=list("edcba")), folder / f"graph.{suffix}"
    W.write(path)
    theirs = getattr(graph, f"read_{suffix}")(path)
    assert Weights(theirs) == W
    getattr(theirs, f"to_{suffix}")(path)
    assert read_weights(path) == W


@pytest.mark.parametrize("matrix", [WEIGHTED, WEIGHTED + WEIGHTED.T])
def test_matrix_market_both_ways(folder, matrix):
    path = folder / "scipy.mtx"
    for source in (matrix, sparse.coo_array(matrix)):
        scipy.io.mmwrite(path, source)
        assert read_weights(path) == Weights(matrix)
    Weights(matrix, ids=list("abcde")).write(path)
    assert_array_equal(scipy.io.mmread(path, spmatrix=False).toarray(), matrix)


def test_shared_swm_weights(read):
    header = b"VERSION@10.1;UNIQUEID@ID;FIXEDWEIGHTS@True\n" + struct.pack("<2i", 3, 1)
    records = struct.pack("<4i2d3i2d2i", 7, 2, 8, 9, 0.5, 2, 8, 1, 7, 1.0, 1, 9, 0)
    assert read("w.swm", header + records) == Weights({7: {8: 0.5, 9: 0.5}, 8: [7], 9: []})


def test_what_cannot_be_written(folder):
    with pytest.raises(ValueError, match="lose their weights"):
        Weights(WEIGHTED).write(folder / "w.gal")
    with pytest.raises(ValueError, match=".gwt"):
        Weights(PATH).write(folder / "w.csv")
    with pytest.raises(ValueError, match="integers or all text"):
        Weights(PATH, ids=np.arange(5) / 2).write(folder / "w.gal")


@settings(max_examples=200)
@given(st.data(), st.sampled_from(["gal", "gwt", "graph", "mtx", "GWT.gz"]), st.integers(1, 6))
def test_round_trip(folder, data, suffix, n):
    values = st.just(1.0) if suffix in ("gal", "graph") else st.floats(1e-30, 1e30)
    matrix = data.draw(arrays(float, (n, n), elements=st.just(0.0) | values)) * (1 - np.eye(n))
    kinds = [st.integers(0, n), st.integers(-(2**63), 2**63 - 1), st.text(min_size=1, max_size=4)]
    kind = data.draw(st.sampled_from([*kinds, st.integers(0, n).map(str)]))
    ids = data.draw(st.lists(kind, min_size=n, max_size=n, unique=True))
    with warnings.catch_warnings(action="ignore"):
        W = Weights(matrix, ids, data.draw(st.sampled_from(["row", "binary", "raw"])))
        W.write(folder / f"trip.{suffix}")
        assert read_weights(folder / f"trip.{suffix}") == W


SEEDS = [
    *((name, text.encode()) for name, text in FILES.items()),
    ("w.graph", struct.pack("<18i", -1, *map(int, GRAPH.split()))),
    ("w.swm", b"ID;Unknown\n" + struct.pack("<5i2d2i", 2, 0, 1, 1, 2, 1.0, 1.0, 2, 0)),
    ("w.mtx", b"%%MatrixMarket matrix array real general\n2 2\n0\n1\n2\n0\n"),
    ("w.graph", b"2\n# pymc_slm:raw:integer\n# id 7\n# id 9\n1 1 2\n2 0\n"),
]
PIECES = [b"", b" ", b"\n", b"0", b"1", b"7", b"-", b"#", b'"', b"e+05", b"inf", b"9" * 19]
EDITS = st.tuples(
    st.integers(0, 99), st.integers(0, 6), st.sampled_from(PIECES) | st.binary(max_size=3)
)


@settings(max_examples=600)
@given(st.sampled_from(SEEDS), st.lists(EDITS, min_size=1, max_size=3), st.booleans())
def test_a_damaged_file_gives_sound_weights_or_names_itself(read, seed, edits, nameless):
    name, content = "w.txt" if nameless else seed[0], seed[1]
    for start, length, piece in edits:
        start %= len(content) + 1
        content = content[:start] + piece + content[start + length :]
    try:
        with warnings.catch_warnings(action="ignore"):
            W = read(name, content)
    except ValueError as error:
        assert str(error).startswith(name)
    else:
        assert W.ids.is_unique and not W.sparse.diagonal().any()
        assert np.isfinite(W.sparse.data).all() and (W.links.data > 0).all()
