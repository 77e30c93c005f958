"""Inputs whose meaning `fit` could change unawares: a family's own limit, and survey weights."""

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from jax.scipy.stats import norm
from scipy import optimize

import jbridge
from examples.own_family import LogisticErrors
from tests.defaults.common import posed


class Tobit(jbridge.Family):
    limit: float = 15.0

    def parameters(self):
        return (jbridge.Parameter("sd", support="positive", units=1),)

    def log_prior(self, position):
        return -jnp.log(position["sd"])

    def log_likelihood(self, eta, y, values):
        above = norm.logsf(self.limit, eta, values["sd"])
        return jnp.where(y >= self.limit, above, norm.logpdf(y, eta, values["sd"]))

    def rescaled(self, unit):
        return self.replace(limit=self.limit / unit)


def censored(shift=0):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 2))
    return X, shift + np.minimum(12 + 5 * X[:, 0] + 2 * rng.normal(size=400), 15)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shift", [0, 10_000])
def test_a_family_with_a_limit_gives_maximum_likelihoods_answer(shift):
    X, y = censored()

    def loss(z):
        return -Tobit().log_likelihood(z[0] + X @ z[1:3], y, {"sd": np.exp(z[3])}).sum()

    best = optimize.minimize(loss, [12, 5, 0, 1]).x
    draws = jbridge.fit(*censored(shift), Tobit(15.0 + shift)).draws
    ours = np.dstack([draws["intercept"] - shift, draws["beta"][..., 0], np.log(draws["sd"])])
    assert (abs(ours.mean(axis=(0, 1)) - best[[0, 1, 3]]) < ours.std(axis=(0, 1)) / 2).all()


def test_a_family_that_does_not_rescale_itself_is_refused():
    class Forgetful(Tobit):
        def rescaled(self, unit):
            return self

    with pytest.raises(ValueError, match=r"Forgetful\.rescaled\(unit\) must give the same"):
        jbridge.fit(*censored(), Forgetful())


def test_any_other_is_still_centred():
    X, y = censored()
    assert posed(X, y, LogisticErrors()).scaling.y_centre == pytest.approx(y.mean())


def survey(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(400, 2))
    return X, X[:, 1] + rng.normal(size=400), rng.uniform(500, 1500, 400)


@pytest.mark.parametrize("unit", [1, 1e-6])
def test_weights_that_may_be_a_surveys_must_be_explained(unit):
    X, y, weights = survey(0)
    for entry in (jbridge.fit, jbridge.cross_validate):
        with pytest.raises(ValueError, match=r'weighting="survey".*precision=.*weighting="counts"'):
            entry(X, y, weights=unit * weights)
    with pytest.raises(ValueError, match="weighting must be"):
        jbridge.fit(X, y, weights=weights, weighting="frequency")


def test_so_must_whole_ones_unless_the_rows_could_recur():
    X, y, weights = survey(0)
    with pytest.raises(ValueError, match='weighting="survey"'):
        jbridge.fit(X, y > 0, "logistic", weights=weights.round())
    table = posed(X.round(), y > 0, "logistic", weights=weights.round())
    np.testing.assert_array_equal(table.data.weights, weights.round())


@pytest.mark.parametrize("unit", [1, 1e-6])
def test_survey_weights_give_the_sandwichs_standard_error(unit):
    X, y, weights = survey(0)
    draws = jbridge.fit(X, y, weights=unit * weights, weighting="survey").draws["beta"][..., 1]
    weighted = X.T * weights
    bread = np.linalg.inv(weighted @ X)
    assert draws.std() == pytest.approx(np.linalg.norm((bread @ weighted)[1]), rel=0.1)
    counted = posed(X, y, weights=weights, weighting="counts")
    np.testing.assert_array_equal(counted.data.weights, weights)


PEERS = {"gaussian": sm.families.Gaussian(), "logistic": sm.families.Binomial()}


@pytest.mark.parametrize("family", ["gaussian", "logistic", "ordinal", "multinomial"])
@pytest.mark.parametrize("weight", [0.1, 10])
def test_so_do_weights_that_depend_on_a_column(family, weight, tmp_path):
    """One effective number of rows is then out by a factor of two or so, in either direction."""
    rng = np.random.default_rng(0)
    X = np.column_stack([np.arange(2000) < (1000 if weight < 1 else 200), rng.normal(size=2000)])
    latent, weights = X @ [1, 0.7] + rng.logistic(size=2000), np.where(X[:, 0], weight, 1)
    y = latent if family == "gaussian" else 1 * (latent > 0)
    peer = sm.GLM(y, sm.add_constant(X), PEERS.get(family, PEERS["logistic"]), var_weights=weights)
    errors = peer.fit(cov_type="HC0").bse
    jbridge.fit(X, y, family, weights=weights, weighting="survey").save(tmp_path / "run.npz")
    posterior = jbridge.load(tmp_path / "run.npz")
    assert "sandwich-adjusted" in str(posterior.summary())
    draws = posterior.sandwich_draws()
    theta = np.dstack([draws.get("cutpoints", draws["intercept"][:, :, None]), draws["beta"]])
    theta = np.diff(theta)[..., 0] if family == "multinomial" else theta
    np.testing.assert_allclose(theta.std(axis=(0, 1)), errors, rtol=0.15)
