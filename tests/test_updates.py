"""Single Gibbs updates, against their conditional laws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jbridge
from tests.monte_carlo import assert_distribution

BETA = np.array([0.0, 7.0, -0.4, 3.0])
SHRUNK = BETA[[0, 2, 3]]


@pytest.mark.parametrize(
    ("prior", "position", "energy"),
    [
        ({"alpha": 0.5, "tau": 0.3}, {}, lambda b: np.sqrt(b / 0.3)),
        ({"alpha": jbridge.Beta(1, 1)}, {"alpha": 0.7, "nu": 2.5}, lambda b: 2.5 * b**0.7),
        (
            {"penalty": lambda t: 3 * jnp.log1p(t), "tau": lambda tau: -tau},
            {"tau": 0.3},
            lambda b: 3 * np.log1p(b / 0.3),
        ),
    ],
    ids=["fixed bridge", "free bridge", "penalty"],
)
def test_a_bound_has_the_priors_density_as_its_survival_function(prior, position, energy):
    """P(bound > b) = f(b) / f(β) for the prior f, so the rise in −log f is exponential."""
    model = jbridge.linear_model(np.eye(4), np.ones(4), sigma2=1.0, unshrunk=[1], **prior)
    draw = jax.jit(jax.vmap(jbridge.updates.draw_bound, (0, None, None)))
    keys = jax.random.split(jax.random.key(0), 50_000)
    bound, info = jax.device_get(draw(keys, model, {"beta": BETA, **position}))
    assert not info.failure.any()
    assert bound.shape == (len(keys), len(SHRUNK)) and (bound >= abs(SHRUNK)).all()
    rises = energy(bound) - energy(abs(SHRUNK))
    for rise in rises.T:
        assert_distribution(rise, stats.expon.cdf)
    # The sum has this law only if the bounds share no variate.
    assert_distribution(rises.sum(axis=1), stats.gamma(len(SHRUNK)).cdf)
