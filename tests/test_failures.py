"""A failed sweep gives its code, NaN in `beta`, and an error that says what to do.

Each failure is paired with a sound run of the same program, so a code that is always set fails.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jbridge
from jbridge import Failure
from tests.two_coefficients import X, Y

OVERFLOW = "a hyperparameter or latent variable left the range of float64"


def sample(model, start, sampler="auto"):
    """One sweep of each chain, so that no later failure can stand in for the first."""
    key = jax.random.key(0)
    return jbridge.sample(key, model, sampler, initial_position=start, num_warmup=0, num_samples=1)


def assert_only_the_second_chain_fails(model, starts, failure, message, sampler="auto"):
    with pytest.raises(jbridge.SamplingError, match=f"^Chain 1 failed: {message}") as caught:
        sample(model, starts, sampler)
    run = caught.value.run
    assert run.info.failure.tolist() == [[Failure.NONE], [failure]]
    sound, failed = np.asarray(run.draws["beta"])
    assert np.isfinite(sound).all() and np.isnan(failed).all()


@pytest.mark.parametrize("sampler", ["stable", "triangle"])
def test_a_latent_that_overflows(sampler):
    """|β| / τ does, and both the local precision and the bound are drawn from it."""
    model = jbridge.linear_model(X, Y, alpha=1, tau=0.1, sigma2=1.0)
    starts = {"beta": np.array([[1.0, 1.0], [1.0, 1e308]])}
    assert_only_the_second_chain_fails(model, starts, Failure.NOT_FINITE, OVERFLOW, sampler)


def test_a_hyperparameter_that_overflows():
    """The residual sum of squares does, and takes σ² with it."""
    model = jbridge.linear_model(X, Y, tau=1.0)
    starts = {"beta": np.array([[1.0, 1.0], [1.0, 1e160]]), "sigma2": np.ones(2)}
    assert_only_the_second_chain_fails(model, starts, Failure.NOT_FINITE, OVERFLOW)


def below_a_millionth(x):
    return jnp.where(x < 1e-6, 0.0, -jnp.inf)


@pytest.mark.parametrize(
    ("name", "options"), [("nu", {}), ("tau", {"penalty": jnp.sqrt})], ids=["nu", "tau"]
)
def test_a_start_far_outside_a_priors_support(name, options):
    model = jbridge.linear_model(X, Y, sigma2=1.0, **{name: below_a_millionth}, **options)
    starts = {"beta": np.ones((2, 2)), name: np.array([5e-7, 1e3])}
    message = "a prior's log density is not finite"
    assert_only_the_second_chain_fails(model, starts, Failure.OUTSIDE_PRIOR, message)


def test_conjugate_gradients_on_an_ill_conditioned_design():
    rng, size = np.random.default_rng(0), 100
    rotation = np.linalg.qr(rng.standard_normal((size, size)))[0]
    design = scipy.sparse.csr_array(np.logspace(0, -6, size)[:, None] * rotation)
    start = {"beta": np.zeros(size)}

    def model(sigma2):
        return jbridge.linear_model(design, design @ np.ones(size), alpha=2, tau=1.0, sigma2=sigma2)

    sound = sample(model(1.0), start)
    assert np.isfinite(sound.draws["beta"]).all()
    # With little noise the prior no longer hides the small singular values.
    message = "^Chain 0 failed: conjugate gradients did not reach their tolerance in float64"
    with pytest.raises(jbridge.SamplingError, match=message) as caught:
        sample(model(1e-12), start)
    run = caught.value.run
    assert (run.info.failure == Failure.NOT_CONVERGED).all() and np.isnan(run.draws["beta"]).all()
    assert run.info.residual.min() > sound.info.residual.max()
