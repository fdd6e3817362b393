"""The numbers of a table, and that names stay text in every format."""

import shutil
import subprocess
from xml.etree import ElementTree

import openpyxl
import pytest
from markdown_it import MarkdownIt

import pymc_slm as slm
from pymc_slm.files.workbooks import read_sheet
from tests.classical.desk import section
from tests.formula import helpers

AWKWARD = [
    "=1+1",
    "@SUM(A1)",
    "<b>&amp;</b>",
    r"[a](b) *c* | \d `e` 50% $f_g$ #{h}~^ -- β Δ é ę þ đ ≈ «x» ș",
    "#N/A",
]


@pytest.fixture(scope="module")
def fits():
    data, W = section()
    data["x"] *= 1e5
    durbin, error = (
        slm.build_model("y ~ x + I(c**2) + g", data, W, kind) for kind in ("sdm", "sem")
    )
    return {"Bayes": slm.fit(durbin, progressbar=False), "ML": slm.maximum_likelihood(error)}


@pytest.fixture(scope="module")
def awkward(fits):
    labels = dict(zip(["x", "I(c**2)", "rho", "Coefficients"], AWKWARD, strict=False))
    return slm.regression_table(
        {AWKWARD[4]: fits["Bayes"], "a\nb": fits["ML"]}, labels=labels, stars=True
    )


def cells(table):
    rows = ElementTree.fromstring(table.to_html()).iter("tr")
    return [["".join(cell.itertext()).replace("−", "-") for cell in row] for row in rows]


def test_the_numbers_are_those_of_the_fits(fits):
    bayes, ml = slm.summary(fits["Bayes"], 0.9), fits["ML"].summary()
    rows = cells(slm.regression_table(fits, digits=2, stars=True))
    at = [row[0] for row in rows].index("λ")
    assert ml.loc["lam", "p_value"] < 0.01
    assert rows[at] == ["λ", "", f"{ml.loc['lam', 'estimate']:.2f}***"]
    assert rows[at + 1] == ["", "", f"({ml.loc['lam', 'se']:.2f})"]
    assert "*" not in "".join(rows[at + 2])  # sigma
    assert ["AIC", "", f"{fits['ML'].aic:.2f}"] in rows and ["Observations", "120", "120"] in rows
    small = next(row for row in rows if row[0] == "x")[1].rstrip("*")
    assert float(small) == pytest.approx(bayes.loc["beta[x]", "mean"], rel=0.02)
    table = slm.regression_table(fits, uncertainty="interval", ci_prob=0.9, terms="g")
    assert "[{:.3f}, {:.3f}]".format(*bayes.loc["total[g[T.b]]", ["5%", "95%"]]) in str(table)
    assert "W Group: b" in str(slm.regression_table(fits, labels={"g": "Group"}))
    assert "beta[x]" not in table.frame.index
    assert table.frame.loc["rho", ("Bayes", "sd")] == bayes.loc["rho", "sd"]


def test_names_stay_text_in_html_and_markdown(awkward):
    assert {*AWKWARD, "a b"} <= {cell for row in cells(awkward) for cell in row}
    page = MarkdownIt().enable(["table", "strikethrough"]).render(awkward.to_markdown())
    found = ElementTree.fromstring(f"<p>{page}</p>").iter()
    assert set(AWKWARD) <= {element.text for element in found}


def test_a_workbook_holds_numbers_and_no_formula(awkward, tmp_path):
    awkward.to_excel(tmp_path / "table.xlsx")
    found = [cell for row in openpyxl.load_workbook(tmp_path / "table.xlsx").active for cell in row]
    assert set(AWKWARD) <= {cell.value for cell in found}
    assert {cell.data_type for cell in found} == {"s", "n"}
    assert pytest.approx(awkward.frame.loc["rho"].iloc[0]) in [cell.value for cell in found]


@pytest.mark.parametrize("text", ["a_x000D_b", "_x005F_", "<r>a</r>", "{=A1}", "http://a.b", "007"])
def test_a_workbook_keeps_text_that_looks_like_its_own_escapes(fits, text, tmp_path):
    slm.regression_table(fits, labels={"x": text}).to_excel(tmp_path / "table.xlsx")
    assert text in read_sheet((tmp_path / "table.xlsx").read_bytes(), "table", None, None).text


def test_latex_is_escaped_and_compiles(awkward, tmp_path):
    text = awkward.to_latex(tmp_path / "table.tex", caption="R&D", label="tab:a")
    assert r"\textbackslash{}d" in text and r"50\% \$f\_g\$ \#\{h\}" in text and r"R\&D" in text
    assert r"{\fontencoding{T1}\selectfont\k{e}}" in text and r"\ensuremath{\approx}" in text
    assert "Київ" in awkward.to_latex(caption="Київ")  # for XeLaTeX
    if shutil.which("pdflatex"):
        paper = r"\documentclass{article}\begin{document}\input{table}\end{document}"
        (tmp_path / "paper.tex").write_text(paper)
        subprocess.run(["pdflatex", "-interaction=batchmode", "paper"], cwd=tmp_path, check=True)


def test_an_impact_with_no_moments_shows_its_interval():
    data, W = section(25)
    data["y"] = data.e / 100 + W.lag(W.lag(W.lag(W.lag(data.v)))) * 9
    result = slm.fit(slm.build_model("y ~ x", data, W), progressbar=False)
    with pytest.warns(UserWarning, match="no .*sd"):
        row = slm.summary(result).loc["total[x]"]
    text = str(slm.regression_table({"a": result}))
    assert "[{:.3f}, {:.3f}]".format(*row[["2.5%", "97.5%"]]) in text and "nan" not in text


def test_mistakes_are_named(fits):
    with pytest.warns(UserWarning, match="No row of the table is called 'z'"):
        slm.regression_table(fits, labels={"z": "Z"})
    with pytest.raises(ValueError, match="No model has the term 'z'"):
        slm.regression_table(fits, terms=["z"])
    with pytest.raises(TypeError, match="Model 'a'.*Fit the model first"):
        slm.regression_table({"a": fits["ML"].model})


def test_effects_interactions_and_marginal_likelihoods_line_up():
    def lines(*formulas):
        models = (slm.build_model(formula, helpers.table()) for formula in formulas)
        fits = {k: slm.fit(model, draws=10, random_seed=0) for k, model in enumerate(models)}
        text = slm.regression_table(fits, impacts=False).to_markdown().replace("\\", "")
        cells = ([cell.strip() for cell in line.split("|")[1:-1]] for line in text.splitlines())
        return {own[0]: own[1:] for own in cells if own}

    found = lines("y ~ x:z + fe(g)", "y ~ z:x + fe(k) + fe(g)")
    assert (found["fe(g)"], found["fe(k)"]) == (["Yes", "Yes"], ["No", "Yes"])
    assert all(found["x × z"]) and not {"z × x", "Log marginal likelihood"} & set(found)
    found = lines("log(y) ~ x", "y ~ x", "y ~ z")
    assert list(map(bool, found["Log marginal likelihood"])) == [False, True, True]
