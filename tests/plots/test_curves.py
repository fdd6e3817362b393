import numpy as np
import pytest
from scipy import stats

import pymc_slm as slm
from pymc_slm.analysis.comparing.averaging import average
from pymc_slm.analysis.comparing.comparison import compare
from pymc_slm.output.labels import readable
from pymc_slm.output.plots import (
    plot_compare,
    plot_impacts,
    plot_joint,
    plot_marginals,
    plot_smooth,
)
from pymc_slm.results import build_result, with_impacts
from tests.results.synthetic import fake_result, gaussian, reloaded, two_mode_result


def titles(figure):
    return [panel.get_title() for panel in figure.axes]


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_curves_are_the_posterior_densities(tmp_path):
    results = {"INLA": reloaded(fake_result(), tmp_path), "_NUTS": fake_result(exact=False)}
    figure = plot_marginals(results, reference={"rho": 0.4})
    assert titles(figure) == ["beta[Intercept]", "beta[x]", "rho", "sigma"]
    assert legend(figure) == ["INLA", "_NUTS", "reference"]
    exact, sampled, reference = figure.axes[2].lines
    x, y = exact.get_data()
    np.testing.assert_allclose(y, stats.norm.pdf(x, 0.5, 0.05))
    x, y = sampled.get_data()
    estimate = stats.gaussian_kde(results["_NUTS"]["posterior"]["rho"].values.ravel())
    np.testing.assert_allclose(y, estimate(x), atol=0.03 * y.max())
    assert reference.get_xdata()[0] == 0.4


def test_models_with_different_terms_and_their_average():
    results = {"a": fake_result({"x": (1, 1)}, {}), "b": fake_result({"z": (5, 1)}, {})}
    figure = plot_impacts({**results, "both": average(results)}, "z", style="densities")
    assert titles(figure) == ["direct[z]", "indirect[z]", "total[z]"]
    panel = figure.axes[0]
    areas = [np.trapezoid(line.get_ydata(), line.get_xdata()) for line in panel.lines[:2]]
    np.testing.assert_allclose(areas, [1, 0.5], atol=0.01)
    assert [(text.get_text(), text.xy[0]) for text in panel.texts] == [("50%", 0)]
    assert titles(plot_marginals(results, ["beta[z]", "total"])) == [
        "beta[z]",
        "total[x]",
        "total[z]",
    ]


def test_impacts_are_dots_and_intervals_on_one_axis():
    draws = np.random.default_rng(0).normal(np.arange(200), 1, (3, 4, 1000, 200))
    names, terms = ["direct", "indirect", "total"], [f"C(k)[T.{k}]" for k in range(200)]
    result = with_impacts(fake_result(), terms, dict(zip(names, draws, strict=True)))
    figure = plot_impacts(result, ci_prob=0.9, labels={"k": "Kind"})
    (panel,), table = figure.axes, slm.summary(result, 0.9)
    assert legend(figure) == names and panel.lines[-1].get_xdata() == [0, 0]
    assert [text.get_text() for text in panel.get_yticklabels()][::199] == ["Kind: 0", "Kind: 199"]
    for name, dots, bars in zip(names, panel.lines, panel.collections, strict=False):
        own = table.loc[[f"{name}[{term}]" for term in terms]]
        np.testing.assert_allclose(dots.get_xydata().T[0], own["50%"])
        np.testing.assert_array_equal(dots.get_ydata().round(), range(200))
        np.testing.assert_allclose(np.array(bars.get_segments())[:, :, 0], own[["5%", "95%"]])


def test_labels_are_readable_and_stay_distinct():
    expected = {
        "C(rel, contr.treatment(-1))[T.-4]": "rel: -4",
        "beta[np.log(x):g[T.b]]": "beta[log(x) × g: b]",
        "I(a + b):log(c / d)": "(a + b) × log(c / d)",
        "I(NOX ** 2)": "NOX²",
        "I(x ** 2.5)": "x^2.5",
        "C(`a b`, contr.sum)[S.c]": "a b: c (sum coding)",
        "size[age=10, g=b][y=good]": "size (age = 10, g = b) (y = good)",
        "band[T.(0, 5]]": "band: (0, 5]",
        "age[T.>=65]": "age: >=65",
        "total[T.b]": "total: b",
        "poly(x, 2)[1]": "poly(x, 2)[1]",
        "note: 12": "note: 12",
        "C(h)[T.b]": "C(h)[T.b]",
        "C(h, contr.treatment('c'))[T.b]": "C(h, contr.treatment('c'))[T.b]",
    }
    assert readable(expected) == expected


def test_heavy_tails_do_not_flatten_the_plot():
    draws = np.random.default_rng(0).standard_cauchy((4, 1000, 1))
    result = with_impacts(fake_result(), ["x"], {"total": draws}, moments={"total": 0})
    x, y = plot_impacts(result, style="densities").axes[0].lines[0].get_data()
    assert np.ptp(x) < 50 and y.max() == pytest.approx(1 / np.pi, rel=0.15)


def test_names_are_text_and_thirty_long_ones_do_not_collide():
    terms = {f"cost in $ of_{{ item {i} and $\\frac more of a long name": (i, 1) for i in range(30)}
    figure = plot_marginals({"$\\oops{$": fake_result(terms)}, "beta")
    figure.draw_without_rendering()
    boxes = [panel.title.get_window_extent() for panel in figure.axes]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)


@pytest.mark.parametrize("exact", [True, False])
def test_joint_regions_hold_their_share_of_each_mode(exact):
    second = np.random.default_rng(5).random((4, 1000)) < 0.3
    panel = plot_joint(two_mode_result(second, exact=exact)).axes[0]
    assert len(panel.collections) == 6
    for region, share in zip(panel.collections, [0.95, 0.8, 0.5] * 2, strict=True):
        vertices = region.get_paths()[0].vertices
        centre = np.where(vertices.mean(axis=0) > 0.5, 0.9, 0.1)
        radius = np.median(np.hypot(*(vertices - centre).T))
        assert radius == pytest.approx(0.03 * np.sqrt(stats.chi2.ppf(share, 2)), rel=0.07)
    assert [text.get_text() for text in panel.texts] == ["70%", "30%"] * exact


def test_model_probabilities():
    by_k = {k: fake_result(fixed={"k": k}) for k in (5, 10)}
    prior = {5: 3, 10: 1}
    for figure in map(plot_compare, [compare(by_k, prior), average(by_k, prior)]):
        bars = [(bar.get_center()[0], bar.get_height()) for bar in figure.axes[0].patches]
        np.testing.assert_allclose(bars, [(5, 0.75), (10, 0.25)])
    panel = plot_compare({"5": by_k[5], "b": by_k[10]}, [1, 4]).axes[0]
    assert [bar.get_width() for bar in panel.patches] == pytest.approx([0.2, 0.8])
    assert [label.get_text() for label in panel.get_yticklabels()] == ["5", "b"]
    sampled = {name: fake_result(exact=False, waic=waic) for name, waic in [("a", 3), ("b", 7)]}
    assert list(plot_compare(sampled).axes[0].lines[0].get_xdata()) == [3, 7]


def test_smooths_are_sorted_and_banded():
    result = build_result(
        {"sigma": np.ones((2, 5))},
        dims={"rw2_age": ("rw2_age_location",)},
        coords={"rw2_age_location": [3.0, 1.0, 2.0]},
        marginals={"rw2_age": (gaussian([9, 1, 4], [1, 1, 1]), (3,))},
    )
    panel = plot_smooth(result, ci_prob=0.9).axes[0]
    np.testing.assert_allclose(panel.lines[1].get_data(), [[1, 2, 3], [1, 4, 9]])
    np.testing.assert_allclose(panel.lines[3].get_ydata(), stats.norm.ppf(0.95, [1, 4, 9]))
    assert panel.get_xlabel() == "age"


@pytest.mark.parametrize(
    ("plot", "message"),
    [
        (lambda r: plot_marginals(r, "nope"), "no variable or row 'nope'"),
        (lambda r: plot_marginals(r, reference={"lambda": 1}), "No key of reference"),
        (lambda r: plot_marginals({}), "empty"),
        (lambda r: plot_impacts(r, ["nope"]), "no impacts of"),
        (lambda r: plot_impacts(fake_result(impacts=False)), "slm.add_impacts"),
        (plot_joint, "no variable or row 'lam'"),
        (lambda r: plot_joint(r, "beta", "rho"), "one scalar"),
        (plot_compare, "no comparison"),
        (plot_smooth, "no smooth"),
        (lambda r: plot_smooth(r, "rw2_x"), "no such smooth"),
        (lambda r: plot_smooth(r, "beta"), "numbers or dates"),
    ],
)
def test_bad_requests(plot, message):
    with pytest.raises(ValueError, match=message):
        plot(fake_result())


@pytest.mark.parametrize(
    ("plot", "needed"),
    [
        ("plot_trends", "time="),
        ("plot_periods", "area and time"),
        ("plot_impulse_response", "term="),
    ],
)
def test_a_missing_argument_is_named(plot, needed):
    model = slm.build_model("CMEDV ~ RM", *slm.datasets.boston())
    with pytest.raises(TypeError, match=f"{plot} needs .*{needed}"):
        getattr(slm, plot)(slm.maximum_likelihood(model))
