"""A family of your own: regression with logistic errors, whose tails are heavier than normal.

Their density is 1 / (4s cosh²(r / 2s)). Any power of that is Gaussian in the residual r, given a
Pólya-Gamma variate (Polson, Scott and Windle, 2013).
"""

import jax
import jax.numpy as jnp
import numpy as np

import jbridge


class LogisticErrors(jbridge.Family):
    typical_spread: float = 1.0  # the median of the log-normal prior on s

    def parameters(self):
        return (jbridge.Parameter("spread", support="positive", units=1),)

    def log_prior(self, position):
        log_spread = jnp.log(position["spread"])
        return -((log_spread - jnp.log(self.typical_spread)) ** 2) / 2 - log_spread

    def log_likelihood(self, eta, y, values):
        return jax.scipy.stats.logistic.logpdf(y, eta, values["spread"])

    def augment(self, key, eta, y, weights, values):
        spread = values["spread"]
        return jbridge.random.polya_gamma(key, 2 * weights, (y - eta) / spread) / spread**2, y

    def mean(self, eta, values):
        return eta

    def simulate(self, rng, eta, values):
        return rng.logistic(eta, values["spread"])

    def rescaled(self, unit):
        return LogisticErrors(self.typical_spread / unit)


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 4))
    print(jbridge.fit(X, 3 * X[:, 0] + rng.logistic(0, 2, 200), LogisticErrors()).summary())
