"""Maximum likelihood against R's spatialreg."""

import json
import re
import warnings

import pandas as pd
import pytest

import pymc_slm as slm
from pymc_slm import hausman_test, lr_test, maximum_likelihood

FILES = [
    *("boston_489", "boston_489_weighted", "boston_94", "boston_94_weighted", "boston_490"),
    *("boston_506_rook", "italy_gdp", "italy_intercept", "house"),
]
ROWS = {"CMEDV < 50": "CMEDV < 50", "median is not missing": "median == median"}
BASELINES = {"stories": "one", "syear": 1993, "garage": "no garage"}


def close(expected, se=0):
    """R stops short of the maximum, so a value near zero is judged on the scale of its error."""
    return pytest.approx(expected, rel=1e-4, abs=1e-5 * se + 1e-12)


def plain(name):
    """A row's name without what R and formulaic spell differently."""
    name = re.sub(r"[\s()]|T\.|(?<=CHAS)1", "", name).replace("**", "^")
    return name.replace("[", "").replace("]", "")


def fit_all(shared, reference):
    data = pd.read_csv(shared / "data" / reference["data"])
    data = data.query(ROWS[reference["rows"]]) if "rows" in reference else data
    for name in BASELINES.keys() & set(data):
        levels = sorted(set(data[name]), key=lambda level, name=name: level != BASELINES[name])
        data[name] = pd.Categorical(data[name], levels)
    W = slm.read_weights(shared / "data" / reference["neighbours"])
    options = {"id": "id", "case_weights": reference.get("case_weights"), "lag_intercept": False}
    kinds = [name.lower().replace("gnm", "gns") for name in reference["models"] if "_" not in name]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The likelihood has a second")
        return {
            kind: maximum_likelihood(
                slm.build_model(reference["formula"], data, W, kind, **options)
            )
            for kind in [*kinds, "iid"]
        }


def check_model(fitted, expected, weighted):
    table = fitted.table.rename(index=plain)
    assert fitted.log_likelihood == pytest.approx(expected["loglik"], abs=1e-4)
    assert fitted.n_parameters == expected["df"]
    assert table.estimate["sigma"] ** 2 == close(expected["sigma2"])
    for ours, theirs in [("rho", "rho"), ("lam", "lambda")]:
        if theirs in expected:
            assert table.estimate[ours] == close(expected[theirs])
            se = expected.get(f"{theirs}_se_asymptotic", expected[f"{theirs}_se"])
            # spatialreg leaves case weights out of lam's information; the dense test covers ours.
            assert weighted or table.se[ours] == close(se)
    for row in expected["coefficients"]:
        name = plain(row["term"])
        name = f"gamma{name[4:]}" if name.startswith("lag.") else f"beta{name}"
        assert table.estimate[name] == close(row["estimate"], row["se"])
        assert table.se[name] == close(row.get("se_asymptotic", row["se"]))
    for impact in ("direct", "indirect", "total"):
        for row in expected.get("impacts", []):
            name = impact + plain(row["term"])
            assert table.estimate[name] == close(row[impact], table.se[name])


@pytest.mark.filterwarnings("ignore:spatialreg.s form")
@pytest.mark.parametrize("name", FILES)
def test_matches_spatialreg(shared, name):
    reference = json.loads((shared / "reference" / "spatialreg" / f"{name}.json").read_text())
    fits = fit_all(shared, reference)
    for label, expected in reference["models"].items():
        fitted = fits[label.split("_")[0].lower().replace("gnm", "gns")]
        if label.endswith("second_mode"):
            second = [expected[key] for key in ("rho", "lambda", "loglik")]
            assert fitted.modes.iloc[1].tolist() == close(second)
            continue
        check_model(fitted, expected, "case_weights" in reference)
        if not reference["W"]["islands"]:  # with islands spatialreg's are not the mean impacts
            se = fitted.table.se.rename(index=plain)
            for row in expected.get("impacts_linear_combination", []):
                for impact in ("direct", "indirect", "total"):
                    assert se[impact + plain(row["term"])] == close(row[f"{impact}_se"])

    for label, expected in reference.get("tests", {}).items():
        test, *kinds = label.lower().split("_")
        if kinds[0] == "lambda":
            kinds[0] = {"sem": "iid", "sdem": "slx"}[kinds[1]]
        models = [fits[kind] for kind in kinds]
        found = lr_test(*models) if test == "lr" else hausman_test(*models, corrected=False)
        assert (found.statistic, found.df) == (close(expected["statistic"]), expected["df"]), label
        assert found.p_value == pytest.approx(expected["p_value"], rel=1e-3, abs=1e-15)
