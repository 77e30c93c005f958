"""SMC's prior draws and refusals. Its marginal likelihood is checked in `test_docs.py`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jbridge
from jbridge import Beta, Gamma, InverseGamma, Normal
from tests.monte_carlo import assert_distribution

KEY = jax.random.key(0)
X, Y = np.array([[1, 0.5], [0.3, 2], [-1, 1], [2, 0.1], [0, 1]]), np.array([1.0, 0, 1, 1, 0])


def test_prior_draws_are_right_and_a_sweep_at_temperature_zero_keeps_them_so():
    priors = {"alpha": Beta(5, 3), "nu": Gamma(3, 2), "sigma2": InverseGamma(3, 2)}
    model = jbridge.linear_model(X, 50 * Y, intercept=True, intercept_prior=Normal(1, 2), **priors)
    kernel = jbridge.stable.build_kernel()

    def sweep(key, position):
        return kernel(key, jbridge.stable.init(position, model), model, temperature=0)[0].position

    before = jbridge.smc.sample_prior(KEY, model, 20_000)
    after = jax.jit(jax.vmap(sweep))(jax.random.split(jax.random.key(1), 20_000), before)
    assert (before["beta"] != after["beta"]).all()
    for draws in jax.device_get([before, after]):
        assert_distribution(draws["alpha"], stats.beta(5, 3).cdf)
        assert_distribution(draws["nu"], stats.gamma(3, scale=1 / 2).cdf)
        assert_distribution(draws["sigma2"], stats.invgamma(3, scale=2).cdf)
        assert_distribution(draws["intercept"], stats.norm(1, 2).cdf)
        beta = stats.gennorm(draws["alpha"], scale=draws["nu"] ** (-1 / draws["alpha"]))
        assert_distribution(beta.cdf(draws["beta"][:, 0]), "uniform")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigma2": None}, "give sigma2 a number"),
        ({"intercept": True}, "jbridge.Normal prior"),
        ({"slab": 1.0}, "remove the slab"),
        ({"nu": lambda nu: -nu}, "give nu a number"),
        ({"penalty": jnp.sqrt, "tau": 1.0}, "use the bridge prior"),
        (None, "must come from linear_model"),
    ],
)
def test_anything_but_a_proper_linear_model_is_refused(options, message):
    if options is None:
        model = jbridge.logistic_model(X, Y)
    else:
        model = jbridge.linear_model(X, Y, **{"sigma2": 1.0} | options)
    with pytest.raises(ValueError, match=message):
        jbridge.smc.log_marginal_likelihood(KEY, model)
