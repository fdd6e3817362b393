import numpy as np
import pytest

from pymc_slm.analysis.comparing.agreement import agreement
from pymc_slm.results import build_result, mixture, with_impacts
from tests.results.synthetic import autoregressive, fake_result, two_mode_result


def test_the_same_posterior_agrees():
    table = agreement(fake_result(), fake_result(exact=False, correlation=0.5, seed=1))
    assert len(table) == 7 and set(table["verdict"]) == {"agrees"}


def test_a_shift_or_a_wrong_sd_is_found_by_label():
    beta = {"x": (2.03, 0.1), "Intercept": (1.0, 0.6)}
    table = agreement(fake_result(), fake_result(beta, exact=False, seed=1))
    assert table.loc["beta[x]", "gap"] == pytest.approx(-0.3, abs=0.05)
    assert table.loc["beta[Intercept]", "sd_ratio"] == pytest.approx(5 / 6, abs=0.03)
    assert list(table.index[table["verdict"] == "agrees"]) == ["rho", "sigma"]


@pytest.mark.parametrize(("moments", "basis"), [(2, "moments"), (0, "quantiles")])
def test_monte_carlo_errors_match_the_scatter_of_replicates(moments, basis):
    def replicates(seed, correlation):
        z = autoregressive(np.random.default_rng(seed), (4, 1000, 400), correlation)
        values = 1e-20 * (np.exp(0.3 * z) if moments else np.sinh(z) ** 3 + z)
        terms = [f"x{i}" for i in range(400)]
        return with_impacts(fake_result(), terms, {"total": values}, moments={"total": moments})

    table = agreement(replicates(1, 0.0), replicates(2, 0.7), var_names="total")
    assert set(table["basis"]) == {basis}
    assert (table["gap"] / table["gap_mcse"]).std() == pytest.approx(1, abs=0.12)
    assert ((table["sd_ratio"] - 1) / table["sd_ratio_mcse"]).std() == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize(
    ("rare_sd", "their_sd", "basis", "verdict"),
    [
        (70.0, 1.0, "quantiles", "agrees"),
        (70.0, 1.2, "quantiles", "differs"),
        (5.0, 1.0, "moments", "agrees"),
    ],
)
def test_a_tail_that_no_draw_reached_does_not_decide_the_verdict(rare_sd, their_sd, basis, verdict):
    """As for a Leroux intercept, whose variance grows without bound as lam nears 1."""
    ours, theirs = np.random.default_rng(0).normal(size=(2, 4, 1000))
    marginal = mixture([1 - 1e-4, 1e-4], np.zeros((2, 1)), np.array([[1.0], [rare_sd]]))
    row = agreement(
        build_result({"a": ours}, dims={}, coords={}, marginals={"a": (marginal, ())}),
        build_result({"a": their_sd * theirs}, dims={}, coords={}),
    ).loc["a"]
    assert (row["basis"], row["verdict"]) == (basis, verdict)


def test_slow_chains_are_inconclusive():
    table = agreement(fake_result(), fake_result(exact=False, correlation=0.995))
    assert set(table["verdict"]) == {"inconclusive"}


@pytest.mark.parametrize(("value", "verdict"), [(0.3, "agrees"), (0.4, "differs")])
def test_constants(value, verdict):
    ours, theirs = (
        fake_result(None, {"c": (0.3, 0)}),
        fake_result(None, {"c": (value, 0)}, exact=False),
    )
    assert agreement(ours, theirs, var_names="c").loc["c", "verdict"] == verdict


FREE = np.random.default_rng(5).random((4, 1000)) < 0.3


@pytest.mark.parametrize(("second", "modes"), [([0, 0, 1, 1], {0, 1}), ([1, 1, 1, 1], {1})])
@pytest.mark.parametrize(("shift", "verdict"), [(0.0, "agrees"), (0.015, "differs")])
def test_stuck_chains_are_compared_within_modes(second, modes, shift, verdict):
    stuck = np.repeat(np.array(second, dtype=bool)[:, None], 1000, axis=1)
    nuts = two_mode_result(stuck, exact=False, shift=shift, seed=1)
    with pytest.warns(UserWarning, match="within modes"):
        table = agreement(two_mode_result(FREE, exact=True), nuts)
    assert set(table["mode"]) == modes
    assert set(table.loc[["rho"], "verdict"]) == {verdict}
    assert any("70% of the mass" in note for note in table.attrs["notes"]) == (modes == {1})


def test_chains_that_cross_are_compared_whole():
    table = agreement(two_mode_result(FREE, exact=True), two_mode_result(FREE[::-1], exact=False))
    assert "mode" not in table and set(table["verdict"]) == {"agrees"}


def test_mismatched_results():
    with pytest.raises(ValueError, match="different responses"):
        agreement(fake_result(), fake_result(response_digest="other"))
    with pytest.raises(ValueError, match="no rows in common"):
        agreement(fake_result(), build_result({"z": np.ones((2, 9))}, dims={}, coords={}))
    with pytest.warns(UserWarning, match="lacks them: direct, indirect, total"):
        assert len(agreement(fake_result(), fake_result(exact=False, impacts=False))) == 4
