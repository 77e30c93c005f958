"""What tables and figures say: their digits, rows, units, classes and error bars."""

import functools

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.text import Text
from scipy import optimize, stats
from statsmodels.stats.proportion import proportion_confint

import jbridge
from jbridge import plots
from jbridge._src import capabilities
from jbridge._src.families.catalogue import FAMILIES
from tests.reporting.common import FRAME, OUTCOMES, SIZE, Y, fitted
from tests.reporting.test_plots import assert_unclipped
from tests.stand_in import stand_in

SICK = OUTCOMES["logistic"]["y"] == "sick"
SHORT = {"num_chains": 2, "num_samples": 200, "standardize": False}
fit = functools.partial(stand_in()(jbridge.fit), **SHORT)


def printed(summary):
    head, *rows = (line.split() for line in str(summary).split("\n\n")[-1].splitlines())
    return {name: dict(zip(head, cells, strict=True)) for name, *cells in rows}


def words(figure):
    return " ".join(" ".join(x.get_text() for x in figure.findobj(Text)).split())


def assert_resolved(summary):
    for name, cells in printed(summary).items():
        row = summary[name]
        for title, key in {"5%": "lower", "95%": "upper", "median": "median"}.items():
            if key in row:
                assert abs(float(cells[title]) - row[key]) < (row["upper"] - row["lower"]) / 50


@pytest.mark.parametrize("unit", [1e-2, 1e2, 1e5, 1e10])
def test_a_ratio_has_the_digits_to_tell_it_from_one(unit):
    posterior = fit(FRAME.assign(dose=FRAME.dose * unit), SICK, "logistic", standardize=True)
    assert float(printed(posterior.ratios())["dose"]["5%"]) > 1
    assert_resolved(posterior.ratios())
    assert_resolved(posterior.contrast({"dose": 1}, ratio=True))


@pytest.mark.parametrize("is_ratio", [False, True])
def test_any_narrow_interval_is_resolved(is_ratio):
    noise = np.random.default_rng(0).normal(size=(2, 200))
    draws = {f"{x}~{y}": x * (1 + y * noise) for x in (1e-12, 7, 1e12) for y in (1e-9, 1e-3, 0.1)}
    draws["wild"] = np.where(noise == noise.max(), 1e9, 5 + noise / 1000)
    assert_resolved(jbridge.Summary(draws, 0.9, [], list(draws), is_ratio))


def test_max_rows_holds_for_every_vector():
    grades = np.argsort(np.argsort(Y)) // 24
    summary = fit(FRAME, grades, "ordinal").summary(max_rows=3)
    assert [x for x in printed(summary) if "cut" in x] == [f"cutpoints[{k}]" for k in range(3)]
    assert "first 3 elements of 9 in cutpoints" in str(summary)
    assert sum("cut" in x for x in summary.to_frame().index) == 9


@pytest.mark.parametrize("reference", ["low", "top"])
def test_a_multinomial_shows_its_largest_ratios_against_the_reference(reference):
    posterior = fitted("multinomial")
    whole = posterior.ratios(reference=reference).draws
    design = FRAME.drop(columns="site").assign(
        **{f"site[{x}]": FRAME.site == x for x in ("north", "west")}
    )
    sizes = {x: abs(np.log(whole[x]).mean()) * design[x[:-5]].std() for x in whole}
    for count in (1, 3):
        table = posterior.ratios(max_rows=count, reference=reference)
        assert list(printed(table)) == sorted(sizes, key=sizes.get)[::-1][:count]
        assert f"{count} largest of 10" in str(table)
    assert f"Against class {reference!r}" in str(
        posterior.contrast({"dose": 1}, reference=reference)
    )


def test_a_header_gives_numbered_classes_as_labels():
    summary = fit(FRAME, OUTCOMES["ordinal"]["y"] + 5, "multinomial").summary()
    assert "Classes: 5, 6, 7\n" in str(summary)
    assert "Classes: 2 is modelled, against 1\n" in str(fit(FRAME, SICK + 1, "probit").summary())


@pytest.mark.parametrize(("family", "positive"), [("logistic", "$ick$_"), ("probit", "fine")])
@stand_in()
def test_every_table_and_plot_names_the_modelled_class(family, positive, monkeypatch):
    y, options = np.where(SICK, "$ick$_", "fine"), SHORT | {"positive": positive}
    posterior = jbridge.fit(FRAME, y, family, **options)
    assert (posterior.summary()["dose"]["mean"] > 0) == (positive != "fine")
    tables = [posterior.summary(), posterior.contrast({"dose": 1})]
    tables += [posterior.contrast(FRAME[:1], FRAME[1:2], ratio=True)]
    tables += [posterior.ratios()] if family == "logistic" else []
    for table in tables:
        assert f"{positive!r} is modelled" in str(table) and "is modelled" in table._repr_html_()
    selection = posterior.select()
    for each in (
        posterior,
        selection,
        jbridge.cross_validate(FRAME, y, family, folds=2, **options),
    ):
        assert f"class {positive!r}" in repr(each)

    grid = np.linspace(-4, 4, 50)  # in place of a density, which would compile a sampler
    monkeypatch.setattr(posterior, "marginal", lambda *_, **__: (grid, stats.norm.pdf(grid)))
    figures = [plots.intervals(posterior, "dose"), plots.calibration(posterior)]
    figures += [plots.path(selection)]
    for plot in (plots.traces, plots.marginals):
        figures += [plot(posterior, "dose"), plot(posterior, "dose", ax=plt.subplots()[1])]
    for figure in figures:
        assert f"class {positive!r}" in words(figure)
    assert_unclipped(figures[0]), assert_unclipped(figures[5])
    assert f"{positive} (modelled)" in words(plots.predictive(posterior))


UNITS = {
    "gaussian": "units of y",
    "logistic": "log odds of class 'sick'",
    "poisson": "log rate",
    "cox": "log hazard",
    "ordinal": "log odds of a higher class",
    "multinomial": "log odds, up to a constant for each column",
}


@pytest.mark.parametrize("family", UNITS)
def test_the_axis_of_intervals_has_units(family):
    assert f"in {UNITS[family]}:" in words(plots.intervals(fitted(family)))


def test_every_built_in_family_has_units_and_an_unsaved_one_claims_none(tmp_path):
    assert all(capabilities.eta_units(each.example()) for each in FAMILIES.values())
    own = jbridge.families.from_log_likelihood(lambda eta, y: -((y - eta) ** 2) / 2)
    fit(FRAME, Y, own).save(tmp_path / "run")
    assert "of the linear predictor" in words(plots.intervals(jbridge.load(tmp_path / "run")))


def bars(posterior, groups):
    """With one bin for each group."""
    axes = plots.calibration(posterior, predictions=(groups + 1) / 10, bins=50).axes[0]
    return np.array(axes.collections[0].get_segments())[:, :, 1]


GROUPS = np.arange(SIZE) % 4


@pytest.mark.parametrize("weighting", ["counts", "survey"])
def test_the_bars_of_a_share_are_binomial_even_at_0_and_1(weighting):
    y = np.choose(GROUPS, [0, np.arange(SIZE) == 1, SICK, 1])
    weights = 1 + np.arange(SIZE) % 3
    each = [(weights[k == GROUPS], y[k == GROUPS]) for k in range(4)]
    sizes = np.array(
        [w.sum() if weighting == "counts" else w.sum() ** 2 / (w @ w) for w, _ in each]
    )
    shares = np.array([np.average(x, weights=w) for w, x in each])
    ends = bars(fit(FRAME, y, "logistic", weights=weights, weighting=weighting), GROUPS)
    expected = proportion_confint(shares * sizes, sizes, method="wilson")
    np.testing.assert_allclose(ends.T, expected, atol=1e-12)
    assert ends.min() >= 0 and ends.max() <= 1 and (np.diff(ends) > 0.01).all()


def test_the_bars_of_counts_and_of_measurements():
    y = np.choose(GROUPS, [0, np.arange(SIZE) == 1, SICK, 5 * SICK])
    for k, ends in enumerate(bars(fit(FRAME, y, "negative_binomial"), GROUPS)):
        own = y[k == GROUPS]
        dispersion = max(1, own.var(ddof=1) / own.mean()) if own.any() else 1

        def excess(rate, own=own, dispersion=dispersion):  # of the score test's statistic
            return len(own) * (own.mean() - rate) ** 2 / (dispersion * rate) - stats.chi2.isf(
                0.05, 1
            )

        lower = optimize.brentq(excess, 1e-9, own.mean()) if own.any() else 0
        upper = optimize.brentq(excess, own.mean() + 1e-9, 99)
        np.testing.assert_allclose(ends, [lower, upper], atol=1e-9)
    expected = [stats.ttest_1samp(Y[k == GROUPS], 0).confidence_interval() for k in range(4)]
    np.testing.assert_allclose(bars(fitted("gaussian"), GROUPS), expected)
