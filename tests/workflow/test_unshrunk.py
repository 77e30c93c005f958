"""Fits in which no column is shrunk."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import special, stats

import jbridge
from jbridge import Flat, plots
from jbridge.priors import Bridge, Horseshoe
from jbridge.sklearn import BridgeClassifier, BridgeRegressor
from tests.monte_carlo import assert_moments, batch_means, grid_moments, z_limit
from tests.reporting.common import FRAME, OUTCOMES, Y
from tests.stand_in import stand_in

ALL, TABLE = list(FRAME), FRAME.assign(y=Y)
FAMILIES = OUTCOMES | {
    "student_t": {"y": Y},
    "quantile": {"y": Y, "quantile": 0.7},
    "exponential_power": {"y": Y, "power": 1.2},
    "probit": OUTCOMES["logistic"],
    "negative_binomial": OUTCOMES["poisson"],
}
SCALES = {"tau", "nu", "alpha", "slab", "prior"}
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def assert_least_squares(posterior, formula, table, names):
    """Under flat priors and Jeffreys', the posterior is Student's t about least squares."""
    ols = smf.ols(formula, table).fit()
    columns = [posterior.draws["beta"][..., posterior.names.index(name)] for name in names]
    draws = np.stack([posterior.draws["intercept"], *columns], axis=-1)
    law = stats.t(ols.df_resid, ols.params, ols.bse)
    assert_moments(draws, law.mean(), law.std())
    share, error = batch_means(abs(draws - law.mean()) > law.ppf(0.975) - law.mean())
    assert abs((share - 0.05) / error).max() < z_limit(share.size)
    noise = stats.invgamma(ols.df_resid / 2, scale=ols.ssr / 2)
    assert_moments(posterior.draws["sigma2"], noise.mean(), noise.std())


def test_it_is_least_squares(tmp_path):
    few = TABLE[:18]  # so that a normal would be too narrow
    posterior = jbridge.fit(few, "y", unshrunk=ALL, num_samples=5000)
    names = "site[north]", "site[west]", "dose", "age", "treated"
    assert_least_squares(posterior, "y ~ site + dose + age + treated", few, names)
    first = jbridge.fit(few, "y", unshrunk=ALL, num_samples=4000, prior=Horseshoe())
    first.save(tmp_path / "run")
    longer = jbridge.load(tmp_path / "run", prior=Horseshoe()).extend(1000)
    np.testing.assert_equal(longer.draws, posterior.draws)


def test_it_is_least_squares_with_the_interactions_coded_as_in_r():
    formula, terms = "y ~ site * dose", ["site", "dose", "site:dose"]
    posterior = jbridge.fit_formula(formula, TABLE[:18], unshrunk=terms, num_samples=5000)
    names = "site[north]", "site[west]", "dose", "dose:site[north]", "dose:site[west]"
    assert_least_squares(posterior, formula, TABLE[:18], names)


def test_it_is_the_logistic_posterior_of_quadrature():
    x, y = FRAME.dose[:40].to_numpy() - 5, OUTCOMES["logistic"]["y"][:40] == "sick"
    posterior = jbridge.fit(x, y, "logistic", unshrunk=0, num_samples=2500)
    (width,) = posterior.priors["unshrunk_prior"].scale

    def log_density(level, slope):
        eta = level[..., None] + slope[..., None] * x
        return special.log_expit(np.where(y, eta, -eta)).sum(axis=-1) - (slope / width) ** 2 / 2

    draws = np.stack([posterior.draws["intercept"], posterior.draws["beta"][..., 0]], axis=-1)
    assert_moments(draws, *grid_moments(log_density, *[np.linspace(-4, 4, 201)] * 2))


def test_a_curve_is_not_erased_by_the_default_width():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"age": rng.uniform(40, 70, 1000)})
    table["y"] = 1 * (rng.logistic(size=1000) < 1.5 - 0.015 * (table.age - 55) ** 2)
    formula, new = "y ~ age + I(age ** 2)", pd.DataFrame({"age": [40.0, 55.0, 70.0]})
    posterior = jbridge.fit_formula(formula, table, "logistic", unshrunk=[0, 1])
    risks = smf.logit(formula, table).fit(disp=False).get_prediction(new)
    assert (abs(posterior.predict(new) - risks.predicted) < risks.se / 2).all()


def assert_usable(posterior, path):
    assert not SCALES & posterior.draws.keys()
    assert not any(f"{name} " in str(posterior.summary()) for name in SCALES)
    posterior.save(path)
    for copy in (jbridge.load(path), pickle.loads(pickle.dumps(posterior))):
        assert str(copy.summary()) == str(posterior.summary())
        np.testing.assert_array_equal(copy.predict(), posterior.predict())
        np.testing.assert_equal(copy.extend(10).draws, posterior.extend(10).draws)
    assert set(posterior.select().names) == set(posterior.names)


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_finds_the_effect_of_dose(family, tmp_path):
    posterior = jbridge.fit(FRAME, family=family, unshrunk=ALL, **FAMILIES[family])
    assert_usable(posterior, tmp_path / "run")
    slope = posterior.draws["beta"][:, :, 0]
    assert ((slope[..., -1] - slope[..., 0] if slope.ndim > 2 else slope) > 0).mean() > 0.99


@pytest.mark.parametrize(
    "options", [{"sampler": "stable"}, {"sampler": "triangle"}, {"solver": "cg"}], ids=str
)
def test_every_sampler_gives_least_squares(options):
    posterior = jbridge.fit(FRAME[:18], Y[:18], unshrunk=ALL, num_samples=5000, **options)
    names = "site[north]", "site[west]", "dose", "age", "treated"
    assert_least_squares(posterior, "y ~ site + dose + age + treated", TABLE[:18], names)


@stand_in()
def test_it_is_reported_saved_and_plotted_with_no_scale(tmp_path):
    posterior = jbridge.fit(FRAME, Y, unshrunk=ALL, slab=2.0, num_samples=100)
    assert_usable(posterior, tmp_path / "run")
    assert plots.intervals(posterior).axes and plots.traces(posterior).axes
    again = jbridge.fit(FRAME, Y, unshrunk=ALL, num_samples=100, **posterior.priors)
    np.testing.assert_equal(again.draws, posterior.draws)


@pytest.mark.parametrize("prior", [None, {"ones": ("one", Bridge(2))}])
@stand_in()
def test_a_constant_column_leaves_nothing_to_shrink(prior):
    with pytest.warns(UserWarning, match="Constant columns"):
        posterior = jbridge.fit(FRAME.assign(one=1), Y, unshrunk=ALL, prior=prior)
    expected = jbridge.fit(FRAME, Y, unshrunk=ALL)
    assert posterior.draws.keys() == expected.draws.keys()
    np.testing.assert_allclose(posterior.predict(), expected.predict(), atol=1e-4)


@stand_in()
def test_crossed_factors_are_coded_as_in_r():
    table = TABLE.assign(arm=pd.Categorical(np.where(FRAME.treated, "a", "b"), ["b", "a"]))
    terms = ["arm", "site", "arm:site"]
    posterior = jbridge.fit_formula("y ~ arm * site", table, unshrunk=terms)
    is_kept = posterior.draws["beta"].any(axis=(0, 1))
    assert np.array(posterior.names)[is_kept][3:].tolist() == [
        "arm:site[a:north]",
        "arm:site[a:west]",
    ]
    with pytest.warns(UserWarning, match=r"determine 'arm:site\[a:west\]'"):
        jbridge.fit_formula(
            "y ~ arm * site", table[(table.arm == "a") | (table.site != "west")], unshrunk=terms
        )


@stand_in()
def test_the_estimators_take_it_and_a_block_of_unshrunk_columns_is_still_an_error():
    X = FRAME[["dose", "age"]]
    regressor = BridgeRegressor(unshrunk=[0, 1], num_samples=100).fit(X, Y)
    classifier = BridgeClassifier(unshrunk=[0, 1], unshrunk_prior=Flat(), num_samples=100)
    for each in (regressor, classifier.fit(X, Y > 0)):
        assert not SCALES & each.posterior_.draws.keys() and each.coef_.flat[0] > 0
    with pytest.raises(ValueError, match="unshrunk, and in block 'a' too"):
        jbridge.fit(X, Y, unshrunk=[0, 1], prior={"a": ("age", Bridge())})
