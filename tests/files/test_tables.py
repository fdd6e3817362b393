"""Tables of data as Stata, R and spreadsheets save them."""

import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_slm as slm
from pymc_slm.files.reading import Wanted, read_table
from pymc_slm.model.columns.codes import VALUE_LABELS
from pymc_slm.model.design import design_of
from pymc_slm.output.command.main import main
from tests.classical.desk import section

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"code": [f"c{i}" for i in range(9)], "y": RNG.random(9), "x": RNG.random(9)})
CSV = DATA.to_csv(index=False)
OUTLINE = "POLYGON ((" + "0.123456 1.234567, " * 9000 + "0 0))"
SORTED = DATA.set_axis([4, 9, 2, 7, 1, 3, 8, 5, 6])
QUOTED = {"quoting": csv.QUOTE_NONNUMERIC, "index_label": False}
TEXTS = {
    "semicolons in a note": DATA.assign(note="a;b").to_csv(index=False),
    "bars in a note": DATA.assign(note="a|b|c|d|e").to_csv(index=False),
    "a bar in a name": DATA.assign(**{"a|b": 1}).to_csv(index=False),
    "commas in a name": DATA.assign(**{"a, b": "c, d"}).to_csv(index=False, sep=";", decimal=","),
    "a header with #": DATA.assign(**{"# of rooms": 1}).iloc[:, ::-1].to_csv(index=False),
    "a last row with #": DATA.assign(name=[*"abcdefgh", "# 9"]).iloc[:, ::-1].to_csv(index=False),
    "comments": "# Columns,code,y,x\n" + "# a note\n" * 40 + CSV + "# Source: census, 2020\n",
    "a comment with a year": CSV + "# Census, 2020\n",
    "an outline": DATA.assign(wkt=OUTLINE).to_csv(index=False),
    "an outline among tabs": DATA.assign(wkt=OUTLINE).to_csv(index=False, sep="\t"),
    "R, sorted": SORTED.set_axis(SORTED.index.astype(str)).to_csv(sep=" ", **QUOTED),
    "R, sorted, with commas": SORTED.set_axis(SORTED.index.astype(str)).to_csv(**QUOTED),
    "R, sorted, without quotes": SORTED.to_csv(sep="\t", index_label=False),
    "a separator after each row": CSV.replace(",", ";").replace("\n", ";\n").replace("x;", "x"),
}


def check(path):
    table = read_table(path, Wanted("y ~ x", ["code"]))
    assert list(table.code) == list(DATA.code)
    assert_allclose(table[["y", "x"]], DATA[["y", "x"]], rtol=1e-14)


@pytest.mark.parametrize("name", TEXTS)
def test_texts(name, tmp_path):
    (tmp_path / "t.csv").write_text(TEXTS[name])
    check(tmp_path / "t.csv")


@pytest.mark.parametrize("index", [["code", "x"], ["code", None]])
@pytest.mark.parametrize("drop", [True, False])
def test_parquet_with_two_levels(index, drop, tmp_path):
    keys = [name or np.arange(9) for name in index]
    DATA.set_index(keys, drop=drop).to_parquet(tmp_path / "t.parquet")
    check(tmp_path / "t.parquet")


def test_a_workbook_s_hidden_sheets_errors_and_formulas(tmp_path):
    with pd.ExcelWriter(tmp_path / "t.xlsx", engine="openpyxl") as book:
        DATA[:2].to_excel(book, sheet_name="Old")
        DATA.assign(sum="=1+1", z=["#N/A", "#DIV/0!", *range(7)]).to_excel(book)
        book.book.active, book.sheets["Old"].sheet_state = 1, "hidden"
    check(tmp_path / "t.xlsx")
    assert_allclose(read_table(tmp_path / "t.xlsx", Wanted("y ~ z")).z, [np.nan, np.nan, *range(7)])
    with pytest.raises(ValueError, match="row 2: a formula has no stored result"):
        read_table(tmp_path / "t.xlsx", Wanted("y ~ sum"))


SURVEY, W = section(40)
SURVEY = SURVEY[["y", "x"]].assign(
    edu=np.resize([1, 3, 3, 5, 9], 40),
    kids=np.resize([0, 1, 2], 40),
    died=np.resize([1, 1, 1, 0], 40),
    days=RNG.exponential(size=40),
    year=pd.to_datetime(np.resize(np.arange(2001, 2008), 40).astype(str)),
)
LABELS = {
    "edu": {1: "Primary", 3: "College", 5: "Other", 9: "Other"},
    "kids": {2: "Two or more"},
    "died": {0: "Alive", 1: "Dead"},
}


@pytest.fixture
def stata(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    titles = {"x": "Rain (mm)", "edu": "Schooling", "y": "Yield", "kids": "Children"}
    options = {"value_labels": LABELS, "variable_labels": titles, "convert_dates": {"year": "ty"}}
    SURVEY.to_stata("t.dta", write_index=False, version=118, **options)
    W.write("map.gal")

    def build(formula, **options):
        table = read_table(Path("t.dta"), Wanted(formula))
        context = {VALUE_LABELS: table.attrs["value_labels"]}
        return design_of(slm.build_model(formula, table, context=context, **options))

    return build


def test_codes_serve_arithmetic_and_labels_name_levels(stata):
    linear = stata("y ~ edu + I(x * (edu != 3)) + I(x * log(edu)) + kids + year").linear
    x, edu = SURVEY.x, SURVEY.edu
    assert linear.names[1:4] == ("edu[T.College]", "edu[T.Other (5)]", "edu[T.Other (9)]")
    expected = [edu == 3, edu == 5, edu == 9, x * (edu != 3), x * np.log(edu), SURVEY.kids]
    assert_allclose(linear.X[:, 1:], np.column_stack([*expected, SURVEY.year.dt.year]))
    found = stata("y ~ I(edu) + I(edu == 'Other') + C(kids, contr.treatment(1)) + iid(edu)")
    assert_allclose(found.linear.X[:, 1:3], np.column_stack([edu, edu > 3]))
    assert [name.partition("[")[2] for name in found.linear.names[3:]] == ["T.0]", "T.Two or more]"]
    assert list(found.effects[0].levels) == ["Primary", "College", "Other (5)", "Other (9)"]
    assert list(stata("y ~ rw1(edu)").effects[0].levels) == [1, 3, 5, 9]
    with pytest.raises(ValueError, match="'college' is not among the labels"):
        stata("y ~ I(x * (edu != 'college'))")


@pytest.mark.parametrize("event", ["died", "died != 0", "died == 1", "died == 'Dead'"])
def test_events(stata, event):
    assert list(stata("days ~ x", family="weibull", event=event).response.known) == list(
        SURVEY.died
    )


def test_the_command_counts_censored_rows_apart(stata, capsys):
    options = ["--kind=none", "--family=weibull", "--event=died != 0"]
    assert main(["fit", "t.dta", "map.gal", "days ~ x", *options]) == 0
    printed = capsys.readouterr().out
    assert "; 10 censored\n" in printed and "missing" not in printed


def test_variable_labels_name_a_table_s_rows(stata, capsys):
    assert main(["fit", "t.dta", "map.gal", "y ~ x + edu + C(kids)", "--method=ml", "--out=o"]) == 0
    table = Path("o/table.md").read_text()
    for label in ("Rain (mm)", "Schooling: College", "Children: Two or more", "Yield"):
        assert f"| {label} |" in table
    assert "No row of the table" not in capsys.readouterr().err


def test_sorted_rows_need_ids_even_if_the_model_does_not_use_them(tmp_path, capsys):
    named = slm.Weights(W.links, ids=[f"c{i}" for i in range(40)])
    for weights, data in [
        (named, SURVEY.assign(code=named.ids)),
        (slm.Weights(W.links, ids=range(1, 41)), SURVEY.set_axis(range(1, 41))),
    ]:
        weights.write(tmp_path / "map.gal")
        data.sort_values("x").to_csv(tmp_path / "t.txt", sep="\t", index_label=False)
        assert main(["fit", str(tmp_path / "t.txt"), str(tmp_path / "map.gal"), "y ~ x"]) == 1
        assert "order" in capsys.readouterr().err


@pytest.mark.parametrize("end", ["# end, 1, 2\n", "# c9,0.5,0.5\n" * 2])
def test_a_last_comment_in_the_shape_of_a_row_is_refused(end, tmp_path):
    links = "from,to,weight\na,b,1\nb,a,1\n"
    for text, read in [(CSV, check), (links, slm.read_weights)]:
        (tmp_path / "t.csv").write_text(text + end)
        with pytest.raises(ValueError, match=r"line \d+: '# .*could start a comment or a row"):
            read(tmp_path / "t.csv")


def test_variable_labels_reach_inside_terms(stata, capsys):
    formula = "log(days) ~ I(x**2) + log(edu) + C(kids):x"
    assert main(["fit", "t.dta", "map.gal", formula, "--method=ml", "--out=o"]) == 0
    table = Path("o/table.md").read_text().replace("\\", "")
    assert "log(Schooling)" in table and "I(Rain (mm)" in table and "C(Children)[" in table
    assert "No row" not in capsys.readouterr().err


def test_labelled_ids_match_a_map_of_names(stata, capsys):
    names = {code: f"Area {40 - code}" for code in range(40)}
    slm.Weights(W.links, ids=list(names.values())).write("names.gal")
    areas = SURVEY.assign(id=range(40))[::-1]
    areas.to_stata("t.dta", write_index=False, value_labels={"id": names})
    printed = []
    for map in ("map.gal", "names.gal"):
        assert main(["fit", "t.dta", map, "y ~ x", "--id=id", "--method=ml"]) == 0
        printed.append(capsys.readouterr().out)
    assert printed[0] == printed[1]


def test_a_list_of_links_from_stata(tmp_path):
    links = pd.DataFrame({"source": [1, 2, 2], "target": [2, 1, 3], "weight": [0.2, 0.5, 0.7]})
    # Categories are encoded column by column, so the code 1 is "b" in one and "c" in the other.
    named = links.assign(source=pd.Categorical([*"abb"]), target=pd.Categorical([*"bac"], [*"acb"]))
    for table, ids in [(links.astype("float32"), [1, 2, 3]), (named, [*"abc"])]:
        table.to_stata(tmp_path / "w.dta", write_index=False)
        found = slm.read_weights(tmp_path / "w.dta", "raw")
        assert list(found.ids) == ids
        assert (found.links.toarray() == [[0, 0.2, 0], [0.5, 0, 0.7], [0, 0, 0]]).all()
