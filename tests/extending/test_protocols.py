"""Objects and keywords: what they stand for, what is given twice, and what is lacking."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jbridge
from examples.own_family import LogisticErrors
from examples.own_prior import StudentPrior
from jbridge import Gamma, InverseGamma, Parameter, families, priors
from jbridge.sklearn import BridgeRegressor
from tests.stand_in import stand_in
from tests.workflow.common import assert_same_draws, fitted, posed, simulate

X, Y = simulate()


def assert_same_model(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    jax.tree.map(np.testing.assert_array_equal, first, second)


def test_keywords_are_shorthand_for_objects():
    noise, nu = InverseGamma(2, 1), Gamma(3, 1)
    short = jbridge.quantile_model(X, Y, 0.3, scale=noise, alpha=0.7, nu=nu)
    prior = priors.Bridge(0.7, nu)
    assert_same_model(jbridge.model(X, Y, families.Quantile(0.3, noise), prior=prior), short)
    assert_same_model(jbridge.model(X, Y, families.Quantile(0.3), scale=noise, prior=prior), short)
    assert_same_model(
        jbridge.linear_model(X, Y, prior=priors.Penalty(jnp.sqrt, tau=2.0)),
        jbridge.model(X, Y, penalty=jnp.sqrt, tau=2.0),
    )


def test_objects_get_the_defaults_of_fit_and_need_not_be_passed_to_load(tmp_path):
    family, prior = families.Gaussian(), priors.Bridge()
    posterior = jbridge.fit(X, Y, family, prior=prior, sampler=jbridge.stable)
    assert_same_draws(posterior, jbridge.fit(X, Y, sampler="stable"))
    assert posterior.priors == fitted().priors
    posterior.save(tmp_path / "run.npz")
    assert jbridge.load(tmp_path / "run.npz").priors == posterior.priors
    jbridge.load(tmp_path / "run.npz", family=family, prior=prior, sampler=jbridge.stable)
    with pytest.raises(ValueError, match="prior differs"):
        jbridge.load(tmp_path / "run.npz", prior=priors.Bridge(alpha=1))


@pytest.mark.parametrize("entry", [jbridge.fit, jbridge.model])
@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"prior": priors.Bridge(), "alpha": 0.5}, "prior= or alpha=, not both"),
        ({"prior": StudentPrior(), "nu": 1, "tau": 1}, "prior= or nu= and tau="),
        ({"prior": priors.Bridge(), "penalty": jnp.sqrt}, "prior= or penalty="),
        ({"family": families.Quantile(0.5), "quantile": 0.5}, "quantile= is given twice.* family="),
        ({"family": families.Gaussian(1.0), "sigma2": 2.0}, "sigma2= is given twice.* family="),
        (
            {"family": LogisticErrors(), "sigma2": 1},
            'sigma2 does not apply to family="logistic_err',
        ),
        ({"family": families.Gaussian}, r"Pass an instance: Gaussian\(\)"),
        ({"famly": "logistic"}, "Unknown keyword 'famly'"),
    ],
)
def test_a_thing_given_twice_or_out_of_place_is_named(entry, keywords, message):
    with pytest.raises(ValueError, match=message):
        entry(X, Y, **keywords)


@stand_in()
def test_an_estimator_takes_a_prior_beside_the_alpha_that_it_always_carries():
    regressor = BridgeRegressor(prior=priors.Bridge(nu=3.0), family=families.Gaussian())
    expected = BridgeRegressor(nu=3.0).fit(X, Y).posterior_
    assert_same_draws(regressor.fit(X, Y).posterior_, expected)
    with pytest.raises(ValueError, match="prior= or alpha="):
        regressor.set_params(alpha=1.0).fit(X, Y)


class Empty(jbridge.Family):
    pass


class Bare(jbridge.Family):
    def log_likelihood(self, eta, y, values):
        return -((y - eta) ** 2)


class NoPrior(Bare):
    def parameters(self):
        return (Parameter("spread"),)


class Clashing(NoPrior):
    def parameters(self):
        return (Parameter("nu"),)

    def log_prior(self, position):
        return 0.0


class BarePrior(jbridge.Prior):
    def log_density(self, beta, position):
        return -(beta**2)


class Altered(priors.Bridge):
    def log_density(self, beta, position):
        return -(beta**2)


class Still(jbridge.Move):
    pass


def with_draws(family):
    record = fitted()._record
    problem = dataclasses.replace(record.problem, family=family)
    return jbridge.Posterior(dataclasses.replace(record, problem=problem))


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: jbridge.fit(X, Y, Empty()), r"Empty has no method log_likelihood\(\)"),
        (lambda: jbridge.fit(X, Y, object()), r"jbridge.Family, but object has no method log_lik"),
        (lambda: jbridge.fit(X, Y, prior=Gamma(1, 1)), r"Gamma has no method log_density\(\)"),
        (lambda: jbridge.fit(X, Y, NoPrior()), r"no method log_prior\(\), which its parameter"),
        (lambda: jbridge.fit(X, Y, Clashing()), "'nu' is taken twice"),
        (lambda: jbridge.stable(jbridge.model(X, Y, Bare())), r"Bare has no method augment\(\)"),
        (
            lambda: jbridge.fit(X, Y, prior=BarePrior(), sampler="stable"),
            r"no method draw_precision\(\)",
        ),
        (lambda: jbridge.fit(X, Y, prior=StudentPrior(), sampler="triangle"), r"draw_bound\(\)"),
        (lambda: jbridge.fit(X, Y, prior=Altered()), r"changes log_density\(\), but inherits"),
        (lambda: jbridge.sweep(Still()), r"Still has no method step\(\)"),
        (lambda: with_draws(Bare()).predict(), r"no method mean\(\)"),
        (lambda: with_draws(Bare()).predict_draws(), r"no method simulate\(\)"),
        (lambda: with_draws(Bare()).predict_interval(), r"has no tail\(\)"),
        (lambda: jbridge.fit(X, Y, sampler=jbridge.sweep(jbridge.moves.RandomWalk("b"))), "'beta'"),
    ],
)
def test_what_an_object_lacks_is_named(use, message):
    with pytest.raises(ValueError, match=message):
        use()


class Exposed(jbridge.Family):
    """Counts over an exposure. Its fields are of every kind that a pytree must sort out."""

    row_keywords = {"exposure": 1.0}  # noqa: RUF012

    link: object = jnp.exp
    label: str = "counts"
    order: int = dataclasses.field(default=1, metadata={"static": True})
    floor: float = 0.0

    def mean(self, eta, values):
        return values["exposure"] * self.link(eta) + self.floor

    def log_likelihood(self, eta, y, values):
        return jax.scipy.stats.poisson.logpmf(y, self.mean(eta, values))

    def allows(self, y, values):
        return (y >= 0) & (y % 1 == 0), "a count"


def test_a_family_has_row_keywords_and_checks_of_its_own():
    counts, exposure, beta = np.arange(200) % 5, np.linspace(1, 2, 200), np.full(4, 0.01)
    assert jax.tree.leaves(Exposed()) == [0.0]

    def height(floor):
        model = jbridge.model(X, counts, Exposed(floor=floor), exposure=exposure, prior=BarePrior())
        return jbridge.logdensity(model, {"beta": beta})

    mean = exposure * np.exp(X @ beta) + np.array([[0.0], [1.0]])
    expected = jax.scipy.stats.poisson.logpmf(counts, mean).sum(axis=1) - beta @ beta
    np.testing.assert_allclose(jax.jit(jax.vmap(height))(np.array([0.0, 1.0])), expected)
    with pytest.raises(ValueError, match=r"y must be a count, but y\[0\]"):
        jbridge.model(X, Y, Exposed())

    problem = posed(X, counts, Exposed(), exposure=exposure)
    posterior = jbridge.Posterior(dataclasses.replace(fitted()._record, problem=problem))
    np.testing.assert_allclose(posterior.predict(X, exposure=2 * exposure), 2 * posterior.predict())
    with pytest.raises(ValueError, match="fitted with exposure, so pass exposure="):
        posterior.predict(X)
