import math
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

from rtrdfo import minimize, report
from rtrdfo.bench import Results

pytestmark = pytest.mark.filterwarnings("error")


def lines(ax):
    return {line.get_label(): line for line in ax.lines}


def height(line, x):
    return line.get_ydata()[np.searchsorted(line.get_xdata(), x, side="right") - 1]


def test_convergence_shows_the_median_and_the_quartiles(results, ax):
    assert report.plot_convergence(results, "bowl", suite="toy", ax=ax) is ax
    assert [height(lines(ax)["rtrdfo"], count) for count in (0, 10, 50, 100)] == pytest.approx([1, 0.01, 0.005, 1e-10])
    corners = ax.collections[0].get_paths()[0].vertices
    assert sorted(corners[corners[:, 0] == 50, 1]) == pytest.approx([0.0025, 0.0075])
    assert ax.get_yscale() == "log"


def test_a_failed_run_is_marked_where_it_ended(results, ax):
    report.plot_convergence(results, "bowl", suite="toy", ax=ax)
    assert ax.collections[-1].get_offsets().tolist() == [[30, 0.05]]


def test_negative_values_are_drawn_as_gaps_from_the_first_feasible_one(results, ax):
    report.plot_convergence(results, "ring", suite="toy", ax=ax)
    assert [height(lines(ax)["SLSQP"], k) for k in (29, 31, 200)] == pytest.approx([np.nan, 0.25, 1e-10], nan_ok=True)
    assert np.isnan(lines(ax)["rtrdfo"].get_ydata()).all()


@pytest.mark.parametrize(("value", "remark"), [(math.inf, "no feasible value"), (0.0, "no solver improved")])
def test_a_case_with_nothing_to_draw_says_why(results, ax, value, remark):
    run = replace(results.runs[0], start=value, first=value, final=value, trace=((0, value),))
    report.plot_convergence(Results((run,), ()), "bowl", ax=ax)
    assert ax.texts[0].get_text().startswith(remark)


def test_the_data_profile_counts_in_gradients(results, ax):
    report.plot_data_profile(results, suite="toy", tolerance=1e-3, ax=ax)
    assert [3 * height(lines(ax)["rtrdfo"], x) for x in (7.9, 8, 12, 20)] == [0, 1, 2, 2]
    assert [3 * height(lines(ax)["SLSQP"], x) for x in (4.9, 5, 16)] == [0, 1, 2]


def test_the_performance_profile_counts_in_multiples_of_the_best(results, ax):
    report.plot_performance_profile(results, suite="toy", ax=ax)
    assert [3 * height(lines(ax)["SLSQP"], x) for x in (1, 1.99, 2)] == [1, 1, 2]
    assert 3 * height(lines(ax)["rtrdfo"], 1) == 2


def test_cost_has_no_point_where_a_solver_fell_short(results, ax):
    report.plot_cost(results, suite="toy", ax=ax)
    assert lines(ax)["rtrdfo"].get_ydata() == pytest.approx([50, np.nan], nan_ok=True)
    assert lines(ax)["SLSQP"].get_ydata() == pytest.approx([np.nan, 50], nan_ok=True)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["4", "9"]


def test_overhead_is_in_microseconds_for_each_evaluation(results, ax):
    report.plot_overhead(results, suite="mine.py", ax=ax)
    assert [line.get_ydata()[0] for line in ax.lines] == pytest.approx([100, 1000])


def test_a_solver_keeps_its_colour_in_every_plot(results, ax):
    colours = {name: line.get_color() for name, line in lines(report.plot_scores(results, ax=ax)).items()}
    assert len(set(colours.values())) == 3
    assert lines(ax)["TwoPointsDE"].get_xdata() == [50]
    for suite in results.suites:
        for name, line in lines(report.plot_data_profile(results, suite=suite, ax=Figure().add_subplot())).items():
            assert line.get_color() == colours[name]


def test_wrong_arguments_name_the_choices(results, ax):
    with pytest.raises(ValueError, match=r"suite: .*'toy', 'mine\.py'"):
        report.plot_data_profile(results, ax=ax)
    with pytest.raises(ValueError, match=r"case: .* bowl, ring"):
        report.plot_convergence(results, "cup", suite="toy", ax=ax)
    with pytest.raises(ValueError, match="tolerance"):
        report.plot_cost(results, suite="toy", tolerance=0, ax=ax)
    with pytest.raises(ValueError, match="quantity: expected one of fun"):
        report.plot_run("run.db", "speed", ax=ax)
    with pytest.raises(TypeError, match="run: expected"):
        report.plot_run([1.0], ax=ax)


@pytest.mark.parametrize(
    ("values", "scale"),
    [
        ([100, 1, 1e-9], "log"),
        ([100, 1e-300, 0], "symlog"),
        ([1e6, 1e-3, -5], "symlog"),
        ([-1, -1e308], "symlog"),
        ([1e308, np.nan, 1], "log"),
        ([-5, -6], "linear"),
        ([0, 0], "linear"),
        ([3], "linear"),
    ],
)
def test_every_best_value_is_in_view(history, ax, values, scale):
    [line] = report.plot_run(history(values), ax=ax).lines
    low, high = ax.get_ylim()
    assert ax.get_yscale() == scale
    assert low <= min(line.get_ydata()) <= max(line.get_ydata()) <= high
    assert line.get_ydata()[-1] == max(np.nanmin(values), -1e250)
    assert line.get_marker() == "o"
    assert np.isfinite(ax.get_yticks()).all()


def test_the_quantities_of_the_iterations(history, ax):
    for quantity in ("maxcv", "radius", "dim", "bound"):
        report.plot_run(history([4, 3, 2, 1]), quantity, ax=ax)
    assert [line.get_ydata().tolist() for line in ax.lines] == [[0.5, 0.25], [1, 0.5], [3, 5], [1.5, 0.75]]
    assert ax.lines[0].get_xdata().tolist() == [2, 4]


def test_runs_share_an_axis_though_one_has_no_value(history, ax):
    report.plot_run(history([np.nan]), ax=ax, label="_failed")
    assert [text.get_text() for text in ax.texts] == ["no feasible value yet"]
    result = minimize(lambda x: x @ x, [1.0, 2.0], maxfev=8, seed=0)
    report.plot_run(result, ax=ax, label="$5 a call", color="red")
    assert (len(ax.texts), len(ax.legend().get_texts())) == (0, 2)
    assert (ax.lines[1].get_ydata()[-1], ax.lines[1].get_color()) == (result.fun, "red")
