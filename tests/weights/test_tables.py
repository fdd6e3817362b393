"""Lists of links and matrices, as spreadsheets, pandas and R save them."""

import csv
import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from pymc_slm.datasets import boston
from pymc_slm.weights import Weights, read_weights
from tests.weights.examples import NEIGHBOURS, PATH, WEIGHTED, standardised

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

IDS = [
    [1, 2, 3, 4, 5],
    [25001, 25017, 9003, 44007, 33011],
    ["01001", "01003", "10001", "02013", "04005"],
    ["São Paulo", "Korea, South", "NA", "Côte d'Or", "St. Louis #2"],
]
DIALECTS = {
    "plain": {},
    "excel": {"encoding": "utf-8-sig", "lineterminator": "\r\n"},
    "german": {"sep": ";", "decimal": ",", "encoding": "cp1252", "lineterminator": "\r\n"},
    "quoted_commas": {"decimal": ",", "quoting": csv.QUOTE_ALL},
    "unicode_text": {"sep": "\t", "decimal": ",", "encoding": "utf-16"},
    "spaces": {"sep": " ", "quoting": csv.QUOTE_NONNUMERIC},
    "pipes": {"sep": "|"},
    "workbook": None,
}
each_dialect = pytest.mark.parametrize("dialect", DIALECTS)
each_ids = pytest.mark.parametrize("ids", IDS, ids=["numbers", "codes", "padded", "names"])


def links_of(matrix, ids, names=("from", "to", "weight")):
    i, j = np.nonzero(matrix)
    return pd.DataFrame(
        dict(zip(names, [np.take(ids, i), np.take(ids, j), matrix[i, j]], strict=False))
    )


def save(table, folder, dialect, **layout):
    if dialect == "workbook":
        table.to_excel(folder / "w.xlsx", **layout)
        return folder / "w.xlsx"
    path = folder / ("w.txt" if dialect in ("unicode_text", "spaces") else "w.csv")
    table.to_csv(path, **layout, **DIALECTS[dialect])
    return path


def check(W, matrix, ids):
    assert list(W.ids) == list(ids)
    assert_allclose(W.links.toarray(), matrix, rtol=1e-14)


@pytest.fixture
def read(tmp_path):
    def read(text, name="w.csv", **arguments):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return read_weights(tmp_path / name, **arguments)

    return read


@each_dialect
@each_ids
def test_lists_of_links(tmp_path, dialect, ids):
    for matrix, names in [(WEIGHTED, ["von", "nach", "Gewicht"]), (PATH, ["tract 1", "tract 2"])]:
        for header, index in [(True, False), (False, False), (True, True)]:
            path = save(links_of(matrix, ids, names), tmp_path, dialect, header=header, index=index)
            check(read_weights(path, ids=ids), matrix, ids)
            assert set(read_weights(path).ids) == set(ids) - {ids[3]}


@each_dialect
@each_ids
def test_matrices(tmp_path, dialect, ids):
    for matrix in (WEIGHTED, PATH.astype(int)):
        frame = pd.DataFrame(matrix, ids, ids)
        for table, layout in [
            (frame, {}),
            (frame.iloc[:, ::-1], {"index_label": "id"}),
            (frame.replace(0, np.nan), {}),
            (frame, {"index": False}),
            (frame, {"header": False}),
            (frame.set_axis(range(5), axis=1), {}),
        ]:
            check(read_weights(save(table, tmp_path, dialect, **layout)), matrix, ids)
        path = save(frame, tmp_path, dialect, header=False, index=False)
        check(read_weights(path), matrix, range(5))
        check(read_weights(path, ids=ids[::-1]), matrix, ids[::-1])


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).with_name("sheets").iterdir()), ids=lambda p: p.name
)
def test_files_that_libreoffice_saved(path):
    check(read_weights(path, ids=list("abcde")), standardised(PATH), "abcde")


LINE = [[0, 1, 0], [1, 0, 1], [0, 1, 0]]
SYMMETRIC = [[0, 1, 2], [1, 0, 7], [2, 7, 0]]


@pytest.mark.parametrize(
    ("text", "matrix", "ids"),
    [
        ("0,1,2\n1,0,7\n2,7,0", SYMMETRIC, range(3)),
        ("1,2\n2,1\n", [[0, 1], [1, 0]], [1, 2]),
        (",a,b\na,0,1\nb,1,0\n", [[0, 1], [1, 0]], "ab"),
        ("1,2,3\n2,1,4\n2,3,5\n", [[0, 3, 0], [4, 0, 5], [0, 0, 0]], [1, 2, 3]),
        ("a,b,w\n1,2,3\n2,1,4\n", [[0, 3], [4, 0]], [1, 2]),
        ('"","V1","V2","V3"\n"7",0,1,0\n"5",1,0,1\n"9",0,1,0\n', LINE, [7, 5, 9]),
        ('"","X9","X5","X7"\n"7",0,1,0\n"5",1,0,1\n"9",0,1,0\n', LINE, [7, 5, 9]),
        ('"a" "b" "c"\n"a" NA 1 0\n"b" 1 NA 1\n"c" 0 1 NA\n', LINE, "abc"),
        ('"from" "to"\n"1" 5 6\n"2" 6 5\n"3" 6 7\n"4" 7 6\n', LINE, [5, 6, 7]),
        ("FALSE,TRUE,FALSE\nTRUE,FALSE,TRUE\nFALSE,TRUE,FALSE\n", LINE, range(3)),
        (
            "sep=;\nBorders, 2020;;\n;;\n;from;to\n;3;2\n;2;3\n;2;1\n;1;2\n;;\nSource: map",
            LINE,
            [1, 2, 3],
        ),
        ("OID,WEIGHT,to_id,from_id\n1,3,b,a\n2,4,a,b\n", [[0, 3], [4, 0]], "ab"),
        ("from,to\na,b\nc,\nb,a\n", [[0, 0, 1], [0, 0, 0], [1, 0, 0]], "acb"),
        ('i;j;w\n="01";2;1.234,5\n="02";1;50%\n', [[0, 1234.5], [0.5, 0]], ["01", "02"]),
        ('i,j,w\na,b,"1,234"\nb,a,2.5E-01\n', [[0, 1234], [0.25, 0]], "ab"),
        ("i;j\n25.001;9.003\n9.003;25.001\n", [[0, 1], [1, 0]], [25001, 9003]),
        ("id,CORK,E\u0301VRY\n\xc9vry,2,0\nCork,0,3\n", [[0, 2], [3, 0]], ["\xc9vry", "Cork"]),
        (
            '"from" "to"\n"3" 6 7\n"1" 5 6\n"4" 7 6\n"2" 6 5\n',
            [[0, 1, 1], [1, 0, 0], [1, 0, 0]],
            [6, 5, 7],
        ),
        ("from,to,w,note\na,b,1,p;q|r\nb,a,2,s;t|u\n", [[0, 1], [2, 0]], "ab"),
        ("from,to\na,# 2\n# 2,a\n# Source: map, 2020\n", [[0, 1], [1, 0]], ["a", "# 2"]),
        (
            "Cook, IL;Lake, IN;0,5\nLake, IN;Cook, IL;1,5\n",
            [[0, 0.5], [1.5, 0]],
            ["Cook, IL", "Lake, IN"],
        ),
        ("v,w\n1,2\n2,1\n", [[0, 1], [1, 0]], [1, 2]),
        ("from,to\nb,\xe9\n\xe9,b\n\x1a", [[0, 1], [1, 0]], "b\xe9"),
        ("a  b 0,5\nb  a 1,25\n", [[0, 0.5], [1.25, 0]], "ab"),
    ],
)
def test_layouts(read, text, matrix, ids):
    check(read(text), matrix, ids)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a;b;1,250\nb;a;2\n", "line 1: '1,250' could.*decimal="),
        ("a;b;1.250\nb;a;2\n", "line 1: '1.250' could.*decimal="),
        ("a;b;0,5\nb;a;0.5\n", "line 2: .*decimal mark"),
        ("from,to,weight\n1,2,0,5\n2,1,1\n2,3,1\n3,2,1\n3,4,1\n", "line 2: .*more values"),
        ("from,to,weight\na,b,1\nb,a,\n", "line 3: .*empty"),
        ("from,to,weight\na,b,1\nb,a,#DIV/0!\n", "line 3: .*#DIV"),
        ("from,to,dist_km\na,b,3\nb,a,3\n", 'values="distances"'),
        ("from,to\n1,2\n2,1\n1,2\n", "line 4: .*duplicate"),
        ("from,to\n1,2\n2,1\nTotal\n", "line 4: .*'Total'"),
        ("from,to\n2.5025E+10,7\n", "line 2: .*rounded"),
        ("from,to,length,nodes\n1,2,3,4\n", "from_edges"),
        ("id,n1,n2\n1,2,4\n2,1,3\n3,2,4\n4,1,3\n", "seems to hold ids"),
        ("p,q\na,b\nb,c\nc,b\nc,d\n", "link or a header"),
        (",a,b,c\na,0,1,0\nb,1,0,\nc,0,1,0\n", "line 3: .*empty"),
        (",a,b,c\na,0,1,0\nb,1,0,1\nd,0,1,0\n", "'d' have no column"),
        (",a,b,Total\na,0,1,1\nb,1,0,1\nTotal,1,1,2\n", "totals"),
        ("0,1,0,0,0\n1,0,1,0,0\n0,1,0,1,0\n0,0,1,0,1\n", "lost a row"),
        (",a,b\na,1,1\nb,1,1\n", 'line 2: .*self_links="drop"'),
        ("to,weight\n2,1\n1,1\n3,2\n2,2\n", "one id and a weight"),
        ("2,0.5\n1,1\n3,0.25\n", "one id and a weight"),
        ('from,to\n1,2\n2,"1\n2,3\n3,2\n', "line 3: a quote"),
        ("", "no table"),
    ],
)
def test_what_is_in_doubt_is_refused(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_options_settle_doubts(read):
    assert read("a;b;1,250\nb;a;2\n", decimal=",").links[0, 1] == 1.25
    assert read("a;b;1,250\nb;a;2\n", decimal=".").links[0, 1] == 1250
    assert read("from,to,dist_km\na,b,3\nb,a,3\n", values="distances").links[0, 1] == 1


def test_pairs_listed_once_and_rounded_rows_warn(read):
    once = links_of(np.triu(PATH), list("abcde"))
    for make in (
        lambda: read(once.to_csv(index=False), ids=list("abcde")),
        lambda: Weights.from_edges(once, "from", "to", ids=list("abcde")),
    ):
        with pytest.warns(UserWarning, match="symmetrize"):
            assert make().symmetrize() == Weights(NEIGHBOURS)
    W = boston()[1]
    rounded = links_of(W.sparse.toarray().round(2), W.ids).to_csv(index=False)
    with pytest.warns(UserWarning, match='style="row"'):
        read(rounded)
    assert abs(read(rounded, style="row").sparse - W.sparse).max() < 1e-15


def test_fractions_in_a_workbook_stay_as_they_are(tmp_path):
    matrix, tracts = np.array([[0, 1.125], [2.375, 0]]), [3501.01, 3501.02]
    W = read_weights(save(links_of(matrix, tracts), tmp_path, "workbook", index=False))
    check(W.subset(tracts), matrix, ["3501.01", "3501.02"])


def test_sheets(tmp_path):
    path, ids = tmp_path / "w.xlsx", list("abcde")
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"note": ["2020"]}).to_excel(book, sheet_name="Notes")
        pd.DataFrame(WEIGHTED, ids, ids).to_excel(book, sheet_name="W", startrow=2, startcol=1)
    for sheet in ("W", 1):
        check(read_weights(path, sheet=sheet), WEIGHTED, ids)
    for sheet in (None, "w2"):
        with pytest.raises(ValueError, match="'Notes', 'W'. Pass sheet="):
            read_weights(path, sheet=sheet)
    path.write_bytes(path.read_bytes()[:-99])
    with pytest.raises(ValueError, match="w.xlsx is not a workbook"):
        read_weights(path)


def matrix_book(folder, cell, value, engine="openpyxl"):
    """A matrix whose zeros are blanks, with one cell changed."""
    frame = pd.DataFrame(LINE, list("abc"), list("abc")).replace(0, None)
    frame.iloc[cell] = value
    frame.to_excel(folder / "w.xlsx", engine=engine)
    return folder / "w.xlsx"


@pytest.mark.parametrize(
    ("value", "engine", "message"),
    [
        ("=1/2", "openpyxl", "row 3: a formula has no stored result"),
        ("=1/2", "xlsxwriter", "row 3: a formula has no stored result"),
        ("#DIV/0!", "openpyxl", "row 3: .*#DIV/0!"),
    ],
)
def test_a_cell_with_no_value_is_not_a_blank(tmp_path, value, engine, message):
    with pytest.raises(ValueError, match=message):
        read_weights(matrix_book(tmp_path, (1, 2), value, engine))
    check(read_weights(matrix_book(tmp_path, (1, 1), value, engine)), LINE, "abc")


def open_document(folder, old, new):
    """A sheet that LibreOffice saved, with the first match of a pattern replaced."""
    original = zipfile.ZipFile(Path(__file__).with_name("sheets") / "links.ods")
    with zipfile.ZipFile(folder / "w.ods", "w") as changed:
        for part in original.namelist():
            changed.writestr(part, re.sub(old, new, original.read(part), count=1))
    return folder / "w.ods"


def test_stored_results_of_formulas_are_read(tmp_path):
    with pd.ExcelWriter(tmp_path / "w.xlsx", engine="xlsxwriter") as book:
        pd.DataFrame(LINE, list("abc"), list("abc")).to_excel(book)
        book.sheets["Sheet1"].write_formula("D3", "=1/2", None, 0.5)
        book.sheets["Sheet1"].write_formula("D2", "=1-1", None, 0)
    check(read_weights(tmp_path / "w.xlsx"), [[0, 1, 0], [1, 0, 0.5], [0, 1, 0]], "abc")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "no stored result"),
        (' office:value-type="string" office:string-value="" calcext:value-type="error"', "#VALUE"),
    ],
)
def test_formulas_in_an_opendocument_sheet(tmp_path, options, message):
    cell = f'<table:table-cell table:formula="of:=IF(1>0;1/0)"{options}/>'.encode()
    share = rb'<table:table-cell[^>]*"percentage".*?</table:table-cell>'
    with pytest.raises(ValueError, match=message):
        read_weights(open_document(tmp_path, share, cell))


def test_merged_cells_in_an_opendocument_sheet(tmp_path):
    cell = '<table:table-cell office:value-type="string" office:string-value="{}" {}/>'.format
    rows = [
        cell("from", "") + cell("to", ""),
        cell("b", 'table:number-rows-spanned="2"') + cell("a", ""),
        "<table:covered-table-cell/>" + cell("c", ""),
        cell("a", "") + cell("b", ""),
        cell("c", "") + cell("b", ""),
    ]
    body = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows).encode()
    path = open_document(tmp_path, rb"<table:table-row.*</table:table-row>", body)
    check(read_weights(path, ids=list("abc")), LINE, "abc")


def test_merged_cells_and_hidden_sheets(tmp_path):
    ids, path = list("abcde"), tmp_path / "w.xlsx"
    with pd.ExcelWriter(path, engine="openpyxl") as book:  # pandas merges the repeats of an index
        links_of(WEIGHTED, ids).set_index(["from", "to"]).to_excel(book, startrow=1)
        book.sheets["Sheet1"]["A1"] = "Borders"
        book.sheets["Sheet1"].merge_cells("A1:C1")
        pd.DataFrame({"note": [1]}).to_excel(book, sheet_name="Lists")
        book.sheets["Lists"].sheet_state = "hidden"
    check(read_weights(path, ids=ids), WEIGHTED, ids)
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        pd.DataFrame(1 - np.eye(3), ids[:3], ids[:3]).replace(0, None).to_excel(book)
        book.sheets["Sheet1"].merge_cells("C2:D2")
    check(read_weights(path), 1 - np.eye(3), ids[:3])


@each_ids
@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table, dict])
def test_from_edges(make, ids):
    table = make(links_of(WEIGHTED, ids)[::-1].to_dict("list"))
    assert Weights.from_edges(table, "from", "to", "weight", ids=ids) == Weights(WEIGHTED, ids)
    linked = ids[:3] + ids[4:]
    assert Weights.from_edges(table, "from", "to").subset(linked) == Weights(PATH, ids).subset(
        linked
    )


def test_from_edges_keeps_islands_and_names_faults():
    table = pd.DataFrame({"i": [3, 2, 1], "j": [1, None, 3], "w": ["1,5", "", "2"]})
    assert Weights.from_edges(table, "i", "j") == Weights({1: [3], 2: [], 3: [1]})
    for build, message in [
        (lambda: Weights(table), "from_edges"),
        (lambda: Weights(table[["i", "j"]]), "from_edges"),
        (lambda: Weights.from_edges(table, "i", "k"), "'k' must name"),
        (lambda: Weights.from_edges(table, "j", "i"), "missing at positions 1"),
        (lambda: Weights.from_edges(table, "i", "j", "w"), "not numbers"),
        (lambda: Weights.from_edges(table, "i", "j", ids=[1, 2]), "not in ids: 3"),
        (lambda: Weights.from_edges(pd.concat([table, table]), "i", "j"), "Duplicate links"),
        (lambda: Weights.from_edges("w.csv", "i", "j"), "read_weights"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            build()


def test_self_links_are_dropped_on_request(read):
    ids, kernel = [1, 2, 3, 4, 5], WEIGHTED + np.eye(5)
    table, expected = links_of(kernel, ids), Weights(WEIGHTED, ids)
    kwt = "0 5 map id\n" + table.to_csv(sep=" ", header=False, index=False)
    for make in [
        lambda **how: Weights(kernel, ids, **how),
        lambda **how: Weights(WEIGHTED + np.diag([np.inf] * 5), ids, **how),
        lambda **how: Weights.from_edges(table, "from", "to", "weight", **how),
        lambda **how: read(kwt, "w.kwt", **how),
        lambda **how: read(table.to_csv(index=False), **how),
        lambda **how: read(pd.DataFrame(kernel, ids, ids).to_csv(), **how),
    ]:
        with pytest.raises(ValueError, match='self_links="drop"'):
            make()
        with pytest.raises(ValueError, match="self_links must"):
            make(self_links=True)
        assert make(self_links="drop") == expected
    again = Weights(standardised(kernel), self_links="drop")
    assert_allclose(again.sparse.toarray(), standardised(WEIGHTED))


@pytest.mark.filterwarnings("ignore")
def test_a_kernel_file_that_libpysal_writes(tmp_path):
    import libpysal

    theirs = libpysal.weights.Kernel(np.random.default_rng(0).random((30, 2)), k=4)
    file = libpysal.io.open(str(tmp_path / "w.kwt"), "w")
    file.write(theirs)
    file.close()
    W = read_weights(tmp_path / "w.kwt", self_links="drop")
    assert_allclose(W.sparse.toarray(), theirs.full()[0] * (1 - np.eye(30)), rtol=1e-5)
    assert_allclose(Weights(theirs, self_links="drop").sparse.data, W.sparse.data, rtol=1e-5)
