"""Building models: their densities, and what they refuse."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy import special, stats

import jbridge
from jbridge import Beta, Gamma, InverseGamma, Normal

RNG = np.random.default_rng(0)
X, Y = RNG.standard_normal((8, 3)), RNG.standard_normal(8)
LABELS = (Y > 0) * 1.0
WEIGHTS, OFFSET = np.array([1, 2, 0, 1, 3, 1, 1, 0.5]), RNG.standard_normal(8)
BETA = np.array([0.3, -1.2, 0.7])
logdensity = jax.jit(jbridge.logdensity)


@pytest.mark.parametrize("family", ["gaussian", "logistic", "quantile", "power"])
def test_logdensity_is_the_normalised_joint(family):
    options = {"alpha": Beta(2, 3), "nu": Gamma(3, 2), "weights": WEIGHTS, "offset": OFFSET}
    options |= {"intercept": True, "intercept_prior": Normal(1, 2), "unshrunk": [1]}
    position = {"beta": BETA, "intercept": 0.4, "alpha": 0.6, "nu": 1.7}
    mean, prior, noise = X @ BETA + 0.4 + OFFSET, InverseGamma(3, 2), stats.invgamma(3, scale=2)
    if family == "gaussian":
        model, position["sigma2"] = jbridge.linear_model(X, Y, sigma2=prior, **options), 0.8
        expected = stats.norm(mean, 0.8**0.5).logpdf(Y) @ WEIGHTS + noise.logpdf(0.8)
    elif family == "logistic":
        model = jbridge.logistic_model(X, 2 * LABELS, trials=3, **options)
        expected = stats.binom(3, special.expit(mean)).logpmf(2 * LABELS) @ WEIGHTS
    elif family == "quantile":
        model, position["scale"] = jbridge.quantile_model(X, Y, 0.9, scale=prior, **options), 0.8
        errors = stats.laplace_asymmetric(3, mean, 0.8 / 0.3)
        expected = errors.logpdf(Y) @ WEIGHTS + noise.logpdf(0.8)
    else:
        model = jbridge.exponential_power_model(X, Y, 1.5, scale=prior, **options)
        position["scale"] = 0.8
        expected = stats.gennorm(1.5, mean, 0.8).logpdf(Y) @ WEIGHTS
        expected += noise.logpdf(0.8**1.5) + np.log(1.5 * 0.8**0.5)
    expected += stats.gennorm(0.6, scale=1.7 ** (-1 / 0.6)).logpdf(BETA[[0, 2]]).sum()
    expected += stats.norm(1, 2).logpdf(0.4) + stats.beta(2, 3).logpdf(0.6)
    expected += stats.gamma(3, scale=1 / 2).logpdf(1.7)
    assert logdensity(model, position) == pytest.approx(expected)
    assert logdensity(model, position | {"nu": -1.0}) == -np.inf


def test_logdensity_has_a_finite_gradient_at_zero():
    model = jbridge.linear_model(X, Y, tau=1.0, sigma2=2.0)
    gradient = jax.jit(jax.grad(jbridge.logdensity, 1))(model, {"beta": jnp.zeros(3)})
    np.testing.assert_allclose(gradient["beta"], X.T @ Y / 2)


def test_logdensity_is_differentiable_in_the_design():
    def density(X):
        return jbridge.logdensity(jbridge.linear_model(X, Y, tau=1.0, sigma2=1.0), {"beta": BETA})

    np.testing.assert_allclose(jax.jit(jax.grad(density))(X), np.outer(Y - X @ BETA, BETA))


def test_with_response_equals_a_new_model_and_factorises_nothing():
    options = {"weights": WEIGHTS, "offset": OFFSET}
    model, position = (
        jbridge.linear_model(X, Y, **options),
        {"beta": BETA, "nu": 1.0, "sigma2": 2.0},
    )
    expected = logdensity(jbridge.linear_model(X, Y**2, **options), position)
    assert logdensity(model.with_response(Y**2), position) == pytest.approx(expected)
    program = str(jax.make_jaxpr(model.with_response)(Y))
    assert "dot_general" in program and "qr" not in program.split() and "cholesky" not in program
    with pytest.raises(ValueError, match="one value for each of X's 8 rows"):
        model.with_response(Y[:5])
    with pytest.raises(ValueError, match="fits y exactly"):
        model.with_response(X @ BETA + OFFSET)


def test_a_closed_form_alpha_is_static_and_any_other_a_leaf():
    def structure(alpha):
        return jax.tree.structure(jbridge.linear_model(X, Y, alpha=alpha))

    assert structure(0.7) == structure(0.3) == structure(jnp.asarray(0.5)) != structure(0.5)
    assert structure(0.5) != structure(0.25)
    assert structure(0.5).num_leaves == structure(0.7).num_leaves - 1


def test_narrowing_to_float32_warns():
    with jax.enable_x64(False), pytest.warns(UserWarning, match="narrowed"):
        assert jbridge.linear_model(X, Y).dtype == np.float32


def with_entry(array, index, value):
    array = array.copy()
    array[index] = value
    return array


def linear(X=X, y=Y, **options):
    return lambda: jbridge.linear_model(X, y, **options)


REFUSALS = [
    (linear(with_entry(X, (2, 1), np.nan)), r"X\[row 2, column 1\] is nan"),
    (linear(scipy.sparse.csr_array(with_entry(X, (2, 1), np.inf))), r"X\[row 2, column 1\] is inf"),
    (linear(y=with_entry(Y, 4, np.inf)), r"y\[4\] is inf"),
    (linear(y=Y[:7]), "one value for each of X's 8 rows"),
    (linear(X[:0], Y[:0]), "rows and columns"),
    (linear(X[None]), "must be a matrix"),
    (linear(X.astype(str)), "X must be real and numeric"),
    (linear(X + 1j), "X must be real and numeric"),
    (linear(alpha=0), r"alpha must be in \(0, 2\]"),
    (linear(alpha=2.5), r"alpha must be in \(0, 2\]"),
    (linear(alpha=np.nan), r"alpha must be in \(0, 2\]"),
    (linear(alpha=[0.5, 1]), "alpha must be a single number"),
    (linear(alpha=Gamma(1, 1)), "alpha must be a number .* or a jbridge.Beta"),
    (linear(alpha=Beta(0, 1)), "alpha.a must be positive"),
    (linear(nu=1, tau=1), "nu or tau, not both"),
    (linear(nu=Gamma(1, -1)), "nu.rate must be positive"),
    (linear(nu=Beta(1, 1)), "nu must be a number, a jbridge.Gamma"),
    (linear(nu=lambda x: jnp.ones(2)), "nu must return a single number"),
    (linear(tau=0), "tau must be positive"),
    (linear(tau=jnp.log), "for a prior, give nu"),
    (linear(sigma2=-1), "sigma2 must be positive"),
    (linear(sigma2=Gamma(1, 1)), "jbridge.InverseGamma"),
    (linear(X[:3], Y[:3]), "3 coefficients and 3 rows.*improper"),
    (linear(X[:4], Y[:4], intercept=True), "4 coefficients and 4 rows"),
    (linear(weights=with_entry(WEIGHTS, 1, -1)), r"weights\[1\] is -1"),
    (linear(weights=0), "sum of weights"),
    (linear(offset=Y[:3]), r"offset must have shape \(8,\)"),
    (linear(slab=0), "slab must be positive"),
    (linear(unshrunk=[3]), "only 3 columns"),
    (linear(unshrunk=[0, 0]), "twice"),
    (linear(np.c_[X, X[:, 0]], unshrunk=[0, 3]), "linearly dependent"),
    (linear(intercept_prior=Normal(0, 1)), "without intercept=True"),
    (linear(intercept="yes"), "True or False"),
    (linear(solver="qr"), "solver must be one of"),
    (linear(solver="diagonal"), "needs the columns of X to be orthogonal"),
    (linear(scipy.sparse.csr_array(X), solver="wide"), "X is sparse"),
    (linear(scipy.sparse.csr_array(X), X @ BETA), "fits y exactly"),
    (linear(sigma=1), "Unknown keyword 'sigma'"),
    (linear(penalty=jnp.sqrt), "With a penalty, tau must be"),
    (linear(penalty=jnp.sqrt, tau=1, nu=1), "not alpha or nu"),
    (linear(penalty=np.sqrt, tau=1), "written with jax.numpy"),
    (lambda: jbridge.logistic_model(X, 2 * LABELS - 1), "y must be 0 or 1"),
    (lambda: jbridge.logistic_model(X, LABELS / 2), "y must be 0 or 1"),
    (lambda: jbridge.logistic_model(X, LABELS, trials=1.5), "trials must be whole"),
    (lambda: jbridge.logistic_model(X, LABELS, weights=1e7), "at most 1,000,000"),
    (lambda: jbridge.logistic_model(X, 0 * LABELS, intercept=True), "only one class"),
    (
        lambda: jbridge.logistic_model(np.eye(8, 3), LABELS, solver="diagonal"),
        "only for the Gaussian",
    ),
    (lambda: jbridge.quantile_model(X, Y, 1.0), r"quantile must be in \(0, 1\)"),
    (lambda: jbridge.quantile_model(X, X @ BETA, 0.5), "fits y exactly"),
    (lambda: jbridge.exponential_power_model(X, Y, 3), r"power must be in \(0, 2\]"),
]


@pytest.mark.parametrize(("build", "message"), REFUSALS)
def test_bad_input_is_named_before_anything_compiles(build, message, compilations):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
    assert not compilations


@pytest.mark.parametrize(
    ("penalty", "message"),
    [
        (jnp.log, "finite at 0"),
        (lambda t: jnp.sqrt(1 - t), "NaN at t = 1.26"),
        (lambda t: (t - 1) ** 2, "increasing, but it falls after t = "),
        (lambda t: jnp.minimum(t, 3), "tail does not decay"),
        (jnp.log1p, "tail does not decay"),
    ],
)
def test_a_penalty_that_gives_no_prior_is_refused(penalty, message):
    with pytest.raises(ValueError, match=message):
        jbridge.linear_model(X, Y, penalty=penalty, tau=1.0)


@pytest.mark.parametrize("penalty", [jnp.square, jnp.expm1, lambda t: jnp.where(t < 2, 0, jnp.inf)])
def test_a_penalty_is_inverted_to_the_last_bit(penalty):
    prior, level = (
        jbridge.linear_model(X, Y, penalty=penalty, tau=1.0).prior,
        np.geomspace(1e-9, 600, 9),
    )
    t = prior.inverse(jnp.asarray(level))
    assert (prior.phi(t) <= level).all() and (prior.phi(jnp.nextafter(t, np.inf)) > level).all()
