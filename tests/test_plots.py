"""Plots of features, assessments and predictions."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from sklearn.calibration import calibration_curve

import jaxmtfl as mtfl
from jaxmtfl import plots
from tests.problems import assert_close

RNG = np.random.default_rng(0)
NAMES = [f"gene${number}$" for number in range(200)]
X = pd.DataFrame(RNG.normal(size=(100, 200)), columns=NAMES)
Y = pd.DataFrame(
    X.iloc[:, [3, 4, 150]].to_numpy() @ np.ones((3, 2)) + 0.3 * RNG.normal(size=(100, 2)),
    columns=["u", "v"],
)
TASKS = mtfl.make_tasks(X, Y)
MODELS = {"tight": partial(mtfl.lasso, lam=0.3), "loose": partial(mtfl.lasso, lam=0.05)}


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def _labels(axis):
    """Those of the ticks, once it is clear that none covers another."""
    axis.figure.canvas.draw()
    labels = axis.get_ticklabels()
    boxes = [label.get_window_extent() for label in labels]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    return [label.get_text().replace("\\", "") for label in labels]


def test_of_many_features_the_selected_ones_are_shown_by_name():
    fit, true = MODELS["tight"](TASKS), [NAMES[j] for j in (3, 4, 150)]
    ax = plots.weights(fit)
    assert _labels(ax.xaxis) == _labels(plots.inclusion(mtfl.inclusion(TASKS)).xaxis) == true
    assert_close(ax.images[0].get_array(), fit.to_frame().T)
    assert plots.weights(fit, selected=False).images[0].get_array().shape == (2, 200)
    assert _labels(plots.weights(np.eye(5)[:, [1, 3]], selected=True).xaxis) == ["1", "3"]
    assert "none is selected" in plots.weights(np.zeros((99, 2))).get_xlabel()


def test_of_many_selected_features_the_largest_are_shown_and_the_axis_says_so():
    matrix = np.arange(1.0, 121)[:, None]
    ax = plots.weights(matrix)
    assert _labels(ax.xaxis) == list(map(str, range(40, 120)))
    assert ax.get_xlabel() == "feature (the 80 largest of 120 selected)"
    assert len(_labels(plots.weights(matrix, max_features=None).xaxis)) == 120


def test_an_assessment_shows_each_score_with_its_error():
    report = mtfl.assess(MODELS, TASKS)
    ax, table = plots.assessment(report, score="rmse"), report.summary().query("score == 'rmse'")
    assert _labels(ax.yaxis) == ["all tasks", "u", "v"]
    for (points, _, (bars,)), model in zip(ax.containers, MODELS, strict=True):
        own = table[table["model"] == model]
        assert_close(points.get_xdata(), own["value"])
        assert_close(
            np.ptp(np.array(bars.get_segments())[..., 0], axis=1), 2 * own["standard_error"]
        )
    assert_close(ax.lines[-2].get_xdata(), own["no_features"])
    points = plots.calibration(report, TASKS, model="loose").collections[0].get_offsets()
    expected = np.column_stack([np.ravel(report.out_of_fold["loose"]), np.ravel(Y)])
    assert_close(points[points[:, 1].argsort()], expected[expected[:, 1].argsort()])


def test_calibration_is_scikit_learns_curve():
    tasks = mtfl.make_tasks(X, Y > 0)
    tuned = mtfl.cross_validate(mtfl.lasso, tasks, {"lam": [0.03]}, loss=mtfl.losses.logistic)
    chance = 1 / (1 + np.exp(-np.ravel(tuned.out_of_fold)))
    expected = calibration_curve(np.ravel(Y > 0), chance, n_bins=10, strategy="quantile")
    assert_close(plots.calibration(tuned, tasks).lines[0].get_data()[::-1], expected)
    with pytest.raises(ValueError, match="no held-out predictions"):
        plots.calibration(tuned.fit, tasks)


def test_survival_curves_in_each_form_are_steps_in_the_order_of_time():
    curves, times = np.array([[0.5, 1, 0.8], [0.1, 1, 0.4]]), [9, 0, 4]
    table = pd.DataFrame(curves, ["a", "b"], times)
    for given in curves, curves[:, None], list(curves[:, None]), dict(table.iterrows()):
        lines = plots.survival(given, times).lines
        assert [line.get_ydata().tolist() for line in lines] == [[1, 0.8, 0.5], [1, 0.4, 0.1]]
    ax = plots.survival(table)
    assert (ax.lines[0].get_drawstyle(), ax.lines[0].get_xdata().tolist()) == (
        "steps-post",
        [0, 4, 9],
    )
    assert ax.get_legend_handles_labels()[1] == ["a", "b"]
    with pytest.raises(ValueError, match="Give the times"):
        plots.survival(curves, [1, 2])
