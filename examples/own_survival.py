"""A survival family of your own: Weibull times, some of them censored.

e^eta is the time by which 63% have had the event, so e^β is a ratio of times. `log_survival` is all
that `posterior.survival` and the plots need.
"""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

import jbridge


class Weibull(jbridge.Family):
    row_keywords = {"event": 1}  # noqa: RUF012 (0 if the time is censored)
    ratio_of = "time"

    def parameters(self):
        return (jbridge.Parameter("shape", support="positive"),)

    def log_prior(self, position):
        log_shape = jnp.log(position["shape"])
        return -(log_shape**2) / 2 - log_shape  # log-normal

    def log_survival(self, eta, times, values):
        return -jnp.exp(values["shape"] * (jnp.log(times) - eta))

    def log_likelihood(self, eta, y, values):
        log_hazard = jnp.log(values["shape"] / y) + values["shape"] * (jnp.log(y) - eta)
        return values["event"] * log_hazard + self.log_survival(eta, y, values)

    def mean(self, eta, values):
        return jnp.exp(eta + gammaln(1 + 1 / values["shape"]))

    def allows(self, y, values):
        return y > 0, "a positive time"


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    X = rng.standard_normal((300, 4))
    lives, ends = 100 * np.exp(X[:, 0] / 2) * rng.weibull(1.5, 300), rng.uniform(0, 300, 300)
    posterior = jbridge.fit(X, np.minimum(lives, ends), Weibull(), event=lives < ends)
    print(posterior.summary(), posterior.survival(X[:2], times=[50, 100]).mean, sep="\n")
