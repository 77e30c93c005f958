"""What the figures show, and that all of it is on the page."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats
from statsmodels.duration.survfunc import SurvfuncRight

import jbridge
from jbridge import plots
from tests.monte_carlo import assert_distribution
from tests.reporting.common import FRAME, OUTCOMES, Y, fitted
from tests.stand_in import stand_in


def assert_unclipped(figure):
    figure.canvas.draw()
    drawn, (width, height) = figure.get_tightbbox(), figure.get_size_inches()
    assert min(drawn.x0, drawn.y0, width - drawn.x1, height - drawn.y1) > -0.01


@stand_in()
def test_long_names_are_never_clipped():
    names = {
        x: f"the $ {x} of a participant, as it was written down at the very first visit"
        for x in FRAME
    }
    posterior = jbridge.fit(FRAME.rename(columns=names), Y)
    for figure in (
        plots.intervals(posterior),
        plots.traces(posterior),
        plots.path(posterior.select()),
    ):
        assert_unclipped(figure)


def test_intervals_name_the_reference_and_leave_indicators_unscaled():
    posterior, (figure, axes) = fitted("gaussian"), plt.subplots()
    assert plots.intervals(posterior, ax=axes) is figure
    assert axes.get_yticklabels()[-1].get_text() == "site[west] vs east"
    units = [FRAME.dose.std(ddof=0), FRAME.age.std(ddof=0), 1, 1, 1]
    np.testing.assert_allclose(
        axes.lines[-1].get_xdata(), posterior.draws["beta"].mean((0, 1)) * units
    )


def test_panels_take_an_axes_each():
    figure, grid = plt.subplots(2)
    assert plots.traces(fitted("gaussian"), ["dose", "tau"], ax=grid) is figure
    assert [axes.get_title() for axes in grid] == ["dose", "tau"]
    with pytest.raises(ValueError, match="each of 2 panels"):
        plots.traces(fitted("gaussian"), ["dose", "tau"], ax=grid[0])


@pytest.mark.parametrize("family", OUTCOMES)
def test_the_checks_of_a_right_model(family):
    posterior, outcome = fitted(family), OUTCOMES[family]
    check = plots.predictive(posterior)
    second = (plots.calibration if posterior.classes else plots.residuals)(posterior)
    assert_unclipped(check), assert_unclipped(second)
    x, y = check.axes[0].lines[-1].get_data()
    if posterior.classes:
        np.testing.assert_allclose(x, [(outcome["y"] == each).mean() for each in posterior.classes])
        predicted, observed = second.axes[0].lines[0].get_data()
        assert abs(predicted - observed).max() < 4 * 0.5 / 24**0.5
    elif family == "cox":
        np.testing.assert_allclose(y, SurvfuncRight(*outcome.values()).surv_prob)
        assert second.axes[0].lines[1].get_ydata().sum() == pytest.approx(0, abs=1e-9)
        curves = posterior.survival(FRAME[:2])
        figure = plots.survival(curves, ["first", "second"])
        np.testing.assert_array_equal(figure.axes[0].lines[1].get_ydata(), curves.mean[1])
    else:
        np.testing.assert_allclose(y, (outcome["y"][:, None] <= x).mean(axis=0))
        assert_distribution(second.axes[0].lines[1].get_ydata(), stats.norm.cdf)
