"""`pymc-slm fit` and `predict`, on tables as people save them."""

import numpy as np
import pandas as pd
import pytest

import pymc_slm as slm
from pymc_slm.output.command.main import main
from tests.classical.desk import panel, section

DATA, W = section(40)
DATA = DATA.assign(code=[f"{i + 1:05}" for i in range(40)], x=DATA.x * 1000, note="a; b, c")
W = slm.Weights(W.links, ids=DATA.code)
DATA = (
    DATA[["code", "y", "x", "g", "note"]]
    .replace({"g": {"a": "Süd"}})
    .sample(frac=1, random_state=0)
)
EXPECTED = slm.maximum_likelihood(slm.build_model("y ~ x + g", DATA, W, "sdm", id="code"))
CSV = DATA.to_csv(index=False)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    W.write("map.gal")

    def run(table, *more, map="map.gal", formula="y ~ x + g"):
        status = main(["fit", table, map, formula, "--kind=sdm", "--id=code", "--method=ml", *more])
        return status, "".join(capsys.readouterr())

    return run


def text(content, encoding="utf-8"):
    return lambda path: path.write_bytes(content.encode(encoding))


def titled(path):
    with pd.ExcelWriter(path) as book:
        pd.DataFrame([["Prices", "2020"]]).to_excel(book, index=False, header=False)
        DATA.to_excel(book, index=False, startrow=3, startcol=1)


SAVED = {
    "plain.csv": text(CSV),
    "german.csv": text(DATA.to_csv(index=False, sep=";", decimal=","), "cp1252"),
    "unicode.txt": text(DATA.to_csv(sep="\t", lineterminator="\r\n"), "utf-16"),
    "titled.csv": text("Prices,2020\nSource: y\n\n" + CSV.replace("\n", "\n,,,,\n", 3) + "\nEnd\n"),
    "marks.csv": text(DATA.assign(x=DATA.x.map("{:,.10f}".format)).to_csv(index=False)),
    "r.txt": text(DATA.set_axis(range(1, 41)).to_csv(sep="\t", index_label=False)),
    "titled.xlsx": titled,
    "table.dta": lambda path: DATA.astype({"g": "category"}).to_stata(path, version=118),
    "table.parquet": lambda path: DATA.set_index("code").to_parquet(path),
}


@pytest.mark.parametrize("name", SAVED)
def test_every_form_gives_the_library_s_result(name, run, tmp_path):
    SAVED[name](tmp_path / name)
    status, printed = run(name)
    assert status == 0 and EXPECTED.summary().to_string(float_format="{:.5g}".format) in printed


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (DATA.assign(x=DATA.x.astype(str).mask(np.arange(40) == 3, "<5")), "line 5: '<5' in"),
        (DATA.assign(x=DATA.x.map("${:.2f}".format)), "not a plain number"),
        (DATA.assign(x=DATA.x.mask(np.arange(40) == 3)), "--missing drop"),
        (DATA.assign(x=[f"1,{100 + i}" for i in range(40)], y=range(40)), "--decimal ,"),
        (DATA.rename(columns={"note": "x"}), "two columns are called 'x'"),
        (DATA.rename(columns={"x": "X"}), "'X'"),
        (DATA[1:], "no row for the ids"),
        (CSV + ",3,4,,\n", "line 42: 'code' is empty"),
        (DATA[:0], "ends after its header"),
        (CSV.replace(".", ","), "more values than names"),
    ],
)
def test_what_could_be_misread_is_an_error_with_its_cause(content, message, run, tmp_path):
    text(content if isinstance(content, str) else content.to_csv(index=False))(tmp_path / "t.csv")
    status, printed = run("t.csv")
    assert status == 1 and message in printed


def test_a_workbook_s_own_numbers_do_not_decide_the_marks_in_its_text(run):
    whole = DATA.assign(x=np.arange(40) * 137 + 2000)
    whole.to_excel("numbers.xlsx")
    whole.assign(x=whole.x.map("{:,}".format)).to_excel("commas.xlsx")
    whole.assign(x=whole.x.map("{:,}".format).str.replace(",", "\xa0")).to_excel("spaces.xlsx")
    assert "could have a decimal mark" in run("commas.xlsx")[1]
    assert run("commas.xlsx", "--decimal=.") == run("spaces.xlsx") == run("numbers.xlsx")


@pytest.mark.filterwarnings("ignore:Plain maximum")
def test_a_panel_with_dates(run):
    data, W = panel(12, 4)
    data = data.assign(code=data.id, t=pd.to_datetime((2001 + data.t).astype(str)))
    data.to_csv("panel.csv")
    W.write("panel.gal")
    model = slm.build_model("y ~ x + fe(t)", data, W, "sdm", id="code", time="t")
    printed = run("panel.csv", "--time=t", map="panel.gal", formula="y ~ x + fe(t)")[1]
    assert f"Log-likelihood {slm.maximum_likelihood(model).log_likelihood:.2f}" in printed


def test_polygons_to_saved_results(run, tmp_path):
    geopandas, shapely = map(pytest.importorskip, ("geopandas", "shapely"))
    boxes = [shapely.box(i % 8, i // 8, i % 8 + 1, i // 8 + 1) for i in range(40)]
    shapes = geopandas.GeoDataFrame({"GEOID": W.ids}, geometry=boxes, crs=32619)
    shapes.to_file("map.gpkg")
    DATA.to_csv("t.csv")
    assert "--map-id" in run("t.csv", map="map.gpkg")[1]
    assert "No such file" in run("absent.csv")[1]
    options = ["--map-id=GEOID", "--neighbours=rook", "--method=inla", "--out=out"]
    assert run("t.csv", *options, map="map.gpkg", formula="y ~ x")[0] == 0
    rook = slm.Weights.from_geometry(shapes, "rook", ids="GEOID")
    expected = slm.fit(slm.build_model("y ~ x", DATA, rook, "sdm", id="code"), progressbar=False)
    pd.testing.assert_frame_equal(slm.summary(slm.load("out/result.nc")), slm.summary(expected))
    assert {"table.tex", "table.xlsx", "residuals.png"} <= {f.name for f in tmp_path.glob("out/*")}


def test_shapes_in_another_order_than_the_rows_need_their_ids(tmp_path, monkeypatch, capsys):
    geopandas, shapely = map(pytest.importorskip, ("geopandas", "shapely"))
    monkeypatch.chdir(tmp_path)
    cells = [shapely.box(i % 8, i // 8, i % 8 + 1, i // 8 + 1) for i in range(40)]
    codes = sorted("c" + DATA.code)
    geopandas.GeoDataFrame({"code": codes}, geometry=cells, crs=3857).to_file("map.gpkg")
    DATA.assign(code="c" + DATA.code).to_csv("table.csv", index=False)
    assert main(["fit", "table.csv", "map.gpkg", "y ~ x"]) == 1
    assert "--id code" in capsys.readouterr().err


def test_pairs_that_are_listed_once(run, tmp_path):
    (tmp_path / "t.csv").write_text(CSV)
    both = W.symmetrize()
    both.write("map.gal")
    ends = np.triu(both.links.toarray()).nonzero()
    pd.DataFrame({"from": W.ids[ends[0]], "to": W.ids[ends[1]]}).to_csv("once.csv", index=False)
    assert "pass --symmetrize" in run("t.csv", map="once.csv")[1]
    assert run("t.csv", "--symmetrize", map="once.csv") == run("t.csv")


def test_remedies_are_the_command_s_own(run, tmp_path):
    DATA.assign(x=DATA.x.mask(np.arange(40) == 3), t="spring").to_csv("t.csv", index=False)
    assert "--missing impute" in run("t.csv")[1]
    assert run("t.csv", "--missing=impute", "--method=inla", "--kind=slm", formula="y ~ x")[0] == 0
    assert "numbers, or times such as" in run("t.csv", "--time=t", "--dynamic")[1]


@pytest.fixture
def predicted(tmp_path, monkeypatch, capsys):
    """For a table, the means that the command saves or else its error."""
    monkeypatch.chdir(tmp_path)
    slm.save(EXPECTED, "result.nc")

    def predicted(table, *more, out="out.csv"):
        if main(["predict", "result.nc", table, "--what=change", f"--out={out}", *more]):
            return capsys.readouterr().err
        read = pd.read_csv if out.endswith("csv") else lambda p: pd.read_excel(p, engine="calamine")
        return read(out)["mean"].to_numpy()

    return predicted


@pytest.mark.parametrize("name", ["german.csv", "titled.xlsx", "table.dta"])
def test_the_fitted_table_in_any_form_predicts_no_change(name, predicted, tmp_path):
    SAVED[name](tmp_path / name)
    np.testing.assert_allclose(predicted(name, out="out.xlsx"), np.zeros(len(DATA)), atol=1e-9)


def test_labels_count_and_not_the_codes_behind_them(predicted):
    def stata(table, path, order):
        table.assign(g=pd.Categorical(table["g"], order)).to_stata(path, version=118)

    levels, new = sorted(set(DATA["g"])), DATA.assign(x=DATA["x"] + 500).drop(columns="y")
    expected = slm.predict(EXPECTED, EXPECTED.model, new, what="change")["mean"]
    stata(DATA, "old.dta", levels), stata(new, "new.dta", levels[::-1])
    new.to_csv("new.csv", index=False), W.write("map.gal")
    main(
        ["fit", "old.dta", "map.gal", "y~x+g", "--kind=sdm", "--id=code", "--method=ml", "--out=."]
    )
    for table in ("new.dta", "new.csv"):
        np.testing.assert_allclose(predicted(table), expected, rtol=1e-6)
    stata(new.replace({"g": {"Süd": "Nord"}}), "new.dta", ["Nord", *levels])
    assert "has the labels 'Nord'" in predicted("new.dta")
    assert "would replace new.csv" in predicted("new.csv", out="new.csv")


def test_new_areas_take_a_map(predicted):
    old = DATA.iloc[:-3]
    ml = slm.maximum_likelihood(slm.build_model("y ~ x", old, W.subset(old["code"]), id="code"))
    slm.save(ml, "result.nc"), W.write("map.gal"), DATA.to_csv("new.csv", index=False)
    expected = slm.predict(ml, ml.model, DATA, W)["mean"]
    np.testing.assert_allclose(predicted("new.csv", "--W=map.gal", "--what=response"), expected)


def test_digits_that_were_fitted_as_text_are_the_same_groups(predicted):
    data = DATA.assign(group=(np.arange(len(DATA)) % 4 + 9).astype(str))
    model = slm.build_model("y ~ x + iid(group)", data)
    slm.save(result := slm.fit(model, draws=20), "result.nc"), data.to_csv("new.csv", index=False)
    expected = slm.predict(result, model, data, what="mean")["mean"]
    np.testing.assert_allclose(predicted("new.csv", "--what=mean"), expected)


def test_several_formulas_make_one_clustered_table(run, tmp_path, capsys):
    (tmp_path / "t.csv").write_text(CSV, "utf-8")
    options = ["--id=code", "--method=ml", "--out=out", "--cluster", "row"]
    assert main(["fit", "t.csv", "map.gal", "y ~ x", "y ~ x + g", *options]) == 0
    assert ["Clustered", "row", "row"] in map(str.split, capsys.readouterr().out.splitlines())
    expected = slm.maximum_likelihood(
        slm.build_model("y ~ x + g", DATA, W, id="code", cluster="row")
    )
    found = slm.summary(slm.load("out/result_2.nc"))
    np.testing.assert_allclose(found["sd"], expected.table["se"][found.index], rtol=1e-5)
    assert "Clustered by g" in run("t.csv", "--cluster", "g", formula="y ~ x")[1]
