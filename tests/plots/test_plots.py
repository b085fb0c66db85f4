"""The plots draw the result's numbers, and stay legible."""

import functools
import itertools
import subprocess
import sys

import numpy as np
import pytest

import gas
from gas import plots
from gas._base.records import unwrap

matplotlib = pytest.importorskip("matplotlib")
plt = pytest.importorskip("matplotlib.pyplot")

pytestmark = pytest.mark.filterwarnings("error::UserWarning")  # such as a collapsed layout
PLOTS = [plots.spectrum, plots.weights, plots.summary]
AWKWARD_NAMES = [
    r"$\nosuch{$ per $",
    "long " * 20 + "A" + " name" * 20,
    "long " * 20 + "B" + " name" * 20,
]


@pytest.fixture(autouse=True)
def headless():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def bowl(x):
    return 3 * x[:, 0] ** 2 + 2 * x[:, 1] ** 2 + x[:, 2] ** 2 + 0.1 * x[:, 3]


@functools.cache
def fitted(dim):
    model = gas.Model(bowl, 6)
    subspace = gas.global_active_subspace(model, m1=256, dim=dim, rng=0)
    return gas.fit_surrogate(model, subspace, n=256, degree=2, rng=0)


@functools.cache
def three_outputs():
    def func(x):
        return np.column_stack([x[:, 0], 100 + 2 * x[:, 1], np.full(len(x), 7.0)])

    model = gas.Model(
        func, dict.fromkeys(AWKWARD_NAMES, (0, 1)), outputs=[AWKWARD_NAMES[0], "b", "seven"]
    )
    with pytest.warns(gas.AnalysisWarning, match="constant"):
        return gas.analyze(model, budget=600, rng=0)


def drawn(ax, label):
    (artist,) = (a for a in ax.get_children() if str(a.get_label()).startswith(label))
    return artist


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def names(ax):
    return [text.get_text() for text in ax.get_yticklabels()]


def contours(ax):
    (lines,) = (c for c in ax.collections if hasattr(c, "levels"))
    return list(zip(lines.levels, (path.vertices for path in lines.get_paths()), strict=True))


def assert_legible(figure):
    """No plot is squeezed or cut off, and no two labels of a vertical axis overlap."""
    figure.draw_without_rendering()
    page = figure.bbox.padded(1)
    for ax in (ax for ax in figure.axes if ax.get_label() != "<colorbar>"):
        assert min(ax.bbox.size) > 2 * figure.dpi
        box = ax.get_tightbbox()
        assert page.contains(*box.min) and page.contains(*box.max)
        boxes = [text.get_window_extent() for text in ax.get_yticklabels()]
        assert not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))


@pytest.mark.parametrize("plot", PLOTS)
def test_a_plot_draws_on_the_given_axes_and_changes_nothing_else(plot):
    figure, (ax, other) = plt.subplots(1, 2)
    settings = dict(matplotlib.rcParams)
    assert plot(fitted(2), ax=ax) is ax
    assert ax.has_data() and not other.has_data()
    assert plt.gca() is other and plt.get_fignums() == [figure.number]
    assert dict(matplotlib.rcParams) == settings


@pytest.mark.parametrize("plot", PLOTS)
def test_without_axes_a_plot_leaves_the_current_figure_alone(plot):
    before = plt.gca()
    ax = plot(fitted(1))
    assert ax.figure is not before.figure and ax.has_data() and not before.has_data()


@pytest.mark.parametrize("plot", PLOTS)
def test_wrong_arguments_are_named_and_open_no_figure(plot):
    with pytest.raises(TypeError, match=r"result must be a gas\.Analysis.*got list"):
        plot([1, 2])
    with pytest.raises(TypeError, match=r"ax must be one matplotlib Axes.*got str"):
        plot(fitted(1), ax="left")
    assert not plt.get_fignums()


@pytest.mark.slow
def test_without_matplotlib_the_error_names_the_extra():
    code = (
        "import sys; sys.modules['matplotlib'] = None; import gas.plots; print('imported');"
        "gas.plots._canvas.axes(None)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout.strip() == "imported"
    assert "global-active-subspace[plot]" in done.stderr.splitlines()[-1]


def test_the_spectrum_shows_eigenvalues_and_gammas_with_zeros_on_the_edge():
    subspace = fitted(2).subspace
    ax = plots.spectrum(subspace)
    assert ax.get_yscale() == "log"
    for label, values in (("eigenvalue", subspace.eigenvalues), ("Γ", subspace.gammas)):
        np.testing.assert_array_equal(drawn(ax, label).get_ydata(), [*values[:4], np.nan, np.nan])
    zeros = [line.get_xydata().tolist() for line in ax.lines if line.get_marker() == "v"]
    bottom = ax.get_ylim()[0]
    assert [[5, bottom], [6, bottom]] in zeros and bottom > 1e-6
    band = drawn(ax, "active")
    assert band.get_x() + band.get_width() == 2.5


@pytest.mark.parametrize(("d", "outputs"), [(4, None), (4, 2), (66, None)])
def test_the_bars_are_the_bootstrap_intervals(d, outputs):
    slopes = 0.7 ** np.arange(d)

    def func(x):
        return np.column_stack([x**2 @ slopes, x[:, 1] ** 3])[:, : outputs or 1]

    subspace = gas.global_active_subspace(gas.Model(func, d, outputs=outputs), m1=128, rng=0)
    bars = np.array(drawn(plots.spectrum(subspace), "95%").get_segments())[:3, :, 1]
    found = subspace.bootstrap(rng=1)
    # A 2.5% quantile of 200 resamples has a standard error of 0.19 standard deviations.
    error = np.sqrt(2) * 0.19 * found.eigenvalues.std(axis=0)[:3, None]
    assert (np.abs(bars - found.eigenvalue_intervals[:3]) < 4 * error).all()


def test_dropped_runs_among_many_inputs_leave_the_bars_around_the_eigenvalue():
    def func(x):
        return np.where(np.sin(1e6 * x.sum(axis=1)) > 0.9, np.nan, x[:, 0] ** 2)

    with pytest.warns(gas.AnalysisWarning, match="dropped"):
        model = gas.Model(func, 70, on_failure="drop")
        subspace = gas.global_active_subspace(model, m1=1024, gamma_m1=0, rng=0)
    low, high = drawn(plots.spectrum(subspace), "95%").get_segments()[0][:, 1]
    assert low < subspace.eigenvalues[0] < high


def test_the_spectrum_leaves_out_what_a_method_does_not_give():
    subspace = gas.active_subspace(gas.Model(bowl, 4), m1=64, rng=0)
    assert legend(plots.spectrum(subspace)) == ["active", "eigenvalue", "95% interval"]


@pytest.mark.parametrize("given", [False, True])
def test_existing_runs_are_plotted_with_intervals_only_from_gradients(given):
    x = np.random.default_rng(0).standard_normal((150, 3))
    gradients = np.outer(2 * x[:, 0] + 1, [1, 0, 0]) if given else None
    y = x[:, 0] ** 2 + x[:, 0]
    figure = gas.analyze_samples(x, y, gradients=gradients, rng=0, predictor=False).plot()
    assert_legible(figure)
    shown = legend(figure.axes[0])
    assert ("95% interval" in shown) == given and ("eigenvalue, of the fit" in shown) != given


def test_zeros_that_come_from_too_few_base_points_are_explained():
    subspace = gas.global_active_subspace(gas.Model(bowl, 4), m1=1, rng=0)
    assert "eigenvalue, from 1 base point" in legend(plots.spectrum(subspace))


def test_weights_are_the_basis_by_name():
    subspace = fitted(3).subspace
    ax = plots.weights(subspace)
    assert names(ax) == list(subspace.names) and legend(ax) == ["w1", "w2", "w3"]
    np.testing.assert_array_equal([bars.datavalues for bars in ax.containers], subspace.basis.T)
    assert "first 4 of 5 directions" in plots.weights(subspace.with_dim(5)).get_xlabel()


def test_of_many_inputs_the_largest_weights_are_shown_with_their_share():
    slopes = np.arange(1.0, 201) * (-1) ** np.arange(200)
    subspace = gas.global_active_subspace(gas.Model(lambda x: x @ slopes, 200), m1=4, rng=0)
    ax = plots.weights(subspace)
    assert names(ax) == [f"x{i}" for i in range(200, 180, -1)]
    assert "20 of 200 inputs: 27% of" in ax.get_xlabel()


def test_names_stay_text_and_long_ones_stay_distinct():
    ax = plots.weights(three_outputs())
    shown = names(ax)
    assert shown[0] == AWKWARD_NAMES[0] and len(set(shown)) == 3 and max(map(len, shown)) < 35
    assert_legible(ax.figure)  # drawing the first name as mathematics would raise
    ax = plots.summary(three_outputs(), dim=1)
    assert ax.get_ylabel() == AWKWARD_NAMES[0]
    assert_legible(ax.figure)


def test_names_that_shorten_alike_are_numbered_by_position_in_every_plot():
    def func(x):  # ranks the inputs third, first, second
        return np.outer(x @ [2.0, 1.0, 3.0], [1, 2, 3])

    outputs = [f"{'long ' * 20}{letter}{' output' * 20}" for letter in "ABC"]
    model = gas.Model(func, dict.fromkeys(AWKWARD_NAMES, (0, 1)), outputs=outputs)
    result = gas.analyze(model, budget=200, rng=0)
    first, second, third = names(plots.weights(result))
    assert second.endswith("(2)") and third.endswith("(3)")
    assert names(plots.importance(result)) == [third, first, second]
    ax = plots.curve(result, show="importance")
    assert [label.strip() for label in legend(ax)] == [third, first, second]
    assert "(1) to " in ax.get_xlabel() and ax.get_xlabel().endswith("(3)")


@pytest.mark.parametrize("inputs", [2, [(0, 1), (2, 3)]])
def test_the_curve_and_the_runs_follow_a_ridge_function(inputs):
    model = gas.Model(lambda x: (model.to_standard(x) @ [0.6, 0.8]) ** 3, inputs)
    subspace = gas.active_subspace(model, m1=64, h=1e-7, rng=0)
    ax = plots.summary(gas.fit_surrogate(model, subspace, n=64, rng=0))
    for w, y in (drawn(ax, "surrogate").get_xydata().T, drawn(ax, "runs").get_offsets().T):
        assert len(w) >= 64
        np.testing.assert_allclose(y, w**3, atol=1e-4)


def test_against_one_of_several_directions_each_run_has_its_prediction():
    surrogate = fitted(3)
    ax = plots.summary(surrogate, dim=1)
    w, y = drawn(ax, "surrogate in 3").get_offsets().T
    np.testing.assert_array_equal(w, unwrap(surrogate).shown_w[:, 0])
    np.testing.assert_allclose(y, surrogate.pce(unwrap(surrogate).shown_w))


@pytest.mark.parametrize("dim", [1, 2, 4])
def test_contours_are_level_sets_of_the_surrogate_among_the_runs(dim):
    surrogate = fitted(dim)
    ax, w = plots.summary(surrogate, dim=2), unwrap(surrogate).shown_w
    np.testing.assert_array_equal(ax.collections[0].get_array(), unwrap(surrogate).shown_y[:, 0])
    assert len(contours(ax)) >= 3 and ("w3 to w4" in ax.get_title()) == (dim == 4)
    for level, points in contours(ax):
        full = np.hstack([points, np.tile(w.mean(axis=0)[2:], (len(points), 1))])
        np.testing.assert_allclose(surrogate.pce(full[:, :dim]), level, atol=0.01)
        assert np.hypot(*points.T).max() < 1.01 * np.hypot(*w.T[:2]).max()
    assert ax.get_xlim()[0] < w[:, 0].min() and ax.get_ylim()[1] > w[:, 1].max()


def test_crowded_contours_keep_their_labels_apart():
    model = gas.Model(lambda x: np.tanh(20 * x[:, 0]), [(-1, 1)] * 2)
    subspace = gas.global_active_subspace(model, m1=16, rng=0)
    ax = plots.summary(gas.fit_surrogate(model, subspace, degree=9, rng=0), dim=2)
    ax.figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in ax.texts if text.get_visible()]
    assert 2 <= len(boxes) < len(ax.texts)
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_an_output_is_picked_by_name_or_position():
    for output in ("b", 1):
        ax = plots.summary(three_outputs(), dim=1, output=output)
        assert ax.get_ylabel() == "b"
        assert all(dots.get_offsets()[:, 1].min() > 99 for dots in ax.collections)


@pytest.mark.parametrize("output", ["c", 3, -1, True, 1.0])
def test_an_unknown_output_is_refused_with_the_choices(output):
    with pytest.raises(ValueError, match=r"from 0 to 2, or one of .*'seven'"):
        plots.summary(three_outputs(), output=output)


def test_a_summary_refuses_what_it_cannot_draw():
    with pytest.raises(TypeError, match="fit_surrogate"):
        plots.summary(fitted(1).subspace)
    with pytest.raises(ValueError, match="dim"):
        plots.summary(fitted(3), dim=3)
    with pytest.raises(ValueError, match="one unnamed output"):
        plots.summary(fitted(1), output="y")
    with pytest.raises(ValueError, match="use dim=1"):
        plots.summary(gas.analyze(lambda x: x[:, 0], 1, budget=100, rng=0), dim=2)


@pytest.mark.parametrize("d", [1, 2, pytest.param(70, marks=pytest.mark.slow)])
def test_the_overview_is_legible_with_any_number_of_inputs(d):
    result = gas.analyze(lambda x: x.sum(axis=1), d, budget=12 * d + 200, dim=1, rng=0)
    figure = result.plot()
    assert len(figure.axes) == 7 and figure.axes[3].get_title() == "spectrum of the predictor"
    assert_legible(figure)


def test_the_answer_plots_show_the_numbers_of_the_result():
    result, indices = three_outputs(), three_outputs().sobol_indices()
    ax = plots.importance(result, output="b")
    assert names(ax)[0].startswith("long")
    assert ax.containers[1].datavalues[0] == indices.total[1, 1]
    actual, predicted = drawn(plots.predictions(result, output="b"), "held").get_offsets().T
    assert np.isin(actual, result.runs.y[:, 1]).all() and np.allclose(actual, predicted)
    density = drawn(plots.distribution(result, output="b"), "predictor").get_ydata()
    np.testing.assert_allclose(density[1:-1], 0.5, rtol=0.05)


@pytest.mark.slow
def test_the_overview_has_a_row_for_each_output():
    figure = three_outputs().plot()
    assert_legible(figure)
    assert {AWKWARD_NAMES[0], "b", "seven"} <= {ax.get_ylabel() for ax in figure.axes}


@pytest.mark.slow
def test_the_overview_says_when_it_leaves_outputs_out():
    model = gas.Model(lambda x: x[:, :1] + np.arange(9), 2, outputs=9)
    figure = gas.analyze(model, budget=200, rng=0, predictor=False).plot()
    assert "first 6 of 9 outputs" in figure.get_suptitle() and len(figure.axes) == 8
    assert_legible(figure)


def test_warnings_and_failed_runs_appear_on_the_overview():
    model = gas.Model(lambda x: np.where(x[:, 0] > 1, np.nan, x[:, 0]), 2, on_failure="drop")
    with pytest.warns(gas.AnalysisWarning, match="dropped"):
        result = gas.analyze(model, budget=100, rng=0)
    figure, failed = result.plot(), np.isnan(result.runs.y).sum()
    marks = drawn(figure.axes[-1], f"{failed} failed runs").get_xdata()
    assert len(marks) == failed and marks.min() > 1
    assert any("were dropped" in text.get_text() for text in figure.texts)


def test_every_panel_of_a_constant_model_says_so():
    with pytest.warns(gas.AnalysisWarning, match="constant"):
        result = gas.analyze(lambda x: np.full(len(x), 7.0), 3, budget=200, rng=0)
    figure = result.plot()
    assert_legible(figure)
    remarks = [ax.texts[0].get_text() for ax in figure.axes]
    assert "no input" in remarks[1] and "no input" in remarks[2]
    assert "zero" in remarks[3] and "mean nothing" in remarks[4]
    assert remarks[0] == remarks[5] == remarks[6] == "constant at 7"
