"""ArviZ, on either of its major versions, and the plots."""

import importlib
import sys

import matplotlib
import numpy as np
import pytest
from scipy import special, stats

import jbridge
from jbridge import plots
from tests.workflow.common import NAMES, SETTINGS, fitted, simulate

matplotlib.use("agg")
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning:arviz")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    importlib.import_module("matplotlib.pyplot").close("all")


@pytest.fixture
def arviz():
    return importlib.import_module("arviz")


@pytest.mark.parametrize("family", SETTINGS)
def test_arviz_gets_names_draws_and_likelihoods(family, arviz):
    posterior = fitted(family)
    data = posterior.to_arviz(predictive=True)
    height = data["posterior"]["beta"].sel(coefficient="height")
    np.testing.assert_array_equal(height, posterior.summary().draws["height"])
    if family != "quantile":  # whose draws are narrowed for scoring
        np.testing.assert_array_equal(data["log_likelihood"]["y"], posterior.log_likelihood())
    np.testing.assert_array_equal(
        data["posterior_predictive"]["y"], posterior.predict_draws(seed=0)
    )
    np.testing.assert_array_equal(data["observed_data"]["y"], simulate(family)[1])
    assert "alpha" not in data["posterior"]
    assert "beta[dose]" in arviz.summary(data).index


def test_loo_agrees_with_refitting_without_the_row(arviz):
    X, y = simulate()
    result = arviz.loo(fitted().to_arviz(), pointwise=True)
    pointwise = result.loo_i if hasattr(result, "loo_i") else result.elpd_i
    row = np.argmin(pointwise.values)  # where leaving it out matters most
    refit = jbridge.fit(X, y, weights=np.arange(200) != row, num_samples=5000, seed=1)
    held_out = refit.log_likelihood(X[[row]], y[[row]]).ravel()
    exact = special.logsumexp(held_out) - np.log(held_out.size)
    error = stats.variation(np.exp(held_out)) * np.sqrt(1 / 2000 + 1 / 10_000)  # ESS of half
    assert abs(pointwise.values[row] - exact) < 4 * error
    assert row not in refit.to_arviz()["log_likelihood"]["row"]


def test_compare_prefers_the_model_with_the_signal(arviz):
    X, y = simulate()
    models = {"shuffled": jbridge.fit(X[::-1], y).to_arviz(), "true": fitted().to_arviz()}
    assert list(arviz.compare(models).index) == ["true", "shuffled"]


def test_intervals_show_each_named_effect():
    (axes,) = plots.intervals(fitted(), ["height", 0], prob=0.8).axes
    assert [label.get_text() for label in axes.get_yticklabels()] == ["height", "dose"]
    effects = (fitted().draws["beta"] * simulate()[0].std(axis=0))[..., [2, 0]]
    ends = np.array(axes.collections[0].get_segments())[..., 0]
    np.testing.assert_allclose(ends.T, np.quantile(effects, [0.1, 0.9], axis=(0, 1)))
    axes.figure.canvas.draw()


def test_marginals_mark_the_classical_estimate():
    estimate = jbridge.classical(*simulate())
    figure = plots.marginals(fitted(), classical=estimate)
    assert [axes.get_title() for axes in figure.axes] == NAMES
    for axes, beta in zip(figure.axes, estimate.beta, strict=True):
        grid, density = axes.lines[0].get_data()
        assert np.trapezoid(density, grid) == pytest.approx(1, abs=1e-3)
        assert axes.lines[-1].get_xdata()[0] == beta
    figure.canvas.draw()


def test_traces_show_every_chain():
    figure = plots.traces(fitted())
    assert [axes.get_title() for axes in figure.axes] == [
        *NAMES,
        "intercept",
        "sigma2",
        "tau",
        "nu",
    ]
    lines = [line.get_ydata() for line in figure.axes[5].lines]
    np.testing.assert_array_equal(lines, fitted().draws["sigma2"])
    with pytest.raises(ValueError, match="No parameter 'alpha' was sampled"):
        plots.traces(fitted(), "alpha")


@pytest.mark.parametrize(
    ("module", "extra", "use"),
    [
        ("arviz", "arviz", lambda: fitted().to_arviz()),
        ("matplotlib.pyplot", "plot", lambda: plots.traces(fitted())),
        ("sklearn", "sklearn", lambda: importlib.import_module("jbridge.sklearn")),
    ],
)
def test_a_missing_extra_says_what_to_install(module, extra, use):
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, module, None)
        patch.delitem(sys.modules, "jbridge.sklearn", raising=False)
        with pytest.raises(ImportError, match=rf'pip install "\.\[{extra}\]"'):
            use()
